"""Match regressors to the steps of a series, in the past and in the future."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.series import levels
from dqlm.series.calendar import Calendar
from dqlm.series.civil import Hints
from dqlm.series.columns import as_floats, as_frame
from dqlm.series.series import Series
from dqlm.series.stamps import Stamps
from dqlm.series.times import parse_times, read_times, sounds_like_time
from dqlm.series.wording import counted, listed, no_such_column

_NOWHERE = np.iinfo(np.int64).min
MOST_FUTURE_STEPS = 1_000_000
TIMES = "holds times, which are no regressor."


class LaggedNames(tuple[str, ...]):
    """Names of regressors. One that is only read so many steps back needs that many fewer ahead."""

    least: dict[str, int]

    def __new__(cls, lags: list[tuple[str, int]]) -> Self:
        least = {name: min(lag for own, lag in lags if own == name) for name, _ in lags}
        names = super().__new__(cls, least)
        names.least = least
        return names


def with_columns(series: Series, X: Any, rows: Ints | None, *, timed: bool) -> Series:
    """Add X's columns. `rows` has the position of each of y's rows, if they are not its steps."""
    frame = as_frame(X)
    given = len(series) if rows is None else len(rows)
    stamps = times_of(frame, series.calendar) if timed else None
    if is_default(frame.index) and len(frame) == given and stamps and stamps.style.kind == "number":
        stamps = None
    if stamps:
        positions = positions_of(stamps, series.calendar)
        if not ((positions >= 0) & (positions < len(series))).any():
            raise InputError(
                f"X has none of y's times: it starts at {stamps.label(0)}, and y runs from "
                f"{series.calendar.label(0)} to {series.calendar.label(len(series) - 1)}."
            )
    elif len(frame) == given and rows is not None:
        positions = rows
    elif len(frame) == len(series):
        positions = np.arange(len(series))
    else:
        raise InputError(
            f"y has {counted(given, 'value')} but X has {counted(len(frame), 'row')}. "
            "Give X a row for each value, or give both times to be matched by."
        )
    return _attach(series, frame, positions)


def _attach(series: Series, frame: pd.DataFrame, positions: Ints) -> Series:
    columns, future, unusable = dict(series.columns), dict(series.future), dict(series.unusable)
    stop = min(max(len(series), int(positions.max()) + 1), len(series) + MOST_FUTURE_STEPS)
    for name in frame.columns:
        for earlier in (columns, future, unusable):
            earlier.pop(name, None)
        try:
            if _holds_times(frame[name]):
                raise InputError(f"Column {name!r} {TIMES}")
            values = spread(as_floats(frame[name], f"Column {name!r}"), positions, 0, stop)
        except InputError as error:
            unusable[name] = str(error)
            continue
        columns[name] = values[: len(series)]
        if stop > len(series):
            future[name] = values[len(series) :]
    return replace(series, columns=columns, future=future, unusable=unusable)


def _holds_times(column: "pd.Series[Any]") -> bool:
    if column.dtype.kind in "biuf" or not len(cells := column.dropna().iloc[:20]):
        return False
    first = cells.iloc[0]
    if not isinstance(first, str):
        return isinstance(first, date | pd.Period | pd.Timedelta)
    if not re.search(r"\d{4}\D|\D\d{4}$", first):
        return False
    try:
        return parse_times(levels.unmarked(cells), Hints()).style.kind == "date"
    except InputError:
        return False


def future_columns(
    X: Any, names: Iterable[str], calendar: Calendar, start: int, stop: int
) -> dict[str, Floats]:
    """The named regressors for positions `start` to `stop - 1`, with no value missing."""
    if isinstance(names, LaggedNames):
        columns: dict[str, Floats] = {}
        for lag in set(names.least.values()):
            own = [n for n in names if names.least[n] == lag]
            end = max(stop - lag, start)
            given = future_columns(X, own if end > start else [], calendar, start, end)
            columns |= {n: np.append(given.get(n, []), np.full(stop - end, np.nan)) for n in own}
        return columns
    names = list(names)
    if not names:
        return {}
    needed = (
        f"{counted(stop - start, 'step')}, {calendar.label(start)} to {calendar.label(stop - 1)}"
    )
    if X is None or (isinstance(X, Mapping) and not X):
        raise InputError(
            f"Future values of {listed(map(repr, names), most=10)} are needed for {needed}. "
            "Pass them (--future FILE, or X in Python), or add them to the end of the file as "
            "rows with no value."
        )
    frame = as_frame(X)
    for name in names:
        if name not in frame.columns:
            raise InputError(f"Future values are lacking. {no_such_column(name, frame.columns)}")
    positions = _future_positions(frame, names, calendar, start, stop)
    absent = np.setdiff1d(np.arange(start, stop), positions)
    if len(absent):
        raise InputError(
            f"The future values of {listed(map(repr, names), most=10)} cover "
            f"{stop - start - len(absent):,} of {needed}. There is no row for "
            f"{_labels(calendar, absent)}. Add them, or shorten the horizon."
        )
    rows = np.flatnonzero((positions >= start) & (positions < stop))
    rows = rows[positions[rows].argsort()]
    found = {}
    for name in names:
        column = frame[name].iloc[rows]
        found[name] = as_floats(column, f"Column {name!r}", lambda i: calendar.label(start + i))
        holes = np.flatnonzero(np.isnan(found[name])) + start
        if len(holes):
            raise InputError(f"{name!r} has no future value for {_labels(calendar, holes)}.")
    return found


def known_future(X: Any, name: str, calendar: Calendar, start: int, stop: int) -> Floats:
    """As `future_columns`, for a column that need not be there. It is NaN where it is not."""
    if X is None or (isinstance(X, Mapping) and name not in X):
        return np.full(stop - start, np.nan)
    if name not in (frame := as_frame(X)).columns:
        return np.full(stop - start, np.nan)
    positions = _future_positions(frame, [name], calendar, start, stop)
    return spread(as_floats(frame[name], f"Column {name!r}"), positions, start, stop)


def _future_positions(
    frame: pd.DataFrame, names: list[str], calendar: Calendar, start: int, stop: int
) -> Ints:
    stamps = times_of(frame, calendar, besides=names)
    in_order = np.arange(start, start + len(frame))
    if not stamps:
        return in_order
    positions = positions_of(stamps, calendar)
    if stamps.style.kind != "number" or _time_column(frame, calendar, names) is not None:
        return positions
    # Row numbers are times only where they carry on from the series' own.
    carries_on = len(frame) == stop if is_default(frame.index) else start in positions
    return positions if carries_on else in_order


def _labels(calendar: Calendar, positions: Ints) -> str:
    return listed((calendar.label(int(position)) for position in positions), len(positions))


def is_default(index: pd.Index) -> bool:
    return index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def times_of(frame: pd.DataFrame, calendar: Calendar, besides: Iterable[str] = ()) -> Stamps | None:
    """The frame's times, from its index or a column, if they are of the calendar's kind."""
    index = frame.index
    dated = calendar.style.kind != "number"
    if isinstance(index, pd.MultiIndex) or not len(index):
        return None
    if dated and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return read_times(index, Hints(), lambda row: f"row {row + 1} of X")
    column = _time_column(frame, calendar, besides)
    return column or _comparable(index, calendar)


def _time_column(frame: pd.DataFrame, calendar: Calendar, besides: Iterable[str]) -> Stamps | None:
    dated = calendar.style.kind != "number"
    for name in frame.columns.difference(list(besides), sort=False):
        column = frame[name]
        numeric = column.dtype.kind in "biuf"
        counts_steps = name.lower() in ("time", "t", "ds", "step")
        if counts_steps or (dated and (not numeric or sounds_like_time(name))):
            stamps = _comparable(levels.unmarked(column), calendar)
            # A column of years beside monthly data is a regressor, and not the rows' times.
            if stamps and (not numeric or column.is_unique):
                return stamps
    return None


def _comparable(times: pd.Index, calendar: Calendar) -> Stamps | None:
    hints = Hints(header=str(times.name or ""))
    try:
        stamps = parse_times(times, hints)
    except InputError:
        if calendar.style.kind == "date" and times.dtype.kind in "OM" and hints.says_dates:
            read_times(times, hints, lambda row: f"row {row + 1} of X")
        return None
    ours = calendar.style.kind
    theirs = stamps.style.kind
    yearly = calendar.steps_per_year is not None and calendar.steps_per_year <= 1
    if ours == theirs or (yearly and theirs in ("year", "date")):
        return stamps
    if (ours, theirs) == ("number", "year"):
        return replace(stamps, style=calendar.style)
    return None


def positions_of(stamps: Stamps, calendar: Calendar, table: str = "X") -> Ints:
    positions, held = calendar.locate(stamps)
    repeated = pd.Index(positions[held]).duplicated()
    if repeated.any():
        position = int(positions[held][repeated.argmax()])
        raise InputError(
            f"{table} has several rows for {calendar.label(position)}. "
            f"Give it one row a step ({calendar.describe()})."
        )
    return np.where(held, positions, _NOWHERE)


def spread(values: Floats, positions: Ints, start: int, stop: int) -> Floats:
    wanted = (positions >= start) & (positions < stop)
    placed = np.full(stop - start, np.nan)
    placed[positions[wanted] - start] = values[wanted]
    return placed
