"""Put rows on the steps of a calendar: gaps, repeats, strays and resampling."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.series import cycles, limits
from dqlm.series.calendar import Calendar
from dqlm.series.flags import yes_and_no
from dqlm.series.grid import DAY, Frequency, Grid
from dqlm.series.inference import MOST, align, distinct, infer_step
from dqlm.series.stamps import Stamps, Style
from dqlm.series.usage import applied
from dqlm.series.wording import RowNamer, counted, listed, option, row_number

Gaps: TypeAlias = Literal["missing", "zero", "hold", "skip"]
Combine: TypeAlias = Literal["sum", "mean", "median", "min", "max", "first", "last"]
HOLD = "If a row stands for a change, which lasts until the next, pass --gaps hold."


@dataclass(frozen=True, slots=True)
class Rules:
    """The user's choices. See `dqlm.read` for their meaning."""

    step: Frequency | None = None
    gaps: Gaps = "missing"
    combine: Combine | None = None
    snap: bool = False

    @property
    def fills_gaps(self) -> bool:
        return self.gaps in ("zero", "hold")


@dataclass(frozen=True, slots=True, eq=False)
class Placement:
    """The position of each row on a calendar."""

    calendar: Calendar
    positions: Ints
    length: int
    notes: tuple[str, ...] = ()
    order: Ints | None = None
    """If some step holds several rows, the rows from the earliest to the latest."""
    resampled: bool = False
    source: Grid | None = None
    """The finer grid that resampled rows lay on, unless they are scattered events."""
    doubt: str | None = None
    """A warning about the step."""

    def spread(self, values: Floats, how: Combine | None = None) -> Floats:
        """One value a step from one value a row."""
        spread = np.full(self.length, np.nan)
        if self.order is None:
            spread[self.positions] = values
            return spread
        groups = pd.Series(values[self.order]).groupby(self.positions[self.order])
        merged = groups.sum(min_count=1) if how == "sum" else groups.agg(how or "mean")
        spread[merged.index.to_numpy()] = merged.to_numpy()
        return spread

    def rows_expected(self) -> Ints:
        """How many rows a complete step has, after resampling."""
        assert self.source is not None
        margin = self.calendar.grid.ticks(np.array([-2, self.length + 2]))
        first, last = self.source.holding(margin)
        fine = self.source.ticks(np.arange(first, last + 1))
        coarse = self.calendar.grid.holding(fine)
        return np.bincount(coarse[(coarse >= 0) & (coarse < self.length)], minlength=self.length)


def fill_gaps(values: Floats, stated: Ints, gaps: str, before: float = np.nan) -> Floats:
    """Fill the steps that have no row. The `stated` ones have one, and keep their NaN.

    `before` is the value that is in force before the first step.
    """
    if gaps not in ("zero", "hold"):
        return values
    is_gap = np.isnan(values)
    is_gap[stated[(stated >= 0) & (stated < len(values))]] = False
    if is_gap.any():
        applied("gaps")
    return np.where(is_gap, 0.0 if gaps == "zero" else held(values, before), values)


def fill_column(x: Floats, stated: Ints, gaps: str, before: Floats) -> Floats:
    """A regressor on the steps that `fill_gaps` fills, after its earlier values `before`.

    It keeps its last value, except that where nothing happened, a yes or no is no.
    """
    if gaps == "zero":
        is_stated = np.isin(np.arange(len(x)), stated)
        if flag := yes_and_no(np.append(before, x[is_stated])):
            return np.where(is_stated | (x == x), x, flag[1])
    if gaps in ("zero", "hold"):
        return fill_gaps(x, stated, "hold", held(np.append(np.nan, before))[-1])
    return x


def held(values: Floats, before: float = np.nan) -> Floats:
    """With the last known value in each gap."""
    whole = np.r_[before, values]
    return whole[np.maximum.accumulate(np.where(np.isnan(whole), 0, np.arange(len(whole))))][1:]


