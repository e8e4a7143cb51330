"""The tracker's work on one series: fit its history, then take in what is new."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.fitting import fit_series
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import long_frame
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec
from dqlm.tracking import settling
from dqlm.tracking.course import (
    Steps,
    after,
    describe_faults,
    predict,
    prepare,
    start_course,
    trimmed,
    with_upcoming,
)
from dqlm.tracking.placing import Arrivals, place_rows
from dqlm.tracking.rows import Rows, series_rows
from dqlm.tracking.state import TrackerState

State = TypeVar("State")
_MOST_AT_ONCE = 50_000


@dataclass(frozen=True)
class Outcome(Generic[State]):
    state: State
    frames: tuple[pd.DataFrame, ...]
    warnings: list[str] = field(default_factory=list)
    steps: int = 0
    seen: int = 0
    unchecked: int = 0
    false_alerts: float = 0.0
    """How many a monitor expects in those steps."""


def course_of(fit: FitResults, gaps: str | None = None) -> TrackerState:
    series, model = fit.series, fit.fitted.asked
    gaps = gaps or ("skip" if series.calendar.kept else "missing")
    course = start_course(model, series, fit.forecaster, gaps)
    fitted = np.where(np.isnan(fit.response.values), np.nan, series.values)
    return replace(course, age=settling.first_age(model, fitted))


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
    return FitResults(fit_series(model, history, Engine("filter"))), series_rows(series, stop)


def walk(
    course: TrackerState,
    arrivals: Arrivals,
    take: Callable[[TrackerState, Steps], TrackerState],
    may_refit: Callable[[], bool] = lambda: True,
) -> tuple[TrackerState, list[str]]:
    """Pass the new steps to `take`, in stretches that end where a provisional fit is due."""
    values, columns, warnings = arrivals.values, arrivals.columns, [*arrivals.warnings]
    while len(values):
        due = settling.steps_to_refit(course, values[:_MOST_AT_ONCE])
        steps = prepare(course, values[: due or _MOST_AT_ONCE], columns)
        if refuted := settling.steps_to_refutation(course, steps):
            steps = steps.part(0, refuted)
        course = take(settling.aged(course, steps.values), steps)
        if (due or refuted) and may_refit():
            before, course = course.forecaster, settling.refitted(course)
            if refuted and course.forecaster is not before:
                warnings.append(
                    f"By {before.calendar.label(before.position - 1)} the series had values "
                    "that its history ruled out, so it was fitted again on its latest steps."
                )
            steps = settling.still_refused(course, steps)
        warnings += describe_faults(steps)
        values, columns = values[len(steps) :], _later(columns, len(steps))
    return trimmed(with_upcoming(course, columns)), warnings


def _later(columns: Mapping[str, Floats], steps: int) -> dict[str, Floats]:
    return {name: column[steps:] for name, column in columns.items()}


def _frame(
    course: TrackerState, times: pd.Index, observed: Floats, quantiles: Floats
) -> pd.DataFrame:
    keys = {"time": times, "quantile": course.forecaster.quantiles}
    return long_frame(keys, {"observed": observed[:, None], "one_step": quantiles})


def follow(course: TrackerState, rows: Rows) -> Outcome[TrackerState]:
    arrivals = place_rows(course, rows)
    observed, quantiles = [np.zeros(0)], [np.zeros((0, len(course.forecaster.quantiles)))]

    def take(course: TrackerState, steps: Steps) -> TrackerState:
        forecaster, predicted = predict(course, steps, steps.continuous)
        observed.append(steps.observed)
        quantiles.append(forecaster.support.restrict(predicted))
        return after(course, steps, forecaster)

    before, count = arrivals.course.forecaster, len(arrivals.values)
    times = before.calendar.times(before.position, before.position + count)
    course, warnings = walk(arrivals.course, arrivals, take)
    frame = _frame(course, times, np.concatenate(observed), np.concatenate(quantiles))
    return Outcome(course, (frame,), warnings, count, arrivals.seen, arrivals.unchecked)


@dataclass(frozen=True)
class Tracking:
    """The job that a `Fleet` does for `dqlm track`."""

    model: ModelSpec
    gaps: str | None = None
    train: Any = None

    def start(self, series: Series) -> Outcome[TrackerState]:
        steps = len(series) if self.train is None else training_steps(series, self.train)
        fit, rest = fit_history(self.model, series, steps)
        course = course_of(fit, self.gaps)
        fitted = _frame(course, fit.times, fit.response.observed, fit.one_step())
        later = follow(course, rest)
        frame = pd.concat([fitted, *later.frames], ignore_index=True)
        warnings = [*fit.compiled.warnings, *later.warnings]
        return Outcome(later.state, (frame,), warnings, len(fit.times) + later.steps)

    def go_on(self, course: TrackerState, rows: Rows) -> Outcome[TrackerState]:
        return follow(course, rows)
