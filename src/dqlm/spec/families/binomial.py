"""y ~ Binomial(n, p), where η is the log odds of p."""

import numpy as np
from scipy.special import expit, gammaln

from dqlm.arrays import Bools, Floats
from dqlm.spec.transforms import Transform

COUNTS = True
VALUES = "counts up to the number of trials, a whole number that is the exposure (--exposure)"
PARAMETERS: dict[str, tuple[float, float]] = {}


def link(per: float) -> Transform:
    return Transform("logit", power=0.0, ceiling=per)


def size(divisor: Floats, per: float) -> Floats:
    return np.round(divisor * per, 6)


def refuses(y: Floats, n: Floats) -> Bools:
    return (y < 0) | (np.floor(y) < y) | (y > n) | ((np.floor(n) < n) & (y == y))


def estimate(y: Floats, n: Floats) -> Floats:
    return np.log((y + 0.5) / (n - y + 0.5))


def log_kernel(y: Floats, n: Floats, eta: Floats) -> Floats:
    return y * eta - n * np.log1p(np.exp(eta))


def log_constant(y: Floats, n: Floats) -> Floats:
    return gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)


def slopes(y: Floats, n: Floats, eta: Floats) -> tuple[Floats, Floats]:
    p = expit(eta)
    return y - n * p, n * p * (1 - p)


def rough_quantile(z: Floats, n: Floats, eta: Floats) -> Floats:
    angle = np.arcsin(np.sqrt(expit(eta))) + z / (2 * np.sqrt(n))
    return n * np.sin(np.clip(angle, 0, np.pi / 2)) ** 2


def draw(rng: np.random.Generator, n: Floats, eta: Floats) -> Floats:
    return rng.binomial(n.astype(np.int64), expit(eta)).astype(np.float64)
