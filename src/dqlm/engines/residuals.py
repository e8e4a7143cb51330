"""What residuals say about the noise: its wild values, its spread and its density."""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats
from dqlm.kernels.filter import LARGEST_SURPRISE

_NORMAL = NormalDist()


def find_wild(residuals: Floats, limit: float) -> Bools:
    """A few residuals that are `limit` times both a large one's size and their neighbours'."""
    seen = np.flatnonzero(~np.isnan(residuals))
    sizes, wild = np.abs(residuals[seen]), np.zeros(len(residuals), dtype=bool)
    if len(seen) < 5:
        return wild
    rank = min(int(0.9 * len(seen)), len(seen) - 2)
    suspects = np.flatnonzero(sizes > limit * np.partition(sizes, rank)[rank])
    around = np.pad(sizes, 3)[suspects[:, None] + np.array([0, 1, 2, 4, 5, 6])]
    suspects = suspects[sizes[suspects] > limit * np.sort(around, axis=1)[:, -2]]
    if len(suspects) <= max(2, len(seen) // 50):
        wild[seen[suspects]] = True
    return wild


def widening(typical: Floats | float, variance: Floats) -> Floats:
    """How much wider than the noise a residual is, when its prediction has this variance."""
    return np.asarray(np.sqrt(1 + (2 / math.pi) * np.maximum(variance, 0) / typical**2))


def _decayed_sums(values: Floats, memory: float) -> Floats:
    """Each step's sum of the others' values, discounted by their distance."""
    both_ways = pd.DataFrame(np.column_stack([values, values[::-1]]))
    sums = both_ways.ewm(alpha=1 - memory).sum().to_numpy()
    return np.asarray(sums[:, 0] + sums[::-1, 1] - 2 * values)


def smoothed_spread(sizes: Floats, one_sided: Floats, memory: float, weight: float) -> Floats:
    """The filter's spread, but from the absolute residuals on both sides of each step."""
    seen = ~np.isnan(sizes)
    sizes = np.where(seen, np.minimum(sizes, LARGEST_SURPRISE * one_sided), 0.0)
    mean = sizes.sum() / seen.sum()
    recent = (_decayed_sums(sizes, memory) + 0.5 * mean) / (_decayed_sums(seen * 1.0, memory) + 0.5)
    return (1 - weight) + weight * recent


def learning_rates(residuals: Floats, taus: Floats) -> Floats:
    """σ_τ = τ(1 − τ)/f(Q_τ) over the mean absolute residual, with Hall and Sheather's bandwidth.

    That σ makes the posterior variance equal the estimator's sampling variance. Where few residuals
    lie near the quantile, the density leans on the normal's.
    """
    values = np.sort(residuals[~np.isnan(residuals)])
    count = len(values)
    size = float(np.abs(values).mean()) if count else 0.0
    z = np.array([_NORMAL.inv_cdf(tau) for tau in taus])
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    sparsity = math.sqrt(math.pi / 2) / density
    if count >= 5 and size > 0:
        width = np.maximum(
            (1.96**2 * 1.5 * density**2 / (2 * z * z + 1) / count) ** (1 / 3), 2 / count
        )
        ranks = (np.arange(count) + 0.5) / count
        low = np.clip(taus - width, ranks[0], ranks[-3])
        high = np.clip(taus + width, ranks[2], ranks[-1])
        rise = np.interp(high, ranks, values) - np.interp(low, ranks, values)
        measured = np.maximum(rise / (high - low) / size, 0.02 * sparsity)
        trust = 1 - 2 / (2 + count * (high - low))
        sparsity = measured**trust * sparsity ** (1 - trust)
    return np.asarray(taus * (1 - taus) * sparsity)
