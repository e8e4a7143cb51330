"""The effects of what is known in advance, which the experts see the series without.

    z_t = level_t + x_t'β_b + noise_t

b is the time of day, whose β_b is near the common β, which in a panel is near the panel's. The
fit is Huber's, on each column's errors from its own discounted mean, so that a wandering level is
not taken for an effect.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dqlm.arrays import Bools, Floats, Ints
from dqlm.forecasting.batch import known_mean
from dqlm.forecasting.experts.protocol import LEVELS, MEDIAN
from dqlm.forecasting.explanation import Parts
from dqlm.forecasting.seasons import Season
from dqlm.forecasting.wrappers import ridge
from dqlm.forecasting.wrappers.basis import Basis, Column
from dqlm.forecasting.wrappers.day import Day
from dqlm.forecasting.wrappers.noise import Standardiser, Variation, median_shift, spread_slopes
from dqlm.forecasting.wrappers.wild_values import limits_of, tamed
from dqlm.spec.blocks import Window

_HALF_LIVES = np.array([10.0, 100.0, 2.0, 0.0])
"""Of the level, in days or longer steps. The one that leaves the least error is taken."""
_MEMORY, _DRIFT_MEMORY, _SPREAD_MEMORY = 730.0, 30.0, 12.0
"""Half-lives: of the effects, of the regressors' drift from them, and of the noise's size."""
_DRIFT_SD = 0.3
"""That drift's prior sd, over the effect's."""
_HUBER = 1.5
"""In mean absolute errors."""
_PRIOR_ERRORS = 4.0
_ROUNDS = 3


class Parent(NamedTuple):
    """A panel's coefficients and noise, in relative changes."""

    beta: Floats
    spread: Floats
    noise: float

    def scaled(self, factor: float) -> "Parent":
        return Parent(self.beta * factor, self.spread * factor, self.noise * factor)


def _matrix(columns: list[Column], window: Window) -> Floats:
    values = np.array([column.values for column in columns])
    return values.reshape(len(columns), window.stop - window.start).T


def _regressors(columns: list[Column]) -> Ints:
    return np.flatnonzero([column.is_regressor for column in columns])


def _of_regressors(columns: list[Column]) -> Ints:
    """Those, and their curves."""
    named = {column.part for column in columns if column.is_regressor}
    return np.flatnonzero([column.part in named for column in columns])


def _phases(seasons: tuple[Season, ...], per_day: int, steps: int) -> Floats:
    """Columns for a season above the day, so that the effects are not asked to draw it."""
    season = next((each for each in seasons if each.length > per_day), None)
    if season is None or season.length > 60 * per_day:
        return np.ones((steps, 1))
    count = season.length // per_day
    phases = season.slots[:steps] % season.length // per_day
    if count <= 14:
        return 1.0 * (phases[:, None] == np.arange(count))
    angles = 2 * np.pi / count * np.outer(phases, np.arange(1, 5))
    return np.hstack([np.ones((steps, 1)), np.cos(angles), np.sin(angles)])


class _Prior(NamedTuple):
    """That of the columns' coefficients, and then the phases'."""

    mean: Floats
    sd: Floats
    vague_sd: Floats
    """Without a parent or a stated size."""
    groups: Ints
    """A group's sds shrink together to what the data support. Those of group 0 stay."""

    @classmethod
    def of(
        cls, columns: list[Column], vague_sd: Floats, stated_unit: float, parent: Parent | None
    ) -> "_Prior":
        size = len(columns)
        groups = np.zeros(len(vague_sd), np.int64)
        groups[:size] = 1 + np.unique([c.group for c in columns], return_inverse=True)[1]
        vague_sd = vague_sd / np.where(groups, np.sqrt(np.bincount(groups)[groups]), 1)
        mean = np.zeros(len(vague_sd))
        sd = vague_sd.copy()
        if parent is not None:
            mean[:size] = parent.beta
            sd[:size] = parent.spread
        for n, column in enumerate(columns):
            if column.variance is not None:
                groups[n] = mean[n] = 0
                sd[n] = stated_unit * column.variance**0.5 + 1e-9
        return cls(mean, sd, vague_sd, groups)


