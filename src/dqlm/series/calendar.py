"""The calendar of a series: which time each position stands for, in the past and the future."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError
from dqlm.series import cycles
from dqlm.series.civil import Hints
from dqlm.series.grid import DAY, Frequency, Grid, first_day_of, month_of
from dqlm.series.stamps import Stamps, Style, format_tick, from_datetimes
from dqlm.series.times import AmbiguousDatesError, parse_times

_OPEN_CYCLES = 8
_REGULAR = 0.8
"""The share of the open steps that must have rows, for the skipped ones to count as closed."""


@dataclass(frozen=True)
class Calendar:
    """An endless grid of times. Position 0 is the series' first step.

    `Calendar()` counts 0, 1, 2 and so on.
    """

    grid: Grid = Grid(Frequency("number"))  # noqa: RUF009 (immutable)
    style: Style = Style("number")  # noqa: RUF009
    kept: tuple[int, ...] = ()
    """Where gaps are skipped, the ticks of the first positions. The grid takes over after them, at
    the times of the week that they keep to."""

    def times(self, start: int, stop: int) -> pd.Index:
        """The times of positions `start` to `stop - 1`, of the type that the user gave."""
        ticks = ticks_at(self, np.arange(start, stop, dtype=np.int64))
        return self.style.index(ticks, utc=self.grid.utc)

    def position(self, when: object) -> int:
        """The step that holds a time, or the next one if that time is skipped."""
        return self._first_from(self._bounds(when)[0])

    def span(self, first: object, last: object) -> tuple[int, int]:
        """Half-open positions from the start of `first` to the end of `last`."""
        start, end = self._bounds(first)[0], self._bounds(last)[1]
        if end < start:
            raise InputError(f"The span from {first} to {last} ends before it starts.")
        position, held = locate_ticks(self, np.array([end]))
        return self._first_from(start), int(position[0] + held[0])

    def locate(self, stamps: Stamps) -> tuple[Ints, Bools]:
        """The position of each stamp, and whether a step holds it (a weekend may have none)."""
        return locate_ticks(self, ticks_of(self, stamps))

    def label(self, position: int) -> str:
        """A short name for a position, for messages."""
        tick = int(ticks_at(self, np.array([position]))[0])
        if self.style.is_numeric:
            return str(tick)
        if self.style.period or self.style.kind == "duration":
            return str(self.times(position, position + 1)[0])
        if self.grid.utc:
            tick = int(from_datetimes(pd.DatetimeIndex(self.times(position, position + 1))).wall[0])
        if self.grid.step.unit == "month":
            is_year = self.grid.step.size % 12 == 0 and format_tick(tick)[5:7] in ("01", "12")
            return format_tick(tick)[: 4 if is_year else 7]
        if self.grid.step.unit == "microsecond":
            return format_tick(tick) + (" 00:00" if tick % DAY == 0 else "")
        return format_tick(tick)[:10]

    @property
    def periods(self) -> tuple[float, ...]:
        """Candidate seasonal periods in steps, shortest first."""
        if self.style.kind != "date":
            return ()
        if self.kept:
            return cycles.skipping_periods(self.grid.step, self._kept_indices)
        return cycles.periods(self.grid.step)

    @property
    def steps_per_year(self) -> float | None:
        if self.style.kind == "year":
            return 1 / self.grid.step.size
        if self.style.kind != "date":
            return None
        density = cycles.density(self._kept_indices) if self.kept else 1.0
        return cycles.steps_per_year(self.grid.step) * density

    def describe(self) -> str:
        """The step in words, such as "monthly"."""
        step = self.grid.step
        name = cycles.name(
            Frequency("month", 12 * step.size) if self.style.kind == "year" else step
        )
        return f"{name}, gaps skipped" if self.kept else name

    def shifted(self, steps: int) -> "Calendar":
        """The same calendar, with position `steps` as its position 0."""
        if not self.kept:
            return replace(self, grid=self.grid.shifted(steps))
        positions = np.arange(steps, max(steps + 1, len(self.kept)), dtype=np.int64)
        return replace(self, kept=tuple(ticks_at(self, positions).tolist()))

    @cached_property
    def _kept_ticks(self) -> Ints:
        return np.array(self.kept, dtype=np.int64)

    @cached_property
    def _kept_indices(self) -> Ints:
        return self.grid.holding(self._kept_ticks)

    @cached_property
    def _open(self) -> Bools:
        """For each step of a week or a day, whether the latest kept ones have rows then."""
        step = self.grid.step
        kept = self._kept_indices
        for length in (7 * DAY, DAY) if step.unit == "microsecond" and DAY % step.size == 0 else ():
            period = length // step.size
            if (count := min(int(kept[-1] + 1 - kept[0]) // period, _OPEN_CYCLES)) >= 2:
                seen = np.bincount(np.unique(kept[kept > kept[-1] - count * period]) % period)
                if seen.sum() >= _REGULAR * count * np.count_nonzero(seen):
                    return np.append(seen > 0, np.zeros(period - len(seen), dtype=bool))
        return np.ones(1, dtype=bool)

    def _open_before(self, indices: Ints) -> Ints:
        """The number of open steps of the grid, from index 0 up to each of these."""
        cycles, phases = np.divmod(indices, len(self._open))
        return np.asarray(cycles * self._open.sum() + (self._open.cumsum() - self._open)[phases])

    def _nth_open(self, counts: Ints) -> Ints:
        cycles, nth = np.divmod(counts, self._open.sum())
        return np.asarray(cycles * len(self._open) + np.flatnonzero(self._open)[nth])

    def _first_from(self, tick: int) -> int:
        return int(locate_ticks(self, np.array([tick]))[0][0])

    def _bounds(self, when: object) -> tuple[int, int]:
        """The first and last tick of what the user wrote: "2020" is a whole year."""
        first = self._read(when)
        last = _last_moment(first, when) if self.style.kind == "date" else first
        return int(ticks_of(self, first)[0]), int(ticks_of(self, last)[0])

    def _read(self, when: object) -> Stamps:
        weekly = self.grid.step == Frequency("day", 7)
        system = "iso-week" if (self.grid.origin + 3) % 7 == 0 else "epi-week"
        digits = str(when).isdigit() and len(str(when)) == 6
        by_week = weekly and (digits or "w" in str(when).lower())
        try:
            stamps = parse_times(pd.Index([when]), Hints(system if by_week else None))
        except AmbiguousDatesError:
            raise InputError(f"{when!r} can be read in two ways. Write it as YYYY-MM-DD.") from None
        except (InputError, TypeError):
            raise InputError(
                f"{when!r} is not a time. Write it like {self.label(0)}, the series' first."
            ) from None
        if self.style.is_numeric and digits:
            return Stamps(np.array([int(str(when))]), self.style)
        return stamps


def ticks_at(calendar: Calendar, positions: Ints) -> Ints:
    """The tick of each position."""
    if not calendar.kept:
        return calendar.grid.ticks(positions)
    inside = np.clip(positions, 0, len(calendar.kept) - 1)
    counts = calendar._open_before(calendar._kept_indices[inside]) + positions - inside
    beyond = calendar.grid.ticks(calendar._nth_open(counts))
    return np.where(positions == inside, calendar._kept_ticks[inside], beyond)


def locate_ticks(calendar: Calendar, ticks: Ints) -> tuple[Ints, Bools]:
    """The position of each tick, and whether a step holds it."""
    indices, held = calendar.grid.holding(ticks), calendar.grid.is_open(ticks)
    if not calendar.kept:
        return indices, held
    kept = calendar._kept_indices
    last = len(calendar.kept) - 1
    # Irregular times may share a step of the grid, so an exact match comes first.
    exact = np.minimum(np.searchsorted(calendar._kept_ticks, ticks), last)
    near = np.minimum(np.searchsorted(kept, indices), last)
    inside = np.where(calendar._kept_ticks[exact] == ticks, exact, near)
    outside = (indices < kept[0]) | (indices > kept[-1])
    further = calendar._open_before(indices) - calendar._open_before(kept[inside])
    opens = calendar._open[indices % len(calendar._open)]
    positions = inside + np.where(outside, further, 0)
    return positions, held & np.where(outside, opens, kept[inside] == indices)


def ticks_of(calendar: Calendar, stamps: Stamps) -> Ints:
    """Translate stamps to the calendar's kind of number and to its zone."""
    ours = calendar.style
    theirs = stamps.style
    if ours.kind == "year" and theirs.kind == "date":
        return month_of(stamps.wall // DAY) // 12 + 1970
    if ours.kind == "date" and theirs.kind == "year":
        stamps = Stamps(first_day_of((stamps.wall - 1970) * 12) * DAY)
    elif ours.kind != theirs.kind and not (ours.is_numeric and theirs.is_numeric):
        raise InputError(
            f"The series is indexed by {ours.kind}s, such as {calendar.label(0)}, "
            f"so {stamps.label(0)} has no place in it."
        )
    if ours.zone and stamps.utc is None and calendar.grid.utc:
        stamps = from_datetimes(pd.DatetimeIndex(ours.index(stamps.wall)))
    elif ours.zone and stamps.utc is not None and not ours.zone.startswith("UTC"):
        stamps = from_datetimes(pd.DatetimeIndex(ours.index(stamps.utc, utc=True)))
    return stamps.ticks(calendar.grid.step, utc=calendar.grid.utc)


def _last_moment(first: Stamps, when: object) -> Stamps:
    if first.style.kind == "year":
        return Stamps(first_day_of((first.wall - 1969) * 12) * DAY - 1)
    if first.precision and first.precision.unit == "month":
        months = month_of(first.wall // DAY) + first.precision.size
        return Stamps(first_day_of(months) * DAY - 1)
    if first.precision:
        return Stamps(first.wall + first.precision.length - 1)
    whole_day = first.style.kind == "date" and ":" not in str(when)
    return Stamps(first.wall + DAY - 1) if whole_day else first
