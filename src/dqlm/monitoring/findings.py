"""What a detector found in one update, and the tables that say so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.kernels.control_charts import Verdicts
from dqlm.monitoring import rules
from dqlm.monitoring.charts import Charts
from dqlm.monitoring.rules import SIGNS, Rule, direction
from dqlm.monitoring.sources import Kind
from dqlm.results.frames import long_frame
from dqlm.series import Calendar
from dqlm.series.calendar import ticks_at
from dqlm.storage.schema import register

STEP_COLUMNS = ("median", "threshold", "breach", "alert")
_KINDS = {
    **dict.fromkeys(Kind, ("high", "low")),
    **dict.fromkeys([Kind.ERROR, Kind.ABOVE, Kind.BELOW], rules.SIDES),
    Kind.BOUNDED_ERROR: ("shift-up", "shift-down"),
    Kind.CHANGE: ("spread", "spread"),
}


class Alert(NamedTuple):
    step: int
    """Counted from the update's first step, as `since` is."""
    kind: str
    since: int
    observed: float
    median: float
    threshold: float
    bayes_factor: float = np.nan

    @property
    def run(self) -> int:
        return self.step + 1 - self.since


class OpenStep(NamedTuple):
    """A step at which an alert is open."""

    kind: str
    severity: float
    """0 if it is no breach."""


@dataclass(frozen=True)
class Findings:
    calendar: Calendar
    start: int
    rule: Rule
    observed: Floats
    medians: Floats
    errors: Floats
    rates: Floats
    """Each step's chance of a false alert."""
    steps: Floats
    """(steps, sides, 8): `STEP_COLUMNS`, and the same for the usual range, or NaN."""
    alerts: Sequence[Alert]
    open: Mapping[int, OpenStep]

    @classmethod
    def empty(cls, calendar: Calendar, start: int, rule: Rule) -> "Findings":
        none = np.zeros(0)
        steps = np.zeros((0, sum(rules.watched(rule)), 8))
        return cls(calendar, start, rule, none, none, none, none, steps, [], {})

    @classmethod
    def joined(cls, parts: Sequence["Findings"]) -> "Findings":
        alerts: list[Alert] = []
        opened: dict[int, OpenStep] = {}
        n = 0
        for part in parts:
            alerts += [a._replace(step=a.step + n, since=a.since + n) for a in part.alerts]
            opened |= {step + n: each for step, each in part.open.items()}
            n += len(part.observed)
        names = "observed", "medians", "errors", "rates", "steps"
        arrays: Any = {name: np.concatenate([getattr(p, name) for p in parts]) for name in names}
        return replace(parts[0], alerts=alerts, open=opened, **arrays)

    @property
    def sides(self) -> list[str]:
        return [name for name, on in zip(rules.SIDES, rules.watched(self.rule), strict=True) if on]

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The alerts, and every step."""
        steps, kinds, since, *numbers = list(zip(*self.alerts, strict=True)) or [()] * 7
        first = min([0, *since])
        times = self.calendar.times(self.start + first, self.start + len(self.observed))
        time, start = (times.take(np.array(at, dtype=np.int64) - first) for at in (steps, since))
        alerts = {"time": time, "kind": pd.Index(kinds, dtype=str), "since": start}
        measures = dict(zip(Alert._fields[3:], np.array(numbers, dtype=np.float64), strict=True))
        columns = {"observed": self.observed[:, None]}
        names = [prefix + name for prefix in ("", "usual_") for name in STEP_COLUMNS]
        for name, column in zip(names, np.moveaxis(self.steps, 2, 0), strict=True):
            columns[name] = column > 0 if name.endswith(("breach", "alert")) else column
        keys = {"time": times[-first:], "side": self.sides}
        return pd.DataFrame(alerts | measures), long_frame(keys, columns)


class Lines(NamedTuple):
    """What some steps were judged against, in the user's units."""

    observed: Floats
    median: Floats
    usual: Floats
    thresholds: Floats
    """(steps, charts, sides), negated on the lower side."""


