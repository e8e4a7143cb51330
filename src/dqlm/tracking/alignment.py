"""Sort rows into those that are new and those that are not, and put the new ones on their steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.series import limits
from dqlm.series.calendar import locate_ticks, ticks_at, ticks_of
from dqlm.series.mistyped import LastRow, count_mistyped, longest_wait, time_to_believe
from dqlm.series.placing import fill_column, fill_gaps, held
from dqlm.series.regressors import MOST_FUTURE_STEPS, spread
from dqlm.series.wording import counted, listed
from dqlm.tracking.filtering import on_calendar
from dqlm.tracking.revisions import check_old_rows
from dqlm.tracking.rows import Rows
from dqlm.tracking.state import REMEMBERED, TrackerState


@dataclass(frozen=True)
class AlignedRows:
    """New rows on the tracker's next steps, with NaN where nothing is known."""

    state: TrackerState
    values: Floats
    columns: Mapping[str, Floats]
    """They may reach past the values."""
    warnings: list[str]
    seen: int = 0
    """How many rows had been taken in before."""
    unchecked: int = 0
    """How many of those could not be compared."""


def align_rows(state: TrackerState, rows: Rows) -> AlignedRows:
    """It raises `Revised` if they contradict the steps that were taken in."""
    start = state.forecaster.position
    warnings = list[str]()
    if rows.stamps is None or not len(rows):
        rows = rows.take(~np.isnan(rows.values)) if state.gaps == "skip" else rows
        return _fill(state, rows, np.arange(len(rows)), warnings)
    state, rows = _without_mistyped(state, rows, warnings)
    if not len(rows):
        return _fill(state, rows, np.arange(0), warnings)
    rows, positions = _in_order(state, *_locate(state, rows, warnings), warnings)
    old = (positions < start) & ~np.isnan(rows.values)
    unchecked = 0
    is_whole = old.copy()
    if rows.partial is not None:
        is_whole &= (rows.times.wall != rows.partial.wall) | (positions == start - state.steps)
    if is_whole.any():
        valued = positions[~np.isnan(rows.values)]
        blank = positions[
            np.isnan(rows.values) & (positions > valued[0]) & (positions < valued[-1])
        ]
        unchecked, late = check_old_rows(state, rows.take(is_whole), positions[is_whole], blank)
        warnings += late
    rows = rows.take(positions >= start)
    offsets = positions[positions >= start] - start
    if offsets.max(initial=0) >= limits.MAX_STEPS:
        last = rows.times.label(len(rows) - 1)
        raise InputError(f"{last} is over {limits.MAX_STEPS:,} steps ahead. Correct it.")
    if state.gaps == "skip" and len(rows):
        state, rows = _extend_calendar(state, rows, offsets)
        offsets = np.arange(len(rows))
    aligned = _fill(state, rows, offsets, warnings)
    return replace(aligned, seen=int(old.sum()), unchecked=unchecked + int((old & ~is_whole).sum()))


def _named(rows: Rows, which: Bools) -> str:
    return listed(map(rows.times.label, np.flatnonzero(which)), int(which.sum()))


def _locate(state: TrackerState, rows: Rows, warnings: list[str]) -> tuple[Rows, Ints]:
    """Each row's position on the calendar. Rows that are off its steps are left out."""
    calendar = state.forecaster.calendar
    start = state.forecaster.position
    ticks = ticks_of(calendar, rows.times)
    positions, is_step = locate_ticks(calendar, ticks)
    if state.gaps == "skip":  # Every later time is a step, however near or far.
        later = ticks > ticks_at(calendar, np.array([start - 1]))[0]
        ranks = np.unique(ticks[later], return_inverse=True)[1]
        positions[later] = start + ranks
        is_step[later] = True
        # The calendar has dropped earlier times, and its grid cannot tell which were steps.
        earlier = ticks < ticks_at(calendar, np.array([0]))[0]
        positions[earlier] = np.minimum(positions[earlier], -1)
        is_step[earlier] = True
    elif calendar.grid.step.unit in ("number", "microsecond"):
        is_step &= calendar.grid.offsets(ticks)[1] == 0
    if (strays := ~is_step & ~np.isnan(rows.values)).any():
        warnings.append(
            f"Left out {counted(int(strays.sum()), 'row')} off the tracker's steps "
            f"({calendar.describe()}): {_named(rows, strays)}."
        )
    return rows.take(is_step), positions[is_step]


def _in_order(
    state: TrackerState, rows: Rows, positions: Ints, warnings: list[str]
) -> tuple[Rows, Ints]:
    """By time. Of the rows for one step, the last that has a value holds."""
    steps = ticks_of(state.forecaster.calendar, rows.times) if state.gaps == "skip" else positions
    if (np.diff(steps) > 0).all():
        return rows, positions
    order = np.lexsort((~np.isnan(rows.values), steps))
    rows = rows.take(order)
    positions = positions[order]
    is_last = np.append(np.diff(steps[order]) != 0, True)
    replaced = ~is_last & (np.abs(np.diff(rows.values, append=np.nan)) > 0)
    if (replaced := replaced & (positions >= state.forecaster.position)).any():
        warnings.append(f"Two values were given for {_named(rows, replaced)}. The later one holds.")
    return rows.take(is_last), positions[is_last]


