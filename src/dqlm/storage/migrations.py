"""Older formats. A migration makes today's object from the fields that a kind had then.

A record is decoded from the leaves up, so a migration's fields are migrated already. A kind that
has no migration means what it does today.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.mixture import scores
from dqlm.engines.prediction import Predictor
from dqlm.engines.sandwich import Sandwich
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.distribution import student
from dqlm.forecasting.error_quantiles import GRID, ErrorQuantiles, quantile_prior
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.histogram import DiscountedHistogram
from dqlm.forecasting.horizons import CENTRES, WIDTHS, HorizonErrors
from dqlm.forecasting.stated import StatedModel
from dqlm.kernels import horizons as band
from dqlm.kernels import quantile_regression as regression
from dqlm.kernels import robust_filter
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.kernels.robust_filter import LEVEL
from dqlm.selection.ensemble import BANDS, Ensemble, hold_last_still, softmax
from dqlm.selection.selecting import CandidateSelection
from dqlm.settings import Settings
from dqlm.storage.schema import BY_NAME

Migrations = Mapping[str, Callable[..., Any]]
"""By the kind's saved name. Each takes the saved fields as keywords."""


def _today(name: str, **saved: Any) -> Any:
    kind = BY_NAME[name]
    return kind.make(**{kind.fields[key]: entry for key, entry in saved.items()})


def _filter(quantiles: Any, **rest: Any) -> Any:
    return _today("filter", likelihood=AsymmetricLaplace(quantiles), **rest)


def _filters(**old: Any) -> StatedModel:
    """They kept a joint fit's departures even beside separate quantiles, and an error shape."""
    own, median = old["separate"], old["median"]
    lanes, sd = own or median, np.sqrt(np.pi / 2) * old["mean_absolute_noise"]
    # An offset that leaves the next one-step quantiles about where those filters put them
    F = np.concatenate([part.block.F[-1] for part in old["layout"].parts])
    spread = median.volatility.ahead(median.recent, 1).item()
    q = (lanes.C + median.volatility.gain(spread) * lanes.W) @ F @ F
    offset = scores(lanes.likelihood.tau) * np.sqrt(1 + q / (spread * sd) ** 2)
    departures = (None if own else old["departures"]), old["departure_states"]
    predictor = Predictor(median, own, np.full(len(offset), sd), offset, *departures)
    return StatedModel(old["layout"], old["scaling"], predictor, old["method"], Settings())


def _scores(ensemble: Any) -> Floats:
    """The members had a whole and a recent log score."""
    return ensemble.running[:, robust_filter.TOTAL_SCORE :] @ (0.3, 0.35)


def _choice(ensemble: Any, transforms: Any) -> CandidateSelection:
    weights = np.bincount(
        ensemble.scaling_index, softmax(_scores(ensemble)), len(transforms)
    ).astype(float)
    return CandidateSelection(ensemble.layout, transforms, ensemble.scalings, weights)


def _forecaster(
    filters: Any, ensemble: Any, filters_weight: float, tally: Any = None, climate: Any = None,
    **place: Any,
) -> Forecaster:  # fmt: skip
    """A monitor kept no ensemble, and goes on with its filters."""
    if ensemble is None:
        return Forecaster(**place, model=filters)
    logged = any(scaling.transform.name == "log" for scaling in ensemble.scalings)
    place["support"] = replace(place["support"], positive=logged and not place["support"].counts)
    return Forecaster(**place, model=_automatic(ensemble, tally, climate, place))