def read_verdicts(
    like: Findings, charts: Charts, out: Verdicts, lines: Lines, kind: str | None
) -> tuple[Findings, str | None]:
    """`kind` is that of the alert which is open before these steps, and is returned for after them.

    A budget shows the nearest threshold that would raise an alert, and a stated quantile its own.
    """
    rule = like.rule
    sources = charts.design.sources[:, None]
    is_usual = (sources == Kind.USUAL) & rule.is_stated
    is_main = np.isin(sources, [Kind.ABOVE, Kind.BELOW]) if rule.is_stated else out.spans > 0
    table = np.zeros((len(out.ages), 2, 8))
    for first, median, shown in (0, lines.median, is_main), (4, lines.usual, is_usual):
        shown = shown & charts.design.watched & np.isfinite(out.lines)
        nearest = np.fmin.reduce(np.where(shown, lines.thresholds, np.nan), axis=1)
        table[..., first] = median[:, None]
        table[..., first + 1] = np.where(np.isfinite(nearest), nearest * SIGNS + 0.0, np.nan)
        table[..., first + 2] = (out.severities * shown).any(axis=1)

    severities = out.severities * (out.spans > 0)
    alerts = []
    opened = {}
    last = -1
    is_sustained = (severities > 0) & (out.spans >= rule.sustained) & (is_main | is_usual)
    for row in np.flatnonzero(out.ages).tolist():
        kind = None if row > last + 1 else kind
        causes = severities[row] > 0
        if kind is not None:  # A stated quantile alerts even inside an incident on the other side.
            causes = is_sustained[row] & (direction(kind) != SIGNS) & rule.is_stated
        if kind is None or causes.any():
            # The charts are in order of how plain their kind is to a reader.
            chart, side = np.argwhere(causes)[0]
            source = Kind(sources[chart, 0])
            kind = _KINDS[source][side]
            threshold = table[row, side, 5 if rule.is_stated and source == Kind.USUAL else 1]
            threshold = np.nan if source == Kind.CHANGE else threshold
            factor = np.nan
            if rule.is_stated and source == Kind.BOUNDED_ERROR:
                power = severities[row, chart, side] ** 2 * np.log(rule.bayes_factor)
                threshold = np.nan
                factor = np.exp(min(power, 700))
            since = row + 1 - int(out.spans[row, chart, side])
            numbers = lines.observed[row], lines.median[row], threshold, factor
            alerts.append(Alert(row, kind, since, *numbers))
        side = int(direction(kind) < 0)
        # The table is of thresholds, and a stated rule's shift has none.
        is_shift = rule.is_stated and "shift" in kind
        table[row, side, 3] = not is_shift or is_sustained[row, :, side].any()
        opened[row] = OpenStep(kind, float(severities[row].max()))
        last = row
    table[..., 7] = table[..., 3] * table[..., 6]
    errors = np.nan * lines.median
    steps = table[:, np.array(rules.watched(rule))]
    found = replace(
        like, observed=lines.observed, medians=lines.median, errors=errors, rates=errors
    )
    return replace(found, steps=steps, alerts=alerts, open=opened), kind if out.ages[-1] else None


@dataclass(frozen=True)
class Incident:
    """An unbroken stretch with an alert open. Times are the calendar's ticks."""

    kind: str
    start: int
    end: int
    """Its last breach."""
    peak: float
    """The highest of its breaches, or the lowest if they are downward."""
    severity: float
    is_open: bool = True


register("incident", Incident, "kind start end peak severity open=is_open")


def incidents_in(findings: Findings, before: Incident | None) -> list[Incident]:
    """Those that these steps open, continue or close. Only the last can still be open."""
    steps = sorted(findings.open)
    found = [before] if before else []
    last = -1
    ticks = ticks_at(findings.calendar, findings.start + np.array(steps, dtype=np.int64))
    for step, tick in zip(steps, ticks.tolist(), strict=True):
        kind, severity = findings.open[step]
        value = float(findings.observed[step])
        if not found or step > last + 1 or direction(kind) != direction(found[-1].kind):
            found.append(Incident(kind, tick, tick, value, severity))
        elif severity:
            own = found[-1]
            further = max if direction(kind) > 0 else min
            peak, severity = further(own.peak, value), max(own.severity, severity)
            found[-1] = replace(own, end=tick, peak=peak, severity=severity)
        last = step
    closed = len(found) - (last == len(findings.observed) - 1)
    return [replace(each, is_open=n >= closed) for n, each in enumerate(found)]


def still_open(incidents: Sequence[Incident]) -> Incident | None:
    return next((each for each in incidents if each.is_open), None)


def incident_frame(calendar: Calendar, incidents: Sequence[Incident]) -> pd.DataFrame:
    def times(ticks: list[int]) -> pd.Index:
        return calendar.style.index(np.array(ticks, dtype=np.int64), utc=calendar.grid.utc)

    return pd.DataFrame(
        {
            "start": times([each.start for each in incidents]),
            "end": times([each.end for each in incidents]),
            "kind": pd.Index([each.kind for each in incidents], dtype=str),
            "peak": np.array([each.peak for each in incidents], dtype=np.float64),
            "severity": np.array([each.severity for each in incidents], dtype=np.float64),
            "open": np.array([each.is_open for each in incidents], dtype=bool),
        }
    )
