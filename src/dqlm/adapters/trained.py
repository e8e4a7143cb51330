"""What the forecasting adapters share: a model trained on a series, with arrays for answers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.solve import Engine
from dqlm.errors import InputError, warn
from dqlm.forecasting.assumptions import ruled_out
from dqlm.forecasting.forecaster import Forecaster
from dqlm.model import Model, fit_forecaster, fit_series
from dqlm.results.prediction import predict
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import gather
from dqlm.spec.components import Regression
from dqlm.spec.priors import DiscountedScale

Periods = float | Iterable[float] | None


def checked_model(model: Model | None, periods: Periods, name: str) -> Model:
    """`name` is what the host library calls the periods."""
    model = Model() if model is None else model
    if not isinstance(model, Model):
        raise InputError(f"model must be a dqlm.Model, not {model!r}. For a season, pass {name}=.")
    if model.exposure is not None:
        raise InputError("A model with an exposure forecasts rates, not y. Pass the rates as y.")
    if isinstance(model.scale, DiscountedScale):
        raise InputError(
            "A DiscountedScale needs the sampler, which adapters do not run. "
            "Leave it out, or call model.fit(y, method='mcmc') yourself."
        )
    if periods is not None and model.components is not None:
        raise InputError(f"The model states its components, so leave out {name}.")
    return model


def _with_periods(model: Model, periods: Periods, series: Series) -> Model:
    if periods is None:
        return model
    listed = periods if isinstance(periods, Iterable) else [periods]
    automatic = Automatic([period for period in listed if period != 1])  # 1 means no season.
    return replace(model, components=automatic + Regression() if series.columns else automatic)


def _starts_with(series: Series, head: Series) -> bool:
    if series.calendar != head.calendar or series.columns.keys() != head.columns.keys():
        return False
    pairs = [(series.values, head.values)]
    pairs += [(series.columns[name], column) for name, column in head.columns.items()]
    return all(np.array_equal(new[: len(head)], old, equal_nan=True) for new, old in pairs)


def _by_level(values: Floats, levels: Sequence[float]) -> Floats:
    """From columns for the sorted, distinct levels to columns as they were asked."""
    distinct = checks.quantiles(levels)
    return values[:, [distinct.index(round(q, 10)) for q in levels]]


@dataclass(frozen=True)
class Trained:
    model: Model
    series: Series
    forecaster: Forecaster

    @classmethod
    def on(cls, series: Series, model: Model, periods: Periods = None) -> "Trained":
        model = _with_periods(model, periods, series)
        forecaster, messages = fit_forecaster(model, series, Engine("ep"))
        for message in messages:
            warn(message)
        return cls(model, series, forecaster)

    def continued(self, series: Series) -> "Trained":
        """Filter the new steps with the settings held, or train afresh if they cannot be held."""
        seen = len(self.series)
        if not _starts_with(series, self.series):
            return Trained.on(series, self.model)
        if len(series) == seen:
            return self
        inputs = gather(self.model, series)
        new = series.values[seen:]
        refuted = ruled_out(self.model, self.forecaster, new, new).any()
        if refuted or inputs.support.counts != self.forecaster.support.counts:
            return Trained.on(series, self.model)
        values = np.where(inputs.excluded, np.nan, inputs.continuous)[seen:]
        forecaster, _ = self.forecaster.advance(inputs.window.part(seen), values)
        return Trained(self.model, series, forecaster)

    def ahead(self, steps: int, X: Mapping[str, Floats], levels: Sequence[float]) -> Floats:
        """Quantiles of the next observations, (steps, levels)."""
        prediction = predict(self.forecaster, steps, X, checks.quantiles(levels))
        return _by_level(prediction.quantiles(checks.quantiles(levels)), levels)

    def in_sample(self, levels: Sequence[float]) -> Floats:
        """One-step quantiles of the observations so far, (steps, levels)."""
        model = replace(self.model, quantiles=levels)
        fit = fit_series(model, self.series, Engine("filter"))
        return _by_level(fit.one_step(), levels)
