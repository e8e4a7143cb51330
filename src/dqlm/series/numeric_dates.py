"""Times written as numbers: years, 202053, 20200131, 2020.25, Excel serials and Unix time."""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.series import civil
from dqlm.series.civil import DATE_STYLES, Hints, from_months, require
from dqlm.series.grid import DAY, HOUR, MINUTE, SECOND, first_day_of
from dqlm.series.stamps import Stamps, Style, numbered

_EXCEL_1970 = 25_569


def from_numbers(numbers: Floats, hints: Hints) -> Stamps:
    require(np.abs(numbers) < 9e18)
    low, high = numbers.min(), numbers.max()
    whole = numbers.astype(np.int64)
    is_whole = bool((whole == numbers).all())
    if hints.dates == "number":
        require(whole == numbers)
        return Stamps(whole, Style("number"))
    if hints.dates in ("excel", "unix"):
        return _excel(numbers) if hints.dates == "excel" else _unix(numbers)
    if is_whole and (packed := _packed(whole, hints)):
        return packed
    # Unix time near or before 1970 is told from a count by falling on whole hours.
    if is_whole and max(high, -low) >= 1e8 and np.ptp(whole) and not (whole % 3600).any():
        return _unix(numbers)
    if hints.says_dates and low >= 10_000 and high < 80_000:
        return _excel(numbers)
    recent = (low >= 1e9 and high < 2.2e9) or (low >= 1e12 and high < 2.2e12)
    if recent or (hints.says_dates and (low >= 1e8 or high <= -1e8)):
        return _unix(numbers)
    if not is_whole and low >= 1000 and high < 2300:
        return _decimal_years(numbers)
    require((whole == numbers) & (np.abs(numbers) < 2**53))
    return numbered(whole)


def _packed(numbers: Ints, hints: Hints) -> Stamps | None:
    """Digits that spell a date, from YYYYQ to YYYYMMDDhhmmss."""
    digits = len(str(numbers[len(numbers) // 2]))
    if digits not in (5, 6, 8, 10, 12, 14):
        return None
    years, rest = np.divmod(numbers, 10 ** (digits - 4))
    plausible = (years >= 1600) & (years <= 2200)
    if plausible.mean() < 0.75:
        return None
    try:
        require((years >= 1000) & (years <= 9999))
        if digits == 5:
            return from_months(years, rest, 3)
        if digits > 6:
            month, day, hour, minute, second = (
                rest * 10 ** (14 - digits) // 100**power % 100 for power in (4, 3, 2, 1, 0)
            )
            days, valid = civil.days_from(years, month, day)
            require(valid & (hour <= 24) & (minute < 60) & (second < 60))
            return Stamps(days * DAY + hour * HOUR + minute * MINUTE + second * SECOND)
        if civil.are_weeks(years, rest, hints):
            return civil.from_weeks(years, rest, hints)
        return from_months(years, rest)
    except civil.UnreadableTimeError:
        # A count through 202,099 is not a calendar, but one bad date among good ones is a typo.
        counts_on = (np.abs(np.diff(numbers)) == 1).all()
        if digits in (6, 8) and not counts_on:
            raise
        return None


def _excel(serials: Floats) -> Stamps:
    require((serials >= 1) & (serials < 2_958_466))
    # Excel counts a 29 February 1900 that never was.
    days = serials - _EXCEL_1970 + (serials < 60)
    seconds = np.round(days * 86_400).astype(np.int64)
    return Stamps(seconds * SECOND, note=DATE_STYLES["excel"])


def _unix(counts: Floats) -> Stamps:
    size = np.abs(counts).max()
    unit = next(unit for unit in (1e6, 1e3, 1.0, 1e-3) if size * unit < 1e17)
    if unit > 1e-3 and size and len(counts) > 1 and not (counts * unit % (1000 * HOUR)).any():
        unit /= 1000  # Near 1970, milliseconds are as small as later seconds.
    return Stamps(np.round(counts * unit).astype(np.int64), note=DATE_STYLES["unix"])


def _decimal_years(numbers: Floats) -> Stamps:
    years = np.floor(numbers).astype(np.int64)
    fractions = numbers - years
    for scale, most, months_each in ((100, 12, 1), (10, 4, 3)):
        # 2020.01 to 2020.12 number the months, and 2020.1 to 2020.4 the quarters.
        parts = np.round(fractions * scale).astype(np.int64)
        exact = np.abs(fractions * scale - parts).max() < 1e-6
        if exact and parts.min() >= 1 and parts.max() <= most and parts.min() < parts.max():
            return from_months(years, parts, months_each)
    for centre in (0.0, 0.5):
        twelfths = numbers * 12 - centre
        if np.abs(twelfths - np.round(twelfths)).max() < 0.07:
            years, months = np.divmod(np.round(twelfths).astype(np.int64), 12)
            return replace(from_months(years, months + 1), note="decimal years")
    if len(numbers) > 1 and np.median(np.abs(np.diff(numbers))) < 0.9 / 366:
        raise InputError("Decimal years cannot place steps shorter than a day. Use dates.")
    start, end = first_day_of((years - 1970) * 12), first_day_of((years - 1969) * 12)
    days = start + np.floor(fractions * (end - start) + 0.25).astype(np.int64)
    return Stamps(days * DAY, note="decimal years")
