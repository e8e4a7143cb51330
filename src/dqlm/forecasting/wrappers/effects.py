"""The effects of what is known in advance, which the experts see the series without.

    z_t = level_t + x_t'β_b + noise_t        sd(noise_t) ∝ (1 + x_t'γ) √(1 + λ² c_t²)

b is the time of day, whose β_b is near the common β, which in a panel is near the panel's. The
fit is Huber's, on each column's errors from its own discounted mean, so that a wandering level is
not taken for an effect. Each side of the noise has its own γ. c is the regressors' effect less its
median: no two promotions are alike, so a large effect brings noise of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import known_mean
from dqlm.forecasting.experts.protocol import LEVELS, MEDIAN, discounted
from dqlm.forecasting.explanation import Parts
from dqlm.forecasting.prior import softmax
from dqlm.forecasting.seasons import Season
from dqlm.forecasting.wrappers import ridge
from dqlm.forecasting.wrappers.basis import Basis, Column
from dqlm.forecasting.wrappers.wild_values import limits_of, tamed
from dqlm.series.clock import Clock
from dqlm.spec.blocks import Window

_HALF_LIVES = np.array([10.0, 100.0, 2.0, 0.0])
"""Of the level, in days or longer steps. The one that leaves the least error is taken."""
_MEMORY, _DRIFT_MEMORY = 730.0, 30.0
"""Half-lives: of the effects, and of the regressors' drift from them."""
_DRIFT_SD = 0.3
"""That drift's prior sd, over the effect's."""
_HUBER = 1.5
"""In mean absolute errors."""
_SPREAD_MEMORY = 12.0
_SPREAD_EVIDENCE = 10.0
"""The squared t statistic at which half of γ is kept."""
_PRIOR_ERRORS = 4.0
_VARIATIONS = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7])
"""The noise that an effect may bring, over its size. Each is as likely."""


class Parent(NamedTuple):
    """A panel's coefficients and noise, in relative changes."""

    beta: Floats
    spread: Floats
    noise: float

    def scaled(self, factor: float) -> "Parent":
        return Parent(self.beta * factor, self.spread * factor, self.noise * factor)


class _Day(NamedTuple):
    """Each step's bin of the day, and the step before it at its time of day."""

    per_day: int
    bins: Ints
    previous: Ints

    @classmethod
    def of(cls, window: Window) -> "_Day":
        clock, steps = Clock.of(window.calendar), window.stop - window.start
        if clock is None or clock.per_day == 1:
            return cls(1, np.zeros(steps, np.int64), np.arange(-1, steps - 1))
        day = Season.of(clock.per_day, window)
        bins = day.slots % day.length * ridge.bin_count(day.length) // day.length
        return cls(day.length, bins, day.previous)

    def errors(self, rows: Floats, half_life: float) -> Floats:
        """Each row less the level before it. A row that ends in NaN does not move the level."""
        half_lives = np.full(rows.shape[1], half_life)
        return rows - discounted(rows[None], half_lives, self.previous)[0, self.previous]

    def sums(self, rows: Floats, weights: Floats) -> Floats:
        members = (self.bins == n for n in range(ridge.bin_count(self.per_day)))
        return np.array([ridge.gram(rows[own], weights[own]) for own in members])

    def fitted(self, X: Floats, beta: Floats) -> Floats:
        return X @ beta[0] if len(beta) == 1 else np.einsum("tk,tk->t", X, beta[self.bins])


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
    count, phases = season.length // per_day, season.slots[:steps] % season.length // per_day
    if count <= 14:
        return 1.0 * (phases[:, None] == np.arange(count))
    angles = 2 * np.pi / count * np.outer(phases, np.arange(1, 5))
    return np.hstack([np.ones((steps, 1)), np.cos(angles), np.sin(angles)])


def _slopes(X: Floats, y: Floats) -> Floats:
    """Each is kept as far as it is clear. X is standardised."""
    covariance = np.linalg.inv(X.T @ X + 20 * np.eye(X.shape[1]))
    found = covariance @ (X.T @ (y - y.mean()))
    squares = found**2 / (np.diag(covariance) * y.var() + 1e-300)
    return np.asarray(found * squares**2 / (squares**2 + _SPREAD_EVIDENCE**2))


def _median_shift(X: Floats, errors: Floats) -> Floats:
    """What moves Huber's β to the median's: one Newton step, if the density at the median is 0.4
    over the mean absolute error."""
    return np.asarray(_slopes(X, np.sign(errors)) * np.abs(errors).mean() / 0.8)


