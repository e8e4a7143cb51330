"""One regression for all series at each horizon, on each one's own past and the panel's.

    Q_τ(r[i,t+h]) = level_it + x'β_h + s · d_hτ        s = v'γ_h, with v, γ ≥ 0

The errors of one origin share a term, in proportion to the loadings. Generalised least squares
then learns what is the same for every series from the T origins alone, and the rest from all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.direct.ridge import huber_weights
from dqlm.forecasting.error_quantiles import quantile_prior, shrunk_quantiles
from dqlm.pooling.factor import Decomposition
from dqlm.pooling.summaries import Summaries, changes, discounted, known_mean
from dqlm.settings import Settings

_SIZE_HALF_LIVES = 3.0, 30.0
_HARMONICS = 2
_LEAST_ERROR = 0.02


def dot(x: Floats, y: Floats | float) -> Floats:
    """Along the last axis. Unlike `@`, it rounds alike however many series there are."""
    return np.asarray(np.multiply(x, y, order="C").sum(axis=-1))


@dataclass(frozen=True)
class Index:
    """The panel's index, (1, T), with its summaries."""

    values: Floats
    periods: tuple[float, ...]

    @cached_property
    def summaries(self) -> Summaries:
        return Summaries.of(self.values, tuple(map(round, self.periods)))

    @cached_property
    def size(self) -> Floats:
        return np.nan_to_num(discounted(changes(self.values), _SIZE_HALF_LIVES[0]))


class Inputs:
    """Those of some series, from which the rows for any origins and horizons are drawn."""

    def __init__(self, parts: Decomposition, index: Index, swing: float) -> None:
        """`swing` is the sd of the panel's values, at which effects of the level bend."""
        self.parts, self._index, self._swing = parts, index, swing
        own = parts.rest - parts.loading * index.values
        self._own = Summaries.of(own, tuple(map(round, index.periods)))
        self.level = np.nan_to_num(self._own.level) + parts.loading * index.summaries.level
        counts, moves = (own == own).cumsum(axis=1), np.stack([changes(parts.rest), changes(own)])
        sizes = [size for each in _SIZE_HALF_LIVES for size in discounted(moves, each)]
        sizes = [(np.nan_to_num(size, nan=1.0) * counts + 2) / (counts + 2) for size in sizes]
        shared = np.abs(parts.loading) * index.size
        self._sizes = np.stack([*sizes, shared, 1 / np.maximum(counts, 1), 0 * counts + 1], axis=-1)

    def rows(self, t: Ints, h: Ints, settings: Settings) -> tuple[Floats, Floats]:
        """x, (series, len(t), inputs), for each origin t and its horizon h; and β's prior sds."""
        loading, own, panel = self.parts.loading[..., None], self._own, self._index.summaries
        sd, shared_sd = settings.pooled_sd, settings.pooled_index_sd
        common, level = loading * panel.recent[:, t], self.level[:, t, None]
        whole, height = own.recent[:, t] + common, np.tanh(level / self._swing)
        blocks = [(whole, sd), (common, shared_sd), (loading + 0 * level, shared_sd)]
        blocks.append((np.abs(level), shared_sd))
        for recent, own_sd in (whole, sd), (common, shared_sd):
            # A rise need not last as a fall does, nor at a high level as at a low one.
            move = recent[..., :1] - recent[..., 2:3]
            blocks += [(x, own_sd) for x in (np.abs(move), height * move, height * np.abs(move))]
        for n, period in enumerate(self._index.periods):
            target = t + (h - 1) % round(period) + 1
            for weight, each in (1.0, own), (loading, panel):
                now = np.moveaxis(each.profile_levels[n][..., t], 0, -1)
                then = np.moveaxis(each.profiles[n][..., target], 0, -1)
                blocks += [(weight * (then - now), sd), (weight * now, sd / 3)]
            for k in range(1, _HARMONICS + 1):
                wave = np.diff(np.exp(2j * np.pi * k / period * np.stack([t, t + h])), axis=0).T
                blocks.append((loading * np.hstack([wave.real, wave.imag]), self._swing / 2 / k))
        sds = np.concatenate([np.full(x.shape[-1], own_sd) for x, own_sd in blocks])
        return np.nan_to_num(np.concatenate([x for x, _ in blocks], axis=-1), copy=False), sds

    def spread_rows(self, t: Ints, h: Ints, change: Floats) -> tuple[Floats, Floats]:
        """v, given the predicted change, and the prediction in the user's units."""
        parts, centre = self.parts, self.level[:, t] + change
        y = parts.scale.inverse(np.nan_to_num(centre + parts.known[:, t + h]))
        poisson = np.sqrt(y) * parts.scale.slope(y) if parts.scale.power < 1 else 0 * y
        more = np.stack([np.abs(change), np.maximum(centre, 0), poisson], axis=-1)
        return np.concatenate([self._sizes[:, t], more], axis=-1), y


