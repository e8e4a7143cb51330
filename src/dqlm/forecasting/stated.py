"""A stated model's forecaster: its own filters, continued from the last observation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.prediction import Predictor
from dqlm.errors import InputError
from dqlm.forecasting.distribution import (
    GaussianErrors,
    PredictiveDistribution,
    normal_scores,
    student,
)
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.layout import Layout
from dqlm.spec.response import Scaling

_PRIOR_RUN = 0.25
"""The weight of a step's sd in a tail's slope, as a distance in standard deviations."""


@dataclass(frozen=True)
class InterpolatedQuantiles:
    """Each step's quantile function: exact at the fitted levels, and between and beyond them
    linear in a Student-t's quantile. A tail goes on at the mean slope of its own side."""

    scaling: Scaling
    scores: Floats
    """The fitted levels, as increasing normal scores."""
    values: Floats
    """(steps, levels), in order, in working units."""
    sd: Floats
    df: float

    def quantiles(self, z: Floats) -> Floats:
        unit = student(np.ones(1), self.df)
        knots, at = student(self.scores, self.df) / unit, student(z, self.df) / unit
        shares = np.array([np.interp(at, knots, row) for row in np.eye(len(knots))])
        working, middle = self.values @ shares, np.abs(knots).argmin()
        for end, beyond in (0, np.minimum(at - knots[0], 0)), (-1, np.maximum(at - knots[-1], 0)):
            rise = np.abs(self.values[:, end] - self.values[:, middle]) + _PRIOR_RUN * self.sd
            working += np.outer(rise / (abs(knots[end] - knots[middle]) + _PRIOR_RUN), beyond)
        return self.scaling.unscale(working)


@dataclass(frozen=True)
class StatedModel:
    layout: Layout
    scaling: Scaling
    predictor: Predictor
    method: str
    settings: Settings

    def advance(self, window: Window, continuous: Floats) -> tuple["StatedModel", Floats]:
        """Take in the window's values: in the user's units, jittered, and NaN where left out.

        Also return the one-step quantiles, (steps, quantiles), in order, in the user's units.
        """
        if self.method == "bayes-linear":
            raise InputError("A fit by method='bayes-linear' cannot be continued. Use 'ep'.")
        design, y = self.layout.design(window), self.scaling.scale(continuous)
        predictor, one_step = self.predictor.advance(design, y)
        return replace(self, predictor=predictor), self.scaling.unscale(np.sort(one_step.T, axis=1))

    def widened(self, factor: float) -> "StatedModel":
        """With the state's variance multiplied, so that it follows a change quickly."""
        return replace(self, predictor=self.predictor.widened(factor))

    def predict(self, window: Window) -> PredictiveDistribution:
        design, z = self.layout.design(window), normal_scores(self.predictor.taus)
        quantiles, median, sd = self.predictor.ahead(design)
        values, above = np.sort(quantiles.T, axis=1), int(np.searchsorted(z, 0))
        if self.predictor.departures is not None and z.all():
            # A joint fit knows its median, asked for or not. It must not displace a fitted level.
            low = values[:, :above].max(axis=1, initial=-np.inf)
            median = np.clip(median, low, values[:, above:].min(axis=1, initial=np.inf))
            z, values = np.insert(z, above, 0), np.insert(values, above, median, axis=1)
        steps = InterpolatedQuantiles(self.scaling, z, values, sd, self.settings.tail_df)
        errors = GaussianErrors(1.0, *self.predictor.gaussian(design))
        return PredictiveDistribution(steps.quantiles, partial(list, [errors]))
