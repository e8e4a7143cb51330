"""From a model and a series to a `Forecaster`, of one implementation or the other."""

from dataclasses import replace

import numpy as np

from dqlm.engines.inference import Inference
from dqlm.engines.learning import with_decays
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.forecaster import Forecaster, ForecastModel
from dqlm.forecasting.history import History
from dqlm.forecasting.plausibility import missed_peaks
from dqlm.forecasting.stated import StatedModel, one_step_centre
from dqlm.spec import transforms
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import Compiled, Inputs
from dqlm.spec.components import Trend
from dqlm.spec.holidays import Holidays
from dqlm.spec.model_spec import ModelSpec, has_priors, quantile_levels
from dqlm.spec.response import check_domain


def has_automatic_term(inputs: Inputs) -> bool:
    return any(isinstance(term, Automatic) for term in inputs.terms)


def forecasts_automatically(spec: ModelSpec) -> bool:
    """Given an `Automatic` term. The experts would ignore a stated prior or `joint=False`, so
    then the model that was chosen forecasts from its posterior, as a stated one does."""
    return not has_priors(spec) and spec.joint is not False


def automatic_model(spec: ModelSpec, inputs: Inputs) -> AutomaticModel:
    """With the series as its history. It has the spec's terms, but a stated trend gives way."""
    raw = inputs.raw or inputs
    support = inputs.support
    transform = None if spec.transform is None else transforms.resolve(spec.transform)
    if transform is not None:
        check_domain(inputs.series, transform, inputs.observed)
    values = np.where(inputs.excluded, np.nan, inputs.observed)
    if 0 <= np.fmin.reduce(inputs.observed) < np.fmax.reduce(inputs.observed):
        support = replace(support, lower=max(support.lower, 0.0))
    # Holidays are bound afresh at each tuning, since more of them may have been seen by then.
    terms = [term for term in raw.terms if not isinstance(term, Trend | Holidays)]
    terms = with_decays(terms, raw, spec.transform)
    terms += [term for term in spec.components or () if isinstance(term, Holidays)]
    terms += [] if has_automatic_term(inputs) else [Automatic()]
    levels = quantile_levels(spec)
    model = AutomaticModel(tuple(terms), transform, support, levels, raw.window, values, 0)
    return replace(model, censored=spec.censored, indicators=(*spec.past_regressors,)).retuned()


def stated_model(compiled: Compiled, inference: Inference) -> StatedModel:
    assert inference.predictor is not None
    layout = compiled.system.layout
    scaling = compiled.response.scaling
    engine = inference.engine
    system = compiled.system
    y = compiled.response.values
    level = _shifting_level(compiled)
    model = StatedModel(layout, scaling, inference.predictor, engine.method, engine.settings, level)
    if system.calibrated_level is not None or (
        inference.joint and not len(system.evolution.moving)
    ):
        model = model.after(y, np.array([each.one_step for each in inference.estimates]))
    if level is None or (centre := one_step_centre(inference)) is None:
        return model
    return model.watching(system.design.F[-1], y, centre)


def _shifting_level(compiled: Compiled) -> int | None:
    """A level whose W was left out. Under Student-t evolution that has been given a prior."""
    system = compiled.system
    trend = compiled.system.layout.trend
    if trend is None or not system.evolution.jumps:
        return system.calibrated_level
    is_left_out = trend.component.evolution is None and compiled.spec.evolution is None
    return int(system.levels[0]) if is_left_out else None


def forecaster_after(spec: ModelSpec, inputs: Inputs, model: ForecastModel) -> Forecaster:
    series = inputs.series
    caveats = tuple[str, ...]()
    if isinstance(model, AutomaticModel):
        support = model.support
        window = (inputs.raw or inputs).window
    else:
        assert isinstance(model, StatedModel)
        support = inputs.support.under(model.scaling.transform, inputs.observed)
        window = inputs.window
        caveats = missed_peaks(model, inputs)
    values = np.where(inputs.excluded, np.nan, inputs.observed)
    history = History().after(window, values, spec.censored)
    levels = quantile_levels(spec)
    place = series.calendar, len(series)
    return Forecaster(*place, levels, support, model, history, caveats, spec.censored)
