"""A panel under one budget, in which series that rise together are evidence.

Half of the budget is shared out among the series. The other half is for charts of their summed
errors, Σ z / √n. Those learn their limits as any chart does, so they allow for how much the series
move together in quiet times. The sum of counts is also watched for an epidemic.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.monitoring import endemic, plans, rules
from dqlm.monitoring.charts import Charts, joined_verdicts
from dqlm.monitoring.detector import epidemic_year, rest_of
from dqlm.monitoring.findings import (
    Findings,
    Incident,
    Lines,
    incident_frame,
    incidents_in,
    read_verdicts,
    still_open,
)
from dqlm.monitoring.profiles import steps_a_day
from dqlm.monitoring.rules import SIGNS, Rule
from dqlm.monitoring.sources import BOUND, Kind
from dqlm.panel.sources import Source
from dqlm.results.frames import joined, stack
from dqlm.series import Calendar
from dqlm.series.calendar import ticks_at
from dqlm.series.limits import MAX_STEPS
from dqlm.storage.schema import register
from dqlm.tracking.provisional import with_nowcasts
from dqlm.tracking.shared_record import first_tracker_state
from dqlm.tracking.state import REMEMBERED, TrackerState
from dqlm.tracking.store_updater import Frames, SeriesInput, StoreUpdater, UpdateLog

PANEL = "(panel)"
"""The id of the panel's own rows."""
HISTORY, FINAL, PROVISIONAL = range(3)
_TERMS = ["count", "error", "observed", "median"]
_PATIENCE = 4
"""A step waits for series that are behind until the others are so many steps further on."""
_GRAIN = 2.0**16
"""Terms are rounded to its parts, so that their sums do not depend on the order."""


def error_frame(findings: Findings, stage: int | Ints) -> pd.DataFrame:
    """What one series adds to the panel's evidence."""
    steps = np.arange(findings.start, findings.start + len(findings.observed))
    terms = 1.0, findings.errors.clip(-BOUND, BOUND), findings.observed, findings.medians
    times = findings.calendar.times(findings.start, findings.start + len(steps))
    keys = {"time": times, "tick": ticks_at(findings.calendar, steps), "stage": stage}
    frame = pd.DataFrame(keys | dict(zip(_TERMS, terms, strict=True)))
    return frame.dropna()


