"""All that the direct forecast learns from a stretch of history, in one batch."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats, Ints, median
from dqlm.forecasting.direct.closures import find_closures
from dqlm.forecasting.direct.compression import Compression
from dqlm.forecasting.direct.effects import (
    NO_EFFECTS,
    Effects,
    Known,
    choose_curves,
    find_dates,
    fit_effects,
)
from dqlm.forecasting.direct.regression import LagRegression, Lags, fit_lags
from dqlm.series.clock import Clock
from dqlm.series.profiles import estimate_profiles
from dqlm.settings import Settings
from dqlm.spec.holidays import Holidays


@dataclass(frozen=True)
class Division:
    """What the direct forecast models, and what it takes out of the candidates' way."""

    clock: Clock
    periods: tuple[int, ...]
    """The seasons. The clock's cycle comes first."""
    profiled: tuple[int, ...]
    """Those that the candidates lack."""
    yearly: bool
    removed: Bools
    """Which columns of `Effects.parts` the candidates do not see."""
    holidays: tuple[Holidays, ...]
    lagged: bool
    """Whether the lag regression is used. It cannot follow a stated event or a transfer."""
    zero: tuple[float, float]
    """The range of working values that stand for zero."""
    closed_value: float
    """The forecast when closed, before it is rounded."""


@dataclass(frozen=True)
class Learned:
    closed: Bools
    """For each slot of the week."""
    compression: Compression = Compression()  # noqa: RUF009 (immutable)
    effects: Effects = NO_EFFECTS
    profiles: tuple[Floats, ...] = ()
    """Those of the candidates' missing seasons, on the compressed scale."""
    level: float = 0.0
    slope: float = 1.0
    """The compressed series' recent level, and the mean slope of the way back."""
    regression: LagRegression | None = None
    units: Floats = field(default_factory=lambda: np.zeros(0))
    """The sd of each regressor that moves the spread, and otherwise 0."""

    def seasons(self, slots: Ints) -> Floats:
        columns = [table[slots % len(table)] for table in self.profiles]
        return np.column_stack(columns) if columns else np.zeros((len(slots), 0))

    def expanded(self, offset: Floats) -> Floats:
        """From the compressed scale to working units, at the recent level."""
        return self.compression.inverse(self.level + offset) - self.compression.inverse(
            np.array(self.level)
        )


def spread_inputs(parts: Floats, known: Known, units: Floats) -> Floats:
    """The sum of the known effects, the size of the dates', and the regressors with a unit."""
    (used,) = units.nonzero()
    x = known.regressors[-len(parts) :, used] / units[used]
    return np.column_stack([parts.sum(axis=1), np.abs(parts[:, -1]), x])


class Lesson(NamedTuple):
    learned: Learned
    lags: Lags
    lags_end: int
    held_out: Floats
    """What each slot's seasons would change by, had its own cycle been left out."""


def _without_lone_extremes(z: Floats, known: Known) -> Floats:
    """Unless a holiday, or a regressor at its own extreme, may account for the value."""
    ordered = np.sort(z[z == z])
    low, high = ordered[1], ordered[-2]
    x = np.abs(known.regressors - np.median(known.regressors, axis=0))
    explained = known.holidays.any(axis=1) | (x > 0.9 * x.max(axis=0)).any(axis=1)
    return np.where(((z < 2 * low - high) | (z > 2 * high - low)) & ~explained, np.nan, z)


def learn(division: Division, known: Known, z: Floats, settings: Settings) -> Lesson:
    """z, in working units, has a value or NaN for each of `known`'s slots."""
    clock, slots = division.clock, known.slots
    zero, end = (division.zero[0] <= z) & (z <= division.zero[1]), known.first + len(z)
    closed = find_closures(zero, z == z, clock, end, settings)
    z = np.where(closed[slots % len(closed)], np.nan, z)
    if len(z) < 2 * clock.cycle or (z == z).sum() < 8:
        return Lesson(Learned(closed), Lags.empty(division.periods[:1]), end, np.zeros(len(z)))

    z = _without_lone_extremes(z, known)
    curves = choose_curves(known, z)
    rules = find_dates(known, z, curves, settings)
    ordinary = ~known.dates(rules).any(axis=1) & (slots >= slots[z == z][-1] - clock.per_year)
    # The spikes of dates and promotions are effects, and no reason to compress.
    ordinary &= ~known.regressors[:, known.sparse].any(axis=1)
    lag = max(p for p in division.periods if p == clock.cycle or 3 * p <= len(z))
    compression = Compression.fitted(z, known.hinges(curves.sources, curves.knots), ordinary, lag)
    w = compression.forward(z)
    effects = fit_effects(known, w, curves, division.yearly, rules, settings)
    parts = effects.parts(known)
    r, (seen,) = w - parts.sum(axis=1), (w == w).nonzero()
    profiles = estimate_profiles(r, division.profiled, known.first)
    tables = tuple(profile.table for profile in profiles)
    held_out = sum((p.held_out - p.table[slots % len(p.table)] for p in profiles), np.zeros(len(z)))

    span = slice(seen[0], seen[-1] + 1)
    periods = (clock.cycle, *(p for p in division.periods[1:] if 1.25 * p <= len(r[span])))
    lags, regression = Lags.empty(periods).extended(r[span]), None
    units = known.regressors.std(axis=0) * curves.chosen
    if division.lagged:
        inputs, phase = spread_inputs(parts, known, units)[span], slots[seen[-1]] % clock.cycle
        regression = fit_lags(lags, r[span], inputs, phase, clock.per_day, settings)
    latest = seen[-4 * clock.cycle :]
    level = median(r[latest] - sum(table[slots[latest] % len(table)] for table in tables))
    slope = float(compression.slope(w[seen]).mean())
    learned = Learned(closed, compression, effects, tables, level, slope, regression, units)
    return Lesson(learned, lags.trimmed(), int(slots[seen[-1]]) + 1, held_out)
