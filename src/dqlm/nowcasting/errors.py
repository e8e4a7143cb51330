"""A nowcast's quantiles, from how the earlier ones turned out.

What is yet to be added, and what is to be withdrawn, are each gamma, with mean m and variance
v + (κ m)², as a negative binomial has. κ is learned for each age and stratum from past errors, and
the quantiles are then recalibrated on them.

A past nowcast need not wait for its final count. It is compared with the present one, once most
of what it lacked has come.
"""

from functools import cache

import numpy as np
from scipy.special import gammaincinv, ndtr, softmax

from dqlm.arrays import Floats
from dqlm.forecasting.calibrator import interpolate
from dqlm.forecasting.outside.group_means import independent_count
from dqlm.forecasting.outside.recalibration import recalibrate
from dqlm.nowcasting.delays import neighbours
from dqlm.nowcasting.model import Estimates, Moments

STRATA, STEPS = 0, 2
"""The axes that a total may add up."""
_SCORES = np.linspace(-3.25, 3.25, 11)
"""The normal scores at which quantiles are tabled."""
_LOG_SHAPES = np.linspace(-7.0, 12.0, 153)
_DISPERSIONS = np.geomspace(0.02, 2.5, 16) ** 2
"""κ², each as likely as another before any error is seen."""
_DEGREES = 6
_HALF_LIVES = {1: 12.0, 7: 60.0}
"""By the period, in releases."""
_RESOLVED = 0.6
"""The share of what a past nowcast lacked that must have come."""
_REACH = 0.5
_FEWEST_DUE = 2.0
"""With fewer cases to come, an error in units of the width is mostly rounding."""
_QUARTILES = np.array([-0.6745, 0.0, 0.6745])
_SLIGHT = 0.2
"""Many reports are never revised, so a median within this share of the quartiles' range from the
report is the report."""
_RECORD = 150.0
"""Recalibration counts for half with so many independent errors. A few are too often skewed."""


@cache
def _standard_gammas() -> Floats:
    shapes = np.exp(_LOG_SHAPES)[:, None]
    return (gammaincinv(shapes, ndtr(_SCORES)) - shapes) / np.sqrt(shapes)


def _gamma(mean: Floats, variance: Floats) -> Floats:
    """Quantiles at `_SCORES`, on a last axis."""
    shape = np.log(mean**2 / (variance + 1e-300) + 1e-300)
    place = np.interp(shape, _LOG_SHAPES, np.arange(len(_LOG_SHAPES)))
    below = np.minimum(place.astype(int), len(_LOG_SHAPES) - 2)
    low = _standard_gammas()[below]
    standard = low + (place - below)[..., None] * (_standard_gammas()[below + 1] - low)
    sd = np.sqrt(variance) * (mean > 0)
    return (mean[..., None] + sd[..., None] * standard).clip(0)


def _tables(moments: Moments, dispersion: Floats) -> Floats:
    """The larger part's gamma gives the shape, which turns normal as far as the parts cancel."""
    added = moments.added
    withdrawn = moments.withdrawn
    variance = _sampling(moments) + dispersion * (added**2 + withdrawn**2)
    larger = np.maximum(added, withdrawn)
    net = (added - withdrawn)[..., None]
    skewed = _gamma(larger, variance) - larger[..., None]
    skewed = np.where(net < 0, -skewed[..., ::-1], skewed)
    share = np.abs(net) / (larger[..., None] + 1e-300)
    normal = np.sqrt(variance * (larger > 0))[..., None] * _SCORES
    return moments.mean[..., None] + share * skewed + (1 - share) * normal


def _sampling(moments: Moments) -> Floats:
    return np.maximum(moments.variance, moments.added) + moments.withdrawn + 1e-12


def _dispersion(then: Moments, errors: Floats, weights: Floats) -> Floats:
    """The posterior mean of κ², (strata, 1, ages). The other strata together count as one more."""
    sampling = _sampling(then)
    size = then.added**2 + then.withdrawn**2
    near = neighbours(errors.shape[2], _REACH)
    near /= np.sqrt(near.sum(axis=1, keepdims=True))  # Errors at neighbouring ages go together.

    def log_likelihood(dispersion: float) -> Floats:
        variance = sampling + dispersion * size
        terms = np.log(variance) + (_DEGREES + 1) * np.log1p(errors**2 / variance / (_DEGREES - 2))
        return -(weights * terms).sum(axis=1, keepdims=True) @ near.T / 2

    own = np.array([log_likelihood(each) for each in _DISPERSIONS])
    others = (own.sum(axis=1, keepdims=True) - own) / max(len(errors) - 1, 1)
    return np.tensordot(_DISPERSIONS, softmax(own + others, axis=0), 1)


def _quantiles(then: Moments, since: Moments, period: int, scores: Floats) -> Floats:
    """(strata, ages, scores) at the last origin, before rounding.

    `then` has the nowcasts of every origin, and `since` what the last origin makes of each.
    """
    due = then.added + then.withdrawn
    resolved = np.nan_to_num(1 - (since.added + since.withdrawn) / (due + 1e-9))
    recency = 0.5 ** (np.arange(due.shape[1])[::-1, None] / _HALF_LIVES[period])
    weights = recency * (resolved > _RESOLVED) * (due > 0)
    weights[:, -1] = 0.0
    errors = np.nan_to_num(since.mean - then.mean) / np.sqrt(resolved.clip(_RESOLVED))
    tables = _tables(then, _dispersion(then, errors, weights))

    is_large = due > _FEWEST_DUE
    weights = (weights * is_large).swapaxes(0, 1)
    outcomes = np.where(weights > 0, (then.mean + errors).swapaxes(0, 1), np.nan)
    table = tables[:, -1]
    corrected = recalibrate(table, ndtr(_SCORES), tables.swapaxes(0, 1), outcomes, weights)
    record = float(independent_count(weights)) ** 2
    # What was learned from the large nowcasts says nothing of a small one.
    table = table + (corrected - table) * is_large[:, -1, :, None] * record / (record + _RECORD**2)
    reported = then.reported[:, -1, :, None]
    low, median, high = np.moveaxis(interpolate(table, _QUARTILES, ndtr(_SCORES))[..., None], 2, 0)
    values = interpolate(table, scores, ndtr(_SCORES))
    is_slight = np.abs(median - reported) < _SLIGHT * (high - low)
    is_between = (values - reported) * (values - median) <= 0
    values = np.where(is_slight & (is_between | (scores == 0)), reported, values)
    return np.maximum(values, np.where(then.withdrawn[:, -1, :, None] > 0, -np.inf, reported))


def predict(estimates: Estimates, scores: Floats, steps: int, over: tuple[int, ...] = ()) -> Floats:
    """(strata, steps back, scores) in the user's units, with the axes `over` added up.

    A total's errors are learned from past totals, so they allow for how its parts go together.
    """
    # Ages share what is learned, so all are taken, and no result depends on how many are wanted.
    ages = steps if STEPS in over else estimates.moments.mean.shape[2]
    then, since = (each.total(over) for each in estimates.then_and_since(ages))
    values = estimates.unit * _quantiles(then, since, estimates.period, scores)
    values = np.maximum(values, np.minimum(estimates.least, then.reported[:, -1, :, None]))
    return (values.round() + 0.0 if estimates.is_count else values)[:, :steps]
