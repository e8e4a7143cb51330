"""Steps of a day or less, numbered by what the local clock shows.

A *slot* counts such steps from 1970. Noon keeps its place in the day through daylight saving and
past skipped rows: the hour that spring leaves out has no step, and the autumn's has two.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.series import cycles
from dqlm.series.calendar import Calendar, ticks_at
from dqlm.series.grid import DAY, SECOND, Frequency, Grid, units_of
from dqlm.series.stamps import from_datetimes, settled

_SHORTEST_STEP = 15 * SECOND
"""With shorter steps, a day has too many to keep several days of them."""


def local_ticks(calendar: Calendar, start: int, stop: int) -> Ints:
    if calendar.grid.utc:
        return from_datetimes(pd.DatetimeIndex(calendar.times(start, stop))).wall
    return ticks_at(calendar, np.arange(start, stop, dtype=np.int64))


def place(slots: Ints, first: int, values: Floats) -> tuple[Floats, Bools]:
    """Rows of a value and regressors, on every slot from `first`. Where there is no step, the value
    is missing and the regressors are the next step's. Also flag each slot's first step."""
    own = np.diff(slots, prepend=first - 1) > 0
    span = np.arange(first, slots[-1] + 1)
    source = np.flatnonzero(own)[np.searchsorted(slots[own], span)]
    rows = values[source]
    rows[slots[source] != span, 0] = np.nan
    return rows, own


@dataclass(frozen=True)
class Clock:
    step: Frequency

    @classmethod
    def of(cls, calendar: Calendar) -> "Clock | None":
        """None unless the steps are dated, and fill a day evenly."""
        step = calendar.grid.step
        if step.unit == "microsecond":
            fits = step.size >= _SHORTEST_STEP and DAY % step.size == 0
        else:
            fits = step.unit in ("day", "weekday") and step.size == 1
        clock = cls(step)
        return clock if fits and calendar.style.kind == "date" and clock.cycle > 1 else None

    @property
    def per_day(self) -> int:
        return DAY // self.step.length

    @property
    def per_week(self) -> int:
        return self.per_day * (self.step.weekmask.count("1") if self.step.unit == "weekday" else 7)

    @property
    def cycle(self) -> int:
        """The main season: the day, or the week of daily steps."""
        return self.per_day if self.per_day > 1 else self.per_week

    @property
    def per_year(self) -> float:
        return cycles.steps_per_year(self.step)

    @property
    def periods(self) -> tuple[int, ...]:
        """The hour, day and week, where they are seasons of these steps."""
        return tuple(int(period) for period in cycles.periods(self.step) if period <= self.per_week)

    @property
    def capacity(self) -> int:
        """The slots that are learned from: nearly four years of hours, or twelve of days."""
        return min(2**15, round(12 * self.per_year))

    def latest(self, calendar: Calendar, values: Floats) -> tuple[Ints, Floats]:
        """From a row for each step: its slot, and the rows of the latest `capacity` slots."""
        slots = self.slots(calendar, 0, len(values))
        first = np.searchsorted(slots, slots[-1] + 1 - self.capacity)
        return slots, place(slots[first:], slots[first], values[first:])[0]

    def slots(self, calendar: Calendar, start: int, stop: int) -> Ints:
        """They never go back: a step that the clock shows again takes the latest slot."""
        ticks = local_ticks(calendar, start, stop)
        ticks = ticks if self.per_day > 1 else settled(ticks)
        return np.maximum.accumulate(units_of(ticks, self.step) // self.step.size)

    def days(self, slots: Ints) -> Ints:
        """Days since 1970."""
        return Grid(self.step).ticks(slots) // DAY
