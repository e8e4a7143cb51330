"""The monitor's work on one series: fit its history, then pass new steps to the detector."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm.monitoring import rules
from dqlm.monitoring.detector import Detector, start_detector
from dqlm.monitoring.findings import Alert, Findings, incident_frame, incidents_in, still_open
from dqlm.monitoring.profiles import steps_a_day
from dqlm.monitoring.rules import Rule
from dqlm.monitoring.sources import SCALE_QUANTILES
from dqlm.monitoring.state import MonitorState
from dqlm.monitoring.together import FINAL, HISTORY, PROVISIONAL, error_frame, in_place_of
from dqlm.results.frames import joined
from dqlm.series import Calendar, Series
from dqlm.series.limits import MAX_STEPS
from dqlm.series.wording import counted
from dqlm.spec.model_spec import ModelSpec
from dqlm.tracking import provisional
from dqlm.tracking.alignment import AlignedRows, align_rows, rows_after
from dqlm.tracking.provisional import Pending, pending_of
from dqlm.tracking.revisions import Revised
from dqlm.tracking.rows import Rows
from dqlm.tracking.store_updater import Frames
from dqlm.tracking.updating import (
    TRAIN,
    Outcome,
    UpdateCounts,
    after_revision,
    counts_of,
    fit_history,
    replay,
    resume,
    state_of_fit,
    take_steps,
    training_steps,
)

_LONGEST_WAIT = 3000
"""Rows that a pipe gathers are not saved, so it waits for at most two days of minutes."""
_NO_RANGE = (
    "There is no usual range, so usual_quantile has no effect. One needs 24 values that vary, "
    "each season seen twice, and a model without Transfer, Custom or Shock."
)


@dataclass(frozen=True)
class Monitoring:
    """The `Follower` of `dqlm monitor`: it gives alerts, each step's thresholds, and incidents."""

    model: ModelSpec
    rule: Rule
    gaps: str | None = None
    train: Any = None
    provisional: int = 0

    def rows_wanted(self, calendar: Calendar) -> int:
        """Two days, if the steps are times of day."""
        wanted = 2 * steps_a_day(calendar)
        return wanted if TRAIN < wanted <= _LONGEST_WAIT else TRAIN

    def start(self, series: Series) -> Outcome[MonitorState]:
        rule = self.rule
        stated = filter(None, (rule.above_quantile, rule.below_quantile))
        levels = sorted({*SCALE_QUANTILES, *stated})
        if self.train is None:
            seen = np.flatnonzero(~np.isnan(series.values))
            steps = int(seen[(len(seen) - 1) // 2]) + 1 if len(seen) else len(series)
        else:
            steps = training_steps(series, self.train)
        model = replace(self.model, quantiles=levels)
        fit, rest = fit_history(model, series, steps, self.provisional)
        tracker = state_of_fit(fit, self.gaps, self.provisional)
        detector, medians, errors = start_detector(fit, rule)
        outcome = self.update(MonitorState(tracker, rule, detector), rest)
        if rule.budget_for == "panel":
            past = Findings.empty(fit.series.calendar, 0, rule)
            past = replace(past, observed=fit.response.observed, medians=medians, errors=errors)
            *frames, later = outcome.frames
            outcome = replace(
                outcome, frames=(*frames, joined([error_frame(past, HISTORY), later]))
            )
        warnings = [*fit.compiled.warnings, *outcome.warnings]
        if detector.baseline is None and rule.usual_quantile not in (None, 1):
            warnings.append(_NO_RANGE)
        if len(fit.series) < (day := steps_a_day(series.calendar)):
            warnings.append(
                f"The baseline has {counted(len(fit.series), 'step')}, and a day has {day:,}, so "
                "it has not seen a daily cycle. Until it has, the cycle itself may raise alerts."
            )
        if not outcome.counts.steps and self.train != MAX_STEPS:  # A pipe has more rows to come.
            warnings.append("Every value went into the baseline (train), so none was judged.")
        return replace(outcome, warnings=warnings)

    def update(self, state: MonitorState, rows: Rows) -> Outcome[MonitorState]:
        try:
            outcome = self._take(state, rows)
        except Revised as revised:
            outcome = self._take_revised(state, rows, revised)
        if state.rule.budget_for != "panel" or not (pending := pending_of(state.tracker)):
            return outcome
        *frames, errors = outcome.frames
        earlier = error_frame(_with_pending(state, [], pending), PROVISIONAL)
        return replace(outcome, frames=(*frames, in_place_of(earlier, errors)))

    def _take_revised(
        self, state: MonitorState, rows: Rows, revised: Revised
    ) -> Outcome[MonitorState]:
        again = replay(self, revised, revised.after)
        alerts, *tables = again.frames
        is_shared = state.rule.budget_for == "panel"
        if len(alerts) or is_shared:
            raised, *_, errors = replay(self, revised, revised.before).frames
            alerts = _besides(alerts, raised) if len(alerts) else alerts
            if is_shared:
                tables[-1] = in_place_of(errors, tables[-1])
        tracker = resume(state.tracker, again.state.tracker)
        resumed = replace(again.state, tracker=tracker, raised=state.raised)
        later = self._take(resumed, rows_after(tracker, rows))
        return after_revision(revised, replace(again, frames=(alerts, *tables)), later)

    def _take(self, state: MonitorState, rows: Rows) -> Outcome[MonitorState]:
        if state.tracker.provisional is not None:
            return _revise(state, rows)
        aligned = align_rows(state.tracker, rows)
        after, findings, warnings = _judge(state, aligned)
        incidents = incidents_in(findings, state.incident)
        frames: Frames = *findings.frames(), incident_frame(findings.calendar, incidents)
        frames += (error_frame(findings, FINAL),) if state.rule.budget_for == "panel" else ()
        counts = UpdateCounts(len(aligned.values), aligned.seen, aligned.unchecked)
        return Outcome(after, frames, warnings, _with_rate(counts, findings))


def _besides(alerts: pd.DataFrame, raised: pd.DataFrame) -> pd.DataFrame:
    """Without those whose run of breaches overlaps that of a raised one, in its direction."""

    def is_raised(alert: Any) -> bool:
        near = raised[(raised["since"] <= alert.time) & (raised["time"] >= alert.since)]
        return rules.direction(alert.kind) in map(rules.direction, near["kind"])

    return alerts[~np.array([*map(is_raised, alerts.itertuples())])]


def _with_rate(counts: UpdateCounts, findings: Findings) -> UpdateCounts:
    """The new steps are the last that were judged."""
    rates = findings.rates[len(findings.rates) - counts.steps :]
    return replace(counts, false_alerts=float(rates.sum()))


def _judge(state: MonitorState, aligned: AlignedRows) -> tuple[MonitorState, Findings, list[str]]:
    detector = Detector(state.detector, state.rule, aligned.state.forecaster)
    tracker, warnings = take_steps(aligned, detector.take, detector.is_calm)
    incident = still_open(incidents_in(detector.findings, state.incident))
    after = replace(state, tracker=tracker, detector=detector.state)
    return replace(after, incident=incident, active=incident), detector.findings, warnings


def _with_pending(state: MonitorState, parts: list[Findings], pending: list[Pending]) -> Findings:
    """A provisional step is judged by the point of its nowcast's band that is nearest the forecast,
    so that it alerts only if it would however the report is completed."""
    for step in pending:
        state, found, _ = _judge(state, provisional.nearest_to_forecast(state.tracker, step))
        observed = np.array([step.reported / step.divisor])  # What is shown is what was reported.
        parts = [*parts, replace(found, observed=observed)]
    return Findings.joined(parts)


def _revise(state: MonitorState, rows: Rows) -> Outcome[MonitorState]:
    """Take in the steps that have become final, and judge the rest on a copy."""
    revision = provisional.revise(state.tracker, rows)
    settled, findings, warnings = _judge(state, revision.final)
    final = len(findings.observed)
    findings = _with_pending(settled, [findings], revision.pending)
    observed = findings.observed
    alerts, raised = _unrepeated(state, findings, final)
    alerts = [alert._replace(observed=observed[alert.step]) for alert in alerts]
    findings = replace(findings, alerts=alerts)
    incidents = incidents_in(findings, state.incident)
    new, steps = findings.frames()
    steps = provisional.with_nowcasts(steps, revision.pending, len(findings.sides))
    tables = [steps, incident_frame(findings.calendar, incidents)]
    frames = new, *(table if revision.is_news else table[:0] for table in tables)
    if state.rule.budget_for == "panel":
        stages = np.where(np.arange(len(observed)) < final, FINAL, PROVISIONAL)
        frames += (error_frame(findings, stages),)
    tracker = replace(settled.tracker, provisional=revision.provisional)
    after = replace(settled, tracker=tracker, active=still_open(incidents), raised=raised)
    return Outcome(after, frames, warnings, _with_rate(counts_of(revision), findings))


def _unrepeated(
    state: MonitorState, findings: Findings, final: int
) -> tuple[list[Alert], tuple[tuple[int, str], ...]]:
    """The alerts that are new, and those that could be found again when steps are next revised.

    A revision may move an alert to any earlier step, or a little later, and change its kind.
    """
    slack = state.rule.sustained if state.rule.is_stated else 1

    def is_same(alert: Alert, step: int, kind: str) -> bool:
        return alert.step <= step + slack and rules.direction(alert.kind) == rules.direction(kind)

    earlier = list(state.raised)
    new = []
    kept = []
    for alert in findings.alerts:
        if (match := next((each for each in earlier if is_same(alert, *each)), None)) is None:
            new.append(alert)
        else:
            earlier.remove(match)
        kept += [(alert.step, alert.kind)] * (alert.step >= final)
    kept += [(step, kind) for step, kind in earlier if step + slack >= final]
    return new, tuple((step - final, kind) for step, kind in sorted(kept))
