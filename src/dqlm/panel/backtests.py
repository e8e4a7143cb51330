"""A backtest of each series."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, get_args

import pandas as pd

from dqlm.backtesting.baselines import NAMES
from dqlm.backtesting.replay import Schedule
from dqlm.backtesting.result import Backtest
from dqlm.backtesting.run import Plan
from dqlm.choices import BacktestTable, Method
from dqlm.panel.jobs import Job
from dqlm.results.frames import stack
from dqlm.series import Series
from dqlm.spec import checks

_CHUNK_BACKTESTS = 4
_SETTINGS = (*Schedule.__dataclass_fields__, "baselines", "method", "seed")


def backtest_frame(result: Backtest, table: str) -> pd.DataFrame:
    if table == "horizons":
        return result.scores("horizon")
    return result.to_frame() if table == "forecasts" else getattr(result, table)()


def backtest_job(
    model: Any,
    table: str,
    baselines: bool = True,
    method: Method = "ep",
    seed: int | None = None,
    **schedule: Any,
) -> Job:
    checks.one_of(table, "table", get_args(BacktestTable))
    for name in schedule:
        checks.one_of(name, "A setting", _SETTINGS)
    plan = Plan(model, Schedule(**schedule), baselines, method, seed)
    return Job("Backtesting", partial(_backtest, plan, table), stack, _CHUNK_BACKTESTS)


def _backtest(
    plan: Plan, table: str, id: str, series: Series
) -> tuple[pd.DataFrame, Sequence[str]]:
    result, warnings = plan.run(series, progress=False)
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
