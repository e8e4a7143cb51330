"""One model's forecasts from each origin of a backtest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.backtesting.schedule import Schedule
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.assumptions import ruled_out
from dqlm.forecasting.distribution import normal_scores
from dqlm.forecasting.forecaster import Forecaster
from dqlm.model import fit_forecaster
from dqlm.series import Series
from dqlm.spec import transforms
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Inputs, gather
from dqlm.spec.model_spec import ModelSpec, exposure_divisor, quantile_levels
from dqlm.spec.response import jitter


@dataclass(frozen=True)
class Replay:
    spec: ModelSpec
    inputs: Inputs
    """Of the whole series. A forecast takes from it only what holds step by step."""
    window: Window
    usable: Floats
    divisor: Floats | None

    @classmethod
    def of(cls, spec: ModelSpec, series: Series) -> "Replay":
        """Refuse now any value that a later tuning would refuse."""
        inputs = gather(spec, series)
        inputs.response(transforms.resolve(spec.transform), centred=True)
        # Interpolating a regressor's gaps would look ahead, so its last value is carried forward.
        columns: dict[str, Any] = {
            name: pd.Series(series.columns[name]).ffill().fillna(0.0).to_numpy(copy=True)
            for name in inputs.window.columns
        }
        window = Window(series.calendar, 0, len(series), columns)
        usable = np.where(inputs.excluded, np.nan, series.values)
        return cls(spec, inputs, window, usable, exposure_divisor(spec, series))

    def forecasts(self, schedule: Schedule, origins: Ints, engine: Engine) -> Iterator[Floats]:
        """Each origin's quantiles, (horizon, quantiles)."""
        z, forecaster, tuned_on = normal_scores(quantile_levels(self.spec)), None, 0
        for index, steps in enumerate((origins + 1).tolist()):
            if (
                forecaster is None
                or schedule.is_due(index, steps, tuned_on)
                or (schedule.refit is None and self._must_retune(forecaster, steps, engine))
            ):
                forecaster, tuned_on = self._tune(steps, engine), steps
            else:
                forecaster = self._advance(forecaster, steps)
            outlook = forecaster.predict(self.window.part(steps, steps + schedule.horizon))
            yield forecaster.support.restrict(outlook.quantiles(z))

    def _must_retune(self, forecaster: Forecaster, steps: int, engine: Engine) -> bool:
        """Whether the engine cannot filter on, or a new value is outside the guessed support."""
        new = slice(forecaster.position, steps)
        values, observed = self.inputs.series.values[new], self.inputs.observed[new]
        refuted = ruled_out(self.spec, forecaster, values, observed).any()
        return engine.method == "bayes-linear" or bool(refuted)

    def _tune(self, steps: int, engine: Engine) -> Forecaster:
        series = self.inputs.series
        try:
            return fit_forecaster(self.spec, series.head(steps), engine)[0]
        except InputError as error:
            raise InputError(
                f"With the data up to {series.calendar.label(steps - 1)}: {error} "
                "A later first origin (start) may help."
            ) from None

    def _advance(self, forecaster: Forecaster, stop: int) -> Forecaster:
        start = forecaster.position
        divisor = None if self.divisor is None else self.divisor[start:stop]
        noise = jitter(stop - start, start) if forecaster.support.counts else 0.0
        values = forecaster.support.smooth(self.usable[start:stop], noise, divisor)
        return forecaster.advance(self.window.part(start, stop), values)[0]
