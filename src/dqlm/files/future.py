"""A second table that holds the regressors' future values."""

from dataclasses import replace

import numpy as np

from dqlm.errors import InputError
from dqlm.files.numbers import NumberReader, not_a_number
from dqlm.files.options import Options
from dqlm.files.records import read_ids
from dqlm.files.sheet import Sheet
from dqlm.files.time_columns import choose_time, read_time
from dqlm.series import Series
from dqlm.series.regressors import MOST_FUTURE_STEPS, positions_of, spread
from dqlm.series.wording import no_such_column, quoted


class Future:
    """Rows are matched by id and time where the table has them, or else follow on in order."""

    def __init__(self, sheet: Sheet, options: Options, id_names: tuple[str, ...]) -> None:
        if not options.regressors:
            raise InputError("It has no use without regressors. Name them, or leave it out.")
        found = {name: sheet.find(name) for name in options.regressors if sheet.matches(name)}
        if not found:
            raise InputError(no_such_column(options.regressors[0], sheet.names))
        keys = [column for name in id_names for column in sheet.matches(name)[:1]]
        parts = [part for name in options.time for part in (name, *name.split(","))]
        stated = options.time if "none" in parts or any(map(sheet.matches, parts)) else ()
        taken = {*found.values(), *keys}
        times = choose_time(sheet, replace(options, time=stated), taken, value_taken=True)
        self._stamps = read_time(sheet, times, options) if times else None
        ids = read_ids(sheet, keys)
        if ids and ids.faults:
            raise InputError(next(iter(ids.faults.values())))
        self._rows = ids.rows() if ids else None
        self._length = len(sheet)
        reader = NumberReader(sheet, options)
        self._columns = {name: reader.read(sheet.columns[i], name) for name, i in found.items()}
        for name, numbers in self._columns.items():
            for row, text in numbers.faults.items():
                raise not_a_number(text, f"{sheet.where(row)} of column {quoted(name)}")

    def add_to(self, series: Series, id: str) -> Series:
        rows = np.arange(self._length) if self._rows is None else self._rows.get(id)
        if rows is None:
            return series
        start = len(series)
        if self._stamps is None:
            positions = start + np.arange(len(rows))
        else:
            positions = positions_of(self._stamps.take(rows), series.calendar, "The future table")
        stop = min(max(start, int(positions.max()) + 1), start + MOST_FUTURE_STEPS)
        future = {
            name: spread(numbers.values[rows], positions, start, stop)
            for name, numbers in self._columns.items()
        }
        return replace(series, future={**series.future, **future})
