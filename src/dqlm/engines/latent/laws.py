"""Laws of the effect, as normal mixtures. Their values are a log scale h, a skew a and tails b.

A mixture of normals stays one when the state's error is added, so a site needs no other integral.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.importance import log_half_cauchy
from dqlm.engines.mixture import NormalMixture, scores
from dqlm.spec.system import ScalePrior

_BLUR = 0.6
"""Each normal's own share of the sd, when a = b = 0. It is enough to leave no ripple."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_SCORES = math.sqrt(1 - _BLUR**2) * _NODES
_TURN = 0.2
_SKEWS, _TAILS = np.linspace(-2, 2, 81), np.linspace(-1.5, 2, 71)


class Components(NamedTuple):
    """They come first in each array."""

    weight: Floats
    mean: Floats
    sd: Floats

    def quantiles(self, z: Floats) -> Floats:
        """(len(z), ...), at normal scores."""
        shape = np.broadcast_shapes(*(each.shape for each in self))
        weight, mean, sd = (np.broadcast_to(x, shape).reshape(shape[0], -1).T[None] for x in self)
        found = NormalMixture(np.zeros(1), mean, sd**2, np.zeros((1, 1, 1)), weight).quantiles(z)
        return found.reshape(len(z), *shape[1:])

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        picks = rng.choice(len(self.weight), (1, *shape), p=self.weight.ravel())
        mean, sd = (np.take_along_axis(each, picks, 0)[0] for each in self[1:])
        return np.asarray(mean + sd * rng.standard_normal(shape))


def bent(move: Floats, linearity: Floats) -> Floats:
    """What a move adds to h. With a linearity of 0 it multiplies the scale by exp(move), and with
    1 by 1 + move, which turns smoothly before it reaches zero."""
    linear = (1 + move + np.sqrt((1 + move) ** 2 + _TURN**2)) / (1 + math.hypot(1, _TURN))
    return np.asarray(move + linearity * (np.log(np.maximum(linear, 1e-6)) - move))


def _first(values: Floats, ndim: int) -> Floats:
    return values.reshape(-1, *[1] * ndim)


def _half_cauchy(log_ratio: Floats) -> Floats:
    """Up to a constant. It fades past 4 times its scale, since yes-or-no values set no limit."""
    return np.asarray(log_half_cauchy(log_ratio) - (np.exp(log_ratio) / 4) ** 2)


def _flexible(a: Floats, b: Floats) -> Components:
    a, b = np.clip(a, *_SKEWS[[0, -1]]), np.clip(b, *_TAILS[[0, -1]])
    ndim = max(a.ndim, b.ndim)
    z = _first(_SCORES, ndim)
    root_slope = np.exp(a * (z / 2) + b * ((np.sqrt(1 + z * z) - 1) / 2))
    mean = np.zeros(root_slope.shape)
    for k in range(len(z) // 2, len(z) - 1):
        gap = _SCORES[k + 1] - _SCORES[k]
        mean[k + 1] = mean[k] + gap * root_slope[k] * root_slope[k + 1]
        mean[-k - 2] = mean[-k - 1] - gap * root_slope[-k - 1] * root_slope[-k - 2]
    return Components(_first(_WEIGHTS / _WEIGHTS.sum(), ndim), mean, _BLUR * root_slope**2)


@cache
def _table(tau: float) -> Floats:
    return np.asarray(_flexible(_SKEWS[:, None], _TAILS).quantiles(scores(np.array([tau])))[0])


@dataclass(frozen=True)
class FlexibleLaw:
    """Its normals lie at a centre plus sums of positive gaps.

    At the normal score z, the log of a gap is a·z + b·(√(1 + z²) − 1). So a = b = 0 is a normal,
    a alone is nearly a lognormal, and b makes both tails heavy or light.
    """

    size: float
    """The scale of exp h's half-Cauchy prior."""
    shape_sd: float
    """That of the normal priors on a and b."""

    names = ("skew", "tails")
    unknowns = 3

    def decode(self, x: Floats) -> tuple[Floats, Floats]:
        """Rows of h, a and b, and their log prior."""
        log_prior = _half_cauchy(x[:, 0]) - (x[:, 1:] ** 2).sum(axis=1) / 2
        return np.column_stack([x[:, 0] + math.log(self.size), self.shape_sd * x[:, 1:]]), log_prior

    def components(self, a: Floats, b: Floats) -> Components:
        return _flexible(a, b)

    def quantile(self, tau: float, a: Floats, b: Floats) -> Floats:
        """Linear in a table of each, so that the levels stay in order."""
        from scipy.ndimage import map_coordinates

        places = [(x - grid[0]) / (grid[1] - grid[0]) for x, grid in ((a, _SKEWS), (b, _TAILS))]
        return map_coordinates(_table(tau), np.broadcast_arrays(*places), order=1, mode="nearest")


@dataclass(frozen=True)
class LaplaceLaw:
    """The paper's asymmetric Laplace, with σ = exp h, and its mixing variable U on a grid."""

    tau: float
    size: float
    scale: float | ScalePrior | None

    names = ()
    unknowns = 1
    """With a fixed σ it is idle, and standard normal, so that a model always has one."""

    def decode(self, x: Floats) -> tuple[Floats, Floats]:
        values = np.zeros((len(x), 3))
        if isinstance(self.scale, float):
            return values + np.array([math.log(self.scale), 0, 0]), -(x[:, 0] ** 2) / 2
        values[:, 0] = h = x[:, 0] + math.log(self.size * self.tau * (1 - self.tau))
        if self.scale is None:
            return values, _half_cauchy(x[:, 0])
        shape = self.scale.shape
        rate = self.scale.scale
        return values, -shape * h - rate * np.exp(-h)

    def components(self, a: Floats, b: Floats) -> Components:
        """With √U evenly spaced, each normal is the same number of sds from the next."""
        variance = 2 / (self.tau * (1 - self.tau))
        drift = (0.5 - self.tau) * variance
        step = 1 / max(8, 1.5 * abs(drift) / math.sqrt(variance))
        root = _first(np.arange(step / 2, 3.6, step), max(a.ndim, b.ndim))
        weight = root * np.exp(-(root**2))
        return Components(weight / weight.sum(), drift * root**2, math.sqrt(variance) * root)

    def quantile(self, tau: float, a: Floats, b: Floats) -> Floats:
        assert tau == self.tau
        return np.zeros(np.broadcast_shapes(a.shape, b.shape))


Law: TypeAlias = FlexibleLaw | LaplaceLaw
