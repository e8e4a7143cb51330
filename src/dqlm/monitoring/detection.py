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
from dqlm.monitoring.rules import Episode, Rule
from dqlm.monitoring.state import MonitorState, start_monitor
from dqlm.results.frames import long_frame
from dqlm.series import Series
from dqlm.series.limits import MAX_STEPS
from dqlm.spec.model_spec import ModelSpec
from dqlm.tracking.alignment import align_rows
from dqlm.tracking.filtering import PreparedSteps, advanced, rate_divisor
from dqlm.tracking.rows import Rows
from dqlm.tracking.state import TrackerState
from dqlm.tracking.updating import (
    Outcome,
    UpdateCounts,
    fit_history,
    state_of_fit,
    take_steps,
    training_steps,
)

_MARGIN = 1.0
"""How far past its threshold a breach may lie, in distances from the median to the threshold."""
_AHEAD = 48
"""Steps are filtered this many at a time, and again from the first that has to be changed."""


@dataclass(frozen=True)
class Monitoring:
    """The `Follower` of `dqlm monitor`: it gives alerts, and each step's thresholds."""

    model: ModelSpec
    rule: Rule
    gaps: str | None = None
    train: Any = None

    def start(self, series: Series) -> Outcome[MonitorState]:
        sides = rules.sides(self.rule)
        levels = sorted({*rules.SCALE_QUANTILES, *(side.quantile for side in sides)})
        if self.train is None:
            seen = np.flatnonzero(~np.isnan(series.values))
            steps = int(seen[(len(seen) - 1) // 2]) + 1 if len(seen) else len(series)
        else:
            steps = training_steps(series, self.train)
        fit, rest = fit_history(replace(self.model, quantiles=levels), series, steps)
        state, doubts = start_monitor(fit, state_of_fit(fit, self.gaps), self.rule)
        outcome = self.update(state, rest)
        warnings = [*fit.compiled.warnings, *doubts, *outcome.warnings]
        if not outcome.counts.steps and self.train != MAX_STEPS:  # A pipe has more rows to come.
            warnings.append("Every value went into the baseline (train), so none was judged.")
        return replace(outcome, warnings=warnings)

    def update(self, state: MonitorState, rows: Rows) -> Outcome[MonitorState]:
        aligned = align_rows(state.tracker, rows)
        detector = _Detector(state, aligned.state.forecaster)
        tracker, warnings = take_steps(aligned, detector.take, detector.is_calm)
        after, count = detector.state(tracker), len(aligned.values)
        expected = count * (state.rate or rules.nominal_rate(state.rule))
        counts = UpdateCounts(count, aligned.seen, aligned.unchecked, expected)
        return Outcome(after, detector.frames(), warnings, counts)


class _StepResult(NamedTuple):
    """One step against one threshold."""

    median: float
    threshold: float
    breach: bool
    alert: bool


class _Detector:
    """Judges the new steps of one update in turn, and collects the alerts."""

    def __init__(self, state: MonitorState, forecaster: Forecaster) -> None:
        self._rule, self._sides = state.rule, rules.sides(state.rule)
        self._calendar, self._start = forecaster.calendar, forecaster.position
        self._episodes = list(state.episodes)
        self._range, self._rate = state.range, state.rate
        self._usual_episodes = list(state.range.episodes if state.range else ())
        self._usual_lines: list[list[float]] = []
        self._log_factors, self._runs = list(state.log_factors), list(state.runs)
        self._changing = state.changing
        self._scale_levels = [forecaster.quantiles.index(level) for level in rules.SCALE_QUANTILES]
        self._median = forecaster.quantiles.index(0.5)
        self._levels = [forecaster.quantiles.index(side.quantile) for side in self._sides]
        self._observed: list[float] = []
        self._results: dict[str, list[_StepResult]] = defaultdict(list)
        self._alerts: list[tuple[int, str, int, float, float, float, float]] = []

    def is_calm(self) -> bool:
        return not any(rules.is_held(episode, self._rule) for episode in self._episodes)

    def state(self, tracker: TrackerState) -> MonitorState:
        evidence = tuple(self._log_factors), tuple(self._runs)
        usual = self._range and replace(self._range, episodes=tuple(self._usual_episodes))
        episodes = tuple(self._episodes)
        return MonitorState(
            tracker, self._rule, episodes, *evidence, self._changing, usual, self._rate
        )

    def take(self, tracker: TrackerState, steps: PreparedSteps) -> TrackerState:
        if self._range is not None:
            before, limits = self._range.usual, np.r_[0.0, self._range.limits]
            usual, moments = before.advance(steps.window, steps.continuous, self._rule.hold)
            lines = tracker.forecaster.support.restrict(usual.quantiles(moments, limits))
            self._range = replace(self._range, usual=usual)
            self._usual_lines += lines.tolist()
        done, going = 0, tracker
        while done < len(steps):
            part = steps.part(done, done + (_AHEAD if self.is_calm() else 1))
            forecaster, count = self._take_some(going, part)
            going, done = replace(going, forecaster=forecaster), done + count
        return advanced(tracker, steps, going.forecaster)

    def _take_some(self, tracker: TrackerState, steps: PreparedSteps) -> tuple[Forecaster, int]:
        """Filter up to the first step that is clipped, withheld or a change. Count the steps."""
        forecaster, quantiles = tracker.forecaster.advance(steps.window, steps.continuous)
        shown, scaling = forecaster.support.restrict(quantiles), forecaster.model.scaling
        scaled = scaling.scale(quantiles[:, self._scale_levels])
        errors = rules.normal_errors(scaling.scale(steps.continuous), scaled)
        if forecaster.support.counts:  # Within half a count of the median, the error is jitter.
            gap = np.abs(steps.observed - shown[:, self._median])
            errors *= gap * rate_divisor(tracker.model, steps.columns) > 0.5
        for row, (observed, value) in enumerate(zip(steps.observed, steps.continuous, strict=True)):
            taken = self._judge(observed, value, quantiles[row], shown[row])
            fired = self._cumulate_evidence(errors[row], observed, shown[row, self._median])
            widen = fired and self._rule.widen > 1
            if widen or (taken != value and not math.isnan(value)):
                values = np.r_[steps.continuous[:row], taken]
                forecaster = tracker.forecaster.advance(steps.part(0, row + 1).window, values)[0]
                if widen:
                    self._episodes = [replace(e, released=e.age > 0) for e in self._episodes]
                    widened = forecaster.model.widened(self._rule.widen)
                    forecaster = replace(forecaster, model=widened)
                return forecaster, row + 1
        return forecaster, len(steps)

    def _judge(self, observed: float, value: float, quantiles: Floats, shown: Floats) -> float:
        """Note a step's breaches and alerts. Return the value that the filters are to take."""
        median, taken = shown[self._median], value
        self._observed.append(observed)
        for n, (side, level) in enumerate(zip(self._sides, self._levels, strict=True)):
            episode = self._check(side.name, side.sign, self._episodes[n], median, shown[level])
            self._episodes[n] = episode
            if side.sign * (observed - shown[level]) > 0 and rules.is_held(episode, self._rule):
                edge = quantiles[level] + _MARGIN * (quantiles[level] - quantiles[self._median])
                clipped = np.minimum(value, edge) if side.sign > 0 else np.maximum(value, edge)
                taken = np.nan if episode.alerting and episode.age > 1 else clipped
        for n, episode in enumerate(self._usual_episodes):
            side, (usual, *limits) = self._sides[n], self._usual_lines[len(self._observed) - 1]
            episode = self._check(side.usual_name, side.sign, episode, usual, limits[n])
            self._usual_episodes[n] = episode
        return taken

    def _check(
        self, kind: str, sign: int, before: Episode, median: float, threshold: float
    ) -> Episode:
        """Record the latest value against one threshold, and any alert that it opens."""
        step, observed = len(self._observed) - 1, self._observed[-1]
        breach = bool(sign * (observed - threshold) > 0)
        verdict = None if math.isnan(observed) else breach
        episode = rules.next_episode(before, verdict, self._rule.sustained)
        if episode.alerting and not before.alerting:
            since = step + 1 - episode.span
            self._alerts.append((step, kind, since, observed, median, threshold, np.nan))
        self._results[kind].append(_StepResult(median, threshold, breach, episode.alerting))
        return episode

    def _cumulate_evidence(self, error: float, observed: float, median: float) -> bool:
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
        """The fields of `_StepResult`, each (steps, sides). An unwatched threshold gives NaN."""
        table = np.full((len(self._observed), len(kinds), len(_StepResult._fields)), np.nan)
        for n, kind in enumerate(kinds):
            table[:, n] = self._results[kind] or np.nan
        median, threshold, breach, alert = np.moveaxis(table, 2, 0)
        fields = median, threshold, breach > 0, alert > 0
        return {prefix + name: x for name, x in zip(_StepResult._fields, fields, strict=True)}
