"""Which implementation of the protocol forecasts a model."""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.inference import Inference
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.error_quantiles import ErrorQuantiles
from dqlm.forecasting.forecaster import Forecaster, ForecastModel
from dqlm.forecasting.histogram import DiscountedHistogram
from dqlm.forecasting.horizons import HorizonErrors
from dqlm.forecasting.stated import StatedModel
from dqlm.selection.selecting import Selected
from dqlm.settings import Settings
from dqlm.spec.compiler import Compiled, Inputs
from dqlm.spec.model_spec import ModelSpec, has_priors, quantile_levels


def forecasts_automatically(spec: ModelSpec) -> bool:
    """Given an `Automatic` term. The candidates would ignore a stated prior or `joint=False`, so
    then the model that was chosen forecasts from its posterior, as a stated one does."""
    return not has_priors(spec) and spec.joint is not False


def run_automatic(
    spec: ModelSpec, inputs: Inputs, selected: Selected, settings: Settings
) -> tuple[AutomaticModel, Floats]:
    """The automatic model after the series, and its one-step quantiles."""
    values, observed = np.where(inputs.excluded, np.nan, inputs.continuous), inputs.observed
    histogram = None
    has_zeros = np.fmin.reduce(observed) == 0 < np.fmax.reduce(observed[~inputs.excluded])
    if has_zeros and not inputs.support.rate:
        histogram = DiscountedHistogram.empty(values, inputs.support.counts, settings)
    if histogram is None:  # Beside zeros, a lone large value is what there is to forecast.
        values[selected.outliers] = np.nan
    layout, levels = selected.selection.layout, quantile_levels(spec)
    errors = ErrorQuantiles.at_prior(layout, settings)
    model = AutomaticModel(
        layout, selected.scaling, levels, selected.ensemble, errors, HorizonErrors(), histogram,
        settings,
    )  # fmt: skip
    return model.advance(inputs.window, values)


def stated_model(compiled: Compiled, inference: Inference) -> StatedModel:
    assert inference.predictor is not None
    layout, scaling, engine = compiled.system.layout, compiled.response.scaling, inference.engine
    return StatedModel(layout, scaling, inference.predictor, engine.method, engine.settings)


def forecaster_after(
    spec: ModelSpec, inputs: Inputs, selected: Selected | None, model: ForecastModel
) -> Forecaster:
    support, series = inputs.support, inputs.series
    if selected and len(selected.selection.transforms) > 1:  # Roots took the data as non-negative.
        positive = "log" in selected.selection.transforms and not support.counts
        support = replace(support, lower=max(support.lower, 0.0), positive=positive)
    return Forecaster(series.calendar, len(series), quantile_levels(spec), support, model)
