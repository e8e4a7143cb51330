"""From a statement and a series to a fitted model, and from that to a `Forecaster`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.inference import Inference, infer
from dqlm.engines.solve import Engine
from dqlm.forecasting.choice import choose, seasons
from dqlm.forecasting.climate import measure_climate
from dqlm.forecasting.contest import Contest, Entry, decide, enter
from dqlm.forecasting.ensemble import Ensemble
from dqlm.forecasting.filters import Filters, carry_filters
from dqlm.forecasting.forecaster import LONG, Forecaster
from dqlm.forecasting.tally import SPARSE, Tally
from dqlm.series import Series
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import Compiled, Inputs, compile_statement, gather
from dqlm.spec.statement import Statement


@dataclass(frozen=True)
class Fitted:
    asked: Statement
    """As the user stated it. `compiled.statement` has any automatic choices filled in."""
    inputs: Inputs
    compiled: Compiled
    inference: Inference
    contest: Contest | None

    @property
    def share(self) -> float:
        """The fitted model's weight in a forecast. The ensemble has the rest."""
        return 1.0 if self.contest is None else _share(self.asked, self.inputs)

    def forecaster(self) -> Forecaster:
        filters = carry_filters(self.compiled, self.inference)
        return _forecaster(self.asked, self.inputs, filters, self.contest, self.share)


def _share(statement: Statement, inputs: Inputs) -> float:
    if statement._has_priors:  # The ensemble's candidates would ignore them.
        return 1.0
    return 0.5 * (np.isfinite(inputs.series.values).sum() >= LONG)


def _forecaster(
    statement: Statement,
    inputs: Inputs,
    filters: Filters | None,
    contest: Contest | None,
    share: float,
) -> Forecaster:
    series, support = inputs.series, inputs.support
    ensemble = contest.ensemble if contest and share < 1 else None
    if contest and len(contest.transforms) > 1:  # Trying roots has taken the data as non-negative.
        support = replace(support, lower=max(support.lower, 0.0))
    levels = statement._levels
    plain = Forecaster(series.calendar, len(series), levels, support, filters, ensemble, share)
    if ensemble is None or len(inputs.terms) > 1:  # Other terms explain what a record cannot.
        return plain
    record = np.where(inputs.excluded, np.nan, inputs.continuous)
    climate = measure_climate(record, ensemble.layout, ensemble.scalings) if share else None
    return replace(plain, tally=_tally(inputs, record, ensemble), climate=climate)


def _tally(inputs: Inputs, record: Floats, ensemble: Ensemble) -> Tally | None:
    """For a series that is mostly zero, unless a season says when it is not."""
    seen = inputs.observed[~(np.isnan(inputs.observed) | inputs.excluded)]
    zeros = np.count_nonzero(seen == 0)
    if not SPARSE * len(seen) <= zeros < len(seen) or seen.min() < 0:
        return None
    if inputs.support.rate or seasons(ensemble):
        return None
    return Tally.of(record, inputs.support.counts)


class Begun(NamedTuple):
    """A series on its way to a fit. A panel takes many through `hold_contests` together."""

    inputs: Inputs
    entry: Entry | None
    """None unless the model is automatic."""
    contest: Contest | None = None


def begin(statement: Statement, series: Series) -> Begun:
    inputs = gather(statement, series)
    automatic = any(isinstance(term, Automatic) for term in inputs.terms)
    return Begun(inputs, enter(statement, inputs) if automatic else None)


def hold_contests(many: Sequence[Begun]) -> list[Begun]:
    contests = iter(decide([each.entry for each in many if each.entry]))
    return [Begun(each.inputs, None, next(contests) if each.entry else None) for each in many]


def begin_alone(statement: Statement, series: Series) -> Begun:
    """`begin` and `hold_contests`, for one series."""
    return hold_contests([begin(statement, series)])[0]


def _fit(statement: Statement, begun: Begun, engine: Engine) -> Fitted:
    inputs, _, contest = begun
    chosen = statement if contest is None else choose(statement, inputs.terms, contest)
    compiled = compile_statement(
        chosen, inputs if contest is None else gather(chosen, inputs.series)
    )
    values = compiled.response.values
    inference = infer(engine, compiled.system, values, chosen._levels, chosen.joint)
    return Fitted(statement, inputs, compiled, inference, contest)


def fit_statement(statement: Statement, series: Series, engine: Engine) -> Fitted:
    return _fit(statement, begin_alone(statement, series), engine)


def fit_forecaster(
    statement: Statement, series: Series, engine: Engine
) -> tuple[Forecaster, tuple[str, ...]]:
    """What a fit would forecast with, without the smoothing that a forecast does not use.

    Also return warnings about the input. `filters` is None if the ensemble alone forecasts.
    """
    return finish_forecaster(statement, begin_alone(statement, series), engine)


def finish_forecaster(
    statement: Statement, begun: Begun, engine: Engine
) -> tuple[Forecaster, tuple[str, ...]]:
    inputs, _, contest = begun
    if contest is not None and not _share(statement, inputs):
        warnings = inputs.warnings + inputs.unidentified(contest.ensemble.layout)
        return _forecaster(statement, inputs, None, contest, 0.0), warnings
    fitted = _fit(statement, begun, replace(engine, smooth=False))
    return fitted.forecaster(), fitted.compiled.warnings
