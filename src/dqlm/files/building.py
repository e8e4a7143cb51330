"""Turn the records of one id into a Series."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError, warn
from dqlm.files.records import Records, last_rows_of
from dqlm.series import Series, cycles, levels, limits
from dqlm.series.calendar import ticks_at
from dqlm.series.flags import yes_and_no
from dqlm.series.grid import Frequency
from dqlm.series.inference import MOST, distinct, infer_step
from dqlm.series.mistyped import LastRow
from dqlm.series.placing import (
    HOLD,
    Placement,
    Rules,
    fill_column,
    fill_gaps,
    fills_grid,
    place,
    step_of_changes,
)
from dqlm.series.series import mistyped_row
from dqlm.series.usage import applied
from dqlm.series.wording import counted, quoted

_REMEMBERED = 256
_ENOUGH_EVENTS = 10
_ENOUGH_CHANGES = 4


class Builder:
    def __init__(self, records: Records, rules: Rules) -> None:
        self._records = records
        self._rules = rules
        self._how = "last" if rules.gaps == "hold" else rules.combine
        self._placements: dict[bytes, Placement] = {}
        self._warned = False

    def build(self, rows: Ints, end: int | None = None) -> Series:
        """`end` is a tick that the series must reach, even if its rows stop before it."""
        records = self._records
        rules = self._rules
        if records.ids and (fault := records.ids.faults.get(int(records.ids.codes[rows[0]]))):
            raise InputError(fault)
        records.values.check(rows, records.where, None if records.wide else records.name)
        for name, column in records.columns.items():
            column.check(rows, records.where, name)
        observed = ~np.isnan(records.values.values[rows])
        if not observed.any():
            raise InputError(f"Every value of {quoted(records.name)} is missing.")
        if rules.gaps == "skip" and not observed.all():
            applied("gaps")
            rows = rows[observed | self._are_future(rows, observed)]
        placed = self._place(rows)
        if placed.doubt and not self._warned:  # Once is enough for a panel.
            self._warned = True
            warn(placed.doubt)
        least = 0 if end is None else _steps_to(end, placed)
        if least > placed.length:
            placed = replace(placed, length=least)
        values, notes = self._values(placed, records.values.values[rows])
        last_rows = self._last_rows.get(int(records.ids.codes[rows[0]]) if records.ids else 0, ())
        columns = self._columns(rows, placed)
        series = Series(values, placed.calendar, records.name, columns, notes, last_rows=last_rows)
        stated = placed.positions
        if records.wide:  # Every cell is a row there, and an empty one is a gap.
            stated = stated[~np.isnan(records.values.values[rows])]
        series = self._trim(series, placed, least, cut=notes != placed.notes)
        if placed.order is not None and self._how != "last":
            earliest = records.stamps.take(rows[placed.order[:1]])
            grid = placed.calendar.grid
            is_late = (
                earliest.ticks(grid.step, utc=grid.utc)[0]
                > ticks_at(series.calendar, np.arange(1))[0]
            )
            series = replace(series, starts_midway=bool(is_late))
        return self._fill_gaps(series, placed, stated)

    def blank(self, rows: Ints) -> Series:
        """A series that has no value yet but zeros, on the steps of its rows."""
        records = self._records
        for name, column in records.columns.items():
            column.check(rows, records.where, name)
        placed = self._place(rows)
        values = placed.spread(records.values.values[rows], "max")
        return Series(values, placed.calendar, records.name, self._columns(rows, placed))

    def _columns(self, rows: Ints, placed: Placement) -> dict[str, Floats]:
        columns = {}
        for name, column in self._records.columns.items():
            merged = self._merged(column.values[rows], placed)
            columns[name] = fill_column(merged, placed.positions, self._rules.gaps, np.zeros(0))
        return columns

    def _merged(self, x: Floats, placed: Placement) -> Floats:
        """A step has its rows' mean. Levels have none, so the first counts, or any yes."""
        if self._how in ("first", "last"):
            return placed.spread(x, self._how)
        if placed.order is None or not levels.is_category(x):
            return placed.spread(x, "mean")
        first = placed.spread(x, "first")
        yes, _ = yes_and_no(x) or (np.nan, np.nan)
        return np.where(placed.spread(1.0 * (x == yes), "max") > 0, yes, first)

    def refuse_scattered(self) -> None:
        """Rows that seldom follow each other are changes or events, and not what is left of a
        series. The longest series speaks for a panel."""
        records = self._records
        rules = self._rules
        codes = records.ids.codes if records.ids else None
        if rules.gaps != "missing" or rules.step or records.wide:
            return
        rows = slice(None) if codes is None else codes == np.bincount(codes).argmax()
        stamps = records.stamps.take(rows)
        step = self.usual_step
        gaps = np.diff(distinct(stamps.wall)) / step.length
        if (
            len(gaps) >= _ENOUGH_CHANGES
            and np.mean(gaps > 1.5) > MOST
            and gaps.mean() > 1 / (1 - MOST)
        ):
            raise InputError(
                f"The rows lie about {np.median(gaps):,.0f} steps apart ({cycles.name(step)}), so "
                f"most steps have none. {HOLD} If no row means zero, pass --gaps zero, and to take "
                "each row as a step, --gaps skip. If the values are missing, state the --step."
            )

    @cached_property
    def _last_rows(self) -> dict[int, tuple[LastRow, ...]]:
        """By the code of their series."""
        records = self._records
        observed = ~np.isnan(records.values.values)
        codes = records.ids.codes if records.ids else np.zeros(len(observed), dtype=np.int64)
        found: dict[int, tuple[LastRow, ...]] = {}
        for row, last in last_rows_of(records).items():
            for code in codes[
                observed & (records.stamps.wall == records.stamps.wall[row])
            ].tolist():
                found[code] = (*found.get(code, ()), last)
        return found

    @cached_property
    def end(self) -> int | None:
        """The last tick of any readable series, to which a panel's gaps are filled."""
        records = self._records
        if records.ids is None or not self._rules.fills_gaps:
            return None
        observed = ~np.isnan(records.values.values)
        rows = list(records.ids.rows().values())
        ends = pd.Series(records.stamps.wall[observed]).groupby(records.ids.codes[observed]).max()
        for code in ends.sort_values(ascending=False, kind="stable").index:
            with suppress(InputError):
                series = self.build(rows[code])
                # One mistyped date must not run every series on to it.
                if records.wide or not mistyped_row(series, self._rules.gaps):
                    return int(series.calendar.grid.ticks(np.array([len(series) - 1]))[0])
        return None

    @cached_property
    def usual_step(self) -> Frequency:
        """The step of the panel as a whole, for series too short or sparse to show their own."""
        records = self._records
        pooled = infer_step(records.stamps)
        if self._rules.gaps == "hold":
            return step_of_changes(records.stamps, pooled)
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
        values = placed.spread(given, self._how)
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
            applied("gaps")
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

    def _fill_gaps(self, series: Series, placed: Placement, stated: Ints) -> Series:
        """The `stated` steps have a row, and keep their NaN."""
        if not self._rules.fills_gaps:
            return series
        moved = series.calendar.grid.origin - placed.calendar.grid.origin
        stated = stated - moved // placed.calendar.grid.step.size
        values = fill_gaps(series.values, stated, self._rules.gaps)
        if not (count := int(np.isnan(series.values).sum() - np.isnan(values).sum())):
            return series
        how = "set to zero" if self._rules.gaps == "zero" else "held at the last value"
        return replace(
            series, values=values, notes=(*series.notes, f"{counted(count, 'gap')} {how}")
        )


def _steps_to(end: int, placed: Placement) -> int:
    steps = int(placed.calendar.grid.holding(np.array([end]))[0]) + 1
    if steps > limits.MAX_STEPS:
        raise InputError(
            f"Filling gaps up to the panel's end would make {steps:,} steps, over the limit of "
            f"{limits.MAX_STEPS:,}. Correct any mistyped date, or state a coarser --step."
        )
    return steps
