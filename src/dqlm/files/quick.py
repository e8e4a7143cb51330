"""A short cut for large, clean files, which never makes a Python string of a number or a date.

The start of the file is read the careful way. If it is plain, pandas parses the whole with the
types seen there. Any surprise gives None, and the caller then reads it all the careful way.
"""

import io
import re
import warnings
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files import delimited
from dqlm.files.cells import THREE_DECIMALS, is_total
from dqlm.files.framing import frame
from dqlm.files.long import ID_NAMES
from dqlm.files.options import Options
from dqlm.files.periods import period_columns, season_columns
from dqlm.files.sheet import Column, Sheet, check_shape
from dqlm.files.unpacking import decode
from dqlm.series.spellings import plain

Type: TypeAlias = Literal["whole", "decimal", "date", "text"]

HEAD_BYTES = 1 << 14
# Earlier versions are several times slower when given both dtype and parse_dates.
_READS_DATES_NATIVELY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_MISSING = ("", "NA", "NaN", "nan")
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


def read_quickly(data: bytes, options: Options) -> Sheet | None:
    cut = data.find(b"\n", HEAD_BYTES) + 1
    if len(data) < 16 * HEAD_BYTES or not cut or options.decimal == "," or b"\0" in data:
        return None
    head = _plain_head(data[:cut], options)
    if head is None:
        return None
    types = [_type(head, column, options) for column in range(len(head.names))]
    first = int(head.lines[0])
    count = _count_lines(data) - first + 1
    check_shape(count, len(types))
    body = _parse(data, head, types, count)
    if body is None or not _is_as_expected(body, head, types):
        return None
    columns = [_column(body[i], kind) for i, kind in enumerate(types)]
    mark = "." if "decimal" in types else None
    return replace(head, columns=columns, lines=np.arange(first, first + count), decimal=mark)


def _plain_head(data: bytes, options: Options) -> Sheet | None:
    """The start of the file, if it is a long table with a row on every line below the header."""
    try:
        cells = delimited.split(decode(data), options.decimal)
        head = frame(cells, options.named)
    except InputError:
        return None
    unbroken = len(head) == data.count(b"\n") - head.lines[0] + 1
    wide = period_columns(head.names) or season_columns(head.names)
    whole = len(head.names) == cells.texts.shape[1] and head.delimiter != " "
    return head if unbroken and whole and not wide else None


def _count_lines(data: bytes) -> int:
    """Lines up to the last that is not empty."""
    ending = data[-200:]
    blank = ending[len(ending.rstrip()) :].count(b"\n")
    return int(np.count_nonzero(np.frombuffer(data, dtype=np.uint8) == ord("\n"))) - blank + 1


def _type(head: Sheet, column: int, options: Options) -> Type:
    ids = {*ID_NAMES, "unique_id", *(plain(n) for id in options.id for n in (id, *id.split(",")))}
    cells = [cell for cell in head.columns[column] if cell not in _MISSING]
    if not cells or plain(head.names[column]) in ids or "%" in (options.dates or ""):
        return "text"
    if all(map(_WHOLE.fullmatch, cells)):
        return "whole"
    if all(map(_DECIMAL.fullmatch, cells)):
        certain = any("." in cell and not THREE_DECIMALS.fullmatch(cell) for cell in cells)
        return "decimal" if certain or options.decimal else "text"
    return "date" if all(map(_ISO.fullmatch, cells)) else "text"


def _parse(data: bytes, head: Sheet, types: list[Type], count: int) -> pd.DataFrame | None:
    numbers = [i for i, kind in enumerate(types) if kind in ("whole", "decimal")]
    dates = [i for i, kind in enumerate(types) if kind == "date"]
    at_once = dates if _READS_DATES_NATIVELY else []
    dtypes = {i: float if i in numbers else str for i in range(len(types)) if i not in at_once}
    missing: dict[Any, tuple[str, ...]] = dict.fromkeys(numbers, _MISSING)
    source = io.BytesIO(data)
    for _ in range(head.lines[0] - 1):
        source.readline()
    try:
        with warnings.catch_warnings(action="ignore"):
            body = pd.read_csv(
                source,
                sep=head.delimiter,
                header=None,
                dtype=dtypes,
                parse_dates=at_once,
                date_format="ISO8601",
                keep_default_na=False,
                na_values=missing,
            )
            for i in {*dates} - {*at_once}:
                body[i] = pd.to_datetime(body[i], format="ISO8601")
    except (ValueError, OverflowError):
        return None
    # Fewer rows than lines means empty lines or quoted line ends, and wrong line numbers.
    return body if body.shape == (count, len(types)) else None


def _is_as_expected(body: pd.DataFrame, head: Sheet, types: list[Type]) -> bool:
    """No later row is a total or a comment, and no whole number has turned into 1.234."""
    for i, kind in enumerate(types):
        column = body[i]
        if kind == "date" and (not pd.api.types.is_datetime64_dtype(column) or column.hasnans):
            return False
        if kind == "whole" and (np.floor(column.to_numpy()) < column.to_numpy()).any():
            return False
    if "date" in types:
        return True
    # With no typed date to vouch for each row, the first date or number of each must.
    looks = [head.looks(i) for i in range(len(types))]
    if "date" not in looks and "number" not in looks:
        return False
    key = body[looks.index("date" if "date" in looks else "number")]
    if key.hasnans or any(isinstance(cell, str) and is_total(cell) for cell in body.iloc[-1]):
        return False
    return key.dtype.kind == "f" or all(cell[:1].isdigit() for cell in key.unique())


def _column(column: "pd.Series[str] | pd.Series[float]", kind: Type) -> Column:
    if kind == "date":
        return pd.DatetimeIndex(column.to_numpy().astype("M8[us]", copy=False))
    if kind != "text":
        return column.to_numpy()
    codes, texts = pd.factorize(column)
    if codes.min() < 0:
        codes, texts = pd.factorize(column.fillna(""))
    return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object), validate=False)
