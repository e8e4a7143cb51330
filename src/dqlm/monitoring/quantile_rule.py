"""The rule of stated quantiles: judge each step, and decide what the filters learn from it.

Until an alert opens, the filters take the values, cut back only if they are far past the threshold.
Leaving them out would keep the baseline behind a wandering series, so that one breach by chance
brought on the next. While an alert is open its breaches are withheld, up to `hold` observations.
An automatic model, whose state is its history, also forgets those that opened the alert.

Changes are found as by West and Harrison (Bayesian Forecasting and Dynamic Models, section 11.4):
the Bayes factor against the model is cumulated over the latest run of steps that disfavours it.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.forecaster import Forecaster
from dqlm.monitoring import rules
from dqlm.monitoring.findings import Alert, Findings, OpenStep
from dqlm.monitoring.rules import Episode, Evidence
from dqlm.monitoring.state import MonitorState
from dqlm.tracking.filtering import PreparedSteps, advanced, rate_divisor
from dqlm.tracking.state import TrackerState

_MARGIN = 1.0
"""How far past its threshold a breach may lie, in distances from the median to the threshold."""
_AHEAD = 48
"""Steps are filtered this many at a time, and again from the first that has to be changed."""


class _StepResult(NamedTuple):
    """One step against one threshold."""

    median: float
    threshold: float
    breach: bool
    alert: bool


class QuantileDetector:
    """Judges the new steps of one update in turn, and collects the alerts."""

    def __init__(self, state: MonitorState, forecaster: Forecaster) -> None:
        self._before, self._rule, self._sides = state, state.rule, rules.sides(state.rule)
        self._calendar, self._start = forecaster.calendar, forecaster.position
        self._episodes = list(state.episodes)
        self._range = state.range
        self._usual_episodes = list(state.range.episodes if state.range else ())
        self._usual_lines: list[list[float]] = []
        self._evidence = Evidence(state.log_factors, state.runs, state.changing)
        self._scale_levels = rules.scale_columns(forecaster.quantiles)
        self._median = forecaster.quantiles.index(0.5)
        self._levels = [forecaster.quantiles.index(side.quantile) for side in self._sides]
        self._observed: list[float] = []
        self._results: dict[str, list[_StepResult]] = defaultdict(list)
        self._alerts: list[Alert] = []
        self._open: dict[int, OpenStep] = {}
        self._floors: list[float] = []

    def is_calm(self) -> bool:
        return not any(rules.is_held(episode, self._rule) for episode in self._episodes)

    @property
    def state(self) -> MonitorState:
        """All but its tracker and incident."""
        return replace(
            self._before,
            episodes=tuple(self._episodes),
            range=self._range and replace(self._range, episodes=tuple(self._usual_episodes)),
            log_factors=self._evidence.log_factors,
            runs=self._evidence.runs,
            changing=self._evidence.changing,
        )

    def take(self, tracker: TrackerState, steps: PreparedSteps) -> TrackerState:
        if self._range is not None:
            before, limits = self._range.usual, np.r_[0.0, self._range.limits]
            usual, moments = before.advance(
                steps.window, steps.continuous, rules.hold_of(self._rule)
            )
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
        shown, scaling = forecaster.support.restrict(quantiles), tracker.forecaster.model.scaling
        if len(steps) > 1 and forecaster.model.scaling != scaling:  # It was tuned on the way.
            return self._take_some(tracker, steps.part(0, len(steps) // 2))
        scaled = scaling.scale(quantiles[:, self._scale_levels])
        errors = rules.normal_errors(scaling.scale(steps.continuous), scaled)
        median, divisor = shown[:, self._median], rate_divisor(tracker.model, steps.columns)
        if forecaster.support.counts:  # Within half a count of the median, the error is jitter.
            errors *= np.abs(steps.observed - median) * divisor > 0.5
        floors = rules.least_thresholds(self._rule, median, divisor).tolist()
        for row, (observed, value) in enumerate(zip(steps.observed, steps.continuous, strict=True)):
            self._floors = floors[row]
            taken = self._judge(observed, value, quantiles[row], shown[row])
            fired = self._cumulate_evidence(errors[row], observed, shown[row, self._median])
            widen = fired and self._rule.widen > 1
            if widen or (taken != value and not math.isnan(value)):
                values = np.r_[steps.continuous[:row], taken]
                forecaster = tracker.forecaster.advance(steps.part(0, row + 1).window, values)[0]
                if math.isnan(taken) and isinstance(model := forecaster.model, AutomaticModel):
                    first = max(self._rule.sustained, 2)  # The age at which withholding starts
                    span = max(each.span * (each.age == first) for each in self._episodes)
                    forecaster = replace(forecaster, model=model.without_last(span))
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
            if self._results[side.name][-1].breach and rules.is_held(episode, self._rule):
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
        threshold = sign * max(sign * threshold, self._floors[sign < 0])
        threshold = threshold if math.isfinite(threshold) else math.nan
        breach = bool(sign * (observed - threshold) > 0)
        verdict = None if math.isnan(observed) else breach
        episode = rules.next_episode(before, verdict, self._rule.sustained)
        if episode.alerting and not before.alerting:
            since = step + 1 - episode.span
            self._alerts.append(Alert(step, kind, since, observed, median, threshold))
        if episode.alerting:
            distance = abs(threshold - median) or abs(observed - median)
            self._note_open(kind, abs(observed - median) / distance if breach else 0.0)
        self._results[kind].append(_StepResult(median, threshold, breach, episode.alerting))
        return episode

    def _note_open(self, kind: str, severity: float) -> None:
        step = len(self._observed) - 1
        first = self._open.get(step, OpenStep(kind, severity))
        self._open[step] = OpenStep(first.kind, float(max(first.severity, severity)))

    def _cumulate_evidence(self, error: float, observed: float, median: float) -> bool:
        """Cumulate the Bayes factors. Return whether one has passed the limit."""
        was_changing = self._evidence.changing
        self._evidence, change = rules.next_evidence(self._evidence, error, self._rule.bayes_factor)
        if change is not None and not was_changing:
            is_fall, step = rules.direction(change.kind) < 0, len(self._observed) - 1
            if (-observed if is_fall else observed) > self._floors[is_fall]:
                numbers = observed, median, np.nan, change.bayes_factor
                self._alerts.append(Alert(step, change.kind, step + 1 - change.run, *numbers))
                self._note_open(change.kind, 1.0)
        return change is not None

    def findings(self) -> Findings:
        table = np.full((len(self._observed), len(self._sides), 8), np.nan)
        for n, side in enumerate(self._sides):
            table[:, n, :4] = self._results[side.name] or np.nan
            table[:, n, 4:] = self._results[side.usual_name] or np.nan
        sides, observed = [side.name for side in self._sides], np.array(self._observed)
        return Findings(
            self._calendar, self._start, sides, observed, table, self._alerts, self._open
        )
