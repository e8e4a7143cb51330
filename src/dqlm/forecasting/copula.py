"""How a forecast's errors depend across its steps, learned from past errors.

The error h steps ahead is a sum of independent parts: noise, the level's own error, two
autoregressions, a random walk and a drift. Their variances are fitted, by least squares and none
below zero, to the products of errors that were made from the same origin.
"""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import known_mean
from dqlm.forecasting.experts.protocol import discounted

HORIZONS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 54, 81, 120])
_KEPT = np.array([0.0, 0.5, 0.9, 1.0])
"""The share of itself that each part keeps in a step. The level's error and the drift follow."""
_PRIOR_ORIGINS = 4.0
_MOST_KEPT = 10_000
_MEMORY = 0.9
"""A usual β for GARCH(1, 1)."""


def _covariances(h: Floats, k: Floats) -> Floats:
    """Of each part at the horizons h ≤ k, along a last axis."""
    h = h[..., None]
    k = k[..., None]
    kept = _KEPT[:-1]
    fading = kept ** (k - h) * (1 - kept ** (2 * h)) / (1 - kept**2)
    return np.concatenate([fading, h + 0 * k, 1 + 0 * h * k, h * k], axis=-1)


def _normals(seed: int, count: int, step: int) -> Floats:
    return np.random.default_rng([seed, step]).standard_normal((len(_KEPT), count))


_kept = lru_cache(maxsize=32)(_normals)
"""Every series' totals come from one seed, and drawing would take most of their time."""


@dataclass(frozen=True)
class Copula:
    variances: Floats
    clustering: float
    """A path's variance has this weight on its own recent squared noise."""

    @classmethod
    def of(cls, errors: Floats, horizons: Ints) -> "Copula":
        """`errors`, (origins, horizons), are NaN where unknown. The origins are consecutive."""
        from scipy.optimize import nnls

        seen = errors == errors
        # Skewed errors from a median have a mean, which is no dependence.
        e = np.where(seen, errors - known_mean(errors[:, 0]), 0.0)
        sizes = np.sqrt((e * e).sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
        e = np.clip(e, -4 * sizes, 4 * sizes) / (sizes[0] + 1e-100)
        i, j = np.triu_indices(len(horizons))
        basis = _covariances(*horizons.astype(np.float64)[[i, j]])
        counts = (1.0 * seen.T @ seen)[i, j]
        # With few origins it leans to a level that wanders, and is seen through noise.
        guess = basis @ np.array([0.7, 0, 0, 0.15, 0.15, 0])
        products = ((e.T @ e)[i, j] + _PRIOR_ORIGINS * guess) / (counts + _PRIOR_ORIGINS)
        sd = np.sqrt(products[i == j])
        weights = np.sqrt(counts / np.sqrt(horizons[j]) + 0.1) / (sd[i] * sd[j])
        variances = nnls(basis * weights[:, None], products * weights, maxiter=200)[0]

        squares = e[seen[:, 0], 0] ** 2
        recent = discounted(squares[None], np.array([np.log(0.5) / np.log(_MEMORY)]))[0, 9:-2, 0]
        x = recent - squares.sum() / max(len(squares), 1)
        slope = x @ squares[10:] / (x @ x + 10.0)
        return cls(variances, float(np.clip(slope, 0, 0.95)))

    def _sd(self, steps: int) -> Floats:
        h = np.arange(1.0, steps + 1)
        return np.sqrt(_covariances(h, h) @ self.variances)

    def errors(self, count: int, steps: int, rng: np.random.Generator) -> Floats:
        """(count, steps), standardised. A longer horizon leaves the first steps as they were."""
        roots = np.sqrt(self.variances)
        normals = partial(
            _kept if count <= _MOST_KEPT else _normals, int(rng.integers(2**63)), count
        )
        level, drift = roots[-2:, None] * normals(0)[:2]
        parts = np.zeros((len(_KEPT), count))
        recent = np.ones(count)
        errors = np.empty((steps, count))
        for t in range(steps):
            shocks = roots[: len(_KEPT), None] * normals(t + 1)
            if self.clustering:
                shocks *= np.sqrt(1 + self.clustering * (recent - 1))
                square = (shocks.sum(axis=0) ** 2 + 1e-300) / (self.variances[:-2].sum() + 1e-300)
                recent += (1 - _MEMORY) * (square - recent)
            parts = _KEPT[:, None] * parts + shocks
            errors[t] = parts.sum(axis=0) + level + (t + 1) * drift
        return errors.T / self._sd(steps)

    def sd_of_sums(self, sd: Floats) -> Floats:
        """That of the sum of the first 1, 2, … errors, if each alone has these."""
        from scipy.signal import lfilter

        h = np.arange(1.0, len(sd) + 1)
        a = sd / self._sd(len(sd))
        own = a[:, None] * _covariances(h, h)
        # Each part's covariance of the sum so far with its value at the next step
        shared = [lfilter([0, kept], [1, -kept], own[:, n]) for n, kept in enumerate(_KEPT)]
        shared += [a.cumsum() - a, h * ((a * h).cumsum() - a * h)]
        return np.sqrt((sd**2 + 2 * a * (self.variances @ shared)).cumsum())
