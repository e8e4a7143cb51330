"""Losses for quantile forecasts, and tests of how often they are breached.

The losses give one number a forecast, and lower is better. A missing value (NaN) makes that
forecast's loss NaN. The summaries (`coverage`, `kupiec`, `christoffersen`) leave missing values
out, and are NaN when nothing remains. Arrays are matched by position, never by index label.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from dqlm.arrays import Floats
from dqlm.errors import InputError

__all__ = [
    "ChristoffersenTests",
    "DieboldMariano",
    "IntervalScore",
    "LikelihoodRatio",
    "christoffersen",
    "coverage",
    "crps",
    "diebold_mariano",
    "kupiec",
    "mcneil_frey",
    "pinball",
    "weighted_interval_score",
]


class IntervalScore(NamedTuple):
    """The weighted interval score, and three non-negative parts that sum to it."""

    total: Floats
    """The score of each forecast."""
    dispersion: Floats
    """The part that is due to the forecast's width."""
    overprediction: Floats
    """The part that is due to its lying too high."""
    underprediction: Floats
    """The part that is due to its lying too low."""


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio statistic and its large-sample chi-squared p-value."""

    statistic: float
    """Twice the log of the ratio."""
    pvalue: float
    """It is small if the data contradict the hypothesis."""


class ChristoffersenTests(NamedTuple):
    """Whether breaches are independent, and whether they also come at the stated rate."""

    independence: LikelihoodRatio
    """The test that a breach does not change the chance of the next."""
    conditional_coverage: LikelihoodRatio
    """The joint test of that and of the rate."""


class DieboldMariano(NamedTuple):
    """A t statistic, negative where the first losses are the lower, and its two-sided p-value."""

    statistic: float
    """The mean difference of the losses, over its standard error."""
    pvalue: float
    """It is small if one forecaster is clearly the better."""


def pinball(observed: ArrayLike, predicted: ArrayLike, quantile: ArrayLike) -> Floats:
    """The pinball (check) loss e·(τ − 1[e < 0]) of e = observed − predicted.

    Returns:
        The loss of each forecast, in the shape that the three arguments broadcast to.
    """
    y, q, tau = _broadcast(
        observed=observed, predicted=predicted, quantile=_probabilities("quantile", quantile)
    )
    error = y - q
    return np.abs(error) * np.where(error < 0, 1 - tau, tau)


def weighted_interval_score(
    observed: ArrayLike, predicted: ArrayLike, quantiles: ArrayLike
) -> IntervalScore:
    """The weighted interval score of Bracher et al. (2021): twice the mean pinball loss.

    `predicted` has one entry for each of `quantiles` on its last axis, and `observed` broadcasts
    against its other axes.

    Dispersion is the score that the most favourable observation would have earned. The rest is
    overprediction if the observation fell below that point, and underprediction if above. For
    ordered predictions at symmetric levels, with or without the median, these are exactly
    Bracher's parts. Put this way, they extend to any levels and to predictions that cross.

    Returns:
        `total`, `dispersion`, `overprediction` and `underprediction`, each with one number a
        forecast.
    """
    y, q, levels = _quantile_forecasts(observed, predicted, quantiles)
    # The summed loss is convex in y with slope Στ − #{q > y}, so its minimum is at this rank.
    rank = min(int(np.sum(1 - levels)), levels.size - 1)
    favourable = np.sort(q, axis=-1)[..., rank]

    total = 2 * pinball(y[..., None], q, levels).mean(axis=-1)
    least = 2 * pinball(favourable[..., None], q, levels).mean(axis=-1)
    dispersion = np.minimum(least, total)  # also carries over a missing observation
    miss = total - dispersion
    return IntervalScore(total, dispersion, miss * (y < favourable), miss * (y >= favourable))


def crps(observed: ArrayLike, predicted: ArrayLike, quantiles: ArrayLike) -> Floats:
    """The continuous ranked probability score, approximated from quantiles.

    The score is twice the pinball loss integrated over τ in (0, 1). Each level stands for the
    stretch of τ nearer to it than to any other, so extra levels in the tails do not overweight
    them. Shapes are as for `weighted_interval_score`.

    Returns:
        The score of each forecast.
    """
    y, q, levels = _quantile_forecasts(observed, predicted, quantiles)
    edges = np.concatenate([[0.0], (levels[:-1] + levels[1:]) / 2, [1.0]])
    return 2 * (pinball(y[..., None], q, levels) @ np.diff(edges))


def coverage(observed: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """The share of observations with lower ≤ observed ≤ upper. A bound may be infinite."""
    y, low, high = _broadcast(observed=observed, lower=lower, upper=upper)
    known = ~(np.isnan(y) | np.isnan(low) | np.isnan(high))
    inside = (low <= y) & (y <= high)
    return float(inside[known].mean()) if known.any() else math.nan


def kupiec(breaches: ArrayLike, rate: float) -> LikelihoodRatio:
    """Kupiec's test that breaches happen with probability `rate`.

    `breaches` holds True or 1 for a breach, False or 0 for none, and NaN for unknown. Note that
    `observed < predicted` is False, not NaN, where the observation is missing.

    Returns:
        The `statistic` and its `pvalue`.
    """
    hits = _indicators(breaches)
    rate = float(_probabilities("rate", rate))
    counts = np.array([np.sum(hits == 0), np.sum(hits == 1)], dtype=float)
    return _one_degree(_deviance(counts, counts.sum() * np.array([1 - rate, rate])))


def christoffersen(breaches: ArrayLike, rate: float) -> ChristoffersenTests:
    """Christoffersen's tests, on `breaches` in time order, coded as for `kupiec`.

    Independence asks whether a breach changes the chance of one at the next step; steps into or
    out of a missing value are left out. Conditional coverage adds Kupiec's statistic to that
    one, and has two degrees of freedom.

    Returns:
        `independence` and `conditional_coverage`, each with a `statistic` and a `pvalue`.
    """
    hits = _indicators(breaches)
    before, after = hits[:-1], hits[1:]
    steps = np.array(
        [[np.sum((before == i) & (after == j)) for j in (0, 1)] for i in (0, 1)], dtype=float
    )
    if_independent = np.outer(steps.sum(axis=1), steps.sum(axis=0)) / max(steps.sum(), 1)
    independence = _deviance(steps, if_independent)
    joint = independence + kupiec(hits, rate).statistic
    return ChristoffersenTests(
        _one_degree(independence), LikelihoodRatio(joint, math.exp(-joint / 2))
    )


def mcneil_frey(observed: ArrayLike, predicted: ArrayLike, shortfall: ArrayLike) -> float:
    """McNeil and Frey's one-sided p-value: small if breaches go further than their shortfall.

    `predicted` is a quantile, and `shortfall` the mean beyond it. A breach's distance past the
    quantile, over the shortfall's, should average 1. The t statistic of that mean is set against
    its bootstrap, with a fixed seed. With fewer than three breaches the result is NaN.
    """
    y, q, mean = _broadcast(observed=observed, predicted=predicted, shortfall=shortfall)
    beyond = (y - q) * (mean - q) > 0
    excess = (y - q)[beyond] / (mean - q)[beyond] - 1
    if len(excess) < 3:
        return math.nan
    samples = np.random.default_rng(0).choice(excess - excess.mean(), (1999, len(excess)))
    # t* ≥ t, without dividing by a standard deviation that may be zero
    reached = samples.mean(axis=1) * excess.std() >= excess.mean() * samples.std(axis=1)
    return float(reached.sum() + 1) / (len(reached) + 1)


def diebold_mariano(losses: ArrayLike, others: ArrayLike, horizon: int = 1) -> DieboldMariano:
    """Diebold and Mariano's test that two forecasters' losses, in time order, have one mean.

    Forecasts that are less than `horizon` apart overlap, so those lags count in the variance. It
    has the correction of Harvey, Leybourne and Newbold (1997), and Bartlett's weights if it would
    be negative. With at most twice `horizon` known pairs the result is NaN.

    Returns:
        The `statistic`, which is negative if `losses` are the lower, and its two-sided `pvalue`.
    """
    first, second = _broadcast(losses=losses, others=others)
    if first.ndim != 1 or not isinstance(horizon, int | np.integer) or horizon < 1:
        raise InputError("Give two sequences of losses, and a whole horizon of at least 1.")
    d = (first - second)[~np.isnan(first - second)]
    if (n := len(d)) <= 2 * horizon:
        return DieboldMariano(math.nan, math.nan)
    centred = d - d.mean()
    lags = np.arange(horizon)
    terms = np.array([centred[k:] @ centred[: n - k] for k in lags]) * np.where(lags, 2, 1) / n**2
    variance = terms.sum() if terms.sum() > 0 else terms @ (1 - lags / horizon)
    if variance <= 0:  # The losses differ by a constant.
        statistic = math.copysign(math.inf, d[0]) if d[0] else 0.0
    else:
        statistic = d.mean() * math.sqrt((n - horizon) * (n - horizon + 1) / variance) / n
    return DieboldMariano(float(statistic), float(2 * stdtr(n - 1, -abs(statistic))))


def _deviance(counts: Floats, expected: Floats) -> float:
    """2 Σ n log(n / expected), in which an empty cell adds nothing."""
    seen = counts > 0
    if not seen.any():
        return math.nan
    return max(2 * float(counts[seen] @ np.log(counts[seen] / expected[seen])), 0.0)


def _one_degree(statistic: float) -> LikelihoodRatio:
    return LikelihoodRatio(statistic, math.erfc(math.sqrt(statistic / 2)))


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, with NaN where missing: {error}") from error


def _broadcast(**named: ArrayLike) -> tuple[Floats, ...]:
    arrays = {name: _numbers(name, values) for name, values in named.items()}
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"These shapes do not broadcast together: {shapes}.") from None


def _probabilities(name: str, values: ArrayLike) -> Floats:
    array = _numbers(name, values)
    bad = array[~((array > 0) & (array < 1))]
    if bad.size:
        raise InputError(f"{name} must be strictly between 0 and 1 (0.05 for 5%), not {bad[0]:g}.")
    return array


def _quantile_forecasts(
    observed: ArrayLike, predicted: ArrayLike, quantiles: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """The checked arguments, with the levels put in increasing order."""
    levels, q = _probabilities("quantiles", quantiles), _numbers("predicted", predicted)
    if levels.ndim != 1 or not levels.size or np.unique(levels).size < levels.size:
        raise InputError("quantiles must be a list of distinct levels, such as [0.1, 0.5, 0.9].")
    if q.shape[-1:] != levels.shape:
        raise InputError(
            f"predicted has shape {q.shape}, but its last axis needs one entry for each of the "
            f"{levels.size} quantiles."
        )
    y, _ = _broadcast(observed=observed, forecasts=q[..., 0])
    order = np.argsort(levels)
    return y, q[..., order], levels[order]


def _indicators(breaches: ArrayLike) -> Floats:
    hits = _numbers("breaches", breaches)
    if hits.ndim != 1 or not np.all((hits == 0) | (hits == 1) | np.isnan(hits)):
        raise InputError("breaches must be one sequence of True and False, or of 1, 0 and NaN.")
    return hits
