"""What the values say of η when it is normal beforehand, and their quantiles when it is a mixture.

As in the kernels, an update of N(m, v) is g and h: the posterior is N(m + vg, v(1 − vh)).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import log_ndtr, ndtr

from dqlm.arrays import Bools, Floats
from dqlm.engines.latent.laws import Components
from dqlm.spec.families import family
from dqlm.spec.response import Support

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_NEWTON_STEPS = 3
_LARGEST_ETA = 300.0
_GRID = np.linspace(-6, 6, 97)[:, None]
"""The normal scores near which a prediction's density is tabled."""
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Update(NamedTuple):
    log_density: Floats
    g: Floats
    h: Floats


@dataclass(frozen=True)
class Exact:
    """y is η, in working units. Its last axis is time."""

    y: Floats
    censored: Bools | None = None
    """Where y is only a lower bound."""

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        return {}

    def __getitem__(self, index: Any) -> "Exact":
        return Exact(self.y[index], None if self.censored is None else self.censored[index])

    def rough(self, own: Sequence[Floats]) -> tuple[Floats, Floats]:
        """An estimate of η from each value alone, and its variance."""
        return self.y, np.zeros(1)

    def sampling_variance(self, eta: Floats, own: Sequence[Floats]) -> Floats:
        return np.zeros(self.y.shape)

    def update(self, m: Floats, v: Floats, own: Sequence[Floats]) -> Update:
        g = (self.y - m) / v
        found = Update(-(g * g * v + np.log(v)) / 2 - _LOG_ROOT_TWO_PI, g, 1 / v)
        if self.censored is None:
            return found
        log_above = log_ndtr(-g * np.sqrt(v))
        hazard = np.exp(found.log_density - log_above)
        bound = Update(log_above, hazard, hazard * (hazard - g))
        return Update(*(np.where(self.censored, *pair) for pair in zip(bound, found, strict=True)))

    def quantiles(self, eta: Components, z: Floats, own: Sequence[Floats]) -> Floats:
        """(len(z), steps), from components (count, steps)."""
        return eta.quantiles(z)

    def draw(self, rng: np.random.Generator, eta: Floats, own: Sequence[Floats]) -> Floats:
        return eta


@dataclass(frozen=True)
class Linked:
    """y comes from a family, at η + origin. Its last axis is time."""

    y: Floats
    family: str
    divisor: Floats
    """The exposure over `per`, in y's shape."""
    per: float
    origin: float
    support: Support

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        return dict(family(self.family).PARAMETERS)

    def __getitem__(self, index: Any) -> "Linked":
        return replace(self, y=self.y[index], divisor=self.divisor[index])

    @cached_property
    def _n(self) -> Floats:
        return family(self.family).size(self.divisor, self.per)

    def rough(self, own: Sequence[Floats]) -> tuple[Floats, Floats]:
        law = family(self.family)
        eta = law.estimate(self.y, self._n)
        return eta - self.origin, 1 / law.slopes(self.y, self._n, eta, *own)[1]

    def sampling_variance(self, eta: Floats, own: Sequence[Floats]) -> Floats:
        """On η's scale, that of a usual value."""
        law = family(self.family)
        eta = np.clip(eta, -25, 25) + self.origin
        usual = law.rough_quantile(np.zeros(1), self._n, eta, *own)
        return 1 / law.slopes(usual, self._n, eta, *own)[1]

    def update(self, m: Floats, v: Floats, own: Sequence[Floats]) -> Update:
        """By Gauss–Hermite quadrature around the posterior's mode."""
        law = family(self.family)
        y = self.y
        n = self._n
        guess, doubt = self.rough(own)
        mode = m + (guess - m) * (v / (v + doubt)) + self.origin
        m = m + self.origin
        precision = 1 / v
        for _ in range(_NEWTON_STEPS):
            slope, information = law.slopes(y, n, np.clip(mode, -_LARGEST_ETA, _LARGEST_ETA), *own)
            variance = 1 / (information + precision)
            mode = mode + np.clip((slope - (mode - m) * precision) * variance, -3, 3)
        sd = np.sqrt(variance)

        def log_integrand(x: float) -> Floats:
            eta = np.clip(mode + x * sd, -_LARGEST_ETA, _LARGEST_ETA)
            return law.log_kernel(y, n, eta, *own) - (eta - m) ** 2 * (precision / 2)

        top = log_integrand(0.0)
        mass, first, second = np.zeros((3, *top.shape))
        for x, weight in zip(_NODES, _WEIGHTS * np.exp(_NODES**2 / 2), strict=True):
            term = weight * (np.exp(np.minimum(log_integrand(x) - top, 50)) if x else 1.0)
            mass += term
            first += x * term
            second += x * x * term
        first /= mass
        kept = variance * precision * np.maximum(second / mass - first * first, 0.05)
        constant = law.log_constant(y, n, *own) - _LOG_ROOT_TWO_PI
        log_density = top + np.log(mass * sd * np.sqrt(precision)) + constant
        return Update(log_density, (mode + sd * first - m) * precision, (1 - kept) * precision)

    def quantiles(self, eta: Components, z: Floats, own: Sequence[Floats]) -> Floats:
        """In the user's units, and smoothed as the data are. It adds up the density on a grid."""
        law = family(self.family)
        n = self._n
        rates = np.clip(eta.quantiles(_GRID[:, 0]), -25, 25) + self.origin
        y = law.rough_quantile(_GRID, n, rates, *own)
        if law.COUNTS:  # Each is at least 1 above the last, so that small counts are all there.
            rank = np.arange(len(y))[:, None]
            y = np.maximum.accumulate(np.floor(np.minimum(y, 1e15)) - rank) + rank
            edges = np.vstack([y[:1], (y[:-1] + y[1:] + 1) / 2, y[-1:] + 1])
            widths = np.diff(edges, axis=0)
        else:
            edges = np.vstack([y[:1], np.sqrt(y[:-1] * y[1:]), y[-1:]])
            widths = y * np.diff(np.log(edges), axis=0)
        refused = law.refuses(y, n)
        at = replace(self, y=np.where(refused, y[0], y))
        masses = sum(
            weight * np.exp(at.update(m, sd**2, own).log_density)
            for weight, m, sd in zip(*eta, strict=True)
        )
        below = np.vstack([0 * y[:1], np.cumsum(np.where(refused, 0, masses * widths), axis=0)])
        pairs = zip(below.T, edges.T, strict=True)
        found = np.column_stack(
            [np.interp(ndtr(z) * row[-1], row, values) for row, values in pairs]
        )
        if law.COUNTS:
            count, share = np.divmod(found, 1)
            # A rate's jitter is reflected at zero, which would put the levels out of order.
            share = np.where((count == 0) & self.support.rate, (1 + share) / 2, share)
            return self.support.smooth(count, share, self.divisor)
        return np.asarray(found / self.divisor)

    def draw(self, rng: np.random.Generator, eta: Floats, own: Sequence[Floats]) -> Floats:
        """In the user's units."""
        eta = np.clip(eta + self.origin, -_LARGEST_ETA, _LARGEST_ETA)
        return family(self.family).draw(rng, self._n, eta, *own) / self.divisor


Observations: TypeAlias = Exact | Linked


def family_values(observations: Observations, x: Floats) -> tuple[Floats, Floats]:
    """The family's parameters, from rows of their logs over their medians, and the log prior."""
    medians, sds = np.reshape([*observations.parameters.values()], (-1, 2)).T
    return medians * np.exp(x), -((x / sds) ** 2).sum(axis=1) / 2
