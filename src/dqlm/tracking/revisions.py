"""Rows that contradict what a state has taken in.

A filter cannot go back, so the state is made again from the corrected series, fitted on as many
steps as it was at first. It is then the state that the right values would have given. That needs
the whole series, from the state's memory or from the rows. Otherwise the latest steps are fitted.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.series import Series
from dqlm.series.calendar import locate_ticks, ticks_at, ticks_of
from dqlm.series.wording import counted, listed, quoted
from dqlm.spec.components import Seasonal
from dqlm.spec.custom import Custom
from dqlm.spec.holidays import Holidays
from dqlm.spec.profile import Profile
from dqlm.tracking.checksums import Comparison, compare
from dqlm.tracking.filtering import remembered, with_marks
from dqlm.tracking.rows import Rows
from dqlm.tracking.state import REMEMBERED, TrackerState

_SIZEABLE, _NEARLY_ALL, _OTHER_SIZE = 8, 0.9, 20
"""The overlap, its share that differs and the ratio of sizes that mark another series."""
REMEDY = (
    "Give the whole series in one update, or start a new state from it. If the last steps are "
    "often revised, start that with --provisional."
)


@dataclass
class Revised(InputError):
    """Earlier steps have changed, and there is enough to make the state again."""

    before: Series
    after: Series
    """Both end at the state's last final step."""
    first: int
    """The first step of those that may differ."""
    fitted: int | None
    """How many steps to fit. None if the series no longer starts where it did."""
    what: str
    count: int
    seen: int

    def __str__(self) -> str:
        return f"The rows have {self.what}. Start a new state from the whole series."

    @property
    def warning(self) -> str:
        how = "Its later steps were worked out again."
        if self.fitted is None:
            how = f"The series was fitted again on its last {len(self.after):,} steps."
        return f"Took in {self.what}. {how}"


def check_old_rows(
    state: TrackerState, rows: Rows, positions: Ints, blank: Ints
) -> tuple[int, list[str]]:
    """Raise if they contradict the state. Return how many could not be compared, and warnings.

    `blank` are the positions among them that have no value.
    """
    calendar = state.forecaster.calendar
    start = state.forecaster.position
    ticks = (
        ticks_of(calendar, rows.times) if state.gaps == "skip" else ticks_at(calendar, positions)
    )
    is_recent = positions >= start - min(REMEMBERED, state.steps)
    older = compare(state.checksums, ticks[~is_recent], rows.values[~is_recent])
    recent = rows.take(is_recent)
    places = positions[is_recent] - start
    _refuse_another_series(state, recent, state.values[places])
    changes, late = _changes(state, recent, places)
    gone = _withdrawn(state, blank, len(recent))
    is_contradicted = bool(changes or older.spans or len(gone))
    if not (is_contradicted or late.any()):
        return older.unchecked, []

    parts = _describe(changes, recent, late, older, rows.take(~is_recent))
    if len(gone):
        parts.append(
            f"{counted(len(gone), 'withdrawn value')}: {listed(map(calendar.label, gone))}"
        )
    what = "; and ".join(parts)
    before, after, steps = _corrected(state, rows, ticks, older.since)
    after.values[gone - start] = np.nan
    is_whole = len(after) >= state.steps
    is_automatic = isinstance(state.forecaster.model, AutomaticModel)
    if not (is_contradicted or is_whole or is_automatic):
        # A late value contradicts nothing, so it is not worth the history that a fit would lose.
        return older.unchecked, [f"Left out {what}. {REMEDY}"]
    differing = [
        ticks[is_recent][[*changes, *np.flatnonzero(late)]],
        ticks[~is_recent][[a for a, _ in older.spans]],
        ticks_at(calendar, gone),
    ]
    first = np.concatenate(differing).min()
    if first < steps[0] or not (is_whole or _is_enough(state, len(after), is_automatic)):
        raise InputError(
            f"The rows have {what}. The state remembers too few steps to take that in. {REMEDY}"
        )
    fitted = state.fitted if is_whole else None
    count = len(changes) + int(late.sum()) + len(older.spans) + len(gone)
    raise Revised(before, after, int(steps.searchsorted(first)), fitted, what, count, len(rows))


def _withdrawn(state: TrackerState, blank: Ints, given: int) -> Ints:
    """The blanks that had a value, if they are few. Many are only the steps between two rows."""
    start = state.forecaster.position
    blank = blank[(blank < start) & (blank >= start - REMEMBERED)]
    gone = blank[~np.isnan(state.values[blank - start])]
    return gone if given >= _NEARLY_ALL * (given + len(gone)) else gone[:0]


def _differs(values: Floats, before: Floats) -> Bools:
    # Text with fifteen digits does not bring back every bit.
    return ~np.isnan(values + before) & ~np.isclose(values, before, rtol=1e-12, atol=0)


