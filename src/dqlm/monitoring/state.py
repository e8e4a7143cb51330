"""What a monitor carries from one observation to the next, beside its tracker's state."""

from dataclasses import dataclass

from dqlm.arrays import Floats
from dqlm.monitoring.static_baseline import Regressors, StaticBaseline
from dqlm.storage.schema import register
from dqlm.tracking.state import TrackerState


@dataclass(frozen=True)
class Rule:
    """When a monitor raises an alert. See `dqlm.monitor`."""

    above_quantile: float | None
    below_quantile: float | None
    sustained: int
    hold: int
    bayes_factor: float
    widen: float
    usual_quantile: float | None = None


@dataclass(frozen=True)
class Episode:
    """The current run of breaches of one threshold."""

    breaches: int = 0
    """In a row."""
    calm: int = 0
    """Steps in a row without a breach."""
    age: int = 0
    """Observations since the first breach."""
    span: int = 0
    """Steps since the first breach, missing ones included."""
    alerting: bool = False
    released: bool = False
    """Whether its values are taken in as they are, because the state has been widened."""


@dataclass(frozen=True)
class UsualRange:
    """The usual range, as a monitor watches it. Each side has a limit and an episode."""

    usual: StaticBaseline
    limits: Floats
    """In standard deviations."""
    episodes: tuple[Episode, ...]


@dataclass(frozen=True)
class MonitorState:
    """One monitored series."""

    tracker: TrackerState
    rule: Rule
    episodes: tuple[Episode, ...]
    """One for each side that is watched, the upper first."""
    log_factors: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The cumulative log Bayes factors for a shift up, a shift down and a wider spread."""
    runs: tuple[int, ...] = (0, 0, 0)
    """How many steps each of these has been gathering."""
    changing: bool = False
    """Whether a change has been reported and has not died down."""
    range: UsualRange | None = None
    rate: float | None = None
    """False alerts a step. None stands for the rule's own rate."""


register(
    "monitor",
    MonitorState,
    "tracker rule episodes log_bayes_factors=log_factors run_lengths=runs changing "
    "usual_range=range false_alarm_rate=rate",
)
register("usual-range", UsualRange, "baseline=usual limits episodes")
register(
    "fixed-baseline",
    StaticBaseline,
    "scaling regressors correlation correlated_share=share drift mean=m covariance=C steps "
    "far_run=run",
)
register("fixed-regressors", Regressors, "slope frequencies effects")
register(
    "rule",
    Rule,
    "above=above_quantile below=below_quantile sustained hold evidence=bayes_factor widen "
    "usual_quantile",
)
register("episode", Episode, "breaches calm age span alerting released")