def rows_after(state: TrackerState, rows: Rows) -> Rows:
    """Without those for the steps that are final."""
    rows, positions = _locate(state, rows, [])
    return rows.take(positions >= state.forecaster.position)


def refusal(row: LastRow, behind: str) -> InputError:
    return InputError(
        f"The time {row.time.label(0)} in {row.where} lies far ahead of {behind}, so it may be "
        "mistyped. Correct it. If it is right, add a row with no value for the step before it."
    )


def _without_mistyped(
    state: TrackerState, rows: Rows, warnings: list[str]
) -> tuple[TrackerState, Rows]:
    """A row far ahead would make the following ones late, so others must bear it out."""
    if not rows.last_rows:
        return state, rows
    calendar = state.forecaster.calendar
    start = state.forecaster.position
    last = start - 1 + (0 if state.provisional is None else len(state.provisional.values))
    ticks = np.concatenate([ticks_of(calendar, row.time) for row in rows.last_rows])
    reached, stray = ticks_at(calendar, np.array([last, start + (state.stray or 0)])).tolist()
    follows_stray = state.stray and rows.is_live and ticks[0] > stray
    if follows_stray and ticks[0] - stray >= time_to_believe(stray - reached, calendar):
        reached = stray
        follows_stray = False
    gaps = np.minimum([row.gap for row in rows.last_rows], ticks - reached).tolist()
    if max(gaps) <= calendar.grid.step.length:
        return state, rows
    known = state.values[-min(state.steps, REMEMBERED) :]
    count = count_mistyped(gaps, longest_wait(calendar, start, known, state.gaps), calendar)
    if count and not rows.is_live:
        raise refusal(rows.last_rows[count - 1], f"the last step, {calendar.label(last)}")
    for row, tick in zip(rows.last_rows[:count], ticks, strict=False):
        if (own := (ticks_of(calendar, rows.times) == tick) & ~np.isnan(rows.values)).any():
            warnings.append(
                f"Left out {row.time.label(0)} in {row.where} as a mistyped time, far ahead of "
                f"{calendar.label(last)}. If it is right, the rows after it will move the clock."
            )
            rows = rows.take(~own)
            if not follows_stray:
                position = int(locate_ticks(calendar, np.array([tick]))[0][0])
                state = replace(state, stray=position - start)
    return state, rows


def _extend_calendar(state: TrackerState, rows: Rows, offsets: Ints) -> tuple[TrackerState, Rows]:
    """Where gaps are skipped, the times of the values become the next steps."""
    calendar = state.forecaster.calendar
    start = state.forecaster.position
    observed = ~np.isnan(rows.values)
    ahead = offsets > offsets[observed].max(initial=-1)
    ticks = ticks_of(calendar, rows.times)
    given = np.isfinite([*rows.columns.values(), rows.values]).any(axis=0)
    keep = observed | (ahead & given)
    if not keep.any():
        return state, rows.take(keep)
    kept = np.r_[ticks_at(calendar, np.arange(start)), ticks[keep]]
    if len(calendar.kept) <= start or kept[start] != calendar.kept[start]:
        state = replace(state, future_columns={})  # They were for other times.
    return on_calendar(state, replace(calendar, kept=tuple(kept.tolist()))), rows.take(keep)


def _fill(state: TrackerState, rows: Rows, offsets: Ints, warnings: list[str]) -> AlignedRows:
    """Lay the rows out on consecutive steps, with the regressors that were known for them."""
    counting = ~np.isnan(rows.values) if rows.open_ended else np.ones(len(rows), dtype=bool)
    steps = int(offsets[counting].max(initial=-1)) + 1
    values = spread(rows.values, offsets, 0, steps)
    if state.gaps in ("zero", "hold"):
        values = fill_gaps(values, offsets, state.gaps, held(state.values)[-1])
    reach = min(int(offsets.max(initial=-1)) + 1, steps + MOST_FUTURE_STEPS)
    columns = {}
    for name in state.columns:
        known = state.future_columns.get(name, np.zeros(0))
        column = np.r_[known, np.full(max(reach - len(known), 0), np.nan)]
        if name in rows.columns:
            given = spread(rows.columns[name], offsets, 0, len(column))
            column = np.where(np.isnan(given), column, given)
        elif name != state.model.censored and np.isnan(column[:steps][~np.isnan(values)]).any():
            raise InputError(f"The model needs the column {name!r}. Pass it: update(y, X).")
        before = state.columns[name][-state.steps :]
        column[:steps] = fill_column(column[:steps], offsets, state.gaps, before)
        columns[name] = column
    return AlignedRows(state, values, columns, warnings)