def _automatic(old: Any, tally: Any, climate: Any, place: Any) -> AutomaticModel:
    """The members had a transform each. Those of the heaviest go on, and what was known of the
    errors and the long-run mean starts the parts that now learn them."""
    settings, weights = Settings(), softmax(_scores(old))
    kind = int(np.bincount(old.scaling_index, weights).argmax())
    (own,) = np.nonzero(old.scaling_index == kind)
    rows = np.append(own, own[weights[own].argmax()])
    m, C, running = old.mean[rows], old.covariance[rows], old.running[rows, :-1]
    running[:, robust_filter.TOTAL_SCORE] = _scores(old)[rows]
    candidates, weights = old.candidates.select(rows), np.append(weights[own], 0.0)
    hold_last_still(candidates, m, C)
    C[-1, LEVEL, LEVEL] += 100.0
    running[-1, robust_filter.TOTAL_SCORE] -= 100.0  # It has predicted nothing yet.
    if climate is not None:
        m[-1, LEVEL], C[-1, LEVEL, LEVEL] = climate.coefficients[kind, 0], 0.01
        running[-1, : robust_filter.COUNT] = climate.variances[kind]
    lagged, weights = np.repeat(m[:, None], BANDS, axis=1), weights / weights.sum()
    ensemble = Ensemble(candidates, m, C, running, lagged, weights, 0)

    errors, shape = ErrorQuantiles.at_prior(old.layout, settings), old.error_shape
    scale = ensemble.scale
    errors.squares[:] = weights @ running[:, robust_filter.RECENT] / scale
    found = shape.scale * student(GRID, shape.df) + np.interp(GRID, _OLD_GRID, shape.gap)
    prior = quantile_prior(settings)
    weight = ensemble.count * prior.tau * (1 - prior.tau) / prior.sigma**2
    kept = ensemble.count / (ensemble.count + settings.quantile_prior_count)
    sums = weight, weight * (found - prior.d), weight, kept * (found - prior.d)
    errors.quantiles[:, :, regression.INTERCEPT] = np.column_stack(sums)
    horizons = HorizonErrors()
    if climate is not None:
        trend = ensemble.trend_ahead(CENTRES)[1]
        _revert(horizons.moments, (trend - trend[0])[1:-1], climate.variances[kind] / scale - 1)
    histogram = None
    # Its rows 0, 2 and 3 had the discounts 0.999, 0.95 and 0.9. It served while a fifth was 0.
    if tally is not None and tally.counts[2, 0] >= 0.2 * tally.counts[2].sum():
        running = np.array([tally.losses.min(), tally.losses.min(), 0.5])  # No lead in loss yet
        histogram = DiscountedHistogram(tally.unit, tally.counts[[3, 0]], running)
    parts = ensemble, errors, horizons, histogram, settings
    return AutomaticModel(old.layout, old.scalings[kind], place["quantiles"], *parts)


def _revert(moments: Floats, growth: Floats, room: float) -> None:
    """Fill the bands with 100 origins of the mean-reverting process that format 1 assumed."""
    kept = np.exp(-growth / max(room, 1e-9))
    moments[:, band.COUNT] = 100.0 * np.array(WIDTHS)
    moments[:, band.SQUARE], moments[:, band.XX] = 1 + max(room, 0) * (1 - kept), 1 + room
    moments[:, band.ONE_STEP_SQUARE] = moments[:, band.PRECISION] = 1.0
    moments[:, band.BETA] = moments[:, band.ORIGIN_BETA] = 1 - np.sqrt(kept)
    moments[:, band.XE] = moments[:, band.BETA] * moments[:, band.XX]


_OLD_GRID = np.linspace(-3.25, 3.25, 27)


def _joint_posterior(median: Any, departure: Any, departure_states: Any, **rest: Any) -> Any:
    """Such a posterior replaced the error of the median's mean whenever it was read."""
    if getattr(median, "one_step", None) is None:
        median, departure = _level_alone(median, 0.0), _level_alone(departure, 1.0)
        ratio = median.covariance.item() / max(departure.covariance.item(), 1e-300)
        departure = replace(departure, leader=median, correlation=min(ratio**0.5 / 2, 1.0))
    parts = {"median": median, "departure": departure, "departure_states": departure_states}
    return _today("joint-posterior", **parts, **rest)


def _level_alone(posterior: Any, factor: float) -> Sandwich:
    """The level is the first state that always counts once, and feeds only itself."""
    design = getattr(posterior, "space", posterior).design
    rows, columns, values = design.G
    kept = (rows == columns) & (values == 1).all(axis=0)
    states = np.setdiff1d(columns[kept], columns[~kept & values.any(axis=0)])
    level, one = states[(design.F[:, states] == 1).all(axis=0)][:1], np.ones((1, 1))
    return Sandwich(posterior, level, one, 0 * one, factor * one)


_FORMAT_1: Migrations = {
    "joint-posterior": _joint_posterior,
    "filter": _filter,
    "filters": _filters,
    "choice": _choice,
    "forecaster": _forecaster,
    **dict.fromkeys(["ensemble", "error-shape", "tally", "climate"], SimpleNamespace),
}

MIGRATIONS: dict[int, Migrations] = {1: _FORMAT_1, 2: {}}
"""By the format that they read."""
