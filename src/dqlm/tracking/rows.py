"""New observations as they were given, before they are placed on a tracker's calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.series import Calendar, Series
from dqlm.series.calendar import locate_ticks, ticks_at, ticks_of
from dqlm.series.civil import Hints
from dqlm.series.columns import as_floats, as_frame, as_pandas
from dqlm.series.convert import index_times
from dqlm.series.mistyped import LastRow, find_last_rows
from dqlm.series.placing import Rules, fill_gaps, place
from dqlm.series.regressors import is_default, positions_of, times_of
from dqlm.series.stamps import Stamps
from dqlm.series.times import read_times
from dqlm.series.wording import counted, no_such_column, row_number
from dqlm.tracking.state import TrackerState


@dataclass(frozen=True)
class Rows:
    stamps: Stamps | None
    """None if the rows are simply the next steps."""
    values: Floats
    columns: Mapping[str, Floats] = field(default_factory=dict)
    name: str = "y"
    open_ended: bool = False
    """Whether blanks after the last value are yet to be reported, rather than missing."""
    last_rows: tuple[LastRow, ...] = ()
    is_live: bool = False
    """Whether they cannot be given again, so that a mistyped time must cost only its own row."""
    partial: Stamps | None = None
    """A step of which they hold only the end, as a rolling export may. It revises nothing."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def times(self) -> Stamps:
        """The stamps of rows that are known to have them."""
        assert self.stamps is not None
        return self.stamps

    def take(self, rows: Ints | Bools | slice) -> "Rows":
        stamps = None if self.stamps is None else self.stamps.take(rows)
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, stamps=stamps, values=self.values[rows], columns=columns)

    def then(self, later: "Rows") -> "Rows":
        stamps = self.stamps
        more = later.stamps
        if stamps is not None and more is not None:
            utc = None if stamps.utc is None or more.utc is None else np.r_[stamps.utc, more.utc]
            stamps = replace(stamps, wall=np.r_[stamps.wall, more.wall], utc=utc)
        columns = {name: np.r_[x, later.columns[name]] for name, x in self.columns.items()}
        values = np.r_[self.values, later.values]
        return replace(self, stamps=stamps, values=values, columns=columns)

    def to_series(self, rules: Rules) -> Series:
        """The rows on a calendar of their own, to be fitted."""
        if self.stamps is None:
            return Series(self.values, Calendar(), self.name, self.columns)
        rows = self.take(~np.isnan(self.values)) if rules.gaps == "skip" else self
        placed = place(rows.times, rules)
        values = fill_gaps(placed.spread(rows.values, "last"), placed.positions, rules.gaps)
        columns = {name: placed.spread(column) for name, column in rows.columns.items()}
        last = find_last_rows(rows.times, ~np.isnan(rows.values), row_number)
        return Series(values, placed.calendar, self.name, columns, last_rows=tuple(last.values()))


def stamps_at(calendar: Calendar, ticks: Ints) -> Stamps:
    if calendar.style.is_numeric:  # Not to be read again as dates, such as 202401.
        return Stamps(ticks, calendar.style)
    return read_times(calendar.style.index(ticks, utc=calendar.grid.utc), Hints())


def series_rows(series: Series, start: int = 0) -> Rows:
    """The steps from `start` on, and those for which only regressors are known."""
    stop = len(series) + max(map(len, series.future.values()), default=0)

    def padded(*parts: Any) -> Floats:
        whole = np.concatenate(parts)
        return np.r_[whole, np.full(stop - len(whole), np.nan)][start:]

    columns = {name: padded(x, series.future.get(name, ())) for name, x in series.columns.items()}
    stamps = stamps_at(series.calendar, ticks_at(series.calendar, np.arange(start, stop)))
    partial = stamps.take(slice(1)) if series.starts_midway and not start else None
    values = padded(series.values)
    return Rows(stamps, values, columns, series.name, True, series.last_rows, partial=partial)


def on_usual_steps(series: Series, usual: Calendar | None) -> Series:
    """Give a series of one row its panel's calendar, if its time is one of those steps."""
    if usual is None or len(series) > 1 or usual.style.kind != series.calendar.style.kind:
        return series
    stamps = series_rows(series).stamps
    if stamps is None or len(stamps) > 1:  # Future regressors have shown the step.
        return series
    ticks = ticks_of(usual, stamps)
    positions, held = locate_ticks(usual, ticks)
    if not held[0] or ticks_at(usual, positions)[0] != ticks[0]:
        return series
    return replace(series, calendar=usual.shifted(int(positions[0])))


def as_rows(y: Any, X: Any, state: TrackerState) -> Rows:
    """Whatever is passed to `update`."""
    calendar = state.forecaster.calendar
    names = tuple(state.columns)
    if isinstance(y, Mapping) and hasattr(y, "single"):
        y = y.single()
    if (foreign := as_pandas(y)) is not None:
        y = foreign.to_numpy() if is_default(foreign.index) else foreign
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if isinstance(y, Mapping):
        y = pd.Series(y)
    if isinstance(y, Series):
        rows = series_rows(y)
    else:
        values = as_floats([y] if y is None or y is pd.NA or np.isscalar(y) else y, "y")
        stamps = _stamps(y.index, calendar) if isinstance(y, pd.Series) else None
        last = find_last_rows(stamps, ~np.isnan(values), "position {}".format) if stamps else {}
        rows = Rows(stamps, values, last_rows=tuple(last.values()), is_live=True)
    if X is None or not names:
        return rows
    return replace(rows, columns={**rows.columns, **_columns(X, rows, calendar, names)})


def _stamps(index: pd.Index, calendar: Calendar) -> Stamps | None:
    if not len(index) or (is_default(index) and calendar.style.kind != "number"):
        return None
    if calendar.style.is_numeric and index.dtype.kind in "iu":
        return Stamps(index.to_numpy(np.int64), calendar.style)
    return index_times(index)


def _columns(X: Any, rows: Rows, calendar: Calendar, names: tuple[str, ...]) -> dict[str, Floats]:
    """The columns of X for each row: matched by time if both have times, or else in order."""
    frame = as_frame(X)
    if absent := [name for name in names if name not in (*frame.columns, *rows.columns)]:
        raise InputError(no_such_column(absent[0], frame.columns))
    columns = {n: as_floats(frame[n], f"Column {n!r}") for n in names if n in frame.columns}
    stamps = None if rows.stamps is None else times_of(frame, calendar, besides=names)
    numbered = stamps is not None and stamps.style.kind == "number" and is_default(frame.index)
    if stamps is None or rows.stamps is None or (numbered and len(frame) == len(rows)):
        if len(frame) != len(rows):
            raise InputError(
                f"y has {counted(len(rows), 'value')} but X has {counted(len(frame), 'row')}. "
                "Give X a row for each value, or give both times to be matched by."
            )
        return columns
    row_at = {position: row for row, position in enumerate(positions_of(stamps, calendar).tolist())}
    found = [row_at.get(position, -1) for position in calendar.locate(rows.stamps)[0].tolist()]
    return {name: np.append(column, np.nan)[found] for name, column in columns.items()}
