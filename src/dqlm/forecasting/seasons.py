"""Cycles: where each step lies in one, and which ones a series has beyond its calendar's."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.series import Calendar
from dqlm.series.clock import Clock, local_ticks
from dqlm.series.grid import DAY, Frequency, first_day_of, month_of, weekday_of
from dqlm.series.profiles import estimate_profile
from dqlm.spec.blocks import Window

_PROFILE_CYCLES = 12
_LONGEST = 3_600
_SEARCHED = 2_400
"""How many of the latest steps are searched for a cycle."""
_LEAST_CORRELATION = 0.2
_SIGNIFICANT = 4.0
"""In standard errors of an autocorrelation. Hundreds of lags are tried."""


@dataclass(frozen=True, eq=False)
class Season:
    period: float
    length: int
    """The slots in a cycle."""
    slots: Ints
    """Each step's. They never fall, and steps that are `length` apart have one phase."""

    @classmethod
    def of(cls, period: float, window: Window) -> "Season":
        """Days and weeks follow the local clock, and years the date or the ISO week."""
        calendar = window.calendar
        clock = Clock.of(window.calendar)
        is_weekly = calendar.grid.step == Frequency("day", 7) and calendar.style.kind == "date"
        if clock is not None and period in clock.periods:
            return cls(period, int(period), clock.slots(calendar, window.start, window.stop))
        if clock is not None and clock.per_day == 1 and period == clock.per_year:
            years, days = _dates(local_ticks(calendar, window.start, window.stop) // DAY)
            return cls(period, 365, 365 * years + np.minimum(days, 364))
        if is_weekly and period == calendar.steps_per_year:
            days = local_ticks(calendar, window.start, window.stop) // DAY
            years, days = _dates(days - weekday_of(days) + 3)  # A week's Thursday names its year.
            return cls(period, 52, 52 * years + np.minimum(days // 7, 51))
        return cls(period, round(period), np.arange(window.stop - window.start))

    @cached_property
    def _numbers(self) -> Ints:
        """The slots, counted from a cycle before the first."""
        return self.slots - self.slots[0] + self.length

    @cached_property
    def _steps(self) -> Ints:
        """For each of `_numbers`: its first step, or else the latest one at its phase, or −1."""
        steps = np.full((self._numbers[-1] // self.length + 1, self.length), -1)
        firsts = np.flatnonzero(np.diff(self._numbers, prepend=-1))
        steps.ravel()[self._numbers[firsts]] = firsts
        return np.maximum.accumulate(steps).ravel()

    def latest(self, origins: Ints, targets: Ints, back: Ints | int = 0) -> Ints:
        """The latest step at the target's phase, up to the origin and then `back` cycles, or −1."""
        then = self._numbers[targets]
        now = self._numbers[np.maximum(origins, 0)]
        cycles = np.maximum(-((now - then) // self.length), 1) + back
        return np.where(origins < 0, -1, self._steps[np.maximum(then - self.length * cycles, 0)])

    @cached_property
    def previous(self) -> Ints:
        """For each step, the one before it at its phase, or −1."""
        return self._steps[self._numbers - self.length]

    @property
    def name(self) -> str:
        return f"{self.period:g}"

    def cells(self, steps: int, count: int) -> Ints:
        """For each of the first steps, which of so many equal parts of the cycle it lies in."""
        return self.slots[:steps] % self.length * count // self.length

    def lag(self, steps: int) -> int:
        """The usual steps in a cycle, among the first `steps`. Skipped ones make it shorter."""
        (later,) = (self.previous[:steps] >= 0).nonzero()
        lags = later - self.previous[later]
        return int(np.bincount(lags).argmax()) if len(lags) else self.length

    def on_slots(self, values: Floats) -> Floats:
        """The first steps' values on every slot from the first, NaN where a slot has no step."""
        slots = self.slots[: len(values)] - self.slots[0]
        placed = np.full(slots[-1] + 1, np.nan)
        placed[slots] = values
        return placed


@dataclass(frozen=True, eq=False)
class WorkingDay(Season):
    """The day's cycle, in which weekdays follow weekdays, and weekends follow weekends."""

    @cached_property
    def _days(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Each step's day, its phase, and where its kind's row starts in two tables, which follow
        end to end: the days of that kind among the first n, and the nth of them."""
        days = np.arange(self.slots[0] // self.length, self.slots[-1] // self.length + 1)
        kinds = np.array([weekday_of(days) <= 4, weekday_of(days) > 4])
        counts = np.pad(kinds.cumsum(axis=1), [(0, 0), (1, 0)])
        members = np.full(counts.shape, -1)
        for row, is_kind in zip(members, kinds, strict=True):
            row[1 : 1 + is_kind.sum()] = np.flatnonzero(is_kind)
        day = self.slots // self.length - days[0]
        return (
            day,
            self.slots % self.length,
            kinds[1, day] * counts.shape[1],
            np.append(counts, members),
        )

    def latest(self, origins: Ints, targets: Ints, back: Ints | int = 0) -> Ints:
        days, phases, rows, tables = self._days
        phase = phases[targets]
        row = rows[targets]
        now = np.maximum(origins, 0)
        whole = np.minimum(days[now] + (phases[now] >= phase), days[targets])
        day = tables[len(tables) // 2 + row + np.maximum(tables[row + whole] - back, 0)]
        numbers = np.maximum((day + 1) * self.length + phase - phases[0], 0)
        return np.where((origins < 0) | (day < 0), -1, self._steps[numbers])

    @cached_property
    def previous(self) -> Ints:
        steps = np.arange(len(self.slots))
        return self.latest(steps - 1, steps)

    @property
    def name(self) -> str:
        return "working day"

    def cells(self, steps: int, count: int) -> Ints:
        days = self.slots[:steps] // self.length
        return super().cells(steps, count) + count * (weekday_of(days) > 4)


def seasons_of(periods: Iterable[float], window: Window) -> tuple[Season, ...]:
    seasons = [Season.of(period, window) for period in periods]
    clock = Clock.of(window.calendar)
    if seasons and clock is not None and seasons[0].period == clock.per_day:
        seasons.insert(0, WorkingDay(*astuple(seasons[0])))
    return tuple(seasons)


def plain_seasons(seasons: Iterable[Season]) -> list[Season]:
    """Those that have a profile, from the shortest."""
    return sorted((s for s in seasons if not isinstance(s, WorkingDay)), key=lambda s: s.length)


def recent_profile(season: Season, z: Floats) -> Floats:
    """That of z's latest cycles, on all the season's steps."""
    placed = season.on_slots(z)[-(_PROFILE_CYCLES + 1) * season.length :]
    first = season.slots[len(z) - 1] + 1 - len(placed)
    return estimate_profile(placed, season.length, first).table[season.slots % season.length]


def _dates(days: Ints) -> tuple[Ints, Ints]:
    """The year, and the days since its first."""
    years = month_of(days) // 12
    return years, days - first_day_of(12 * years)


def calendar_periods(calendar: Calendar) -> tuple[float, ...]:
    """Its two longest cycles. A year of steps shorter than a day is left to the effects."""
    if (clock := Clock.of(calendar)) is None:
        return tuple(period for period in calendar.periods if period <= _LONGEST)[-2:]
    return (*clock.periods, *[clock.per_year] * (clock.per_day == 1))[-2:]


def _autocorrelations(x: Floats, lags: int) -> Floats:
    x = x - x.mean(axis=1, keepdims=True)
    reach = 4 * x.std(axis=1, keepdims=True)
    size = 1 << (x.shape[1] + lags).bit_length()
    spectrum = np.fft.rfft(np.clip(x, -reach, reach), size)
    products = np.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[:, :lags]
    return np.asarray(products / (products[:, :1] + 1e-300))


def _peaks(r: Floats, count: int) -> Floats:
    """In standard errors, each lag's height if it is a peak that comes again at twice the lag.

    The error is Bartlett's, from the lags before the autocorrelation first turns negative.
    """
    lags = np.arange(2, r.shape[1] // 2)
    first_run = np.logical_and.accumulate(r > 0, axis=1)
    error = np.sqrt((2 * (first_run * r * r).sum(axis=1, keepdims=True) - 1).clip(1) / count)
    is_peak = (r[:, lags] > r[:, lags - 1]) & (r[:, lags] >= r[:, lags + 1]) & ~first_run[:, lags]
    return np.asarray(is_peak * np.minimum(r[:, lags], 2 * r[:, 2 * lags]) / error)


def _less_phase_means(x: Floats, period: int) -> Floats:
    cycles = x[:, x.shape[1] % period :].reshape(len(x), -1, period)
    return (cycles - cycles.mean(axis=1, keepdims=True)).reshape(len(x), -1)


def find_periods(y: Floats, known: Iterable[int]) -> Ints:
    """Each series' clearest cycle besides the `known` ones, or 0. It must come round three times.

    A sharp cycle shows best in the changes, and a smooth one in the values.
    """
    y = y[:, -_SEARCHED:]
    known = [lag for lag in known if lag > 1]
    if y.shape[1] < 12:
        return np.zeros(len(y), np.int64)
    seen = y == y
    y = np.take_along_axis(y, np.maximum.accumulate(seen * np.arange(y.shape[1]), axis=1), 1)
    y = np.nan_to_num(y - np.take_along_axis(y, seen.argmax(axis=1)[:, None], 1))
    t = np.linspace(-1, 1, y.shape[1])
    flat = y - t * (y * t).sum(axis=1, keepdims=True) / (t @ t)
    both = np.concatenate([flat, np.diff(y, prepend=0.0)])
    count = both.shape[1]
    for lag in (lag for lag in known if 3 * lag <= count):
        both = _less_phase_means(both, lag)
    r = _autocorrelations(both, 2 * (count // 3 + 1))
    heights = _peaks(r, both.shape[1])
    lags = np.arange(2, r.shape[1] // 2)
    for lag in (lag for lag in known if lag < r.shape[1]):
        # A known season that changes its shape leaves peaks of its own, and at its multiples.
        heights[(r[:, [lag]] > r[:, lags] / 2) | (np.abs(lags - lag) <= lag // 20)] = 0.0
    heights[r[:, lags] < _LEAST_CORRELATION] = 0.0
    heights = np.maximum(heights[: len(y)], heights[len(y) :])
    best = heights.max(axis=1, keepdims=True)
    return np.where(best[:, 0] > _SIGNIFICANT, lags[(heights >= 0.9 * best).argmax(axis=1)], 0)
