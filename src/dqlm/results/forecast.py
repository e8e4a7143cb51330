"""Quantiles of future observations, and what follows from them."""

from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.errors import InputError, warn
from dqlm.forecasting.forecaster import Forecaster
from dqlm.results.frames import long_frame, recent_steps
from dqlm.results.hub import HUB_QUANTILES, HubFormat
from dqlm.results.prediction import SHORTFALL_COLUMNS, Prediction, predict
from dqlm.results.text import summary_html, table
from dqlm.series import Series
from dqlm.spec import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        form = HubFormat.of(hub, target, reference_date, first_horizon)
        ahead = self._prediction
        steps = range(ahead.start, ahead.start + ahead.steps)
        for message in form.check(ahead.calendar, steps, location, self._history):
            warn(message)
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
        history = self._history
        past = None
        if kind == "components":
            name = self._name if history is None else history.name
            return explanation.draw_parts(canvas.axes(ax), self.components(), name)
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
        frame = long_frame(keys, columns)
        steps = len(self.times)
        frame.insert(2, "horizon", np.arange(1, steps + 1).repeat(len(frame) // steps))
        return frame

    def _long(self, values: Floats, levels: tuple[float, ...]) -> pd.DataFrame:
        return self._by_step({"value": values}, quantile=levels)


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
