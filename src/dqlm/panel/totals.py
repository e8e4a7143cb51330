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
from dqlm.spec.encoding import filled
from dqlm.spec.response import Support

TOTAL = "total"
PATHS = 2_000
_LATE_STEPS, _LATE_SHARE = 4, 0.1
"""A series is late, and has not stopped, if it lacks at most so many steps or such a share."""
_DIGITS, _FEWEST_DIGITS = 28, 16
"""The binary digits that are kept of the panel's large values, and of any series' own. Such numbers
add up exactly, in any order."""


def _size(series: Series) -> float:
    return float(np.fmax.reduce(np.abs(series.values)))


def _quantum(size: float, digits: int) -> float:
    return math.ldexp(1.0, math.frexp(size)[1] - digits)


def quantum_of(sample: Sample) -> float:
    return _quantum(np.nanquantile([*map(_size, sample.values())], 0.9), _DIGITS)


def group_ids(id: str, columns: tuple[str, ...], groups: Groups) -> list[str]:
    """The ids of the groups that a series is summed in."""
    own = groups.get(id, [""] * len(columns))
    return [f"{column}={text}" for column, text in zip(columns, own, strict=True)]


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

    horizon: int = 1
    exposure: str | None = None
    """If the series are rates, a total is their mean, weighted by this column."""
    per: float = 1.0

    def lead(self, series: Series) -> int | None:
        """The steps by which the series ends after most do. None if it is no part of the totals:
        it has another step, or it stopped too long ago to be merely late."""
        step, first = place_of(self.calendar, self.start - self.late)
        own, end = place_of(series.calendar, len(series))
        is_recent = first - end <= max(_LATE_STEPS, _LATE_SHARE * len(series))
        return end - first if own == step and is_recent and not series.calendar.kept else None

    def reconciled(self, forecast: Prediction) -> Prediction:
        if self.common is None or forecast.steps != len(self.common.mean):
            return forecast
        here = place_of(self.calendar, self.start - self.late)
        is_part = not forecast.calendar.kept and place_of(forecast.calendar, forecast.start) == here
        return self.common.reconciled(forecast) if is_part else forecast

    def _labels(self, id: str) -> list[str]:
        return group_ids(id, self.columns, self.groups)

    def joint_paths(self, id: str, series: Series, forecast: Prediction, lead: int) -> Floats:
        """(paths, horizon) on the totals' steps. Those that the series has seen are its values."""
        steps, names = self.late + self.horizon, [id, *self._labels(id)]
        known = series.values[len(series) - max(lead, 0) :][:steps]
        if self.exposure is not None:
            known = known / series.columns[self.exposure][len(series) - max(lead, 0) :][:steps]
        paths = np.tile(known * self.per, (self.paths, 1))
        if lead < steps:
            rows = slice(max(-lead, 0), steps - lead)
            ahead = self.dependence.paths(forecast, rows, steps, names, self.paths, self.seed)
            paths = np.hstack([paths, ahead])
        quantum = min(self.quantum, _quantum(_size(series), _FEWEST_DIGITS))
        paths = paths[:, -self.horizon :]
        return paths if self.exposure else np.asarray(np.round(paths / quantum) * quantum)

    def shares(self, id: str, series: Series, paths: Floats, lead: int) -> dict[str, Floats]:
        """What the series adds to each of its totals: its paths, its exposure and a row of ones."""
        weights = np.ones(self.horizon)
        if self.exposure is not None:
            column = np.append(series.columns[self.exposure], series.future.get(self.exposure, ()))
            steps = len(series) - lead + self.late + np.arange(self.horizon)
            weights = filled(column).take(steps, mode="clip")
            paths = np.round(paths * weights / self.quantum) * self.quantum
        counted = np.vstack([paths, weights, np.ones(self.horizon)])
        return {} if np.isnan(paths).any() else dict.fromkeys([*self._labels(id), TOTAL], counted)

    def _doubts(self, count: int, absent: int) -> Iterator[str]:
        if absent:
            yield (
                f"It leaves out {absent:,} of its {count:,} series, which failed, or stopped well "
                f"before {self.calendar.label(self.start - 1)}."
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
            paths, absent = sums[label][:-2], members[label] - int(sums[label][-1, 0])
            paths = paths / sums[label][-2] if self.exposure else paths
            reason = " ".join(self._doubts(members[label], absent))
            status = Status(label, "warning", reason) if reason else Status(label, "ok")
            support = Support(counts=bool((paths == np.abs(paths.round())).all()))
            distribution = SampledDistribution.of(partial(_repeated, paths + support.counts / 2))
            ahead = Prediction(self.calendar, self.start, paths.shape[1], distribution, support)
            found.append((status, ahead))
        return found


def _repeated(paths: Floats, count: int, rng: np.random.Generator) -> Floats:
    return np.resize(paths, (count, paths.shape[1]))