def step_of_changes(stamps: Stamps, step: Frequency) -> Frequency:
    """Changes come on any day, so they have a longer step only if every one falls on it."""
    if step.unit in ("number", "microsecond"):
        return step
    days = stamps.ticks(step, utc=False) // DAY
    grid = align(stamps, step)
    is_on = grid.ticks(grid.holding(days * DAY)) // DAY == days
    return (
        step
        if is_on.all() and (step.unit == "month" or step.length == 7 * DAY)
        else Frequency("day")
    )


def place(
    stamps: Stamps, rules: Rules, where: RowNamer = row_number, usual: Frequency | None = None
) -> Placement:
    """Find the calendar of some rows. `usual` is the step of the other series in a panel."""
    if rules.step and stamps.style.period and rules.step != stamps.precision:
        stamps = replace(stamps, style=Style())  # Resampled periods become their first dates.
    step = _stated_step(stamps, rules.step) or usual or infer_step(stamps)
    if rules.gaps == "hold" and not rules.step:
        step = step_of_changes(stamps, step)
    gaps = np.diff(distinct(stamps.wall)) if rules.step else ()
    resampled = len(gaps) > 0 and bool(np.median(gaps) < 0.75 * step.length)
    grid = _calendar_bins(stamps, step) if resampled else align(stamps, step)
    ticks = stamps.ticks(step, utc=grid.utc)
    is_log = rules.gaps == "hold" and bool(rules.step or step.unit == "day")
    if is_log and np.mean(grid.ticks(grid.holding(ticks)) == ticks) < MOST:
        grid = _calendar_bins(stamps, step)
        ticks = stamps.ticks(step, utc=grid.utc)
    if rules.gaps == "skip" and not (resampled or rules.snap or rules.combine):
        if len(kept := distinct(ticks)) < len(ticks):
            raise _repeats(stamps, ticks, where)
        return Placement(_keeping(grid, stamps.style, kept), kept.searchsorted(ticks), len(kept))
    if resampled or is_log:
        indices = grid.holding(ticks)
        notes = list[str]()
    else:
        indices, notes = _nearest(stamps, grid, rules, where)
    steps = distinct(indices)
    order = None
    if len(steps) < len(indices):
        if rules.combine is None and not (is_log and len(distinct(ticks)) == len(ticks)):
            raise _repeats(stamps, ticks if is_log else indices, where, resampled and not is_log)
        applied("combine")
        how = rules.combine or "last"
        notes.append(f"{len(indices):,} rows combined into {len(steps):,} by {how}")
        order = _in_time(stamps.wall if stamps.utc is None else stamps.utc)
    if rules.gaps == "skip":
        calendar = _keeping(grid, stamps.style, grid.ticks(steps))
        return Placement(calendar, steps.searchsorted(indices), len(steps), tuple(notes), order)
    first = int(steps[0])
    length = int(steps[-1]) - int(steps[0]) + 1
    calendar = Calendar(grid.shifted(first), stamps.style)
    doubt = None
    if length > len(steps):
        _check_span(stamps, grid, indices, steps, rules, where)
        if rules.step is None and rules.gaps == "missing":
            doubt = _uneven_steps(calendar, steps - first)
    placed = Placement(calendar, indices - first, length, tuple(notes), order, doubt=doubt)
    source = _dense_grid(stamps) if resampled else None
    return replace(placed, resampled=resampled and not grid.utc, source=source)


def _in_time(ticks: Ints) -> Ints:
    """Rows of one time keep their order, which is reversed if the newest come first."""
    moves = np.diff(ticks)
    rows = np.arange(len(ticks))
    return np.lexsort((-rows if (moves < 0).sum() > (moves > 0).sum() else rows, ticks))


