"""Joint one-step quantiles: the median's filter, then each quantile's on its residuals."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import MEDIAN, Calibration, Screen
from dqlm.engines.departures import Departures, choose_departures
from dqlm.engines.filter import Filtered
from dqlm.engines.residuals import widening
from dqlm.engines.space import Problem
from dqlm.engines.stream import Stream
from dqlm.spec.system import System

_LEAST_DRIFT = 0.012
"""A little forgetting keeps the share below right when the spread lags a steady change."""


@dataclass(frozen=True)
class Predictions:
    median: Stream
    typical: float
    width: Floats
    """How much wider than the long-run noise each one-step residual is expected to be."""
    residuals: Floats
    """The median's, over their width."""
    one_step: Floats  # (quantiles, T)
    log_score: Floats
    chosen: Departures | None = None
    """Absent, with the above empty, if the model has no level to carry a departure."""
    departures: Stream | None = None


def predict_jointly(
    system: System, y: Floats, taus: Floats, screened: Screen, calibration: Calibration
) -> tuple[Predictions, Problem, Filtered]:
    """Also return the median's problem, and the filter's pass over it."""
    settings, typical = calibration.settings, calibration.typical
    if system.scale is None:
        settings = replace(settings, sigma=calibration.sigma(MEDIAN))
    problem = settings.problem(system, y, 0.5)
    filtered = filtering.run(replace(problem, y=screened.for_filtering(y)[None]), settings.noise)
    mean, spread = filtered.mean[0], filtered.spread[0]
    width = spread * widening(typical * spread, filtered.variance[0])
    residuals, empty = (y - mean) / width, np.zeros((0, len(y)))
    median = Stream.after(problem, filtered, settings.noise)
    predictions = Predictions(median, typical, width, residuals, empty, empty)
    if system.layout.trend is None:
        return predictions, problem, filtered

    tame = screened.for_tuning(residuals)
    chosen = choose_departures(system, tame, taus)
    least = np.minimum(_LEAST_DRIFT, np.minimum(taus, 1 - taus) / 5)
    drifting = replace(chosen, drift=np.maximum(chosen.drift, least))
    distances = drifting.problem(screened.for_filtering(residuals), tame, weight=10.0)
    own = filtering.run(distances)
    predictions = replace(
        predictions,
        one_step=mean + width * own.mean,
        log_score=own.log_density - np.where(np.isnan(distances.y[0]), 0.0, np.log(width)),
        chosen=chosen,
        departures=Stream.after(distances, own),
    )
    return predictions, problem, filtered
