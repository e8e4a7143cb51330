"""What a tracker and a monitor carry from one observation to the next. Nothing here grows."""

from collections.abc import Mapping
from dataclasses import dataclass

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.usual import Usual
from dqlm.spec.statement import Statement

REMEMBERED = 512
"""How many of the latest steps are kept, to tell a rerun from a revision."""
RANGES = 32
"""How many checksums stand for the steps before those. The saved format fixes it."""


@dataclass(frozen=True)
class Checksums:
    """The steps that are no longer remembered, in `RANGES` ranges of one width."""

    steps: int
    starts: Ints
    """The time of each range's first step, as the calendar's tick."""
    counts: Ints
    """How many of its steps had a value."""
    sums: Ints
    """The sum of those values' hashes."""


@dataclass(frozen=True)
class Course:
    """One series, as far as it has been followed."""

    model: Statement
    """As the user stated it."""
    forecaster: Forecaster
    name: str
    gaps: str
    """Whether a step with no row is "missing", "zero" or no step ("skip")."""
    steps: int
    """How many have been taken, the fitted ones included."""
    values: Floats
    """The last `REMEMBERED` steps, as they were given."""
    columns: Mapping[str, Floats]
    """Regressors and exposure on those steps."""
    carried: Mapping[str, float]
    """Each regressor's last known value."""
    upcoming: Mapping[str, Floats]
    """Regressors and exposure that are known for the steps ahead."""
    age: int | None = None
    """While the settings are provisional, the observations since the series first moved."""
    stray: int | None = None
    """How far ahead a lone time lay that was left out as mistyped."""
    checksums: Checksums | None = None
    """None in a file that was saved without them. They then start with the next step to leave."""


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
    """Where one side of a monitor stands."""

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
class Range:
    """The usual range, as a monitor watches it. Each side has a limit and an episode."""

    usual: Usual
    limits: Floats
    """In standard deviations."""
    episodes: tuple[Episode, ...]


@dataclass(frozen=True)
class Watch:
    """One monitored series."""

    course: Course
    rule: Rule
    episodes: tuple[Episode, ...]
    """One for each side that is watched, the upper first."""
    log_factors: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The cumulative log Bayes factors for a shift up, a shift down and a wider spread."""
    runs: tuple[int, ...] = (0, 0, 0)
    """How many steps each of these has been gathering."""
    changing: bool = False
    """Whether a change has been reported and has not died down."""
    range: Range | None = None
    rate: float | None = None
    """False alerts a step. None stands for the rule's own rate."""
