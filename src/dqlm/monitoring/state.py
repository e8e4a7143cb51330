"""What a monitor carries from one observation to the next."""

from dataclasses import dataclass

from dqlm.monitoring.detector import DetectorState
from dqlm.monitoring.findings import Incident
from dqlm.monitoring.rules import Rule
from dqlm.storage.schema import register
from dqlm.tracking.state import TrackerState


@dataclass(frozen=True)
class MonitorState:
    """One monitored series."""

    tracker: TrackerState
    rule: Rule
    detector: DetectorState
    incident: Incident | None = None
    """The one that is open at the tracker's last final step."""
    active: Incident | None = None
    """The one that is open now, with any provisional steps judged."""
    raised: tuple[tuple[int, str], ...] = ()
    """The step and kind of alerts that a revision could bring again. 0 is the first provisional."""


register("monitor", MonitorState, "tracker rule detector incident active raised")
