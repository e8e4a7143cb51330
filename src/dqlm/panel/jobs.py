"""Work that gives rows for each series, and fitting as such work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import pandas as pd

from dqlm.choices import FitTable
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.model import fit_series
from dqlm.panel.runner import CHUNK_SERIES, Work
from dqlm.results.fit import Fit
from dqlm.results.frames import stack
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec, has_jumps

_CHUNK_FITS = 16
"""A fit takes longer than a forecast, and an interruption waits for the chunks under way."""


@dataclass(frozen=True)
class Job:
    title: str
    work: Work[Series, Any]
    gather: Callable[[list[tuple[str, Any]]], pd.DataFrame]
    most: int = CHUNK_SERIES
    is_forecast: bool = False


def check_table(table: str, model: ModelSpec, engine: Engine) -> None:
    """Refuse, before fitting, a table that the fit will not have."""
    checks.one_of(table, "table", get_args(FitTable))
    if table == "leave-one-out" and engine.method != "ep":
        raise InputError("Leave-one-out predictions come from method='ep' (--method ep).")
    if table == "jumps" and not has_jumps(model):
        raise InputError(
            "Jumps belong to Student-t evolution. State evolution_df (--evolution-df)."
        )


def fit_frame(fit: Fit, table: str) -> pd.DataFrame:
    return fit.to_frame() if table == "paths" else getattr(fit, table.replace("-", "_"))()


def fit_job(model: ModelSpec, engine: Engine, table: str) -> Job:
    check_table(table, model, engine)
    most = 1 if engine.method == "mcmc" else _CHUNK_FITS
    return Job("Fitting", partial(_fit, model, engine, table), stack, most)


def _fit(
    model: ModelSpec, engine: Engine, table: str, id: str, series: Series
) -> tuple[pd.DataFrame, Sequence[str]]:
    fit = Fit(fit_series(model, series, engine))
    return fit_frame(fit, table), fit.warnings
