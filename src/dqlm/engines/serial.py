"""Serial correlation that a fit has left in its residuals, and what it adds to a variance.

A quantile is moved only by the signs of its errors. Few values lie beyond a tail, so the signs'
correlation is not measured there: it follows from that of the residuals' normal scores.
"""

import math

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.mixture import scores

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_LEAST_SPECTRUM = 0.2
"""A cut-off autocorrelation can have a negative spectrum. It is kept above this."""


def autocorrelation(residuals: Floats) -> Floats:
    """That of the residuals' normal scores at lags 1, 2, …, or nothing if they show no runs.

    The sample's is taken while it is positive (Geyer's rule), which follows a long memory. It dies
    too soon in a short series, so it is kept above an AR(1)'s. That estimate's bias is removed, and
    half its standard error is added, since a variance that is too low costs more coverage than
    one that is too high gains.
    """
    seen = ~np.isnan(residuals)
    count = int(seen.sum())
    signs = np.sign(np.nan_to_num(residuals))
    if count < 10 or signs[1:] @ signs[:-1] <= 0:  # This spares most long series a sort.
        return np.zeros(0)
    from scipy.special import ndtri

    ordered = np.sort(residuals[seen])
    z = np.zeros(len(residuals))
    ranks = sum(np.searchsorted(ordered, residuals[seen], side) for side in ("left", "right"))
    z[seen] = ndtri(ranks / (2 * count))
    pairs = max(int(np.count_nonzero(seen[1:] & seen[:-1])), 1)
    if z[1:] @ z[:-1] / pairs <= 2 * (z @ z) / count / math.sqrt(pairs):
        return np.zeros(0)
    sample = lagged_sums(z) / np.maximum(lagged_sums(seen * 1.0), 1)
    sample = sample[1 : len(z) // 2] / sample[0]
    bias = (2 + 4 * sample[0]) / pairs
    error = math.sqrt(max(1 - sample[0] ** 2, 0) / pairs)
    first = min(sample[0] + bias + error / 2, 1 - 1 / len(z))
    sample[np.logical_or.accumulate(sample <= 0)] = 0
    correlations = np.clip(sample, first ** np.arange(1, len(sample) + 1), 1)
    return correlations[correlations > 1e-3]


def lagged_sums(values: Floats) -> Floats:
    """Σ v_t v_(t+k) at each lag k."""
    return np.fft.irfft(np.abs(np.fft.rfft(values, 2 * len(values))) ** 2)[: len(values)]


def sign_covariances(correlations: Floats, first: float, second: float) -> Floats:
    """Those of 1[y < Q] at two quantiles under a normal copula, by Plackett's integral."""
    a, b = scores(np.array([first, second]))
    half = np.arcsin(correlations) / 2
    angles = np.outer(half, _NODES + 1)
    heights = np.exp((a * b * np.sin(angles) - (a * a + b * b) / 2) / np.cos(angles) ** 2)
    return np.asarray(half * (heights @ _WEIGHTS) / (2 * math.pi))


def sign_correlations(correlations: Floats, tau: float) -> Floats:
    return sign_covariances(correlations, tau, tau) / (tau * (1 - tau))


def variance_ratio(correlations: Floats, tau: float) -> float:
    """The long-run variance of the signs, over τ(1 − τ)."""
    return 1 + 2 * float(sign_correlations(correlations, tau).sum()) if len(correlations) else 1.0


def few_runs_factor(correlations: Floats, tau: float, count: int) -> float:
    """What a variance is multiplied by if few separate runs lie beyond the quantile.

    So few excursions make the tail look shorter, and the density there higher, than it is.
    """
    ratio = variance_ratio(correlations, tau)
    return 1 + min((ratio - 1) / (2 * count * min(tau, 1 - tau)), 1.0)


def spectrum(correlations: Floats, steps: int) -> Floats:
    """At the frequencies of a real Fourier transform over twice as many steps."""
    both_sides = 1 + 2 * np.fft.rfft(np.append(0, correlations), 2 * steps).real
    return np.maximum(both_sides, _LEAST_SPECTRUM * (1 - correlations.max(initial=0)))


def covariance_of_sums(X: Floats, correlations: Floats) -> Floats:
    """That of Σ x_t e_t, where e has a variance of 1 and these autocorrelations."""
    if not len(correlations):
        return X.T @ X
    waves = np.fft.rfft(X, 2 * len(X), axis=0) * spectrum(correlations, len(X))[:, None]
    return np.asarray(X.T @ np.fft.irfft(waves, axis=0)[: len(X)])


def simulate(correlations: Floats, steps: int, count: int, rng: np.random.Generator) -> Floats:
    """Standard normal series, (count, steps), with these autocorrelations."""
    if not len(correlations):
        return rng.standard_normal((count, steps))
    half = 2 * steps  # Longer lags cannot show, so they are tapered off.
    taper = np.minimum(2 - np.arange(1, half) / steps, 1)[: len(correlations)]
    root = np.sqrt(spectrum(correlations[: half - 1] * taper, half))
    z = np.fft.irfft(root * np.fft.rfft(rng.standard_normal((count, 2 * half))))[:, :steps]
    return np.asarray(z / np.sqrt(np.fft.irfft(root**2)[0]))
