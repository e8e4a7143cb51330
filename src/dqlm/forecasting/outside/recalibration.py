"""Recalibration: from any forecaster's past quantiles and their outcomes to better quantiles.

A forecast states a median m, a mean distance w from it, and a shape s(τ) = (Q(τ) − m)/w. If it is
calibrated, its errors (y − m)/w have a median of 0, a mean size of 1, and those quantiles. So

    Q'(τ) = m + a·v + β·(m − mean m) + b·v·(s(τ) + c(τ))        v = w · (w / mean w)^γ

a and b are the errors' median and size, by horizon and series. β and γ undo medians and widths that
vary too much or too little, and c(τ) is what the shape still missed. Each is shrunk to no
correction, so a calibrated forecaster is left nearly as it was.

The automatic forecaster's own calibrator reads a forecast from every past origin. This one needs
only those that were made.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dqlm.arrays import Bools, Floats, thinned
from dqlm.forecasting.batch import sample_quantiles
from dqlm.forecasting.calibrator import interpolate
from dqlm.forecasting.outside.group_means import (
    Caution,
    centred,
    discounts,
    group_means,
    shrunk_sum,
    slope,
)

HALF_LIFE = 50.0
"""In origins."""
_PATIENCE = 12
"""So many origins may all lie in one surge, whose errors say little of the next. Until then only a
gross fault is corrected."""
_LATEST = 40
"""The origins that say how large an error may be before it counts as a mistyped value."""
_PRIOR_BREACHES = 5.0
"""c(τ) counts for half once so many independent values should have passed that quantile."""
_SLICES = ndtri((np.arange(25) + 0.5) / 25)
_HALF = np.array([0.5])


class Stated(NamedTuple):
    """m and w. The width is NaN for a forecast that states none."""

    median: Floats
    width: Floats

    @classmethod
    def of(cls, tables: Floats, levels: Floats) -> "Stated":
        values = interpolate(tables, _SLICES, levels)
        median = values[..., len(_SLICES) // 2]
        width = np.abs(values - median[..., None]).mean(-1)
        return cls(median, np.where(width > 1e-12 * np.abs(median), width, np.nan))

    def shapes(self, tables: Floats) -> Floats:
        return (tables - self.median[..., None]) / self.width[..., None]

    def corrected(
        self, observed: Floats, weights: Floats,
        least: Floats | float = 0.0, is_guess: Bools | bool = False,
    ) -> tuple["Stated", Floats]:  # fmt: skip
        """With a, b, β and γ, and the variance of log b.

        The arrays are (…, origins, series, horizons). Each correction must be at `least`,
        (…, 1, 1), so many standard errors. A width that `is_guess` is corrected from the start.
        """
        misses = observed - self.median
        errors = misses / self.width
        weights = weights * (errors == errors)
        origins = weights.any((-2, -1)).sum(-1)[..., None, None] + 1e-3
        caution = Caution(least, np.where(is_guess, 0, (_PATIENCE / origins) ** 4 / 3))

        sizes = np.abs(_tamed(errors))
        sizes /= (sizes - centred(sizes, weights)) + 1e-9
        logs = centred(np.log(self.width), weights)
        gamma = shrunk_sum([slope(sizes - 1, logs, weights)], caution).mean.clip(-1, 1)
        unit = self.width * np.exp(_each(gamma) * logs)

        errors = _tamed(misses / unit)
        swings = centred(self.median, weights / np.nan_to_num(unit, nan=1.0) ** 2) / unit
        swings = np.nan_to_num(swings)
        beta = shrunk_sum([slope(centred(errors, weights), swings, weights)], caution).mean
        shift = _each(beta) * swings
        overall, *departures = group_means(errors - shift, weights)
        # Skewed errors have a mean, which is no bias of the median.
        rest = errors - shift - _each(shrunk_sum(departures, caution).mean)
        rest, flat = (x.reshape(*x.shape[:-3], -1) for x in (rest, weights))
        overall = overall._replace(mean=weighted_quantiles(rest, flat, _HALF)[..., None])
        shift = shift + _each(shrunk_sum([overall, *departures], caution).mean)

        size = shrunk_sum(group_means(np.abs(errors - shift), weights, log=True), caution)
        median = self.median + np.nan_to_num(unit) * shift
        return Stated(median, unit * np.exp(_each(size.mean))), size.variance

    def tables(self, shapes: Floats, levels: Floats, doubt: Floats) -> Floats:
        """An estimated width fattens the tails, as in the first term of Student's t."""
        fatter = 1 + np.minimum(doubt, 0.5)[..., None] * (1 + ndtri(levels) ** 2) / 2
        return self.median[..., None] + np.nan_to_num(self.width[..., None] * fatter * shapes)

    @property
    def latest(self) -> "Stated":
        return Stated(self.median[..., -1, :, :], self.width[..., -1, :, :])


