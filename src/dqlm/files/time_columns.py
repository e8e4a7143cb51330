"""Find and read a table's times, which may be split over columns such as year and month."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.cells import as_text, first_month
from dqlm.files.options import Options
from dqlm.files.records import read_ids
from dqlm.files.sheet import Sheet, distinct_texts
from dqlm.series.civil import OFF_CALENDAR, Hints, UnreadableTimeError
from dqlm.series.grid import DAY
from dqlm.series.inference import MOST
from dqlm.series.spellings import month_number, plain, split_clock
from dqlm.series.stamps import Stamps, Style
from dqlm.series.times import parse_times, read_times, sounds_like_time
from dqlm.series.wording import listed, option, quoted

_PARTS = {
    "year": r"(epi|iso|mmwr)?[ _]?(year|yr|yyyy|ano|anio|jahr)",
    "quarter": r"quarter|qtr|trimestre",
    "month": r"month|mon?|mm|mes|monat",
    "week": r"(epi|iso|mmwr)?[ _]?(week|wk|semana|se)",
    "day": r"day|dy|dd|dia|tag",
    "hour": r"hour|hr|hh|hora",
    "minute": r"minute|min|minuto",
}
_RECIPES = (("month", "day"), ("week",), ("month",), ("quarter",), ("period",))
_LARGEST = {"quarter": 4, "month": 13, "week": 99, "day": 31, "hour": 24, "minute": 59}
_CLOCK = {"clock": "{}", "hour": "{}:00", "minute": "0:{:0>2}"}
_BOOKKEEPING = re.compile("update|modif")
_PACKED = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?")
_NO_TIMES = "To take the rows in order, pass --time none."
_MOST_SPELLINGS = 25
"""With more kinds of bad time than this, it is the column that was misunderstood."""


def choose_time(sheet: Sheet, options: Options, taken: set[int], *, value_taken: bool) -> list[int]:
    """The columns that hold the time. None do if the rows are simply in order."""
    if options.time == ("none",) and not sheet.matches("none"):
        return []
    if options.time:
        return sheet.find_all(options.time)
    free = [i for i in range(len(sheet.names)) if i not in taken]
    looks = {i: sheet.looks(i) for i in free}
    dated = [i for i in free if looks[i] == "date"]
    # A date that is the same in every row, or is named so, says when the table was made.
    moving = [i for i in dated if not _BOOKKEEPING.search(plain(sheet.names[i]))]
    moving = [i for i in moving if _varies(sheet, i)]
    for i in free if dated and not moving else ():
        named = looks[i] == "number" and sounds_like_time(sheet.names[i]) and _varies(sheet, i)
        if named and (stamps := _tried(sheet, i, options)) and stamps.style.kind != "number":
            return _split_date(sheet, free) or [i]
    if dated := moving or dated:
        chosen = _best_date(sheet, dated)
        return [chosen, *_clock_columns(sheet, free, chosen)]
    if parts := _split_date(sheet, free):
        return parts
    if timely := [i for i in free if looks[i] != "blank" and _is_named_time(sheet, i, options)]:
        return [max(timely, key=lambda i: (looks[i] == "number", len(set(sheet.sample(i)))))]
    # Dates in an unknown spelling must be refused: the rows might be newest first.
    if unread := [i for i in free if looks[i] == "text" and _hints_at_dates(sheet, i)]:
        return unread[:1]
    if len(free) <= (not value_taken):  # No column is to spare.
        return []
    # With no helpful name, the first column is the time if it plainly counts on.
    is_packed = looks[free[0]] == "number" and _is_packed(sheet, free[0])
    return free[:1] if is_packed or _counts_on(sheet, free[0], options) else []


def _varies(sheet: Sheet, column: int) -> bool:
    return len(sheet) == 1 or bool((sheet.columns[column] != sheet.columns[column][0]).any())


def _is_named_time(sheet: Sheet, column: int, options: Options) -> bool:
    """A name is enough if it is just "week", but "lead time" and "data" may well be values."""
    name = plain(sheet.names[column])
    if not sounds_like_time(sheet.names[column]):
        return False
    if (name.isalpha() and name != "data") or sheet.looks(column) == "text":
        return True
    stamps = _tried(sheet, column, options)
    return bool(stamps and stamps.style.kind != "number") or _counts_on(sheet, column, options)


def _hints_at_dates(sheet: Sheet, column: int) -> bool:
    def hints(cell: str) -> bool:
        words = re.findall(r"[^\W\d_]+", cell)
        dated = re.search(r"(?<!\d)(19|20)\d\d(?!\d)|\d[/:]\d", cell)
        return bool(dated or (any(map(month_number, words)) and re.search(r"\d", cell)))

    cells = set(sheet.sample(column))
    return len(cells) > 1 and all(map(hints, cells))


def _is_packed(sheet: Sheet, column: int) -> bool:
    """Whether most cells are like 202401 or 20240131, whatever their order."""
    cells = [_PACKED.fullmatch(cell.strip()) for cell in sheet.sample(column)]
    return len(cells) >= 6 and sum(map(bool, cells)) >= MOST * len(cells)


def _tried(sheet: Sheet, column: int, options: Options, *, named: bool = True) -> Stamps | None:
    with suppress(InputError):
        return parse_times(sheet.columns[column], options.hints(sheet.names[column] * named))
    return None


def _best_date(sheet: Sheet, dated: list[int]) -> int:
    """Of several date columns: the finest, then one plainly named, then the table's first."""
    if len(dated) == 1:
        return dated[0]
    variety = {i: len(pd.unique(sheet.columns[i])) for i in dated}
    finest = [i for i in dated if variety[i] >= 0.9 * max(variety.values())]
    exact = [i for i in finest if plain(sheet.names[i]) in ("ds", "date", "time", "timestamp")]
    if exact or len(finest) == 1 or finest[0] == 0:
        return (exact or finest)[0]
    names = [sheet.names[i] for i in finest]
    raise InputError(
        f"Several columns could be the time: {listed(map(quoted, names), most=10)}. "
        f"Choose one, as in {option('time', names[0])}."
    )


