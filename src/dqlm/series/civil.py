"""Years, months, days and week numbers as ticks."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError
from dqlm.series.grid import DAY, Frequency, first_day_of, weekday_of
from dqlm.series.inference import distinct
from dqlm.series.spellings import plain
from dqlm.series.stamps import Stamps
from dqlm.series.wording import option

DATE_STYLES = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    "iso-week": "ISO weeks from Monday",
    "epi-week": "epidemiological weeks from Sunday",
    "excel": "Excel serial dates",
    "unix": "Unix time, in UTC",
    "number": "step numbers",
}
"""The values of the `dates` option, and how a note words each."""


INVALID = (
    "is not a valid time, or is not written like the others. Correct it, or give the pattern, as "
    f"in {option('dates', '%d/%m/%Y')}."
)
OFF_CALENDAR = "is not a period on the calendar of the others. Correct it or remove it."


class UnreadableTimeError(InputError):
    """Some values are not times: `bad` says which, and `reason` why."""

    def __init__(self, message: str, bad: ArrayLike = (), reason: str = INVALID) -> None:
        super().__init__(message)
        self.bad = np.asarray(bad, dtype=bool)
        self.reason = reason


@dataclass(frozen=True, slots=True)
class Hints:
    """What is known about a column of times apart from its values."""

    dates: str | None = None
    """The user's `dates` option: one of DATE_STYLES, or a strftime pattern."""
    header: str = ""
    step: Frequency | None = None

    @property
    def says_weeks(self) -> bool:
        stated = self.dates in ("iso-week", "epi-week")
        return stated or bool(re.search(r"week|semana|^se$|^sem_", plain(self.header)))

    @property
    def says_dates(self) -> bool:
        words = r"date|^data\b|fecha|datum|stamp|epoch|unix|onset|^(ds|ts|time|month|mes|week|day)$"
        return bool(re.search(f"{words}|^(reported|origin|start|end)$", plain(self.header)))


def require(valid: Bools, reason: str = INVALID) -> None:
    if not valid.all():
        raise UnreadableTimeError("This is not a date or time.", ~valid, reason)


def days_from(years: Ints, months: Ints, days: Ints) -> tuple[Ints, Bools]:
    """Days since 1970, and which of the dates exist."""
    ordinals = (years - 1970) * 12 + months - 1
    dates = first_day_of(ordinals) + days - 1
    in_range = (years >= 1) & (years <= 9999) & (months >= 1) & (months <= 12) & (days >= 1)
    return dates, in_range & (dates < first_day_of(ordinals + 1))


def from_months(years: Ints, parts: Ints, months_each: int = 1, reason: str = INVALID) -> Stamps:
    """The starts of months, quarters or halves."""
    days, valid = days_from(years, (parts - 1) * months_each + 1, np.ones_like(years))
    require(valid, reason)
    return Stamps(days * DAY, precision=Frequency("month", months_each))


def are_weeks(years: Ints, parts: Ints, hints: Hints) -> bool:
    """Whether 2020-05 or 202005 is a week. One 13 is a typo, and one each year is a total."""
    yearly_total = parts.max() == 13 and np.ptp(years[parts == 13]) > 0
    return hints.says_weeks or bool((parts > 12).sum() > (len(parts) > 12) and not yearly_total)


def from_weeks(years: Ints, weeks: Ints, hints: Hints, *, prefer_iso: bool = False) -> Stamps:
    """The starts of weeks. Which years have a 53rd week tells the two systems apart."""
    systems = ["iso-week", "epi-week"]
    if hints.dates in systems:
        systems = [hints.dates]
    elif not (prefer_iso or "iso" in plain(hints.header)):
        systems.reverse()
    readings = {system: _week_starts(years, weeks, system) for system in systems}

    def flaws(system: str) -> tuple[int, int]:
        starts, valid = readings[system]
        return int((~valid).sum()), int((np.diff(distinct(starts)) != 7).sum())

    system = min(systems, key=flaws)
    starts, valid = readings[system]
    require(valid, OFF_CALENDAR)
    return Stamps(starts * DAY, precision=Frequency("day", 7), note=DATE_STYLES[system])


def _week_starts(years: Ints, weeks: Ints, system: str) -> tuple[Ints, Bools]:
    def first_week(year: Ints) -> Ints:
        # In both systems, week 1 is the one that holds 4 January.
        fourth = first_day_of((year - 1970) * 12) + 3
        return fourth - weekday_of(fourth + (system == "epi-week"))

    starts = first_week(years) + 7 * (weeks - 1)
    return starts, (weeks >= 1) & (starts < first_week(years + 1))


def full_years(years: Ints) -> Ints:
    """Give two-digit years the centuries that keep them together, ending in 1950 to 2049."""
    short = years < 100
    if not short.any():
        return years
    seen = distinct(years[short])
    last = int(seen[np.diff(seen, append=seen[0] + 100).argmax()])
    end = last + (2000 if last < 50 else 1900)
    return np.where(short, end - (last - years) % 100, years)
