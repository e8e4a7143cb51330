"""A stated model's forecaster: its own filters, continued from the last observation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dqlm.arrays import Floats, Ints, median
from dqlm.engines.outliers import run_lengths
from dqlm.engines.prediction import Predictor
from dqlm.errors import InputError
from dqlm.forecasting.distribution import (
    GaussianErrors,
    PredictiveDistribution,
    normal_scores,
    student,
)
from dqlm.forecasting.explanation import Parts, Ranges, carried_back, state_parts
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.layout import Design, Layout
from dqlm.spec.response import Scaling

_SHIFT_RUN = 4
"""One error moves a filter only so far, however large it is, so a new level would take it hundreds
of steps. After this many large ones in a row, the level goes to the latest value."""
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


def _signed_runs(z: Floats, before: int, settings: Settings) -> Ints:
    """How many standardised errors in a row are large and on one side, with that side's sign."""
    limit = settings.shift_limit
    return run_lengths(z > limit, max(before, 0)) - run_lengths(z < -limit, max(-before, 0))


@dataclass(frozen=True)
class StatedModel:
    layout: Layout
    scaling: Scaling
    predictor: Predictor
    method: str
    settings: Settings
    level: int | None = None
    """The state that a run of large errors shifts, if any does."""
    run: int = 0
    """The latest of `_signed_runs`."""

    def advance(self, window: Window, continuous: Floats) -> tuple["StatedModel", Floats]:
        """Take in the window's values: in the user's units, jittered, and NaN where left out.

        Also return the one-step quantiles, (steps, quantiles), in order, in the user's units.
        """
        if self.method == "bayes-linear":
            raise InputError("A fit by method='bayes-linear' cannot be continued. Use 'ep'.")
        y, model, pieces, done = self.scaling.scale(continuous), self, [], 0
        size = len(y)
        while done < len(y):
            part = window.part(window.start + done, min(window.start + done + size, window.stop))
            model, one_step = StatedModel._until_shift(model, part, y[done : done + size])
            pieces.append(one_step.T)
            done += one_step.shape[1]
            size = 2 * one_step.shape[1] + 200  # What follows a shift is filtered again.
        return model, self.scaling.unscale(np.sort(np.concatenate(pieces), axis=1))

    def _until_shift(self, window: Window, y: Floats) -> tuple["StatedModel", Floats]:
        """Take in y, as far as the first level shift."""
        predictor, one_step, (centre, sd) = self.predictor.advance(self.layout.design(window), y)
        (seen,) = (y == y).nonzero()
        if self.level is None or not len(seen):
            return replace(self, predictor=predictor), one_step
        runs = _signed_runs(((y - centre) / sd)[seen], self.run, self.settings)
        if np.abs(runs).max() < _SHIFT_RUN:
            return replace(self, predictor=predictor, run=int(runs[-1])), one_step
        steps = int(seen[(np.abs(runs) >= _SHIFT_RUN).argmax()]) + 1
        design = self.layout.design(window.part(window.start, window.start + steps))
        predictor = self.predictor.advance(design, y[:steps])[0]
        predictor = predictor.shifted(self.level, design.F[-1], y[steps - 1], sd[steps - 1] ** 2)
        return replace(self, predictor=predictor, run=0), one_step[:, :steps]

    def watching(self, level: int, F: Floats, y: Floats, centre: Floats) -> "StatedModel":
        """Let the level shift from now on, and at once if the values that were fitted end in a
        shift. F is the last step's, and `centre` the middle of each one-step forecast."""
        errors = (y - centre)[y == y]
        errors -= median(errors)
        sd = median(np.abs(errors)) / 0.6745
        run = int(_signed_runs(errors / (sd or np.inf), 0, self.settings)[-1])
        if abs(run) < _SHIFT_RUN or np.isnan(y[-1]):
            return replace(self, level=level, run=run)
        return replace(self, level=level, predictor=self.predictor.shifted(level, F, y[-1], sd**2))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.layout.columns

    def widened(self, factor: float) -> "StatedModel":
        """With the state's variance multiplied, so that it follows a change quickly."""
        return replace(self, predictor=self.predictor.widened(factor))

    def predict(self, window: Window) -> PredictiveDistribution:
        design, z = self.layout.design(window), normal_scores(self.predictor.taus)
        quantiles, median, sd = self.predictor.ahead(design)
        values, above = np.sort(quantiles.T, axis=1), int(np.searchsorted(z, 0))
        if self.predictor.departures is not None and self.layout.trend and z.all():
            # A joint fit knows its median, asked for or not. It must not displace a fitted level.
            low = values[:, :above].max(axis=1, initial=-np.inf)
            median = np.clip(median, low, values[:, above:].min(axis=1, initial=np.inf))
            z, values = np.insert(z, above, 0), np.insert(values, above, median, axis=1)
        if len(z) > 1 and 0 in (z[0], z[-1]):
            # With levels on one side only, the other mirrors them. A guess of another width
            # there would move the mean, and a total adds that up.
            (middle,), side = np.flatnonzero(z == 0), np.flatnonzero(z)
            mirrored = 2 * values[:, [middle]] - values[:, side]
            z, values = np.sort(np.append(z, -z[side])), np.sort(np.hstack([values, mirrored]))
        steps = InterpolatedQuantiles(self.scaling, z, values, sd, self.settings.tail_df)
        errors = GaussianErrors(*self.predictor.gaussian(design), *self.predictor.clustering)
        parts = partial(self._parts, design, errors.space.m0[0], median)
        return PredictiveDistribution(steps.quantiles, errors.errors, parts=parts)

    def _parts(self, design: Design, m: Floats, centre: Floats, ranges: Ranges) -> Parts:
        parts = state_parts(self.layout, design, m, ranges)
        return carried_back(parts, centre, self.scaling.unscale)
