"""What each count should come to, from its own report and from the steps before it.

log λ_t is a level and a damped slope, with noise of its own at each step. The report over its
completeness F measures the final count Y, with variance Y (1 − F) / F + (κ (1 − F) Y)², of which
the second term is the doubt in F. The two are weighed by linear Bayes (West and Harrison, Bayesian
Forecasting and Dynamic Models, chapter 14), for several variances of the level and the noise. Each
pair counts by its likelihood.

Arrays are (strata, origins, steps back from the origin).
"""

from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter
from scipy.special import softmax

from dqlm.arrays import Bools, Floats, Ints

LOOKBACK = 42
"""How many complete steps come before those that are nowcast."""
_PAIRS = np.array([*product((0.002, 0.02, 0.08, 0.3), (0.01, 0.08, 0.3))])
_DRIFTS, _NOISES = _PAIRS.T[..., None, None]
"""Standard deviations on the log scale."""
_SLOPE = 0.35
"""The slope's drift, over the level's."""
_DAMPING = 0.9
_MEMORY = 0.97
_DEGREES = 30
_KAPPA = 0.15
_KAPPA_WEIGHT = 0.5
"""κ's prior is worth so many releases."""
_KAPPA_SHARE = 0.6
"""Of κ². The rest is drift that the steps before share, so they cannot correct it."""
_OUTLIER = 3.0
"""An error past so many standard deviations widens the prior, so that a surge is believed."""
_WEEKDAY_CASES = 20.0
_WHOLE = 1 / (2 * np.pi)
"""The variance at which a normal density reaches 1, as no count's probability can pass. Without it
a run of zeros favours a level that falls without end, and then one case is a surge."""


def expected_counts(
    reports: Floats, completeness: Floats, origins: Ints, period: int
) -> tuple[Floats, Floats]:
    """Each final count's mean, and its variance were the completeness known.

    A stratum's λ is a share of the sum's, so a small one takes its trend from the others.
    """
    exposure = np.ones((1, *reports.shape[1:]))
    if len(reports) > 1:
        sizes = reports.sum(axis=2, keepdims=True) + 1e-9
        pooled = (sizes * completeness).sum(axis=0) / sizes.sum(axis=0)
        exposure = (
            expected_counts(reports.sum(axis=0)[None], pooled[None], origins, period)[0] + 1.0
        )
    if period > 1:
        due = completeness * exposure
        exposure = exposure * _weekdays(reports, due, completeness > 0.5, period)
    doubt = _doubt(reports, completeness, origins, period)
    return _filtered(reports, completeness, exposure, doubt)


def _doubt(reports: Floats, completeness: Floats, origins: Ints, period: int) -> Floats:
    """κ², (strata, origins), from how far each release has moved the chain ladder's estimates.

    A move's variance is the fall in the estimate's, so κ² is a weighted regression on that.
    """
    later = (np.arange(reports.shape[2]) + np.diff(origins)[:, None]).clip(max=reports.shape[2] - 1)
    rows = np.arange(1, len(origins))[:, None]
    before = completeness[:, :-1].clip(1e-6)
    after = completeness[:, rows, later].clip(1e-6)
    estimate = reports[:, rows, later] / after
    move = (reports[:, :-1] / before - estimate) / (estimate + 1)
    sampling = np.abs(1 / before - 1 / after) / (estimate + 1)
    fall = np.maximum((1 - before) ** 2 - (1 - after) ** 2, 0)
    usual = sampling + _KAPPA**2 * fall + 1e-12
    weights = (_KAPPA**2 * fall / usual) ** 2 * (before > 0.01)
    weights /= fall.sum(axis=2, keepdims=True) + 1e-12
    terms = np.array([np.minimum(move**2, 100 * usual) - sampling, fall]) * weights
    terms = np.pad(terms.sum(axis=3), ((0, 0), (0, 0), (1, 0)))
    excess, total = lfilter([1], [1, -(_MEMORY ** (1 / period**0.5))], terms)
    return _KAPPA_SHARE * (excess.clip(0) + _KAPPA_WEIGHT * _KAPPA**2) / (total + _KAPPA_WEIGHT)


def _weekdays(reports: Floats, exposure: Floats, is_firm: Bools, period: int) -> Floats:
    """Each step's weekday factor: its reports, over those due from the week around it."""
    reports = reports * is_firm
    exposure = exposure * is_firm
    rate = uniform_filter1d(reports, period) / np.maximum(uniform_filter1d(exposure, period), 1e-9)
    steps = np.arange(reports.shape[-1])
    is_whole = uniform_filter1d(1.0 * is_firm, period, mode="constant") > 0.99
    alike = 1.0 * (steps % period == steps[:, None] % period)
    seen, due = ((each * is_whole) @ alike for each in (reports, rate * exposure))
    return (_WEEKDAY_CASES + seen) / (_WEEKDAY_CASES + due)


def _filtered(
    reports: Floats, completeness: Floats, exposure: Floats, doubt: Floats
) -> tuple[Floats, Floats]:
    exposure = np.broadcast_to(exposure, reports.shape)
    zeros = np.zeros((len(_DRIFTS), *reports.shape[:2]))
    usual = (reports.sum(axis=2) + 0.5) / ((completeness * exposure).sum(axis=2) + 1e-9)
    level = zeros + np.log(usual)
    slope = score = cross = zeros
    level_variance = zeros + 2.0
    slope_variance = zeros + _DRIFTS**2
    means, variances = np.empty((2, *reports.shape))
    for back in reversed(range(reports.shape[2])):
        report = reports[..., back]
        share = completeness[..., back]
        level = level + _DAMPING * slope
        slope = _DAMPING * slope
        level_variance = level_variance + _DAMPING * (2 * cross + _DAMPING * slope_variance)
        level_variance = level_variance + _DRIFTS**2
        cross = _DAMPING * (cross + _DAMPING * slope_variance)
        slope_variance = _DAMPING**2 * slope_variance + (_SLOPE * _DRIFTS) ** 2

        due = exposure[..., back] * np.exp(level.clip(-20, 50))
        error = report - share * due
        missing = np.abs(1 - share)
        sampling = due * share * missing
        noise = sampling + doubt * (missing * np.maximum(share * due, report)) ** 2
        prior = due + due**2 * (level_variance + _NOISES**2)
        total = share**2 * prior + noise + 1e-12
        spread = total + _WHOLE
        surprise = error**2 / spread
        score = _MEMORY * score - (np.log(spread) + _DEGREES * np.log1p(surprise / _DEGREES)) / 2
        extra = np.maximum(surprise / _OUTLIER**2 - 1, 0) * spread / np.maximum(share, 1e-6) ** 2
        prior = prior + extra
        total = total + share**2 * extra
        gain = share * prior / total
        weights = softmax(score, axis=0)
        means[..., back] = (weights * (due + gain * error)).sum(axis=0)
        left = (1 - gain * share) ** 2 * prior + gain**2 * sampling
        variances[..., back] = (weights * left).sum(axis=0)

        level_variance = level_variance + extra / due**2 / 2
        learned = (share * due) ** 2 * level_variance / total
        change = np.log1p(np.maximum(share * due * level_variance * error / total, -0.99))
        ratio = cross / level_variance
        level = level + change
        slope = slope + ratio * change
        slope_variance = slope_variance - ratio * cross * learned
        cross = cross * (1 - learned)
        level_variance = level_variance * (1 - learned) + 1e-12
    return means, variances
