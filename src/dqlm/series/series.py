"""A series: one value for each step of a calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.series import levels, limits
from dqlm.series.calendar import Calendar
from dqlm.series.mistyped import LastRow, count_mistyped, longest_wait
from dqlm.series.wording import counted, no_such_column


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Values on a regular calendar, with their regressors. `dqlm.read` makes them."""

    values: Floats
    """One value a step. NaN is a missing value."""
    calendar: Calendar = field(default_factory=Calendar)
    """The time of each step, past and future."""
    name: str = "y"
    """That of the column of values."""
    columns: Mapping[str, Floats] = field(default_factory=dict)
    """Regressors and exposure on the same steps, NaN where absent. A category has codes."""
    notes: tuple[str, ...] = ()
    """What was skipped or assumed in reading it."""
    future: Mapping[str, Floats] = field(default_factory=dict)
    """The same columns on the steps after the last, as far as they were given."""
    unusable: Mapping[str, str] = field(default_factory=dict)
    """Columns that are not numbers, each with the error to raise if it is asked for."""
    last_rows: tuple[LastRow, ...] = ()
    """Its last rows, if they stand apart. A tracker or a monitor judges whether to trust them."""
    starts_midway: bool = False
    """Whether its first value was combined from rows that began after the step did."""

    def __post_init__(self) -> None:
        if len(self) > limits.MAX_STEPS:
            raise InputError(
                f"The series has {len(self):,} steps, over the limit of {limits.MAX_STEPS:,}. "
                "Take a part of it, or resample it to a coarser step."
            )

    def __getstate__(self) -> tuple[dict[str, Any], list[str]]:
        """Another process needs the texts of the categories' codes."""
        columns = *self.columns.values(), *self.future.values()
        return vars(self), [text for column in columns for text in levels.texts(column)]

    def __setstate__(self, state: tuple[dict[str, Any], list[str]]) -> None:
        vars(self).update(state[0])
        for text in state[1]:
            levels.code(text)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Series {self.name!r}: {self.describe()}>"

    def describe(self) -> str:
        """Give the step, the span and the count of missing values, in a phrase."""
        calendar = self.calendar
        missing = int(np.isnan(self.values).sum())
        span = f"{calendar.label(0)} to {calendar.label(len(self) - 1)}"
        steps = counted(len(self), "step")
        return f"{calendar.describe()}, {span}, {steps}, {missing:,} missing"

    def column(self, name: str) -> Floats:
        """A regressor or exposure, or an error that says why there is none of that name."""
        if name in self.columns:
            return self.columns[name]
        raise InputError(self.unusable.get(name) or no_such_column(name, self.columns))

    def head(self, n: int) -> "Series":
        """The first `n` steps. The columns' later values become their future."""
        n = len(self.values[:n])
        future = {
            name: np.concatenate([column[n:], self.future.get(name, ())])
            for name, column in self.columns.items()
        }
        columns = {name: column[:n] for name, column in self.columns.items()}
        return replace(self, values=self.values[:n], columns=columns, future=future)

    def to_pandas(self) -> "pd.Series[float]":
        """Give a copy of the values, indexed by time."""
        times = self.calendar.times(0, len(self))
        return pd.Series(self.values, index=times, name=self.name, copy=True)


def mistyped_row(series: Series, gaps: str | None) -> LastRow | None:
    """The first of its last rows, if those lie too far ahead of the rest."""
    if not (rows := [row for row in series.last_rows if np.isfinite(row.gap)]):
        return None
    widest = max(rows, key=lambda row: row.gap)
    before = replace(widest.time, wall=widest.time.wall - int(widest.gap), utc=None)
    stop = int(np.clip(series.calendar.locate(before)[0][0] + 1, 1, len(series)))
    wait = longest_wait(series.calendar, stop, series.values[:stop], gaps)
    count = count_mistyped([row.gap for row in rows], wait, series.calendar)
    return rows[count - 1] if count else None
