"""Outside forecasts, one origin at a time: weigh them by their past losses, and recalibrate.

Each model's gross faults are corrected, the models are pooled, and the pool is recalibrated.
A model's loss is taken relative to the combination's on the same forecasts, so it neither gains nor
loses by a week that it skips. One that has just joined counts as a middling model.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from dqlm.arrays import Bools, Floats
from dqlm.forecasting.batch import sample_quantiles
from dqlm.forecasting.outside.group_means import (
    discounts,
    group_means,
    independent_count,
    shrunk_sum,
)
from dqlm.forecasting.outside.linear_pool import linear_pool
from dqlm.forecasting.outside.recalibration import (
    HALF_LIFE,
    Stated,
    recalibrate_latest,
    weighted_quantiles,
)
from dqlm.forecasting.weights import log_weights
from dqlm.scores import pinball

_MEMORY = 200
"""In origins, as the half-life is."""
_LOSS_HALF_LIFE = 20.0
_GROSS = 5.0
"""In standard errors. A model's smaller faults are left, since they cancel in the pool."""
_REACH = 2.0
"""In widths: how far a model can pull past the middle third of the weight."""
_MOST_EXCESS = 10.0
"""One forecast's loss counts as at most so many of the combination's."""
_THIRDS = np.array([1 / 3, 2 / 3])


class Mixed(NamedTuple):
    table: Floats
    """(series, horizons, levels), NaN where no model has a forecast."""
    weights: Floats
    """(models, series, horizons)."""


class Weigher:
    """The models' past losses. `shape` is (models, origins, series, horizons)."""

    def __init__(self, shape: tuple[int, ...], levels: Floats) -> None:
        self._excess = np.full(shape, np.nan)
        self._levels = levels
        # A normal law's expected loss at these levels, for a width of 1
        self._usual_loss = np.exp(-(ndtri(levels) ** 2) / 2).mean() / 2

    def mix(
        self,
        tables: Floats,
        past: slice,
        is_known: Bools | bool,
        log_prior_losses: Floats | float = 0.0,
    ) -> Mixed:
        """`tables`, (models, series, horizons, levels), are NaN where a model has no forecast.
        `is_known` says which of the `past` origins' outcomes may be used."""
        is_there = tables[..., 0] == tables[..., 0]
        logs = self._log_weights(self._excess[:, past], is_known, log_prior_losses)
        logs = np.where(is_there, logs, -1e9)
        weights = np.exp(logs - logs.max(0)) * is_there
        weights /= np.where(is_there.any(0), weights.sum(0), 1)

        by_model = np.moveaxis(tables, 0, -1)
        shares = np.moveaxis(weights, 0, -1)[..., None, :]
        middle = weighted_quantiles(by_model, shares, _THIRDS)
        reach = _REACH * Stated.of(middle.mean(-1), self._levels).width[..., None, None]
        kept = np.fmin(np.fmax(by_model, middle[..., :1] - reach), middle[..., 1:] + reach)
        # An absent model has no weight, but needs a place within the others' range.
        kept = np.nan_to_num(np.where(kept == kept, kept, middle[..., :1]))
        table = linear_pool(kept.swapaxes(-1, -2), shares[..., 0, :], self._levels)
        return Mixed(np.where(is_there.any(0)[..., None], table, np.nan), weights)

    def _log_weights(self, excess: Floats, is_known: Bools | bool, prior: Floats | float) -> Floats:
        counted = discounts(excess.shape[1], _LOSS_HALF_LIFE) * (is_known & (excess == excess))
        if not counted.any():
            return log_weights(np.ones(1), np.zeros(1), prior)
        overall, *departures = group_means(np.nan_to_num(excess), counted)
        count = independent_count(counted)[:, None, None]
        prior = np.median(np.log(_ratio(overall.mean[count > 0]))) + prior / (1 + count)
        return log_weights(_ratio(overall.mean + shrunk_sum(departures).mean), count, prior)

    def score(
        self, origin: int, tables: Floats, mixed: Floats, width: Floats, observed: Floats
    ) -> None:
        """Keep each model's loss less the combination's, over what that was expected to be.

        Its gradient in the model's weight is added, as in Bernstein online aggregation, so that a
        model also gains by pulling the combination the right way. A share of the loss that came
        true steadies the unit, where the width was far too small.
        """
        own = pinball(observed[..., None], tables, self._levels).mean(-1)
        loss = pinball(observed[..., None], mixed, self._levels).mean(-1)
        gradient = (((observed[..., None] < mixed) - self._levels) * (tables - mixed)).mean(-1)
        unit = 0.8 * self._usual_loss * np.nan_to_num(width) + 0.2 * loss
        most = _MOST_EXCESS * unit
        self._excess[:, origin] = np.clip(own - loss + gradient, -most, most) / (unit + 1e-300)


def _ratio(excess: Floats) -> Floats:
    """From a mean excess to a ratio of losses, which stays above zero."""
    return (1 + np.abs(excess)) ** np.sign(excess)


