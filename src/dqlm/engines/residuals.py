"""What residuals say about the noise: its spread and its density."""

import math
from functools import cache
from statistics import NormalDist

import numpy as np
import pandas as pd

from dqlm import pareto
from dqlm.arrays import Floats
from dqlm.engines.filter import Volatility
from dqlm.settings import Settings

_NORMAL = NormalDist()
_ENOUGH = 8_000
_TAIL_VALUES = 100
_FEW_BEYOND = 8
"""With fewer beyond a quantile, among so many values, its density is a generalised Pareto's."""
_SLOW = 0.98
"""The discount of an average that sees only slow changes of the spread."""


def widening(mean_absolute: Floats | float, variance: Floats) -> Floats:
    """How much wider than the noise a residual is, when its prediction has this variance."""
    return np.asarray(np.sqrt(1 + (2 / math.pi) * np.maximum(variance, 0) / mean_absolute**2))


def _decayed_sums(values: Floats, memory: float) -> Floats:
    """Each step's sum of the others' values, discounted by their distance."""
    both_ways = pd.DataFrame(np.column_stack([values, values[::-1]]))
    sums = both_ways.ewm(alpha=1 - memory).sum().to_numpy()
    return np.asarray(sums[:, 0] + sums[::-1, 1] - 2 * values)


def _ratios(sizes: Floats, spread: Floats, limit: float) -> Floats:
    """size/spread, capped and scaled to mean 1. NaN is missing."""
    ratios = sizes / spread
    ratios = np.minimum(ratios, limit * np.nanmean(ratios))
    return np.asarray(ratios / mean if (mean := np.nanmean(ratios)) else ratios + 1)


def _slow_average(ratios: Floats) -> tuple[Floats, Floats]:
    """Also its weight at each step."""
    weights = _decayed_sums(~np.isnan(ratios) * 1.0, _SLOW) + 0.5
    return (_decayed_sums(np.nan_to_num(ratios), _SLOW) + 0.5) / weights, weights


def _steady_change(ratios: Floats, variance: float) -> Floats:
    """The square of their least-squares line's distance from 1, less what chance adds to it."""
    (seen,) = (ratios == ratios).nonzero()
    time = np.clip(np.arange(len(ratios)), seen[0], seen[-1]) - seen.mean()
    squares = float(time[seen] @ time[seen]) or 1.0
    slope = time[seen] @ ratios[seen] / squares
    return np.asarray(max(slope**2 - variance / squares, 0) * time**2)


def smoothed_spread(
    residuals: Floats, one_sided: Floats, volatility: Volatility, settings: Settings
) -> Floats:
    """The filter's spread, but from the residuals on both sides of each step, and with mean 1."""
    memory = np.ravel(volatility.memory)[0]
    weight = (1 + np.ravel(volatility.weight)[0]) / 2
    sizes = np.minimum(np.abs(residuals), volatility.limit * one_sided)
    seen = ~np.isnan(sizes)
    mean = sizes[seen].mean() or 1.0
    recent = _decayed_sums(np.where(seen, sizes / mean, 0.0), memory) + 0.5
    spread = 1 + weight * (recent / (_decayed_sums(seen * 1.0, memory) + 0.5) - 1)
    # Averaging flattens a steady change. A second, slow pass over what is left restores it.
    spread *= _slow_average(_ratios(sizes, spread, volatility.limit))[0] ** settings.slow_spread
    return spread / spread[seen].mean()


def spread_variance(
    residuals: Floats, spread: Floats, volatility: Volatility, two_sided: bool
) -> Floats:
    """The relative variance of the spread at each step, constant or not.

    It is a moving spread's sampling variance, doubled for the bias that its memory trades against
    that, plus whatever slow change the residuals show beyond chance and the spread leaves out.
    """
    ratios = _ratios(np.abs(residuals), spread, volatility.limit)
    slow, weights = _slow_average(ratios)
    variance = float(np.nanvar(ratios))
    missed = 2 * np.maximum(np.log(slow) ** 2 - variance / (2 * weights), 0)
    # An average flattens a steady change, most of all at the ends, so a line measures that.
    missed = np.maximum(missed, _steady_change(ratios, variance))
    share = np.ravel((1 - volatility.memory) / (1 + volatility.memory) * volatility.weight)[0]
    edges = weights.max() / np.maximum(weights, weights.max() / 2) if two_sided else 2.0
    return missed + variance * share * edges


def convolution_bias(residuals: Floats, share: float, taus: Floats) -> Floats:
    """How far the median's own error has moved each quantile of the residuals.

    That error, `share` of their variance, makes them look more normal than the noise is. Blurring
    them once more, at the same size, shows which way and how far (simulation extrapolation).
    """
    values = residuals[~np.isnan(residuals)][:_ENOUGH]
    values = np.tile(values, -(-_ENOUGH // len(values)))
    sd = math.sqrt(math.pi / 2) * np.abs(values).mean()
    blur = sd * _fixed_normals(len(values))
    once, twice = (
        np.quantile(math.sqrt(1 - part) * values + math.sqrt(part) * blur, taus)
        for part in (share / 4, share)
    )
    return (twice - once) * 4 / 3


@cache
def _fixed_normals(count: int) -> Floats:
    return np.random.Generator(np.random.PCG64(2020)).standard_normal(2 * _ENOUGH)[:count]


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
        weight = 1 - 2 / (2 + count * (high - low))
        sparsity = measured**weight * sparsity ** (1 - weight)
    chances = np.minimum(taus, 1 - taus)
    if count >= _TAIL_VALUES and (far := count * chances < _FEW_BEYOND).any():
        outward = np.where(taus < 0.5, -1, 1)[far, None]
        levels = 0.5 + outward * (0.5 - chances[far, None] * [2, 0.5])
        rise = np.abs(np.diff(pareto.quantiles(values, levels.ravel()).reshape(-1, 2)))[:, 0]
        slope = rise / (np.log(4) * chances[far] * (size or 1.0))
        sparsity[far] = np.maximum(slope, 0.02 * sparsity[far])
    return np.asarray(taus * (1 - taus) * sparsity)
