"""Robust Kalman filters, averaged by their likelihoods: for short and smooth series.

    z_t = level_t + season_t + two autoregressions + noise
    level_t = level_(t−1) + drift + slope_t + innovation,    slope_t = φ slope_(t−1) + innovation

All have that structure, and differ in the size of each part, which a fixed, evenly spread sample
sets. Their gains depend only on how many values have been seen, so every series shares them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import Label, Working
from dqlm.kernels import experts as kernel
from dqlm.kernels.experts import DRIFT, HARMONICS, LEVEL, LONG_NOISE, SHORT_NOISE, SLOPE

FILTERS = 64
LONGEST_PERIOD = 60
"""A longer season is left to the seasonal means."""
DECAY = np.array([1.0, 1.0, 0.85, 0.6, 0.92])
FLAT, SLOPING, DRIFTING = range(3)
_MOST_HARMONICS = 8
_GAINS = 256
"""After so many values the gains are held."""


class Design(NamedTuple):
    bank: kernel.Bank
    W: Floats  # (states, filters): the diagonal
    variances: Floats  # (counts, states, filters): the states', after each value


def _sizes(period: int) -> tuple[Floats, Floats, Floats, Ints]:
    """The variances of the noise, the innovations and the first state, and each filter's group."""
    primes = np.array([2, 3, 5, 7, 11, 13, 17, 19])[:, None]
    uniforms = iter(np.sqrt(primes) * np.arange(1, FILTERS + 1) % 1)

    def between(low: float, high: float) -> Floats:
        return np.asarray(low * (high / low) ** next(uniforms))

    kind = np.arange(FILTERS) % 4
    count = min(period // 2, _MOST_HARMONICS)
    W, C0 = np.zeros((2, HARMONICS + 2 * count, FILTERS))
    W[LEVEL] = between(0.02, 5.0) ** 2
    correlated = between(0.6, 4.0) ** 2
    noise = next(uniforms)
    W[SHORT_NOISE] = correlated * (noise < 0.15)
    W[LONG_NOISE] = correlated * (noise > 0.85)
    W[:, :3] = 0.0  # One filter of each group is noise about a fixed line or curve.
    total = 1 + W.sum(axis=0)
    W /= total
    W[SLOPE] = between(0.03, 1.5) ** 2 * (kind % 2)
    C0[DRIFT] = between(0.03, 2.0) ** 2 * (kind > 1)
    C0[DRIFT, 2] = 1e4
    C0[SLOPE:HARMONICS] = W[SLOPE:HARMONICS] / (1 - DECAY[SLOPE:, None] ** 2)

    # Higher harmonics get less of the season's variance.
    size, change = between(0.08, 12.0), between(0.02, 0.55)
    shares = (1 + np.arange(2 * count)[:, None] // 2) ** (-3 * next(uniforms) - (period > 24))
    shares /= shares[::2].sum(axis=0)
    C0[HARMONICS:] = size**2 * shares
    W[HARMONICS:] = (change * np.minimum(size, 1)) ** 2 * 12 / max(period, 1) * shares
    W[HARMONICS:, :3] = 0.0
    C0[LEVEL] = 1e7
    return 1 / total, W, C0, np.minimum(kind, DRIFTING)


@lru_cache(maxsize=16)
def design(period: int) -> Design:
    noise, W, C0, groups = _sizes(period)
    size = len(W)
    angles = 2 * np.pi * np.arange(1, (size - HARMONICS) // 2 + 1) / max(period, 1)
    G = np.diag(np.append(DECAY, np.cos(angles).repeat(2)))
    F = np.zeros(size)
    G[LEVEL, DRIFT] = 1.0
    G[LEVEL, SLOPE] = DECAY[SLOPE]
    firsts = np.arange(HARMONICS, size, 2)
    G[firsts, firsts + 1] = np.sin(angles)
    G[firsts + 1, firsts] = -np.sin(angles)
    F[[LEVEL, SHORT_NOISE, LONG_NOISE, *firsts]] = 1.0

    gains, variances = np.empty((2, _GAINS, size, FILTERS))
    sd = np.empty((_GAINS, FILTERS))
    C = C0.T[:, None] * np.eye(size)
    innovations = W.T[:, None] * np.eye(size)
    for count in range(_GAINS):
        shared = C @ F
        variance = shared @ F + noise
        gain = shared / variance[:, None]
        C = C - gain[..., None] * shared[:, None]
        gains[count] = gain.T
        sd[count] = np.sqrt(variance)
        variances[count] = np.einsum("cii->ic", C)
        C = G @ C @ G.T + innovations
    bank = kernel.Bank(np.diag(G).copy(), np.sin(angles), gains, sd, np.log(sd), groups)
    return Design(bank, W, variances)


class Filters:
    def __init__(self, working: Working) -> None:
        z = np.ascontiguousarray(working.z)
        self.labels = [Label("filters", f"{k} filters") for k in ("flat", "sloping", "drifting")]
        self.labels.append(Label("filters", "filters"))
        lags = [season.lag(working.tuned) for season in working.seasons[:1]]
        self.period = next((lag for lag in lags if 1 < lag <= LONGEST_PERIOD), 0)
        self.design = design(self.period)
        size = len(self.design.W)
        groups = len(self.labels)
        self.m, self.work = np.empty((size, FILTERS)), np.empty((kernel.WEIGHT + 1, FILTERS))
        """Those of the last series, after its last step."""
        self.errors = np.full(z.shape, np.nan)
        """The average's, one step ahead."""
        self._states = np.zeros((*z.shape, groups, size))
        totals = np.empty(groups)
        kernel.run_filters(
            z, self.design.bank, self.m, self.work, totals, self._states, self.errors
        )

    def _loadings(self, h: Ints) -> Floats:
        """F'G^h, (horizons, states)."""
        loadings = np.empty((len(h), len(self.m)))
        loadings[:, :HARMONICS] = DECAY ** h[:, None]
        loadings[:, DRIFT] = h
        loadings[:, SLOPE] = DECAY[SLOPE] * (1 - loadings[:, SLOPE]) / (1 - DECAY[SLOPE])
        angles = 2 * np.pi * np.outer(h, 1 + np.arange(len(self.design.bank.sines)))
        loadings[:, HARMONICS::2] = np.cos(angles / max(self.period, 1))
        loadings[:, HARMONICS + 1 :: 2] = np.sin(angles / max(self.period, 1))
        return loadings

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        horizons = targets - origins
        distinct = np.flatnonzero(is_used := np.bincount(horizons))
        rows = (is_used > 0).cumsum()[horizons] - 1
        found = np.empty((len(self._states), len(origins), 4))
        kernel.project(self._states, origins, self._loadings(distinct), rows, found)
        return found
