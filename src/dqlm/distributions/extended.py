"""The extended asymmetric Laplace: an asymmetric Laplace plus a multiple of a half-normal."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import erf, erfcx, log_ndtr, wofz

from dqlm.arrays import Floats
from dqlm.distributions.base import Complexes, Distribution
from dqlm.distributions.law import Law
from dqlm.distributions.parameters import compatible, finite, level, positive
from dqlm.errors import InputError


@lru_cache(maxsize=256)
def _limit(height: float) -> float:
    """The positive γ at which g(γ) = 2Φ(−γ)exp(γ²/2) has fallen to this height."""
    return float(brentq(lambda gamma: erfcx(gamma / math.sqrt(2)) - height, 0, 1 / height))


@lru_cache(maxsize=64)
def _half_normal_cumulant(order: int) -> float:
    def moment(n: int) -> float:
        return float(2 ** (n / 2) * math.gamma((n + 1) / 2) / math.sqrt(math.pi))

    lower = (
        math.comb(order - 1, n - 1) * _half_normal_cumulant(n) * moment(order - n)
        for n in range(1, order)
    )
    return moment(order) - sum(lower)


class ExAL(Distribution):
    """The extended asymmetric Laplace distribution, the likelihood of `likelihood="exal"`.

    It is the law of loc + scale · (as + ε), with s half-normal and ε ~ AL(p), where
    p = 1[γ < 0] + (τ − 1[γ < 0])/(2Φ(−|γ|)exp(γ²/2)) and a = |γ|/(1[γ > 0] − p).

    Args:
        tau: τ, strictly between 0 and 1.
        loc: The τ quantile.
        scale: σ.
        gamma: γ, which frees the skewness from τ. It lies strictly within
            `ExAL.gamma_range(tau)`, and at 0 the law is an `AL`.
    """

    def __init__(
        self, tau: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, gamma: ArrayLike = 0.0
    ) -> None:
        parameters = compatible(
            tau=level(tau),
            loc=finite("loc", loc),
            scale=positive("scale", scale),
            gamma=finite("gamma", gamma),
        )
        tau, loc, self._scale, gamma = np.broadcast_arrays(*parameters.values())
        # A negative γ is the mirror image of a positive one, which `_p` and `_a` describe.
        self._sign = np.where(gamma < 0, -1.0, 1.0)
        self._p = np.where(gamma < 0, 1 - tau, tau) / erfcx(np.abs(gamma) / math.sqrt(2))
        if (outside := self._p >= 1).any():
            lower, upper = self.gamma_range(tau[outside][0])
            raise InputError(
                f"At tau = {tau[outside][0]:g}, gamma must lie between {lower:.4g} and "
                f"{upper:.4g}, not {gamma[outside][0]:g}."
            )
        self._a, p = np.abs(gamma) / (1 - self._p), np.where(gamma < 0, 1 - self._p, self._p)
        law = Law(p / self._scale, (1 - p) / self._scale, np.ones(()), np.zeros(()))
        super().__init__(loc, law, parameters)

    @staticmethod
    def gamma_range(tau: ArrayLike) -> tuple[Floats, Floats]:
        """The limits of `gamma` at this `tau`."""
        tau = level(tau)
        limit = np.vectorize(_limit, otypes=[float])
        return -limit(1 - tau)[()], limit(tau)[()]

    @property
    def _shift(self) -> Floats:
        return np.asarray(self._sign * self._a * self._scale)

    def _pieces(self, x: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """In the mirror image: the s at which ε is 0, and log E exp(−ρ_p(ε)) on each side of it."""
        p = self._p
        a = self._a
        z = np.clip(self._sign * self._centred(x) / self._scale, -1e100, 1e100)
        kink = np.maximum(z, 0) / np.maximum(a, 1e-50)
        below = p * a
        above = (1 - p) * a
        first = log_ndtr(kink - below)
        with np.errstate(divide="ignore"):
            inside = np.log(-np.expm1(np.minimum(log_ndtr(-below) - first, 0)))
        lower = below**2 / 2 - p * z + first + inside
        upper = above**2 / 2 + (1 - p) * z + log_ndtr(-kink - above)
        return kink, lower + math.log(2), upper + math.log(2)

    def logpdf(self, x: ArrayLike) -> Floats:
        _, lower, upper = self._pieces(x)
        with np.errstate(invalid="ignore"):  # NaN stays NaN.
            value = np.log(self._p * (1 - self._p) / self._scale) + np.logaddexp(lower, upper)
        return np.where(np.isinf(x), -np.inf, value)[()]

    def _tails(self, x: ArrayLike) -> tuple[Floats, Floats]:
        kink, lower, upper = self._pieces(x)
        rest = self._p * np.exp(upper) - (1 - self._p) * np.exp(lower)
        below, above = erf(kink / math.sqrt(2)) + rest, 2 * np.exp(log_ndtr(-kink)) - rest
        flipped = self._sign < 0
        return np.where(flipped, above, below)[()], np.where(flipped, below, above)[()]

    def cdf(self, x: ArrayLike) -> Floats:
        return self._tails(x)[0]

    def sf(self, x: ArrayLike) -> Floats:
        return self._tails(x)[1]

    def _quantile(self, q: Floats) -> Floats:
        """Bisect on a signed log scale, in the tail that has the digits."""
        unit = 1e-9 * self.std()
        jump = 16.0
        v = np.zeros(np.broadcast(q, unit).shape)
        for _ in range(56):
            below, above = self._tails(self._loc + unit * np.sinh(v))
            v += jump * np.sign(np.where(q < 0.5, q - below, above - (1 - q)))
            jump /= 2
        return np.asarray(unit * np.sinh(v))

    def _with_other_parts(self, draws: Floats, rng: np.random.Generator) -> Floats:
        return draws + self._shift * np.abs(rng.standard_normal(np.shape(draws)))

    def cf(self, s: ArrayLike) -> Complexes:
        half_normal = wofz(self._shift * np.asarray(s, float) / math.sqrt(2))
        return np.asarray(super().cf(s) * half_normal)[()]

    def _cumulant(self, order: int) -> Floats:
        return super()._cumulant(order) + self._shift**order * _half_normal_cumulant(order)
