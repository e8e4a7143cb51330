"""A season as a table of its steps, where a state for each harmonic would be too slow.

Each cycle gives an estimate of every harmonic. Their mean is shrunk by Wiener's filter, with the
noise at that frequency taken from how the cycles differ, so serial correlation is allowed for.
"""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats

LEAST_CYCLES = 2
_MOST_CYCLES = 104
_HUBER = 4.0
"""A value counts as no further from its step's median than this many mean absolute deviations."""
_NEIGHBOURS = 9
"""The number of frequencies over which the noise is averaged."""


class SeasonTable(NamedTuple):
    table: Floats
    """The effect of each slot, at its number modulo the period. The mean is zero."""
    held_out: Floats
    """The effect on each value, estimated without that value's cycle."""


def moving_mean(y: Floats, before: int, after: int = 0) -> Floats:
    """The mean of the known values from t − before to t + after, along the first axis."""
    known = y == y
    t = np.arange(len(y))
    first, last = np.maximum(t - before, 0), np.minimum(t + after + 1, len(y))
    sums, counts = np.zeros((2, len(y) + 1, *y.shape[1:]))
    np.cumsum(np.where(known, y, 0.0), axis=0, out=sums[1:])
    np.cumsum(known, axis=0, out=counts[1:])
    counts = counts[last] - counts[first]
    return (sums[last] - sums[first]) / np.where(counts, counts, np.nan)


def column_medians(values: Floats) -> Floats:
    """Of the known values, or NaN. np.nanmedian is many times slower."""
    ordered = np.sort(values, axis=0)
    counts = (values == values).sum(axis=0, keepdims=True)
    middle = (np.take_along_axis(ordered, n, 0)[0] for n in ((counts - 1) // 2, counts // 2))
    return sum(middle) / 2  # type: ignore[return-value]


def less_regressors(y: Floats, X: Floats, lag: int) -> Floats:
    """Each column of y less the effects of X, by least squares on the changes over `lag` steps.
    Those have no season of that period in them, and little of the level."""
    X = (X - X.mean(axis=0)) / (np.ptp(X, axis=0) + (X[0] == X).all(axis=0))
    dy = y[lag:] - y[:-lag]
    both = np.isfinite(dy).all(axis=1)
    dX = (X[lag:] - X[:-lag])[both]
    # The ridge is for a column that itself repeats, whose changes are rounding errors.
    return y - X @ np.linalg.solve(dX.T @ dX + 1e-6 * np.eye(X.shape[1]), dX.T @ dy[both])


def _less_level(y: Floats, period: int) -> Floats:
    """Each value less the mean of a whole cycle around it, or of the nearest one."""
    level = moving_mean(y, period - 1)
    return y - level[np.clip(np.arange(len(y)) + period // 2, period - 1, len(y) - 1)]


def estimate_profile(y: Floats, period: int, first: int) -> SeasonTable:
    """From values on consecutive slots, which start at the slot `first` and may be missing."""
    count = min(len(y) // period, _MOST_CYCLES)
    end = first + len(y)
    if count < LEAST_CYCLES:
        return SeasonTable(np.zeros(period), np.zeros(len(y)))
    cycles = _less_level(y[-(count + 1) * period :], period)[-count * period :].reshape(count, -1)
    centre = np.nan_to_num(column_medians(cycles))
    deviations = np.nan_to_num(cycles - centre)
    known = cycles == cycles
    limit = _HUBER * np.abs(deviations).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    harmonics = np.fft.rfft(centre + np.clip(deviations, -limit, limit), axis=1)

    mean = harmonics.mean(axis=0)
    half = _NEIGHBOURS // 2
    variance = (np.abs(harmonics - mean) ** 2).sum(axis=0) / (count * (count - 1))
    noise = np.maximum(moving_mean(variance, half, half), variance)
    square = np.abs(mean) ** 2
    # A sharp edge has a little power at many frequencies, which only their mean can show.
    signal = np.maximum(square - np.log(2 + period) * noise, 0)
    signal += np.maximum(moving_mean(square - signal - 1.5 * noise, 2 * half, 2 * half), 0)
    gain = signal / (signal + noise + 1e-300)
    gain[0] = 0

    table = np.roll(np.fft.irfft(gain * mean, period), end)
    held_out = table[np.arange(first, end) % period]
    others = gain * (count * mean - harmonics) / (count - 1)
    held_out[-count * period :] = np.fft.irfft(others, period, axis=1).ravel()
    return SeasonTable(table, held_out)


def estimate_profiles(y: Floats, periods: tuple[int, ...], first: int) -> list[SeasonTable]:
    """From the shortest period, each from what those before it leave."""
    profiles = []
    for period in periods:
        profiles.append(estimate_profile(y, period, first))
        y = y - profiles[-1].table[np.arange(first, first + len(y)) % period]
    return profiles
