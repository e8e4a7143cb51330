"""What a step is called, and which seasons it can show."""

from functools import lru_cache

import numpy as np

from dqlm.arrays import Ints
from dqlm.series.grid import DAY, HOUR, MINUTE, MONDAY_TO_FRIDAY, SECOND, YEAR, Frequency

_GREGORIAN_DAYS = 365.2425
_DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_UNITS = {
    "month": ((12, "year", "yearly"), (3, "quarter", "quarterly"), (1, "month", "monthly")),
    "day": ((7, "week", "weekly"), (1, "day", "daily")),
    "weekday": ((1, "weekday", "weekdays"),),
    "number": ((1, "unit", "numbered steps"),),
    "microsecond": (
        (HOUR, "hour", "hourly"),
        (MINUTE, "minute", "every minute"),
        (SECOND, "second", "every second"),
        (1000, "millisecond", "every millisecond"),
        (1, "microsecond", "every microsecond"),
    ),
}


def name(step: Frequency) -> str:
    if step.unit == "monthday":
        dates = (str(day) for day, flag in enumerate(step.weekmask, start=1) if flag == "1")
        return f"days {'/'.join(dates).replace('31', 'last')} of each month"
    if step.weekmask != MONDAY_TO_FRIDAY:
        days = (day for day, flag in zip(_DAY_NAMES, step.weekmask, strict=True) if flag == "1")
        return f"every {'/'.join(days)}"
    size, noun, adjective = next(unit for unit in _UNITS[step.unit] if step.size % unit[0] == 0)
    return adjective if step.size == size else f"every {step.size // size} {noun}s"


def steps_per_year(step: Frequency) -> float:
    if step.unit == "weekday":
        return round(365.25 * step.weekmask.count("1") / 7 / step.size, 1)
    if step.unit == "day" and step.size % 7 == 0:
        return round(_GREGORIAN_DAYS / step.size, 4)
    return YEAR / step.length


@lru_cache(maxsize=16)  # Each series of a panel asks.
def periods(step: Frequency) -> tuple[float, ...]:
    """The shortest three of the hour, day, week and year that span at least two steps."""
    if step.unit == "weekday":
        shorter = [step.weekmask.count("1") / step.size]
    else:
        # Hours have a pattern of their own only in readings taken by the minute or faster.
        cycles = [HOUR, DAY, 7 * DAY] if step.length <= MINUTE else [DAY, 7 * DAY]
        shorter = [cycle / step.length for cycle in cycles]
    found = [period for period in (*shorter, steps_per_year(step)) if period >= 2][:3]
    return tuple(int(period) if period % 1 == 0 else period for period in found)


def density(kept: Ints) -> float:
    """The share of the grid's steps that are not skipped."""
    return len(kept) / float(kept[-1] - kept[0] + 1)


def skipping_periods(step: Frequency, kept: Ints) -> tuple[float, ...]:
    """Skipping shortens a cycle, and breaks it unless as much is skipped each time round."""
    found: list[float] = []
    for period in periods(step):
        counts = np.unique((kept - kept[0]) // period, return_counts=True)[1][:-1]
        if period % 1 == 0 and len(counts) and (counts == counts[0]).all():
            found.append(int(counts[0]))
        elif period == steps_per_year(step):
            found.append(round(period * density(kept), 1))
    return tuple(sorted({period for period in found if period >= 2}))
