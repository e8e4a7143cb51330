"""Quantiles of future observations, and what follows from them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr

from dqlm.arrays import Floats
from dqlm.errors import FitWarning, InputError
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
from dqlm.results.frames import long_frame, recent_steps
from dqlm.results.hub import HUB_QUANTILES, HubFormat
from dqlm.results.text import summary_html, table
from dqlm.series import Calendar, Series, future_columns
from dqlm.series.regressors import LaggedNames
from dqlm.spec import checks
from dqlm.spec.blocks import Window
from dqlm.spec.response import Support

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        steps, distribution = window.stop - window.start, distribution or forecaster.predict(window)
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
        distribution, support = self.distribution, self.support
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
        count, means = len(self._sums), []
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


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The distribution of the next observations: noise and uncertain states together.

    Tables are pandas frames in the data's units. `origin` is the last step before the forecast, and
    `horizon` counts steps from it. Totals and `ever` come from up to 10,000 sample paths with a
    fixed seed, so they repeat exactly.
    """

    quantiles: tuple[float, ...]
    """The levels in the frames, in order."""
    _prediction: Prediction
    _name: str = "y"
    _history: Series | None = None

    @property
    def origin(self) -> Any:
        """The time of the last step before the forecast."""
        return self._prediction.times[0]

    @property
    def times(self) -> pd.Index:
        """The time of each step ahead."""
        return self._prediction.times[1:]

    def to_frame(self) -> pd.DataFrame:
        """The quantiles, with a row for each step and level.

        Returns:
            The columns `origin`, `time`, `horizon`, `quantile`, `value`.
        """
        return self._long(self._prediction.quantiles(self.quantiles), self.quantiles)

    def to_wide(self) -> pd.DataFrame:
        """The quantiles, with a row for each step.

        Returns:
            The columns `origin`, `time`, `horizon`, and one for each level, named like `q0.5`.
        """
        values = zip(self.quantiles, self._prediction.quantiles(self.quantiles).T, strict=True)
        return self._by_step({f"q{level:.10g}": column for level, column in values})

    def to_hub(
        self,
        target: str | None = None,
        location: str | None = None,
        *,
        hub: Literal["flusight"] | None = None,
        reference_date: str | date | None = None,
        first_horizon: int | None = None,
    ) -> pd.DataFrame:
        """The hubverse's model-output table, at `HUB_QUANTILES` whichever levels were fitted.

        With `hub="flusight"` it is the table that CDC's FluSight hub validates, for weekly data:

        - Every date is the Saturday that closes a week: the first on or after the input's date.
        - Horizons count weeks from the reference date, so four steps give horizons 0 to 3.
        - The target "wk inc flu hosp", the default, is rounded. "wk inc flu prop ed visits" stays
          between 0 and 1, and data above 1 are refused. So are the peak and rate-change targets. No
          value is negative.
        - Any other target, a horizon outside −1 to 3, or a location other than "US" or the FIPS
          code of a state, DC or Puerto Rico, brings a warning.

        Args:
            target: Left out, the series' name.
            location: Left out, the table has no such column. FluSight needs one.
            hub: "flusight", or None for any other hub.
            reference_date: Left out, the origin, or for FluSight the Saturday after the last week.
            first_horizon: That of the first step ahead. Left out, 1. FluSight takes none.

        Returns:
            The columns `reference_date`, `target`, `horizon`, `target_end_date`, `location`,
            `output_type`, `output_type_id`, `value`.
        """
        form, ahead = HubFormat.of(hub, target, reference_date, first_horizon), self._prediction
        steps = range(ahead.start, ahead.start + ahead.steps)
        for message in form.check(ahead.calendar, steps, location, self._history):
            warnings.warn(message, FitWarning, stacklevel=2)
        values = ahead.checked(HUB_QUANTILES, self.quantiles).quantiles(HUB_QUANTILES)
        frame = self._long(values, HUB_QUANTILES)
        return form.table(frame, self._name, location)

    def paths(self, count: int = 1000, *, seed: int | None = None) -> Floats:
        """Joint samples of the future observations, as an array of shape (count, horizon)."""
        return self._prediction.paths(count, seed)

    def total(self) -> pd.DataFrame:
        """Quantiles of the sum over the first 1, 2, … steps.

        Returns:
            The columns `origin`, `time`, `horizon`, `quantile`, `value`.
        """
        return self._long(self._prediction.totals(self.quantiles), self.quantiles)

    def mean(self) -> pd.DataFrame:
        """Each step's mean. Unlike quantiles, means add up across steps and series.

        Returns:
            The columns `origin`, `time`, `horizon`, `mean`.
        """
        return self._by_step({"mean": self._prediction.means()})

    def shortfall(self, quantile: Any) -> pd.DataFrame:
        """The mean beyond a quantile: below it for a level up to 0.5, and otherwise above.

        Signs are the data's, so a loss is negative.

        Args:
            quantile: One level or several.

        Returns:
            The columns `origin`, `time`, `horizon`, `quantile`, `value` (the step's quantile) and
            `shortfall`, then `total` and `total_shortfall`: the same for the sum over the lead
            time.
        """
        levels = checks.quantiles(quantile)
        ahead = self._prediction.checked(levels, self.quantiles)
        values = np.moveaxis(ahead.shortfall_table(levels), -1, 0)
        return self._by_step(dict(zip(SHORTFALL_COLUMNS, values, strict=True)), quantile=levels)

    def probability(
        self, *, above: float | None = None, below: float | None = None
    ) -> pd.DataFrame:
        """The chance of a value strictly above one threshold, or strictly below it.

        Returns:
            The columns `origin`, `time`, `horizon`, `probability` (at that step) and `ever` (at any
            step up to it).
        """
        if (above is None) == (below is None):
            raise InputError(
                "Give one threshold: probability(above=...) or probability(below=...)."
            )
        chance, ever = self._prediction.probabilities(above, below)
        return self._by_step({"probability": chance, "ever": ever})

    def components(self) -> pd.DataFrame:
        """The median's parts: the level, each season, each regressor, and holidays or learned
        dates.

        At each step they add up to the median, before counts are rounded. A regressor's part counts
        from zero if it is often zero, and otherwise from a usual value. On a transformed scale,
        each part gets its share of their joint effect.

        Returns:
            The columns `origin`, `time`, `horizon`, `component`, `value`.
        """
        parts = self._prediction.components()
        values = np.column_stack([*parts.values()])
        return self._by_step({"value": values}, component=list(parts))

    def weights(self) -> pd.DataFrame:
        """How far each expert was trusted for the median.

        The weights add up to 1 at each horizon. A stated model is its own one expert.

        Returns:
            The columns `horizon`, `expert`, `weight`.
        """
        weights = self._prediction.weights()
        keys = {"horizon": np.arange(1, len(self.times) + 1), "expert": list(weights)}
        return long_frame(keys, {"weight": np.column_stack([*weights.values()])})

    def plot(
        self, kind: str = "fan", *, ax: "Axes | None" = None, last: int | None = None
    ) -> "Axes":
        """Draw the forecast, and return the Matplotlib axes.

        Args:
            kind: "fan" for the quantiles, or "components" for the median's parts.
            ax: Where to draw. Left out, a new figure is made.
            last: How many observations to draw before a fan. Left out, about two seasons.
        """
        from dqlm.plots import canvas, explanation, quantiles

        checks.one_of(kind, "kind", ("fan", "components"))
        if kind == "components":
            return explanation.draw_parts(canvas.axes(ax), self.components(), self._name)
        history, past = self._history, None
        if history is not None:
            past = history.to_pandas().iloc[-recent_steps(history, self._prediction.steps, last) :]
        return quantiles.draw_forecast(canvas.axes(ax), self.to_frame(), past)

    def __repr__(self) -> str:
        return f"Forecast from {self._prediction.label(0)}\n{table(self._labelled())}"

    def _repr_html_(self) -> str:
        origin = f"From {self._prediction.label(0)}"
        of = "" if self._history is None else f" of {self._history.name}"
        return summary_html(f"Forecast{of}", {}, {origin: self._labelled()})

    def _labelled(self) -> pd.DataFrame:
        wide = self.to_wide().drop(columns="origin")
        wide["time"] = [self._prediction.label(n + 1) for n in range(len(wide))]
        return wide

    def _by_step(self, columns: dict[str, Floats], **more_keys: Any) -> pd.DataFrame:
        keys = {"origin": self._prediction.times[:1], "time": self.times, **more_keys}
        frame, steps = long_frame(keys, columns), len(self.times)
        frame.insert(2, "horizon", np.arange(1, steps + 1).repeat(len(frame) // steps))
        return frame

    def _long(self, values: Floats, levels: tuple[float, ...]) -> pd.DataFrame:
        return self._by_step({"value": values}, quantile=levels)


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
    place, names = (forecaster.calendar, forecaster.position), forecaster.columns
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


def make_forecast(
    forecaster: Forecaster,
    horizon: int,
    X: Any,
    quantiles: Any = None,
    name: str = "y",
    history: Series | None = None,
) -> Forecast:
    levels = forecaster.quantiles if quantiles is None else checks.quantiles(quantiles)
    return Forecast(levels, predict(forecaster, horizon, X, levels), name, history)


def prediction_of(forecast: Forecast) -> Prediction:
    """For the rest of the package. It is a function so that `Forecast` gains no public name."""
    return forecast._prediction  # noqa: SLF001 (this module's own class)