def _each(x: Floats) -> Floats:
    """For each origin."""
    return x[..., None, :, :]


def _tamed(errors: Floats) -> Floats:
    """Cut back to near the range of each series' latest errors, and 0 where they are unknown. The
    range leaves out a tenth at each end, and from five errors on at least one."""
    latest = np.moveaxis(errors[..., -_LATEST:, :, :], -3, -2)
    latest = latest.reshape(*latest.shape[:-2], -1)
    count = (latest == latest).sum(-1, keepdims=True)
    share = np.where(count < 5, 0.01, np.maximum(1.5 / np.maximum(count, 1), 0.1))
    ends = _each(sample_quantiles(latest, np.concatenate([share, 1 - share], -1)))
    low, high = ends[..., :1], ends[..., 1:]
    reach = high - low + 0.5
    return np.where(errors == errors, np.fmin(np.fmax(errors, low - reach), high + reach), 0.0)


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Along the last axis, which the levels replace. They broadcast against the other axes too."""
    order = values.argsort(-1)
    totals = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(-1)
    ranks = (totals[..., None, :] < (levels * totals[..., -1:])[..., None]).sum(-1)
    return np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1)


def _shrunk_misses(missed: Floats, levels: Floats, count: float) -> Floats:
    """A sample quantile's variance is τ(1 − τ)/(n f²). A miss far beyond that is kept whole."""
    breaches = count * levels * (1 - levels)
    variance = levels * (1 - levels) * np.pi**2 * np.exp(ndtri(levels) ** 2) / count
    prior = np.maximum(variance * breaches / _PRIOR_BREACHES, missed**2 - 9 * variance)
    return np.asarray(missed * prior / (prior + variance))


def recalibrate_latest(
    stated: Stated, shapes: Floats, levels: Floats, observed: Floats, weights: Floats
) -> Floats:
    """The last origin's quantiles. The arrays start with (origins, series, horizons)."""
    stated, doubt = stated.corrected(observed, weights)
    errors = (observed - stated.median) / stated.width
    weights = weights * (errors == errors)
    shape = shapes[-1]
    if weights.any():
        sample = tuple(thinned(each) for each in weights.nonzero())
        tame = _tamed(errors)
        errors, counted = errors[sample], weights[sample]
        # One or two wild values do not make a tail.
        usual = np.append(tame[sample], np.sort(errors)[2:-2])
        errors = errors.clip(usual.min(), usual.max())
        # As many independent errors would give a mean as certain as theirs.
        variance = group_means(tame, weights)[0].variance.item()
        count = max(np.pi / 2 / variance, weights.max((1, 2)).sum())
        errors -= weighted_quantiles(errors, counted, _HALF)
        missed = weighted_quantiles(errors - shapes[sample].T, counted, levels[:, None])[:, 0]
        shape = shape + _shrunk_misses(missed, levels, count)
    return np.sort(stated.latest.tables(shape, levels, doubt))


def recalibrate(
    tables: Floats, levels: Floats, past: Floats, observed: Floats, weights: Floats | None = None
) -> Floats:
    """`tables`, (series, horizons, levels), corrected by how earlier ones fared.

    `past` is (origins, series, horizons, levels), the oldest first, at the same two or more levels.
    `observed` is (origins, series, horizons). NaN in either is unknown. `weights` broadcast to that
    shape, with 1 for a fresh error; left out, they halve in 50 origins. The result is in order, but
    may pass the data's bounds.
    """
    weights = discounts(len(past), HALF_LIFE) if weights is None else weights
    every = np.concatenate([past, tables[None]])
    one_more = [(0, 1), (0, 0), (0, 0)]
    weights = np.pad(np.broadcast_to(weights, observed.shape), one_more)
    observed = np.pad(observed, one_more, constant_values=np.nan)
    stated = Stated.of(every, levels)
    return recalibrate_latest(stated, stated.shapes(every), levels, observed, weights)
