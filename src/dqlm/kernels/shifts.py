"""The rule that says when the level has shifted."""

from typing import Any

from dqlm.kernels.compiler import inlined
from dqlm.kernels.lanes import Number, absolute, minimum, select


@inlined
def is_level_shift(z: Number, previous: Number, limit: float) -> Any:
    """Whether two standardised one-step errors in a row lie beyond `limit`, on one side."""
    return select(z * previous > 0.0, minimum(absolute(z), absolute(previous)), 0.0) > limit
