"""A lone value far outside all the others is cut back to them, so that it has no echo."""

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.batch import last_seen, sample_quantiles

_REACH = 2.0
"""How far outside the others, in their range."""
_RARE = 0.004
_LEAST_VALUES = 12


def limits_of(z: Floats) -> Floats:
    """(series, 3): the lowest and highest of the others, and how far outside them is wild.

    The others are all but the most extreme value, or a rare few, on each side.
    """
    counts = (z == z).sum(axis=1, keepdims=True)
    share = np.minimum(_RARE + 1.5 / np.maximum(counts, 1), 0.5)
    low, high = np.hsplit(sample_quantiles(z, np.hstack([share, 1 - share])), 2)
    reach = np.where((counts < _LEAST_VALUES) | (low == high), np.inf, _REACH * (high - low))
    return np.hstack([low, high, reach])


def tamed(z: Floats, limits: Floats) -> Floats:
    """A value is not lone if the one before it was outside too, on the same side."""
    inside = np.clip(z, limits[:, :1], limits[:, 1:2])
    sides = np.sign(z - inside) * (np.abs(z - inside) > limits[:, 2:])
    before = np.take_along_axis(sides, last_seen(z)[:, :-1].clip(0), 1)
    is_lone = np.hstack([sides[:, :1] != 0, (sides[:, 1:] != 0) & (sides[:, 1:] != before)])
    return np.where(is_lone, inside, z)
