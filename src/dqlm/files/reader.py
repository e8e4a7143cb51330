"""The one reader: source, then sheet, then records, then series."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.building import Builder
from dqlm.files.future import Future
from dqlm.files.long import read_long
from dqlm.files.numbers import NumberReader
from dqlm.files.options import Names, Options, as_names, check_choice
from dqlm.files.records import Records, formats_used
from dqlm.files.sources import open_sheet
from dqlm.files.table import Table
from dqlm.files.wide import read_wide, without_totals
from dqlm.series import Series, cycles
from dqlm.series.civil import DATE_STYLES
from dqlm.series.grid import Frequency, parse_step
from dqlm.series.placing import Combine, Gaps, Rules
from dqlm.series.wording import counted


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
    step: str | int | None = None,
    gaps: Gaps = "missing",
    combine: Combine | None = None,
    snap: bool = False,
) -> Table:
    """Read one series or a panel from a file or a data frame.

    Options are needed only where the data are ambiguous, and then the error names the one to give.

    Parameters
    ----------
    source
        A path (CSV, TSV, xlsx, Parquet or JSON Lines; plain, gzip or zip), "-" for standard
        input, an open file, or a pandas or Polars frame.
    time
        The column of times, or several, such as a year and a month. "none" takes rows in order.
    value
        The column of values. Several, or "*" for all, are read as a series each.
    id
        The column, or columns, that tell a panel's series apart.
    regressors
        Other columns of numbers to keep. Their values after the last observation are used
        by forecasts.
    future
        A second source with the regressors' future values.
    sheet
        The sheet of a workbook, or the file in a zip.
    missing
        Codes that mean a missing value, besides the usual ones.
    decimal
        The decimal mark.
    dates
        How times are written: "dmy", "mdy", "ymd", "iso-week", "epi-week", "excel", "unix",
        "number", or a pattern such as "%d%m%Y".
    step
        The step, such as "day" or "15min". One coarser than the rows resamples them.
    gaps
        Whether a step with no row is "missing", "zero", or no step at all ("skip"). In a
        panel, zeros run on to the last step that any series reaches.
    combine
        How to merge rows that share a step: "sum", "mean", "median", "min", "max", "first" or
        "last". It implies `snap`.
    snap
        Move times that are off the grid to the nearest step.
    """
    given = time, value, id, regressors, sheet, missing, decimal, dates, step, gaps, combine, snap
    return read_table(source, future, checked_options(*given))


def checked_options(
    time: Names,
    value: Names,
    id: Names,
    regressors: Names,
    sheet: str | None,
    missing: object,
    decimal: str | None,
    dates: str | None,
    step: str | int | None,
    gaps: Gaps,
    combine: Combine | None,
    snap: bool,
) -> Options:
    check_choice("decimal", decimal, (".", ","))
    check_choice("gaps", gaps, get_args(Gaps))
    check_choice("combine", combine, get_args(Combine))
    if "%" not in str(dates):
        check_choice("dates", dates, tuple(DATE_STYLES))
    rules = Rules(None if step is None else parse_step(str(step)), gaps, combine, snap)
    return Options(
        time=as_names(time),
        value=as_names(value),
        id=as_names(id),
        regressors=as_names(regressors),
        sheet=sheet,
        missing=as_names(missing),
        decimal=decimal,
        dates=dates,
        rules=rules,
    )


def read_table(source: Any, future: Any, options: Options) -> Table:
    sheet = without_totals(open_sheet(source, options))
    numbers = NumberReader(sheet, options)
    records = read_wide(sheet, options, numbers) or read_long(sheet, options, numbers)
    ahead = None if future is None else _read_future(future, options, records)
    builder = Builder(records, options.rules)
    details = [*sheet.notes, *numbers.notes]
    used = formats_used(records, numbers, options)

    def build(id: str, rows: Ints, end: int | None = None) -> Series:
        series = builder.build(rows, end)
        return ahead.add_to(series, id) if ahead else series

    if records.ids:
        summary = _describe_panel(records, options.rules.step or builder.usual_step)
        notes = _notes(records, summary, details)
        return Table(
            records.ids.rows(), build, notes, is_panel=True, end=lambda: builder.end, formats=used
        )
    rows = np.arange(len(records.stamps))
    series = build(records.name, rows)
    notes = _notes(records, series.describe(), [*details, *series.notes])
    series = replace(series, notes=notes)
    return Table({records.name: rows}, lambda *_: series, notes, is_panel=False, formats=used)


def _read_future(source: Any, options: Options, records: Records) -> Future:
    try:
        sheet = open_sheet(source, replace(options, sheet=None))
        return Future(sheet, options, records.ids.columns if records.ids else ())
    except InputError as error:
        raise InputError(f"In the table of future values: {error}") from None


def _describe_panel(records: Records, step: Frequency) -> str:
    assert records.ids is not None
    stamps, missing = records.stamps, int(np.isnan(records.values.values).sum())
    name = "yearly" if stamps.style.kind == "year" and step.size == 1 else cycles.name(step)
    span = f"{stamps.label(stamps.wall.argmin())} to {stamps.label(stamps.wall.argmax())}"
    return f"{len(records.ids.labels):,} series, {name}, {span}, {counted(missing, 'empty value')}"


def _notes(records: Records, summary: str, details: list[str]) -> tuple[str, ...]:
    first = f"Read {records.origin}: {summary}."
    second = "; ".join(details)
    return (first, f"{second[0].upper()}{second[1:]}.") if details else (first,)