class Guide(NamedTuple):
    """What the values so far say of each series."""

    last: Floats
    """(series, 1): the latest, or NaN."""
    level: Floats
    """(series, 1): their usual size."""
    change: Floats
    """(series, horizons): how far they usually move."""
    floor: Floats
    """(series, 1): 0 or −∞."""

    def log_losses(self, stated: Stated) -> Floats:
        """Until a model has a record, it tells against it to stray many usual changes from the last
        value, or to be as wide."""
        distances = np.hypot(stated.median - self.last, np.nan_to_num(stated.width))
        return np.asarray(np.log1p(np.nan_to_num(distances / (3 * self.change)) ** 2) / 2)


class Mixture:
    """Call `step` for each origin in turn. `observed` is (origins, series, horizons)."""

    def __init__(self, models: int, levels: Floats, observed: Floats) -> None:
        shape = (models, *observed.shape)
        self._levels = levels
        self._observed = observed
        self._weigher = Weigher(shape, levels)
        self._stated = Stated(np.full(shape, np.nan), np.full(shape, np.nan))
        self._single_levels = np.full(shape, np.nan)
        self._weights = np.zeros(shape)
        self._used = Stated(np.full(shape, np.nan), np.full(shape, np.nan))
        """The models' medians and widths as they were corrected at the time."""
        self._pooled = Stated(np.full(observed.shape, np.nan), np.full(observed.shape, np.nan))
        self._shapes = np.full((*observed.shape, len(levels)), np.nan)
        self._count = 0

    def step(self, tables: Floats, single_levels: Floats, guide: Guide, is_known: Bools) -> Mixed:
        """`tables` are as for `Weigher.mix`. A forecast of one number has it at every level, and
        its level in `single_levels`, which is otherwise NaN. `is_known` is shaped as `observed`."""
        now = self._count
        levels = self._levels
        self._count += 1
        past = slice(max(now - _MEMORY, 0), now + 1)
        observed = np.where(is_known[past], self._observed[past], np.nan)
        ages = discounts(len(observed), HALF_LIFE)

        stated = Stated.of(tables, levels)
        self._stated.median[:, now], self._stated.width[:, now] = stated
        self._single_levels[:, now] = single_levels
        is_single = single_levels == single_levels
        shapes = np.where(is_single[..., None], _logistic(levels), stated.shapes(tables))
        is_guess = is_single.any((1, 2), keepdims=True)
        least = np.where(is_guess, 0.0, _GROSS)
        members, doubt = self._with_widths(past, guide).corrected(observed, ages, least, is_guess)
        tables = np.maximum(members.latest.tables(shapes, levels, doubt), guide.floor[..., None])
        mixed = self._weigher.mix(tables, past, is_known[past], guide.log_losses(members.latest))

        self._weights[:, now] = mixed.weights
        self._used.median[:, now], self._used.width[:, now] = members.latest
        self._pooled.median[now], self._pooled.width[now] = pooled = Stated.of(mixed.table, levels)
        self._shapes[now] = pooled.shapes(mixed.table)
        combined = self._revised_pools(past, members)
        table = recalibrate_latest(combined, self._shapes[past], levels, observed, ages)
        width = Stated.of(table, levels).width
        self._weigher.score(now, tables, mixed.table, width, self._observed[now])
        return mixed._replace(table=np.maximum(table, guide.floor[..., None]))

    def _revised_pools(self, past: slice, members: Stated) -> Stated:
        """About what they would have been with today's corrections, which must not count twice.
        A model's new width counts only as far as it still has weight."""
        weights = self._weights[:, past]
        moves = np.nan_to_num(members.median - self._used.median[:, past])
        logs = np.nan_to_num(np.log(members.width / self._used.width[:, past]))
        factors = np.exp((np.minimum(weights, weights[:, -1:]) * logs).sum(0))
        median, width = (x[past] for x in self._pooled)
        return Stated(median + (weights * moves).sum(0), width * factors)

    def _with_widths(self, past: slice, guide: Guide) -> Stated:
        """Single numbers get the other models' width today, or else the series' usual change. It
        grows with the root of their size."""
        median, width = (x[:, past] for x in self._stated)
        levels = self._single_levels[:, past]
        is_single = levels == levels
        if not is_single.any():
            return Stated(median, width)
        others = sample_quantiles(np.moveaxis(width[:, -1], 0, -1), 0.5)[..., 0]
        guess = np.where(others > 0, others, guide.change)
        guess = guess * np.sqrt(0.1 + 0.9 * np.abs(median) / guide.level)
        median = np.where(is_single, median - guess * _logistic(levels), median)
        return Stated(median, np.where(is_single, guess, width))


def _logistic(levels: Floats) -> Floats:
    """The quantiles of the logistic law that has a width of 1."""
    return np.asarray(logit(levels) / np.log(4))