def _uneven_steps(calendar: Calendar, steps: Ints) -> str | None:
    """Refuse retail months, and describe a run of equal gaps that chance would not leave."""
    gaps = np.diff(steps)
    retail = calendar.grid.step == Frequency("day", 7) and len(gaps) > 3 and gaps.min() == 4
    if retail and np.isin(gaps, (4, 5)).mean() >= MOST:
        raise InputError(
            "The steps are uneven: the rows are 4 or 5 weeks apart, as the months of a retail "
            "calendar are. Write the times as months, such as 2020-01, or take the rows in order "
            "with --time none. If the weeks between are missing, pass --step week."
        )
    # Months differ in length, so gaps within an eighth of each other count as equal.
    starts = np.flatnonzero(np.r_[True, 8 * np.abs(np.diff(gaps)) > gaps[1:], True])
    lengths = np.diff(starts) * (gaps[starts[:-1]] > 1)
    start = int(starts[lengths.argmax()])
    length = int(lengths.max())
    others = np.delete(gaps, slice(start, start + length)) > 1
    chance = (others.sum() + 1) / (len(others) + 1)
    if length < 3 or chance > 1 - MOST or len(gaps) * chance**length > 0.01:
        return None
    first, last = (calendar.label(int(steps[row])) for row in (start, start + length))
    return (
        f"The step changed: the rows are {calendar.describe()}, but from {first} to {last} they "
        f"are {gaps[start]} steps apart, and the steps between are read as missing. If those rows "
        "are totals, sum all to the longer step, as in --step week --combine sum, or read one part."
    )


def fills_grid(stamps: Stamps, step: Frequency) -> bool:
    """Whether there are enough times, with few enough gaps, to be sure of this step."""
    if len(stamps) < 6:
        return False
    grid = align(stamps, step)
    return cycles.density(distinct(grid.holding(stamps.ticks(step, utc=grid.utc)))) >= 0.9


