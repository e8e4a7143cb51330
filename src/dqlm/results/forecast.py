"""Quantiles of future observations, and what follows from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.forecasting.distribution import FINE, PredictiveDistribution, Quantiles
from dqlm.forecasting.error_quantiles import normal_levels, normal_scores
from dqlm.forecasting.forecaster import Forecaster
from dqlm.machine import require_memory
from dqlm.results.frames import long_frame
from dqlm.results.history import recent_steps
from dqlm.results.notebook import summary_html
from dqlm.results.projection import future_window
from dqlm.results.text import table
from dqlm.series import Calendar, Series
from dqlm.spec import checks
from dqlm.spec.response import Support

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HUB_QUANTILES = (0.01, 0.025, *(round(0.05 * n, 2) for n in range(1, 20)), 0.975, 0.99)
"""The 23 levels that forecast hubs ask for."""
_PATHS = 10_000
_PATH_VALUES = 20_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The distribution of the next observations: noise and uncertain states together."""

    quantiles: tuple[float, ...]
    """The levels in the frames, in order."""
    _calendar: Calendar
    _start: int
    _steps: int
    _outlook: PredictiveDistribution[Quantiles]
    _support: Support
    _history: Series | None = None
    _name: str = "y"

    @property
    def origin(self) -> Any:
        """The time of the last step before the forecast."""
        return self._times[0]

    @property
    def times(self) -> pd.Index:
        """The time of each step ahead."""
        return self._times[1:]

    def to_frame(self) -> pd.DataFrame:
        """origin, time, horizon, quantile, value."""
        return self._long(self._values(self.quantiles), self.quantiles)

    def to_wide(self) -> pd.DataFrame:
        """origin, time, horizon, then a column for each quantile, named like q0.5."""
        values = zip(self.quantiles, self._values(self.quantiles).T, strict=True)
        return self._by_step({f"q{level:.10g}": column for level, column in values})

    def to_hub(self, target: str | None = None, location: str | None = None) -> pd.DataFrame:
        """The hubverse model-output table, at `HUB_QUANTILES` whichever quantiles were fitted.

        reference_date is the origin, and target_end_date is `horizon` steps after it. Left out,
        the target is the series' name.
        """
        target = target or self._name
        return hub_frame(self._long(self._values(HUB_QUANTILES), HUB_QUANTILES), target, location)

    def paths(self, count: int = 1000, *, seed: int | None = None) -> Floats:
        """Joint samples of the future observations, with shape (count, horizon)."""
        count = checks.whole(count, "count")
        require_memory(6.0 * count * self._steps, f"{count:,} paths", "Ask for fewer.")
        rng = np.random.default_rng(checks.seed(seed))
        return self._support.restrict(self._outlook.paths(count, rng))

    def total(self) -> pd.DataFrame:
        """origin, time, horizon, quantile, value: quantiles of the sum over each lead time."""
        return self._long(self._totals(), self.quantiles)

    def probability(
        self, *, above: float | None = None, below: float | None = None
    ) -> pd.DataFrame:
        """origin, time, horizon, probability, ever.

        `probability` is that of a value strictly past the threshold at that step, and `ever` that
        of one at any step up to it.
        """
        if (above is None) == (below is None):
            raise InputError(
                "Give one threshold: probability(above=...) or probability(below=...)."
            )
        chance, ever = self._probabilities(above, below)
        return self._by_step({"probability": chance, "ever": ever})

    def plot(self, *, ax: "Axes | None" = None, last: int | None = None) -> "Axes":
        """Draw a fan of the quantiles, after the `last` observations (by default, recent ones)."""
        from dqlm.plots import canvas, quantiles

        history, past = self._history, None
        if history is not None:
            past = history.to_pandas().iloc[-recent_steps(history, self._steps, last) :]
        return quantiles.draw_forecast(canvas.axes(ax), self.to_frame(), past)

    def __repr__(self) -> str:
        return f"Forecast from {self._calendar.label(self._start - 1)}\n{table(self._labelled())}"

    def _repr_html_(self) -> str:
        origin = f"From {self._calendar.label(self._start - 1)}"
        of = "" if self._history is None else f" of {self._history.name}"
        return summary_html(f"Forecast{of}", {}, {origin: self._labelled()})

    def _labelled(self) -> pd.DataFrame:
        wide = self.to_wide().drop(columns="origin")
        wide["time"] = [self._calendar.label(self._start + n) for n in range(self._steps)]
        return wide

    @cached_property
    def _times(self) -> pd.Index:
        return self._calendar.times(self._start - 1, self._start + self._steps)

    @cached_property
    def _paths(self) -> Floats:
        return self.paths(min(_PATHS, max(_PATH_VALUES // self._steps, 200)), seed=0)

    def _values(self, levels: tuple[float, ...]) -> Floats:
        return self._support.restrict(self._outlook.quantiles(normal_scores(levels)))

    def _totals(self) -> Floats:
        sums = self._paths.cumsum(axis=1)
        return np.quantile(sums, self.quantiles, axis=0, method="inverted_cdf").T

    def _probabilities(self, above: float | None, below: float | None) -> tuple[Floats, Floats]:
        threshold = checks.number(above if below is None else below, "The threshold")
        passed = self._paths > threshold if below is None else self._paths < threshold
        chance = self._chance(threshold, upward=below is None)
        ever = np.logical_or.accumulate(passed, axis=1).mean(axis=0)
        ever = np.clip(ever, np.maximum.accumulate(chance), np.minimum(chance.cumsum(), 1))
        return chance, ever

    def _chance(self, threshold: float, upward: bool) -> Floats:
        support = self._support
        if upward and not support.lower <= threshold < support.upper:
            return np.full(self._steps, float(threshold < support.lower))
        if not upward and not support.lower < threshold <= support.upper:
            return np.full(self._steps, float(threshold > support.upper))
        if support.is_discrete:
            threshold = math.floor(threshold) + 1 if upward else math.ceil(threshold)
        z = np.array([np.interp(threshold, row, FINE) for row in self._outlook.quantiles(FINE)])
        return normal_levels(-z if upward else z).round(8)

    def _by_step(self, columns: dict[str, Floats]) -> pd.DataFrame:
        origin = self._times.take(np.zeros(self._steps, dtype=np.int64))
        steps = {"origin": origin, "time": self.times, "horizon": np.arange(1, self._steps + 1)}
        return pd.DataFrame(steps | columns)

    def _long(self, values: Floats, levels: tuple[float, ...]) -> pd.DataFrame:
        horizon = np.arange(1, self._steps + 1)[:, None]
        keys = {"origin": self._times[:1], "time": self.times, "quantile": levels}
        frame = long_frame(keys, {"horizon": horizon, "value": values})
        return frame[["origin", "time", "horizon", "quantile", "value"]]


def hub_frame(frame: pd.DataFrame, target: str, location: Any) -> pd.DataFrame:
    """A long forecast under the hubverse's column names."""
    return pd.DataFrame(
        {
            "reference_date": frame["origin"],
            "target": target,
            "horizon": frame["horizon"],
            "target_end_date": frame["time"],
            **({} if location is None else {"location": location}),
            "output_type": "quantile",
            "output_type_id": frame["quantile"],
            "value": frame["value"],
        }
    )


def make_forecast(forecaster: Forecaster, horizon: int, X: Any, quantiles: Any = None) -> Forecast:
    window = future_window(forecaster.calendar, forecaster.position, horizon, forecaster.columns, X)
    return Forecast(
        forecaster.quantiles if quantiles is None else checks.quantiles(quantiles),
        forecaster.calendar,
        window.start,
        window.stop - window.start,
        forecaster.predict(window),
        forecaster.support,
    )
