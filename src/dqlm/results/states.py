"""The state behind each quantile's path: its components, coefficients, jumps and draws."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.joint.fitting import JointPosterior
from dqlm.engines.marginal import Sampled
from dqlm.engines.posterior import Estimate
from dqlm.errors import InputError
from dqlm.results.frames import Bands, bands, long_frame
from dqlm.spec import checks

if TYPE_CHECKING:
    from dqlm.results.fit import Fit


def component_frame(fit: "Fit", level: float) -> pd.DataFrame:
    system, origin = fit._compiled.system, fit._compiled.response.origin
    parts = system.layout.parts
    masks = np.zeros((len(parts), system.size))
    for mask, part in zip(masks, parts, strict=True):
        mask[part.states] = 1
    origins = np.array([part is system.layout.trend for part in parts]) * origin
    names = [part.name for part in parts]
    return _linear(fit, "component", names, system.design.F[:, None] * masks, origins, level)


def coefficient_frame(fit: "Fit", level: float) -> pd.DataFrame:
    system = fit._compiled.system
    states = system.layout.coefficients
    loadings = np.eye(system.size)[None, list(states.values())]
    return _linear(fit, "coefficient", list(states), loadings, 0.0, level)


def _linear(
    fit: "Fit", key: str, names: list[str], loadings: Floats, origins: Floats | float, level: float
) -> pd.DataFrame:
    keys = {"time": fit.times, "quantile": fit.quantiles, key: names}
    if not names:
        return long_frame(keys, dict.fromkeys(Bands._fields, np.zeros(0)))
    working = bands([e.posterior.marginals(loadings) for e in fit._inference.estimates], level)
    unit = fit._compiled.response.unit
    return long_frame(keys, {n: origins + unit * v for n, v in working._asdict().items()})


def jump_frame(fit: "Fit", level: float) -> pd.DataFrame:
    names = [tail.name for tail in fit._compiled.system.evolution.tails]
    logs = [Sampled(np.log(_stretch(estimate))) for estimate in fit._inference.estimates]
    above = np.stack([(log.draws > 0).mean(axis=(0, 1)) for log in logs], axis=1)
    keys = {"time": fit.times, "quantile": fit.quantiles, "component": names}
    return long_frame(keys, bands(logs, level)._asdict() | {"probability": above})


def _stretch(estimate: Estimate) -> Floats:
    if not estimate.stretch:
        raise InputError("λ_t belongs to Student-t evolution. State evolution_df in the model.")
    return np.stack(list(estimate.stretch.values()), axis=-1)


def posterior_draws(fit: "Fit", quantile: float, of: str, count: int, seed: int | None) -> Floats:
    checks.one_of(of, "of", ("path", "state", "scale", "W", "lambda"))
    index, response, system = fit._index(quantile), fit._compiled.response, fit._compiled.system
    estimate = fit._inference.estimates[index]
    if of == "lambda":
        return 1 / _stretch(estimate)
    if of == "scale":
        return response.unit * estimate.sigma
    if of == "W":
        return response.unit**2 * estimate.W
    is_root = estimate.tau == 0.5 and not isinstance(estimate.posterior, JointPosterior)
    key = () if is_root else (index,)  # Joint quantiles share the root's draws.
    seeds = np.random.SeedSequence(checks.seed(seed), spawn_key=key)
    states = estimate.posterior.states(checks.whole(count, "count"), seeds)
    if of == "path":
        return response.unscale((states * system.design.F).sum(axis=-1))
    states = response.unit * states
    if system.layout.trend is not None:
        states[..., system.layout.trend.states.start] += response.origin
    return states
