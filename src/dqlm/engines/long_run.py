"""A straight line through each quantile of a series, with errors that allow for persistence.

A fitted path follows every wet year, so its own slope says nothing of the long run. Here each
quantile is regressed on time and the seasons alone, and all other movement counts as error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import ep, serial
from dqlm.engines import filter as filtering
from dqlm.engines.marginal import Gaussian
from dqlm.engines.residuals import learning_rates
from dqlm.engines.space import Problem, StateSpace
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design

_HARMONICS = 3
_COSINES = 12
"""The slowest waves that measure the long-run variance (Müller and Watson)."""
_STUDENT = (2.179 / 1.96) ** 2
"""What gives a normal 95% band the width of a Student-t's with that many degrees of freedom."""
ENOUGH_EXCURSIONS = 40.0
"""With so many, the waves are trusted enough for the model's variance to count half."""


@dataclass(frozen=True)
class LinearTrends:
    slopes: Floats
    """Each quantile's change a step."""
    covariances: Floats
    """(2, quantiles, quantiles): from the errors' autocorrelation, and from their slowest waves.
    The first is a model, which misses a weak, long memory. The second needs many excursions."""
    excursions: Floats
    """About how many independent values lie beyond each quantile."""

    def combined(self, weights: Floats) -> Gaussian:
        """The sum of the slopes with each row of weights."""
        modelled, measured = (weights @ self.covariances * weights).sum(axis=2)
        fewest = np.where(weights != 0, self.excursions, np.inf).min(axis=1)
        need = 1 / (1 + (fewest / ENOUGH_EXCURSIONS) ** 2)
        variance = np.maximum(need * modelled, (need + (1 - need) * _STUDENT) * measured)
        return Gaussian(weights @ self.slopes, variance)


def _columns(seen: Floats, periods: Sequence[float]) -> Floats:
    """Time from −1 to 1, a constant, and a few harmonics of each season that came round twice."""
    t = np.arange(len(seen))
    count = seen.sum()
    columns = [np.linspace(-1, 1, len(t)), np.ones(len(t))]
    for period in (period for period in periods if 2 * period <= count):
        for n in range(1, min(int(period // 2), _HARMONICS) + 1):
            columns += [wave(2 * np.pi * n * t / period) for wave in (np.cos, np.sin)]
    return np.column_stack(columns[: max(int(count) // 8 * 2, 2)])


def _sigma(errors: Floats, taus: Floats, count: float) -> Floats:
    """τ(1 − τ) over the errors' density at each quantile, as `count` free values would show it."""
    count = min(max(round(count), 5), 4_000)
    values = np.nanquantile(errors, (np.arange(count) + 0.5) / count)
    values -= np.median(values)
    return max(float(np.abs(values).mean()), 1e-6) * learning_rates(values, taus)


def _regress(X: Floats, y: Floats, taus: Floats, sigma: Floats, start: Floats) -> Floats:
    """Each quantile's coefficients, under a vague prior around `start`."""
    identity = np.eye(X.shape[1])[None]
    design = Design(len(y), X, Sparse.of(identity), np.zeros((0, X.shape[1])))
    vague = (3 * np.nanmax(np.abs(y - X @ start)) + sigma.max()) ** 2
    space = StateSpace(design, start[None], vague * identity, 0 * identity)
    problem = Problem(space, y[None], AsymmetricLaplace(taus), sigma[:, None])
    fits = ep.run(problem, filtering.run(problem).sites, tolerance=0.01)
    return np.array([fit.posterior.last.m[0] for fit in fits])


def linear_trends(y: Floats, periods: Sequence[float], taus: Floats) -> LinearTrends:
    """y is in units of about its usual change, and has a value at its first and last steps."""
    seen = ~np.isnan(y)
    X = _columns(seen * 1.0, periods)
    count = int(seen.sum())
    start = np.linalg.pinv(X[seen]) @ np.clip(y[seen], *np.quantile(y[seen], [0.01, 0.99]))
    sigma = _sigma(y - X @ start, taus, count)
    coefficients = _regress(X, y, taus, sigma, np.asarray(start))
    errors = y - coefficients @ X.T
    correlations = serial.autocorrelation(errors[np.abs(taus - 0.5).argmin()])

    # A slope's error is Σ w_t ψ_t / f, with least-squares weights w and ψ = τ − 1[y < Q].
    weights = np.linalg.pinv(X * seen[:, None])[0]
    sparsity = 1 / (taus * (1 - taus))
    free = count / np.array([serial.variance_ratio(correlations, tau) for tau in taus])
    for n, tau in enumerate(taus):
        sparsity[n] *= math.sqrt(serial.few_runs_factor(correlations, tau, count))
        sparsity[n] *= _sigma(errors[n], taus, free[n])[n]
    lagged = serial.lagged_sums(weights)[1 : len(correlations) + 1]
    modelled = (np.minimum.outer(taus, taus) - np.outer(taus, taus)) * (weights @ weights)
    modelled += [
        [2 * lagged @ serial.sign_covariances(correlations, a, b) for b in taus] for a in taus
    ]
    signs = taus[:, None] - (errors[:, seen] < 0)
    orders = np.arange(2, 2 + min(_COSINES, count // 4))  # The first wave is nearly the line.
    waves = signs @ np.cos(np.pi * np.outer((np.arange(count) + 0.5) / count, orders))
    measured = waves @ waves.T * (2 / count / len(orders)) * (weights @ weights)
    per_step = 2 / (len(y) - 1)
    covariances = np.array([modelled, measured]) * np.outer(sparsity, sparsity) * per_step**2
    return LinearTrends(
        per_step * coefficients[:, 0], covariances, free * np.minimum(taus, 1 - taus)
    )
