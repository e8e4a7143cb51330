"""The forecaster of a stated model that has a formula or a category. It takes the raw columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.distribution import PredictiveDistribution
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.latent import LatentModel
from dqlm.forecasting.stated import StatedModel
from dqlm.series.regressors import MOST_FUTURE_STEPS, LaggedNames
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Inputs
from dqlm.spec.encoding import EncodedRegression, encoded_window
from dqlm.spec.terms import Component, columns_of


@dataclass(frozen=True)
class EncodedForecaster(Forecaster):
    past: Mapping[str, Floats] = field(default_factory=dict)
    """The last values of each raw column, as far back as the longest lag."""

    @property
    def _components(self) -> list[Component]:
        assert isinstance(self.model, StatedModel)
        return [part.component for part in self.model.layout.parts]

    @property
    def _lags(self) -> list[tuple[str, int]]:
        return [
            pair
            for each in self._components
            for pair in (
                each.encoding.terms.lags()
                if isinstance(each, EncodedRegression)
                else [(name, 0) for name in columns_of(each)]
            )
        ]

    @property
    def columns(self) -> tuple[str, ...]:
        return LaggedNames([*self._lags, *((name, MOST_FUTURE_STEPS) for name in self._marks)])

    @property
    def _marks(self) -> list[str]:
        """The column that marks censored values, if there is one."""
        return [*filter(None, [self.model.censored])] if isinstance(self.model, LatentModel) else []

    def encoded(self, window: Window) -> Window:
        """The next steps, with the columns that the model was fitted to."""
        encoded = encoded_window(self._components, window, self.past)
        marks = {name: window.columns[name] for name in self._marks}
        return replace(encoded, columns={**encoded.columns, **marks})

    def after(self, window: Window) -> "EncodedForecaster":
        """With the window's values as its past."""
        reach = max(lag for _, lag in self._lags)
        past = {
            name: np.append(self.past.get(name, []), window.columns[name][-reach:])[-reach:]
            for name in (self.columns if reach else ())
        }
        return replace(self, past=past)

    def advance(self, window: Window, continuous: Floats) -> tuple[Forecaster, Floats]:
        return Forecaster.advance(self.after(window), self.encoded(window), continuous)

    def predict(self, window: Window) -> PredictiveDistribution:
        return super().predict(self.encoded(window))

    def check(self, window: Window, levels: tuple[float, ...], Q: Floats) -> None:
        super().check(self.encoded(window), levels, Q)


def taking_raw_columns(forecaster: Forecaster, inputs: Inputs) -> Forecaster:
    if inputs.raw is None or not isinstance(forecaster.model, StatedModel):
        return forecaster
    return EncodedForecaster(**vars(forecaster)).after(inputs.raw.window)
