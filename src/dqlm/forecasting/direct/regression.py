"""For each band of horizons, a regression on the series' own past.

    Q_τ(r[t+h]) = level_t + x' β_hb + s · d_hτ        log s = v' γ_h

r is the series less its known effects, x comes from `kernels.lags`, and b is the bin of the
origin's phase. v holds recent sizes of change, the size at the target's phase, and what is known
of the target. The prior on β is a seasonal forecast, and that on d is a Student-t.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.direct.ridge import (
    bin_count,
    by_bin,
    degrees_of_freedom,
    gram,
    huber_weights,
    posterior_mean,
)
from dqlm.forecasting.error_quantiles import quantile_prior, shrunk_quantiles
from dqlm.kernels import lags as kernel
from dqlm.settings import Settings

_CYCLES = 1, 2, 4, 14, 56
"""Where the bands end, after those within the first cycle."""
_ROWS = 1_000
"""The most pairs of an origin and a horizon that a band learns from, over the root of its bins."""
_REPEATS = 3
"""The most horizons that it takes from one origin."""
_GOLDEN, _SILVER = (5**0.5 - 1) / 2, 2**0.5 - 1


@cache
def _rates(periods: tuple[int, ...]) -> Floats:
    """Each column's, from its half-life: in steps, or for a period's columns in its cycles."""
    cycle = periods[0]
    shared = [1, 2 + cycle / 24, cycle, 4 * cycle, 30 * cycle, 1, cycle / 2, 4 * cycle]
    half_lives = [*shared, cycle / 3, 2 * cycle, *[1e-9, 2, 10, 1, 1, 1, 14] * len(periods)]
    return 1 - 0.5 ** (1 / np.array(half_lives))


@dataclass(frozen=True)
class Lags:
    """The table of `kernels.lags`."""

    periods: tuple[int, ...]
    """The cycle comes first."""
    table: Floats
    age: int = 0
    """The steps so far."""

    @classmethod
    def empty(cls, periods: tuple[int, ...]) -> "Lags":
        return cls(periods, np.zeros((max(periods) + 1, len(_rates(periods)))))

    def extended(self, r: Floats) -> "Lags":
        kept = max(self.periods) + 1
        table = np.empty((kept + len(r), self.table.shape[1]))
        table[:kept] = self.table[-kept:]
        kernel.summarise(r, np.array(self.periods), _rates(self.periods), self.age, table)
        return Lags(self.periods, table, self.age + len(r))

    def trimmed(self) -> "Lags":
        """With only the rows that the last origin and later steps need."""
        return Lags(self.periods, self.table[-max(self.periods) - 1 :].copy(), self.age)

    def inputs(self, back: Ints, h: Ints, floor: float) -> tuple[Floats, Floats, Floats]:
        """x with a spare last column, the log sizes, and the level, `back` steps ago."""
        count, origins = len(self.periods), len(self.table) - 1 - back
        X = np.empty((len(h), kernel.LEVEL_INPUTS + count * kernel.PERIOD_INPUTS + 1))
        sizes, start = np.empty((len(h), kernel.SIZES + count)), len(self.table) - self.age
        kernel.gather(self.table, np.array(self.periods), start, floor, origins, h, X, sizes)
        return X, sizes, self.table[origins, kernel.LEVEL]


class Ahead(NamedTuple):
    """A forecast of r at some origins and horizons."""

    mean: Floats
    periods: tuple[int, ...]
    seasons: Floats  # (n, periods): the parts of the mean that follow the target's phase
    spread: Floats
    d: Floats  # (n, grid)
    sd: Floats
    """The errors' long-run sd at that horizon."""
    origins: Floats
    """How many origins that do not overlap were learned from. It fades past the last band."""


