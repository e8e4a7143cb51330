"""The term that leaves trend, seasons and transform to the data."""

from collections.abc import Iterable
from dataclasses import dataclass

from dqlm.spec.components import Seasonal, Term


@dataclass(frozen=True, repr=False, eq=False)
class Automatic(Term):
    """Trend, seasons and serial correlation, chosen from the data. Other terms can be added to it.

    `periods` are the candidate seasonal periods, in steps. Left out, they come from the calendar.
    """

    periods: float | Iterable[float] | None = None

    def __post_init__(self) -> None:
        if self.periods is not None:
            periods = self.periods if isinstance(self.periods, Iterable) else [self.periods]
            self._set(periods=tuple(sorted({Seasonal(period).period for period in periods})))
