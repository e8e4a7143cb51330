"""From the user's values to the standardised values that engines fit, and back.

Forward: jitter counts, divide by the exposure, transform, then standardise.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dqlm.arrays import Bools, Floats, median, thinned
from dqlm.errors import InputError
from dqlm.series import Series
from dqlm.spec.transforms import Transform

_SEED = np.random.SeedSequence(2020)
_FEW = 30
"""Whole numbers are treated as counts when their size, or their usual change, is below this."""
_JITTER_WIDTH = 0.4
"""Any noise between 0 and 1 keeps a count's quantiles, once they are rounded down. Noise that fills
the interval would put the 0.9 quantile of zeros at 0.9, where a small error rounds to 1."""


@dataclass(frozen=True)
class Support:
    """The values that the data can take."""

    counts: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    rate: bool = False

    @property
    def is_discrete(self) -> bool:
        return self.counts and not self.rate

    def smooth(self, values: Floats, noise: Floats | float, exposure: Floats | None) -> Floats:
        """The user's values without ties: counts take on `noise`, and then become rates."""
        if self.is_discrete:
            values = values + 0.5 + _JITTER_WIDTH * (noise - 0.5)
        elif self.counts:
            # Rates are not rounded down again, so their noise is centred, and reflected at zero.
            values = np.abs(values + noise - 0.5)
        return values if exposure is None else values / exposure

    def unsmoothed(self, continuous: Floats, exposure: Floats | None) -> Floats:
        """The inverse of `smooth`, but that rates stay rates."""
        if self.is_discrete:
            return np.floor(continuous)
        if self.counts and exposure is not None:
            return np.round(continuous * exposure) / exposure
        return continuous

    def under(self, transform: Transform, observed: Floats) -> "Support":
        """log1p is for data that can be zero, so it does not make them negative."""
        if transform.name == "log1p" and np.fmin.reduce(observed) >= 0:
            return replace(self, lower=max(self.lower, 0.0))
        return self

    def restrict(self, values: Floats) -> Floats:
        if self.is_discrete:
            values = np.floor(values)  # A jittered count lies between the count and the next.
        return np.clip(values, self.lower, self.upper)


@dataclass(frozen=True)
class Scaling:
    """The map between smoothed values in the user's units and working units."""

    transform: Transform
    centre: float
    unit: float

    @property
    def origin(self) -> float:
        """The transformed value that is 0 in working units."""
        return self.centre - self.transform.offset

    def scale(self, values: Floats) -> Floats:
        """A value that the transform cannot take is missing."""
        inside = np.where(self.transform.outside(values), np.nan, values)
        return (self.transform.forward(inside) - self.centre) / self.unit

    def unscale(self, working: Floats) -> Floats:
        """The user's units, before rounding and bounds."""
        return self.transform.inverse(self.centre + self.unit * working)

    def slope(self, values: Floats) -> Floats:
        """The log Jacobian at each value, which turns working densities into the user's."""
        return self.transform.log_slope(values) - math.log(self.unit)


@dataclass(frozen=True)
class Response(Scaling):
    observed: Floats
    """In the user's units: rates, if there is an exposure."""
    continuous: Floats
    """The same, jittered if they are counts."""
    scored: Floats
    """In working units."""
    values: Floats
    """The same, with excluded steps missing."""
    support: Support
    linked: bool = False
    """Whether paths are those of a family's rate. The working values are then rough estimates."""

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.transform, self.centre, self.unit)

    @property
    def log_slope(self) -> Floats:
        """A family's densities are those of the values already."""
        return np.zeros(len(self.values)) if self.linked else self.slope(self.continuous)

    def restore(self, working: Floats) -> Floats:
        support = replace(self.support, counts=False) if self.linked else self.support
        return support.restrict(self.unscale(working))


@lru_cache(maxsize=1)  # A panel's series are often of one length.
def jitter(steps: int, start: int = 0) -> Floats:
    """Uniform numbers that depend only on the step, so that a longer series repeats them."""
    return np.random.Generator(np.random.PCG64(_SEED).advance(int(start))).random(steps)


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
        seen = y[~np.isnan(y)]
        if counts is None and len(seen) > 1:
            counts = bool(min(seen.min(), median(np.abs(seen[1:] - seen[:-1]))) < _FEW)
    return Support(bool(counts), lower, upper, exposure is not None)


def _unit(seen: Floats) -> float:
    """A usual change from one step to the next."""
    before, after = thinned(seen[:-1]), thinned(seen[1:])
    changes = np.abs(after - before)
    changes = changes[changes > 1e-14 * np.abs(after)]
    if len(changes) > 4 or (len(changes) and len(seen) < 10):
        return median(changes)
    size = abs(median(seen)) or 1.0
    return min(float(changes.min()), size) if len(changes) else size * 1e-3


def smooth_series(
    series: Series, support: Support, exposure: Floats | None, excluded: Bools
) -> Floats:
    left_out = np.isnan(series.values) | excluded
    if left_out.all():
        raise InputError("No data is left to fit: every value is missing or excluded.")
    if not support.counts:
        return support.smooth(series.values, 0.0, exposure)
    fitted = series.values[~left_out]
    # Jitter would be the only thing that varies in a constant, and the model would fit it.
    constant = (fitted == fitted[0]).all() and (exposure is None or not fitted.any())
    noise = 0.5 if constant else jitter(len(series))
    return support.smooth(series.values, noise, exposure)


def check_domain(series: Series, transform: Transform, observed: Floats) -> None:
    if (outside := transform.outside(observed)).any():
        zeros = np.nanmin(observed) == 0
        remedy = "Use transform='log1p' (--transform log1p)" if zeros else "Leave out the transform"
        refuse(series, outside, f"where {transform.name} is undefined. {remedy}.")


def prepare(
    series: Series,
    support: Support,
    transform: Transform,
    values: tuple[Floats, Floats],
    excluded: Bools,
    centred: bool,
) -> Response:
    """`values` are the observed and the smoothed. A `centred` model has a level."""
    observed, continuous = values
    check_domain(series, transform, observed)
    transformed = transform.forward(continuous)
    left_out = np.isnan(transformed) | excluded
    seen = transformed[~left_out] if left_out.any() else transformed
    centre = median(thinned(seen)) if centred else transform.offset
    unit = _unit(seen)
    scored = transformed - centre
    scored /= unit
    fitted = np.where(excluded, np.nan, scored) if excluded.any() else scored
    support = support.under(transform, observed)
    return Response(transform, centre, unit, observed, continuous, scored, fitted, support)
