"""How regressors change the size and the skew of the noise.

    sd(noise_t) ∝ (1 + x_t'γ) √(1 + λ² c_t²)

Each side of the median has its own γ. c is the regressors' effect less its median: no two
promotions are alike, so a large effect brings noise of its own.
"""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.prior import softmax

_EVIDENCE = 10.0
"""The squared t statistic at which half of a slope is kept."""
_VARIATIONS = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7])
"""The noise that an effect may bring, over its size. Each is as likely."""


class Standardiser(NamedTuple):
    """Of regressors, which are kept within their past range."""

    lowest: Floats
    highest: Floats
    mean: Floats
    sd: Floats

    @classmethod
    def of(cls, X: Floats) -> "Standardiser":
        sd = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
        return cls(X.min(axis=0), X.max(axis=0), X.mean(axis=0), sd)

    def __call__(self, X: Floats) -> Floats:
        return (np.clip(X, self.lowest, self.highest) - self.mean) / self.sd


def _slopes(X: Floats, y: Floats) -> Floats:
    """Each is kept as far as it is clear. X is standardised."""
    covariance = np.linalg.inv(X.T @ X + 20 * np.eye(X.shape[1]))
    found = covariance @ (X.T @ (y - y.mean()))
    squares = found**2 / (np.diag(covariance) * y.var() + 1e-300)
    return np.asarray(found * squares**2 / (squares**2 + _EVIDENCE**2))


def median_shift(X: Floats, errors: Floats) -> Floats:
    """What moves Huber's β to the median's: one Newton step, if the density at the median is 0.4
    over the mean absolute error."""
    return np.asarray(_slopes(X, np.sign(errors)) * np.abs(errors).mean() / 0.8)


def spread_slopes(X: Floats, errors: Floats) -> Floats:
    """(regressors, 2): γ below and above the median."""
    errors = np.clip(errors / (np.abs(errors).mean() + 1e-300), -5, 5)
    size = _slopes(X, np.abs(errors))
    skew = _slopes(X, errors)
    return np.column_stack([size - skew, size + skew])


class Variation(NamedTuple):
    median: float
    largest: float
    slope: float
    """λ."""

    @classmethod
    def of(cls, effects: Floats, errors: Floats) -> "Variation":
        """λ's posterior mean, given Laplace errors."""
        if len(errors) < 2:
            return cls(0.0, 0.0, 0.0)
        c = np.abs(effects - (median := np.median(effects)))
        sizes = np.abs(errors) + 1e-9
        slopes = _VARIATIONS / sizes.mean()
        spreads = np.hypot(1, slopes[:, None] * c)
        logs = -len(c) * np.log((sizes / spreads).mean(axis=1)) - np.log(spreads).sum(axis=1)
        return cls(float(median), float(c.max()), float(softmax(logs, np) @ slopes))

    def spreads(self, effects: Floats) -> Floats:
        return np.hypot(1, self.slope * np.minimum(np.abs(effects - self.median), self.largest))