def _part(sheet: Sheet, column: int) -> str | None:
    name = plain(sheet.names[column])
    cells = [cell.strip() for cell in sheet.sample(column) if cell.strip()]
    if cells and all(":" in cell and not split_clock(plain(cell))[0] for cell in cells):
        return "clock"
    if cells and all(map(first_month, cells)):
        return "month"
    if name == "period" and all(re.fullmatch(r"[MQS]\d\d", cell) for cell in cells):
        return "period"
    part = next((part for part, words in _PARTS.items() if re.fullmatch(words, name)), None)
    whole = cells and all(re.fullmatch("[0-9]{1,4}", cell) for cell in cells)
    return part if part and whole and max(map(int, cells)) <= _LARGEST.get(part, 9999) else None


def _parts(sheet: Sheet, columns: list[int]) -> dict[str, int]:
    return {part: i for i in reversed(columns[:100]) if (part := _part(sheet, i))}


def _clock_columns(sheet: Sheet, free: list[int], date: int) -> list[int]:
    """A time of day beside a date, if the dates alone are repeated."""
    if len(free) < 3 or any(re.search(r":(?!00(:00)?$)", cell) for cell in sheet.sample(date)):
        return []
    clock = _clock(_parts(sheet, [i for i in free if i != date]))
    return clock if clock and not pd.Index(sheet.columns[date]).is_unique else []


def _clock(parts: dict[str, int]) -> list[int]:
    hours = [parts[part] for part in ("hour", "minute") if part in parts and "hour" in parts]
    return [parts["clock"]] if "clock" in parts else hours


def _split_date(sheet: Sheet, free: list[int]) -> list[int]:
    parts = _parts(sheet, free)
    for recipe in _RECIPES if "year" in parts else ():
        if all(part in parts for part in recipe):
            return [
                parts["year"],
                *map(parts.__getitem__, recipe),
                *_clock(parts) * ("day" in recipe),
            ]
    return []


def _counts_on(sheet: Sheet, column: int, options: Options) -> bool:
    """Whether a column of numbers runs one way, evenly or as dates."""
    stamps = _tried(sheet, column, options, named=False)
    if stamps is None or sheet.looks(column) != "number":
        return False
    gaps = np.diff(stamps.wall)
    if options.dates or stamps.style.kind == "date":
        return bool(options.dates or 10 * min((gaps > 0).sum(), (gaps < 0).sum()) <= len(gaps))
    return len(gaps) > 0 and bool(np.mean(gaps == np.median(gaps)) > 0.6 and np.median(gaps))


