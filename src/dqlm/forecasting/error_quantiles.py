"""The shape of standardised prediction errors, as a function of the normal score z = Φ⁻¹(τ)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dqlm.arrays import Floats

_NORMAL = NormalDist()
GRID = np.linspace(-3.25, 3.25, 27)
_CENTRAL = np.abs(GRID) < 1.8
_CHANCE = 3.0
"""How many times its expected size a gap from the Student-t must be before it counts."""


def normal_scores(levels: Iterable[float]) -> Floats:
    return np.array([_NORMAL.inv_cdf(level) for level in levels])


def normal_levels(z: Floats) -> Floats:
    return np.array([_NORMAL.cdf(score) for score in z.ravel()]).reshape(z.shape)


_LEVELS = normal_levels(GRID)
_ONE_OBSERVATION = _LEVELS * (1 - _LEVELS) * 2 * math.pi * np.exp(GRID**2)
"""The variance of a normal sample's quantile, times the sample's size."""


def student(z: Floats, df: float) -> Floats:
    """The Student-t quantile, by Fisher's expansion. It is increasing for every df."""
    square = z * z
    return z * (1 + (square + 1) / (4 * df) + ((5 * square + 16) * square + 3) / (96 * df * df))


@dataclass(frozen=True)
class ErrorQuantiles:
    """scale · Student-t, plus a gap that the errors showed at each point of `GRID`."""

    scale: float
    df: float
    gap: Floats

    def at(self, z: Floats, share: Floats | float = 1.0) -> Floats:
        """`share` is how much of the gap is left: sums of many errors tend to the normal."""
        return self.scale * student(z, self.df) + share * np.interp(z, GRID, self.gap)


def fit_error_quantiles(errors: Floats, scale: float | None = None) -> ErrorQuantiles:
    """Shrink the errors' quantiles to a Student-t's, by James and Stein's rule.

    Few errors give heavier tails and a wider scale, because the settings are then uncertain.
    """
    errors = np.sort(errors[np.isfinite(errors)])
    count = len(errors)
    df = 4.0 + 8.0 * count / (count + 100)
    if scale is None:
        sizes = np.minimum(np.abs(errors), 6.0)
        scale = (float(sizes.sum()) + 2 * 0.8) / (count + 2) / 0.8 * (1 - 0.9 / df)
    scale *= 1 + 2 / (count + 10)
    if count < 10:
        return ErrorQuantiles(scale, df, np.zeros(len(GRID)))
    gap = np.interp(_LEVELS, (np.arange(count) + 0.5) / count, errors) - scale * student(GRID, df)
    surprise = count * np.mean((gap**2 / _ONE_OBSERVATION)[_CENTRAL]) / scale**2
    trust = max(1 - _CHANCE / max(surprise, _CHANCE), count / (count + 2000))
    # Past the last few errors, the gap stays as it was and the Student-t carries the tail.
    known = count * np.minimum(_LEVELS, 1 - _LEVELS) >= 1.5
    gap = np.interp(GRID, GRID[known], gap[known])
    return ErrorQuantiles(scale, df, trust * gap)
