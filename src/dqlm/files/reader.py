"""The one reader: source, then sheet, then records, then series."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.building import Builder
from dqlm.files.future import Future
from dqlm.files.long import read_long
from dqlm.files.numbers import NumberReader
from dqlm.files.options import Names, Options, checked_options
from dqlm.files.records import Records, formats_used, warn_of_split_ids
from dqlm.files.side import side_table
from dqlm.files.side_by_side import own_table
from dqlm.files.sources import open_sheet
from dqlm.files.table import Origin, Table
from dqlm.files.wide import read_wide, without_totals
from dqlm.series import Series, cycles
from dqlm.series.grid import Frequency
from dqlm.series.placing import Combine, Gaps, Rules, place
from dqlm.series.usage import applied
from dqlm.series.wording import counted

_FIRST_ZEROS = 3
"""A product is often listed a few steps before it sells."""


def read(
    source: Any,
    *,
    time: Names = None,
    value: Names = None,
    id: Names = None,
    regressors: Names = (),
    future: Any = None,
    sheet: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    decimal: Literal[".", ","] | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    step: str | int | None = None,
    gaps: Gaps = "missing",
    combine: Combine | None = None,
    snap: bool = False,
) -> Table:
    """Read one series or a panel from a file or a data frame.

    Options are needed only where the data are ambiguous, and then the error names the one to give.

    Args:
        source: A path (CSV, TSV, xlsx, Parquet or JSON Lines; plain, gzip or zip), `"-"` for
            standard input, an open file, bytes, or a frame of pandas, Polars, pyarrow or Dask,
            lazy or not.
        time: The column of times, or several, such as a year and a month. `"none"` takes the rows
            in order.
        value: The column of values. Several, or `"*"` for all, are read as a series each.
        id: The column, or columns, that tell a panel's series apart.
        regressors: Other columns to keep, of numbers or categories. Their values after the last
            observation are used by forecasts.
        future: A second source with the regressors' future values, or with all the values of those
            that `source` lacks. These may be coarser, as yearly populations are for monthly cases.
        sheet: The sheet of a workbook, or the file in a zip.
        missing: Codes that mean a missing value, besides the usual ones.
        decimal: The decimal mark.
        dates: How times are written: `"dmy"`, `"mdy"`, `"ymd"`, `"iso-week"`, `"epi-week"`,
            `"excel"`, `"unix"`, `"number"`, or a pattern such as `"%d%m%Y"`.
        encoding: The encoding of text that is neither Unicode nor Windows-1252, such as `"cp1250"`.
        step: The step, such as `"day"` or `"15min"`. One coarser than the rows resamples them.
        gaps: Whether a step with no row is `"missing"`, `"zero"`, the last value (`"hold"`), or no
            step at all (`"skip"`). In a panel, zeros and held values run on to the last step that
            any series reaches.
        combine: How to merge rows that share a step: `"sum"`, `"mean"`, `"median"`, `"min"`,
            `"max"`, `"first"` or `"last"`. It implies `snap`.
        snap: Move times that are off the grid to the nearest step.

    Returns:
        The series by id. A table of one series can be passed to `Model.fit` as it is.

    Raises:
        InputError: If the data cannot be read, or can be read in two ways.
    """
    given = {name: each for name, each in locals().items() if name not in ("source", "future")}
    return read_table(source, future, checked_options(**given))


def read_table(source: Any, future: Any, options: Options) -> Table:
    sheet = without_totals(own_table(open_sheet(source, options), options))
    numbers = NumberReader(sheet, options)
    own = tuple(name for name in options.regressors if future is None or sheet.matches(name))
    within = replace(options, regressors=own)
    records = read_wide(sheet, within, numbers) or read_long(sheet, within, numbers)
    second = None
    if future is not None:
        with side_table(future, options, options.regressors, "the table of future values") as side:
            second = Future(side, options, records, sheet)
    if options.sheet and not (sheet.is_chosen or (second and second.sheet.is_chosen)):
        raise InputError(
            f"There is no sheet {options.sheet!r}: --sheet chooses among those of a workbook, or "
            "the files of a zip. Leave it out."
        )
    builder = Builder(records, options.rules)
    details = [*records.notes, *numbers.notes, *(second.notes if second else ())]
    origin = Origin(
        sheet,
        second.sheet if second else None,
        records.ids.columns if records.ids else options.id,
        None if records.wide else records.stamps.wall,
        formats_used(records, numbers, options),
    )

    def build(id: str, rows: Ints, end: int | None = None) -> Series:
        series = builder.build(rows, end)
        return second.add_to(series, id) if second else series

    if records.ids:
        applied("threads")
        builder.refuse_scattered()
        warn_of_split_ids(records)
        summary = _describe_panel(records, options.rules.step or builder.usual_step)
        notes = _notes(records, summary, details)
        ids = records.ids.rows()
        blanks = partial(_upcoming, records, ids, builder, second, options.rules)
        return Table(
            ids, build, notes, origin, is_panel=True, end=lambda: builder.end, upcoming=blanks
        )
    rows = np.arange(len(records.stamps))
    series = build(records.name, rows)
    builder.refuse_scattered()
    notes = _notes(records, series.describe(), [*details, *series.notes])
    series = replace(series, notes=notes)
    return Table({records.name: rows}, lambda *_: series, notes, origin, is_panel=False)


def _upcoming(
    records: Records, rows: dict[str, Ints], builder: Builder, second: Future | None, rules: Rules
) -> dict[str, Series]:
    """See `table.upcoming`."""
    assert records.ids is not None
    codes = records.ids.codes
    values = records.values.values
    counts, sizes = (np.bincount(codes, x, len(rows)) for x in (values == values, abs(values) > 0))
    is_blank = (counts <= _FIRST_ZEROS) & (sizes == 0)
    blank = [id for n, id in enumerate(rows) if is_blank[n] and n not in records.ids.faults]
    found = {}
    for id in [*blank, *(id for id in (second.ids if second else ()) if id not in rows)]:
        with suppress(InputError):
            if id in rows:
                records.values.check(rows[id], records.where)
                series = builder.blank(rows[id])
            else:
                assert second is not None
                placed = place(second.times_of(id), rules, usual=builder.usual_step)
                series = Series(np.full(placed.length, np.nan), placed.calendar, records.name)
            series = second.add_to(series, id) if second else series
            columns = {n: np.append(x, series.future.get(n, ())) for n, x in series.columns.items()}
            values = np.full(max(map(len, [series.values, *columns.values()])), np.nan)
            values[: len(series)] = series.values
            applied("attributes")
            found[id] = replace(series, values=values, columns=columns, future={})
    return found


def _describe_panel(records: Records, step: Frequency) -> str:
    assert records.ids is not None
    stamps = records.stamps
    missing = int(np.isnan(records.values.values).sum())
    name = "yearly" if stamps.style.kind == "year" and step.size == 1 else cycles.name(step)
    span = f"{stamps.label(stamps.wall.argmin())} to {stamps.label(stamps.wall.argmax())}"
    return f"{len(records.ids.labels):,} series, {name}, {span}, {counted(missing, 'empty value')}"


def _notes(records: Records, summary: str, details: list[str]) -> tuple[str, ...]:
    first = f"Read {records.origin}: {summary}."
    second = "; ".join(details)
    return (first, f"{second[0].upper()}{second[1:]}.") if details else (first,)
