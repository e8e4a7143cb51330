"""A pooled fit of a model that has no hierarchy: its coefficients lie around a common mean.

The first pass fits each series alone. Its vague prior makes that posterior the likelihood, so the
second pass can combine it with the panel's distribution of coefficients.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dqlm.arrays import Floats
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.model import fit_series
from dqlm.panel.hierarchy import Common, hierarchical_fit, obstacle
from dqlm.panel.jobs import Job, fit_job
from dqlm.panel.runner import Workers, values
from dqlm.panel.sources import Source, run_job
from dqlm.pooling.groups import Groups
from dqlm.pooling.random_effects import RandomEffects
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import Bands, bands
from dqlm.series import Series
from dqlm.spec.automatic import Automatic
from dqlm.spec.holidays import Holidays
from dqlm.spec.model_spec import ModelSpec

Shared: TypeAlias = Mapping[tuple[float, str], RandomEffects]
_Z = float(ndtri(0.975))


def _own(fit: FitResults) -> pd.DataFrame:
    """quantile, coefficient, estimate, variance. One that moves is averaged over time."""
    rows = fit.coefficients().assign(variance=lambda f: ((f.upper - f.lower) / (2 * _Z)) ** 2)
    groups = rows.groupby(["quantile", "coefficient"], sort=False)
    return groups[["estimate", "variance"]].mean().reset_index()


def _estimate(
    model: ModelSpec, engine: Engine, id: str, series: Series
) -> tuple[pd.DataFrame, Sequence[str]]:
    return _own(fit_series(model, series, engine)), ()


def _pooled_fit(
    model: ModelSpec, engine: Engine, table: str, shared: Shared, id: str, series: Series
) -> tuple[pd.DataFrame, Sequence[str]]:
    fit = fit_series(model, series, engine)
    names = list(fit.system.layout.coefficients)
    rows = _own(fit).to_numpy()
    moves, shrinks = np.zeros(len(rows)), np.ones(len(rows))
    for n, (tau, name, b, v) in enumerate(rows):
        if (tau, name) in shared and v > 0:
            mean, variance = shared[tau, name].own(b, v)
            moves[n] = mean - b
            shrinks[n] = np.sqrt(variance / v)
    if table == "coefficients":
        frame = fit.coefficients()
        steps = len(series)
        centre = frame.estimate + np.tile(moves, steps)
        shrink = np.tile(shrinks, steps)
        moved = {n: centre + shrink * (frame[n] - frame.estimate) for n in Bands._fields}
        return frame.assign(**moved), fit.warnings
    return _moved_paths(fit, names, moves.reshape(len(fit.quantiles), -1)), fit.warnings


def _moved_paths(fit: FitResults, names: list[str], moves: Floats) -> pd.DataFrame:
    """A level takes up the mean of what the coefficients' change adds. Bands keep their width."""
    layout = fit.system.layout
    seen = ~np.isnan(fit.response.values)
    F = np.broadcast_to(fit.system.design.F, (len(seen), layout.size))
    F = F[:, [layout.coefficients[name] for name in names]]
    shift = (F - F[seen].mean(axis=0) * (layout.trend is not None)) @ moves.T / fit.response.unit
    working = bands([each.posterior.path() for each in fit.estimates], 0.95)._asdict()
    return fit.paths().assign(**{n: fit.restored(v + shift, 0).ravel() for n, v in working.items()})


def common_frame(shared: Shared) -> pd.DataFrame:
    rows = []
    for (tau, name), each in shared.items():
        mean, variance = each.common()
        reach = _Z * variance**0.5
        rows.append((tau, name, mean, mean - reach, mean + reach, each.between()))
    return pd.DataFrame(rows, columns=["quantile", "coefficient", *Bands._fields, "spread"])


def learn_common(model: ModelSpec, engine: Engine, source: Source, workers: Workers) -> Shared:
    work = partial(_estimate, model, engine)
    job = replace(fit_job(model, engine, "paths"), title="Pooling", work=work)
    frames = list(values(run_job(source, job, workers), []))
    if not frames:  # The second pass says why each failed.
        return {}
    rows = pd.concat(frames).astype({"id": str}).sort_values("id", kind="stable")
    if rows.empty:
        raise InputError(
            f"With {obstacle(model, engine)}, a pooled fit shares only coefficients, and the model "
            "has none. State a plain model, such as Trend() + Seasonal(12), to share its path."
        )
    groups = rows[rows.variance > 0].groupby(["quantile", "coefficient"])
    return {
        (float(tau), str(name)): RandomEffects.of(own.estimate.to_numpy(), own.variance.to_numpy())  # type: ignore[arg-type]
        for (tau, name), own in groups
        if len(own) > 1
    }


def check_pooled_fit(model: ModelSpec, table: str) -> None:
    if table not in ("paths", "coefficients"):
        raise InputError(f"A pooled fit has the tables paths and coefficients, and not {table}.")
    terms = [term for term in model.components or () if not isinstance(term, Holidays)]
    if not (model.transform or model.family) and any(
        isinstance(t, Automatic) for t in terms or [Automatic()]
    ):
        raise InputError(
            "A pooled fit needs every series on one scale. State the model, or at least its "
            "transform, such as transform='log' (--transform log)."
        )


def pooled_fit(
    model: ModelSpec,
    engine: Engine,
    table: str,
    source: Source,
    workers: Workers,
    groups: tuple[Sequence[str], Groups],
) -> tuple[Job, Common]:
    """The job that gives the rows, and what is shared. `groups` is columns, and ids' texts."""
    if (what := obstacle(model, engine)) is None:
        job, common = hierarchical_fit(model, engine, table, source, workers, groups)
        return job, common or Common(common_frame({}))
    if groups[0]:
        raise InputError(f"Groups need the hierarchical model, which cannot have {what}.")
    shared = learn_common(model, engine, source, workers)
    work = partial(_pooled_fit, model, engine, table, shared)
    return replace(fit_job(model, engine, table), work=work), Common(common_frame(shared))
