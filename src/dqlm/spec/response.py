"""From the user's values to the standardised values that engines fit, and back.

Forward: jitter counts, divide by the exposure, transform, then standardise.
"""

import math
from dataclasses import dataclass

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.errors import InputError
from dqlm.series import Series
from dqlm.spec.transforms import Transform

_FEW = 30
"""Whole numbers are treated as counts when their size, or their usual change, is below this."""


@dataclass(frozen=True)
class Support:
    """The values that the data can take."""

    counts: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    rate: bool = False

    def restrict(self, values: Floats) -> Floats:
        if self.counts and not self.rate:
            values = np.floor(values)  # A jittered count lies between the count and the next.
        return np.clip(values, self.lower, self.upper)


@dataclass(frozen=True)
class Response:
    observed: Floats
    """In the user's units: rates, if there is an exposure."""
    continuous: Floats
    """The same, jittered if they are counts."""
    scored: Floats
    """In working units."""
    values: Floats
    """The same, with excluded steps missing."""
    support: Support
    transform: Transform
    centre: float
    unit: float

    @property
    def origin(self) -> float:
        """The transformed value that is 0 in working units."""
        return self.centre - self.transform.offset

    @property
    def log_slope(self) -> Floats:
        """The log Jacobian of each step, which turns working densities into the user's."""
        return self.transform.log_slope(self.continuous) - math.log(self.unit)

    def unscale(self, working: Floats) -> Floats:
        """The user's units, before rounding and bounds."""
        return self.transform.inverse(self.centre + self.unit * working)

    def restore(self, working: Floats) -> Floats:
        return self.support.restrict(self.unscale(working))


def jitter(steps: int) -> Floats:
    """Uniform numbers that depend only on the step, so that a longer series repeats them."""
    return np.random.Generator(np.random.PCG64(2020)).random(steps)


def refuse(series: Series, bad: Bools, problem: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        others = f", and {bad.sum() - 1:,} more like it" if bad.sum() > 1 else ""
        raise InputError(
            f"{series.name} is {series.values[row]:g} at {series.calendar.label(row)} "
            f"(row {row + 1}{others}), {problem}"
        )


def find_support(
    series: Series, counts: bool | None, bounds: tuple[float, float], exposure: Floats | None
) -> Support:
    y = series.values
    seen = y[~np.isnan(y)]
    uncountable = (y < 0) | (np.floor(y) < y)
    if counts:
        refuse(series, uncountable, "which is not a count. Leave out counts=True (--counts).")
    lower, upper = bounds
    observed = y if exposure is None else y / exposure
    refuse(series, observed < lower, f"below the lower bound of {lower:g}.")
    refuse(series, observed > upper, f"above the upper bound of {upper:g}.")
    if counts is not False and not uncountable.any():
        lower = max(lower, 0.0)
        # Ties do not matter in large, widely spread whole numbers, so they are fitted as they are.
        if counts is None and len(seen) > 1:
            counts = bool(min(seen.min(), np.median(np.abs(np.diff(seen)))) < _FEW)
    return Support(bool(counts), lower, upper, exposure is not None)


def _unit(seen: Floats) -> float:
    """A usual change from one step to the next."""
    changes = np.abs(np.diff(seen))
    changes = changes[changes > 1e-14 * np.abs(seen[1:])]
    if len(changes) > 4 or (len(changes) and len(seen) < 10):
        return float(np.median(changes))
    size = abs(float(np.median(seen))) or 1.0
    return min(float(changes.min()), size) if len(changes) else size * 1e-3


def prepare(
    series: Series,
    support: Support,
    transform: Transform,
    exposure: Floats | None,
    excluded: Bools,
    centred: bool,
) -> Response:
    """`centred` says that the model has a level, which can take up the data's centre."""
    observed = continuous = series.values
    if support.counts:
        fitted = observed[~(np.isnan(observed) | excluded)]
        # Jitter would be the only thing that varies in a constant, and the model would fit it.
        constant = (fitted == fitted[:1]).all() and (exposure is None or not fitted.any())
        continuous = observed + (0.5 if constant else jitter(len(observed)))
    if exposure is not None:
        observed, continuous = observed / exposure, continuous / exposure
        if support.counts:  # Rates are not rounded down again, so take out the jitter's mean.
            below = continuous - 0.5 / exposure
            continuous = np.where(transform.outside(below), observed, below)
    zeros = transform.power <= 0 and np.nanmin(observed) == 0
    remedy = "Use transform='log1p' (--transform log1p)" if zeros else "Leave out the transform"
    refuse(series, transform.outside(observed), f"where {transform.name} is undefined. {remedy}.")
    transformed = transform.forward(continuous)
    seen = transformed[~(np.isnan(transformed) | excluded)]
    if not len(seen):
        raise InputError("No data is left to fit: every value is missing or excluded.")
    centre, unit = float(np.median(seen)) if centred else transform.offset, _unit(seen)
    scored = (transformed - centre) / unit
    values = np.where(excluded, np.nan, scored) if excluded.any() else scored
    return Response(observed, continuous, scored, values, support, transform, centre, unit)