def in_place_of(earlier: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """The panel keeps only sums, so a series that is judged again takes back what it had added."""
    return joined([earlier.assign(**{name: -earlier[name] for name in _TERMS}), errors])


@dataclass(frozen=True)
class PanelState:
    charts: Charts
    calendar: Calendar
    position: int
    """The first step that is not yet final."""
    waiting: Floats
    """(2, steps, `_TERMS`) from there on: sums over the series, of final and provisional values."""
    count: float
    """How many series the last final step had."""
    means: Floats
    """The series' mean value at the latest final steps."""
    year: int
    """As `epidemic_year` gives it."""
    kind: str | None = None
    incident: Incident | None = None
    active: Incident | None = None
    raised: int = -2
    """The step of the last alert, which a later series or a revision must not raise again."""


register(
    "panel-monitor",
    PanelState,
    "charts calendar position waiting count means year kind incident active raised",
)


def _sources(sums: Floats) -> Floats:
    """The errors are bounded already, so both charts take the same sum."""
    count, error = sums.T[:2]
    x = np.full((len(sums), len(Kind)), np.nan)
    x[:, : Kind.VALUE] = (error / np.sqrt(np.where(count > 0, count, np.nan)))[:, None]
    return x


def _means(sums: Floats) -> Floats:
    return np.asarray(sums[:, 2] / np.where(sums[:, 0] > 0, sums[:, 0], np.nan))


def _sums(rows: pd.DataFrame, stage: int, first: int, stop: int) -> Floats:
    own = rows[(rows["stage"] == stage) & (rows["step"] >= first)]
    sums = own.groupby("step")[_TERMS].sum().reindex(range(first, stop), fill_value=0.0)
    return sums.to_numpy(dtype=np.float64, copy=True)


def _started(rows: pd.DataFrame, rule: Rule, calendar: Calendar, like: TrackerState) -> PanelState:
    """Its history ends where most series' does."""
    first, stop = int(rows["step"].min()), int(rows["step"].max()) + 1
    history, later = (_sums(rows, stage, first, stop) for stage in (HISTORY, FINAL))
    end = int(np.flatnonzero(history[:, 0] > later[:, 0]).max(initial=-1)) + 1
    budget = rules.budget_steps(rule, calendar)
    planned = plans.error_charts(2 * budget, rules.watched(rule))
    year = epidemic_year(like) * like.forecaster.support.is_discrete * rules.watched(rule)[0]
    hold = rules.hold_steps(rule, steps_a_day(calendar))
    charts = Charts.empty(
        planned + [plans.EPIDEMIC] * bool(year), 2 * budget, rest_of(budget), hold
    )
    charts = charts.after_history(_sources((history + later)[:end]))
    means = _means((history + later)[:end])[-REMEMBERED:]
    waiting = np.zeros((2, 0, len(_TERMS)))
    return PanelState(
        charts, calendar, first + end, waiting, rule.series, means, year, raised=first - 2
    )


def _judged(state: PanelState, rule: Rule, sums: Floats) -> tuple[PanelState, Findings]:
    x = _sources(sums)
    findings = Findings.empty(state.calendar, state.position, rule)
    if not len(x):
        return state, findings
    observed, median = np.where(sums[:, 0] > 0, sums.T[2:], np.nan)
    means = _means(sums)
    if state.year:
        ceilings = endemic.running_ceiling(state.means, means, sums[:, 0].clip(1), state.year)
        x[:, Kind.ENDEMIC] = means - ceilings
    outward = x[..., None] * SIGNS
    is_enough = observed[:, None] * SIGNS > rules.least_thresholds(rule, median, 1)
    tested = np.where((outward > 0) & is_enough[:, None], outward, -np.inf)
    tested[:, : Kind.VALUE] += np.where((observed - median)[:, None, None] * SIGNS > 0, 0, -np.inf)
    charts, pieces = state.charts.through(x, tested)
    verdicts = joined_verdicts(pieces)
    lines = Lines(observed, median, np.nan * median, np.nan * verdicts.lines)
    findings, kind = read_verdicts(findings, charts, verdicts, lines, state.kind)
    incident = still_open(incidents_in(findings, state.incident))
    moved = replace(state, charts=charts, position=state.position + len(x), kind=kind)
    means = np.append(state.means, means)[-REMEMBERED:]
    return replace(moved, incident=incident, means=means), findings


def _advanced(state: PanelState, rule: Rule, rows: pd.DataFrame) -> tuple[PanelState, Findings]:
    """Steps that some series have yet to report, or may revise, are judged on a copy."""
    held = state.waiting.shape[1]
    stop = max(int(rows["step"].max()) + 1, state.position + held)
    both = np.array([_sums(rows, stage, state.position, stop) for stage in (FINAL, PROVISIONAL)])
    both[:, :held] += state.waiting
    sums, unsettled = both
    counts = sums[:, 0]
    is_whole = np.flatnonzero(counts >= state.count)
    is_common = np.flatnonzero(counts >= state.count / 2)
    final = max(is_whole.max(initial=-1), is_common.max(initial=-1) - _PATIENCE, -1) + 1
    settled, findings = _judged(state, rule, sums[:final])
    going, later = _judged(settled, rule, (sums + unsettled)[final:])
    findings = Findings.joined([findings, later])
    alerts = [each for each in findings.alerts if state.position + each.step > state.raised + 1]
    after = replace(
        settled,
        waiting=both[:, final:],
        count=float(counts[final - 1] or state.count) if final else state.count,
        active=going.incident,
        raised=state.position + alerts[-1].step if alerts else state.raised,
    )
    return after, replace(findings, alerts=alerts)


class PanelUpdater(StoreUpdater):
    """Each series' frames end with its errors. It takes those, and adds the panel's frames."""

    def take_source(self, source: Source, log: UpdateLog) -> Iterator[Frames]:
        if isinstance(source, Table):
            return super().take_source(source, log)
        self._sharing(0)
        return self._with_panel(super().take_source(source, log), log)

    def take(
        self, items: Iterable[tuple[str, SeriesInput]], total: int, log: UpdateLog
    ) -> Iterator[Frames]:
        updater = self._sharing(0 if self.follower.train == MAX_STEPS else total)
        return self._with_panel(StoreUpdater.take(updater, items, total, log), log)

    def _sharing(self, count: int) -> StoreUpdater:
        """The budget is shared among the series of the first run."""
        if not self.is_panel:
            raise InputError("budget_for='panel' is for several series. Name their ids with --id.")
        if self.store:
            rule = self.store.shared["rule"]
        elif count:
            rule = self.store.shared["rule"] = replace(self.store.shared["rule"], series=count)
        else:
            raise InputError(
                "A panel's budget is shared among its series, which a pipe or a folder does not "
                "count in advance. Start the state from one file."
            )
        return replace(self, follower=replace(self.follower, rule=rule))  # type: ignore[type-var]

    def _with_panel(self, every: Iterable[Frames], log: UpdateLog) -> Iterator[Frames]:
        parts = []
        shared = self.store.shared
        for *frames, errors in every:
            terms = (errors[_TERMS] * _GRAIN).round() / _GRAIN
            changes = terms.groupby([errors["tick"], errors["stage"]]).sum()
            parts += [changes] * bool(changes.to_numpy().any())
            yield tuple(frames)
        if not parts:
            return
        rule = shared["rule"]
        state = shared.get("panel")
        rows = pd.concat(parts).reset_index()
        first = first_tracker_state(self.store)
        own = replace(first.forecaster.calendar, kept=())
        calendar = own if state is None else state.calendar
        rows["step"] = calendar.grid.holding(rows["tick"].to_numpy())
        if state is None:
            state = _started(rows, rule, calendar, first)
        after, findings = _advanced(state, rule, rows)
        self.store.shared = {**shared, "panel": after}
        alerts, steps = findings.frames()
        steps = with_nowcasts(steps, [], 1) if shared.get("provisional") else steps
        incidents = incident_frame(calendar, incidents_in(findings, state.incident))
        yield tuple(stack([(PANEL, frame)]) for frame in (alerts, steps, incidents))
