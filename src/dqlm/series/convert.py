"""Whatever the user passes as y and X, as a Series."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError, warn
from dqlm.series.civil import Hints
from dqlm.series.columns import as_floats, as_pandas
from dqlm.series.mistyped import find_last_rows
from dqlm.series.placing import Rules, place
from dqlm.series.regressors import is_default, with_columns
from dqlm.series.series import Series
from dqlm.series.stamps import Stamps
from dqlm.series.times import read_times


def as_series(y: Any, X: Any = None) -> Series:
    """Check and copy y, and match X to it: by time if both have times, or else row by row."""
    rows, timed = None, True
    if isinstance(y, Mapping) and hasattr(y, "single"):
        y = y.single()
    if (frame := y if isinstance(y, pd.DataFrame) else as_pandas(y)) is not None:
        timed = frame is y or not is_default(frame.index)
        y = _only_column(frame)
    if isinstance(y, Series):
        values, columns, future = deepcopy((y.values, y.columns, y.future))
        series = replace(y, values=values, columns=columns, future=future)
    elif isinstance(y, pd.Series):
        series, rows = _from_pandas(y)
    elif isinstance(y, str | PathLike):
        raise InputError(f"y must hold numbers. To read a file, pass dqlm.read({str(y)!r}).")
    elif isinstance(y, Mapping):
        series, rows = _from_pandas(pd.Series(y))
    else:
        values = as_floats([] if y is None else y, "y", lambda row: f"position {row}")
        series = Series(_observed(values), name=getattr(y, "name", None) or "y")
    if X is None:
        return series
    return with_columns(
        series, X, rows, timed=timed and isinstance(y, Series | pd.Series | Mapping)
    )


def _only_column(frame: pd.DataFrame) -> "pd.Series[Any]":
    if frame.shape[1] != 1:
        raise InputError(
            f"y must be one series, but is a table of {frame.shape[1]} columns. "
            "Pass one column, or dqlm.read(table) to find its times and values."
        )
    return frame.iloc[:, 0]


def _observed(values: Floats) -> Floats:
    if not len(values):
        raise InputError("y has no values. Pass at least one observation.")
    if np.isnan(values).all():
        raise InputError("Every value of y is missing. Pass at least one observation.")
    return values


def index_times(index: pd.Index) -> Stamps:
    try:
        return read_times(index, Hints(header=str(index.name or "")), "position {}".format)
    except InputError as error:
        raise InputError(
            f"The index of y must hold times. {error} To ignore the index, pass y.to_numpy()."
        ) from None


def _from_pandas(y: "pd.Series[Any]") -> tuple[Series, Ints]:
    index = y.index
    if isinstance(index, pd.MultiIndex):
        raise InputError(
            "y has an index of several levels. Pass one series, or dqlm.read(y) for a panel."
        )
    values = _observed(as_floats(y, "y", lambda row: f"{index[row]} (position {row})"))
    stamps = index_times(index)
    placed = place(stamps, Rules(), "position {}".format)
    if placed.doubt:
        warn(placed.doubt)
    absent = placed.length - len(values)
    notes = (f"Steps with no row are missing: {absent:,}.",) if absent else ()
    name = "y" if y.name in (None, "") else str(y.name)
    last_rows = tuple(find_last_rows(stamps, ~np.isnan(values), "position {}".format).values())
    series = Series(placed.spread(values), placed.calendar, name, notes=notes, last_rows=last_rows)
    return series, placed.positions
