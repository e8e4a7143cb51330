"""The last steps of a series, while their values may still be revised.

The filters stop before those steps, so a revision has nothing to undo. Each update merges its rows
into the provisional ones, and hands on for good those that have grown too old to change. The rest
are run on a copy of the state whenever they are needed.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.nowcasting.model import SCORED, period_of
from dqlm.series.calendar import locate_ticks, ticks_at, ticks_of
from dqlm.spec import checks
from dqlm.tracking import filtering
from dqlm.tracking.alignment import AlignedRows, align_rows
from dqlm.tracking.nowcast import BAND_SCORE, nowcasts
from dqlm.tracking.rows import Rows, stamps_at
from dqlm.tracking.state import Provisional, TrackerState

_MOST = 366


class Pending(NamedTuple):
    """One provisional step. Values are as they are given, before any exposure."""

    reported: float
    nowcast: float
    lower: float
    upper: float
    divisor: float
    """What turns them into rates."""


@dataclass(frozen=True)
class Revision:
    final: AlignedRows
    """The steps that can no longer change."""
    pending: list[Pending]
    provisional: Provisional
    new: int
    revised: int

    @property
    def is_news(self) -> bool:
        return bool(self.new or self.revised)


def checked_steps(steps: object) -> int:
    return 0 if steps is None else checks.whole(steps, "provisional", least=0, most=_MOST)


def empty(steps: int) -> Provisional | None:
    if not steps:
        return None
    return Provisional(np.zeros(0), np.zeros((0, steps)), np.zeros((steps, 0)))


def revise(state: TrackerState, rows: Rows) -> Revision:
    before = state.provisional
    assert before is not None
    aligned = align_rows(state, _merged(state, before.values, rows))
    held = len(before.values)
    count = max(len(aligned.values), len(before.values))
    values = _padded(aligned.values, count)
    columns = {name: _padded(column, count) for name, column in aligned.columns.items()}
    final = max(count - before.steps, 0)

    settled = np.full((final, before.steps), np.nan)
    settled[:held] = before.reports[:final]
    kept = SCORED[period_of(state.forecaster.calendar)] + before.steps
    revisions = np.hstack([before.revisions, settled[-kept:].T])
    revisions = np.pad(revisions, [(0, 0), (kept, 0)], constant_values=np.nan)[:, -kept:]
    reports = np.full((count - final, before.steps), np.nan)
    reports[: max(held - final, 0)] = before.reports[final:]
    reports[np.arange(count - final), np.arange(count - final)[::-1]] = values[final:]

    after = Provisional(values[final:], reports, revisions)
    changed = ~np.isclose(values[:held], before.values, rtol=1e-12, atol=0, equal_nan=True)
    finals = np.append(state.values, values[:final])
    pending = _pending(state, after, finals, {name: x[final:] for name, x in columns.items()})
    aligned = replace(aligned, values=values[:final], columns=columns)
    return Revision(aligned, pending, after, count - held, int(changed.sum()))


def _padded(values: Floats, length: int) -> Floats:
    return np.r_[values, np.full(max(length - len(values), 0), np.nan)]


def _merged(state: TrackerState, held: Floats, rows: Rows) -> Rows:
    """The provisional steps as rows, with the new ones. For one time, the latest value holds."""
    calendar = state.forecaster.calendar
    start = state.forecaster.position
    columns = {
        name: np.r_[_padded(state.future_columns.get(name, held[:0]), len(held))[: len(held)], x]
        for name, x in rows.columns.items()
    }
    merged = replace(rows, stamps=None, values=np.r_[held, rows.values], columns=columns)
    if rows.stamps is None or not len(rows):
        return merged
    ticks = ticks_of(calendar, rows.stamps)
    if state.gaps != "skip" and calendar.grid.step.unit not in ("number", "microsecond"):
        positions, is_held = locate_ticks(calendar, ticks)  # Any day of a month stands for it.
        ticks = np.where(is_held, ticks_at(calendar, positions), ticks)
    ticks = np.r_[ticks_at(calendar, start + np.arange(len(held))), ticks]
    order = np.lexsort((~np.isnan(merged.values), ticks))
    order = order[np.r_[np.diff(ticks[order]) != 0, True]]
    return replace(merged.take(order), stamps=stamps_at(calendar, ticks[order]))


def _pending(
    state: TrackerState, held: Provisional, finals: Floats, columns: dict[str, Floats]
) -> list[Pending]:
    if not (count := len(held.values)):
        return []
    own = {
        name: _padded(columns.get(name, held.values[:0]), count)[:count] for name in state.columns
    }
    divisors = np.broadcast_to(filtering.rate_divisor(state.model, own), count)
    bands = nowcasts(held, finals, period_of(state.forecaster.calendar))
    return [Pending(*row) for row in np.column_stack([held.values, bands, divisors]).tolist()]


def pending_of(state: TrackerState) -> list[Pending]:
    held = state.provisional
    return [] if held is None else _pending(state, held, state.values, dict(state.future_columns))


def next_step(state: TrackerState, value: float) -> AlignedRows:
    """One value as the state's next step, with the regressors that are known for it."""
    columns = {n: _padded(state.future_columns.get(n, np.zeros(0)), 1) for n in state.columns}
    return AlignedRows(state, np.array([value]), columns, [])


def _expected(state: TrackerState, pending: Pending) -> tuple[float, float]:
    """The next step's median, and half the width of its 80% interval, before any exposure."""
    aligned = next_step(state, math.nan)
    window = filtering.prepare(state, aligned.values, aligned.columns).window
    scores = BAND_SCORE * np.array([-1.0, 0.0, 1.0])
    quantiles = state.forecaster.support.restrict(
        state.forecaster.predict(window).quantiles(scores)
    )
    low, median, high = (quantiles[0] * pending.divisor).tolist()
    return median, (high - low) / 2


def _as_value(state: TrackerState, value: float, pending: Pending) -> AlignedRows:
    support = state.forecaster.support
    if math.isnan(value) or value == pending.reported:
        return next_step(state, pending.reported)
    value = min(max(value, support.lower * pending.divisor), support.upper * pending.divisor)
    return next_step(state, float(round(value)) if support.counts else value)


def nearest_to_forecast(state: TrackerState, pending: Pending) -> AlignedRows:
    """The least surprising value that the nowcast's band allows."""
    median = _expected(state, pending)[0]
    return _as_value(state, float(np.clip(median, pending.lower, pending.upper)), pending)


def weighed_with_forecast(state: TrackerState, pending: Pending) -> tuple[AlignedRows, float]:
    """The nowcast, and what the state's variance is multiplied by for the doubt in it."""
    spread = _expected(state, pending)[1]
    doubt = (pending.upper - pending.lower) / 2
    share = doubt**2 / (doubt**2 + spread**2) if 0 < doubt < math.inf and spread >= 0 else 0.0
    return _as_value(state, pending.nowcast, pending), 1 + share


def with_nowcasts(frame: pd.DataFrame, pending: list[Pending], rows_a_step: int) -> pd.DataFrame:
    """Add provisional, nowcast, lower and upper to a frame that ends with the provisional steps."""
    table = np.array(pending, dtype=np.float64).reshape(-1, len(Pending._fields))
    bands = np.repeat(table[:, 1:4] / table[:, 4:], rows_a_step, axis=0)
    final = len(frame) - len(bands)
    bands = np.vstack([np.full((final, 3), np.nan), np.where(np.isinf(bands), np.nan, bands)])
    columns = dict(zip(Pending._fields[1:4], bands.T, strict=True))
    return frame.assign(provisional=np.arange(len(frame)) >= final, **columns)
