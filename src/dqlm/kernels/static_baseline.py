"""A fixed regression with autoregressive errors, predicted without the errors' help."""

import math
from typing import NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import kernel
from dqlm.kernels.linear import dot, mirror, multiply
from dqlm.kernels.steps import Belief, update

_LEAST_SHIFT = 8
"""Fewer far values in a row than this are never taken for a new level."""


class Wandering(NamedTuple):
    """Errors of variance 1: an autoregression, plus white noise."""

    correlation: float
    share: float
    """The autoregression's part of the variance."""
    drift: float
    """The variance that each step adds to the first coefficient."""


@kernel
def follow(
    X: Floats,
    y: Floats,
    errors: Wandering,
    far: float,
    hold: int,
    run: int,
    belief: Belief,
    k: Floats,
    moments: Floats,
) -> int:
    """Advance `belief`, whose last state is the autoregression, in place.

    X is (T, p), and its last column is work space. `moments`, (T, 2), gets the mean and variance
    of each y as if the errors had no memory.

    A value over `far` standard deviations out is withheld, for up to `hold` in a row, and after
    that cut back. If they go on, the level moves to them. `run` counts them, negative below, and
    is returned.
    """
    m, C = belief
    correlation, share, drift = errors
    last = len(m) - 1
    for t in range(len(y)):
        m[last] *= correlation
        for j in range(last):
            C[last, j] *= correlation
        C[last, last] = share + correlation**2 * (C[last, last] - share)
        C[0, 0] += drift
        x = X[t]
        x[last] = 0.0
        multiply(C, x, k)
        mean, variance = dot(x, m), dot(x, k) + 1.0
        moments[t, 0], moments[t, 1] = mean, variance
        if y[t] != y[t]:
            continue
        error = y[t] - mean
        reach = far * math.sqrt(variance)
        side = 1 if error > reach else -1 if error < -reach else 0
        run = run + side if run * side > 0 else side
        if abs(run) > max(hold, _LEAST_SHIFT):
            m[0] += error
            C[0, 0] += 1.0
            run = 0
        elif run == 0 or abs(run) > hold:
            x[last] = 1.0
            multiply(C, x, k)
            h = 1.0 / (dot(x, k) + 1.0 - share)
            taken = mean + side * reach if side else y[t]
            update(belief, k, (taken - dot(x, m)) * h, h)
    mirror(C)
    return run
