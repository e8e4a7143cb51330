"""The effects of what is known in advance: regressors, the time of year, and dates.

    z_t = level_t + Σ f_i(x_it) + year_t + dates_t + noise

Each time of day has its own wandering level and weekday effects, which the fit takes out, and its
own coefficients near the common ones. f is linear between knots, in x and in its recent means.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.forecasting.direct import recurring, ridge
from dqlm.kernels.lags import innovations
from dqlm.series.clock import Clock
from dqlm.series.grid import weekday_of
from dqlm.series.profiles import estimate_profile, moving_mean
from dqlm.settings import Settings

_KNOTS = np.array([0.25, 0.5, 0.75])
_MOST_CURVED = 12
"""So many regressors get a curve, and move the spread. The rest have one linear effect each."""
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

    @cached_property
    def sparse(self) -> Bools:
        """Which regressors are usually zero, as a promotion or a category's level is."""
        return np.asarray(np.median(self.regressors, axis=0) == 0)

    @cached_property
    def smoothed(self) -> Floats:
        """(slots, regressors × widths)."""
        x, steps = self.regressors, len(self.holidays)
        means = [x if width == 1 else moving_mean(x, width - 1) for width in widths(self.clock)]
        return np.stack([mean[len(x) - steps :] for mean in means], axis=2).reshape(steps, -1)

    def hinges(self, sources: Ints, knots: Floats) -> Floats:
        return np.maximum(self.smoothed[:, sources], knots)


class Curves(NamedTuple):
    """The regressors' inputs, as `Effects` has them."""

    sources: Ints
    knots: Floats
    sd: Floats
    """Their prior sds, over the series' own."""
    chosen: Bools
    """For each regressor, whether it has more than a linear effect."""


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
    usual: Floats  # (bins, regressors' inputs): their recent means
    root: Floats
    """That of their coefficients' covariance, over the noise's variance."""
    optimism: float = 1.0
    """How much larger a new error is than those that these coefficients were fitted to."""

    def design(self, known: Known) -> Floats:
        slots, clock = known.slots, known.clock
        angles = (2 * np.pi / clock.per_year) * np.outer(slots, 1 + np.arange(self.harmonics))
        curves = known.hinges(self.sources, self.knots)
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

    def leverage(self, known: Known) -> Floats:
        """The variance of the regressors' estimated effect at each slot, over the noise's."""
        usual = _between_bins(self.usual, known.slots, known.clock.per_day)
        return np.square((known.hinges(self.sources, self.knots) - usual) @ self.root).sum(axis=1)


NO_EFFECTS = Effects(
    np.zeros(0, np.int64), np.zeros(0), 0, np.zeros(0, np.int64), np.zeros((1, 0)), np.zeros(0),
    np.zeros((1, 0)), np.zeros((0, 0)),
)  # fmt: skip


def _between_bins(beta: Floats, slots: Ints, per_day: int) -> Floats:
    if len(beta) in (1, per_day):
        return beta[slots % len(beta)]
    place = (slots % per_day + 0.5) * len(beta) / per_day - 0.5
    left = np.floor(place).astype(np.int64)
    return beta[left] + (place - left)[:, None] * (beta[(left + 1) % len(beta)] - beta[left])


def _strongest(known: Known, z: Floats) -> Bools:
    """The regressors whose changes over a cycle, as a line or as a V, go best with those of z."""
    X, lag = known.regressors, known.clock.cycle
    if X.shape[1] <= _MOST_CURVED:
        return np.ones(X.shape[1], dtype=bool)
    shapes = np.stack([X, np.abs(X - np.median(X, axis=0))])
    dX, dz = shapes[:, lag:] - shapes[:, :-lag], np.nan_to_num(z[lag:] - z[:-lag])
    strength = (np.abs(dz @ dX) / (np.linalg.norm(dX, axis=1) + 1e-300)).max(axis=0)
    return np.argsort(np.argsort(-strength, kind="stable")) < _MOST_CURVED


def choose_curves(known: Known, z: Floats) -> Curves:
    chosen, each, inputs = _strongest(known, z), len(widths(known.clock)), []
    for n, raw in enumerate(known.regressors.T):
        # An indicator's effect may be as large as the series' range, however rare it is.
        if not (unit := max(raw.std(), np.ptp(raw) / 10) * (np.ptp(raw) > 0)):
            chosen[n] = False
            continue
        for source in range(n * each, n * each + (each if chosen[n] else 1)):
            x = np.sort(known.smoothed[:, source])
            knots = np.unique(x[(_KNOTS * len(x)).astype(int)])
            knots = knots[(x[0] < knots) & (knots < x[-1]) & chosen[n]]
            inputs.append((source, -np.inf, (0.5 if source % each else 1.0) / unit))
            inputs += [(source, knot, 0.5 / unit) for knot in knots]
    sources, knots, sd = np.array(inputs).reshape(-1, 3).T
    return Curves(sources.astype(np.int64), knots.copy(), sd, chosen)


