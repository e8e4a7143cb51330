"""A fitted model's filters after the last observation, which continue it and forecast from it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import calibrate
from dqlm.engines.filter_state import FilterState
from dqlm.engines.inference import Inference
from dqlm.engines.joint.one_step import Predictions, predict_jointly
from dqlm.engines.residuals import widening
from dqlm.engines.space import Problem, StateSpace, restrict
from dqlm.errors import InputError
from dqlm.forecasting.distribution import PredictiveDistribution, Source, View
from dqlm.forecasting.error_quantiles import ErrorQuantiles, fit_error_quantiles, normal_scores
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Compiled
from dqlm.spec.layout import Layout
from dqlm.spec.model_spec import quantile_levels
from dqlm.spec.response import Scaling

_OWN_PATH = 150
"""Observations at which a quantile's own path and the shape that all share weigh the same."""


@dataclass(frozen=True)
class FilterForecaster:
    layout: Layout
    scaling: Scaling
    median: FilterState
    typical: float
    """The mean absolute noise."""
    departures: FilterState | None
    """Each quantile's distance from the median, in units of the median's one-step width."""
    shared: Ints
    """The median's states that the departures' stand for."""
    trust: float
    """How far forecasts follow the departures."""
    separate: FilterState | None
    """Each quantile's own filter, if they were not fitted jointly."""
    shape: ErrorQuantiles
    method: str

    def advance(self, window: Window, continuous: Floats) -> tuple["FilterForecaster", Floats]:
        """Take in the window's values: in the user's units, jittered, and NaN where left out.

        Also return the one-step quantiles, (steps, quantiles), in order, in the user's units.
        """
        if self.method == "bayes-linear":
            raise InputError("A fit by method='bayes-linear' cannot be continued. Use 'ep'.")
        design, y = self.layout.design(window), self.scaling.scale(continuous)
        median, filtered = self.median.advance(design, y)
        mean, spread = filtered.mean[0], filtered.spread[0]
        width = spread * widening(self.typical * spread, filtered.variance[0])
        departures, separate, one_step = self.departures, self.separate, mean[None]
        if departures is not None:
            departures, own = departures.advance(restrict(design, self.shared), (y - mean) / width)
            one_step = mean + width * own.mean
        if separate is not None:
            separate, own = separate.advance(design, y, (median.noise, spread))
            one_step = own.mean
        advanced = replace(self, median=median, departures=departures, separate=separate)
        return advanced, self.scaling.unscale(np.sort(one_step.T, axis=1))

    def widened(self, factor: float) -> "FilterForecaster":
        """With the state's variance multiplied, so that it follows a change quickly."""
        separate = self.separate and replace(self.separate, C=self.separate.C * factor)
        median = replace(self.median, C=self.median.C * factor)
        return replace(self, median=median, separate=separate)

    def predict(self, window: Window) -> PredictiveDistribution[View]:
        design = self.layout.design(window)
        spread = self.median.noise.ahead(self.median.recent, design.steps)[:, 0]
        space = self.median.ahead(design, self.median.noise.gain(spread))
        mean, variance = _moments(space)
        unit = math.sqrt(math.pi / 2) * self.typical
        noise = (unit * spread) ** 2
        sd = np.sqrt(np.maximum(variance[0], 0) + noise)
        own = None
        if self.departures is not None:
            z = normal_scores(self.departures.likelihood.tau)
            distances = _moments(self.departures.ahead(restrict(design, self.shared)))[0]
            own = z, self.trust * (distances.T / unit - self.shape.at(z))
        view = View(1.0, self.scaling, mean[0], sd, self.shape, np.minimum(sd[0] / sd, 1.0), own)
        return PredictiveDistribution((view,), partial(list, [Source(1.0, space, noise)]))


def _moments(space: StateSpace) -> tuple[Floats, Floats]:
    lanes, missing = len(space.m0), np.full((1, space.design.steps), np.nan)
    filtered = filtering.run(
        Problem(space, missing, AsymmetricLaplace(np.full(lanes, 0.5)), np.ones((1, 1)))
    )
    return filtered.mean, filtered.variance


def _predictions(compiled: Compiled, inference: Inference) -> Predictions:
    """A joint fit has made them already. After another, the median may not even be fitted."""
    if inference.predictions is not None:
        return inference.predictions
    system, y, screened = compiled.system, compiled.response.values, inference.screened
    calibration = inference.calibration or calibrate(system, y, screened, system.scale is None)
    taus = np.array(quantile_levels(compiled.spec))
    return predict_jointly(system, y, taus, screened, calibration)[0]


def filter_forecaster(compiled: Compiled, inference: Inference) -> FilterForecaster:
    predictions = _predictions(compiled, inference)
    errors = predictions.residuals / (math.sqrt(math.pi / 2) * predictions.typical)
    count = int(np.isfinite(errors).sum())
    return FilterForecaster(
        compiled.system.layout,
        compiled.response.scaling,
        predictions.median,
        predictions.typical,
        predictions.departures,
        np.zeros(0, np.int64) if predictions.chosen is None else predictions.chosen.states,
        count / (count + _OWN_PATH),
        inference.separate,
        fit_error_quantiles(errors[min(compiled.system.size, count // 3) :]),
        inference.engine.method,
    )
