"""Discounted means of past errors or losses: one for all, and departures by horizon and by series.

    x[origin, series, horizon] = overall + by_horizon + by_series + noise

Each term is shrunk by James and Stein's rule, so that what may be chance changes nothing. Forecasts
from one origin err together, and so do those from neighbouring ones. A term's variance therefore
comes from the origins' means and their autocorrelation, and not from the number of forecasts.
"""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats

_SERIES, _HORIZONS = -2, -1
_MOST_SHRINKAGE = 2.0
"""In standard errors, so that one odd series among many keeps its own mean (Efron and Morris)."""
_TINY = 1e-12


class Estimate(NamedTuple):
    mean: Floats
    variance: Floats

    def shrunk(self) -> "Estimate":
        """Towards zero, under a normal prior that is fitted to the series or the horizons."""
        mean, variance = self
        # A prior that is fitted to few terms is itself noisy: a lone one must pass √3 errors.
        chance = 1 + 2 / np.sqrt(mean.shape[_SERIES] * mean.shape[_HORIZONS])
        precision = 1 / (variance + variance.min((_SERIES, _HORIZONS), keepdims=True))
        prior = (precision * (mean**2 - chance * variance)).sum((_SERIES, _HORIZONS), keepdims=True)
        prior = prior.clip(0) / precision.sum((_SERIES, _HORIZONS), keepdims=True)
        kept = prior / (prior + variance)
        most = _MOST_SHRINKAGE * np.sqrt(variance)
        return Estimate(mean - ((1 - kept) * mean).clip(-most, most), kept * variance)


def _mean(x: Floats, weights: Floats, over: tuple[int, ...], null: float) -> Estimate:
    """Over the origins and these axes. With few origins, x's spread is taken about `null`."""
    totals = weights.sum(over, keepdims=True)
    sums = (weights * x).sum(over, keepdims=True)
    total = totals.sum(-3) + _TINY
    mean = (sums.sum(-3) + _TINY * null) / total
    count = total**2 / ((totals**2).sum(-3) + _TINY)
    parts = (sums - totals * mean[..., None, :, :]) / total[..., None, :, :]
    variance = (parts**2).sum(-3)
    lagged = (parts[..., 1:, :, :] * parts[..., :-1, :, :]).sum(-3)
    # A sample's autocorrelation is too low by about 4ρ/n (Kendall).
    rho = (lagged / (variance + _TINY) * (1 + 4 / (count + 1))).clip(0, 0.97)
    doubt = 2 * ((mean - null) ** 2 + 1) / (count * (count + 1))
    return Estimate(mean, variance * (1 + rho) / (1 - rho) + doubt)


def group_means(x: Floats, weights: Floats, *, log: bool = False) -> list[Estimate]:
    """The terms before shrinkage, overall first. The arguments are (…, origins, series, horizons),
    and x is finite, with an sd near 1. With `log` the terms multiply, and their logs are given."""
    terms: list[Estimate] = []
    for over in (_SERIES, _HORIZONS), (_SERIES,), (_HORIZONS,):
        if terms and all(x.shape[axis] == 1 for axis in {_SERIES, _HORIZONS} - {*over}):
            continue
        mean, variance = _mean(x, weights, over, float(log))
        if log:
            mean = mean.clip(1e-6)
            x = x / mean[..., None, :, :]
            # Errors far smaller than expected are no less certain than those far larger.
            variance = variance / np.maximum(mean, 1) ** 2
            terms.append(Estimate(np.log(mean), variance))
        else:
            x = x - mean[..., None, :, :]
            terms.append(Estimate(mean, variance))
    return terms


class Caution(NamedTuple):
    """What a term must pass. The arrays are (…, 1, 1)."""

    errors: Floats | float = 0.0
    """A term counts only if it lies so many standard errors from zero."""
    early: Floats | float = 0.0
    """A variance that is added, in units of the term's square, up to a term of 3."""


def shrunk_sum(terms: list[Estimate], caution: Caution = Caution()) -> Estimate:  # noqa: B008
    """What broadcasts to (…, series, horizons)."""
    means = variances = np.zeros((1, 1))
    for mean, variance in terms:
        early = caution.early * (1 + np.minimum(mean**2, 9))
        shrunk = Estimate(mean, variance + early).shrunk()
        # All or nothing, since half a correction would hide the rest from a later one.
        passes = mean**2 >= caution.errors**2 * variance
        means = means + passes * shrunk.mean
        variances = variances + passes * shrunk.variance * variance / (variance + early)
    return Estimate(means, variances)


def centred(x: Floats, weights: Floats) -> Floats:
    """Less its mean over the origins. It is 0 where x is NaN, or has no weight at any origin."""
    x = np.nan_to_num(x)
    total = weights.sum(-3, keepdims=True)
    mean = (weights * x).sum(-3, keepdims=True) / np.where(total > 0, total, 1)
    return (x - mean) * (total > 0)


def slope(y: Floats, x: Floats, weights: Floats) -> Estimate:
    """One for all the series and horizons, by least squares. Both are `centred`."""
    totals = (weights * x * x).sum((_SERIES, _HORIZONS), keepdims=True)
    slopes = (weights * x * y).sum((_SERIES, _HORIZONS), keepdims=True) / (totals + _TINY)
    squares = totals.sum(-3) / (weights.sum((-3, _SERIES, _HORIZONS))[..., None, None] + _TINY)
    # In units in which x has an sd of 1, like the other terms
    sd = np.sqrt(squares + 1e-6)
    mean, variance = _mean(slopes * sd[..., None, :, :], totals / (sd**2)[..., None, :, :], (), 0.0)
    return Estimate(mean / sd, variance / sd**2)


def discounts(origins: int, half_life: float) -> Floats:
    """(origins, 1, 1), the oldest first."""
    return 0.5 ** (np.arange(origins)[::-1, None, None] / half_life)


def independent_count(weights: Floats) -> Floats:
    """How many independent values (…, origins, series, horizons) are worth. An origin's
    forecasts err together: a series' horizons count as one, and n series as √n."""
    each = weights.max(_HORIZONS)
    return (each.sum(-1) / np.sqrt(np.maximum((each > 0).sum(-1), 1))).sum(-1)
