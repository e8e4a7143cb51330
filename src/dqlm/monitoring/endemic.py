"""The endemic channel's arithmetic: quantiles for each time of year, without past epidemics.

Past seasons are a table, (seasons, weeks or months), with NaN where nothing is known. On a scale
that steadies the noise, a quantile is the smoothed median of its week, plus that quantile of all
weeks' errors. A season's errors are taken from the other seasons' median, as a new one's will be.

Epidemics are discounted in two ways. Stretches far above the other seasons are left out. That
cannot find an epidemic which comes every year, so the channel also has a ceiling, from the quieter
half of all weeks.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dqlm.arrays import Bools, Floats, Ints
from dqlm.forecasting.distribution import normal_scores

_POWERS = (0.5, 0.25, 0.1, 1.0)
_FAR, _ROUNDS = 3.0, 3
"""A stretch is an epidemic if it reaches so many standard deviations above the median."""
_YEARS = 7
_CEILING = 5.0
"""The ceiling's distance above the median, in distances from the lower quartile to the median. A
smooth season stays under it unless its peak is about ten times its trough."""
_SMOOTHED = 26
"""The median is smoothed over this part of a year on either side."""
_PEAK_WEEKS, _INTENSITY_LEVELS = 30, (0.4, 0.9, 0.975)
"""The moving epidemic method's."""


def runs(flags: Bools) -> Ints:
    """(runs, 2): the start and stop of each run of true flags."""
    return np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2)


def usual_curve(past: Floats, lower: bool = False) -> Floats:
    """The median of each time of year, smoothed round the year, and across any gaps."""
    slots = np.arange(past.shape[1])
    is_known = ~np.isnan(past).all(axis=0)
    ordered = np.sort(past[:, is_known], axis=0)
    counts = (past == past).sum(axis=0)[is_known]
    middle = [(counts - 1) // 2] + [counts // 2] * (not lower)
    medians = np.take_along_axis(ordered, np.array(middle), axis=0).mean(axis=0)
    curve = np.interp(slots, slots[is_known], medians, period=len(slots))
    reach = len(slots) // _SMOOTHED
    weights = np.bartlett(2 * reach + 3)[1:-1]
    return np.convolve(np.pad(curve, reach, "wrap"), weights / weights.sum(), "valid")


def _stretches(high: Bools, far: Bools) -> Bools:
    """The runs of high values that hold a far one. A run may go on into the next season."""
    found = np.zeros(high.size, dtype=bool)
    for start, stop in runs(high.ravel()):
        found[start:stop] = far.ravel()[start:stop].any()
    return found.reshape(high.shape)


def _epidemics(z: Floats, least: float) -> Bools:
    """The spread is that of the errors below the median, which no epidemic touches."""
    left_out = np.zeros(z.shape, dtype=bool)
    for n in range(_ROUNDS):
        # Of two seasons, one may be an epidemic, so the first round takes the lower.
        errors = z - usual_curve(np.where(left_out, np.nan, z), lower=not n)
        low, middle = np.nanquantile(errors, [0.16, 0.5])
        sd = max(middle - low, least) * (1 + 1 / len(z))
        left_out = _stretches(errors > middle + sd, errors > middle + _FAR * sd)
    return left_out


def _scaled(values: Floats, power: float) -> Floats:
    return np.asarray(np.sign(values) * np.abs(values) ** power)


def _likeliest_power(past: Floats) -> float:
    """By the likelihood of Laplace errors, on which epidemics weigh less than on normal ones."""
    known = past[past == past]
    if known.min() < 0 or not known.any():
        return 1.0
    logs = np.log(np.maximum(known, known[known > 0].min() / 2)).mean()

    def loss(power: float) -> float:
        z = _scaled(past, power)
        size = max(float(np.nanmean(np.abs(z - usual_curve(z)))), 1e-12) / power
        return float(np.log(size) + (1 - power) * logs)

    return min(_POWERS, key=loss)


def _are_counts(known: Floats) -> bool:
    return bool((known >= 0).all() and (known == np.round(known)).all())


def _ceiling(quartile: Floats, median: Floats, noise: Floats | float) -> Floats:
    return np.asarray(median + _CEILING * np.maximum(median - quartile, noise))


def running_ceiling(past: Floats, new: Floats, divisor: Floats | float, year: int) -> Floats:
    """For each new count or rate, from the years before it. NaN until there are two of them."""
    count = _YEARS * year
    values = np.concatenate([np.full(count, np.nan), past, new])[-count - len(new) : -1]
    ordered = np.sort(sliding_window_view(values, count), axis=1)
    known = (ordered == ordered).sum(axis=1)
    quartile, median = (ordered[np.arange(len(new)), known * n // 4] for n in (1, 2))
    noise = np.sqrt(median * divisor + 1) / divisor
    return np.where(known >= 2 * year, _ceiling(quartile, median, noise), np.nan)


def endemic_quantiles(past: Floats, levels: Sequence[float]) -> tuple[Floats, Bools]:
    """(times of year, levels), and which past values were plainly epidemic."""
    known = past[past == past]
    is_count = _are_counts(known)
    power = _likeliest_power(past)
    quartile, median = np.quantile(known, [0.25, 0.5])
    z = _scaled(past, power)
    # However steady the past, a count has Poisson noise.
    noise = np.sqrt(median + 1) if is_count else 0.0
    least = float(np.diff(_scaled(median + np.array([0, noise]), power))[0])
    left_out = _epidemics(z, least)
    kept = np.where(left_out, np.nan, z)
    errors = [
        own - usual_curve(others)
        for n, own in enumerate(kept)
        if not np.isnan(others := np.delete(kept, n, axis=0)).all()
    ]
    offsets = np.nanquantile(errors, levels, method="weibull")
    ceiling = _ceiling(quartile, median, noise)
    highest = max(_scaled(ceiling, power) - offsets[-1], _scaled(median, power))
    centre = np.minimum(usual_curve(kept), highest)
    quantiles = np.minimum(_scaled(centre[:, None] + offsets, 1 / power), ceiling)
    quantiles = np.maximum(quantiles, 0.0) if known.min() >= 0 else quantiles
    is_epidemic = left_out | (past > 2 * ceiling)
    return np.asarray(np.round(quantiles) if is_count else quantiles), is_epidemic


def intensity_thresholds(past: Floats, median: Floats, threshold: Floats) -> Floats:
    """(steps, 3): where medium, high and very high begin.

    They are lognormal quantiles of each season's highest. If no season had an epidemic, those lie
    inside the channel, so they are at least 2, 3 and 4 times as far out as its threshold. For
    counts that distance is at least two of the Poisson's standard deviations, and at least 2.
    """
    count = max(round(_PEAK_WEEKS * past.shape[1] / 52 / len(past)), 1)
    highest = -np.sort(-past, axis=1)[:, :count]
    highest = highest[highest == highest]
    shift = 0.0 if highest.min() > 0 else 1 - highest.min()
    logs = np.log(highest + shift)
    usual = np.exp(logs.mean() + logs.std(ddof=1) * normal_scores(_INTENSITY_LEVELS)) - shift
    noise = 2 * np.sqrt(np.maximum(median, 1)) if _are_counts(past[past == past]) else 0.0
    distance = np.maximum(threshold - median, noise)
    return np.maximum(usual, median[:, None] + np.outer(distance, [2, 3, 4]))
