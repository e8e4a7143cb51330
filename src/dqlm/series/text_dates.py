"""Times written as text. A column is read as a whole, so that one clear date settles the rest."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError
from dqlm.series.civil import (
    DATE_STYLES,
    Hints,
    UnreadableTimeError,
    days_from,
    from_months,
    from_weeks,
    full_years,
    require,
)
from dqlm.series.grid import DAY, month_of
from dqlm.series.inference import distinct, infer_step
from dqlm.series.numeric_dates import from_numbers
from dqlm.series.spellings import Written, plain, split_clock, take_apart
from dqlm.series.stamps import Stamps, Style, from_datetimes, offset_name
from dqlm.series.wording import option, quoted

Texts: TypeAlias = NDArray[Any]

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_NUMBER = re.compile(r"\s*-?[0-9]+([.,][0-9]+)?([eE]\+?[0-9]+)?\s*")


class AmbiguousDatesError(InputError):
    """The values are dates, but can be read in two ways."""


def from_texts(texts: Texts, hints: Hints) -> Stamps:
    if hints.dates and "%" in hints.dates:
        return _by_pattern(texts, hints.dates)
    if _ISO.fullmatch(texts[0]) and (stamps := _iso(texts)):
        return stamps
    codes, spellings = pd.factorize(texts)
    try:
        return _from_distinct(spellings.tolist(), hints).take(codes)
    except UnreadableTimeError as error:
        raise UnreadableTimeError(int((codes == error.row).argmax())) from None


def _by_pattern(texts: Texts, pattern: str) -> Stamps:
    try:
        times = pd.to_datetime(texts, format=pattern, errors="coerce", utc="%z" in pattern)
    except (ValueError, re.error) as error:
        raise InputError(f"{pattern!r} is not a date pattern: {error}") from None
    require(np.asarray(times.notna()))
    return replace(from_datetimes(times), style=Style(zone="UTC" if times.tz else None))


def _iso(texts: Texts) -> Stamps | None:
    """The quick way for the commonest spelling, if every value has exactly that shape."""
    try:
        width = len(texts[0])
        joined = "\n".join(texts.tolist()).encode("ascii") + b"\n"
        letters = np.frombuffer(joined, dtype=np.uint8).reshape(len(texts), width + 1)
        marks = [i for i, letter in enumerate(texts[0] + "\n") if not letter.isdigit()]
        if (letters[:, marks] != letters[0, marks]).any():
            return None
        if np.count_nonzero(letters - ord("0") > 9) != len(marks) * len(texts):
            return None
        return Stamps(texts.astype("M8[us]").view(np.int64))
    except ValueError:
        return None


def _from_distinct(texts: list[str], hints: Hints) -> Stamps:
    if all(map(_NUMBER.fullmatch, texts)):
        return from_numbers(np.array([float(text.replace(",", ".")) for text in texts]), hints)
    days, clocks, offsets = zip(*(split_clock(plain(text)) for text in texts), strict=True)
    parts = {day: take_apart(day) for day in dict.fromkeys(days)}
    written = [parts[day] for day in days]
    if None in written:
        numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in texts])
        require(numeric if numeric.mean() > 0.5 else np.array([bool(each) for each in written]))
    stamps = _dates([each for each in written if each], texts, hints)
    if stamps.style.is_numeric:
        return stamps
    wall = stamps.wall + np.array(clocks)
    zoned = np.array([offset is not None for offset in offsets])
    if not zoned.any():
        return replace(stamps, wall=wall)
    require(zoned == (zoned.mean() >= 0.5))
    utc = wall - np.array(offsets)
    latest = int(utc.argmax())
    zone = offset_name(int(wall[latest] - utc[latest]))
    return replace(stamps, wall=wall, utc=utc, style=Style(zone=zone))


def _dates(written: list[Written], texts: list[str], hints: Hints) -> Stamps:
    forms = np.array([each.form for each in written])
    years, first, second = np.array([each[1:] for each in written], dtype=np.int64).T
    form = Counter(forms.tolist()).most_common(1)[0][0]
    if form in ("ymd", "either"):
        require((forms == "ymd") | (forms == "either"))
        return _full_dates(years, first, second, forms == "either", texts, hints)
    require(forms == form)
    years = full_years(years)
    straddles = form == "month" and len(years) > 1 and (first == (years + 1) % 100).all()
    if form == "year" or (straddles and texts[0][:4].isdigit()):
        return Stamps(years, Style("year"))
    numbered_weeks = (first > 12).sum() > (len(first) > 12) or hints.says_weeks
    if form.endswith("week") or (form == "month" and numbered_weeks):
        stamps = from_weeks(years, first, hints, prefer_iso=form == "iso-week")
        precision = stamps.precision if (second == second[0]).all() else None
        return replace(stamps, wall=stamps.wall + (second - 1) * DAY, precision=precision)
    return from_months(years, first, {"month": 1, "quarter": 3, "half": 6}[form])


def _full_dates(
    years: Ints, first: Ints, second: Ints, either: Bools, texts: list[str], hints: Hints
) -> Stamps:
    def reading(order: str) -> tuple[Ints, Bools]:
        fields = {"dmy": (years, second, first), "mdy": (years, first, second)}
        year, month, day = np.where(
            either, fields.get(order, (first, second, years)), (years, first, second)
        )
        return days_from(full_years(year), month, day)

    orders = ["dmy", "mdy", "ymd"] if (years[either] < 100).all() else ["dmy", "mdy"]
    if hints.dates in ("dmy", "mdy", "ymd"):
        orders = [hints.dates]
    readings = {order: reading(order) for order in (orders if either.any() else orders[:1])}
    require(max((valid for _, valid in readings.values()), key=np.count_nonzero))
    possible = {order: days for order, (days, valid) in readings.items() if valid.all()}
    order = _likeliest(possible, texts, either)
    return Stamps(possible[order] * DAY, note=DATE_STYLES[order] if either.any() else "")


def _likeliest(possible: dict[str, Ints], texts: list[str], either: Bools) -> str:
    """The one order that makes a calendar, as when every date is the first of a month."""
    if len(possible) == 1:
        return next(iter(possible))
    holes = {order: _holes(days) for order, days in possible.items()}
    if "ymd" in holes and holes["ymd"] >= min(h for o, h in holes.items() if o != "ymd"):
        del holes["ymd"]  # Two-digit years seldom come first.
    best, *others = sorted(holes, key=holes.__getitem__)
    rivals = [order for order in others if (possible[order] != possible[best]).any()]
    clear = holes[best] <= 0.25 * len(distinct(possible[best])) and len(texts) >= 4
    if not rivals or (clear and holes[rivals[0]] > 10 * (holes[best] + 1)):
        return best
    row = int((either & (possible[best] != possible[rivals[0]])).argmax())
    one, other = sorted([best, rivals[0]])
    dates = [np.datetime64(int(possible[order][row]), "D") for order in (one, other)]
    raise AmbiguousDatesError(
        f"The date {quoted(texts[row])} could be {dates[0]} or {dates[1]}, and the other dates "
        f"do not settle it. Say which with {option('dates', one)} or --dates {other}."
    )


def _holes(days: Ints) -> int:
    """How many steps of the implied calendar would have no row."""
    days = distinct(days)
    step = infer_step(Stamps(days * DAY))
    units = month_of(days) if step.unit == "month" else days
    span = (units[-1] - units[0]) * (5 / 7 if step.unit == "weekday" else 1)
    return max(0, int(span / step.size) + 1 - len(days))