def _spread_slopes(X: Floats, errors: Floats) -> Floats:
    """(regressors, 2): γ below and above the median."""
    errors = np.clip(errors / (np.abs(errors).mean() + 1e-300), -5, 5)
    size, skew = _slopes(X, np.abs(errors)), _slopes(X, errors)
    return np.column_stack([size - skew, size + skew])


class _Variation(NamedTuple):
    median: float
    largest: float
    slope: float
    """λ."""

    @classmethod
    def of(cls, effects: Floats, errors: Floats) -> "_Variation":
        """λ's posterior mean, given Laplace errors."""
        if len(errors) < 2:
            return cls(0.0, 0.0, 0.0)
        c, sizes = np.abs(effects - (median := np.median(effects))), np.abs(errors) + 1e-9
        slopes = _VARIATIONS / sizes.mean()
        spreads = np.hypot(1, slopes[:, None] * c)
        logs = -len(c) * np.log((sizes / spreads).mean(axis=1)) - np.log(spreads).sum(axis=1)
        return cls(float(median), float(c.max()), float(softmax(logs, np) @ slopes))

    def spreads(self, effects: Floats) -> Floats:
        return np.hypot(1, self.slope * np.minimum(np.abs(effects - self.median), self.largest))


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
    ranges: Floats  # (4, regressors): lowest, highest, mean and sd
    gamma: Floats
    variation: _Variation
    sums: Floats
    """With `sd`, `groups` and `noise`, what a panel's parent is learned from."""
    sd: Floats
    groups: Ints
    noise: float

    @classmethod
    def fit(
        cls, basis: Basis, window: Window, z: Floats, seasons: tuple[Season, ...],
        stated_unit: float, parent: Parent | None = None,
    ) -> "Effects":  # fmt: skip
        """`stated_unit` turns a stated size into working units, in which `parent` is too."""
        columns, day = basis.columns(window), _Day.of(window)
        X, size = _matrix(columns, window), len(columns)
        seen = X[z == z]
        # A constant's running mean differs from it by rounding, which is no variation.
        is_constant = np.ptp(seen, axis=0) <= 1e-11 * np.abs(seen).max(axis=0)
        seen[:, is_constant] = seen[0, is_constant]
        spans, middles = np.ptp(seen, axis=0), np.median(seen[:: 1 + len(seen) // 500], axis=0)
        # A wild value is an outlier only if no column stands out with it.
        is_sparse = (seen == middles).mean(axis=0) > 0.8
        z = np.where(
            (middles != X)[:, is_sparse].any(axis=1), z, tamed(z[None], limits_of(z[None]))[0]
        )

        # An effect may span the series' range, until the data say otherwise.
        phases = _phases(seasons, day.per_day, len(z))
        sd = (np.ptp(z[z == z]) + 1) / np.append(
            np.where(spans, spans, 1), np.ones(phases.shape[1])
        )
        groups = np.zeros(len(sd), np.int64)
        groups[:size] = 1 + np.unique([c.group for c in columns], return_inverse=True)[1]
        sd[:size] /= np.sqrt(np.bincount(groups)[groups[:size]])
        widest, mean = sd.copy(), np.zeros(len(sd))
        if parent is not None:
            mean[:size], sd[:size] = parent.beta, parent.spread
        for n, column in enumerate(columns):
            if column.variance is not None:
                groups[n], mean[n], sd[n] = 0, 0.0, stated_unit * column.variance**0.5 + 1e-9
        relevant = groups * (parent is None)

        table, half_life = np.column_stack([X, phases, z]), _HALF_LIVES[0]
        ages = np.arange(len(z))[::-1] / day.per_day
        beta, hourly, bins = mean[None], sd / 3, ridge.bin_count(day.per_day)
        for attempt in range(3):
            left = (z - day.fitted(table[:, :-1], beta))[:, None]
            if attempt == 1 and day.per_day == 1:
                sizes = [known_mean(np.abs(day.errors(left, each)).T) for each in _HALF_LIVES]
                half_life = _HALF_LIVES[np.argmin(sizes)]
            if attempt == 0 or half_life != _HALF_LIVES[0]:
                rows = day.errors(table, half_life)
                is_known = ~np.isnan(rows[:, -1])
                rows[~is_known] = 0.0
            # Neighbouring steps err together, so a bin counts as one value a day.
            memory = is_known * 0.5 ** (ages / _MEMORY) * bins / day.per_day
            errors = rows[:, -1] - day.fitted(rows[:, :-1], beta)
            guess = 1.0 if parent is None else parent.noise
            count = _PRIOR_ERRORS if parent else 1.0
            noise = (memory @ np.abs(errors) + count * guess) / (memory.sum() + count)
            weights = memory / (1.25 * noise) ** 2
            weights *= ridge.huber_weights(errors, noise, _HUBER) if attempt else 1.0
            # A day's bins count as fewer if they err together, but as at least three.
            r = float(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300))
            by_bin, shared = day.sums(rows, weights), min(max((1 - r) / (1 + abs(r)), 3 / bins), 1)
            sums = shared * ridge.across_bins(by_bin, hourly)
            prior = ridge.relevant_sd(sums, sd, relevant, mean) if attempt else sd
            common = mean + ridge.posterior_mean(sums, prior, mean)
            if attempt and bins > 1:
                hourly = ridge.relevant_sd(by_bin, np.where(groups, widest, sd), groups, common)
            beta = ridge.by_bin(by_bin, common, hourly)

        # The regressors' effects drift, so the latest steps move them again.
        errors = rows[:, -1] - day.fitted(rows[:, :-1], beta)
        own = _of_regressors(columns)
        (recent,) = (ages < 6 * _DRIFT_MEMORY).nonzero()
        late = np.column_stack([rows[np.ix_(recent, own)], errors[recent]])
        drift = shared * ridge.gram(late, (weights * 0.5 ** (ages / _DRIFT_MEMORY))[recent])
        beta[:, own] += ridge.posterior_mean(drift, _DRIFT_SD * prior[own])

        pooled = shared * by_bin.sum(axis=0)[:-1, :-1]
        covariance: Floats = np.asarray(np.linalg.inv(ridge.precision(pooled, prior)))
        leverage = shared * weights * (rows[:, :-1] @ covariance * rows[:, :-1]).sum(axis=1)
        covariance = covariance[:size, :size]
        freedom = (1 - np.diag(covariance) / prior[:size] ** 2)[own].sum()
        x = seen[:, _regressors(columns)]
        deviations = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        ranges = np.array([x.min(axis=0), x.max(axis=0), x.mean(axis=0), deviations])
        gamma = np.zeros((x.shape[1], 2))
        regressed = day.fitted(X[:, own], beta[:, own])[is_known]
        variation = _Variation.of(regressed, (errors / (1 - leverage.clip(0, 0.9)))[is_known])
        if is_known.any():
            inputs = (x[is_known[z == z]] - ranges[2]) / ranges[3]
            errors = errors[is_known] - np.median(errors[is_known])
            shift = _median_shift(inputs, errors)
            gamma = _spread_slopes(inputs, (errors - inputs @ shift) / variation.spreads(regressed))
            beta[:, _regressors(columns)] += shift / ranges[3]
        centres = np.where(middles == 0, 0.0, seen[-14 * day.per_day :].mean(axis=0))
        centres = np.where(is_sparse, middles, centres) * np.isin(np.arange(size), own)
        optimism = (1 - min(freedom / (memory.sum() + 2), 0.75)) ** -0.5
        return cls(
            basis, centres, beta[:, :size].copy(), covariance, float(half_life), optimism, ranges,
            gamma, variation, sums, widest, groups, float(noise),
        )  # fmt: skip


def parent_of(fits: list[Effects], relative: Floats) -> Parent:
    """`relative` is each series' change as large as its level, in its working units."""
    size, sums = len(fits[0].centres), np.array([each.sums for each in fits])
    sums[:, :-1] *= relative[:, None, None]
    sums[:, :, :-1] *= relative[:, None, None]
    sd = np.median([each.sd for each in fits] / relative[:, None], axis=0)
    beta, spread = ridge.parent_of(sums, sd, fits[0].groups)
    noise = float(np.median([each.noise for each in fits] / relative))
    return Parent(beta[:size], spread[:size], noise)


class Applied:
    """One series' effects on a window's steps."""

    def __init__(self, effects: Effects, window: Window) -> None:
        self._effects, self._day = effects, _Day.of(window)
        self._columns = effects.basis.columns(window)
        self._X = _matrix(self._columns, window)
        self.total = self._day.fitted(self._X - effects.centres, effects.beta)

    def parts(self, steps: Ints) -> Parts:
        effects, parts = self._effects, dict[str, Floats]()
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
        effects, (low, high, mean, sd) = self._effects, self._effects.ranges
        seen = np.append(z, np.full(len(self._X) - len(z), np.nan))
        x = (np.clip(self._X[:, _regressors(self._columns)], low, high) - mean) / sd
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
