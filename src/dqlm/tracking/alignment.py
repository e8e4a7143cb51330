"""Sort rows into those that are new and those that are not, and put the new ones on their steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.series import limits
from dqlm.series.calendar import locate_ticks, ticks_at, ticks_of
from dqlm.series.regressors import MOST_FUTURE_STEPS, spread
from dqlm.series.wording import counted, listed, quoted
from dqlm.tracking.checksums import compare
from dqlm.tracking.filtering import on_calendar
from dqlm.tracking.rows import Rows
from dqlm.tracking.state import REMEMBERED, TrackerState

_FAR = 1000
"""A jump longer than this, and than the series so far, may be a mistyped date."""
_SIZEABLE, _NEARLY_ALL, _OTHER_SIZE = 8, 0.9, 20
"""The overlap, its share that differs and the ratio of sizes that mark another series."""
_REMEDY = (
    "The tracker cannot go back. To use them, fit again from the whole series, with enough steps "
    "provisional (--provisional)."
)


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
    start, warnings = state.forecaster.position, list[str]()
    if rows.stamps is None or not len(rows):
        rows = rows.take(~np.isnan(rows.values)) if state.gaps == "skip" else rows
        return _fill(state, rows, np.arange(len(rows)), warnings)
    rows, positions = _locate(state, rows, warnings)
    state, credible = _without_mistyped(state, rows, positions - start, warnings)
    rows, positions = rows.take(credible), positions[credible]
    # A row is new if it lies past every value before it, so batches and single rows agree.
    observed = ~np.isnan(rows.values)
    reached = np.maximum.accumulate(np.r_[start - 1, np.where(observed, positions, start - 1)])[:-1]
    new = positions > reached
    old = ~new & observed
    forgotten = old & (positions < start - min(REMEMBERED, state.steps))
    checked, unchecked = old & ~forgotten, 0
    if forgotten.any():
        unchecked = _check_forgotten(state, rows.take(forgotten), positions[forgotten], warnings)
    if checked.any():
        before = _values_at(state, positions[checked], positions[new], rows.values[new])
        _refuse_another_series(state.name, rows.take(checked), before)
        warnings += _differences(rows.take(checked), before)
    rows, offsets = rows.take(new), positions[new] - start
    if state.gaps == "skip" and len(rows):
        state, rows = _extend_calendar(state, rows, offsets)
        offsets = np.arange(len(rows))
    aligned = _fill(state, rows, offsets, warnings)
    return replace(aligned, seen=int(old.sum()), unchecked=unchecked)


def _named(rows: Rows, which: Bools) -> str:
    return listed(map(rows.times.label, np.flatnonzero(which)), int(which.sum()))


def _locate(state: TrackerState, rows: Rows, warnings: list[str]) -> tuple[Rows, Ints]:
    """Each row's position on the calendar. Rows that are off its steps are left out."""
    calendar, start = state.forecaster.calendar, state.forecaster.position
    ticks = ticks_of(calendar, rows.times)
    positions, held = locate_ticks(calendar, ticks)
    if state.gaps == "skip":  # Every later time is a step, however near or far.
        later = ticks > ticks_at(calendar, np.array([start - 1]))[0]
        ranks = np.unique(ticks[later], return_inverse=True)[1]
        positions[later], held[later] = start + ranks, True
        # The calendar has dropped earlier times, and its grid cannot tell which were steps.
        earlier = ticks < ticks_at(calendar, np.array([0]))[0]
        positions[earlier], held[earlier] = np.minimum(positions[earlier], -1), True
    elif calendar.grid.step.unit in ("number", "microsecond"):
        held &= calendar.grid.offsets(ticks)[1] == 0
    if (strays := ~held & ~np.isnan(rows.values)).any():
        warnings.append(
            f"Left out {counted(int(strays.sum()), 'row')} off the tracker's steps "
            f"({calendar.describe()}): {_named(rows, strays)}."
        )
    return rows.take(held), positions[held]


