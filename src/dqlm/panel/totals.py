"""Sums over groups of series, and over all of them, from joint paths."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.distribution import SampledDistribution
from dqlm.panel.status import Status
from dqlm.pooling.dependence import Dependence, Groups
from dqlm.pooling.reconciliation import CommonTerm
from dqlm.pooling.sample import Sample, place_of
from dqlm.results.forecast import Prediction
from dqlm.series import Calendar, Series
from dqlm.spec.response import Support

TOTAL = "total"
PATHS = 2_000
_DIGITS, _FEWEST_DIGITS = 28, 16
"""The binary digits that are kept of the panel's large values, and of any series' own. Such numbers
add up exactly, in any order."""


def _size(series: Series) -> float:
    return float(np.fmax.reduce(np.abs(series.values)))


def _quantum(size: float, digits: int) -> float:
    return math.ldexp(1.0, math.frexp(size)[1] - digits)


def quantum_of(sample: Sample) -> float:
    return _quantum(np.nanquantile([*map(_size, sample.values())], 0.9), _DIGITS)


@dataclass(frozen=True)
class Totals:
    columns: tuple[str, ...]
    groups: Groups
    dependence: Dependence
    is_learned: bool
    """Otherwise the series are taken as independent."""
    name: str
    calendar: Calendar
    start: int
    """The position of the first step ahead, for most series."""
    late: int
    """The steps that they pass over to reach it."""
    quantum: float
    paths: int
    seed: int
    common: CommonTerm | None = None
    """In a pooled panel, what the total's own forecast says of the term that all series share."""

    def starts_at(self, calendar: Calendar, position: int) -> bool:
        here = place_of(self.calendar, self.start)
        return not calendar.kept and place_of(calendar, position) == here

    def reconciled(self, forecast: Prediction) -> Prediction:
        if self.common is None or forecast.steps != len(self.common.mean):
            return forecast
        is_part = self.starts_at(forecast.calendar, forecast.start + self.late)
        return self.common.reconciled(forecast) if is_part else forecast

    def _labels(self, id: str) -> list[str]:
        own = self.groups.get(id, [""] * len(self.columns))
        return [f"{column}={text}" for column, text in zip(self.columns, own, strict=True)]

    def joint_paths(self, id: str, series: Series, forecast: Prediction) -> Floats:
        paths = self.dependence.paths(forecast, id, self._labels(id), self.paths, self.seed)
        quantum = min(self.quantum, _quantum(_size(series), _FEWEST_DIGITS))
        return np.asarray(np.round(paths / quantum) * quantum)

    def shares(self, id: str, paths: Floats) -> dict[str, Floats]:
        """What the series adds to each of its totals: its paths, and a last row that counts it."""
        counted = np.vstack([paths, np.ones(paths.shape[1])])
        return dict.fromkeys([*self._labels(id), TOTAL], counted)

    def _doubts(self, count: int, absent: int) -> Iterator[str]:
        if absent:
            yield (
                f"It leaves out {absent:,} of its {count:,} series, which failed or do not end at "
                f"{self.calendar.label(self.start - 1)}."
            )
        if not self.is_learned and count - absent > 1:
            yield (
                "Too few values show how the series move together, so they are summed as "
                "independent, and the intervals may be too narrow."
            )

    def finished(
        self, sums: Mapping[str, Floats], ids: Iterable[str]
    ) -> list[tuple[Status, Prediction]]:
        """Each group's forecast, column by column, and then the grand total's."""
        members = Counter(label for id in ids for label in [*self._labels(id), TOTAL])
        order = {column: n for n, column in enumerate(self.columns)}
        found = []
        for label in sorted(sums, key=lambda x: (order.get(x.partition("=")[0], math.inf), x)):
            paths, absent = sums[label][:-1], members[label] - int(sums[label][-1, 0])
            reason = " ".join(self._doubts(members[label], absent))
            status = Status(label, "warning", reason) if reason else Status(label, "ok")
            support = Support(counts=bool((paths == np.abs(paths.round())).all()))
            distribution = SampledDistribution.of(partial(_repeated, paths + support.counts / 2))
            ahead = Prediction(self.calendar, self.start, paths.shape[1], distribution, support)
            found.append((status, ahead))
        return found


def _repeated(paths: Floats, count: int, rng: np.random.Generator) -> Floats:
    return np.resize(paths, (count, paths.shape[1]))
