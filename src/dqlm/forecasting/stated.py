"""A stated model's forecaster: its own filters, continued from the last observation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from dqlm.arrays import Floats, Ints, median
from dqlm.engines.error_law import ErrorLaw
from dqlm.engines.inference import Inference
from dqlm.engines.outliers import run_lengths
from dqlm.engines.prediction import Predictor
from dqlm.errors import InputError
from dqlm.forecasting.climate import LATEST, Climate
from dqlm.forecasting.distribution import (
    GaussianErrors,
    PredictiveDistribution,
    heaviest_tail,
    normal_scores,
)
from dqlm.forecasting.explanation import Parts, Ranges, carried_back, state_parts
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.components import Autoregressive, Seasonal, Trend
from dqlm.spec.layout import Design, Layout
from dqlm.spec.response import Scaling

_SHIFT_RUN = 4
"""One error moves a filter only so far, however large it is, so a new level would take it hundreds
of steps. After this many large ones in a row, the level goes to the latest value."""


def _signed_runs(z: Floats, before: int, settings: Settings) -> Ints:
    """How many standardised errors in a row are large and on one side, with that side's sign."""
    limit = settings.shift_limit
    return run_lengths(z > limit, max(before, 0)) - run_lengths(z < -limit, max(-before, 0))


def one_step_centre(inference: Inference) -> Floats | None:
    """A tail's one-step quantile moves with the spread, so the centre needs one on each side."""
    z = normal_scores(each.tau for each in inference.estimates)
    if z[0] > 0 or z[-1] < 0:
        return None
    shares = np.array([np.interp(0.0, z, row) for row in np.eye(len(z))])
    return np.asarray(shares @ np.array([each.one_step for each in inference.estimates]))