class _Regression:
    """By iteratively reweighted least squares. Each row of `table` ends with z."""

    def __init__(self, table: Floats, day: Day, prior: _Prior, parent: Parent | None) -> None:
        self._table = table
        self._day = day
        self._ages = np.arange(len(table))[::-1] / day.per_day
        self.beta = prior.mean[None]
        self._take_level_out(_HALF_LIVES[0])
        relevant = prior.groups * (parent is None)
        hourly_sd = prior.sd / 3
        bins = ridge.bin_count(day.per_day)
        for done in range(_ROUNDS):
            if done == 1 and day.per_day == 1:
                self._take_level_out(self._best_half_life())
            errors = self.errors()
            # In-sample errors would understate the noise, and so make every column seem to matter.
            held_out = self.held_out(self.covariance()) if done else errors
            self._weigh(held_out, parent, is_robust=done > 0)
            # A day's bins count as fewer if they err together, but as at least three.
            r = float(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300))
            self._share = min(max((1 - r) / (1 + abs(r)), 3 / bins), 1)
            self._by_bin = day.sums(self._rows, self._weights)
            self.sums = self._share * ridge.across_bins(self._by_bin, hourly_sd)
            self.sd = prior.sd
            if done:
                self.sd = ridge.relevant_sd(self.sums, prior.sd, relevant, prior.mean)
            common = prior.mean + ridge.posterior_mean(self.sums, self.sd, prior.mean)
            if done and bins > 1:
                widest = np.where(prior.groups, prior.vague_sd, prior.sd)
                hourly_sd = ridge.relevant_sd(self._by_bin, widest, prior.groups, common)
            self.beta = ridge.by_bin(self._by_bin, common, hourly_sd)
        self.hourly_freedom = ridge.freedom_by_bin(self._by_bin, hourly_sd)

    def _take_level_out(self, half_life: float) -> None:
        self.half_life = half_life
        self._rows = self._day.errors(self._table, half_life)
        self.is_known: Bools = ~np.isnan(self._rows[:, -1])
        self._rows[~self.is_known] = 0.0

    def _best_half_life(self) -> float:
        left = self._table[:, -1:] - self._day.fitted(self._table[:, :-1], self.beta)[:, None]
        sizes = [known_mean(np.abs(self._day.errors(left, each)).T) for each in _HALF_LIVES]
        return float(_HALF_LIVES[np.argmin(sizes)])

    def _weigh(self, errors: Floats, parent: Parent | None, is_robust: bool) -> None:
        # Neighbouring steps err together, so a bin counts as one value a day.
        per_day = self._day.per_day
        memory = self.is_known * 0.5 ** (self._ages / _MEMORY) * ridge.bin_count(per_day) / per_day
        guess, guesses = (parent.noise, _PRIOR_ERRORS) if parent else (1.0, 1.0)
        self.count = float(memory.sum())
        self.noise = float(memory @ np.abs(errors) + guesses * guess) / (self.count + guesses)
        self._weights = memory / (1.25 * self.noise) ** 2
        if is_robust:
            self._weights *= ridge.huber_weights(errors, self.noise, _HUBER)

    def errors(self) -> Floats:
        return self._rows[:, -1] - self._day.fitted(self._rows[:, :-1], self.beta)

    def drift(self, columns: Ints) -> Floats:
        """By how much the latest steps alone would move these coefficients."""
        (recent,) = (self._ages < 6 * _DRIFT_MEMORY).nonzero()
        rows = np.column_stack([self._rows[np.ix_(recent, columns)], self.errors()[recent]])
        weights = self._weights * 0.5 ** (self._ages / _DRIFT_MEMORY)
        sums = self._share * ridge.gram(rows, weights[recent])
        return ridge.posterior_mean(sums, _DRIFT_SD * self.sd[columns])

    def covariance(self) -> Floats:
        XX = self._share * self._by_bin.sum(axis=0)[:-1, :-1]
        return np.asarray(np.linalg.inv(ridge.precision(XX, self.sd)), np.float64)

    def held_out(self, covariance: Floats) -> Floats:
        """Each step's error, had it been left out of the fit."""
        X = self._rows[:, :-1]
        leverage = self._share * self._weights * (X @ covariance * X).sum(axis=1)
        return np.asarray(self.errors() / (1 - leverage.clip(0, 0.95)))