@dataclass(frozen=True)
class LagRegression:
    """Each array has a row for each band. Between the bands' middles they are interpolated."""

    middles: Floats
    """The logs of the bands' middle horizons."""
    longest: int
    floor: float
    beta: Floats  # (bands, bins, inputs)
    gamma: Floats  # (bands, spread inputs)
    ranges: Floats  # (bands, 2, spread inputs): s is not extrapolated beyond them
    d: Floats  # (bands, grid)
    sd: Floats
    origins: Floats

    def ahead(self, lags: Lags, back: Ints, h: Ints, phases: Ints, known: Floats) -> Ahead:
        """`phases` are those of the origins. `known` starts with the target's known effects."""
        X, sizes, level = lags.inputs(back, h, self.floor)
        place = np.interp(np.log(h), self.middles, np.arange(len(self.middles)))
        below, above = np.floor(place).astype(np.int64), np.ceil(place).astype(np.int64)
        share, bins = place - below, phases * self.beta.shape[1] // lags.periods[0]

        def between(values: Floats, *index: Ints) -> Floats:
            low, high = values[below, *index], values[above, *index]
            return low + (share * (high - low).T).T if share.any() else low

        terms = X[:, :-1] * between(self.beta, bins)
        mean, ranges = level + terms.sum(axis=1), between(self.ranges)
        V = np.clip(_spread_inputs(sizes, mean, level, known), ranges[:, 0], ranges[:, 1])
        spread = np.exp((V * between(self.gamma)).sum(axis=1))
        seasons = terms[:, kernel.LEVEL_INPUTS :].reshape(len(h), -1, 3, 3)[:, :, 0].sum(axis=2)
        origins = between(self.origins) * np.minimum(self.longest / h, 1.0) ** 2
        origins *= lags.age - back > _first_origin(lags.periods[0])
        return Ahead(
            mean, lags.periods, seasons, spread, between(self.d), between(self.sd), origins
        )


def _first_origin(cycle: int) -> int:
    return 2 * cycle


def _spread_inputs(sizes: Floats, mean: Floats, level: Floats, known: Floats) -> Floats:
    columns = np.ones(len(mean)), sizes, mean + known[:, 0], np.abs(mean - level), known[:, 1:]
    return np.column_stack(columns)


def _band_ends(cycle: int, steps: int) -> list[int]:
    ends = [3**n for n in range(9) if 3**n < cycle / 2] + [n * cycle for n in _CYCLES]
    return [0, *(end for end in ends if 3 * end <= steps - _first_origin(cycle))]


def _sample(steps: int, cycle: int, phase: int, low: int, high: int) -> tuple[Ints, Ints, float]:
    """Origins, as steps back from the last, which has that phase, and horizons above `low`, up to
    `high`. They come bin by bin. Also return the share of them that have distinct origins."""
    bins = bin_count(cycle)
    width, cycles = cycle // bins, max((steps - high - _first_origin(cycle)) // cycle, 1)
    count = min(int(_ROWS * 1.5 / bins**0.5), cycles * width * min(high - low, _REPEATS))
    n = np.arange(bins * count)
    h = low + 1 + (n * _GOLDEN % 1 * (high - low)).astype(np.int64)
    phases = n // count * width + (n * _SILVER % 1 * width).astype(np.int64)
    back = h + (phase - phases - h) % cycle + n % count % cycles * cycle
    return np.minimum(back, steps - 1), h, min(cycles * width / count, 1.0)


def _fit_spread(V: Floats, sizes: Floats, weights: Floats, prior: Floats, count: float) -> Floats:
    """γ, by Fisher's scoring for E|error| = exp(v'γ), with a prior worth `count` values."""
    total = weights.sum()
    centres = weights @ V / total
    centres[0] = 0
    V, precision = V - centres, np.r_[1e-9, np.full(len(prior) - 1, count)]
    inverse = np.linalg.inv(gram(V, weights) + np.diag(precision))
    gamma = prior.copy()
    gamma[0] = np.log(weights @ (sizes / np.exp(V @ prior)) / total)
    for _ in range(3):
        score = weights * (np.minimum(sizes / np.exp(V @ gamma), 6.0) - 1)
        gamma += np.clip(inverse @ (score @ V - precision * (gamma - prior)), -1, 1)
    gamma[0] -= centres @ gamma
    return gamma


