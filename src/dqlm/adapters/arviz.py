"""The sampler's draws, labelled for ArviZ."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dqlm.adapters import needing
from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.results.fit import Fit, results_of
from dqlm.results.fit_results import FitResults
from dqlm.results.parameters import named_draws
from dqlm.results.replicates import replicates
from dqlm.spec.layout import Part
from dqlm.version import __version__

with needing("arviz"):
    import arviz
    import xarray as xr

_Variable = tuple[tuple[str, ...], Floats]


def to_arviz(fit: Fit) -> Any:
    """Label a sampled fit's draws for ArviZ.

    The posterior has `path` and `theta`, and `sigma`, `gamma`, `W` and `lambda` if sampled, in
    the units of `Fit.draws`. The quantiles lie along `tau`, since xarray reserves "quantile".
    The posterior predictive has a replicate of `y` for each draw.

    Args:
        fit: A fit by `method="mcmc"`.

    Returns:
        An `InferenceData` or, from ArviZ 1.0, a `DataTree`.
    """
    if not isinstance(fit, Fit) or fit.method != "mcmc":
        raise InputError("ArviZ takes the sampler's draws. Pass model.fit(y, method='mcmc').")
    results = results_of(fit)
    variables = dict(_variables(results))
    coords = _coordinates(results)
    used = {dim for dims, _ in variables.values() for dim in dims}
    chains, draws = variables["path"][1].shape[:2]
    posterior = xr.Dataset(
        {name: (("chain", "draw", "tau", *dims), v) for name, (dims, v) in variables.items()},
        {"chain": range(chains), "draw": range(draws), "tau": list(fit.quantiles)}
        | {dim: labels for dim, labels in coords.items() if dim in used},
        {"inference_library": "dqlm", "inference_library_version": __version__},
    )
    y = results.response.observed.copy()
    observed = xr.Dataset({"y": ("time", y)}, {"time": coords["time"]})
    simulated = replicates(results, chains * draws, results.inference.engine.sampling.seed)
    predictive = xr.Dataset(
        {"y": (("chain", "draw", "time"), simulated.reshape(chains, draws, -1))},
        {"chain": range(chains), "draw": range(draws), "time": coords["time"]},
    )
    groups = {"posterior": posterior, "posterior_predictive": predictive, "observed_data": observed}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _variables(fit: FitResults) -> Iterator[tuple[str, _Variable]]:
    """Each variable's own dimensions, and its draws: (chains, draws, quantiles, ...)."""

    def stacked(of: Any) -> Floats:
        return np.stack(np.broadcast_arrays(*(fit.draws(q, of) for q in fit.quantiles)), axis=2)

    yield "path", (("time",), stacked("path"))
    yield "theta", (("time", "state"), stacked("state"))
    sigma = stacked("scale")
    if np.ptp(sigma, axis=(0, 1)).any():
        yield "sigma", (("time",), sigma) if sigma.shape[-1] > 1 else ((), sigma[..., 0])
    if fit.system.extended:
        yield "gamma", ((), stacked("gamma"))
    entries = _entries(fit)
    if entries[0]:
        yield "W", (("entry",), np.stack([np.stack([*e.values()], -1) for e in entries], axis=2))
    if fit.system.evolution.jumps:
        yield "lambda", (("time", "component"), stacked("lambda"))


def _entries(fit: FitResults) -> list[dict[str, Floats]]:
    """For each quantile, the entries of W that were sampled, named as in `Fit.parameters`."""
    return [
        {
            name.removeprefix("W[").removesuffix("]"): draws
            for name, draws in named_draws(fit.compiled, estimate)
            if name.startswith("W[") and np.ptp(draws)
        }
        for estimate in fit.estimates
    ]


def _coordinates(fit: FitResults) -> dict[str, Any]:
    system = fit.system
    return {
        "time": _plain_times(fit.times),
        "state": [name for part in system.layout.parts for name in _state_names(part)],
        "entry": list(_entries(fit)[0]),
        "component": [tail.name for tail in system.evolution.jumps],
    }


def _plain_times(times: pd.Index) -> Any:
    """netCDF holds neither periods nor zones, so periods become their starts, and zones UTC."""
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        times = times.tz_convert(None)
    return times.to_numpy()


def _state_names(part: Part) -> list[str]:
    labels = {
        m.states[0]: m.label for m in part.block.innovations if m.label and len(m.states) == 1
    }
    labels |= {state: name for name, state in part.block.coefficients.items()}
    return [f"{part.name}.{labels.get(state, state)}" for state in range(part.block.size)]
