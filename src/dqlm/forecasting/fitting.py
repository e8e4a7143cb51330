"""From a spec and a series to a fitted model, and from that to a `Forecaster`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.calibration import shift_warnings
from dqlm.engines.inference import Inference, infer
from dqlm.engines.solve import Engine
from dqlm.forecasting.filtered import FilterForecaster, filter_forecaster
from dqlm.forecasting.forecaster import LONG, Forecaster
from dqlm.forecasting.histogram import SPARSE, DiscountedHistogram
from dqlm.forecasting.mean_reversion import measure_climate
from dqlm.selection.closest import choose, seasons
from dqlm.selection.ensemble import Ensemble
from dqlm.selection.selecting import CandidateSelection, Entry, decide, enter
from dqlm.series import Series
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import Compiled, Inputs, compile_model, gather
from dqlm.spec.model_spec import ModelSpec, has_priors, quantile_levels


@dataclass(frozen=True)
class Fitted:
    asked: ModelSpec
    """As the user stated it. `compiled.spec` has any automatic choices filled in."""
    inputs: Inputs
    compiled: Compiled
    inference: Inference
    contest: CandidateSelection | None

    @property
    def share(self) -> float:
        """The fitted model's weight in a forecast. The ensemble has the rest."""
        return 1.0 if self.contest is None else _share(self.asked, self.inputs)

    def forecaster(self) -> Forecaster:
        filters = filter_forecaster(self.compiled, self.inference)
        return _forecaster(self.asked, self.inputs, filters, self.contest, self.share)


def _share(spec: ModelSpec, inputs: Inputs) -> float:
    if has_priors(spec):  # The ensemble's candidates would ignore them.
        return 1.0
    return 0.5 * (np.isfinite(inputs.series.values).sum() >= LONG)


def _forecaster(
    spec: ModelSpec,
    inputs: Inputs,
    filters: FilterForecaster | None,
    contest: CandidateSelection | None,
    share: float,
) -> Forecaster:
    series, support = inputs.series, inputs.support
    ensemble = contest.ensemble if contest and share < 1 else None
    if contest and len(contest.transforms) > 1:  # Trying roots has taken the data as non-negative.
        support = replace(support, lower=max(support.lower, 0.0))
    levels = quantile_levels(spec)
    plain = Forecaster(series.calendar, len(series), levels, support, filters, ensemble, share)
    if ensemble is None or len(inputs.terms) > 1:  # Other terms explain what a record cannot.
        return plain
    record = np.where(inputs.excluded, np.nan, inputs.continuous)
    climate = measure_climate(record, ensemble.layout, ensemble.scalings) if share else None
    return replace(plain, tally=_tally(inputs, record, ensemble), climate=climate)


def _tally(inputs: Inputs, record: Floats, ensemble: Ensemble) -> DiscountedHistogram | None:
    """For a series that is mostly zero, unless a season says when it is not."""
    seen = inputs.observed[~(np.isnan(inputs.observed) | inputs.excluded)]
    zeros = np.count_nonzero(seen == 0)
    if not SPARSE * len(seen) <= zeros < len(seen) or seen.min() < 0:
        return None
    if inputs.support.rate or seasons(ensemble):
        return None
    return DiscountedHistogram.of(record, inputs.support.counts)


class PreparedSeries(NamedTuple):
    """A series on its way to a fit. A panel takes many through `hold_contests` together."""

    inputs: Inputs
    entry: Entry | None
    """None unless the model is automatic."""
    contest: CandidateSelection | None = None


def begin(spec: ModelSpec, series: Series) -> PreparedSeries:
    inputs = gather(spec, series)
    automatic = any(isinstance(term, Automatic) for term in inputs.terms)
    return PreparedSeries(inputs, enter(spec, inputs) if automatic else None)


def hold_contests(many: Sequence[PreparedSeries]) -> list[PreparedSeries]:
    contests = iter(decide([each.entry for each in many if each.entry]))
    return [
        PreparedSeries(each.inputs, None, next(contests) if each.entry else None) for each in many
    ]


def begin_alone(spec: ModelSpec, series: Series) -> PreparedSeries:
    """`begin` and `hold_contests`, for one series."""
    return hold_contests([begin(spec, series)])[0]


def _fit(spec: ModelSpec, begun: PreparedSeries, engine: Engine) -> Fitted:
    inputs, _, contest = begun
    chosen = spec if contest is None else choose(spec, inputs.terms, contest)
    compiled = compile_model(chosen, inputs if contest is None else gather(chosen, inputs.series))
    values = compiled.response.values
    shifts = shift_warnings(compiled.system, values, engine.settings)
    compiled = replace(compiled, warnings=compiled.warnings + shifts)
    inference = infer(engine, compiled.system, values, quantile_levels(chosen), chosen.joint)
    return Fitted(spec, inputs, compiled, inference, contest)


def fit_series(spec: ModelSpec, series: Series, engine: Engine) -> Fitted:
    return _fit(spec, begin_alone(spec, series), engine)


def fit_forecaster(
    spec: ModelSpec, series: Series, engine: Engine
) -> tuple[Forecaster, tuple[str, ...]]:
    """What a fit would forecast with, without the smoothing that a forecast does not use.

    Also return warnings about the input. `filters` is None if the ensemble alone forecasts.
    """
    return finish_forecaster(spec, begin_alone(spec, series), engine)


def finish_forecaster(
    spec: ModelSpec, begun: PreparedSeries, engine: Engine
) -> tuple[Forecaster, tuple[str, ...]]:
    inputs, _, contest = begun
    if contest is not None and not _share(spec, inputs):
        warnings = inputs.warnings + inputs.unidentified(contest.ensemble.layout)
        return _forecaster(spec, inputs, None, contest, 0.0), warnings
    fitted = _fit(spec, begun, replace(engine, smooth=False))
    return fitted.forecaster(), fitted.compiled.warnings
