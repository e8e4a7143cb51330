"""Running summaries of series that lie along the last axis, and may have missing values."""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats

MOST_STEPS = 1_100
"""Over more, the weights of `discounted` would overflow at the shortest half-life."""
_LEVEL, _LONGER = 1.5, (5.0, 20.0, np.inf)
_CYCLES = 3.0
"""Half-lives: the level's and the longer means', in steps, and the seasonal profile's."""


def known_mean(z: Floats, axis: int = -1) -> Floats:
    """0 if none is known. The axis is kept."""
    known = z == z
    total = np.where(known, z, 0.0).sum(axis=axis, keepdims=True)
    return np.asarray(total / np.maximum(known.sum(axis=axis, keepdims=True), 1))


def discounted(z: Floats, half_life: float) -> Floats:
    """The weighted mean of the values up to each step. NaN before the first."""
    weights = (z == z) * 2.0 ** (np.arange(z.shape[-1]) / half_life)
    totals = weights.cumsum(axis=-1)
    return np.where(weights, weights * z, 0.0).cumsum(axis=-1) / np.where(totals, totals, np.nan)


def lagged(z: Floats, steps: int) -> Floats:
    kept = z[..., : max(z.shape[-1] - steps, 0)]
    return np.concatenate(
        [np.full((*z.shape[:-1], z.shape[-1] - kept.shape[-1]), np.nan), kept], -1
    )


def changes(z: Floats) -> Floats:
    return np.abs(z - lagged(z, 1))


class Summaries(NamedTuple):
    """Of (series, T) values."""

    level: Floats
    recent: Floats
    """(series, T, 7): the last four values and three longer means, less the level."""
    profiles: list[Floats]
    """For each period, (2, series, T + period): the mean of earlier cycles at each step, as it is
    and smoothed over the steps beside it."""
    profile_levels: list[Floats]
    """Their own levels."""

    @classmethod
    def of(cls, z: Floats, periods: tuple[int, ...]) -> "Summaries":
        level = discounted(z, _LEVEL)
        inputs = [lagged(z, n) for n in range(4)] + [discounted(z, each) for each in _LONGER]
        recent = np.nan_to_num(np.stack(inputs, axis=-1) - level[..., None])
        profiles = [_profiles(z, period) for period in periods]
        levels = [discounted(each[..., : z.shape[1]], _LEVEL) for each in profiles]
        return cls(level, recent, profiles, levels)


def _profiles(z: Floats, period: int) -> Floats:
    count, steps = z.shape
    padded = np.full((count, -(-steps // period) * period), np.nan)
    padded[:, :steps] = z - discounted(z, period)
    by_phase = discounted(padded.reshape(count, -1, period).swapaxes(1, 2), _CYCLES)
    latest = by_phase.swapaxes(1, 2).reshape(count, -1)[:, :steps]
    plain, reach = np.hstack([np.full((count, period), np.nan), latest]), max(period // 26, 1)
    wider = np.hstack([plain[:, :reach], plain, plain[:, -period:][:, :reach]])
    beside = np.stack([wider[:, n : n + steps + period] for n in range(2 * reach + 1)])
    return np.stack([plain, np.where(plain == plain, known_mean(beside, 0)[0], np.nan)])
