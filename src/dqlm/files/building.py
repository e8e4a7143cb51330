"""Turn the records of one id into a Series."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import FitWarning, InputError
from dqlm.files.records import Records
from dqlm.series import Series, levels, limits
from dqlm.series.calendar import ticks_at
from dqlm.series.grid import Frequency
from dqlm.series.inference import distinct, infer_step
from dqlm.series.placing import Placement, Rules, fills_grid, place
from dqlm.series.wording import counted, quoted

_REMEMBERED = 256
_ENOUGH_EVENTS = 10


class Builder:
    def __init__(self, records: Records, rules: Rules) -> None:
        self._records = records
        self._rules = rules
        self._placements: dict[bytes, Placement] = {}
        self._warned = False

    def build(self, rows: Ints, end: int | None = None) -> Series:
        """`end` is a tick that the series must reach, even if its rows stop before it."""
        records, rules = self._records, self._rules
        if records.ids and (fault := records.ids.faults.get(int(records.ids.codes[rows[0]]))):
            raise InputError(fault)
        records.values.check(rows, records.where, None if records.wide else records.name)
        for name, column in records.columns.items():
            column.check(rows, records.where, name)
        observed = ~np.isnan(records.values.values[rows])
        if not observed.any():
            raise InputError(f"Every value of {quoted(records.name)} is missing.")
        if rules.gaps == "skip":
            rows = rows[observed | self._are_future(rows, observed)]
        placed = self._place(rows)
        if placed.doubt and not self._warned:  # Once is enough for a panel.
            self._warned = True
            warnings.warn(placed.doubt, FitWarning, stacklevel=2)
        least = 0 if end is None else _steps_to(end, placed)
        if least > placed.length:
            placed = replace(placed, length=least)
        values, notes = self._values(placed, records.values.values[rows])
        how = rules.combine if rules.combine in ("first", "last") else "mean"
        columns = {name: column.values[rows] for name, column in records.columns.items()}
        columns = {  # Levels have no mean.
            name: placed.spread(x, "first" if how == "mean" and levels.is_category(x) else how)
            for name, x in columns.items()
        }
        series = Series(values, placed.calendar, records.name, columns, notes)
        stated = placed.positions
        if records.wide:  # Every cell is a row there, and an empty one is a gap.
            stated = stated[~np.isnan(records.values.values[rows])]
        series = self._trim(series, placed, least, cut=notes != placed.notes)
        return self._fill_zeros(series, placed, stated)

    @cached_property
    def end(self) -> int | None:
        """The last tick of any readable series, to which a panel's zeros run on."""
        records = self._records
        if records.ids is None or self._rules.gaps != "zero":
            return None
        observed, rows = ~np.isnan(records.values.values), list(records.ids.rows().values())
        ends = pd.Series(records.stamps.wall[observed]).groupby(records.ids.codes[observed]).max()
        for code in ends.sort_values(ascending=False, kind="stable").index:
            with suppress(InputError):
                series = self.build(rows[code])
                return int(series.calendar.grid.ticks(np.array([len(series) - 1]))[0])
        return None

    @cached_property
    def usual_step(self) -> Frequency:
        """The step of the panel as a whole, for series too short or sparse to show their own."""
        records = self._records
        pooled = infer_step(records.stamps)
        if records.ids is None:
            return pooled
        longest = records.stamps.take(records.ids.codes == np.bincount(records.ids.codes).argmax())
        own = infer_step(longest)
        return own if own.length > pooled.length and fills_grid(longest, own) else pooled

    @cached_property
    def _cover(self) -> tuple[float, float]:
        """The span that scattered events are known to cover: their own, plus their longest lull."""
        stamps = self._records.stamps
        times = distinct(stamps.wall[~np.isnan(self._records.values.values)])
        lull = np.diff(times).max() if len(times) >= _ENOUGH_EVENTS else np.inf
        return times[0] - lull, times[-1] + lull

    def _are_future(self, rows: Ints, observed: Bools) -> Bools:
        """Rows after the last value that give a regressor."""
        times = self._records.stamps.wall[rows]
        given = [~np.isnan(column.values[rows]) for column in self._records.columns.values()]
        return np.logical_and(np.any(given, axis=0), times > times[observed].max())

    def _place(self, rows: Ints) -> Placement:
        records = self._records
        stamps = records.stamps.take(rows)

        def where(row: int) -> str:
            return records.where(int(rows[row]))

        if records.ids is None:
            return place(stamps, self._rules, where, self.usual_step)
        # Most series of a panel have the same times, so their calendar is found once.
        key = stamps.wall.tobytes() + (b"" if stamps.utc is None else stamps.utc.tobytes())
        placed = self._placements.get(key)
        if placed is None:
            own = infer_step(stamps)
            usual = own if own == self.usual_step or fills_grid(stamps, own) else self.usual_step
            placed = place(stamps, self._rules, where, usual)
            if len(self._placements) < _REMEMBERED:
                self._placements[key] = placed
        return placed

    def _values(self, placed: Placement, given: Floats) -> tuple[Floats, tuple[str, ...]]:
        values = placed.spread(given, self._rules.combine)
        if not (placed.resampled or placed.source) or self._rules.combine != "sum":
            return values, placed.notes
        # A sum over part of a month would pass for a low month.
        counts = np.bincount(placed.positions[~np.isnan(given)], minlength=placed.length)
        if placed.source is not None:
            partial = (counts < placed.rows_expected()) & (counts > 0)
        else:
            edges = ticks_at(placed.calendar, np.arange(placed.length + 1))
            partial = ((edges[:-1] <= self._cover[0]) | (edges[1:] > self._cover[1])) & (counts > 0)
            partial &= (~partial & (counts > 0)).any()
        if self._rules.gaps == "zero":
            partial[1:-1] = False
        if not partial.any():
            return values, placed.notes
        if not (~partial & (counts > 0)).any():
            raise InputError(
                "No step has all of its values, so every sum would be too low. "
                "Use --combine mean, or --gaps zero if absent rows mean zero."
            )
        values[partial] = np.nan
        return values, (*placed.notes, f"{counted(int(partial.sum()), 'incomplete sum')} left out")

    def _trim(self, series: Series, placed: Placement, least: int, *, cut: bool) -> Series:
        """Drop empty ends that are the future, other series' times, or incomplete sums."""
        observed = np.flatnonzero(~np.isnan(series.values))
        start, stop = int(observed[0]), max(int(observed[-1]) + 1, least)
        ragged = cut or self._records.wide or bool(self._records.ids or placed.source)
        ahead = any(not np.isnan(column[stop:]).all() for column in series.columns.values())
        if stop < len(series) and (ragged or ahead):
            series = series.head(stop)
        if not (ragged and start):
            return series
        columns = {name: column[start:] for name, column in series.columns.items()}
        calendar = series.calendar.shifted(start)
        return replace(series, values=series.values[start:], calendar=calendar, columns=columns)

    def _fill_zeros(self, series: Series, placed: Placement, stated: Ints) -> Series:
        """Set steps with no row to zero. The `stated` steps have one, and keep their NaN."""
        if self._rules.gaps != "zero":
            return series
        gaps = np.isnan(series.values)
        moved = series.calendar.grid.origin - placed.calendar.grid.origin
        with_rows = distinct(stated) - moved // placed.calendar.grid.step.size
        gaps[with_rows[(with_rows >= 0) & (with_rows < len(gaps))]] = False
        if not gaps.any():
            return series
        notes = (*series.notes, f"{counted(int(gaps.sum()), 'gap')} set to zero")
        return replace(series, values=np.where(gaps, 0.0, series.values), notes=notes)


def _steps_to(end: int, placed: Placement) -> int:
    steps = int(placed.calendar.grid.holding(np.array([end]))[0]) + 1
    if steps > limits.MAX_STEPS:
        raise InputError(
            f"Zeros up to the panel's end would make {steps:,} steps, over the limit of "
            f"{limits.MAX_STEPS:,}. Correct any mistyped date, or state a coarser --step."
        )
    return steps
