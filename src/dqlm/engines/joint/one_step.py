"""Joint one-step quantiles: the median's filter, then each quantile's on its residuals."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import MEDIAN, Calibration, Screen
from dqlm.engines.filter import Filtered
from dqlm.engines.filter_state import FilterState
from dqlm.engines.joint.departures import Departures, choose_departures
from dqlm.engines.residuals import widening
from dqlm.engines.space import Problem
from dqlm.scores import pinball
from dqlm.spec.system import System

_LEAST_DRIFT = 0.012
"""A little forgetting keeps the share below right when the spread lags a steady change."""
_NEGLIGIBLE = 0.015
"""A share below that is this close to its quantile is not worth a slower drift."""
_PRICE = 1.03
"""The most that a slower drift may multiply the pinball loss by."""


@dataclass(frozen=True)
class Predictions:
    median: FilterState
    typical: float
    width: Floats
    """How much wider than the long-run noise each one-step residual is expected to be."""
    residuals: Floats
    """The median's, over their width."""
    one_step: Floats  # (quantiles, T)
    log_score: Floats
    chosen: Departures | None = None
    """Absent, with the above empty, if the model has no level to carry a departure."""
    departures: FilterState | None = None


def _follow(chosen: Departures, residuals: Floats, screened: Screen) -> tuple[Problem, Filtered]:
    """Filter each quantile's distance from the median.

    A quick filter is unsure of its place, and sharply skewed noise then pulls it to one side. So a
    quantile that clearly misses its share slows down, if that helps and costs next to nothing.
    """
    taus, tame = chosen.taus, screened.for_tuning(residuals)
    least = np.minimum(_LEAST_DRIFT, np.minimum(taus, 1 - taus) / 5)
    count = np.count_nonzero(~np.isnan(residuals))

    def run(drift: Floats) -> tuple[Problem, Filtered]:
        drifting = replace(chosen, drift=np.maximum(drift, least))
        distances = drifting.problem(screened.for_filtering(residuals), tame, weight=10.0)
        return distances, filtering.run(distances)

    def miss(own: Filtered) -> Floats:
        return np.abs(np.count_nonzero(residuals < own.mean, axis=1) / count - taus)

    def loss(own: Filtered) -> Floats:
        return np.nansum(pinball(tame, own.mean, taus[:, None]), axis=1)

    distances, quick = run(chosen.drift)
    allowed = np.maximum(3 * np.sqrt(taus * (1 - taus) / count), _NEGLIGIBLE)
    suspects = (miss(quick) > allowed) & (chosen.drift > least)
    if not suspects.any():
        return distances, quick
    slow = run(chosen.drift * ~suspects)[1]
    slowed = suspects & (miss(slow) < miss(quick)) & (loss(slow) < _PRICE * loss(quick))
    return run(chosen.drift * ~slowed)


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
    median = FilterState.after(problem, filtered, settings.noise)
    predictions = Predictions(median, typical, width, residuals, empty, empty)
    if system.layout.trend is None:
        return predictions, problem, filtered

    chosen = choose_departures(system, screened.for_tuning(residuals), taus)
    distances, own = _follow(chosen, residuals, screened)
    predictions = replace(
        predictions,
        one_step=mean + width * own.mean,
        log_score=own.log_density - np.where(np.isnan(distances.y[0]), 0.0, np.log(width)),
        chosen=chosen,
        departures=FilterState.after(distances, own),
    )
    return predictions, problem, filtered
