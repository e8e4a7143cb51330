"""Regular grids of times, as integer arithmetic.

A *tick* is a microsecond since 1970, or the number itself where times are plain numbers.
"""

import re
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
YEAR = 1461 * DAY // 4

MONDAY_TO_FRIDAY = "1111100"

# Days of the month that are not a fixed number. The 31st is clipped, so it is every month's end.
MONTH_END = 31
FIRST_WEEKDAY = -1
LAST_WEEKDAY = -2
_DAYS_TO_MONDAY: Ints = np.array([0, 0, 0, 0, 0, 2, 1])
_DAYS_FROM_FRIDAY: Ints = np.array([0, 0, 0, 0, 0, 1, 2])

Unit: TypeAlias = Literal["number", "microsecond", "day", "weekday", "monthday", "month"]
_TICKS_IN = {"number": 1, "microsecond": 1, "day": DAY, "weekday": DAY}


class Frequency(NamedTuple):
    """The distance between neighbouring times."""

    unit: Unit
    size: int = 1
    weekmask: str = MONDAY_TO_FRIDAY
    """The open days: seven flags for the unit "weekday", and 31 for "monthday" (as in dekads)."""

    @property
    def length(self) -> int:
        """The usual length in ticks."""
        in_month = self.weekmask.count("1") if self.unit == "monthday" else 1
        return _TICKS_IN.get(self.unit, YEAR // 12 // in_month) * self.size


_STEP_NAMES = {
    "ms millisecond": Frequency("microsecond", 1000),
    "s sec second": Frequency("microsecond", SECOND),
    "min minute": Frequency("microsecond", MINUTE),
    "h hour hourly": Frequency("microsecond", HOUR),
    "d day daily": Frequency("day"),
    "b weekday": Frequency("weekday"),
    "w week weekly": Frequency("day", 7),
    "mo month monthly": Frequency("month"),
    "q quarter quarterly": Frequency("month", 3),
    "y year yearly annual": Frequency("month", 12),
}
_STEPS = {name: step for names, step in _STEP_NAMES.items() for name in names.split()}


def parse_step(text: str) -> Frequency:
    """Read a step such as "month", "15min", "2 weeks" or, for numbered steps, "1"."""
    # pandas spells a month's start MS, which must not become a millisecond.
    spelled = re.sub(r"M[SE]$", "month", text.strip()).lower()
    match = re.fullmatch(r"([1-9]\d{0,5})?[ -]?([a-z]*)", spelled)
    if match and match[1] and not match[2]:
        return Frequency("number", int(match[1]))
    step = match and (_STEPS.get(match[2]) or _STEPS.get(match[2].removesuffix("s")))
    if not match or not step or step.length * int(match[1] or 1) > 1000 * YEAR:
        raise InputError(
            f"{text!r} is not a step. Use second, minute, hour, day, weekday, week, month, "
            "quarter or year, with a multiple if needed, as in 15min or 2weeks."
        )
    size = step.size * int(match[1] or 1)
    if step.unit == "microsecond" and size % DAY == 0:
        return Frequency("day", size // DAY)
    return Frequency(step.unit, size)


def month_of(days: Ints) -> Ints:
    return days.astype("M8[D]").astype("M8[M]").view(np.int64)


def first_day_of(months: Ints) -> Ints:
    return months.astype("M8[M]").astype("M8[D]").view(np.int64)


def weekday_of(days: Ints) -> Ints:
    """Monday is 0."""
    return (days + 3) % 7


def day_in(months: Ints, day: int | Ints) -> Ints:
    """The date of a given day of each month."""
    first, last = first_day_of(months), first_day_of(months + 1) - 1
    if np.array_equal(day, FIRST_WEEKDAY):
        return first + _DAYS_TO_MONDAY[weekday_of(first)]
    if np.array_equal(day, LAST_WEEKDAY):
        return last - _DAYS_FROM_FRIDAY[weekday_of(last)]
    return np.minimum(first + day - 1, last)


def cycle_and_day(days: Ints, unit: Unit) -> tuple[Ints, Ints]:
    """Each date's week or month, and its place in that one's mask. A month's end is the 31st."""
    if unit == "weekday":
        return np.divmod(days + 3, 7)
    months = month_of(days)
    return months, np.where(month_of(days + 1) > months, MONTH_END - 1, days - first_day_of(months))


def units_of(ticks: Ints, step: Frequency) -> Ints:
    """Count the step's units since 1970. A closed day counts as the next open one."""
    if step.unit in ("number", "microsecond"):
        return ticks
    days = ticks // DAY
    if step.unit in ("day", "month"):
        return days if step.unit == "day" else month_of(days)
    before = np.cumsum([0, *map(int, step.weekmask)])
    cycles, places = cycle_and_day(days, step.unit)
    return np.asarray(cycles * before[-1] + before[places])


@dataclass(frozen=True, slots=True)
class Grid:
    """Evenly spaced times. Index 0 lies `origin` units after 1970."""

    step: Frequency
    origin: int = 0
    day: int = 1
    time_of_day: int = 0
    utc: bool = False
    """Whether ticks count elapsed time in a zone, rather than what its clocks show."""

    def shifted(self, steps: int) -> "Grid":
        return replace(self, origin=self.origin + steps * self.step.size) if steps else self

    def ticks(self, indices: Ints) -> Ints:
        units = self.origin + indices * self.step.size
        if self.step.unit in ("number", "microsecond"):
            return units
        if self.step.unit == "month":
            units = day_in(units, self.day)
        elif self.step.unit != "day":
            open_days = np.flatnonzero(list(map(int, self.step.weekmask)))
            cycles, nth = np.divmod(units, len(open_days))
            days = open_days[nth]
            weekly = self.step.unit == "weekday"
            units = 7 * cycles + days - 3 if weekly else day_in(cycles, days + 1)
        return units * DAY + self.time_of_day

    def holding(self, ticks: Ints) -> Ints:
        """The step that holds each tick. A step runs on from its time, or up to a month's end."""
        units = units_of(ticks, self.step) - self.origin
        if self.step.unit == "month" and self.day in (MONTH_END, LAST_WEEKDAY):
            units = units + self.step.size - 1
        return units // self.step.size

    def offsets(self, ticks: Ints) -> tuple[Ints, Ints]:
        """The last index at or before each tick, and the units that are left over."""
        units = units_of(ticks, self.step) - self.origin
        indices = units // self.step.size  # Several times quicker than np.divmod.
        return indices, units - indices * self.step.size

    def is_open(self, ticks: Ints) -> Bools:
        if self.step.unit not in ("weekday", "monthday"):
            return np.ones(len(ticks), dtype=bool)
        places = cycle_and_day(ticks // DAY, self.step.unit)[1]
        return np.array([flag == "1" for flag in self.step.weekmask])[places]
