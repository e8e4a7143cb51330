"""y ~ Poisson(n · exp η)."""

import numpy as np
from scipy.special import gammaln

from dqlm.arrays import Bools, Floats
from dqlm.spec.transforms import Transform, resolve

COUNTS = True
VALUES = "counts"
PARAMETERS: dict[str, tuple[float, float]] = {}


def link(per: float) -> Transform:
    return resolve("log")


def size(divisor: Floats, per: float) -> Floats:
    return divisor


def refuses(y: Floats, n: Floats) -> Bools:
    return (y < 0) | (np.floor(y) < y)


def estimate(y: Floats, n: Floats) -> Floats:
    return np.log((y + 0.5) / n)


def log_kernel(y: Floats, n: Floats, eta: Floats) -> Floats:
    return y * eta - n * np.exp(eta)


def log_constant(y: Floats, n: Floats) -> Floats:
    return y * np.log(n) - gammaln(y + 1)


def slopes(y: Floats, n: Floats, eta: Floats) -> tuple[Floats, Floats]:
    mean = n * np.exp(eta)
    return y - mean, mean


def rough_quantile(z: Floats, n: Floats, eta: Floats) -> Floats:
    return np.maximum(np.sqrt(n * np.exp(eta)) + z / 2, 0) ** 2


def draw(rng: np.random.Generator, n: Floats, eta: Floats) -> Floats:
    return rng.poisson(np.minimum(n * np.exp(eta), 1e18)).astype(np.float64)