def _fit_band(
    lags: Lags, r: Floats, known: Floats, phase: int, floor: float, band: tuple[int, int],
    per_day: int, settings: Settings,
) -> tuple[Floats, ...] | None:  # fmt: skip
    """Its row of each array, or None if it has too few values."""
    cycle, last = lags.periods[0], len(r) - 1
    back, h, distinct = _sample(len(r), cycle, phase, *band)
    rows, sizes, level = lags.inputs(back, h, floor)
    y, known = r[last - back + h], known[last - back + h]
    usable = (y == y) & (r[last - back] == r[last - back]) & (back < last - cycle)
    if usable.sum() * distinct < cycle:
        return None
    # Forecasts from neighbouring origins overlap, so they count as fewer.
    overlap = ((band[0] + 1 + band[1]) / 2) ** settings.overlap_power
    counts = usable * distinct * 0.5 ** (back / (per_day * settings.lag_half_life))
    origins, X, bins = counts.sum() / overlap, rows[:, :-1], bin_count(cycle)

    prior, gamma = np.zeros(X.shape[1]), np.zeros(3 + sizes.shape[1] + known.shape[1] - 1)
    prior[3] = prior[kernel.LEVEL_INPUTS + 1] = 0.5  # The last cycle's mean, and a recent profile
    gamma[1 : 1 + kernel.SIZES], gamma[1 + kernel.SIZES] = 0.15, 0.5
    rows[:, -1] = errors = np.where(usable, y - level - X @ prior, 0.0)
    # The prior's spread and errors weigh the first round, and that round's errors the second.
    spread = np.exp(sizes @ gamma[1 : 1 + sizes.shape[1]])
    for _ in range(2):
        spread *= counts @ ((np.abs(errors) + floor / 100) / spread) / counts.sum()
        weights = counts * huber_weights(errors, spread, settings.direct_huber)
        weights /= 1.5 * spread * (counts @ spread / counts.sum())
        sums = gram(rows.reshape(bins, -1, rows.shape[1]), weights.reshape(bins, -1))
        pooled = sums.sum(axis=0) / overlap
        beta = posterior_mean(pooled, settings.lag_sd)
        errors = (rows[:, -1] - X @ beta) * usable
    V = _spread_inputs(sizes, level + X @ (prior + beta), level, known)
    absolute = np.abs(errors) + floor / 100
    fitted = _fit_spread(V, absolute, 3 * counts / overlap, gamma, settings.lag_spread_count)
    spread = np.exp(V @ fitted)
    betas = prior + by_bin(sums / (band[1] / cycle + 1), beta, settings.lag_bin_sd)

    # The errors that the fit has seen are smaller than the next, by its degrees of freedom.
    freedom = degrees_of_freedom(pooled[:-1, :-1], settings.lag_sd)
    optimism = 1 + freedom / (origins + freedom)
    shape, u = quantile_prior(settings), np.sort(errors[usable] / spread[usable])
    own = np.interp(shape.tau * len(u), np.arange(len(u)) + 0.5, u)
    d = shrunk_quantiles(own, origins, settings)
    sd = 1.25 * counts @ absolute / counts.sum()
    ranges = np.array([V[usable].min(axis=0), V[usable].max(axis=0)])
    return betas, fitted, ranges, optimism * d, optimism * sd, origins


def fit_lags(
    lags: Lags, r: Floats, known: Floats, phase: int, per_day: int, settings: Settings
) -> LagRegression | None:
    """`lags` has run over r, whose last step has that phase. None if there are too few values."""
    changes = lags.table[-len(r) :, kernel.CYCLE_SIZE + 1]
    floor, bands = 0.05 * float(changes.mean()) + 1e-9, {}
    for band in pairwise(_band_ends(lags.periods[0], len(r))):
        if fitted := _fit_band(lags, r, known, phase, floor, band, per_day, settings):
            bands[band] = fitted
    if not bands:
        return None
    middles = np.array([np.log(np.arange(low + 1, high + 1)).mean() for low, high in bands])
    arrays = map(np.array, zip(*bands.values(), strict=True))
    return LagRegression(middles, max(bands)[1], floor, *arrays)