class Errors(NamedTuple):
    """What some steps say of the level, in working units."""

    y: Floats
    z: Floats
    """The standardised one-step errors, and NaN where they say nothing."""
    variance: Floats
    """That of a level which is set to y."""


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
    climate: Climate | None = None
    record: float = np.inf
    """The largest size of a value, if it bounds the tails."""

    def after(self, y: Floats, one_step: Floats) -> "StatedModel":
        """For a `level` whose W was calibrated to y, and so says nothing of the long run, or
        without one, for a model in which nothing moves.

        `one_step` has the fit's one-step quantiles, (levels, steps).
        """
        terms = [part.component for part in self.layout.parts]
        climate = None
        periods = [term.period for term in terms if isinstance(term, Seasonal)]
        if all(isinstance(term, Trend | Seasonal | Autoregressive) for term in terms):
            climate = None if self.layout.shocks else Climate.of(y, periods)
        if climate is not None:
            steps = min(9 * len(y) // 10, LATEST)  # At first the filters were still learning.
            leads = self._leads(climate, y[-steps:], one_step[:, -steps:], -steps)
            climate = replace(climate, lead=float(leads[-1]))
        # On a log scale errors multiply, and a slope's add up twice over.
        has_slope = any(isinstance(term, Trend) and term.order > 1 for term in terms)
        is_bounded = self.level is not None and (has_slope or self.scaling.transform.power < 0.5)
        record = float(np.nanmax(self._sizes(y))) if is_bounded else np.inf
        return replace(self, climate=climate, record=record)

    def _leads(self, climate: Climate | None, y: Floats, one_step: Floats, first: int) -> Floats:
        """`Climate.leads`. A spread that moves has already refuted the climate."""
        predictor = self.predictor
        law = self.predictor.law
        if climate is None or law is None or predictor.clustering[1]:
            return np.zeros(len(y) + 1)
        far = climate.tail_scores
        outermost = normal_scores(predictor.taus[[0, -1]])
        beyond = predictor.noise_sd[0] * (np.interp(far, *law) - np.interp(outermost, *law))
        return climate.leads(y, one_step[[0, -1]].T + beyond, first)

    def advance(self, window: Window, continuous: Floats) -> tuple[Self, Floats]:
        """Take in the window's values: in the user's units, jittered, and NaN where left out.

        Also return the one-step quantiles, (steps, quantiles), in order, in the user's units.
        """
        if self.method == "bayes-linear":
            raise InputError("A fit by method='bayes-linear' cannot be continued. Use 'ep'.")
        model = self
        pieces = []
        done = 0
        size = len(continuous)
        while done < len(continuous):
            part = window.part(window.start + done, min(window.start + done + size, window.stop))
            model, one_step = StatedModel._until_shift(model, part, continuous[done : done + size])
            pieces.append(one_step)
            done += len(one_step)
            size = 2 * len(one_step) + 200  # What follows a shift is filtered again.
        return model, np.concatenate(pieces)

    def _until_shift(self, window: Window, continuous: Floats) -> tuple[Self, Floats]:
        """Take in the values, as far as the first level shift."""
        model, one_step, errors = self._filtered(window, continuous)
        (seen,) = (errors.z == errors.z).nonzero()
        if self.level is None or not len(seen):
            return model, one_step
        runs = _signed_runs(errors.z[seen], self.run, self.settings)
        if np.abs(runs).max() < _SHIFT_RUN:
            return replace(model, run=int(runs[-1])), one_step
        last = int(seen[(np.abs(runs) >= _SHIFT_RUN).argmax()])
        window = window.part(window.start, window.start + last + 1)
        model = self._filtered(window, continuous[: last + 1])[0]
        F = self.layout.design(window).F
        model = replace(model, climate=model.climate and replace(model.climate, lead=0.0))
        model = StatedModel._shifted(model, F[-1], errors.y[last], errors.variance[last])
        return model, one_step[: last + 1]

    def _filtered(self, window: Window, continuous: Floats) -> tuple[Self, Floats, Errors]:
        """As `advance`, if the level does not shift."""
        y = self.scaling.scale(continuous)
        predictor, working, moments = self.predictor.advance(self.layout.design(window), y)
        centre, sd, state_sd = moments
        z = normal_scores(predictor.taus)
        records = np.fmax.accumulate(np.append(self.record, self._sizes(y)))
        leads = self._leads(self.climate, y, working, 0)
        climate = self.climate
        working = np.sort(working.T, axis=1)
        one_step = self._restored(working, z, centre, state_sd, records[:-1], leads[:-1])
        if climate is not None:
            climate = replace(climate, passed=climate.passed + len(y), lead=float(leads[-1]))
        model = replace(self, predictor=predictor, climate=climate, record=float(records[-1]))
        return model, one_step, Errors(y, (y - centre) / sd, sd**2)

    def _shifted(self, F: Floats, value: float, variance: float) -> Self:
        assert self.level is not None
        predictor = self.predictor.shifted(self.level, F, value, variance)
        climate = self.climate and self.climate.at_level(value)
        return replace(self, predictor=predictor, run=0, climate=climate)

    def watching(
        self, F: Floats, y: Floats, centre: Floats, sampling_variance: Floats | float = 0.0
    ) -> Self:
        """Shift the level at once if the values that were fitted end in a shift. F is the last
        step's, and `centre` the middle of each one-step forecast."""
        errors = y - centre
        if not (seen := errors == errors).any():
            return self
        errors = errors[seen] - median(errors[seen])
        least = np.broadcast_to(sampling_variance, len(y))[seen] ** 0.5
        sd = np.maximum(median(np.abs(errors)) / 0.6745, least)
        run = int(_signed_runs(errors / np.where(sd > 0, sd, np.inf), 0, self.settings)[-1])
        if abs(run) < _SHIFT_RUN or not seen[-1]:
            return replace(self, run=run)
        return self._shifted(F, y[-1], sd[-1] ** 2)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.layout.columns

    def widened(self, factor: float) -> "StatedModel":
        """With the state's variance multiplied, so that it follows a change quickly."""
        climate = self.climate and replace(self.climate, lead=0.0)
        return replace(self, predictor=self.predictor.widened(factor), climate=climate)

    def predict(self, window: Window) -> PredictiveDistribution:
        design = self.layout.design(window)
        z = normal_scores(self.predictor.taus)
        quantiles, centre, sd, state_sd = self.predictor.ahead(design)
        law = self.predictor.law or ErrorLaw.usual(z)
        values = np.sort(quantiles.T, axis=1)
        above = int(np.searchsorted(z, 0))
        if self.predictor.departures is not None and self.layout.trend and z.all():
            # A joint fit knows its median, asked for or not. It must not displace a fitted level.
            low = values[:, :above].max(axis=1, initial=-np.inf)
            median = np.clip(centre, low, values[:, above:].min(axis=1, initial=np.inf))
            z = np.insert(z, above, 0)
            values = np.insert(values, above, median, axis=1)
        working = partial(law.quantiles, fitted=z, values=values, centre=centre, sd=sd)
        errors = GaussianErrors(*self.predictor.gaussian(design), *self.predictor.clustering)
        parts = partial(self._parts, design, errors.space.m0[0], centre)
        steps = partial(self._ahead, working, centre, state_sd)
        return PredictiveDistribution(steps, errors.errors, parts=parts)

    def _ahead(
        self, working: Callable[[Floats], Floats], centre: Floats, state_sd: Floats, z: Floats
    ) -> Floats:
        lead = self.climate.lead if self.climate else 0.0
        return self._restored(working(z), z, centre, state_sd, self.record, lead)

    def _restored(
        self,
        working: Floats,
        z: Floats,
        centre: Floats,
        state_sd: Floats,
        record: Floats | float,
        lead: Floats | float,
    ) -> Floats:
        """The filters' quantiles, (steps, z), as far as the past bears them out, in the user's
        units."""
        if self.climate is not None:
            working = self.climate.blended(working, z, state_sd, lead)
        values = self.scaling.unscale(working)
        if self.record == np.inf:
            return values
        size = np.maximum(self._sizes(centre), record)
        shift = self.scaling.transform.shift
        # Only on a log scale do errors keep pace with a level that leaves the record behind.
        # Otherwise they are a share of how far it has gone.
        is_log = self.scaling.transform.power < 0.5
        unit = size if is_log else np.maximum((size - record) / 4, record)
        most = size[:, None] + unit[:, None] * (heaviest_tail(ndtr(-np.abs(z))) - 1)
        return np.clip(values, -most - shift, most - shift)

    def _sizes(self, working: Floats) -> Floats:
        return np.abs(self.scaling.unscale(working) + self.scaling.transform.shift)

    def _parts(self, design: Design, m: Floats, centre: Floats, ranges: Ranges) -> Parts:
        parts = state_parts(self.layout, design, m, ranges)
        return carried_back(parts, centre, self.scaling.unscale)
