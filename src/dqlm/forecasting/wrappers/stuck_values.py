"""A sensor that was stuck, and moves at every step again, told nothing while it was stuck."""

import numpy as np

from dqlm.arrays import Floats

_LONG = 256
_MOVES = 8


def without_stuck(values: Floats) -> Floats:
    """With such runs missing. Zeros stay, since a closed season has them."""
    if len(values) < _LONG:
        return values
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    values = values.copy()
    for n in np.flatnonzero(np.diff(starts)[:-_MOVES] >= _LONG):
        after = values[starts[n + 1] :][:_MOVES]
        if values[starts[n]] and (np.abs(np.diff(after)) > 0).all():
            values[starts[n] + 1 : starts[n + 1]] = np.nan
    return values