class Horizon(NamedTuple):
    """What is learned for one horizon."""

    beta: Floats
    covariance: Floats
    gamma: Floats
    d: Floats


class Residuals(NamedTuple):
    """(series, origins). Both are zero where there is no value."""

    standardised: Floats
    spread: Floats
    """In the user's units."""


def _fit_spread(V: Floats, sizes: Floats) -> Floats:
    """γ in E|error| = v'γ, by the multiplicative steps that keep it positive."""
    gamma = sizes.mean() / (V.mean(axis=0) + 1e-9) / V.shape[1]
    for _ in range(10):
        spread = V @ gamma
        gamma *= (np.minimum(sizes / spread, 6.0) / spread) @ V / ((1 / spread) @ V + 1e-100)
    return gamma


def _posterior(rows: Floats, weights: Floats, loading: Floats, errors: Floats) -> Floats:
    """The sums of products of the rows, (series, origins, k + 1), under the shared error."""
    totals = (weights * loading**2).sum(axis=0) + 1e-100
    means = np.einsum("it,itk->tk", weights * loading, rows) / totals[:, None]
    shared = (weights * loading * errors).sum(axis=0) / totals
    variance = max((totals @ shared**2 - (totals > 1e-50).sum()) / totals.sum(), 1e-4)
    within = (rows - loading[..., None] * means) * np.sqrt(weights)[..., None]
    within = within.reshape(-1, rows.shape[-1])
    return np.asarray(within.T @ within + (means.T * (totals / (1 + totals * variance))) @ means)


def fit_horizon(inputs: Inputs, steps: int, settings: Settings) -> tuple[Horizon, Residuals] | None:
    """None if there are too few values that far apart."""
    rest, t = inputs.parts.rest, np.arange(max(inputs.level.shape[1] - steps, 0))
    h, y = np.full(len(t), steps), rest[:, t + steps] - inputs.level[:, t]
    usable = (y == y) & (rest[:, t] == rest[:, t])
    if usable.any(axis=0).sum() < max(steps, 4):
        return None
    (X, sds), y = inputs.rows(t, h, settings), np.where(usable, y, 0.0)
    rows, overlap = np.concatenate([X, y[..., None]], axis=-1), steps**settings.overlap_power
    errors, spread = y, known_mean(np.where(usable, np.abs(y), np.nan)) + _LEAST_ERROR + 0 * y
    for _ in range(3):
        weights = usable * huber_weights(errors, spread, settings.direct_huber)
        weights /= 1.5 * spread * spread[usable].mean()
        sums = _posterior(rows, weights, inputs.parts.loading, errors) / overlap
        covariance = np.linalg.inv(sums[:-1, :-1] + np.diag(sds**-2.0))
        change = X @ (beta := covariance @ sums[:-1, -1])
        errors, (V, predicted) = usable * (y - change), inputs.spread_rows(t, h, change)
        gamma = _fit_spread(V[usable], np.abs(errors[usable]) + _LEAST_ERROR)
        spread = V @ gamma

    # A lone count in a quiet spell is many spreads out, and says little of a busy spell's errors.
    u, shape = errors / spread, quantile_prior(settings)
    order = np.argsort(u[usable])
    shares = (spread[usable][order] ** 2).cumsum()
    own = np.interp(shape.tau, shares / shares[-1], u[usable][order])
    d = shrunk_quantiles(own, usable.sum() / overlap, settings)
    sizes = usable * spread / inputs.parts.scale.slope(predicted)
    return Horizon(beta, covariance, gamma, d), Residuals(u, sizes)
