"""Find and read a table's times, which may be split over columns such as year and month."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files.cells import as_text
from dqlm.files.options import Options
from dqlm.files.periods import first_month
from dqlm.files.sheet import Sheet, Texts
from dqlm.series.civil import Hints
from dqlm.series.grid import DAY, HOUR, MINUTE
from dqlm.series.spellings import month_number, plain, split_clock
from dqlm.series.stamps import Stamps, Style
from dqlm.series.times import parse_times, read_times, sounds_like_time
from dqlm.series.wording import listed, option, quoted

_PARTS = {
    "year": r"(epi|iso|mmwr)?[ _]?(year|yr|yyyy|ano|anio)",
    "quarter": r"quarter|qtr|trimestre",
    "month": r"month|mon?|mes",
    "week": r"(epi|iso|mmwr)?[ _]?(week|wk|semana|se)",
    "day": r"day|dy|dia",
    "hour": r"hour|hr|hora",
    "minute": r"minute|min|minuto",
}
_RECIPES = (("month", "day"), ("week",), ("month",), ("quarter",))
_LARGEST = {"quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24, "minute": 59}


def choose_time(sheet: Sheet, options: Options, taken: set[int], *, value_taken: bool) -> list[int]:
    """The columns that hold the time. None do if the rows are simply in order."""
    if options.time == ("none",) and not sheet.matches("none"):
        return []
    if options.time:
        return sheet.find_all(options.time)
    free = [i for i in range(len(sheet.names)) if i not in taken]
    looks = {i: sheet.looks(i) for i in free}
    if dated := [i for i in free if looks[i] == "date"]:
        chosen = _best_date(sheet, dated)
        return [chosen, *_clock_columns(sheet, free, chosen)]
    if parts := _split_date(sheet, free):
        return parts
    named = [i for i in free if looks[i] != "blank" and _is_named_time(sheet, i, options)]
    if named:
        return [max(named, key=lambda i: (looks[i] == "number", len(set(sheet.sample(i)))))]
    # Dates in an unknown spelling must be refused: the rows might be newest first.
    if unread := [i for i in free if looks[i] == "text" and _hints_at_dates(sheet, i)]:
        return unread[:1]
    # With no helpful name, the first column is the time if it plainly counts on.
    spare = len(free) > (not value_taken)
    return free[:1] if spare and _counts_on(sheet, free[0], options) else []


def _is_named_time(sheet: Sheet, column: int, options: Options) -> bool:
    """A name is enough if it is just "week", but "lead time" and "data" may well be values."""
    name = plain(sheet.names[column])
    if not sounds_like_time(sheet.names[column]):
        return False
    if (name.isalpha() and name != "data") or sheet.looks(column) == "text":
        return True
    stamps = _tried(sheet, column, Hints(options.dates, name))
    return bool(stamps and stamps.style.kind != "number") or _counts_on(sheet, column, options)


def _hints_at_dates(sheet: Sheet, column: int) -> bool:
    def hints(cell: str) -> bool:
        words = re.findall(r"[^\W\d_]+", cell)
        dated = re.search(r"(?<!\d)(19|20)\d\d(?!\d)|\d[/:]\d", cell)
        return bool(dated or (any(map(month_number, words)) and re.search(r"\d", cell)))

    cells = set(sheet.sample(column))
    return len(cells) > 1 and all(map(hints, cells))


def _tried(sheet: Sheet, column: int, hints: Hints) -> Stamps | None:
    try:
        return parse_times(sheet.columns[column], hints)
    except InputError:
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
    part = next((part for part, words in _PARTS.items() if re.fullmatch(words, name)), None)
    whole = bool(cells) and all(
        cell.isascii() and cell.isdigit() and len(cell) < 5 for cell in cells
    )
    return part if part and whole and max(map(int, cells)) <= _LARGEST.get(part, 9999) else None


def _parts(sheet: Sheet, columns: list[int]) -> dict[str, int]:
    return {part: i for i in reversed(columns[:100]) if (part := _part(sheet, i))}


def _clock_columns(sheet: Sheet, free: list[int], date: int) -> list[int]:
    """A time of day beside a date, if the dates alone are repeated."""
    if len(free) < 3 or any(re.search(r":(?!00(:00)?$)", cell) for cell in sheet.sample(date)):
        return []
    parts = _parts(sheet, [i for i in free if i != date])
    clock = [parts["clock"]] if "clock" in parts else _hours(parts)
    return clock if clock and not pd.Index(sheet.columns[date]).is_unique else []


def _hours(parts: dict[str, int]) -> list[int]:
    return [parts[part] for part in ("hour", "minute") if part in parts and "hour" in parts]


def _split_date(sheet: Sheet, free: list[int]) -> list[int]:
    parts = _parts(sheet, free)
    for recipe in _RECIPES if "year" in parts else ():
        if all(part in parts for part in recipe):
            clock = [parts["clock"]] if "clock" in parts else _hours(parts)
            return [parts["year"], *map(parts.__getitem__, recipe), *clock * ("day" in recipe)]
    return []


def _counts_on(sheet: Sheet, column: int, options: Options) -> bool:
    if sheet.looks(column) != "number":
        return False
    stamps = _tried(sheet, column, Hints(options.dates))
    if stamps is None:
        return False
    gaps = np.diff(stamps.wall)
    if options.dates or stamps.style.kind == "date":
        return bool(options.dates or 10 * min((gaps > 0).sum(), (gaps < 0).sum()) <= len(gaps))
    return len(gaps) > 0 and bool(np.mean(gaps == np.median(gaps)) > 0.6 and np.median(gaps))


def read_time(sheet: Sheet, columns: list[int], options: Options) -> Stamps:
    if not columns:
        return Stamps(np.arange(len(sheet)), Style("number"))
    name = sheet.names[columns[0]]
    if len(columns) == 1:
        return read_times(sheet.columns[columns[0]], Hints(options.dates, name), sheet.where)
    parts = _parts(sheet, columns[1:])
    if len(parts) < len(columns) - 1:
        raise InputError(
            f"Columns {listed(quoted(sheet.names[i]) for i in columns)} do not make a time. Name "
            "a date and a time of day, or a year and then columns named month, day, week or "
            f"quarter, as in {option('time', 'year,month')}."
        )
    stamps = _split_stamps(sheet, columns[0], parts, options)
    if clock := [part for part in ("clock", "hour", "minute") if part in parts]:
        ticks = sum(_time_of_day(sheet, parts[part], part) for part in clock)
        return Stamps(stamps.wall // DAY * DAY + ticks, note=stamps.note)
    return stamps


def _texts(sheet: Sheet, column: int) -> Texts:
    codes, cells = pd.factorize(sheet.columns[column], use_na_sentinel=False)
    return np.array([as_text(cell).strip() for cell in cells], dtype=object)[codes]


def _split_stamps(sheet: Sheet, first: int, parts: dict[str, int], options: Options) -> Stamps:
    hints = Hints(options.dates, sheet.names[first])
    if not parts.keys() & {"month", "week", "quarter"}:
        return read_times(sheet.columns[first], hints, sheet.where)
    # Merged cells in a spreadsheet give each year only once.
    years = pd.Series(_texts(sheet, first), dtype=object)
    texts = years.iloc[np.maximum.accumulate(np.where(years != "", years.index, 0))].to_numpy()
    for part, joint in {"quarter": "-Q", "week": "-EW", "month": "-", "day": "-"}.items():
        if part in parts:
            cells = _texts(sheet, parts[part])
            if part == "month":
                cells = np.array([str(first_month(cell) or cell) for cell in cells], dtype=object)
            texts = texts + joint + cells
    header = " ".join(sheet.names[i] for i in (first, *parts.values()))
    return read_times(texts, replace(hints, header=header), sheet.where)


def _time_of_day(sheet: Sheet, column: int, part: str) -> np.ndarray:
    codes, cells = pd.factorize(_texts(sheet, column))
    ticks = []
    for code, cell in enumerate(cells):
        rest, clock, _ = split_clock(plain(cell))
        if part != "clock" and re.fullmatch("[0-9]{1,2}", cell):
            rest, clock = "", int(cell) * (HOUR if part == "hour" else MINUTE)
        if rest or not cell:
            place = sheet.where(int((codes == code).argmax()))
            raise InputError(f"{quoted(cell)} in {place} is not a time of day. Correct it.")
        ticks.append(clock)
    return np.array(ticks)[codes]
