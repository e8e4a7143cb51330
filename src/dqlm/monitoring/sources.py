"""What the charts watch. A source is a value's distance from something, in some unit."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.spec.response import Scaling

SCALE_QUANTILES = (0.1, 0.5, 0.9)
"""The one-step quantiles that give an error its unit: half of the range between the outer two."""
SD = 1 / 1.2816
"""A normal error's standard deviation, in that unit."""
BOUND = 3 * SD
"""With errors cut to this, a lone outlier is not a shift."""


class Kind(IntEnum):
    """The numbers are saved."""

    ERROR = 0
    BOUNDED_ERROR = 1
    VALUE = 2
    SCALED_VALUE = 3
    USUAL = 4
    """From the daily profile or the static baseline."""
    ABOVE = 5
    BELOW = 6
    """From the stated quantiles."""
    ENDEMIC = 7
    """From the ceiling of the endemic level."""
    CHANGE = 8
    """From the value before, either way."""


class Source(NamedTuple):
    """x = (y − centre) / unit, where y is scaled first if there is a scaling."""

    scaling: Scaling | None = None
    centre: Floats | float = 0.0
    unit: Floats | float = 1.0
    bound: float = np.inf
    is_absolute: bool = False

    def of(self, values: Floats) -> Floats:
        y = values if self.scaling is None else scaled(self.scaling, values)
        gap = y - self.centre
        gap = gap * (np.abs(gap) > 1e-12 * np.abs(y))  # Rounding is no error.
        gap = np.abs(gap) if self.is_absolute else gap
        return np.clip(gap / self.unit, -self.bound, self.bound)

    def value_at(self, x: Floats) -> Floats:
        """NaN where no value reaches x."""
        y = self.centre + self.unit * np.where(np.abs(x) < self.bound, x, np.nan)
        return y if self.scaling is None else self.scaling.unscale(y)

    def part(self, rows: slice) -> "Source":
        centre, unit = (x[rows] if isinstance(x, np.ndarray) else x for x in self[1:3])
        return self._replace(centre=centre, unit=unit)


ABSENT = Source(centre=np.nan)


def scaled(scaling: Scaling, values: Floats) -> Floats:
    """What the transform cannot take, such as an outage's zero under a log, is simply far down."""
    transform = scaling.transform
    typical = 0.0 if transform.power > 0 else scaling.unscale(np.zeros(1)) + transform.shift
    lowest = 1e-3 * typical - transform.shift
    return scaling.scale(np.where(transform.outside(values), lowest, values))


def error_source(scaling: Scaling, quantiles: Floats, spreads: Floats) -> tuple[Source, Floats]:
    """From one-step quantiles at `SCALE_QUANTILES`.

    `spreads` has the sum of the earlier units and their number, and is returned for each step. A
    unit is at least half their mean, or every lull would end in an alert.
    """
    low, median, high = scaled(scaling, quantiles).T
    spread = (high - low) / 2
    added = np.column_stack([np.nan_to_num(spread), spread == spread])
    totals = np.cumsum(np.vstack([spreads, added]), axis=0)[1:]
    least = np.maximum(0.5 * totals[:, 0] / np.maximum(totals[:, 1], 1), 1e-3)
    return Source(scaling, median, np.maximum(spread, least)), totals
