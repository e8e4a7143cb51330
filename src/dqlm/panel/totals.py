"""Sums over groups of series, and over all of them, from joint paths and the sums' own history."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.distribution import SampledDistribution
from dqlm.model import fit_forecaster
from dqlm.panel.status import Status
from dqlm.pooling.dependence import Dependence
from dqlm.pooling.groups import Groups
from dqlm.pooling.reconciliation import model_of_sums, reconciled
from dqlm.pooling.sample import Sample, place_of
from dqlm.results.prediction import Prediction, window_ahead
from dqlm.series import Calendar, Series, levels
from dqlm.spec.encoding import filled
from dqlm.spec.model_spec import ModelSpec, excluded_steps, role_columns
from dqlm.spec.past_columns import marks
from dqlm.spec.response import Support

TOTAL = "total"
PATHS = 2_000
_LATE_STEPS, _LATE_SHARE = 4, 0.1
"""A series is late, and has not stopped, if it lacks at most so many steps or such a share."""
_DIGITS, _FEWEST_DIGITS = 28, 16
"""The binary digits that are kept of the panel's large values, and of any series' own. Such numbers
add up exactly, in any order."""


def _size(values: Floats) -> float:
    return float(np.fmax.reduce(np.abs(values), initial=0.0))


def _quantum(size: float, digits: int) -> float:
    return math.ldexp(1.0, math.frexp(size)[1] - digits)


def _rounded(values: Floats, quantum: float) -> Floats:
    return np.asarray(np.round(values / quantum) * quantum)


def quantum_of(sample: Sample) -> float:
    return _quantum(np.quantile([_size(each.values) for each in sample.values()], 0.9), _DIGITS)


def regressor_sizes(spec: ModelSpec, sample: Sample) -> dict[str, float]:
    """The largest of each regressor that has a mean."""
    sizes: dict[str, float] = {}
    for series in sample.values():
        for name, x in series.columns.items():
            size = math.inf if levels.is_category(x) else _size(x)
            sizes[name] = max(sizes.get(name, 0.0), size)
    return {n: size for n, size in sizes.items() if size < math.inf and n not in role_columns(spec)}


def group_ids(id: str, columns: tuple[str, ...], groups: Groups) -> list[str]:
    """The ids of the groups that a series is summed in."""
    own = groups.get(id, [""] * len(columns))
    return [f"{column}={text}" for column, text in zip(columns, own, strict=True)]


def in_column_order(labels: Iterable[str], columns: tuple[str, ...]) -> list[str]:
    """The groups, column by column, and then the grand total."""
    order = {column: n for n, column in enumerate(columns)}
    return sorted(labels, key=lambda label: (order.get(label.partition("=")[0], math.inf), label))


class Share(NamedTuple):
    """What a series adds to a total, or the sum of those. Rates count by their exposure."""

    paths: Floats  # (paths, horizon)
    ahead: Floats
    """(5, horizon): the mean, the exposure or 1, the bounds, and the mean if it has no history."""
    values: Floats
    """(2, history): the value, and the series' size or exposure. Both are 0 where it is missing."""
    regressors: Floats
    """(regressors, 2, history + horizon): each times the size, and the size, where it is known."""
    sizes: Floats
    """(2,): the size, and 1."""


class Total(NamedTuple):
    status: Status
    forecast: Prediction
    """Reconciled with the total's own forecast."""
    paths: Floats
    means: Floats
    """Those two are sums of the series'."""


