"""Which implementation of the protocol forecasts a model."""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.engines.inference import Inference
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.direct.starting import for_candidates, start_direct
from dqlm.forecasting.distribution import normal_scores
from dqlm.forecasting.error_quantiles import ErrorQuantiles
from dqlm.forecasting.forecaster import Forecaster, ForecastModel
from dqlm.forecasting.histogram import DiscountedHistogram
from dqlm.forecasting.history import History
from dqlm.forecasting.horizons import HorizonErrors
from dqlm.forecasting.plausibility import missed_peaks
from dqlm.forecasting.running_total import RunningTotal, is_running_total
from dqlm.forecasting.stated import StatedModel
from dqlm.selection.selecting import Selected, prepare_trial, select
from dqlm.settings import Settings
from dqlm.spec.automatic import Automatic
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Compiled, Inputs, encoded, gather
from dqlm.spec.components import Regression, Seasonal, Term
from dqlm.spec.model_spec import ModelSpec, has_numbers, has_priors, quantile_levels
from dqlm.spec.profile import Profile

_LONGEST_RUN = 4_096


def forecasts_automatically(spec: ModelSpec) -> bool:
    """Given an `Automatic` term. The candidates would ignore a stated prior or `joint=False`, so
    then the model that was chosen forecasts from its posterior, as a stated one does."""
    return not has_priors(spec) and spec.joint is not False


def run_automatic(
    spec: ModelSpec, inputs: Inputs, selected: Selected, settings: Settings, whole: bool = True
) -> tuple[AutomaticModel | RunningTotal, Floats]:
    """The automatic model after the series, and its one-step quantiles: of the `whole` series, or
    of as many of the latest steps as the model needed."""
    model, values = _unstarted(spec, inputs, selected, settings)
    usable = np.where(inputs.excluded, np.nan, inputs.observed)
    if not _may_be_total(spec, inputs) or not is_running_total(usable, settings):
        return _run(model, inputs.window, values, whole)
    rises = encoded(gather(spec, replace(inputs.series, values=np.diff(usable, prepend=np.nan))))
    (chosen,) = select([prepare_trial(spec, for_candidates(rises, settings), settings)])
    of_rises = _rewound(_unstarted(spec, rises, chosen, settings)[0], inputs.window)
    model, support = _rewound(model, inputs.window), replace(rises.support, lower=0.0)
    total = RunningTotal(
        model.layout, model, of_rises, support, inputs.support.is_discrete, np.nan, False
    )
    return total.advance(inputs.window, np.where(inputs.excluded, np.nan, inputs.continuous))


def _rewound(model: AutomaticModel, window: Window) -> AutomaticModel:
    return replace(model, direct=model.direct and model.direct.rewound(window))


def _run(
    model: AutomaticModel, window: Window, values: Floats, whole: bool
) -> tuple[AutomaticModel, Floats]:
    if (direct := model.direct) is None:
        return model.advance(window, values)
    # The lag regression has learned from the older values, and the candidates would forget them.
    (seen,) = (values == values).nonzero()
    start = int(seen[-_LONGEST_RUN]) if direct.division.lagged and len(seen) > _LONGEST_RUN else 0
    after, one_step = _rewound(model, window.part(start)).advance(
        window.part(start), values[start:]
    )
    if whole and start:
        one_step = _rewound(model, window).advance(window, values)[1]
    assert after.direct is not None
    direct = replace(direct, evidence=after.direct.evidence, held_out=np.zeros(0))
    return replace(after, direct=direct), one_step


def _may_be_total(spec: ModelSpec, inputs: Inputs) -> bool:
    """Whether nothing is stated that would mean something else for the increments."""
    plain = all(isinstance(term, Automatic | Regression) for term in inputs.terms)
    unbounded = inputs.support.upper == np.inf and inputs.support.lower <= 0
    return plain and unbounded and not (spec.transform or spec.exposure or has_numbers(spec))


