"""The monitor's work on one series: judge each step, and decide what the filters learn from it.

Until an alert opens, the filters take the values, cut back only if they are far past the threshold.
Leaving them out would keep the baseline behind a wandering series, so that one breach by chance
brought on the next. While an alert is open its breaches are withheld, up to `hold` observations.

Changes are found as by West and Harrison (Bayesian Forecasting and Dynamic Models, section 11.4):
the Bayes factor against the model is cumulated over the latest run of steps that disfavours it.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.forecasting.forecaster import Forecaster
from dqlm.monitoring import rules
from dqlm.monitoring.baselines import start_watch
from dqlm.monitoring.state import Episode, MonitorState, Rule
from dqlm.results.frames import long_frame
from dqlm.series import Series
from dqlm.series.limits import MAX_STEPS
from dqlm.spec.model_spec import ModelSpec
from dqlm.tracking.course import Steps, after, predict
from dqlm.tracking.following import Outcome, course_of, fit_history, training_steps, walk
from dqlm.tracking.placing import place_rows
from dqlm.tracking.rows import Rows
from dqlm.tracking.state import TrackerState

_MARGIN = 1.0
"""How far past its threshold a breach may lie, in distances from the median to the threshold."""
_AHEAD = 48
"""Steps are filtered this many at a time, and again from the first that has to be changed."""


@dataclass(frozen=True)
class Monitoring:
    """The job that a `Fleet` does for `dqlm monitor`."""

    model: ModelSpec
    rule: Rule
    gaps: str | None = None
    train: Any = None

    def start(self, series: Series) -> Outcome[MonitorState]:
        sides = rules.sides(self.rule)
        model = replace(self.model, quantiles=sorted({*rules.GAUGES, *(s.quantile for s in sides)}))
        if self.train is None:
            seen = np.flatnonzero(~np.isnan(series.values))
            steps = int(seen[(len(seen) - 1) // 2]) + 1 if len(seen) else len(series)
        else:
            steps = training_steps(series, self.train)
        fit, rest = fit_history(model, series, steps)
        watch, doubts = start_watch(fit, _without_ensemble(course_of(fit, self.gaps)), self.rule)
        outcome = self.go_on(watch, rest)
        warnings = [*fit.compiled.warnings, *doubts, *outcome.warnings]
        if not outcome.steps and self.train != MAX_STEPS:  # A pipe's later rows are yet to come.
            warnings.append("Every value went into the baseline (train), so none was judged.")
        return replace(outcome, warnings=warnings)

    def go_on(self, watch: MonitorState, rows: Rows) -> Outcome[MonitorState]:
        arrivals = place_rows(watch.course, rows)
        run = _Run(watch, arrivals.course.forecaster)
        course, warnings = walk(arrivals.course, arrivals, run.take, run.is_calm)
        state, count = run.state(_without_ensemble(course)), len(arrivals.values)
        counts = count, arrivals.seen, arrivals.unchecked
        expected = count * (watch.rate or rules.nominal_rate(watch.rule))
        return Outcome(state, run.frames(), warnings, *counts, false_alerts=expected)


def _without_ensemble(course: TrackerState) -> TrackerState:
    """It serves only forecasts."""
    return replace(course, forecaster=replace(course.forecaster, ensemble=None, share=1.0))


def _widened(forecaster: Forecaster, factor: float) -> Forecaster:
    filters = forecaster.filters
    assert filters is not None
    return replace(forecaster, filters=filters.widened(factor))


class _Verdict(NamedTuple):
    """One step against one threshold."""

    median: float
    threshold: float
    breach: bool
    alert: bool


class _Run:
    """One call's walk through the new steps, and what it found."""

    def __init__(self, watch: MonitorState, forecaster: Forecaster) -> None:
        self._rule, self._sides = watch.rule, rules.sides(watch.rule)
        self._calendar, self._start = forecaster.calendar, forecaster.position
        self._episodes = list(watch.episodes)
        self._range, self._rate = watch.range, watch.rate
        self._usual_episodes = list(watch.range.episodes if watch.range else ())
        self._usual_lines: list[list[float]] = []
        self._log_factors, self._runs = list(watch.log_factors), list(watch.runs)
        self._changing = watch.changing
        self._gauges = [forecaster.quantiles.index(level) for level in rules.GAUGES]
        self._levels = [forecaster.quantiles.index(side.quantile) for side in self._sides]
        self._observed: list[float] = []
        self._verdicts: dict[str, list[_Verdict]] = defaultdict(list)
        self._alerts: list[tuple[int, str, int, float, float, float, float]] = []

    def is_calm(self) -> bool:
        return not any(rules.is_held(episode, self._rule) for episode in self._episodes)

    def state(self, course: TrackerState) -> MonitorState:
        evidence = tuple(self._log_factors), tuple(self._runs)
        usual = self._range and replace(self._range, episodes=tuple(self._usual_episodes))
        episodes = tuple(self._episodes)
        return MonitorState(
            course, self._rule, episodes, *evidence, self._changing, usual, self._rate
        )

    def take(self, course: TrackerState, steps: Steps) -> TrackerState:
        if self._range is not None:
            before, limits = self._range.usual, np.r_[0.0, self._range.limits]
            usual, moments = before.advance(steps.window, steps.continuous, self._rule.hold)
            lines = course.forecaster.support.restrict(usual.quantiles(moments, limits))
            self._range = replace(self._range, usual=usual)
            self._usual_lines += lines.tolist()
        done, going = 0, _without_ensemble(course)
        while done < len(steps):
            part = steps.part(done, done + (_AHEAD if self.is_calm() else 1))
            forecaster, count = self._take_some(going, part)
            going, done = replace(going, forecaster=forecaster), done + count
        return after(course, steps, going.forecaster)

    def _take_some(self, course: TrackerState, steps: Steps) -> tuple[Forecaster, int]:
        """Go as far as the first step that the filters must not take as it is."""
        forecaster, quantiles = predict(course, steps, steps.continuous)
        assert forecaster.filters is not None
        shown, scaling = forecaster.support.restrict(quantiles), forecaster.filters.scaling
        gauges = scaling.scale(quantiles[:, self._gauges])
        errors = rules.errors(scaling.scale(steps.continuous), gauges)
        # A count that is at its median has only the jitter for an error.
        jitter = np.abs(steps.continuous - steps.observed)
        errors *= np.abs(steps.observed - shown[:, self._gauges[1]]) > jitter
        for row, (observed, value) in enumerate(zip(steps.observed, steps.continuous, strict=True)):
            taken = self._judge(observed, value, quantiles[row], shown[row])
            fired = self._weigh(errors[row], observed, shown[row, self._gauges[1]])
            widen = fired and self._rule.widen > 1
            if widen or (taken != value and not math.isnan(value)):
                values = np.r_[steps.continuous[:row], taken]
                forecaster = predict(course, steps.part(0, row + 1), values)[0]
                if widen:
                    self._episodes = [replace(e, released=e.age > 0) for e in self._episodes]
                    forecaster = _widened(forecaster, self._rule.widen)
                return forecaster, row + 1
        return forecaster, len(steps)

    def _judge(self, observed: float, value: float, quantiles: Floats, shown: Floats) -> float:
        """Note a step's breaches and alerts. Return the value that the filters are to take."""
        median, taken = shown[self._gauges[1]], value
        self._observed.append(observed)
        for n, (side, level) in enumerate(zip(self._sides, self._levels, strict=True)):
            episode = self._note(side.name, side.sign, self._episodes[n], median, shown[level])
            self._episodes[n] = episode
            if side.sign * (observed - shown[level]) > 0 and rules.is_held(episode, self._rule):
                edge = quantiles[level] + _MARGIN * (quantiles[level] - quantiles[self._gauges[1]])
                tamed = np.minimum(value, edge) if side.sign > 0 else np.maximum(value, edge)
                taken = np.nan if episode.alerting and episode.age > 1 else tamed
        for n, episode in enumerate(self._usual_episodes):
            side, (usual, *limits) = self._sides[n], self._usual_lines[len(self._observed) - 1]
            episode = self._note(side.usual_name, side.sign, episode, usual, limits[n])
            self._usual_episodes[n] = episode
        return taken

    def _note(
        self, kind: str, sign: int, before: Episode, median: float, threshold: float
    ) -> Episode:
        """Hold the latest step against one threshold."""
        step, observed = len(self._observed) - 1, self._observed[-1]
        breach = bool(sign * (observed - threshold) > 0)
        verdict = None if math.isnan(observed) else breach
        episode = rules.next_episode(before, verdict, self._rule.sustained)
        if episode.alerting and not before.alerting:
            since = step + 1 - episode.span
            self._alerts.append((step, kind, since, observed, median, threshold, np.nan))
        self._verdicts[kind].append(_Verdict(median, threshold, breach, episode.alerting))
        return episode

    def _weigh(self, error: float, observed: float, median: float) -> bool:
        """Cumulate the Bayes factors. Return whether one has passed the limit."""
        if math.isnan(error):
            self._runs = [run + (run > 0) for run in self._runs]
            return False
        for n, gain in enumerate(rules.log_bayes_factors(error)):
            self._log_factors[n] = max(self._log_factors[n] + gain, 0.0)
            self._runs[n] = self._runs[n] + 1 if self._log_factors[n] else 0
        most = max(self._log_factors)
        if most < math.log(self._rule.bayes_factor):
            self._changing &= most > 0
            return False
        if not self._changing:
            step, n = len(self._observed) - 1, self._log_factors.index(most)
            since, factor = step + 1 - self._runs[n], math.exp(min(most, 700))
            self._alerts.append((step, rules.CHANGES[n], since, observed, median, np.nan, factor))
        self._log_factors, self._runs, self._changing = [0.0] * 3, [0] * 3, True
        return True

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The alerts, and every step."""
        steps, kinds, since, *numbers = list(zip(*self._alerts, strict=True)) or [()] * 7
        first = min([0, *since])
        times = self._calendar.times(self._start + first, self._start + len(self._observed))
        time, start = (times.take(np.array(at, dtype=np.int64) - first) for at in (steps, since))
        names = "observed", "median", "threshold", "bayes_factor"
        alerts = {"time": time, "kind": pd.Index(kinds, dtype=str), "since": start}
        columns: dict[str, Any] = {"observed": np.array(self._observed)[:, None]}
        columns |= self._columns("", [side.name for side in self._sides])
        columns |= self._columns("usual_", [side.usual_name for side in self._sides])
        keys = {"time": times[-first:], "side": [side.name for side in self._sides]}
        measures = {n: np.array(x, dtype=np.float64) for n, x in zip(names, numbers, strict=True)}
        return pd.DataFrame(alerts | measures), long_frame(keys, columns)

    def _columns(self, prefix: str, kinds: list[str]) -> dict[str, Any]:
        """The verdicts' fields, each (steps, sides). A threshold that is not watched gives NaN."""
        table = np.full((len(self._observed), len(kinds), len(_Verdict._fields)), np.nan)
        for n, kind in enumerate(kinds):
            table[:, n] = self._verdicts[kind] or np.nan
        median, threshold, breach, alert = np.moveaxis(table, 2, 0)
        fields = median, threshold, breach > 0, alert > 0
        return {prefix + name: x for name, x in zip(_Verdict._fields, fields, strict=True)}
