"""The effects of what is known in advance: regressors, the time of year, and dates.

    z_t = level_t + Σ f_i(x_it) + year_t + dates_t + noise

Each time of day has its own wandering level and weekday effects, which the fit takes out, and its
own coefficients near the common ones. f is linear between knots, in x and in its recent means.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.direct import recurring
from dqlm.forecasting.direct.ridge import bin_count, by_bin, gram, huber_weights, posterior_mean
from dqlm.kernels.lags import innovations
from dqlm.series.clock import Clock
from dqlm.series.grid import weekday_of
from dqlm.series.profiles import estimate_profile, moving_mean
from dqlm.settings import Settings

_KNOTS = np.array([0.25, 0.5, 0.75])
_MOST_CURVED = 12
"""With more regressors than this, each has one linear effect."""
_HARMONICS = 4
_LEAST_DAYS = 60
"""No date comes round more than twice in fewer."""


def widths(clock: Clock) -> tuple[int, ...]:
    """The steps over which a regressor is averaged: heat and stock both build up."""
    return tuple(sorted({1, max(clock.per_day // 6, 1), max(clock.per_day, 3)}))


@dataclass(frozen=True)
class Known:
    """What is known in advance of consecutive slots."""

    clock: Clock
    first: int
    regressors: Floats
    """With as many earlier rows as the longest of `widths`."""
    holidays: Floats
    """Indicators. The last is that of any holiday, from which one that is seldom seen borrows."""

    @property
    def slots(self) -> Ints:
        return self.first + np.arange(len(self.holidays))

    def dates(self, rules: Ints) -> Floats:
        """The indicators of the holidays, of any at a weekend, and of the recurring dates."""
        days = self.clock.days(self.slots)
        at_weekend = self.holidays[:, -1:] * (weekday_of(days) > 4)[:, None]
        return np.hstack([self.holidays, at_weekend, recurring.indicators(rules, days)])

    def smoothed(self) -> Floats:
        """(slots, regressors × widths)."""
        x, steps = self.regressors, len(self.holidays)
        means = [x if width == 1 else moving_mean(x, width - 1) for width in widths(self.clock)]
        return np.stack([mean[len(x) - steps :] for mean in means], axis=2).reshape(steps, -1)


@dataclass(frozen=True)
class Effects:
    sources: Ints
    """For each of the regressors' inputs, its column of `Known.smoothed`."""
    knots: Floats
    """The input is the larger of that column and this."""
    harmonics: int
    rules: Ints
    beta: Floats  # (bins, inputs)
    centres: Floats  # (inputs,)

    def design(self, known: Known) -> Floats:
        slots, clock = known.slots, known.clock
        angles = (2 * np.pi / clock.per_year) * np.outer(slots, 1 + np.arange(self.harmonics))
        curves = np.maximum(known.smoothed()[:, self.sources], self.knots)
        return np.hstack([curves, np.cos(angles), np.sin(angles), known.dates(self.rules)])

    def parts(self, known: Known) -> Floats:
        """(slots, regressors + 2): each regressor's effect, then the year's, then the dates'."""
        count = known.regressors.shape[1]
        if not self.beta.size:
            return np.zeros((len(known.holidays), count + 2))
        group = np.full(self.beta.shape[1], count + 1)
        group[: len(self.sources) + 2 * self.harmonics] = count
        group[: len(self.sources)] = self.sources // len(widths(known.clock))
        terms = self.design(known) - self.centres
        terms *= _between_bins(self.beta, known.slots, known.clock.per_day)
        return np.asarray(terms @ (group[:, None] == np.arange(count + 2)).astype(np.float64))


NO_EFFECTS = Effects(
    np.zeros(0, np.int64), np.zeros(0), 0, np.zeros(0, np.int64), np.zeros((1, 0)), np.zeros(0)
)


def _between_bins(beta: Floats, slots: Ints, per_day: int) -> Floats:
    if len(beta) in (1, per_day):
        return beta[slots % len(beta)]
    place = (slots % per_day + 0.5) * len(beta) / per_day - 0.5
    left = np.floor(place).astype(np.int64)
    return beta[left] + (place - left)[:, None] * (beta[(left + 1) % len(beta)] - beta[left])


def _curves(known: Known) -> tuple[Ints, Floats, Floats]:
    """The regressors' inputs: sources, knots, and prior sds over the series' own."""
    smoothed, each = known.smoothed(), len(widths(known.clock))
    curved, inputs = known.regressors.shape[1] <= _MOST_CURVED, []
    for source in range(0, smoothed.shape[1], 1 if curved else each):
        raw, x = smoothed[:, source - source % each], np.sort(smoothed[:, source])
        if raw.max() > raw.min():
            knots = np.unique(x[(_KNOTS * len(x)).astype(int)]) if curved else x[:0]
            knots = knots[(x[0] < knots) & (knots < x[-1])]
            # An indicator's effect may be as large as the series' range, however rare it is.
            unit = max(raw.std(), np.ptp(raw) / 10)
            inputs.append((source, -np.inf, (0.5 if source % each else 1.0) / unit))
            inputs += [(source, knot, 0.5 / unit) for knot in knots]
    sources, knots, sd = np.array(inputs).reshape(-1, 3).T
    return sources.astype(np.int64), knots.copy(), sd


