"""Robust ridge regressions whose coefficients vary smoothly round a cycle.

    β_b = β + δ_b        β ~ N(0, diag(sd²))        δ_b ~ N(0, diag(spread²))

b is a bin of the cycle, such as an hour of the day. Each δ_b also learns from the bins beside it.
"""

import numpy as np

from dqlm.arrays import Floats

_MOST_BINS = 24
_NEIGHBOUR = 0.2
"""The weight of each neighbouring bin's data in δ_b."""


def bin_count(period: int) -> int:
    """As many as divide the period evenly, up to a day's hours."""
    return max(bins for bins in range(1, _MOST_BINS + 1) if period % bins == 0)


def huber_weights(errors: Floats, scale: Floats | float, limit: float) -> Floats:
    return limit * scale / np.maximum(np.abs(errors), limit * scale)


def gram(rows: Floats, weights: Floats) -> Floats:
    """Weighted sums of products, (..., k + 1, k + 1), of rows (..., n, k + 1) that end with y."""
    weighted = rows * np.sqrt(weights)[..., None]
    return np.asarray(weighted.swapaxes(-1, -2) @ weighted)


def posterior_mean(sums: Floats, sd: Floats | float, around: Floats | None = None) -> Floats:
    """Of the coefficients, less `around`, which is their prior mean. `sums` come from `gram`."""
    XX, Xy = sums[..., :-1, :-1], sums[..., :-1, -1]
    if around is not None:
        Xy = Xy - XX @ around
    # Exact data have weights so large that the prior alone would be lost in rounding.
    precision = 1 / np.square(sd) + 1e-10 * np.einsum("...ii->...i", XX)
    prior = precision[..., None] * np.eye(XX.shape[-1])
    return np.linalg.solve(XX + prior, Xy[..., None])[..., 0]


def degrees_of_freedom(sums: Floats, sd: float) -> float:
    information = np.linalg.eigvalsh(sums[:-1, :-1]).clip(0) * sd**2
    return float((information / (1 + information)).sum())


def by_bin(sums: Floats, beta: Floats, spread: Floats | float) -> Floats:
    """(bins, k): β + δ_b, from each bin's sums."""
    if len(sums) == 1:
        return beta[None]
    beside = np.roll(sums, 1, axis=0) + np.roll(sums, -1, axis=0)
    return beta + posterior_mean((1 - 2 * _NEIGHBOUR) * sums + _NEIGHBOUR * beside, spread, beta)