@dataclass(frozen=True, eq=False)
class Effects:
    basis: Basis
    centres: Floats
    """What each column's effect counts from."""
    beta: Floats  # (bins, columns)
    covariance: Floats
    half_life: float
    optimism: float
    """How much larger a new error is than those that β was fitted to."""
    standardiser: Standardiser
    gamma: Floats
    variation: Variation
    sums: Floats
    """With `prior` and `noise`, what a panel's parent is learned from."""
    prior: _Prior
    noise: float

    @classmethod
    def fit(
        cls, basis: Basis, window: Window, z: Floats, seasons: tuple[Season, ...],
        stated_unit: float, parent: Parent | None = None,
    ) -> "Effects":  # fmt: skip
        """`stated_unit` turns a stated size into working units, in which `parent` is too."""
        columns = basis.columns(window)
        day = Day.of(window)
        X = _matrix(columns, window)
        seen = X[z == z]
        # A constant's running mean differs from it by rounding, which is no variation.
        is_constant = np.ptp(seen, axis=0) <= 1e-11 * np.abs(seen).max(axis=0)
        seen[:, is_constant] = seen[0, is_constant]
        middles = np.median(seen[:: 1 + len(seen) // 500], axis=0)
        is_sparse = (seen == middles).mean(axis=0) > 0.8
        # A wild value is an outlier only if no column stands out with it.
        is_explained = (middles != X)[:, is_sparse].any(axis=1)
        z = np.where(is_explained, z, tamed(z[None], limits_of(z[None]))[0])

        # An effect may span the series' range, until the data say otherwise.
        phases = _phases(seasons, day.per_day, len(z))
        spans = np.append(np.ptp(seen, axis=0), np.ones(phases.shape[1]))
        vague_sd = (np.ptp(z[z == z]) + 1) / np.where(spans, spans, 1)
        prior = _Prior.of(columns, vague_sd, stated_unit, parent)
        fit = _Regression(np.column_stack([X, phases, z]), day, prior, parent)

        own = _of_regressors(columns)
        beta = fit.beta[:, : len(columns)].copy()
        beta[:, own] += fit.drift(own)
        covariance = fit.covariance()
        freedom = (1 - np.diag(covariance) / fit.sd**2 + fit.hourly_freedom)[own].sum()
        optimism = (1 - min(freedom / (fit.count + 2), 0.75)) ** -0.5

        plain = _regressors(columns)
        errors = fit.errors()[fit.is_known]
        regressed = day.fitted(X[:, own], beta[:, own])[fit.is_known]
        variation = Variation.of(regressed, fit.held_out(covariance)[fit.is_known])
        standardiser = Standardiser.of(seen[:, plain])
        gamma = np.zeros((len(plain), 2))
        if len(errors):
            x = standardiser(X[fit.is_known][:, plain])
            errors -= np.median(errors)
            shift = median_shift(x, errors)
            gamma = spread_slopes(x, (errors - x @ shift) / variation.spreads(regressed))
            beta[:, plain] += shift / standardiser.sd

        recent = np.where(middles == 0, 0.0, seen[-14 * day.per_day :].mean(axis=0))
        centres = np.where(is_sparse, middles, recent) * np.isin(np.arange(len(columns)), own)
        return cls(
            basis, centres, beta, covariance[: len(columns), : len(columns)], fit.half_life,
            optimism, standardiser, gamma, variation, fit.sums, prior, fit.noise,
        )  # fmt: skip


def parent_of(fits: list[Effects], relative: Floats) -> Parent:
    """`relative` is each series' change as large as its level, in its working units."""
    size = len(fits[0].centres)
    sums = np.array([each.sums for each in fits])
    sums[:, :-1] *= relative[:, None, None]
    sums[:, :, :-1] *= relative[:, None, None]
    sd = np.median([each.prior.vague_sd for each in fits] / relative[:, None], axis=0)
    beta, spread = ridge.parent_of(sums, sd, fits[0].prior.groups)
    noise = float(np.median([each.noise for each in fits] / relative))
    return Parent(beta[:size], spread[:size], noise)


class Applied:
    """One series' effects on a window's steps."""

    def __init__(self, effects: Effects, window: Window) -> None:
        self._effects = effects
        self._day = Day.of(window)
        self._columns = effects.basis.columns(window)
        self._X = _matrix(self._columns, window)
        self.total = self._day.fitted(self._X - effects.centres, effects.beta)

    def parts(self, steps: Ints) -> Parts:
        effects = self._effects
        parts = dict[str, Floats]()
        terms = (self._X[steps] - effects.centres) * effects.beta[self._day.bins[steps]]
        for column, values in zip(self._columns, terms.T, strict=True):
            parts[column.part] = parts.get(column.part, 0.0) + values
        return parts

    def slopes(self, name: str) -> dict[int, Floats]:
        """A leading indicator's β at each step, for each of its lags."""
        pairs = zip(self._columns, self._effects.beta.T, strict=True)
        return {c.lag: beta[self._day.bins] for c, beta in pairs if c.lag and c.part == name}

    def widened(self, table: Floats, z: Floats, steps: Ints) -> Floats:
        """Quantiles at these steps, with the regressors' spread and with β's own error.

        The past errors have those of the recent x in them, so only a change in x counts.
        """
        effects = self._effects
        seen = np.append(z, np.full(len(self._X) - len(z), np.nan))
        x = effects.standardiser(self._X[:, _regressors(self._columns)])
        own = _of_regressors(self._columns)
        varying = effects.variation.spreads(self._day.fitted(self._X[:, own], effects.beta[:, own]))
        spreads = np.maximum(1 + x @ effects.gamma, 0.2) * varying[:, None]
        rises = self._day.errors(np.column_stack([spreads, seen]), _SPREAD_MEMORY)[steps, :2]
        factors = spreads[steps] / (spreads[steps] - np.nan_to_num(rises))
        errors = table - table[:, MEDIAN, None]
        errors *= effects.optimism * np.where(LEVELS < 0.5, factors[:, :1], factors[:, 1:])
        change = self._day.errors(np.column_stack([self._X, seen]), effects.half_life)[steps, :-1]
        change = np.nan_to_num(change) * [not column.lag for column in self._columns]
        variance = np.maximum((change @ effects.covariance * change).sum(axis=1, keepdims=True), 0)
        variance *= varying[steps, None] ** 2  # β was learned from steps as noisy as this one.
        errors = np.sign(LEVELS - 0.5) * np.sqrt(errors**2 + variance * ndtri(LEVELS) ** 2)
        return np.asarray(table[:, MEDIAN, None] + errors)
