"""Dates that matter every month or every year, learned from the data.

A *rule* picks days: the 1st of the month, 25 December, the fourth Thursday of November, the day
after that, Good Friday. A rule is kept if one shift of its days explains them far better than
chance. The noise is Student's t, so two floods on one date, of different sizes, are not enough.
"""

from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from dqlm.arrays import Floats, Ints
from dqlm.series.grid import first_day_of, month_of, weekday_of
from dqlm.series.profiles import column_medians

_PER_FAMILY = 512
"""A rule's number is its family's times this, plus its own within the family. 0 is no rule."""
_MOST_RULES = 64
_DF = 3.0
_EVIDENCE = 20.0
"""Twice the gain in log likelihood that a rule must bring. Thousands are tried."""
_LONGEST_REACH = 28
_EASTER_DAYS = 61
"""From before Carnival to Corpus Christi."""


def _dates(days: Ints) -> tuple[Ints, Ints, Ints]:
    """The month of the year, and the days since its first and until its last."""
    months = month_of(days)
    return months % 12, days - first_day_of(months), first_day_of(months + 1) - 1 - days


def _nth_weekday(days: Ints) -> Ints:
    month, day, _ = _dates(days)
    return 35 * month + day // 7 * 7 + weekday_of(days)


def _easter(new_year: int) -> int:
    first = pd.Timestamp(np.datetime64(int(new_year), "D"))
    if not 1583 <= first.year <= 4099:  # The computus is not defined.
        return new_year + 97
    return new_year + (first + pd.offsets.Easter() - first).days


@lru_cache(maxsize=64)
def _rules_of_year(year: int) -> Ints:
    """(days, families), for a year counted from 1970."""
    days = np.arange(*first_day_of(12 * np.array([year, year + 1])))
    (month, day, left), weekday = _dates(days), weekday_of(days)
    sunday = _easter(days[0])
    weekend = _dates(days + (weekday == 4) - (weekday == 0))
    families = [
        day,
        np.where(left < 3, left, -1),
        31 * month + day,
        np.where(weekday < 5, 31 * month + day, -1),
        np.where(weekday % 4 == 0, 31 * weekend[0] + weekend[1], -1),  # Moved off a weekend
        np.where(left < 7, 7 * month + weekday, -1),
        np.where(abs(days - sunday) <= _EASTER_DAYS, days - sunday + _EASTER_DAYS, -1),
        *(_nth_weekday(days - after) for after in (0, 1, 2, 3, 4, -1)),
    ]
    own = np.column_stack(families)
    return np.where(own < 0, 0, 1 + own + _PER_FAMILY * np.arange(len(families)))


def _rules(first: int, stop: int) -> Ints:
    """The rule of each family that picks each day from `first` up to `stop`."""
    years = month_of(np.array([first, stop - 1])) // 12
    whole = np.concatenate([_rules_of_year(year) for year in range(years[0], years[1] + 1)])
    return whole[first - first_day_of(12 * years[:1])[0] :][: stop - first]


def indicators(rules: Ints, days: Ints) -> Floats:
    """(days, rules). The days are in order."""
    if not len(rules):
        return np.zeros((len(days), 0))
    picked = _rules(days[0], days[-1] + 1)[:, rules // _PER_FAMILY] == rules
    return picked.astype(np.float64)[days - days[0]]


def _less_running_median(y: Floats, half: int) -> Floats:
    padded = np.pad(y, [(half, half)] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)
    return y - column_medians(np.moveaxis(sliding_window_view(padded, 2 * half + 1, 0), -1, 0))


def _residuals(daily: Floats, half: int = 14) -> Floats:
    """Less the level of so many days on each side, and the weekday's effect in the half year."""
    level = daily - _less_running_median(daily, half)
    weeks = np.append(daily - level, np.full(-len(daily) % 7, np.nan)).reshape(-1, 7)
    return _less_running_median(level + _less_running_median(weeks, 13).ravel()[: len(daily)], half)


def find_reaches(daily: Floats, starts: list[Ints]) -> list[tuple[int, int]]:
    """For each holiday's first days: the days before and after them for which its effect lasts.

    It lasts while the median over the years is three standard errors out, on the same side.
    """
    errors = _residuals(daily, 2 * _LONGEST_REACH)
    sd = 1.5 * np.median(np.abs(errors[errors == errors]))
    errors = np.append(errors, np.nan)
    found = []
    for days in starts:
        places = days[:, None] + np.arange(-_LONGEST_REACH, _LONGEST_REACH + 1)
        around = errors[np.where((places >= 0) & (places < len(daily)), places, -1)]
        middles = column_medians(around)
        counts = (around == around).sum(axis=0)
        is_out = middles * np.sign(middles[_LONGEST_REACH]) * np.sqrt(counts) > 3 * 1.25 * sd
        sides = is_out[_LONGEST_REACH::-1], is_out[_LONGEST_REACH:]
        before, after = (int(np.logical_and.accumulate(side)[1:].sum()) for side in sides)
        found.append((before, after))
    return found


def find_rules(daily: Floats, first: int) -> Ints:
    """From a value for each day from `first`, by forward selection."""
    errors = _residuals(daily)
    rules = _rules(first, first + len(daily))[errors == errors]
    errors = errors[errors == errors]
    found: list[int] = []
    counts = np.bincount(rules.ravel())

    def totals(values: Floats) -> Floats:
        each = np.broadcast_to(values, rules.shape).ravel()
        return np.asarray(np.bincount(rules.ravel(), each), np.float64)

    while len(found) < _MOST_RULES and errors.any():
        scale = np.abs(errors).mean()
        e = errors[:, None]
        shifts = totals(e) / np.maximum(counts, 1)
        ratio = (_DF * scale**2 + e**2) / (_DF * scale**2 + (e - shifts[rules]) ** 2)
        gain = (_DF + 1) * totals(np.log(ratio))
        # One day is explained for nothing, since the shift was fitted.
        gain *= (counts - 1) / np.maximum(counts, 1)
        gain[[0, *found]] = 0
        (passed,) = (gain > _EVIDENCE).nonzero()
        taken = np.zeros(len(errors), dtype=bool)
        before = len(found)
        for rule in passed[np.argsort(-gain[passed], kind="stable")].tolist():
            picked = rules[:, rule // _PER_FAMILY] == rule
            if len(found) < _MOST_RULES and not taken[picked].any():
                errors[picked] -= shifts[rule]
                taken[picked] = True
                found.append(rule)
        if len(found) == before:
            break
    return np.array(found, dtype=np.int64)