def _day_errors(known: Known, X: Floats, z: Floats, settings: Settings) -> tuple[Floats, Floats]:
    """Rows of X, the weekday and z, each less its slow level at that time of day, and the last
    of those levels. They are (bins, n, columns) and (bins, columns)."""
    per_day, size = known.clock.per_day, X.shape[1]
    before, days = known.first % per_day, -(-(known.first % per_day + len(z)) // per_day)
    rows, levels = np.zeros((days * per_day, size + 8)), np.zeros((per_day, size + 8))
    rows[:, -1], inside = np.nan, rows[before : before + len(z)]
    inside[:, :size], inside[:, -1] = X, z
    inside[np.arange(len(z)), size + weekday_of(known.clock.days(known.slots))] = 1.0
    innovations(settings.effect_level_rate, levels, np.zeros(per_day), rows)
    shape = ridge.bin_count(per_day), -1, size + 8
    return rows.reshape(days, *shape).swapaxes(0, 1).reshape(shape), levels.reshape(shape).mean(1)


def _centres(X: Floats, known: Known, curves: Curves, harmonics: int) -> Floats:
    """What each input's effect counts from: its mean of two weeks, or zero if it is mostly zero."""
    centres, count = X[-14 * known.clock.per_day :].mean(axis=0), len(curves.sources)
    centres[count + 2 * harmonics :] = 0
    sparse = known.sparse[curves.sources // len(widths(known.clock))]
    centres[:count][sparse] = np.maximum(curves.knots[sparse], 0)
    return centres


def fit_effects(
    known: Known, z: Floats, curves: Curves, yearly: bool, rules: Ints, settings: Settings
) -> Effects:
    """z has a value for each slot, or NaN."""
    # Over its first two rounds, a year cannot be told from a wandering level.
    clock, trust = known.clock, min(len(z) / known.clock.per_year - 1.5, 1.0) * yearly
    harmonics = _HARMONICS * (trust > 0)
    effects = replace(
        NO_EFFECTS, sources=curves.sources, knots=curves.knots, harmonics=harmonics, rules=rules
    )
    if not (X := effects.design(known)).size:
        return effects
    (rows, levels), size = _day_errors(known, X, z, settings), X.shape[1]
    own, dated = slice(len(curves.sd)), slice(len(curves.sd) + 2 * harmonics, size)
    bins, groups = len(rows), curves.sources // len(widths(clock))

    unit, year = np.nanstd(z) + 1e-9, settings.year_sd * trust / (1 + np.arange(harmonics))
    # A date's effect may be as large as the series' range.
    dates = np.full(size - dated.start, max(1.0, np.ptp(z[z == z]) / 4 / unit))
    sd = unit * np.concatenate([curves.sd, year, year, dates, np.ones(7)])
    hourly = np.append(settings.effect_hour_sd * sd[:size], sd[size:])
    # Neighbouring steps err together, so a bin counts as one value a day, and a day as three.
    age = np.arange(rows.shape[1])[::-1] // (clock.per_day // bins)
    memory = 0.5 ** (age / settings.effect_half_life) * (rows[..., -1] != 0) * bins / clock.per_day
    errors, shared = rows[..., -1], min(3 / bins, 1)
    for robust in (False, True):
        scale = (memory * np.abs(errors)).sum() / (memory.sum() + 1e-300) + 1e-9 * unit
        weights = memory / (1.25 * scale) ** 2
        if robust:
            weights *= ridge.huber_weights(errors, scale, settings.direct_huber)
        sums = ridge.gram(rows, weights)
        pooled = shared * ridge.across_bins(sums, hourly)
        sd = ridge.relevant_sd(pooled, sd, groups) if robust else sd
        beta = ridge.posterior_mean(pooled, sd)
        hourly = ridge.relevant_sd(sums, hourly, groups, beta) if robust and bins > 1 else hourly
        beta = ridge.by_bin(sums, beta, hourly)
        # Most days around a holiday are ordinary, so each date's prior takes its first estimate.
        sd[dated] = hourly[dated] = np.sqrt((beta[:, dated] ** 2).mean(axis=0)) + 1e-6 * unit
        errors = rows[..., -1] - (rows[..., :-1] @ beta[..., None])[..., 0]

    # The regressors' effects drift, so the last months move them again.
    recent = age < 6 * settings.effect_drift_half_life
    late = np.concatenate([rows[:, recent, own], errors[:, recent, None]], axis=2)
    weights = weights[:, recent] * 0.5 ** (age[recent] / settings.effect_drift_half_life)
    drift = shared * ridge.gram(late, weights).sum(axis=0)
    beta[:, own] += ridge.posterior_mean(drift, settings.effect_drift_sd * sd[own])

    XX = sums[:, own, own]
    precision = (1.25 * scale) ** 2 * ridge.precision(XX.sum(axis=0), unit * curves.sd)
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    freedom = ridge.degrees_of_freedom(XX, (hourly if bins > 1 else sd)[own])
    return replace(
        effects, beta=beta[:, :size].copy(), centres=_centres(X, known, curves, harmonics),
        usual=levels[:, own].copy(), root=root, optimism=(1 + freedom / (memory.sum() + 1)) ** 0.5,
    )  # fmt: skip


def find_dates(known: Known, z: Floats, curves: Curves, settings: Settings) -> Ints:
    """The recurring dates' rules, from each day's mean of what the rest leaves."""
    clock, days = known.clock, known.clock.days(known.slots)
    if days[-1] - days[0] < _LEAST_DAYS:
        return NO_EFFECTS.rules
    effects = fit_effects(known, z, curves, False, NO_EFFECTS.rules, settings)
    left = z - effects.parts(known).sum(axis=1)
    if clock.per_day > 1:
        day = estimate_profile(left, clock.per_day, known.first).table
        left -= day[known.slots % clock.per_day]
    seen = left == left
    index, count = (days - days[0])[seen], days[-1] - days[0] + 1
    counts = np.bincount(index, minlength=count)
    daily = np.bincount(index, left[seen], count) / np.where(counts, counts, np.nan)
    return recurring.find_rules(daily, days[0], settings)
