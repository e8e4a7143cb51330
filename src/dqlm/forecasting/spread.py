"""The size of an error, regressed on what was known when its forecast was made.

    E|e| = exp(x'β)        β ~ N(`_MEANS`, I/precision)

So each series shows for itself, at each horizon, whether its errors cluster, follow a season, grow
after a fall or with the level, or are foretold by the experts' disagreement.
"""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import Working, discounted
from dqlm.forecasting.seasons import Season
from dqlm.kernels.losses import scatter
from dqlm.series.profiles import moving_mean

LEAST_SIZE = 1e-6
"""In usual changes."""
_HALF_LIVES = np.array([1.5, 8.0, 50.0, 1e3])
_CYCLES = 12.0
_MEANS = np.array([0.05, 0.2, 0.25, 0.0, 0.0, 0.1, 0.1, 0.1])
_PRECISION = 10.0
"""One step ahead. It is greater further on, where errors overlap."""
_SCORING_STEPS = 3
_LARGEST = 8.0
"""In fitted sizes: a larger error counts as this."""


class Predictors:
    """x: the logs of three recent sizes of the one-step errors, how far those lean up or down, the
    forecast's place in the range, the log of the experts' mean deviation, and the log size of the
    one-step errors at the target's phase of two seasons."""

    def __init__(self, working: Working, errors: Floats, seasons: tuple[Season, ...]) -> None:
        z = working.z
        sizes = np.abs(errors)
        self.volatility = np.nan_to_num(discounted(sizes, _HALF_LIVES), nan=1) + LEAST_SIZE
        """(series, T + 1, half-lives)."""
        self.lowest, self.highest = np.fmin.accumulate(z, axis=1), np.fmax.accumulate(z, axis=1)
        lean = np.nan_to_num(discounted(errors, _HALF_LIVES[1:2])) / self.volatility[..., 1:2]
        logs = np.log(self.volatility[..., :3] + 0.02 * self.volatility[..., 3:])
        self._recent = np.dstack([logs, lean])
        self._phases = [(season, *self._by_phase(sizes, season)) for season in seasons]

    @staticmethod
    def _by_phase(sizes: Floats, season: Season) -> tuple[int, Floats]:
        """Also return how many steps on each side of a phase count towards it."""
        usual = discounted(sizes, np.array([2.0 * season.length]))[:, :-1, 0] + LEAST_SIZE
        ratios = np.minimum(sizes / usual, _LARGEST)
        reach = season.length // 40
        ratios = moving_mean(ratios.T, reach, reach).T if reach else ratios
        means = discounted(ratios, np.array([_CYCLES]), season.previous[: sizes.shape[1]])
        return reach, np.nan_to_num(np.log(0.1 + 0.9 * means[..., 0]))

    def at(self, origins: Ints, targets: Ints, forecasts: Floats) -> Floats:
        """(series, pairs, predictors), given the experts' forecasts there."""
        x = np.zeros((*forecasts.shape[:2], len(_MEANS)))
        x[..., :4] = self._recent.take(origins, axis=1)
        mean, deviation = np.empty((2, *x.shape[:2]))
        scatter(forecasts, mean, deviation)
        lowest, highest = self.lowest.take(origins, axis=1), self.highest.take(origins, axis=1)
        least = 0.05 * self.volatility[..., 2].take(origins, axis=1)
        x[..., 4] = 2 * ((mean - lowest) / (highest - lowest + least)).clip(0, 1)
        x[..., 5] = np.log(deviation + least)
        for n, (season, reach, logs) in enumerate(self._phases):
            x[..., 6 + n] = logs.take(season.latest(origins - reach, targets), axis=1)
        return np.nan_to_num(x, copy=False)


class Spread(NamedTuple):
    """The arrays start with (series, forecasts)."""

    past: Floats  # (rows,): the fitted sizes
    now: Floats
    beta: Floats  # (predictors,)
    gain: Floats
    """In mean log likelihood, over one size for all."""


def fit_spread(sizes: Floats, weights: Floats, x: Floats, now: Floats, horizons: Ints) -> Spread:
    """By Fisher scoring under Laplace errors.

    `sizes`, whose mean is near 1, and `weights` are (series, forecasts, rows).
    """
    total = weights.sum(axis=2, keepdims=True) + 1e-3
    middle = (weights[:, :, None] @ x + 1e-3 * now[:, :, None]) / total[..., None]
    x = x - middle
    weighted = (x * weights[..., None]).swapaxes(2, 3)
    precision = _PRECISION * np.sqrt(np.minimum(horizons, 16))[:, None, None]
    covariance = np.linalg.inv(weighted @ x + precision * np.eye(len(_MEANS)))
    beta = np.broadcast_to(_MEANS[:, None], (*now.shape, 1))
    level = np.ones(total.shape)
    for step in range(_SCORING_STEPS + 1):
        past = np.exp((x @ beta)[..., 0].clip(-6, 6))
        ratios = np.minimum(sizes / (level * past), _LARGEST)
        factor = ((weights * ratios).sum(axis=2, keepdims=True) + 0.1) / (total + 0.1)
        level = level * factor
        if step < _SCORING_STEPS:
            score = weighted @ (ratios / factor)[..., None] - precision * (beta - _MEANS[:, None])
            beta = beta + covariance @ score
    size = np.exp(((now[:, :, None] - middle) @ beta)[..., 0, 0].clip(-6, 6))
    return Spread(level * past, level[..., 0] * size, beta[..., 0], -np.log(level[..., 0]))