def _unstarted(
    spec: ModelSpec, inputs: Inputs, selected: Selected, settings: Settings
) -> tuple[AutomaticModel, Floats]:
    """The candidates before the series, the direct model after it, and the values to take in."""
    values, observed = np.where(inputs.excluded, np.nan, inputs.continuous), inputs.observed
    histogram = None
    has_zeros = np.fmin.reduce(observed) == 0 < np.fmax.reduce(observed[~inputs.excluded])
    if has_zeros and not inputs.support.rate:
        histogram = DiscountedHistogram.empty(values, inputs.support.counts, settings)
    layout, levels = selected.selection.layout, quantile_levels(spec)
    direct, dated = start_direct(inputs, layout, selected.scaling, settings)
    if histogram is None:  # Beside zeros, a lone large value is what there is to forecast.
        values[selected.outliers & ~dated] = np.nan
    errors = ErrorQuantiles.at_prior(layout, settings, direct.division.profiled if direct else ())
    model = AutomaticModel(
        layout, selected.scaling, levels, selected.ensemble, errors, HorizonErrors(), histogram,
        settings, direct,
    )  # fmt: skip
    return model, values


def closed_steps(model: object, window: Window) -> Bools:
    """The steps at which an automatic model takes the series to be closed, and so zero."""
    if not isinstance(model, AutomaticModel) or model.direct is None:
        return np.zeros(window.stop - window.start, dtype=bool)
    closed, clock = model.direct.learned.closed, model.direct.division.clock
    return closed[clock.slots(window.calendar, window.start, window.stop) % len(closed)]


def seasons_taken_out(model: AutomaticModel | RunningTotal) -> list[Term]:
    """As a stated model would have them: those that are not small beside the errors."""
    model = model.of_values if isinstance(model, RunningTotal) else model
    if model.direct is None:
        return []
    learned, clock = model.direct.learned, model.direct.division.clock
    least = 0.2 * model.ensemble.scale**0.5 / learned.slope
    seasons: list[Term] = [Profile(len(each)) for each in learned.profiles if each.std() > least]
    if learned.effects.harmonics and model.direct.division.removed[-2]:
        seasons.append(Seasonal(clock.per_year, 2))
    return seasons


def stated_model(compiled: Compiled, inference: Inference) -> StatedModel:
    assert inference.predictor is not None
    layout, scaling, engine = compiled.system.layout, compiled.response.scaling, inference.engine
    model = StatedModel(layout, scaling, inference.predictor, engine.method, engine.settings)
    # A stated W means what it says, so only a level whose W was calibrated may shift.
    level = None if layout.trend is None else layout.trend.states.start
    variances = compiled.system.evolution.variances
    if level is None or not any(level in v.states and not v.half_cauchy for v in variances):
        return model
    # A tail's one-step quantile moves with the spread, so the centre needs one on each side.
    z = normal_scores(each.tau for each in inference.estimates)
    if z[0] > 0 or z[-1] < 0:
        return replace(model, level=level)
    shares = [np.interp(0.0, z, row) for row in np.eye(len(z))]
    centre = np.array(shares) @ [each.one_step for each in inference.estimates]
    return model.watching(level, compiled.system.design.F[-1], compiled.response.values, centre)


def forecaster_after(
    spec: ModelSpec, inputs: Inputs, selected: Selected | None, model: ForecastModel
) -> Forecaster:
    support, series = inputs.support.under(model.scaling.transform, inputs.observed), inputs.series
    if selected and len(selected.selection.transforms) > 1:  # Roots took the data as non-negative.
        positive = "log" in selected.selection.transforms and not support.counts
        support = replace(support, lower=max(support.lower, 0.0), positive=positive)
    history = History().after(inputs.window, np.where(inputs.excluded, np.nan, inputs.observed))
    caveats = missed_peaks(model, inputs) if isinstance(model, StatedModel) else ()
    levels = quantile_levels(spec)
    return Forecaster(series.calendar, len(series), levels, support, model, history, caveats)
