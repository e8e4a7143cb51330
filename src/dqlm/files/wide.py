"""Tables with times across the top: a row for each series, or a grid of years and months."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files.cells import first_month, is_total, period_columns, period_text, season_columns
from dqlm.files.numbers import NumberReader
from dqlm.files.options import Options
from dqlm.files.records import Ids, Records, read_ids
from dqlm.files.sheet import Column, Sheet, distinct_texts
from dqlm.files.time_columns import read_sound_times
from dqlm.series.civil import Hints, from_months
from dqlm.series.stamps import Stamps
from dqlm.series.times import read_times
from dqlm.series.wording import listed, quoted

_YEAR = re.compile(r"\s*(1[6-9]|2[01])\d\d(\.0+)?\s*")
_SUM_ROW = re.compile(r"(grand )?total( geral| general)?:?", re.IGNORECASE)


def read_wide(sheet: Sheet, options: Options, reader: NumberReader) -> Records | None:
    """None if the header holds no times, or the user has named a column of values."""
    seasons = season_columns(sheet.names)
    across = list(seasons) or period_columns(sheet.names)
    if not across or any(sheet.matches(name) for name in options.value):
        return None
    side = _beside(sheet, across)
    # Columns named 2001, 2002 and 2003 beside a column of dates are series, not years.
    dated = sheet.names[across[0]].isdigit() and any(sheet.looks(i) == "date" for i in side)
    if not seasons and (options.time or dated):
        return None
    if seasons:
        if (down := _year_column(sheet, side, options)) is None:
            return None
        stamps = _year_by_month(sheet, down, list(seasons.values()))
        origin = f"a grid of years ({quoted(sheet.names[down])}) by months"
    else:
        texts = np.array([period_text(sheet.names[i]) for i in across], dtype=object)
        header = Sheet([""], [texts], np.array(across) + 1, noun="the header, column")
        header, stamps, *_ = read_sound_times(header, [0], options)
        sheet = sheet.noted(*header.notes)
        across = (header.lines - 1).tolist()
        stamps, down = _periods(sheet, stamps, side)
        origin = "times across the columns" + (f" ({stamps.note})" if stamps.note else "")
    if options.regressors:
        raise InputError(
            "A table with times across its columns cannot hold regressors or an exposure. "
            "Give them, with their times, in a second file: --future FILE."
        )
    keys = sheet.find_all(options.id) or _choose_id(sheet, side, down, across[0])
    ids = read_ids(sheet, keys)
    if ids is None and down is None and len(sheet) > 1:
        ids = Ids([str(row + 1) for row in range(len(sheet))], np.arange(len(sheet)))
    width = len(across)
    return Records(
        options.value[0] if options.value and options.value != ("*",) else "value",
        stamps,
        reader.read(_row_by_row(sheet, across), sheet.names[across[0]]),
        lambda i: f"{sheet.where(i // width)} under {quoted(sheet.names[across[i % width]])}",
        origin + (f" for each {listed(quoted(sheet.names[i]) for i in keys)}" if keys else ""),
        ids and replace(ids, codes=np.repeat(ids.codes, width)),
        notes=sheet.notes,
        wide=True,
    )


def _beside(sheet: Sheet, across: list[int]) -> list[int]:
    return sorted(set(range(len(sheet.names))) - set(across))


def without_totals(sheet: Sheet) -> Sheet:
    """Drop the total rows of a wide table. A long table's have no time, and are gone already."""
    seasons = season_columns(sheet.names)
    across = list(seasons) or period_columns(sheet.names)
    labels = [i for i in _beside(sheet, across) if sheet.columns[i].dtype == object][:2]
    if not across or not labels:
        return sheet
    # Beside months or years any summary is out of place, but a series may be called "Mean flow".
    grid = bool(seasons) or _is_months(sheet, labels[0])
    summary = is_total if grid else _SUM_ROW.fullmatch
    totals = np.any([[bool(summary(c.strip())) for c in sheet.columns[i]] for i in labels], axis=0)
    if not totals.any() or totals.all():
        return sheet
    note = f"skipped totals ({listed(map(sheet.where, np.flatnonzero(totals).tolist()))})"
    return sheet.take(np.flatnonzero(~totals)).noted(note)


def _is_months(sheet: Sheet, column: int) -> bool:
    cells = [cell for cell in sheet.sample(column) if not is_total(cell)]
    return len(cells) >= 4 and all(map(first_month, cells))


def _year_column(sheet: Sheet, side: list[int], options: Options) -> int | None:
    if options.time:
        return sheet.find(options.time[0])
    for column in (i for i in side if not is_total(sheet.names[i])):
        years = [bool(_YEAR.fullmatch(cell)) for cell in sheet.sample(column)]
        if 2 * sum(years) > len(years):
            return column
    return None


def _year_by_month(sheet: Sheet, down: int, months: list[int]) -> Stamps:
    name = sheet.names[down]
    stamps = read_times(sheet.columns[down], Hints(header=name), sheet.where)
    if stamps.style.kind != "year":
        raise InputError(f"Column {quoted(name)} must hold years, since months run the other way.")
    years = stamps.wall
    # In a row that runs July to June, the months after December belong to the next year.
    turned = np.cumsum(np.diff(months, prepend=months[0]) < 0)
    if turned[-1] > 1:
        turned[:] = 0
    return from_months((years[:, None] + turned).ravel(), np.tile(months, len(years)))


def _periods(sheet: Sheet, stamps: Stamps, side: list[int]) -> tuple[Stamps, int | None]:
    """The time of each cell, and the column of months if those run down the side."""
    down = next((i for i in side if _is_months(sheet, i)), None)
    if down is None or stamps.style.kind != "year":
        return stamps.take(np.tile(np.arange(len(stamps)), len(sheet))), None
    months = [first_month(str(cell)) for cell in sheet.columns[down]]
    if None in months:
        raise InputError(f"There is no month in {sheet.where(months.index(None))}. Correct it.")
    years = np.tile(stamps.wall, len(sheet))
    return from_months(years, np.repeat(np.array(months), len(stamps))), down


def _choose_id(sheet: Sheet, side: list[int], down: int | None, first: int) -> list[int]:
    """The fewest leading label columns that tell the rows apart."""
    free = [i for i in side if i != down and not is_total(sheet.names[i])]
    filled = [i for i in free if sheet.looks(i) != "blank"]
    # Numbers to the right of the times are summaries, unless nothing else could name the rows.
    labels = [i for i in filled if i < first or sheet.looks(i) == "text"]
    labels = labels or (filled if down is None else [])
    fixed = [] if down is None else [down]

    def is_key(columns: list[int]) -> bool:
        cells = pd.DataFrame({i: sheet.columns[i] for i in [*fixed, *columns]})
        return not cells.duplicated().any()

    if not labels or (is_key([]) if fixed else len(sheet) == 1):
        return []
    choices = [[i] for i in labels] + [labels[:count] for count in range(2, len(labels) + 1)]
    return next((choice for choice in choices if is_key(choice)), labels[:1])


def _row_by_row(sheet: Sheet, across: list[int]) -> Column:
    columns = [np.asarray(sheet.columns[i]) for i in across]
    if any(column.dtype.kind not in "iuf" for column in columns):
        columns = [cells[codes] for codes, cells in map(distinct_texts, columns)]
    return np.column_stack(columns).ravel()