def _stated_step(stamps: Stamps, step: Frequency | None) -> Frequency | None:
    kind = stamps.style.kind
    if step is None or stamps.style.is_numeric == (step.unit == "number"):
        return step
    if kind == "year" and step.unit == "month" and step.size % 12 == 0:
        return Frequency("number", step.size // 12)
    example = "1" if stamps.style.is_numeric else "day"
    raise InputError(
        f"The times are {kind}s, such as {stamps.label(0)}, so the step cannot be "
        f"'{cycles.name(step)}'. Leave it out, or state one like {option('step', example)}."
    )


def _calendar_bins(stamps: Stamps, step: Frequency) -> Grid:
    """Bins that start where people expect: at midnight, on Monday, in January."""
    if step.unit == "number":
        return Grid(step, int(stamps.wall.min()))
    if step.unit == "microsecond" and stamps.utc is not None and step.size <= DAY // 24:
        return Grid(step, int(stamps.utc[0] - stamps.wall[0]) % step.size, utc=True)
    return Grid(step, origin=4 if step.unit == "day" and step.size % 7 == 0 else 0)


def _dense_grid(stamps: Stamps) -> Grid | None:
    """The rows' own grid, if they fill most of it. Scattered events have none."""
    grid = align(stamps, infer_step(stamps))
    steps = distinct(grid.holding(stamps.ticks(grid.step, utc=grid.utc)))
    regular = len(steps) == len(stamps) and cycles.density(steps) >= 0.8
    clocks_change = grid.utc and np.ptp(stamps.wall - stamps.ticks(grid.step, utc=True))
    return replace(grid, utc=False) if regular and not clocks_change else None


def _nearest(stamps: Stamps, grid: Grid, rules: Rules, where: RowNamer) -> tuple[Ints, list[str]]:
    """The nearest step to each time, and a note if some were moved."""
    ticks = stamps.ticks(grid.step, utc=grid.utc)
    below, left_over = grid.offsets(ticks)
    strays = np.flatnonzero((left_over != 0) | ~grid.is_open(ticks))
    if not len(strays):
        return below, []
    up = 2 * left_over > grid.step.size
    indices = below + up
    # A lone stray whose nearest step is taken belongs to the empty step on its other side.
    other = (below + ~up)[strays]
    crowded = pd.Index(indices).duplicated(keep=False)[strays]
    lone = ~pd.Index(other).duplicated(keep=False) & (left_over[strays] != 0)
    inside = (other > indices.min()) & (other < indices.max())
    moved = crowded & lone & inside & ~np.isin(other, indices)
    indices[strays[moved]] = other[moved]
    named = listed((f"{stamps.label(row)} ({where(row)})" for row in map(int, strays)), len(strays))
    collide = len(distinct(indices)) < len(indices)
    if not (rules.snap or rules.combine):
        remedy = (
            f"At the nearest steps, times would be repeated. Combine those rows with "
            f"{option('combine', 'mean')}, or sum, median, min, max, first or last"
            if collide
            else f"Move each to the nearest free step with {option('snap')}"
        )
        raise InputError(
            f"{counted(len(strays), 'time')} off the grid ({cycles.name(grid.step)}): {named}. "
            f"{remedy}. "
            "If the step is another, state it with --step; if there is none, pass --gaps skip. "
            f"{HOLD}"
        )
    applied("snap" if rules.snap else "combine")
    return indices, [f"{counted(len(strays), 'time')} moved onto the grid"]


def _repeats(stamps: Stamps, keys: Ints, where: RowNamer, resampled: bool = False) -> InputError:
    remedy = f"{option('combine', 'sum')}, or mean, median, min, max, first or last"
    if resampled:
        return InputError(f"Each step holds several rows. Say how to combine them: {remedy}.")
    again = np.flatnonzero(pd.Index(keys).duplicated())
    firsts = (int((keys == keys[row]).argmax()) for row in again)
    named = (
        f"{stamps.label(row)} ({where(first)} and {where(row)})"
        for first, row in zip(firsts, map(int, again), strict=True)
    )
    return InputError(
        f"Times are repeated: {listed(named, len(again))}. Combine them with {remedy}. "
        f"If the rows belong to different series, name the column that tells them apart with --id. "
        "If they belong to different tables, put each in a file of its own."
    )


def _keeping(grid: Grid, style: Style, kept: Ints) -> Calendar:
    grid = grid.shifted(int(grid.holding(kept[:1])[0]))
    no_gaps = (grid.ticks(np.arange(len(kept))) == kept).all()
    if not no_gaps:
        applied("gaps")
    return Calendar(grid, style, () if no_gaps else tuple(kept.tolist()))


def _check_span(
    stamps: Stamps, grid: Grid, indices: Ints, steps: Ints, rules: Rules, where: RowNamer
) -> None:
    """Refuse the vast, empty calendar that a mistyped date or irregular times imply."""
    length = int(steps[-1]) - int(steps[0]) + 1
    holes = np.diff(steps)
    widest = int(holes.argmax())
    hole = int(holes[widest])
    stray = (
        len(steps) >= 6
        and min(widest + 1, len(holes) - widest) <= 2
        and hole > max(limits.STRAY_FROM_STEPS, limits.MAX_STRAY_RATIO * (length - hole))
    )
    sparse = length > max(limits.SPARSE_FROM_STEPS, limits.MAX_STEPS_PER_ROW * len(steps))
    if length <= limits.MAX_STEPS and (
        rules.step or not (stray or (sparse and rules.gaps != "hold"))
    ):
        return
    before, after = (int((indices == steps[side]).argmax()) for side in (widest, widest + 1))
    limit = f", over the limit of {limits.MAX_STEPS:,}" if length > limits.MAX_STEPS else ""
    raise InputError(
        f"{counted(len(indices), 'row')} would span {length:,} steps ({cycles.name(grid.step)})"
        f"{limit}. The widest hole is from {stamps.label(before)} ({where(before)}) to "
        f"{stamps.label(after)} ({where(after)}). Correct the date if it is mistyped. Otherwise "
        f"state the step with --step, or take each row as a step with {option('gaps', 'skip')}. "
        f"{HOLD}"
    )
