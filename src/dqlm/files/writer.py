"""Write results as CSV, TSV, JSON Lines or Parquet."""

import csv
import io
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files.atomic import AnyPath, atomic_write, check_output
from dqlm.files.frames import optional
from dqlm.series.grid import DAY, SECOND

# A double always holds fifteen digits. Any more would print 0.15 as 0.15000000000000002.
_DIGITS = "%.15g"
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_NOT_WRITTEN = (".xlsx", ".xls", ".ods", ".zip", ".gz", ".json")


def write(frame: pd.DataFrame | Iterable[pd.DataFrame], path: AnyPath | None = None) -> None:
    """Write a frame, or several in turn that have the same columns, without the index.

    The extension picks the format: .tsv, .jsonl, .parquet, or otherwise CSV. With no path, or
    "-", CSV goes to standard output.
    """
    frames = [frame] if isinstance(frame, pd.DataFrame) else frame
    if path is None or str(path) == "-":
        _print(table_text(frames, ","))
        return
    check_destination(path)
    with atomic_write(path) as file:
        if Path(path).suffix.lower() == ".parquet":
            _write_parquet(frames, file)
        else:
            file.writelines(chunk.encode() for chunk in table_text(frames, separator_of(path)))


def write_through(frames: Iterable[pd.DataFrame], path: AnyPath | None, *, as_json: bool) -> None:
    """Write each frame as it comes, to standard output, a device or a pipe."""
    chunks = table_text(frames, None if as_json else separator_of(path or ""))
    if path is None or str(path) == "-":
        _print(chunks)
        return
    with Path(path).expanduser().open("wb") as pipe:
        for chunk in chunks:
            pipe.write(chunk.encode())
            pipe.flush()


def separator_of(path: AnyPath) -> str | None:
    """None stands for JSON Lines."""
    return {".tsv": "\t", ".jsonl": None, ".ndjson": None}.get(Path(path).suffix.lower(), ",")


def table_text(
    frames: Iterable[pd.DataFrame], separator: str | None, headed: bool = False
) -> Iterator[str]:
    """`headed` says that the header is written already."""
    return _delimited(frames, separator, headed) if separator else _json_lines(frames)


def check_destination(path: AnyPath | None, inputs: Iterable[AnyPath | None] = ()) -> None:
    """Raise now what `write` would raise about the path."""
    if path is None or str(path) == "-":
        return
    suffix = Path(path).suffix.lower()
    if suffix in _NOT_WRITTEN:
        raise InputError(f"Cannot write {suffix} files. Use .csv, .tsv, .jsonl or .parquet.")
    if suffix == ".parquet":
        optional("pyarrow.parquet", "parquet")
    check_output(path, inputs)


def _print(chunks: Iterator[str]) -> None:
    binary = getattr(sys.stdout, "buffer", None)
    try:
        sys.stdout.flush()
        for chunk in chunks:
            if binary is None:
                sys.stdout.write(chunk)
            else:
                binary.write(chunk.encode())  # UTF-8, whatever the locale.
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as head, has had enough. Keep Python's last flush from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _delimited(frames: Iterable[pd.DataFrame], separator: str, headed: bool) -> Iterator[str]:
    for count, frame in enumerate(frames, start=headed):
        text = io.StringIO()
        writer = csv.writer(text, delimiter=separator, lineterminator="\n")
        if not count:
            writer.writerow(map(_spelled, frame.columns))
        columns = (_texts(column) for _, column in with_text_times(frame).items())
        writer.writerows(zip(*columns, strict=True))
        yield text.getvalue()


def _texts(column: "pd.Series[Any]") -> list[str]:
    """Ids, quantiles and counts repeat down a long table, so each is spelled once."""
    codes, cells = pd.factorize(column)
    return np.array([*map(_spelled, cells.tolist()), ""], dtype=object)[codes].tolist()


def _spelled(cell: object) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return heading(cell)


def heading(name: object) -> str:
    return _DIGITS % name if isinstance(name, float) else str(name)


def with_text_times(frame: pd.DataFrame, step: int = DAY) -> pd.DataFrame:
    """Times as text, all to one precision: that of the finest, or of a `step` in microseconds.

    A few rows may all fall on midnight, so a stream gives its step.
    """
    found = {
        i: pd.factorize(frame.iloc[:, i])
        for i, dtype in enumerate(frame.dtypes)
        if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype)
    }
    for _, times in found.values():
        if isinstance(times, pd.DatetimeIndex):
            ticks = times.tz_localize(None).as_unit("us").to_numpy().view(np.int64)
            step = int(np.gcd.reduce(ticks, initial=step))
    tidy = frame.copy(deep=False)
    for i, (codes, times) in found.items():
        tidy.isetitem(i, np.array([*_time_texts(times, step), None], dtype=object)[codes])
    return tidy


def _time_texts(times: pd.Index, step: int) -> list[str]:
    if isinstance(times, pd.PeriodIndex) and times.freqstr.startswith("W"):
        times = times.start_time
    if not isinstance(times, pd.DatetimeIndex):
        return [str(time) for time in times]
    if times.tz is None and step % DAY == 0:
        return [str(day) for day in times.to_numpy().astype("M8[D]")]
    return [time.isoformat(" ", "microseconds" if step % SECOND else "seconds") for time in times]


def _json_lines(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    for frame in frames:
        names = [heading(name) for name in frame.columns]
        for row in with_text_times(frame).itertuples(index=False, name=None):
            record = dict(zip(names, map(_json_value, row), strict=True))
            yield json.dumps(record, ensure_ascii=False, default=str) + "\n"


def _json_value(cell: Any) -> Any:
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, float):
        return float(_DIGITS % cell) if np.isfinite(cell) else None
    return None if cell is pd.NA else cell


def _write_parquet(frames: Iterable[pd.DataFrame], file: BinaryIO) -> None:
    arrow, parquet = optional("pyarrow", "parquet"), optional("pyarrow.parquet", "parquet")
    writer = None
    try:
        for frame in frames:
            table = arrow.Table.from_pandas(frame.rename(columns=heading), preserve_index=False)
            writer = writer or parquet.ParquetWriter(file, table.schema)
            writer.write_table(table.cast(writer.schema))
        writer = writer or parquet.ParquetWriter(file, arrow.schema([]))
    finally:
        if writer:
            writer.close()
