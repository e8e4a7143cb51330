"""y ~ Gamma with the mean n · exp η, and a shape that is learned."""

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtr

from dqlm.arrays import Bools, Floats
from dqlm.spec.transforms import Transform, resolve

COUNTS = False
VALUES = "values above zero"
PARAMETERS = {"shape": (5.0, 2.0)}


def link(per: float) -> Transform:
    return resolve("log")


def size(divisor: Floats, per: float) -> Floats:
    return divisor


def refuses(y: Floats, n: Floats) -> Bools:
    return y <= 0


def estimate(y: Floats, n: Floats) -> Floats:
    return np.log(y / n)


def log_kernel(y: Floats, n: Floats, eta: Floats, shape: Floats) -> Floats:
    return -shape * (eta + y / n * np.exp(-eta))


def log_constant(y: Floats, n: Floats, shape: Floats) -> Floats:
    return shape * np.log(shape * y / n) - np.log(y) - gammaln(shape)


def slopes(y: Floats, n: Floats, eta: Floats, shape: Floats) -> tuple[Floats, Floats]:
    information = shape * y / n * np.exp(-eta)
    return information - shape, information


def rough_quantile(z: Floats, n: Floats, eta: Floats, shape: Floats) -> Floats:
    return n * np.exp(eta) * np.maximum(gammaincinv(shape, ndtr(z)), 1e-100) / shape


def draw(rng: np.random.Generator, n: Floats, eta: Floats, shape: Floats) -> Floats:
    return rng.gamma(shape, n * np.exp(eta) / shape)
