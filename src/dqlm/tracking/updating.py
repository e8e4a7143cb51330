"""The tracker's work on one series: fit its history, then take in what is new."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import add
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.model import fit_series
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import joined, long_frame
from dqlm.series import Calendar, Series
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec
from dqlm.tracking import filtering, provisional, refitting
from dqlm.tracking.alignment import AlignedRows, align_rows, rows_after
from dqlm.tracking.filtering import PreparedSteps
from dqlm.tracking.provisional import Pending, Revision
from dqlm.tracking.revisions import REMEDY, Revised
from dqlm.tracking.rows import Rows, series_rows
from dqlm.tracking.state import TrackerState

State = TypeVar("State")
_MOST_AT_ONCE = 50_000
TRAIN = 100
"""How many rows of a pipe a new series waits for before it is fitted."""


@dataclass(frozen=True)
class UpdateCounts:
    """What became of the rows of one update, or of several."""

    steps: int = 0
    seen: int = 0
    """Rows that had been taken in before."""
    unchecked: int = 0
    """Those of them that could not be compared with what was taken in."""
    false_alerts: float = 0.0
    """How many a monitor expects in the new steps."""
    revised: int = 0
    """Earlier steps whose value has changed."""

    def __add__(self, other: "UpdateCounts") -> "UpdateCounts":
        return UpdateCounts(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Outcome(Generic[State]):
    """One series after an update."""

    state: State
    frames: tuple[pd.DataFrame, ...]
    warnings: list[str]
    counts: UpdateCounts


def counts_of(revision: Revision) -> UpdateCounts:
    final = revision.final
    return UpdateCounts(revision.new, final.seen, final.unchecked, revised=revision.revised)


def state_of_fit(fit: FitResults, gaps: str | None = None, revisable: int = 0) -> TrackerState:
    series = fit.series
    model = fit.asked
    gaps = gaps or ("skip" if series.calendar.kept else "missing")
    state = filtering.start_state(model, series, fit.forecaster, gaps)
    fitted = np.where(np.isnan(fit.response.values), np.nan, series.values)
    age = refitting.initial_age(model, fitted)
    return replace(state, age=age, provisional=provisional.empty(revisable))


def training_steps(series: Series, train: Any) -> int:
    """`train` is a number of steps, or the last time to be fitted."""
    if isinstance(train, int | np.integer):
        steps = checks.whole(train, "train")
        if steps > len(series) and _spans_year(series, steps):
            raise InputError(
                f"train counts steps, and {steps} is more than the {len(series):,} there are. "
                f"To fit up to that year, write --train ..{steps} (train='{steps}' in Python)."
            )
        return steps
    steps = series.calendar.span(train, train)[1]
    if steps < 1:
        first = series.calendar.label(0)
        raise InputError(f"train is {train}, but the series starts later, at {first}.")
    return steps


def _spans_year(series: Series, year: int) -> bool:
    if series.calendar.style.kind not in ("date", "year"):
        return False
    first, last = (series.calendar.label(step)[:4] for step in (0, len(series) - 1))
    return 1000 <= year <= 9999 and first <= str(year) <= last


def fit_history(
    model: ModelSpec, series: Series, steps: int, revisable: int = 0, engine: Engine | None = None
) -> tuple[FitResults, Rows]:
    """Fit up to the last final value among the first steps. Also return the rows after it."""
    if revisable:
        reported = int(np.flatnonzero(~np.isnan(series.values)).max(initial=-1)) + 1
        if 0 < reported <= revisable:
            raise InputError(f"All {reported} steps are provisional, so there is nothing to fit.")
        steps = min(steps, reported - revisable) if reported else steps
    seen = np.flatnonzero(~np.isnan(series.values[:steps]))
    if not len(seen):
        count = min(steps, len(series))
        raise InputError(f"The first {count:,} steps have no value to fit. Train on more.")
    stop = int(seen[-1]) + 1
    history = replace(series.head(stop), future={})
    # One pass gives the same filters as any engine, without the smoothing that they do not use.
    return fit_series(model, history, engine or Engine("filter")), series_rows(series, stop)


def take_steps(
    aligned: AlignedRows,
    take: Callable[[TrackerState, PreparedSteps], TrackerState],
    may_refit: Callable[[], bool] = lambda: True,
) -> tuple[TrackerState, list[str]]:
    """Pass the new steps to `take`, in stretches that end where a provisional fit is due."""
    state = aligned.state
    warnings = [*aligned.warnings]
    values = aligned.values
    columns = aligned.columns
    while len(values):
        due = refitting.steps_to_refit(state, values[:_MOST_AT_ONCE])
        steps = filtering.prepare(state, values[: due or _MOST_AT_ONCE], columns)
        if refuted := refitting.steps_to_refutation(state, steps):
            steps = steps.part(0, refuted)
        state = take(refitting.aged(state, steps.values), steps)
        if (due or refuted) and may_refit():
            before = state.forecaster
            state = refitting.refitted(state)
            if refuted and state.forecaster is not before:
                warnings.append(
                    f"By {before.calendar.label(before.position - 1)} the series had values "
                    "that its history ruled out, so it was fitted again on its latest steps."
                )
            steps = refitting.remaining_faults(state, steps)
        warnings += filtering.describe_faults(steps)
        values = values[len(steps) :]
        columns = {n: x[len(steps) :] for n, x in columns.items()}
    return filtering.trimmed(filtering.with_future_columns(state, columns)), warnings


def _frame(
    state: TrackerState, times: pd.Index, observed: Floats, quantiles: Floats
) -> pd.DataFrame:
    keys = {"time": times, "quantile": state.forecaster.quantiles}
    return long_frame(keys, {"observed": observed[:, None], "one_step": quantiles})


def follow(state: TrackerState, rows: Rows) -> Outcome[TrackerState]:
    """Take in the rows that are new, and give their one-step quantiles."""
    try:
        return _take(state, rows)
    except Revised as revised:
        again = replay(Tracking(state.model, state.gaps), revised, revised.after)
        resumed = resume(state, again.state)
        return after_revision(revised, again, _take(resumed, rows_after(resumed, rows)))


def replay(follower: Any, revised: Revised, series: Series) -> Outcome[Any]:
    """What a `Follower` makes of a series from its start, with no step provisional."""
    follower = replace(follower, train=revised.fitted, provisional=0)
    try:
        outcome: Outcome[Any] = follower.start(series)
    except InputError as error:
        raise InputError(
            f"The rows have {revised.what}. It cannot be fitted again: {error} {REMEDY}"
        ) from None
    # Missing steps at the end were taken as such, and are not waiting for a value.
    stop = int(np.flatnonzero(~np.isnan(series.values))[-1]) + 1
    if stop == len(series):
        return outcome
    columns = {name: column[stop:] for name, column in series.columns.items()}
    rest = follower.update(outcome.state, Rows(None, series.values[stop:], columns))
    return replace(outcome, state=rest.state)


def resume(old: TrackerState, again: TrackerState) -> TrackerState:
    """The replayed state, with what the old one knew of the steps after its last."""
    return replace(again, provisional=old.provisional, future_columns=old.future_columns)


def after_revision(
    revised: Revised, again: Outcome[State], later: Outcome[State]
) -> Outcome[State]:
    """The replayed rows from the first revised step on, and then those of the new steps."""
    time = revised.after.calendar.times(revised.first, revised.first + 1)[0]
    frames = []
    for old, new in zip(again.frames, later.frames, strict=True):
        old = old[old["time"] >= time] if "time" in old else old[old["end"] >= time]
        old = provisional.with_nowcasts(old, [], 1) if "provisional" in new else old
        frame = joined([old, new])
        # An incident that goes on is in both.
        frames.append(
            frame
            if "time" in frame
            else frame.drop_duplicates("start", keep="last", ignore_index=True)
        )
    label = revised.after.calendar.label(revised.first)
    warnings = [revised.warning, *(each for each in again.warnings if f" at {label}" in each)]
    counts = later.counts + UpdateCounts(seen=revised.seen, revised=revised.count)
    return Outcome(later.state, tuple(frames), [*warnings, *later.warnings], counts)


def _take(state: TrackerState, rows: Rows) -> Outcome[TrackerState]:
    if state.provisional is None:
        return _follow(align_rows(state, rows))
    revision = provisional.revise(state, rows)
    final = _follow(revision.final)
    pending = revision.pending
    frames = [*final.frames, *_nowcast(final.state, pending)[1]]
    frame = provisional.with_nowcasts(joined(frames), pending, len(state.forecaster.quantiles))
    after = replace(final.state, provisional=revision.provisional)
    frame = frame if revision.is_news else frame[:0]
    return Outcome(after, (frame,), final.warnings, counts_of(revision))


def current(state: TrackerState) -> TrackerState:
    """The state once its provisional steps are taken in as nowcast, which is to forecast from."""
    return _nowcast(state, provisional.pending_of(state))[0]


def _nowcast(state: TrackerState, steps: list[Pending]) -> tuple[TrackerState, list[pd.DataFrame]]:
    frames = []
    for pending in steps:
        aligned, factor = provisional.weighed_with_forecast(state, pending)
        outcome = _follow(aligned)
        state = outcome.state
        forecaster = outcome.state.forecaster
        if factor > 1:
            widened = replace(forecaster, model=forecaster.model.widened(factor))
            state = replace(state, forecaster=widened)
        frames.append(outcome.frames[0].assign(observed=pending.reported / pending.divisor))
    return replace(state, provisional=None), frames


def _follow(aligned: AlignedRows) -> Outcome[TrackerState]:
    state = aligned.state
    observed = [np.zeros(0)]
    quantiles = [np.zeros((0, len(state.forecaster.quantiles)))]

    def take(state: TrackerState, steps: PreparedSteps) -> TrackerState:
        forecaster, predicted = state.forecaster.advance(steps.window, steps.continuous)
        observed.append(steps.observed)
        quantiles.append(forecaster.support.restrict(predicted))
        return filtering.advanced(state, steps, forecaster)

    before = aligned.state.forecaster
    count = len(aligned.values)
    times = before.calendar.times(before.position, before.position + count)
    state, warnings = take_steps(aligned, take)
    frame = _frame(state, times, np.concatenate(observed), np.concatenate(quantiles))
    return Outcome(state, (frame,), warnings, UpdateCounts(count, aligned.seen, aligned.unchecked))


@dataclass(frozen=True)
class Tracking:
    """The `Follower` of `dqlm track`: it gives one-step quantiles."""

    model: ModelSpec
    gaps: str | None = None
    train: Any = None
    provisional: int = 0

    def rows_wanted(self, calendar: Calendar) -> int:
        return TRAIN

    def start(self, series: Series) -> Outcome[TrackerState]:
        steps = len(series) if self.train is None else training_steps(series, self.train)
        fit, rest = fit_history(self.model, series, steps, self.provisional)
        state = state_of_fit(fit, self.gaps, self.provisional)
        fitted = _frame(state, fit.times, fit.response.observed, fit.one_step())
        if self.provisional:
            fitted = provisional.with_nowcasts(fitted, [], 1)
        later = follow(state, rest)
        frame = pd.concat([fitted, *later.frames], ignore_index=True)
        warnings = [*fit.compiled.warnings, *later.warnings]
        counts = UpdateCounts(len(fit.times) + later.counts.steps)
        return Outcome(later.state, (frame,), warnings, counts)

    def update(self, state: TrackerState, rows: Rows) -> Outcome[TrackerState]:
        return follow(state, rows)