def _fit(effects: Effects, known: Known, z: Floats, sd: Floats, settings: Settings) -> Effects:
    """`sd` has the prior sds of the inputs before the holidays and dates."""
    clock, X = known.clock, effects.design(known)
    if not X.size:
        return effects
    per_day, bins, size = clock.per_day, bin_count(clock.per_day), X.shape[1]
    before, days = known.first % per_day, -(-(known.first % per_day + len(z)) // per_day)
    rows, weekdays = np.zeros((days * per_day, size + 8)), weekday_of(clock.days(known.slots))
    rows[:, -1], inside = np.nan, rows[before : before + len(z)]
    inside[:, :size], inside[:, -1], inside[np.arange(len(z)), size + weekdays] = X, z, 1.0
    innovations(settings.effect_level_rate, np.zeros((per_day, size + 8)), np.zeros(per_day), rows)
    rows = rows.reshape(days, bins, -1, size + 8).swapaxes(0, 1).reshape(bins, -1, size + 8)
    age = np.arange(days - 1.0, -1, -1).repeat(per_day // bins)

    centres, unit = X[-14 * per_day :].mean(axis=0), np.nanstd(z) + 1e-9
    centres[len(sd) :] = 0
    # A regressor that is mostly zero, such as a promotion, counts from there.
    (off,) = (np.median(known.regressors, axis=0) == 0).nonzero()
    rare = np.isin(effects.sources // len(widths(clock)), off)
    centres[: len(rare)][rare] = np.maximum(effects.knots[rare], 0)
    # A date's effect may be as large as the series' range.
    dates = np.full(size - len(sd), max(unit, np.ptp(z[z == z]) / 4))
    sd = np.concatenate([unit * sd, dates, np.full(7, unit)])
    # Neighbouring steps err together, so a bin counts as one value a day, and a day as three.
    memory = 0.5 ** (age / settings.effect_half_life) * (rows[..., -1] != 0) * bins / per_day
    dated, hourly = slice(size - len(dates), size), settings.effect_hour_sd * sd
    errors, shared = rows[..., -1], min(3 / bins, 1)
    for robust in (False, True):
        scale = (memory * np.abs(errors)).sum() / (memory.sum() + 1e-300) + 1e-9 * unit
        weights = memory / (1.25 * scale) ** 2
        if robust:
            weights *= huber_weights(errors, scale, settings.direct_huber)
        sums = gram(rows, weights)
        beta = posterior_mean(shared * sums.sum(axis=0), sd)
        beta = by_bin(sums, beta, hourly)
        # Most days around a holiday are ordinary, so each date's prior takes its first estimate.
        sd[dated] = hourly[dated] = np.sqrt((beta[:, dated] ** 2).mean(axis=0)) + 1e-6 * unit
        errors = rows[..., -1] - (rows[..., :-1] @ beta[..., None])[..., 0]

    # The regressors' effects drift, so the last months move them again.
    recent, own = age < 6 * settings.effect_drift_half_life, slice(len(effects.sources))
    late = np.concatenate([rows[:, recent, own], errors[:, recent, None]], axis=2)
    weights = weights[:, recent] * 0.5 ** (age[recent] / settings.effect_drift_half_life)
    sums = shared * gram(late, weights).sum(axis=0)
    beta[:, own] += posterior_mean(sums, settings.effect_drift_sd * sd[own])
    return replace(effects, beta=beta[:, :size].copy(), centres=centres)


def fit_effects(known: Known, z: Floats, yearly: bool, rules: Ints, settings: Settings) -> Effects:
    """z has a value for each slot, or NaN."""
    sources, knots, sd = _curves(known)
    # Over its first two rounds, a year cannot be told from a wandering level.
    trust = min(len(z) / known.clock.per_year - 1.5, 1.0) * yearly
    harmonics = _HARMONICS * (trust > 0)
    sd = np.append(sd, np.tile(settings.year_sd * trust / (1 + np.arange(harmonics)), 2))
    effects = replace(NO_EFFECTS, sources=sources, knots=knots, harmonics=harmonics, rules=rules)
    return _fit(effects, known, z, sd, settings)


def find_dates(known: Known, z: Floats, settings: Settings) -> Ints:
    """The recurring dates' rules, from each day's mean of what the rest leaves."""
    clock, days = known.clock, known.clock.days(known.slots)
    if days[-1] - days[0] < _LEAST_DAYS:
        return NO_EFFECTS.rules
    left = z - fit_effects(known, z, False, NO_EFFECTS.rules, settings).parts(known).sum(axis=1)
    if clock.per_day > 1:
        day = estimate_profile(left, clock.per_day, known.first).table
        left -= day[known.slots % clock.per_day]
    seen = left == left
    index, count = (days - days[0])[seen], days[-1] - days[0] + 1
    counts = np.bincount(index, minlength=count)
    daily = np.bincount(index, left[seen], count) / np.where(counts, counts, np.nan)
    return recurring.find_rules(daily, days[0], settings)
