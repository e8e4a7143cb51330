"""A fixed regression with autoregressive errors, predicted without the errors' help."""

from typing import NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import kernel
from dqlm.kernels.linear import dot, mirror, multiply
from dqlm.kernels.steps import Belief, update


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
    of each y as if the errors had no memory. The first `hold` values in a row that lie over `far`
    standard deviations out are not learned from; `run` counts them, and is returned.
    """
    (m, C), (correlation, share, drift) = belief, errors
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
        if y[t] == y[t]:
            run = run + 1 if (y[t] - mean) ** 2 > far**2 * variance else 0
            if run == 0 or run > hold:
                x[last] = 1.0
                multiply(C, x, k)
                h = 1.0 / (dot(x, k) + 1.0 - share)
                update(belief, k, (y[t] - dot(x, m)) * h, h)
    mirror(C)
    return run
