"""Simple forecasts that a model should beat. Each is (origins, horizon, quantiles)."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import last_seen

NAIVE, SEASONAL, ROLLING = NAMES = ("naive", "seasonal naive", "rolling quantile")
_MEMORY = 1_000
_AT_ONCE = 2_000
_EVEN = (np.arange(10) + 0.5) / 10
"""The levels from which a median and a mean are taken."""
_ENOUGH_CHANGES = 5


def _recent_quantiles(values: Floats, origins: Ints, window: int, levels: Floats) -> Floats:
    """Sample quantiles of the last `window` known values at each origin; NaN if there are none."""
    known = ~np.isnan(values)
    counts = np.cumsum(known)[origins]
    window = max(min(window, counts[-1]), 1)
    windows = sliding_window_view(np.concatenate([np.full(window, np.nan), values[known]]), window)
    results = []
    for part in np.array_split(counts, -(-len(counts) // _AT_ONCE)):
        ranks = np.ceil(np.minimum(part, window)[:, None] * levels - 1e-9).astype(int) - 1
        results.append(np.take_along_axis(np.sort(windows[part]), np.maximum(ranks, 0), axis=1))
    return np.concatenate(results)


def _changes(y: Floats, origins: Ints, lag: int, levels: Floats) -> tuple[Floats, Ints]:
    """Quantiles of the past changes over `lag` steps, taken with both signs, and their number."""
    sizes = np.full(len(y), np.nan)
    sizes[lag:] = np.abs(y[lag:] - y[:-lag])
    quantiles = _recent_quantiles(sizes, origins, _MEMORY, np.abs(2 * levels - 1))
    return np.sign(levels - 0.5) * np.nan_to_num(quantiles), np.cumsum(~np.isnan(sizes))[origins]


def _carried(y: Floats, period: int) -> Floats:
    """With the last value at the same point of the cycle in each gap."""
    cycles = np.append(y, np.full(-len(y) % period, np.nan)).reshape(-1, period).T
    return np.take_along_axis(cycles, last_seen(cycles).clip(0), 1).T.ravel()[: len(y)]


def naive(
    y: Floats, origins: Ints, horizon: int, levels: Floats, period: int = 1, first: int = 1
) -> Floats:
    """The last value at the same point of the cycle, with the spread of past changes, for the
    steps ahead from `first` to `horizon`."""
    latest = _carried(y, period)
    anything = _carried(y, 1)[origins, None]
    one_cycle = _changes(y, origins, period, levels)[0]
    parts = []
    for cycles in range(math.ceil(first / period), math.ceil(horizon / period) + 1):
        centre = latest[origins[:, None] + np.arange(1 - period, 1)]
        centre = np.where(np.isnan(centre), anything, centre)
        spread, count = _changes(y, origins, cycles * period, levels)
        spread = np.where(count[:, None] >= _ENOUGH_CHANGES, spread, math.sqrt(cycles) * one_cycle)
        parts.append(centre[:, :, None] + spread[:, None])
    return np.concatenate(parts, axis=1)[:, (first - 1) % period :][:, : horizon - first + 1]


def rolling(
    y: Floats, origins: Ints, horizon: int, levels: Floats, period: int, tail: float
) -> Floats:
    """Quantiles of two cycles of values, or of enough to reach the tails: 250 for 1%."""
    window = max(24, 2 * period, round(2.5 / tail))
    quantiles = _recent_quantiles(y, origins, min(window, _MEMORY), levels)
    return quantiles[:, None].repeat(horizon, axis=1)


def _of_totals(
    y: Floats, origins: Ints, horizon: int, levels: Floats, period: int, tail: float
) -> dict[str, Floats]:
    """Each baseline of the series of sums over h steps. The naive ones repeat the latest sum, or
    the latest at that point of the cycle."""
    found: dict[str, list[Floats]] = {NAIVE: [], SEASONAL: [], ROLLING: []}
    parts = np.nan_to_num(y), y == y
    for h in range(1, horizon + 1):
        # A sum with a step missing counts that step at the mean of the others.
        totals, counts = (np.convolve(each, np.ones(h))[: len(y)] for each in parts)
        sums = totals * (h / np.where(counts, counts, np.nan))
        sums[: min(h - 1, origins[0])] = np.nan
        found[NAIVE].append(naive(sums, origins, h, levels, 1, h)[:, 0])
        found[SEASONAL].append(naive(sums, origins, h, levels, period, h)[:, 0])
        found[ROLLING].append(rolling(sums, origins, 1, levels, period, tail)[:, 0])
    return {name: np.stack(each, axis=1) for name, each in found.items()}


def _best_period(y: Floats, periods: list[int], horizon: int) -> int:
    """Of those that have come round, the one whose seasonal naive forecast erred least on y."""

    def error(period: int) -> float:
        lags = np.unique(period * np.ceil(np.linspace(1, horizon, 8) / period).astype(int))
        changes = np.concatenate([np.abs(y[lag:] - y[:-lag]) for lag in lags])
        changes = changes[changes == changes]
        return float(changes.mean()) if len(changes) >= period else math.inf

    return min((period for period in periods if 1 < period < len(y)), key=error, default=1)


def baselines(
    y: Floats,
    origins: Ints,
    horizon: int,
    levels: Floats,
    periods: Iterable[float],
    total: bool = False,
) -> dict[str, Floats]:
    """Each has the quantiles at the levels, and then the median and the mean."""
    period = _best_period(y[: origins[0] + 1], [round(p) for p in periods], horizon)
    given = y, origins, horizon, np.append(levels, _EVEN)
    tail = min(levels[0], 1 - levels[-1])
    if total:
        found = _of_totals(*given, period, tail)
    else:
        found = {
            NAIVE: naive(*given),
            SEASONAL: naive(*given, period),
            ROLLING: rolling(*given, period, tail),
        }
    if period == 1:
        del found[SEASONAL]
    floor = np.where(np.fmin.accumulate(y)[origins] >= 0, 0.0, -np.inf)
    for name, values in found.items():
        own, even = np.split(np.maximum(values, floor[:, None, None]), [len(levels)], axis=2)
        found[name] = np.dstack([own, np.median(even, axis=2), even.mean(axis=2)])
    return found
