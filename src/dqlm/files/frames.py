"""Tables that come with names and types: data frames, Parquet and JSON."""

import io
import json
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files.cells import as_text
from dqlm.files.sheet import Column, Sheet, check_shape, check_size
from dqlm.series.civil import Hints
from dqlm.series.times import parse_times

_DASK_INDEX = "__null_dask_index__"


def from_frame(frame: pd.DataFrame) -> Sheet:
    check_shape(*frame.shape)
    if frame.empty:
        raise InputError("The table has no rows of data.")
    frame = frame.loc[:, [name != _DASK_INDEX for name in frame]]
    names = [" ".join(map(as_text, n)) if isinstance(n, tuple) else as_text(n) for n in frame]
    columns = [_column(column) for _, column in frame.items()]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        unnamed = index.name in (None, _DASK_INDEX)
        if not (unnamed and _counts_rows(index)):
            name = "index" if unnamed else str(index.name)
            if name not in names:
                names.insert(0, name)
                columns.insert(0, _column(index.to_series()))
    return Sheet(names, columns, np.arange(1, len(frame) + 1), noun="row", is_typed=True)


def _counts_rows(index: pd.Index) -> bool:
    """An index of row numbers says nothing, but one of years or week numbers does."""
    try:
        numbers = index.dtype.kind in "iu"
        return numbers and (bool(index.name) or parse_times(index, Hints()).style.kind == "number")
    except InputError:
        return True


def _column(column: "pd.Series[Any]") -> Column:
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "iu":
        column = column.astype(object if column.hasnans else column.cat.categories.dtype)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M":
        column = pd.Series(column.tolist())
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column, copy=True)
    if column.dtype.kind in "iu" and not column.hasnans:
        return np.array(column.to_numpy())
    # Whole numbers beside a null go on as text, since floats would merge large ids.
    if column.dtype.kind in "bf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # Lists and dicts have no hash.
        codes, cells = pd.factorize(column.map(as_text))
    return np.array([*map(as_text, cells), ""], dtype=object)[codes]


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"For this format, run: pip install 'dqlm[{extra}]'") from None


def parquet_files(folder: Path) -> list[Path]:
    """Arrow's listing. A damaged file that is named as Parquet stays, so that it is reported."""
    arrow, datasets = optional("pyarrow", "parquet"), optional("pyarrow.dataset", "parquet")
    list_files = partial(datasets.dataset, folder, arrow.schema([]), "parquet")
    named = [file for file in list_files().files if file.endswith((".parquet", ".parq", ".pq"))]
    return sorted(map(Path, {*named, *list_files(exclude_invalid_files=True).files}))


def parquet_frame(data: bytes) -> pd.DataFrame:
    try:
        file = optional("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(data))
        about = file.metadata
        check_shape(about.num_rows, about.num_columns)
        check_size(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        return file.read().to_pandas(date_as_object=False, integer_object_nulls=True)
    except InputError:
        raise
    except Exception as error:  # Arrow has many types for one cause.
        raise InputError(f"The Parquet file cannot be read ({error}). Get a fresh copy.") from None


def from_json(text: str) -> Sheet:
    """JSON Lines, or one array of objects."""
    is_array = text.lstrip().startswith("[")
    if is_array:
        records = dict(enumerate(_parse(text, 1), start=1))
    else:
        lines = enumerate(text.split("\n"), start=1)
        records = {number: _parse(line, number) for number, line in lines if line.strip()}
    noun = "record" if is_array else "line"
    for number, record in records.items():
        if not isinstance(record, dict):
            raise InputError(f'Expected an object like {{"y": 5}} at {noun} {number}.')
    check_shape(len(records), len({name for record in records.values() for name in record}))
    sheet = from_frame(pd.DataFrame(list(records.values()), dtype=object))
    return replace(sheet, lines=np.array(list(records)), noun=noun)


def _parse(text: str, line: int) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        cause = getattr(error, "msg", "too large")
        raise InputError(f"Line {line} is not valid JSON ({cause}). Correct it.") from None
