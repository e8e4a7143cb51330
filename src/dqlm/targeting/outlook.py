"""One model's yearly paths and forecast, whatever the step that it was fitted on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.distribution import SampledDistribution
from dqlm.results.fit import Fit, results_of
from dqlm.results.forecast import Forecast, prediction_of
from dqlm.results.frames import as_observed, checked_level, long_frame
from dqlm.results.prediction import Prediction
from dqlm.series import Series
from dqlm.targeting.years import years_of

_BAND = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Outlook:
    fit: Fit
    observed: Series
    """The yearly values, in the units of the results."""
    forecast: Forecast
    paths: Callable[[float], pd.DataFrame]
    """From a band's level to time, quantile, estimate, lower, upper, for past and future years."""
    is_stated: bool = False


def stated_outlook(fit: Fit, horizon: int) -> Outlook:
    """A stated model of the yearly values projects and forecasts from its own posterior."""
    paths = partial(_fitted_and_projected, fit, horizon)
    return Outlook(fit, results_of(fit).observed, fit.forecast(horizon), paths, True)


def _fitted_and_projected(fit: Fit, horizon: int, level: float) -> pd.DataFrame:
    frames = fit.to_frame(level=level), fit.project(horizon).to_frame(level=level)
    return pd.concat([frame[["time", "quantile", *_BAND]] for frame in frames], ignore_index=True)


def automatic_outlook(fit: Fit, yearly: Series, horizon: int, aggregate: str) -> Outlook:
    """The path ahead is the forecast's own median. A year of shorter steps adds up sample paths,
    after the part of it that has been seen."""
    results = results_of(fit)
    observed = as_observed(fit.model, yearly)
    series = results.series
    years = np.asarray(yearly.calendar.times(0, len(yearly) + horizon))
    most = int((series.calendar.steps_per_year or 1) * (horizon + 2))
    of_steps = years_of(series.calendar, 0, len(series) + most)
    of_steps = of_steps[of_steps <= years[-1]]
    weights = 1.0 * (of_steps[:, None] == years)
    if aggregate == "mean":
        weights /= np.maximum(weights.sum(axis=0), 1)
    past = weights[: len(series)]
    future = weights[len(series) :, len(yearly) :]
    if series.calendar == yearly.calendar:
        forecast = fit.forecast(horizon)
    else:
        ahead = prediction_of(fit.forecast(max(len(future), 1)))
        values = results.observed.values
        median = fit.to_frame().query("quantile == 0.5")["estimate"].to_numpy()
        missing = np.isnan(values)
        begun = past[:, len(yearly) :]
        seen = np.where(missing, median, values) @ begun
        sd = np.nanstd(values - median) * np.sqrt(missing @ begun**2)
        totals = SampledDistribution.of(partial(_yearly_paths, ahead, seen, sd, future))
        support = replace(ahead.support, counts=False)
        prediction = Prediction(yearly.calendar, len(yearly), horizon, totals, support)
        forecast = Forecast(fit.quantiles, prediction, series.name, observed)
    paths = partial(_fitted_and_forecast, fit, forecast, past[:, : len(yearly)], years)
    return Outlook(fit, observed, forecast, paths)


def _yearly_paths(
    ahead: Prediction,
    seen: Floats,
    sd: Floats,
    weights: Floats,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """`seen` is each year's part so far, and `sd` the doubt from its missing steps."""
    steps = ahead.support.restrict(ahead.distribution.paths(count, rng))
    return np.asarray(rng.normal(seen, sd, (count, len(sd))) + steps[:, : len(weights)] @ weights)


def _fitted_and_forecast(
    fit: Fit, forecast: Forecast, weights: Floats, years: Ints, level: float
) -> pd.DataFrame:
    levels = fit.quantiles
    tail = (1 - checked_level(level)) / 2
    steps = fit.to_frame(level=level)[_BAND].to_numpy().reshape(len(weights), len(levels), 3)
    sums = np.tensordot(weights, steps, (0, 0))
    middle = levels.index(0.5)
    # The noise of n steps adds up to √n times one's, which is the distance between quantiles.
    distances = sums[:, :, :1] - sums[:, [middle], :1]
    offsets = distances / np.sqrt(np.count_nonzero(weights, axis=0))[:, None, None]
    past = sums - distances + offsets
    ahead = prediction_of(forecast)
    future = ahead.quantiles((tail, 0.5, 1 - tail))[:, None, [1, 0, 2]]
    if fit.model.transform == "log":
        future = future * (past[-1, :, :1] / past[-1, middle, 0])
    else:
        future = np.clip(future + offsets[-1], ahead.support.lower, ahead.support.upper)
    columns = dict(zip(_BAND, np.moveaxis(np.vstack([past, future]), -1, 0), strict=True))
    return long_frame({"time": years, "quantile": levels}, columns)
