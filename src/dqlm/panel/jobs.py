"""Work that gives rows for each series: fitting and backtesting."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, get_args

import pandas as pd

from dqlm.arrays import Floats
from dqlm.backtesting.against import check_comparison
from dqlm.backtesting.baselines import NAMES
from dqlm.backtesting.replay import Schedule
from dqlm.backtesting.result import Backtest, check_inventory, shortened
from dqlm.backtesting.run import Plan
from dqlm.choices import BacktestTable, FitTable, Method
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.model import fit_series
from dqlm.panel.numbers import lead_time
from dqlm.panel.runner import CHUNK_SERIES, Chunk, Work, Workers
from dqlm.panel.status import Status
from dqlm.results.fit import Fit
from dqlm.results.frames import stack
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec, has_jumps

_CHUNK_FITS = 16
"""A fit takes longer than a forecast, and an interruption waits for the chunks under way."""
_CHUNK_BACKTESTS = 4
_SETTINGS = (*Schedule.__dataclass_fields__, "baselines", "against", "method", "seed")


@dataclass(frozen=True)
class Job:
    title: str
    work: Work[Any, Any]
    gather: Callable[[list[tuple[str, Any]]], Any]
    most: int = CHUNK_SERIES
    is_forecast: bool = False
    first_pass: "Callable[[Any, Workers], Job] | None" = None
    """Given the source, it learns what the series share, and gives the job to do in its place."""
    totals: Callable[[Mapping[str, Floats], list[str]], list[tuple[Status, Any]]] | None = None
    """From the chunks' sums and every id, the results of the totals."""
    last_pass: Callable[[Any, Workers], Iterable[Chunk[pd.DataFrame]]] | None = None
    """Given the source, it gives the rows that follow the series'."""
    upcoming: Mapping[str, Series] = field(default_factory=dict)
    """Series that have no values yet, and that the work can take all the same. A pooled fit puts
    each series' result here, so that a worker is sent only those of its own series."""


def fit_frame(fit: Fit, table: str, **arguments: Any) -> pd.DataFrame:
    return getattr(fit, "to_frame" if table == "paths" else table.replace("-", "_"))(**arguments)


def fit_job(model: ModelSpec, engine: Engine, table: str, **arguments: Any) -> Job:
    """Refuse, before fitting, a table that the fit will not have."""
    checks.one_of(table, "table", get_args(FitTable))
    if table == "leave-one-out" and engine.method != "ep":
        raise InputError("Leave-one-out predictions come from method='ep' (--method ep).")
    if table == "jumps" and not has_jumps(model):
        raise InputError(
            "Jumps belong to Student-t evolution. State evolution_df (--evolution-df)."
        )
    most = 1 if engine.method == "mcmc" else _CHUNK_FITS
    return Job("Fitting", partial(_fit, model, engine, table, **arguments), stack, most)


def _fit(
    model: ModelSpec, engine: Engine, table: str, id: str, series: Series, **arguments: Any
) -> tuple[pd.DataFrame, Sequence[str]]:
    fit = Fit(fit_series(model, series, engine))
    return fit_frame(fit, table, **arguments), fit.warnings


def backtest_frame(result: Backtest, table: str) -> pd.DataFrame:
    if table == "horizons":
        return result.scores("horizon")
    return result.to_frame() if table == "forecasts" else getattr(result, table)()


def backtest_plan(
    model: Any,
    table: str,
    baselines: bool = True,
    method: Method = "ep",
    seed: int | None = None,
    against: Any = None,
    **schedule: Any,
) -> Plan:
    for name in schedule:
        checks.one_of(name, "A setting", _SETTINGS)
    checks.one_of(table, "table", get_args(BacktestTable))
    design = Schedule(**schedule | ({"total": True} if table == "inventory" else {}))
    if table == "inventory":
        check_inventory(design, against is not None)
    if table == "comparison":
        check_comparison(against is not None)
    return Plan(model, design, baselines, method, seed, against)


def plan_job(plan: Plan, table: str) -> Job:
    return Job("Backtesting", partial(_backtest, plan, table), stack, _CHUNK_BACKTESTS)


def backtested(plan: Plan, id: str, series: Series) -> tuple[Backtest, Sequence[str]]:
    """As far ahead as its own lead time, if it has one."""
    lead = plan.lead_times and lead_time(plan.lead_times, id, plan.schedule.horizon)
    result, warnings = plan.run(series, progress=False, id=id)
    return shortened(result, lead) if lead else result, warnings


def _backtest(
    plan: Plan, table: str, id: str, series: Series
) -> tuple[pd.DataFrame, Sequence[str]]:
    result, warnings = backtested(plan, id, series)
    return backtest_frame(result, table), warnings


class BaselineComparison:
    """Counts the series in which a model beat each baseline, as their scores pass."""

    def __init__(self) -> None:
        self._scores: list[pd.DataFrame] = []

    def note(self, frame: pd.DataFrame) -> pd.DataFrame:
        if "wis" in frame:  # Partitions that are written where they are scored send no rows.
            self._scores.append(frame.pivot(index="id", columns="model", values="wis"))
        return frame

    def text(self) -> str:
        wis = pd.concat(self._scores) if self._scores else pd.DataFrame()
        lines = [
            _record_against(wis[[model, baseline]].dropna(), baseline)
            for model in wis.columns.difference(list(NAMES))
            for baseline in NAMES
            if baseline in wis
        ]
        return "\n".join(["Over all series, by wis", *lines]) if lines else ""


def _record_against(pairs: pd.DataFrame, baseline: str) -> str:
    own, other = pairs.iloc[:, 0], pairs.iloc[:, 1]
    text = f"  The model beat {baseline} in {(own < other).sum():,} of {len(pairs):,} series"
    if ties := int((own == other).sum()):  # Common in small counts, and they are not defeats.
        text += f", tied in {ties:,} and lost in {(own > other).sum():,}"
    ratio = (own / other).mask(own == other, 1.0).median()
    return text + (f"; the median ratio is {ratio:.2f}." if math.isfinite(ratio) else ".")
