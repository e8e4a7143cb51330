"""Any column or index of times, as stamps. One clear date settles how the rest are read."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError
from dqlm.series import civil
from dqlm.series.civil import OFF_CALENDAR, Hints, UnreadableTimeError, full_years, require
from dqlm.series.grid import DAY, Frequency, month_of
from dqlm.series.inference import distinct, infer_step
from dqlm.series.numeric_dates import from_numbers
from dqlm.series.spellings import plain, split_clock, take_apart
from dqlm.series.stamps import Stamps, Style, from_datetimes, numbered, offset_name, step_of
from dqlm.series.usage import applied
from dqlm.series.wording import RowNamer, option, quoted, row_number

_TIME_WORDS = re.compile(
    r"\b(date|datetime|time|timestamp|ds|period|periodo|year|month|quarter|week|epiweek|day"
    r"|fecha|datum|ano|anio|mes|trimestre|semana|dia|yearmonth|yearweek|epoch|yyyy|jahr|monat)\b"
    r"|^(t|ts|dt|se|yr|step|data)$|^data (de|da|do|ini)"
)

ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_NUMBER = re.compile(r"\s*-?[0-9]+([.,][0-9]+)?([eE]\+?[0-9]+)?\s*")
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_NO_YEAR = (
    "looks like a day and a month, but the year is missing. Add the year. If the number is the "
    f"year, give the pattern, as in {option('dates', '%b %y')}."
)


def sounds_like_time(header: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", header)
    return bool(_TIME_WORDS.search(plain(spaced)))


def read_times(
    values: Any, hints: Hints, where: RowNamer = row_number, shown: RowNamer | None = None
) -> Stamps:
    """Read an index, column or array. An error quotes the bad value, or its text from `shown`."""
    try:
        stamps = parse_times(values, hints)
    except UnreadableTimeError as error:
        row = int(error.bad.argmax())
        value = shown(row) if shown else np.asarray(values, dtype=object)[row]
        place = f"{where(row)}{f' of column {quoted(hints.header)}' if hints.header else ''}"
        message = f"{quoted(value)} in {place} {error.reason}"
        if pd.isna(value) or not str(value).strip():
            message = f"There is no time in {place}. Fill it in or remove it."
        raise UnreadableTimeError(message, error.bad, error.reason) from None
    is_stated = hints.dates == "number" or "%" in (hints.dates or "")
    if is_stated or stamps.note == civil.DATE_STYLES.get(hints.dates or ""):
        applied("dates")
    return stamps


def parse_times(values: Any, hints: Hints) -> Stamps:
    if isinstance(values, pd.RangeIndex) and hints.dates is None:
        return numbered(values.to_numpy())
    index = values if isinstance(values, pd.Index) else pd.Index(values, dtype=values.dtype)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if not len(index):
        return numbered(np.zeros(0, dtype=np.int64))
    require(np.asarray(index.notna()))
    if isinstance(index, pd.DatetimeIndex):
        return from_datetimes(index)
    if isinstance(index, pd.PeriodIndex):
        starts = index.asfreq("us", how="S").astype("int64").to_numpy()
        return Stamps(starts, Style(period=index.freqstr), precision=step_of(index.freqstr))
    if isinstance(index, pd.TimedeltaIndex):
        return Stamps(index.to_numpy().astype("m8[us]").view(np.int64), Style("duration"))
    if index.dtype.kind in "iuf" and "%" not in (hints.dates or ""):
        return from_numbers(index.to_numpy(dtype=np.float64), hints)
    objects = index.to_numpy(dtype=object)
    if isinstance(objects[0], date | pd.Period):
        typed = pd.Index(objects.tolist())
        if isinstance(typed, pd.DatetimeIndex | pd.PeriodIndex):
            return parse_times(typed, hints)
    is_text = pd.api.types.infer_dtype(objects) == "string"
    return _from_texts(objects if is_text else np.array([*map(str, objects)], dtype=object), hints)


class AmbiguousDatesError(InputError):
    """The values are dates, but can be read in two ways."""


def _from_texts(texts: NDArray[Any], hints: Hints) -> Stamps:
    if hints.dates and "%" in hints.dates:
        return _by_pattern(texts, hints.dates)
    if ISO.fullmatch(texts[0]) and len(set(map(len, texts))) == 1:
        with suppress(ValueError):  # The other spellings, and errors by row, come below.
            times = pd.to_datetime(texts, format=guess_datetime_format(texts[0]) or "ISO8601")
            return replace(from_datetimes(times), style=Style())
    # A long column has few distinct dates and few distinct times of day, so each is read once.
    cuts = [i - 1 - t[i - 2].isdigit() if (i := t.find(":")) > 1 else len(t) for t in texts]
    day_codes, days = _factorized([text[:cut] for text, cut in zip(texts, cuts, strict=True)])
    codes, clocks = _factorized([text[cut:] for text, cut in zip(texts, cuts, strict=True)])
    try:
        if not any(clocks) and all(map(_NUMBER.fullmatch, days)):
            numbers = np.array([float(day.replace(",", ".")) for day in days])
            return from_numbers(numbers, hints).take(day_codes)
        stamps = _dates(days, hints).take(day_codes)
    except UnreadableTimeError as error:
        error.bad = error.bad[day_codes]
        raise
    # In 00:00-01:00, an end that moves with the start is an interval's, and no offset from UTC.
    starts, ends = zip(*(re.split("[-–]", f"{clock}-")[:2] for clock in clocks), strict=True)
    if 2 < len(clocks) == len(set(starts)) == len(set(ends)) and "/" not in starts[0]:
        clocks = [start.strip() for start in starts]
    rests, ticks, offsets = zip(*(split_clock(plain(clock)) for clock in clocks), strict=True)
    require(np.array([not rest for rest in rests])[codes])
    if stamps.style.is_numeric:
        return stamps
    wall = stamps.wall + np.array(ticks)[codes]
    zoned = np.array([offset is not None for offset in offsets])[codes]
    require(zoned == (zoned.mean() >= 0.5))
    if not zoned.any():
        return replace(stamps, wall=wall)
    utc = wall - np.array(offsets)[codes]
    zone = offset_name(int((wall - utc)[utc.argmax()]))
    return replace(stamps, wall=wall, utc=utc, style=Style(zone=zone))


def _factorized(texts: list[str]) -> tuple[Ints, list[str]]:
    codes, spellings = pd.factorize(np.array(texts, dtype=object))
    return codes, spellings.tolist()


def _by_pattern(texts: NDArray[Any], pattern: str) -> Stamps:
    try:
        times = pd.to_datetime(texts, format=pattern, errors="coerce", utc="%z" in pattern)
    except (ValueError, re.error) as error:
        raise InputError(f"{pattern!r} is not a date pattern: {error}") from None
    require(np.asarray(times.notna()))
    return replace(from_datetimes(times), style=Style(zone="UTC" if times.tz else None))


def _dates(texts: list[str], hints: Hints) -> Stamps:
    found = [take_apart(re.sub(r"(?<=\d)t$", "", plain(text))) for text in texts]
    written = [each for each in found if each]
    if len(written) < len(found):
        numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in texts])
        require(numeric if numeric.mean() > 0.5 else np.array([bool(each) for each in found]))
    forms, words = np.array([(each.form, each.word) for each in written]).T
    years, first, second = np.array([each[1:4] for each in written], dtype=np.int64).T
    require(forms != "yearless", _NO_YEAR)
    counts = Counter(forms.tolist())
    form = counts.most_common(1)[0][0]
    if form in ("ymd", "either"):
        require((forms == "ymd") | (forms == "either"))
        return _full_dates(years, first, second, forms == "either", texts, hints)
    # Rows for years and quarters among those for months are their averages or totals.
    if form in _MONTHS_IN:
        form = next(each for each in _MONTHS_IN if each == form or counts[each] > 1)
    months_each = _MONTHS_IN.get(form, 0)
    require(np.array([_MONTHS_IN.get(each, 0) <= months_each for each in forms]), OFF_CALENDAR)
    require(forms == form)
    if form == "month" and _are_days(years, first, texts[0]):
        require(years > 31, _NO_YEAR)
    years = full_years(years)
    bare = form == "month" and not any(words)
    straddles = bare and len(years) > 1 and (first == (years + 1) % 100).all()
    if form == "year" or (straddles and texts[0][:4].isdigit()):
        return Stamps(years, Style("year"))
    if form.endswith("week") or (bare and civil.are_weeks(years, first, hints)):
        stamps = civil.from_weeks(years, first, hints, prefer_iso=form == "iso-week")
        precision = stamps.precision if (second == second[0]).all() else None
        return replace(stamps, wall=stamps.wall + (second - 1) * DAY, precision=precision)
    # T is a quarter in Romance languages, but a third of a year in SDMX.
    thirds = hints.step == Frequency("month", 4) or (
        first.max() == 3 and np.ptp(years) and len(years) > 2
    )
    if thirds and hints.step != Frequency("month", 3) and (words == "t").all():
        return replace(civil.from_months(years, first, 4), note="T1 to T3 as four months each")
    return civil.from_months(years, first, months_each, civil.INVALID if bare else OFF_CALENDAR)


def _are_days(numbers: Ints, months: Ints, example: str) -> bool:
    """Whether "Jan 15" is a day: the number moves faster than the month, and years have holes."""
    ordinals = 12 * numbers + months
    if numbers.max() > 31 or len(numbers) < 2 or np.median(np.abs(np.diff(ordinals))) < 12:
        return False
    if np.ptp(months):
        return bool(np.ptp(np.diff(distinct(ordinals))))
    # Spreadsheets write a yearly series as Jan-20, Jan-21.
    return numbers.max() >= 28 or not re.fullmatch(r"\D+[-/']\d\d", example)


def _full_dates(
    years: Ints, first: Ints, second: Ints, either: Bools, texts: list[str], hints: Hints
) -> Stamps:
    def reading(order: str) -> tuple[Ints, Bools]:
        fields = {"dmy": (years, second, first), "mdy": (years, first, second)}
        year, month, day = np.where(
            either, fields.get(order, (first, second, years)), (years, first, second)
        )
        return civil.days_from(full_years(year), month, day)

    orders = ["dmy", "mdy", "ymd"] if (years[either] < 100).all() else ["dmy", "mdy"]
    if hints.dates in ("dmy", "mdy", "ymd"):
        orders = [hints.dates]
    readings = {order: reading(order) for order in (orders if either.any() else orders[:1])}
    require(max((valid for _, valid in readings.values()), key=np.count_nonzero))
    possible = {order: days for order, (days, valid) in readings.items() if valid.all()}
    order = _likeliest(possible, texts, either)
    return Stamps(possible[order] * DAY, note=civil.DATE_STYLES[order] if either.any() else "")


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
        f"The date {quoted(texts[row].strip())} could be {dates[0]} or {dates[1]}, and the "
        f"other dates do not settle it. Say which with {option('dates', one)} or --dates {other}."
    )


def _holes(days: Ints) -> int:
    """How many steps of the implied calendar would have no row."""
    days = distinct(days)
    step = infer_step(Stamps(days * DAY))
    units = month_of(days) if step.unit == "month" else days
    span = (units[-1] - units[0]) * (5 / 7 if step.unit == "weekday" else 1)
    return max(0, int(span / step.size) + 1 - len(days))