def read_sound_times(
    sheet: Sheet, columns: list[int], options: Options, keys: Sequence[int] = ()
) -> tuple[Sheet, Stamps, Ints, dict[int, str]]:
    """The sheet without periods that are off the calendar, its readable times, and their rows.

    Last comes the error for each other row. Given `keys`, the columns of ids, such a row costs
    only its own series. So does a series whose every period is off the calendar.
    """
    rows = np.arange(len(sheet))
    rest = sheet
    faults: dict[int, str] = {}
    errors: list[InputError] = []
    while len(errors) <= _MOST_SPELLINGS * bool(keys) and 2 * len(rows) > len(sheet):
        try:
            stamps = read_time(rest, columns, options)
        except UnreadableTimeError as error:
            is_off = error.reason == OFF_CALENDAR and error.bad.mean() < MOST
            ids = found.codes if is_off and (found := read_ids(rest, keys)) else 0 * rows
            if is_off and (off := rows[error.bad & np.isin(ids, ids[~error.bad])].tolist()):
                named = (f"{quoted(_written(sheet, columns, r))} in {sheet.where(r)}" for r in off)
                note = f"left out periods that are not on the calendar: {listed(named, len(off))}"
                kept = sheet.take(np.delete(np.arange(len(sheet)), off)).noted(note)
                return read_sound_times(kept, columns, options, keys)
            message = str(error) if error.reason == OFF_CALENDAR else f"{error} {_NO_TIMES}"
            errors.append(InputError(message))
            first = int(error.bad.argmax())
            codes = [distinct_texts(rest.columns[i])[0] for i in columns]
            alike = np.all([each == each[first] for each in codes], axis=0)
            for row in rows[alike].tolist():
                faults[row] = message.replace(rest.where(first), sheet.where(row), 1)
            rows = rows[~alike]
            rest = sheet.take(rows)
        else:
            # Dropping dates of the other order would settle day against month by chance.
            alone = (sheet.take(np.array([row])) for row in list(faults)[:100])
            if stamps.note and any(_is_time(row, columns, options) for row in alone):
                break
            return sheet, stamps, rows, faults
    raise errors[0]


def _is_time(sheet: Sheet, columns: list[int], options: Options) -> bool:
    try:
        read_time(sheet, columns, options)
    except InputError as error:
        return not isinstance(error, UnreadableTimeError)
    return True


def _written(sheet: Sheet, columns: list[int], row: int) -> str:
    return " ".join(as_text(sheet.columns[i][row]).strip() for i in columns)


def read_time(sheet: Sheet, columns: list[int], options: Options) -> Stamps:
    if not columns:
        order = np.arange(len(sheet)) + np.searchsorted(sheet.blank_lines, sheet.lines)
        return Stamps(order - order[0], Style("number"))
    name = sheet.names[columns[0]]
    if len(columns) == 1:
        return read_times(sheet.columns[columns[0]], options.hints(name), sheet.where)
    parts = _parts(sheet, columns[1:]) or _unnamed_parts(sheet, columns)
    if len(parts) < len(columns) - 1:
        raise InputError(
            f"Columns {listed(quoted(sheet.names[i]) for i in columns)} do not make a time. Name "
            "a date and a time of day, or a year and then its month and day, its week or its "
            f"quarter, as in {option('time', 'year,month')}."
        )
    stamps = _split_stamps(sheet, columns[0], parts, options)
    ticks = [_time_of_day(sheet, parts[part], end) for part, end in _CLOCK.items() if part in parts]
    return Stamps(stamps.wall // DAY * DAY + sum(ticks), note=stamps.note) if ticks else stamps


def _time_of_day(sheet: Sheet, column: int, pattern: str) -> Ints:
    codes, cells = distinct_texts(sheet.columns[column])
    texts = np.array([f"1970-01-01 {pattern.format(cell or '?')}" for cell in cells], dtype=object)
    return read_times(texts[codes], Hints(), sheet.where, lambda row: cells[codes[row]]).wall


def _unnamed_parts(sheet: Sheet, columns: list[int]) -> dict[str, int]:
    """Columns that are stated but not named run from the largest unit down."""
    if not all(cell.strip().isdecimal() for i in columns[1:] for cell in sheet.sample(i)):
        return {}
    order = ["month", "day", "hour", "minute"]
    years, seconds = (distinct_texts(sheet.columns[i])[1] for i in columns[:2])
    largest = max(int(cell) for cell in seconds if cell.isdecimal())
    if any(len(year) > 4 for year in years):
        order = order[2:]
    elif len(columns) == 2 and (largest > 13 or (largest == 4 and len(years) > 1)):
        order = ["week" if largest > 13 else "quarter"] * (largest <= 53)
    return dict(zip(order, columns[1:], strict=False))


def _split_stamps(sheet: Sheet, first: int, parts: dict[str, int], options: Options) -> Stamps:
    hints = options.hints(sheet.names[first])
    if not parts.keys() & {"month", "week", "quarter", "period"}:
        return read_times(sheet.columns[first], hints, sheet.where)
    # Merged cells in a spreadsheet give each year only once.
    codes, years = distinct_texts(sheet.columns[first])
    texts = years[codes[np.maximum.accumulate((years != "")[codes] * np.arange(len(codes)))]]
    month = "-" if "day" in parts else "-M"
    joints = {"period": "-", "quarter": "-Q", "week": "-EW", "month": month, "day": "-"}
    for part, joint in joints.items():
        if part in parts:
            codes, cells = distinct_texts(sheet.columns[parts[part]])
            texts = (
                texts + np.array([f"{joint}{first_month(c) or c}" for c in cells], object)[codes]
            )
    columns = [first, *parts.values()]
    hints = replace(hints, header=" ".join(sheet.names[i] for i in columns))
    return read_times(texts, hints, sheet.where, lambda row: _written(sheet, columns, row))