@dataclass(frozen=True)
class Totals:
    model: ModelSpec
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
    horizon: int
    history: int
    """The steps before it that a total's own forecast sees."""
    quantum: float
    regressors: Mapping[str, float]
    paths: int
    seed: int
    by_step: bool
    """Whether only each step's own distribution is wanted."""

    def lead(self, series: Series) -> int | None:
        """The steps by which the series ends after most do. None if it is no part of the totals:
        it has another step, or it stopped too long ago to be merely late."""
        step, first = place_of(self.calendar, self.start - self.late)
        own, end = place_of(series.calendar, len(series))
        is_recent = first - end <= max(_LATE_STEPS, _LATE_SHARE * len(series))
        return end - first if own == step and is_recent and not series.calendar.kept else None

    def _labels(self, id: str) -> list[str]:
        return group_ids(id, self.columns, self.groups)

    def _on_steps(self, series: Series, x: Floats, lead: int) -> Floats:
        """A column that starts with the series, on the totals' history and horizon."""
        steps = len(series) - lead + self.late + np.arange(-self.history, self.horizon)
        return np.append(x, np.nan)[np.where((steps < 0) | (steps >= len(x)), -1, steps)]

    def share(self, id: str, series: Series, forecast: Prediction, lead: int) -> Share:
        """The steps that the series has seen already are its values."""
        spec = self.model
        steps = self.late + self.horizon
        past = slice(self.history)
        y = series.values
        exposure = np.ones(self.history + self.horizon)
        if spec.exposure is not None:
            exposure = (
                filled(self._on_steps(series, _whole(series, spec.exposure), lead)) / spec.per
            )
        paths = np.empty((self.paths, self.horizon))
        paths[:] = means = (self._on_steps(series, y, lead) / exposure)[self.history :]
        if (count := min(steps - lead, self.horizon)) > 0:
            rows = slice(steps - lead - count, steps - lead)
            names = [id, *self._labels(id)]
            drawn = self.paths, self.seed, self.by_step
            paths[:, -count:] = self.dependence.paths(forecast, rows, steps, names, *drawn)
            means[-count:] = forecast.means()[rows]

        y = np.where(excluded_steps(spec, series), np.nan, y)
        if spec.censored is not None:
            y[marks(series.columns[spec.censored], spec.censored) > 0] = np.nan
        y = self._on_steps(series, y[: len(y) - max(lead, 0)], lead)[past]
        seen = y == y
        quantum = min(self.quantum, _quantum(_size(series.values) or _size(means), _FEWEST_DIGITS))
        size = quantum * (round(np.abs(y[seen]).mean() / quantum) + 1) if seen.any() else 0.0
        weights = exposure[self.history :]
        support = forecast.support
        ahead = [_rounded(means * weights, quantum), weights]
        ahead += [support.lower * weights, support.upper * weights, ahead[0] * (not seen.any())]
        own = exposure[past] if spec.exposure else size
        regressors = np.zeros((len(self.regressors), 2, len(exposure)))
        for row, (name, most) in zip(regressors, self.regressors.items(), strict=True):
            x = self._on_steps(series, _whole(series, name), lead)
            row[0] = _rounded(np.nan_to_num(x) * size, quantum * _quantum(most, 0))
            row[1] = (x == x) * size
        return Share(
            _rounded(paths * weights, quantum),
            np.array(ahead),
            np.array([_rounded(np.nan_to_num(y), quantum), seen * own]),
            regressors,
            np.array([size, 1.0]),
        )

    def sums(self, id: str, share: Share) -> dict[str, Floats]:
        """What it adds to each of its totals, as one flat array."""
        flat = np.concatenate([each.ravel() for each in share])
        return {} if np.isnan(flat).any() else dict.fromkeys([*self._labels(id), TOTAL], flat)

    def _unflattened(self, flat: Floats) -> Share:
        shapes: list[tuple[int, ...]] = [(self.paths, self.horizon), (5, self.horizon)]
        shapes += [(2, self.history), (len(self.regressors), 2, self.history + self.horizon), (2,)]
        parts = np.split(flat, np.cumsum([*map(math.prod, shapes)])[:-1])
        return Share(*map(np.reshape, parts, shapes))

    def _series(self, share: Share) -> Series | None:
        """The total's history. Where some series have no value, the others stand for them."""
        y, sizes = share.values
        size = share.sizes[0]
        if self.model.exposure is None and size:
            sizes = np.where(sizes < size / 2, 0, (sizes / size).round(12))
        if not sizes.any():
            return None
        first, stop = int((sizes > 0).argmax()), self.history - self.late
        y = y / np.where(sizes, sizes, np.nan)
        past = {}
        future = {}
        for name, (x, known) in zip(self.regressors, share.regressors[..., first:], strict=True):
            if known.all() and np.ptp((x := x / known)[: stop - first]) > 1e-6 * _size(x):
                past[name], future[name] = np.split(x, [stop - first])
        calendar = self.calendar.shifted(self.start - self.history + first)
        return Series(y[first:stop], calendar, self.name, past, future=future)

    def _reconciled(self, paths: Floats, share: Share) -> Floats:
        """They stay as they are where the series know something that their sum's past cannot."""
        series = self._series(share) if share.sizes[1] > 1 else None
        if series is None or (spec := model_of_sums(self.model, bool(series.columns))) is None:
            return paths
        try:
            forecaster = fit_forecaster(spec, series, Engine("ep"))[0]
            steps = self.late + self.horizon
            own = Prediction.of(forecaster, window_ahead(forecaster, steps, series.future))
        except InputError:
            return paths
        is_known = np.ones(steps, dtype=bool)
        for name, x in series.future.items():
            is_known &= (series.columns[name].min() <= x) & (x <= series.columns[name].max())
        new = 0.0 if self.model.exposure else share.ahead[-1]
        return np.where(is_known[self.late :], reconciled(paths, own, new), paths)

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

    def _total(self, label: str, share: Share, count: int) -> Total:
        reason = " ".join(self._doubts(count, count - int(share.sizes[1])))
        exposure = share.ahead[1] if self.model.exposure else 1.0
        paths, (means, _, lower, upper, _) = share.paths / exposure, share.ahead / exposure
        support = Support(counts=bool((paths == np.abs(paths.round())).all()))
        moved = self._reconciled(paths, share).clip(lower, upper)
        moved = moved.round() + 0.5 if support.counts else moved
        distribution = SampledDistribution.of(partial(_repeated, moved))
        ahead = Prediction(self.calendar, self.start, self.horizon, distribution, support)
        return Total(Status(label, "warning" if reason else "ok", reason), ahead, paths, means)

    def finished(self, sums: Mapping[str, Floats], ids: Iterable[str]) -> list[Total]:
        members = Counter(label for id in ids for label in [*self._labels(id), TOTAL])
        labels = in_column_order(sums, self.columns)
        return [self._total(n, self._unflattened(sums[n]), members[n]) for n in labels]


def _whole(series: Series, name: str) -> Floats:
    return np.append(series.columns.get(name, ()), series.future.get(name, ()))


def _repeated(paths: Floats, count: int, rng: np.random.Generator) -> Floats:
    return np.resize(paths, (count, paths.shape[1]))
