"""Numbers and tables from Python objects: lists, arrays, and the frames of any library."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.series import levels
from dqlm.series.wording import RowNamer, quoted, row_number


def as_pandas(data: Any) -> pd.DataFrame | None:
    """Another library's frame or series, lazy or not, or an Arrow stream. None for the rest."""
    if type(data).__module__.partition(".")[0] in ("builtins", "dqlm", "numpy", "pandas"):
        return None
    import narwhals as nw

    data = data.to_frame() if hasattr(data, "to_frame") and hasattr(data, "dtype") else data
    data = data.compute() if hasattr(data, "__dask_graph__") else data
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif hasattr(data, "schema") and not isinstance(frame, nw.DataFrame):
        frame = (
            nw.from_arrow(data, backend="pyarrow") if hasattr(data, "__arrow_c_stream__") else None
        )
    if not isinstance(frame, nw.DataFrame):
        return None
    if frame.implementation.is_pandas_like():  # It has an index, which may hold the times.
        return frame.to_pandas()
    # A column at a time, since Polars needs pyarrow for a whole frame.
    return pd.DataFrame({name: _column(frame[name]) for name in frame.columns})


def _column(column: Any) -> Any:
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(zone)
    if column.dtype.is_integer() and column.null_count():  # Floats would merge large ids.
        return pd.array(column.to_list(), dtype="UInt64" if "U" in str(column.dtype) else "Int64")
    return column.to_numpy()


def as_floats(data: Any, name: str, where: RowNamer = row_number) -> Floats:
    """A fresh one-dimensional array of finite numbers and NaN."""
    array = _as_array(data, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"{name} must be one series of numbers, but has shape {array.shape}. "
            "Pass one column; dqlm.read takes a table of several series."
        )
    if array.dtype.kind in "mMc":
        raise InputError(f"{name} must hold real numbers, but holds {array.dtype}.")
    if array.dtype.kind in "biuf":
        values = array.astype(np.float64)
    else:
        cells = enumerate(array.tolist())
        values = np.array([_as_float(cell, row, name, where) for row, cell in cells])
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"{name} is infinite at {where(int(infinite.argmax()))}. "
            "Correct the value, or make it NaN to treat it as missing."
        )
    return values


def _as_array(data: Any, name: str) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, data.data)
    if isinstance(data, pd.Series):
        return data.to_numpy()
    if (frame := as_pandas(data)) is not None:
        return frame.to_numpy().squeeze(1) if frame.shape[1] == 1 else frame.to_numpy()
    if isinstance(data, Iterable) and not hasattr(data, "__len__"):
        data = list(data)
    try:
        return np.asarray(data)
    except ValueError:
        raise InputError(f"{name} must be one series of numbers, but is nested.") from None


def _as_float(cell: Any, row: int, name: str, where: RowNamer) -> float:
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return np.nan
    if isinstance(cell, levels.Level):
        return levels.code(cell)
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} holds {quoted(cell)} at {where(row)}, which is not a number. "
            "Correct it, or make it NaN to treat it as missing."
        ) from None


def as_frame(X: Any) -> pd.DataFrame:
    """Regressors as a frame with text for column names. Unnamed ones are x0, x1 and so on.

    The cells of a category are marked, so that `as_floats` gives their codes.
    """
    if (foreign := as_pandas(X)) is not None:
        frame = foreign
    elif isinstance(X, pd.Series):
        frame = X.to_frame("x0" if X.name is None else X.name)
    elif isinstance(X, pd.DataFrame):
        frame = X
    elif isinstance(X, Mapping):
        frame = _from_mapping(X)
    else:
        array = _as_array(X, "X")
        if array.ndim not in (1, 2):
            raise InputError(f"X must be a table with a row a step, but has shape {array.shape}.")
        frame = pd.DataFrame(array)
        if array.dtype.names is None:
            frame = frame.add_prefix("x")
    names = pd.Index([str(name) for name in frame.columns], dtype=object)
    if names.has_duplicates:
        raise InputError(f"X has two columns named {names[names.duplicated()][0]!r}. Rename one.")
    frame = frame.set_axis(names, axis=1)
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind in "OUS"]
    frame = frame.copy() if texts else frame
    for name in texts:
        frame[name] = levels.marked(frame[name])
    return frame


def _from_mapping(X: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {
        name: column if isinstance(column, pd.Series) else np.atleast_1d(_as_array(column, "X"))
        for name, column in X.items()
    }
    try:
        return pd.DataFrame(columns)
    except ValueError:
        shapes = ", ".join(f"{name!r} has {column.shape}" for name, column in columns.items())
        raise InputError(f"The columns of X must be flat and equally long, but {shapes}.") from None
