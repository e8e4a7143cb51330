"""A backtest's scores or inventory for groups of series, weighted by volume or by value."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.backtesting.baselines import NAIVE
from dqlm.backtesting.result import LOSSES, Backtest, point_errors
from dqlm.backtesting.run import Plan
from dqlm.errors import InputError
from dqlm.panel.jobs import Job, backtest_frame, backtested, plan_job
from dqlm.panel.numbers import number
from dqlm.panel.runner import Summed, add_sums
from dqlm.panel.status import Status
from dqlm.panel.totals import TOTAL, group_ids, in_column_order
from dqlm.pooling.groups import Groups
from dqlm.results.frames import stack
from dqlm.series import Series

_COLUMNS = {
    "scores": ("forecasts", *LOSSES, "coverage", "relative", "bias", "wape", "service", "volume"),
    "inventory": ("volume", "fill_rate", "service", "mean_stock"),
}
_KEYS = {"scores": ["model"], "inventory": ["model", "quantile"]}
_SUMS = "forecasts", "volume", "mean_stock"


class Scored(NamedTuple):
    frame: pd.DataFrame
    sums: Mapping[str, Floats]


@dataclass(frozen=True)
class GroupScores:
    """A series' sums have a row for each of `Plan.names`, since some series lack a baseline."""

    plan: Plan
    table: str
    columns: tuple[str, ...]
    groups: Groups
    unit_values: Groups | None

    def __post_init__(self) -> None:
        if self.table not in _COLUMNS:
            raise InputError(f"Groups have the tables scores and inventory, not {self.table}.")

    def job(self) -> Job:
        job = plan_job(self.plan, self.table)
        return Job(job.title, self._score, self._gather, job.most, totals=self._rows)

    @property
    def _keys(self) -> pd.DataFrame:
        keys = pd.MultiIndex.from_product([self.plan.names, self.plan.levels])
        frame = keys.to_frame(index=False, name=["model", "quantile"])
        return frame[_KEYS[self.table]].drop_duplicates(ignore_index=True)

    def _terms(self, result: Backtest, frame: pd.DataFrame, value: float) -> Floats:
        """(2, rows, columns): each column's numerator and denominator."""
        names = _COLUMNS[self.table]
        columns = {n: frame[n].to_numpy(np.float64) for n in names}
        columns |= {n: value * columns[n] for n in (*_SUMS[1:], *LOSSES) if n in names}
        weights = np.array([columns["forecasts" if n in LOSSES else "volume"] for n in names]).T
        weights[:, np.isin(names, _SUMS)] = 1.0
        terms = weights * np.array([*columns.values()]).T
        if self.table == "scores":  # Errors count even in a series that sold nothing.
            terms[:, np.isin(names, ["bias", "wape"])] = value * point_errors(result)
        found = np.zeros((2, len(self.plan.names), len(frame) // len(result.models), len(names)))
        own = np.nan_to_num([terms, weights * (terms == terms)])
        found[:, [*map(self.plan.names.index, result.models)]] = own.reshape(
            2, -1, *found.shape[2:]
        )
        return found.reshape(2, -1, len(names))

    def _score(self, id: str, series: Series) -> tuple[Scored, Sequence[str]]:
        if id == TOTAL:
            raise InputError(f"Its id is {TOTAL!r}, which names the row for all series. Rename it.")
        value = 1.0 if self.unit_values is None else number(self.unit_values, id, "unit value")
        result, warnings = backtested(self.plan, id, series)
        frame = backtest_frame(result, self.table)
        labels = [*group_ids(id, self.columns, self.groups), TOTAL]
        return Scored(frame, dict.fromkeys(labels, self._terms(result, frame, value))), warnings

    def _gather(self, results: list[tuple[str, Scored]]) -> Summed:
        sums: dict[str, Floats] = {}
        for _, scored in results:
            add_sums(sums, scored.sums)
        return Summed(stack([(id, scored.frame) for id, scored in results]), sums)

    def _rows(self, sums: Mapping[str, Floats], ids: list[str]) -> list[tuple[Status, Scored]]:
        """A model that some of a group's series lack has no row, since it could not be compared."""
        found = []
        names = [*_COLUMNS[self.table]]
        members = Counter(
            n for id in ids for n in [*group_ids(id, self.columns, self.groups), TOTAL]
        )
        for label in in_column_order(sums, self.columns):
            terms, weights = (pd.DataFrame(each, columns=names) for each in sums[label])
            count = int(weights["volume"].max())
            own = (terms / weights.where(weights > 0)).assign(
                **{n: terms[n] for n in _SUMS if n in names}
            )
            frame = self._keys.join(own)[weights["volume"] == count].reset_index(drop=True)
            if self.table == "scores":
                naive = frame["wis"][frame["model"] == NAIVE].sum() or np.nan
                frame = frame.astype({"forecasts": int}).assign(relative=frame["wis"] / naive)
            status = Status(label, "ok")
            if absent := members[label] - count:
                reason = f"It leaves out {absent:,} of its {members[label]:,} series, which failed."
                status = Status(label, "warning", reason)
            found.append((status, Scored(frame, {})))
        return found
