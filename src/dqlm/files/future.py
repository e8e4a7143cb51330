"""A second table: the regressors' future values, or whole columns that the first lacks."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.labels import read_labels
from dqlm.files.options import Options
from dqlm.files.records import Records, joined
from dqlm.files.sheet import Sheet
from dqlm.files.side import SideTable
from dqlm.series import Series
from dqlm.series.calendar import Calendar, ticks_at
from dqlm.series.civil import from_months
from dqlm.series.grid import Frequency, Grid
from dqlm.series.inference import infer_step
from dqlm.series.regressors import MOST_FUTURE_STEPS, positions_of, spread
from dqlm.series.stamps import Stamps, Style
from dqlm.series.usage import applied
from dqlm.series.wording import quoted


class Future:
    """Rows are matched by id and time where the table has them, or else follow on in order."""

    def __init__(self, table: SideTable, options: Options, first: Records, main: Sheet) -> None:
        self.sheet = table.sheet
        if not options.regressors:
            raise InputError("It has no use without regressors. Name them, or leave it out.")
        self._whole = [name for name in options.regressors if name not in first.columns]
        if self._whole:
            applied("future")
        found = [name for name in options.regressors if table.has(name) or name in self._whole]
        self._columns = {name: table.regressor(name) for name in found or options.regressors}
        keys = [name for name in (first.ids.columns if first.ids else ()) if table.has(name)]
        self._stamps = table.times(besides=[*found, *keys])
        if self._whole and self._stamps is None:
            raise InputError(f"It needs a column of times, as only it has {self._whole[0]!r}.")
        self.notes = [f"{quoted(name)} from the second table" for name in self._whole]
        self._rows = table.ids(keys).rows() if keys else None
        self.ids = [*self._rows] if self._rows and self._stamps is not None else []
        if self._rows and first.ids and len(keys) < len(first.ids.columns):
            # Rows for a store hold for each of its items.
            shared = self._rows
            labels = read_labels(main, keys, first.ids.columns)
            owners = {id: joined([texts])[0] for id, texts in labels.items()}
            self._rows = {id: shared[key] for id, key in owners.items() if key in shared}
            self.ids = []
        self.notes += [f"in the second table, {note}" for note in table.notes]
        self._all = np.arange(len(table))

    def times_of(self, id: str) -> Stamps:
        """For one of `ids`."""
        assert self._stamps is not None
        assert self._rows is not None
        return self._stamps.take(self._rows[id])

    def add_to(self, series: Series, id: str) -> Series:
        rows = self._all if self._rows is None else self._rows.get(id, self._all[:0])
        if not (len(rows) or self._whole):
            return series
        start = len(series)
        rows, positions = self._positions(rows, series)
        stop = min(int(positions.max(initial=start - 1)) + 1, start + MOST_FUTURE_STEPS)
        own = {n: np.append(c, series.future.get(n, ())) for n, c in series.columns.items()}
        known = max(map(len, own.values()), default=start)
        stop = max(stop, known)
        columns = {n: spread(c, np.arange(known), 0, stop) for n, c in own.items()}
        for name, numbers in self._columns.items():
            given = spread(numbers[rows], positions, 0, stop)
            use = ~np.isnan(given) & (np.arange(stop) >= start * (name in own))
            columns[name] = np.where(use, given, columns.get(name, np.nan))
        # Blank last rows that lack a regressor, up to this table's start, are missing steps.
        joins = int(positions[positions >= start].min(initial=stop))
        blank = joins <= known and any(np.isnan(c[start:joins]).any() for c in own.values())
        values = spread(series.values, np.arange(start), 0, stop)
        whole = replace(series, values=values, columns=columns, future={})
        return whole.head(joins if blank else start)

    def _positions(self, rows: Ints, series: Series) -> tuple[Ints, Ints]:
        """Rows and their steps. A row for a year or a month holds for each step within it."""
        if self._stamps is None or not len(rows):
            return rows, len(series) + np.arange(len(rows))
        stamps = self._stamps.take(rows)
        calendar = series.calendar
        if stamps.style.kind == "year":
            stamps = from_months(stamps.wall, np.ones_like(rows), 12)
        period = stamps.precision or (infer_step(stamps) if self._whole else calendar.grid.step)
        coarser = period.unit == "month" and period.length > calendar.grid.step.length
        if not coarser or calendar.style.kind != "date":
            return rows, positions_of(self._stamps.take(rows), calendar, "The future table")
        periods = Calendar(Grid(Frequency("month", min(period.size, 12))), Style())
        held = pd.Index(positions_of(stamps, periods, "The future table"))
        end = calendar.locate(Stamps(periods.grid.ticks(np.array([held.max() + 1]))))[0][0]
        steps = np.arange(min(end + 1, len(series) + MOST_FUTURE_STEPS))
        which = held.get_indexer(pd.Index(periods.grid.holding(ticks_at(calendar, steps))))
        return rows[which[which >= 0]], steps[which >= 0]
