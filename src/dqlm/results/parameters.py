"""σ and W in the user's units, and whether the sampler has converged."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dqlm.arrays import Floats
from dqlm.engines.inference import Inference
from dqlm.engines.marginal import Sampled
from dqlm.engines.posterior import Estimate
from dqlm.spec.compiler import Compiled

_WORST_RHAT = 1.01
_LEAST_ESS = 400
_FEWEST_DRAWS = 8


def named_draws(compiled: Compiled, estimate: Estimate) -> Iterator[tuple[str, Floats]]:
    """Draws (chains, draws) of σ at the last step, of γ, and of all else that is learned."""
    unit = compiled.response.unit
    evolution = compiled.system.evolution
    yield "scale", unit * estimate.sigma[..., -1]
    if estimate.skewness is not None:
        yield "gamma", estimate.skewness
    yield from estimate.learned.items()
    for variance in evolution.variances:
        state = variance.states[0]
        yield f"W[{variance.name}]", unit**2 * estimate.W[..., state, state]
    for name, state in compiled.system.layout.coefficients.items():
        if any(each.of_movement and state in each.states for each in evolution.horseshoes):
            yield f"W[{name}]", unit**2 * estimate.W[..., state, state]
    for block in evolution.wisharts:
        for n, i in enumerate(block.states):
            for j in block.states[n:]:
                yield f"W[{i},{j}]", unit**2 * estimate.W[..., i, j]


def _convergence(draws: Floats) -> tuple[float, float]:
    """Rank-normalised split R-hat, and bulk effective sample size."""
    if draws.shape[1] < _FEWEST_DRAWS or not np.ptp(draws):
        return np.nan, np.nan
    from arviz_stats.base import array_stats

    # ArviZ would rank the draws three times, and slowly.
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    bulk = _normal_ranks(halves)
    tails = _normal_ranks(np.abs(halves - np.median(halves)))
    rhat = max(array_stats.rhat(z, method="identity") for z in (bulk, tails))
    return float(rhat), float(array_stats.ess(bulk, method="identity"))


def _normal_ranks(draws: Floats) -> Floats:
    """Blom's normal score of each draw's rank. Ties share their mean rank."""
    order = draws.argsort(axis=None)
    scores = np.empty(draws.size)
    ordered = draws.ravel()[order]
    ends = np.append(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, draws.size)
    ties = np.diff(ends, prepend=0)
    ranks = np.repeat(ends - (ties - 1) / 2, ties)
    scores[order] = ndtri((ranks - 0.375) / (draws.size + 0.25))
    return scores.reshape(draws.shape)


def _slowest_steps(path: Floats, count: int = 4) -> Floats:
    """The steps whose batch means vary most: ranking the draws of every step would be slow."""
    size = max(path.shape[1] // 10, 1)
    batches = path[:, : path.shape[1] // size * size].reshape(-1, size, path.shape[2])
    variance = path.var(axis=(0, 1))
    share = batches.mean(axis=1).var(axis=0) / np.where(variance > 0, variance, np.inf)
    return path[..., np.argsort(share)[-count:]]


def parameter_frame(compiled: Compiled, inference: Inference, level: float) -> pd.DataFrame:
    rows = []
    held = inference.learning.draws if inference.learning else {}
    for estimate in inference.estimates:
        for name, draws in (*named_draws(compiled, estimate), *held.items()):
            band = Sampled(draws).band(level) if draws.size > 1 else (np.nan, np.nan)
            rows.append((estimate.tau, name, draws.mean(), *band))
    return pd.DataFrame(rows, columns=["quantile", "parameter", "estimate", "lower", "upper"])


def convergence_frame(compiled: Compiled, inference: Inference) -> pd.DataFrame:
    rows = []
    for estimate in inference.estimates:
        path = estimate.posterior.path()
        assert isinstance(path, Sampled)
        slowest = np.moveaxis(_slowest_steps(path.draws), 2, 0)
        rhat, ess = np.array([_convergence(step) for step in slowest]).T
        rows.append((estimate.tau, "path", np.fmax.reduce(rhat), np.fmin.reduce(ess)))
        for name, draws in named_draws(compiled, estimate):
            is_calibrated = inference.joint and not inference.latent and name == "scale"
            if draws.size > 1 and not is_calibrated and np.ptp(draws):
                rows.append((estimate.tau, name, *_convergence(draws)))
    return pd.DataFrame(rows, columns=["quantile", "parameter", "rhat", "ess"])


def path_warnings(draws: list[Floats]) -> tuple[str, ...]:
    """For draws of some paths, each (chains, draws, T), whose quantiles need no name."""
    steps = [step for path in draws for step in np.moveaxis(_slowest_steps(path), 2, 0)]
    frame = pd.DataFrame(map(_convergence, steps), columns=["rhat", "ess"])
    return tuple(convergence_warnings(frame.assign(parameter="the shared path"), draws[0].shape[1]))


def convergence_warnings(frame: pd.DataFrame, draws: int) -> list[str]:
    if draws < _FEWEST_DRAWS:
        return [f"{draws} draws are too few to judge the sampler's convergence. Raise draws."]
    poor = frame[(frame["rhat"] > _WORST_RHAT) | (frame["ess"] < _LEAST_ESS)]
    if poor.empty:
        return []
    worst = poor.sort_values("ess").iloc[0]
    where = worst["parameter"] + (
        f" at quantile {worst['quantile']:g}" if "quantile" in worst else ""
    )
    return [
        f"The sampler may not have converged: R-hat reaches {poor['rhat'].max():.3f} and the "
        f"effective sample size falls to {worst['ess']:.0f} ({where}). "
        f"Aim for at most {_WORST_RHAT} and at least {_LEAST_ESS}: "
        "raise thin or draws."
    ]
