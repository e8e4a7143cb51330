"""What a detector found in one update, whichever rule it follows, and the tables that say so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.monitoring.rules import direction
from dqlm.results.frames import long_frame
from dqlm.series import Calendar
from dqlm.series.calendar import ticks_at
from dqlm.storage.schema import register

STEP_COLUMNS = ("median", "threshold", "breach", "alert")


class Alert(NamedTuple):
    step: int
    """Counted from the update's first step, as `since` is."""
    kind: str
    since: int
    observed: float
    median: float
    threshold: float
    bayes_factor: float = np.nan


class OpenStep(NamedTuple):
    """A step at which an alert is open."""

    kind: str
    severity: float
    """0 if it is no breach."""


@dataclass(frozen=True)
class Findings:
    calendar: Calendar
    start: int
    sides: Sequence[str]
    observed: Floats
    steps: Floats
    """(steps, sides, 8): `STEP_COLUMNS`, and the same for the usual range, or NaN."""
    alerts: Sequence[Alert]
    open: Mapping[int, OpenStep]

    def then(self, later: "Findings") -> "Findings":
        n = len(self.observed)
        return replace(
            self,
            observed=np.r_[self.observed, later.observed],
            steps=np.concatenate([self.steps, later.steps]),
            alerts=[
                *self.alerts,
                *(a._replace(step=a.step + n, since=a.since + n) for a in later.alerts),
            ],
            open={**self.open, **{step + n: each for step, each in later.open.items()}},
        )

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
    steps, found, last = sorted(findings.open), [before] if before else [], -1
    ticks = ticks_at(findings.calendar, findings.start + np.array(steps, dtype=np.int64))
    for step, tick in zip(steps, ticks.tolist(), strict=True):
        (kind, severity), value = findings.open[step], float(findings.observed[step])
        if not found or step > last + 1:
            found.append(Incident(kind, tick, tick, value, severity))
        elif severity:
            own, further = found[-1], max if direction(kind) > 0 else min
            peak, severity = further(own.peak, value), max(own.severity, severity)
            found[-1] = replace(own, end=tick, peak=peak, severity=severity)
        last = step
    closed = len(found) - (last == len(findings.observed) - 1)
    return [replace(each, is_open=n >= closed) for n, each in enumerate(found)]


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
