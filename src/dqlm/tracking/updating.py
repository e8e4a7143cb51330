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
from dqlm.results.frames import long_frame
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec
from dqlm.tracking import filtering, refitting
from dqlm.tracking.alignment import AlignedRows, align_rows
from dqlm.tracking.filtering import PreparedSteps
from dqlm.tracking.rows import Rows, series_rows
from dqlm.tracking.state import TrackerState

State = TypeVar("State")
_MOST_AT_ONCE = 50_000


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

    def __add__(self, other: "UpdateCounts") -> "UpdateCounts":
        return UpdateCounts(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Outcome(Generic[State]):
    """One series after an update."""

    state: State
    frames: tuple[pd.DataFrame, ...]
    warnings: list[str]
    counts: UpdateCounts


def state_of_fit(fit: FitResults, gaps: str | None = None) -> TrackerState:
    series, model = fit.series, fit.asked
    gaps = gaps or ("skip" if series.calendar.kept else "missing")
    state = filtering.start_state(model, series, fit.forecaster, gaps)
    fitted = np.where(np.isnan(fit.response.values), np.nan, series.values)
    return replace(state, age=refitting.initial_age(model, fitted))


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


def fit_history(model: ModelSpec, series: Series, steps: int) -> tuple[FitResults, Rows]:
    """Fit up to the last value among the first steps. Also return the rows after it."""
    seen = np.flatnonzero(~np.isnan(series.values[:steps]))
    if not len(seen):
        count = min(steps, len(series))
        raise InputError(f"The first {count:,} steps have no value to fit. Train on more.")
    stop = int(seen[-1]) + 1
    history = replace(series.head(stop), future={})
    # One pass gives the same filters as any engine, without the smoothing that they do not use.
    return fit_series(model, history, Engine("filter")), series_rows(series, stop)


def take_steps(
    aligned: AlignedRows,
    take: Callable[[TrackerState, PreparedSteps], TrackerState],
    may_refit: Callable[[], bool] = lambda: True,
) -> tuple[TrackerState, list[str]]:
    """Pass the new steps to `take`, in stretches that end where a provisional fit is due."""
    state, warnings = aligned.state, [*aligned.warnings]
    values, columns = aligned.values, aligned.columns
    while len(values):
        due = refitting.steps_to_refit(state, values[:_MOST_AT_ONCE])
        steps = filtering.prepare(state, values[: due or _MOST_AT_ONCE], columns)
        if refuted := refitting.steps_to_refutation(state, steps):
            steps = steps.part(0, refuted)
        state = take(refitting.aged(state, steps.values), steps)
        if (due or refuted) and may_refit():
            before, state = state.forecaster, refitting.refitted(state)
            if refuted and state.forecaster is not before:
                warnings.append(
                    f"By {before.calendar.label(before.position - 1)} the series had values "
                    "that its history ruled out, so it was fitted again on its latest steps."
                )
            steps = refitting.remaining_faults(state, steps)
        warnings += filtering.describe_faults(steps)
        values, columns = values[len(steps) :], {n: x[len(steps) :] for n, x in columns.items()}
    return filtering.trimmed(filtering.with_future_columns(state, columns)), warnings


def _frame(
    state: TrackerState, times: pd.Index, observed: Floats, quantiles: Floats
) -> pd.DataFrame:
    keys = {"time": times, "quantile": state.forecaster.quantiles}
    return long_frame(keys, {"observed": observed[:, None], "one_step": quantiles})


def follow(state: TrackerState, rows: Rows) -> Outcome[TrackerState]:
    """Take in the rows that are new, and give their one-step quantiles."""
    aligned = align_rows(state, rows)
    observed, quantiles = [np.zeros(0)], [np.zeros((0, len(state.forecaster.quantiles)))]

    def take(state: TrackerState, steps: PreparedSteps) -> TrackerState:
        forecaster, predicted = state.forecaster.advance(steps.window, steps.continuous)
        observed.append(steps.observed)
        quantiles.append(forecaster.support.restrict(predicted))
        return filtering.advanced(state, steps, forecaster)

    before, count = aligned.state.forecaster, len(aligned.values)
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

    def start(self, series: Series) -> Outcome[TrackerState]:
        steps = len(series) if self.train is None else training_steps(series, self.train)
        fit, rest = fit_history(self.model, series, steps)
        state = state_of_fit(fit, self.gaps)
        fitted = _frame(state, fit.times, fit.response.observed, fit.one_step())
        later = follow(state, rest)
        frame = pd.concat([fitted, *later.frames], ignore_index=True)
        warnings = [*fit.compiled.warnings, *later.warnings]
        counts = UpdateCounts(len(fit.times) + later.counts.steps)
        return Outcome(later.state, (frame,), warnings, counts)

    def update(self, state: TrackerState, rows: Rows) -> Outcome[TrackerState]:
        return follow(state, rows)
