"""The arrays behind a forecast, which panels, backtests and trackers use without its frames."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from dqlm.arrays import Floats
from dqlm.forecasting.distribution import (
    FINE,
    PredictiveDistribution,
    normal_scores,
    tail_nodes,
)
from dqlm.forecasting.explanation import Parts, Ranges, added
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.latent import LatentModel
from dqlm.forecasting.plausibility import collecting_doubts, judged_levels
from dqlm.machine import require_memory
from dqlm.series import Calendar, Series, future_columns
from dqlm.series.regressors import LaggedNames
from dqlm.spec import checks
from dqlm.spec.blocks import Window
from dqlm.spec.response import Support

_PATHS = 10_000
_PATH_VALUES = 20_000_000
_CELLS = np.diff([0, *ndtr((FINE[1:] + FINE[:-1]) / 2), 1])
"""The probability that each of the `FINE` scores stands for."""
SHORTFALL_COLUMNS = ("value", "shortfall", "total", "total_shortfall")


@dataclass(frozen=True, eq=False)
class Prediction:
    """The numbers behind a `Forecast`, for `steps` steps from position `start`."""

    calendar: Calendar
    start: int
    steps: int
    distribution: PredictiveDistribution
    support: Support
    check: Callable[[tuple[float, ...], Floats], None] | None = None
    """It raises any doubts about the forecast, given some levels and their quantiles."""
    ranges: Ranges = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        window: Window,
        distribution: PredictiveDistribution | None = None,
    ) -> "Prediction":
        """With the forecaster's own distribution, unless another is given."""
        steps = window.stop - window.start
        distribution = distribution or forecaster.predict(window)
        check = partial(forecaster.check, window)
        return cls(
            forecaster.calendar,
            window.start,
            steps,
            distribution,
            forecaster.support,
            check,
            forecaster.history.ranges,
        )

    @cached_property
    def times(self) -> pd.Index:
        """The origin, and then each step ahead."""
        return self.calendar.times(self.start - 1, self.start + self.steps)

    def checked(self, levels: tuple[float, ...], before: tuple[float, ...] = ()) -> "Prediction":
        """Raise any doubts at these levels, unless the check at the levels `before` has."""
        if self.check is not None:
            levels, before = judged_levels(levels), judged_levels(before)
            with collecting_doubts() as raised:
                if before:
                    self.check(before, self.quantiles(before))
            if not raised:
                self.check(levels, self.quantiles(levels))
        return self

    def label(self, ahead: int) -> str:
        return self.calendar.label(self.start - 1 + ahead)

    def paths(self, count: int, seed: int | None) -> Floats:
        count = checks.whole(count, "count")
        require_memory(6.0 * count * self.steps, f"{count:,} paths", "Ask for fewer.")
        rng = np.random.default_rng(checks.seed(seed))
        return self.support.restrict(self.distribution.paths(count, rng))

    @cached_property
    def _known(self) -> dict[tuple[float, ...], Floats]:
        return {}

    @cached_property
    def _sample(self) -> Floats:
        return self.paths(min(_PATHS, max(_PATH_VALUES // self.steps, 200)), 0)

    def quantiles(self, levels: tuple[float, ...]) -> Floats:
        if levels not in self._known:  # The check and the table ask for the same.
            values = self.distribution.quantiles(normal_scores(levels))
            self._known[levels] = self.support.restrict(values)
        return self._known[levels].copy()

    def components(self) -> Parts:
        """The level, and then the rest. They add up to the median, before counts are rounded."""
        distribution = self.distribution
        support = self.support
        parts = distribution.parts(self.ranges) if distribution.parts else {}
        median = distribution.quantiles(np.zeros(1))[:, 0] - support.is_discrete / 2
        level = np.clip(median, support.lower, support.upper) - sum(parts.values())
        # A regressor may itself be named "level".
        return {"level": level} | {n + " (regressor)" * (n == "level"): v for n, v in parts.items()}

    def weights(self) -> Parts:
        """Each expert's weight in the median, at each step."""
        names, weights = self.distribution.weights or (["stated model"], np.ones((self.steps, 1)))
        return added(*((1.0, {name: own}) for name, own in zip(names, weights.T, strict=True)))

    @cached_property
    def _sums(self) -> Floats:
        """The paths' totals over each lead time, in order."""
        return np.sort(self._sample.cumsum(axis=1), axis=0)

    def totals(self, levels: tuple[float, ...]) -> Floats:
        ranks = np.ceil(len(self._sums) * np.array(levels) - 1e-9).astype(int) - 1
        return self._sums[np.maximum(ranks, 0)].T

    def means(self) -> Floats:
        """Each step's: the integral of its quantile function."""
        return self.support.restrict(self.distribution.quantiles(FINE)) @ _CELLS

    def shortfalls(self, levels: tuple[float, ...]) -> Floats:
        """The mean of the quantiles beyond each level, (steps, levels)."""
        tails = map(tail_nodes, levels)
        means = [self.support.restrict(self.distribution.quantiles(z)) @ w for z, w in tails]
        return np.column_stack(means)

    def total_shortfalls(self, levels: tuple[float, ...]) -> Floats:
        count = len(self._sums)
        means = []
        for level in levels:
            weights = np.clip(count * min(level, 1 - level) - np.arange(count), 0, 1)
            means.append(weights / weights.sum() @ self._sums[:: 1 if level <= 0.5 else -1])
        return np.column_stack(means)

    def shortfall_table(self, levels: tuple[float, ...]) -> Floats:
        """(steps, levels, `SHORTFALL_COLUMNS`)."""
        parts = self.quantiles, self.shortfalls, self.totals, self.total_shortfalls
        return np.stack([part(levels) for part in parts], axis=-1)

    def probabilities(self, above: float | None, below: float | None) -> tuple[Floats, Floats]:
        """The chance of passing the threshold at each step, and at any step up to it."""
        threshold = checks.number(above if below is None else below, "The threshold")
        passed = self._sample > threshold if below is None else self._sample < threshold
        chance = self.chance(threshold, upward=below is None)
        ever = np.logical_or.accumulate(passed, axis=1).mean(axis=0)
        ever = np.clip(ever, np.maximum.accumulate(chance), np.minimum(chance.cumsum(), 1))
        return chance, ever

    def chance(self, threshold: float, upward: bool) -> Floats:
        support = self.support
        if upward and not support.lower <= threshold < support.upper:
            return np.full(self.steps, float(threshold < support.lower))
        if not upward and not support.lower < threshold <= support.upper:
            return np.full(self.steps, float(threshold > support.upper))
        if support.is_discrete:
            threshold = math.floor(threshold) + 1 if upward else math.ceil(threshold)
        z = np.array([np.interp(threshold, row, FINE) for row in self.distribution.quantiles(FINE)])
        return ndtr(-z if upward else z).round(8)


def future_window(
    calendar: Calendar, start: int, horizon: int, names: tuple[str, ...], X: Any
) -> Window:
    stop = start + checks.horizon(horizon)
    return Window(calendar, start, stop, future_columns(X, names, calendar, start, stop))


def _with_exposure(forecaster: Forecaster, window: Window, X: Any) -> Window:
    """Only a family's forecast depends on it."""
    model = forecaster.model
    return model.with_exposure(window, X) if isinstance(model, LatentModel) else window


def window_ahead(forecaster: Forecaster, horizon: int, X: Any) -> Window:
    """The forecaster's next steps, with what it needs of X."""
    window = future_window(forecaster.calendar, forecaster.position, horizon, forecaster.columns, X)
    return _with_exposure(forecaster, window, X)


def window_after(forecaster: Forecaster, series: Series, horizon: int) -> Window:
    """As `window_ahead`, from the series' own future. That is on its steps already."""
    place = (forecaster.calendar, forecaster.position)
    names = forecaster.columns
    least = names.least if isinstance(names, LaggedNames) else dict.fromkeys(names, 0)
    columns = {}
    for name, lag in least.items():
        known = series.future.get(name, np.zeros(0))[: (needed := max(horizon - lag, 0))]
        if len(known) < needed or np.isnan(known).any():  # It says what is lacking.
            return window_ahead(forecaster, horizon, series.future)
        columns[name] = np.append(known, np.full(horizon - needed, np.nan))
    window = Window(*place, forecaster.position + horizon, columns)
    return _with_exposure(forecaster, window, series.future)


def predict(
    forecaster: Forecaster,
    horizon: int,
    X: Any,
    levels: tuple[float, ...] = (),
) -> Prediction:
    """It is checked at the levels that will be shown: if left out, the forecaster's."""
    window = window_ahead(forecaster, horizon, X)
    return Prediction.of(forecaster, window).checked(levels or forecaster.quantiles)
