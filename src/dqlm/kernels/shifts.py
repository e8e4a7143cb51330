"""The rule that says when the level has shifted."""

from typing import Any

from dqlm.arrays import Bools, Floats
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import Number, absolute, minimum, select


@inlined
def is_level_shift(z: Number, previous: Number, limit: float) -> Any:
    """Whether two standardised one-step errors in a row lie beyond `limit`, on one side."""
    return select(z * previous > 0.0, minimum(absolute(z), absolute(previous)), 0.0) > limit


@kernel
def mark_level_shifts(z: Floats, limit: float, marks: Bools) -> None:
    """Whether each error, with the one after it, is a level shift."""
    for t in range(len(z) - 1):
        marks[t] = is_level_shift(z[t + 1], z[t], limit)
