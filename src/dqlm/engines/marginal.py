"""The posterior of some numbers, each taken alone: normal moments, or draws."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from dqlm.arrays import Floats, Ints

Steps = slice | Ints
EVERY = slice(None)
LAST = slice(-1, None)


@dataclass(frozen=True)
class Gaussian:
    mean: Floats
    variance: Floats

    def __getitem__(self, index: Steps | int | tuple[slice, Ints | int | None]) -> "Gaussian":
        return Gaussian(self.mean[index], self.variance[index])

    def plus(self, other: Self, factor: Floats, relative_variance: Floats) -> "Gaussian":
        """self + factor · other, where the factor has the relative variance `relative_variance`."""
        extra = other.variance + relative_variance * other.mean**2
        return Gaussian(self.mean + factor * other.mean, self.variance + factor**2 * extra)

    @property
    def positive(self) -> Floats:
        """The probability of a value above zero."""
        from scipy.special import ndtr

        return np.asarray(ndtr(self.mean / np.sqrt(np.maximum(self.variance, 1e-300))))

    def band(self, level: float) -> tuple[Floats, Floats]:
        half = NormalDist().inv_cdf(0.5 + level / 2) * np.sqrt(np.maximum(self.variance, 0))
        return self.mean - half, self.mean + half


@dataclass(frozen=True)
class Sampled:
    draws: Floats  # (chains, draws, ...)

    @property
    def mean(self) -> Floats:
        return np.asarray(self.draws.mean(axis=(0, 1)))

    @property
    def variance(self) -> Floats:
        return np.asarray(self.draws.var(axis=(0, 1)))

    @property
    def positive(self) -> Floats:
        return np.asarray((1 + np.sign(self.draws).mean(axis=(0, 1))) / 2)

    def __getitem__(self, index: Steps | tuple[slice, int]) -> "Sampled":
        index_ = index if isinstance(index, tuple) else (index,)
        return Sampled(self.draws[:, :, *index_])

    def plus(self, other: Self, factor: Floats, relative_variance: Floats) -> "Sampled":
        errors = random_factors(other.draws, relative_variance) - 1
        errors -= errors.mean(axis=(0, 1))  # So that the parts' means add up
        return Sampled(self.draws + factor * (other.draws + errors * other.mean))

    def band(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = np.quantile(self.draws, [0.5 - level / 2, 0.5 + level / 2], axis=(0, 1))
        return lower, upper


def random_factors(draws: Floats, variance: Floats) -> Floats:
    """A factor near 1 for each draw, from a fixed stream, so that all quantiles share it."""
    shape = draws.shape[:2] + (1,) * (draws.ndim - 2)
    return np.asarray(1 + np.sqrt(variance) * np.random.default_rng(0).standard_normal(shape))


Marginal = Gaussian | Sampled