def _changes(state: TrackerState, rows: Rows, places: Ints) -> tuple[dict[int, str], Bools]:
    """How each revised row has changed, and which rows bring something that was missing."""
    before = state.values[places]
    changes = {
        int(row): f"{before[row]:.10g} is now {rows.values[row]:.10g}"
        for row in np.flatnonzero(_differs(rows.values, before))
    }
    late = np.isnan(before)
    for name, given in _columns(state, rows).items():
        known = state.columns[name][places]
        late |= np.isnan(known) & ~np.isnan(given)
        changes = (
            dict.fromkeys(np.flatnonzero(_differs(given, known)).tolist(), f"in {quoted(name)}")
            | changes
        )
    return changes, late


def _columns(state: TrackerState, rows: Rows) -> Mapping[str, Floats]:
    return with_marks(state.model, {n: x for n, x in rows.columns.items() if n in state.columns})


def _describe(
    changes: dict[int, str], recent: Rows, late: Bools, older: Comparison, forgotten: Rows
) -> list[str]:
    parts = []
    if changes:
        named = (f"{recent.times.label(row)} ({changes[row]})" for row in sorted(changes))
        parts.append(f"{counted(len(changes), 'revised value')}: {listed(named, len(changes))}")
    if count := int(late.sum()):
        named = (recent.times.label(row) for row in np.flatnonzero(late))
        parts.append(f"{counted(count, 'value')} that came out of order: {listed(named, count)}")
    if older.spans:
        label = forgotten.times.label
        spans = (
            f"at {label(a)}" if a == b else f"from {label(a)} to {label(b)}" for a, b in older.spans
        )
        parts.append(f"revised or late values, at least one {listed(spans, len(older.spans))}")
    return parts


def _refuse_another_series(state: TrackerState, rows: Rows, before: Floats) -> None:
    """Raise if nearly all old values differ, and so does the name or the size.

    A series that was only rebased differs everywhere too, but keeps both.
    """
    known = ~np.isnan(before)
    revised = _differs(rows.values, before)
    is_counted = rows.times.style.kind == "number" and len(rows) and rows.times.wall[0] == 0
    if is_counted and 2 * revised.sum() > known.sum():
        raise InputError(
            f"The rows are counted from 0, and {revised.sum():,} of the first {known.sum():,} are "
            "not those that the state took in. Give them times, or pass new values down a pipe."
        )
    nonzero = known & (before != 0)
    if state.gaps == "zero" and (gone := (nonzero & (rows.values == 0)).sum()) > max(
        nonzero.sum() / 2, 1
    ):
        raise InputError(
            f"With --gaps zero, these rows would make {gone:,} earlier values zero. Give every row "
            f"from {rows.times.label(0)} on, or only the new ones."
        )
    if known.sum() < _SIZEABLE or revised.sum() < _NEARLY_ALL * known.sum():
        return
    old, new = (float(np.abs(values[known]).mean()) for values in (before, rows.values))
    if rows.name not in (state.name, Rows.name):
        sign = f"the column is {quoted(rows.name)}"
    elif max(old, new) > _OTHER_SIZE * min(old, new):
        sign = f"they average {new:.3g} in size, not {old:.3g}"
    else:
        return
    raise InputError(
        f"This is not the series {quoted(state.name)} that the state follows: {revised.sum():,} of "
        f"{known.sum():,} earlier values differ, and {sign}. Check --value, or use another state."
    )


def _corrected(
    state: TrackerState, rows: Rows, ticks: Ints, since: int | None
) -> tuple[Series, Series, Ints]:
    """The series as it was and as it is, and its steps' ticks. The rows hold every step that the
    state has forgotten from `since` on."""
    known = remembered(state)
    calendar = known.calendar
    steps = ticks_at(known.calendar, np.arange(len(known)))
    if since is not None and since < steps[0]:
        if state.gaps == "skip":
            steps = np.append(np.unique(ticks[(ticks >= since) & (ticks < steps[0])]), steps)
            calendar = replace(calendar, kept=(*steps.tolist(), *calendar.kept[len(known) :]))
        else:
            calendar = calendar.shifted(int(locate_ticks(calendar, np.array([since]))[0][0]))
            steps = ticks_at(calendar, np.arange(locate_ticks(calendar, steps[-1:])[0][0] + 1))
    places = steps.searchsorted(ticks)
    added = len(steps) - len(known)

    def series(usable: Bools) -> Series:
        def merged(old: Floats, new: Floats | None) -> Floats:
            whole = np.append(np.full(added, np.nan), old)
            if new is not None:
                which = usable & ~np.isnan(new)
                whole[places[which]] = new[which]
            return whole

        given = _columns(state, rows)
        columns = {name: merged(x, given.get(name)) for name, x in known.columns.items()}
        return Series(merged(known.values, rows.values), calendar, state.name, columns)

    is_step = np.isin(ticks, steps)
    return series(is_step & (places < added)), series(is_step), steps


def _is_enough(state: TrackerState, steps: int, is_automatic: bool) -> bool:
    """Whether a fit on the last steps alone loses no effect. The automatic model keeps no more."""
    terms = state.model.components or ()
    periods = [term.period for term in terms if isinstance(term, Seasonal | Profile)]
    is_long = 2 * max(periods, default=0) > steps or any(isinstance(t, Holidays) for t in terms)
    return not any(isinstance(t, Custom) for t in terms) and (is_automatic or not is_long)
