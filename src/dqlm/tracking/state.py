"""What a tracker carries from one observation to the next. Nothing here grows."""

from collections.abc import Mapping
from dataclasses import dataclass

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.forecaster import Forecaster
from dqlm.series import Series
from dqlm.spec.model_spec import ModelSpec
from dqlm.storage.schema import register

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
class Provisional:
    """The steps that may still be revised, which follow the last that the filters have taken.

    A step's age is how many steps came after it. Its regressors wait in `future_columns`.
    """

    values: Floats
    """As they were last reported."""
    reports: Floats
    """(steps, ages): what each was reported as at each age, or NaN."""
    revisions: Floats
    """(ages, kept): the same for the latest steps that are final."""

    @property
    def steps(self) -> int:
        """How many can be provisional."""
        return len(self.revisions)


@dataclass(frozen=True)
class TrackerState:
    """One series, as far as it has been followed."""

    model: ModelSpec
    """As the user stated it."""
    forecaster: Forecaster
    name: str
    gaps: str
    """Whether a step with no row is "missing", "zero", "hold" or no step ("skip")."""
    steps: int
    """How many have been taken, the fitted ones included."""
    values: Floats
    """The last `REMEMBERED` steps, as they were given."""
    columns: Mapping[str, Floats]
    """Regressors and exposure on those steps."""
    last_regressors: Mapping[str, float]
    """Each regressor's last known value."""
    future_columns: Mapping[str, Floats]
    """Regressors and exposure that are known for the steps ahead."""
    checksums: Checksums
    fitted: int
    """How many steps the first fit had."""
    age: int | None = None
    """While the settings are provisional, the observations since the series first moved."""
    stray: int | None = None
    """How far ahead the first time lay that was left out as mistyped."""
    provisional: Provisional | None = None

    @property
    def recent(self) -> Series:
        """The final steps that are remembered."""
        count = min(self.steps, REMEMBERED)
        columns = {name: column[-count:] for name, column in self.columns.items()}
        calendar = self.forecaster.calendar.shifted(self.forecaster.position - count)
        return Series(self.values[-count:], calendar, self.name, columns)

    @property
    def last_step(self) -> int:
        """Its position on the calendar, provisional steps included."""
        pending = 0 if self.provisional is None else len(self.provisional.values)
        return self.forecaster.position + pending - 1


register("checksums", Checksums, "steps starts counts sums")
register("provisional", Provisional, "values reports revisions")
register(
    "tracker",
    TrackerState,
    "model forecaster name gaps steps recent_values=values recent_columns=columns "
    "last_regressors future_columns provisional_age=age stray checksums provisional fitted",
)