def _without_mistyped(
    state: TrackerState, rows: Rows, offsets: Ints, warnings: list[str]
) -> tuple[TrackerState, Bools]:
    """Which rows to keep. A tracker cannot go back, so a far jump needs a second row after it."""
    far, keep = max(_FAR, state.steps), np.ones(len(rows), dtype=bool)
    if np.abs(np.diff(np.maximum(offsets, 0), prepend=0)).max(initial=0) <= far:
        return state, keep
    reached, stray = 0, state.stray
    for row, offset in enumerate(offsets.tolist()):
        if offset - reached > far:
            following = offsets[row + 1] if row + 1 < len(offsets) else offset
            earlier = stray is not None and 0 < offset - stray <= far
            confirmed = earlier or 0 < following - offset <= far
            keep[row] = confirmed and offset < limits.MAX_STEPS
            stray = None if keep[row] else offset
        reached = max(reached, offset) if keep[row] else reached
    if not keep.all():
        warnings.append(
            f"Left out {_named(rows, ~keep)}, over {far:,} steps ahead, as a mistyped time. "
            "If it is right, the next row after it will move the clock there."
        )
    return replace(state, stray=stray), keep


def _check_forgotten(state: TrackerState, rows: Rows, positions: Ints, warnings: list[str]) -> int:
    """Compare rows from before the remembered steps. Return how many could not be."""
    if state.checksums is None:
        return len(rows)
    calendar, label = state.forecaster.calendar, rows.times.label
    skips = state.gaps == "skip"
    ticks = ticks_of(calendar, rows.times) if skips else ticks_at(calendar, positions)
    compared, spans = compare(state.checksums, ticks, rows.values)
    if spans:
        where = (f"at {label(a)}" if a == b else f"from {label(a)} to {label(b)}" for a, b in spans)
        warnings.append(
            f"Left out revised or late values, at least one {listed(where, len(spans))}. Only "
            f"checksums are kept of steps more than {REMEMBERED} back. {_REMEDY}"
        )
    return int((~compared).sum())


def _values_at(state: TrackerState, wanted: Ints, positions: Ints, values: Floats) -> Floats:
    """What was taken in at these steps, earlier or from this batch."""
    start = state.forecaster.position
    known = dict(zip(range(start - REMEMBERED, start), state.values.tolist(), strict=True))
    known.update(zip(positions.tolist(), values.tolist(), strict=True))
    absent = 0.0 if state.gaps == "zero" else np.nan
    return np.array([known.get(position, absent) for position in wanted.tolist()])


def _revised(values: Floats, before: Floats) -> Bools:
    # Text with fifteen digits does not bring back every bit.
    return ~np.isnan(before) & ~np.isclose(values, before, rtol=1e-12, atol=0)


def _refuse_another_series(name: str, rows: Rows, before: Floats) -> None:
    """Raise if nearly all old values differ, and so does the name or the size.

    A series that was only rebased differs everywhere too, but keeps both.
    """
    known, revised = ~np.isnan(before), _revised(rows.values, before)
    if known.sum() < _SIZEABLE or revised.sum() < _NEARLY_ALL * known.sum():
        return
    old, new = (float(np.abs(values[known]).mean()) for values in (before, rows.values))
    if rows.name not in (name, Rows.name):
        sign = f"the column is {quoted(rows.name)}"
    elif max(old, new) > _OTHER_SIZE * min(old, new):
        sign = f"they average {new:.3g} in size, not {old:.3g}"
    else:
        return
    raise InputError(
        f"This is not the series {quoted(name)} that the state follows: {revised.sum():,} of "
        f"{known.sum():,} earlier values differ, and {sign}. Check --value, or use another state."
    )


def _differences(rows: Rows, before: Floats) -> list[str]:
    """Warnings for old rows that were revised, or that fill a step which was missing."""
    late = np.isnan(before)
    revised = np.flatnonzero(_revised(rows.values, before))
    warnings = []
    if len(revised):
        changes = (
            f"{rows.times.label(row)} ({before[row]:.10g} is now {rows.values[row]:.10g})"
            for row in revised
        )
        count = counted(len(revised), "revised value")
        warnings.append(f"Left out {count}: {listed(changes, len(revised))}. {_REMEDY}")
    if late.any():
        count = counted(int(late.sum()), "value")
        warnings.append(f"Left out {count} that came out of order: {_named(rows, late)}. {_REMEDY}")
    return warnings


def _extend_calendar(state: TrackerState, rows: Rows, offsets: Ints) -> tuple[TrackerState, Rows]:
    """Where gaps are skipped, the times of the values become the next steps."""
    calendar, start = state.forecaster.calendar, state.forecaster.position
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
    values = np.full(steps, 0.0 if state.gaps == "zero" else np.nan)
    inside = offsets < steps
    values[offsets[inside]] = rows.values[inside]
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
        columns[name] = column
    return AlignedRows(state, values, columns, warnings)
