"""A lone value far outside all the others is cut back, so that it has no echo in the experts."""

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.batch import last_seen, sample_quantiles

_REACH = 2.0
"""How far outside the others, in their range."""
_RARE = 0.004
_LEAST_VALUES = 12


def limits_of(z: Floats) -> Floats:
    """(series, 2). The others are all but the most extreme value, or a rare few, on each side."""
    counts = (z == z).sum(axis=1, keepdims=True)
    share = np.minimum(_RARE + 1.5 / np.maximum(counts, 1), 0.5)
    low, high = np.hsplit(sample_quantiles(z, np.hstack([share, 1 - share])), 2)
    reach = np.where((counts < _LEAST_VALUES) | (low == high), np.inf, _REACH * (high - low))
    return np.hstack([low - reach, high + reach])


def tamed(z: Floats, limits: Floats) -> Floats:
    """A value is not lone if the one before it was outside too, on the same side."""
    inside = np.clip(z, limits[:, :1], limits[:, 1:])
    sides = np.sign(z - inside)
    before = np.take_along_axis(sides, last_seen(z)[:, :-1].clip(0), 1)
    inside[:, 1:] = np.where(sides[:, 1:] * before > 0, z[:, 1:], inside[:, 1:])
    return inside
