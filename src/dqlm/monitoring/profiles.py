"""What is usual at each time of the day or the week: the median of the last few cycles.

It needs no fit, draws any shape, and is not moved by an outage in fewer than half of those cycles.
Times are those of the local clock, so the profile follows daylight saving.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.series import Calendar
from dqlm.series.calendar import ticks_at
from dqlm.series.grid import DAY, MINUTE
from dqlm.series.stamps import from_datetimes
from dqlm.storage.schema import register

_CYCLES = {DAY: 7, 7 * DAY: 3}
"""Each cycle's length, and how many of it are compared."""
_FINEST = 5 * MINUTE
"""Faster readings share a slot, which bounds the size."""


@dataclass(frozen=True)
class Profile:
    length: int
    """In ticks."""
    values: Floats
    """(cycles + 1, slots). The rows take turns at holding the current cycle."""

    def advance(self, clock: Ints, values: Floats) -> tuple["Profile", Floats]:
        """Take in values at those local times. Also return what was usual at each, or NaN."""
        table, usual = self.values.copy(), np.empty(len(values))
        cycles, phases = np.divmod(clock, self.length)
        slots = phases * table.shape[1] // self.length
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(cycles)) + 1, len(values)]):
            row, own, new = cycles[start] % len(table), slots[start:stop], values[start:stop]
            usual[start:stop] = _median(np.delete(table[:, own], row, axis=0))
            table[row, own[new == new]] = new[new == new]
        return replace(self, values=table), usual


register("profile", Profile, "length values")


def _median(table: Floats) -> Floats:
    """Of each column's known values."""
    ordered, counts = np.sort(table, axis=0), (table == table).sum(axis=0)
    columns = np.arange(table.shape[1])
    return np.asarray(ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2


def steps_a_day(calendar: Calendar) -> int:
    """0 unless the steps are times of day."""
    step = calendar.grid.step
    is_timed = calendar.style.kind == "date" and step.unit == "microsecond"
    return DAY // step.size if is_timed and 2 * step.size <= DAY else 0


def empty_profiles(calendar: Calendar) -> tuple[Profile, ...]:
    if not steps_a_day(calendar):
        return ()
    width = max(calendar.grid.step.size, _FINEST)
    return tuple(
        Profile(length, np.full((cycles + 1, length // width), np.nan))
        for length, cycles in _CYCLES.items()
    )


def local_clock(calendar: Calendar, start: int, stop: int) -> Ints:
    if calendar.grid.utc:
        return from_datetimes(pd.DatetimeIndex(calendar.times(start, stop))).wall
    return ticks_at(calendar, np.arange(start, stop))
