"""What is usual at each time of day: the median of the last seven days.

It needs no fit, draws any shape, and is not moved by an outage in up to three of those days.
Times are those of the local clock, so the profile follows daylight saving.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.series import Calendar
from dqlm.series.calendar import ticks_at
from dqlm.series.grid import DAY, MINUTE
from dqlm.series.stamps import from_datetimes
from dqlm.storage.schema import register

_DAYS = 7
_FINEST = 5 * MINUTE
"""Faster readings share a slot, which bounds the size."""


@dataclass(frozen=True)
class Profile:
    values: Floats
    """(days + 1, slots). The rows take turns at holding the current day."""

    @classmethod
    def empty(cls, calendar: Calendar) -> "Profile":
        return cls(np.full((_DAYS + 1, min(steps_a_day(calendar), DAY // _FINEST)), np.nan))

    def advance(self, calendar: Calendar, first: int, values: Floats) -> tuple["Profile", Floats]:
        """Take in the values from position `first`. Also return what was usual at each, or NaN."""
        table = self.values.copy()
        usual = np.empty(len(values))
        days, phases = np.divmod(_local_clock(calendar, first, first + len(values)), DAY)
        slots = phases * table.shape[1] // DAY
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(days)) + 1, len(values)]):
            row = days[start] % len(table)
            own = slots[start:stop]
            new = values[start:stop]
            usual[start:stop] = _median(np.delete(table[:, own], row, axis=0))
            table[row, own[new == new]] = new[new == new]
        return Profile(table), usual


register("daily-profile", Profile, "values")


def _median(table: Floats) -> Floats:
    """Of each column's known values."""
    ordered = np.sort(table, axis=0)
    counts = (table == table).sum(axis=0)
    columns = np.arange(table.shape[1])
    return np.asarray(ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2


def steps_a_day(calendar: Calendar) -> int:
    """0 unless the steps are times of day."""
    step = calendar.grid.step
    is_timed = calendar.style.kind == "date" and step.unit == "microsecond"
    return DAY // step.size if is_timed and 2 * step.size <= DAY else 0


def _local_clock(calendar: Calendar, start: int, stop: int) -> Ints:
    if calendar.grid.utc:
        return from_datetimes(pd.DatetimeIndex(calendar.times(start, stop))).wall
    return ticks_at(calendar, np.arange(start, stop))
