"""What the combiner and the calibrator are told about each forecast, free of units.

The reference is the experts' average with weights ∝ loss^−η. Locations are measured from its
forecast, and sizes against its long-run mean absolute error, σ.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import sample_quantiles
from dqlm.forecasting.experts.ensemble import Ensemble
from dqlm.forecasting.experts.protocol import LEVELS, MEDIAN, TAILS, discounted
from dqlm.forecasting.features import columns, log_ratio, signed_log
from dqlm.forecasting.panel_record import NO_PANEL, PanelRecord
from dqlm.forecasting.prior import softmax
from dqlm.forecasting.spread import LEAST_SIZE, Predictors, fit_spread
from dqlm.forecasting.track_record import (
    FIRST_PHASE,
    LONG,
    MEDIUM,
    MEMORIES,
    ORIGINS,
    PHASES,
    SECOND_PHASE,
    SHORT,
    judging_seasons,
    tail_losses,
    track_record,
)
from dqlm.forecasting.weights import log_weights
from dqlm.kernels.losses import WEIGHING

_MAIN_MEMORIES = [MEDIUM, LONG, SHORT, FIRST_PHASE, SECOND_PHASE]
_PANEL_ERRORS = 4.0
"""How many of a series' errors the panel's mean counts as, until it has so many of its own."""
_PRIOR_ERRORS = 0.05
"""A memory leans on the long one by so many errors, and that on the one-step errors."""
_FARTHEST = 200.0
"""In σ. After nearly exact forecasts, σ is raised until every median lies within this."""
_SHOWN = [1, 3, 5, MEDIAN, 9, 11, 13]
"""The levels at which a distribution's shape is described."""


class Traits(NamedTuple):
    """What each series' scale means, (series,), in working units."""

    power: Floats
    floor: Floats
    """Zero, if the series cannot go below it, and otherwise −∞."""
    relative: Floats
    """A change as large as the series' usual level."""
    resolution: Floats
    """A change of one count, or 0."""


class Evidence(NamedTuple):
    """The arrays start with (series, forecasts)."""

    centre: Floats
    sigma: Floats
    context: Floats  # (features,)
    experts: Floats  # (experts, features)
    log_weights: Floats  # (experts,): the reference's
    medians: Floats  # (experts,)
    tables: Floats  # (histograms, levels)
    tails: Floats  # (histograms, features)
    shifts: Floats  # (estimates,): of the median error
    sizes: Floats  # (estimates,): logs of estimates of the error's size
    gaps: Floats  # (samples, levels − 1): between the quantiles of samples of past errors
    beyond: Floats  # (1,): the log of the horizon over that of the past errors


class Judge:
    """Gathers the evidence for any of a batch's forecasts."""

    def __init__(
        self, ensemble: Ensemble, traits: Traits, cuts: Floats, panel: PanelRecord = NO_PANEL
    ) -> None:
        """`cuts` are what was cut from wild values. Each is told only once a later value can show
        whether it began a new level. Until then it is taken for an outlier."""
        self.ensemble = ensemble
        self.cuts = cuts
        self.panel = panel
        self.traits = Traits(*(each[:, None] for each in traits))
        z = ensemble.working.z
        errors = ensemble.filters.errors
        self.one_step_errors = np.nan_to_num(errors)
        self.predictors = Predictors(ensemble.working, errors, judging_seasons(ensemble))
        self.counts = (z == z).cumsum(axis=1)
        flags = np.stack([z < self.traits.floor + 1e-7, np.diff(z, prepend=np.nan) == 0], axis=2)
        flags = np.where(np.isnan(z)[..., None], np.nan, flags).repeat(2, axis=2)
        self.ties = discounted(flags, np.array([2.0, 30.0, 2.0, 30.0]))
        """The recent shares of zeros, and of values that repeat the one before."""

    def pieces(self, origins: Ints, targets: Ints) -> Iterator[slice]:
        """Stretches of the forecasts whose track records fit in the processor's cache."""
        horizons = np.minimum(targets - origins, (origins + 1) // 2)
        costs = np.where(np.diff(horizons, prepend=0), 24, 1).cumsum() // 600
        ends = [*np.flatnonzero(np.diff(costs)) + 1, len(origins)]
        return map(slice, [0, *ends], ends)

    def evidence(self, origins: Ints, targets: Ints) -> Evidence:
        return _Reference(self, origins, targets).evidence()

    def panel_record(self, horizon: int) -> PanelRecord:
        """Of this batch's series, from their last step."""
        origins = np.full(horizon, self.ensemble.working.z.shape[1] - 1)
        targets = origins + 1 + np.arange(horizon)
        records = (
            track_record(self.ensemble, self.predictors, origins[piece], targets[piece])
            for piece in self.pieces(origins, targets)
        )
        latest = signed_log(self.one_step_errors[:, -1:] / self.predictors.volatility[:, -2:-1, 2])
        return PanelRecord.of(self.ensemble.labels, records, self.traits.relative, latest)


class _Reference:
    """For some forecasts. After `__init__`, everything is from its centre and in its σ."""

    def __init__(self, judge: Judge, origins: Ints, targets: Ints) -> None:
        ensemble = judge.ensemble
        predictors = judge.predictors
        self.judge = judge
        self.origins = origins
        self.horizons = targets - origins
        self.record = record = track_record(ensemble, predictors, origins, targets)
        self.memories = MEMORIES[record.rows]
        scores = record.scores
        self.shape = scores.totals.shape[:2]
        self.is_pooled = bool(judge.panel.labels)
        self.panel_losses, self.panel_errors = judge.panel.at(
            self.horizons, ensemble.labels, judge.traits.relative
        )
        count = scores.totals[..., :WEIGHING].sum(axis=2)
        lent = self.is_pooled * _PANEL_ERRORS / (1 + count / _PANEL_ERRORS)
        lent_sum = lent * self.panel_errors[..., 0]

        losses = scores.losses[:, :, :WEIGHING].sum(axis=2)
        losses += (lent_sum + 1e-7 * count + 1e-30)[..., None]
        logs = log_weights(losses, count[..., None], self.panel_losses.mean(axis=3))
        self.log_weights = np.maximum(logs - logs.max(axis=2, keepdims=True), -60)
        self.weights = softmax(self.log_weights, np)
        forecasts = ensemble.predict(origins, targets)
        self.centre = (self.weights * forecasts).sum(axis=2)

        self.volatility = predictors.volatility[:, origins]
        self.as_a_walk = self.volatility[..., 2] * np.sqrt(record.horizons)
        sums = (scores.counts * np.abs(scores.errors)) @ self.memories
        self.spans = scores.totals + _PRIOR_ERRORS
        total = sums[..., LONG] + _PRIOR_ERRORS * self.as_a_walk + lent_sum / 2
        deviations = forecasts - self.centre[..., None]
        mean_error = total / (self.spans[..., LONG] + lent / 2) + LEAST_SIZE
        self.sigma = np.maximum(mean_error, np.abs(deviations).max(axis=2) / _FARTHEST)
        self.unit = unit = self.sigma[..., None]
        self.sizes = log_ratio((sums + _PRIOR_ERRORS * mean_error[..., None]) / (unit * self.spans))
        self.errors = scores.errors / unit

        self.last = np.nan_to_num(ensemble.working.z[:, origins] - self.centre) / self.sigma
        self.medians = deviations / unit
        tables = ensemble.quantiles(origins, targets) - self.centre[..., None, None]
        self.tables = (tables / unit[..., None]).clip(-2 * _FARTHEST, 2 * _FARTHEST)
        self.now = predictors.at(origins, targets, forecasts)
        relevance = scores.counts * self.memories[:, LONG]
        self.spread = fit_spread(
            np.abs(self.errors), relevance, record.predictors, self.now, record.horizons
        )

    def evidence(self) -> Evidence:
        samples, sizes = self._sample_quantiles(), self._size_estimates()
        biases = (self.record.scores.counts * self.errors) @ self.memories / self.spans
        shifts = columns(samples[..., MEDIAN], biases[..., _MAIN_MEMORIES], shape=self.shape)
        beyond = np.log(self.horizons / self.record.horizons)
        return Evidence(
            centre=self.centre,
            sigma=self.sigma,
            context=self._context(sizes, biases, samples, beyond),
            experts=self._experts(),
            log_weights=self.log_weights,
            medians=self.medians,
            tables=self.tables,
            tails=self._tails(samples[:, :, :1, TAILS]),
            shifts=shifts.clip(-_FARTHEST, _FARTHEST),
            sizes=sizes,
            gaps=np.diff(samples).clip(0, _FARTHEST),
            beyond=np.broadcast_to(beyond[:, None], (*self.shape, 1)),
        )

    def _sample_quantiles(self) -> Floats:
        """(series, forecasts, 4, levels): of the errors rescaled to the present size, of the latest
        errors, of those at the target's phase, and of the experts' forecasts."""
        record = self.record
        spread = self.spread
        errors = np.where(record.scores.counts > 0, self.errors, np.nan)
        recent, every, phase = np.searchsorted(record.rows, [PHASES, ORIGINS, ORIGINS + PHASES])
        rescaled = errors[..., :every] / spread.past[..., :every] * spread.now[..., None]
        samples = rescaled, errors[..., :recent], errors[..., every:phase], self.medians
        found = np.zeros((*self.shape, len(samples), len(LEVELS)))
        for n, sample in enumerate(samples):
            if sample.size:
                found[:, :, n] = sample_quantiles(sample, LEVELS)
        return np.nan_to_num(found, copy=False)

    def _size_estimates(self) -> Floats:
        scores = self.record.scores
        spread = self.spread
        sigma = self.sigma
        sums = (scores.counts * np.abs(self.errors) / spread.past) @ self.memories
        misfit = ((sums + 1) / (scores.totals + 1))[..., _MAIN_MEMORIES]
        return columns(
            self.sizes,
            log_ratio(self.volatility / self.unit),
            log_ratio(self.volatility[..., :2] / self.volatility[..., 2:3]),
            log_ratio(misfit * spread.now[..., None]),
            log_ratio((self.weights * np.abs(self.medians)).sum(axis=2) + 0.02),
            log_ratio(0.1 * self.judge.traits.relative / sigma + 1e-3),
            log_ratio(np.abs(self.last) + 0.1),
            log_ratio(self.as_a_walk / sigma),
            log_ratio(self.panel_errors[..., 0] / sigma) * self.is_pooled,
            shape=self.shape,
        )

    @property
    def _periods(self) -> list[float]:
        return [*(season.period for season in judging_seasons(self.judge.ensemble)), 1, 1][:2]

    def _context(self, sizes: Floats, biases: Floats, samples: Floats, beyond: Floats) -> Floats:
        judge = self.judge
        origins = self.origins
        centre = self.centre
        sigma = self.sigma
        count = np.maximum(judge.counts[:, origins], 1)
        latest = np.maximum(origins[:, None] - np.arange(3), 0)
        return columns(
            # The errors
            sizes - self.sizes[..., [LONG]],
            signed_log(biases),
            3 * self.spread.beta,
            signed_log(5 * self.spread.gain),
            self.now[..., [3, 4, 6, 7]],
            signed_log(samples[..., _SHOWN]).reshape(*self.shape, -1),
            signed_log(judge.one_step_errors[:, latest] / self.volatility[..., 2:3]),
            signed_log(judge.cuts[:, latest[:, 1:]] / self.volatility[..., 2:3]),
            signed_log(self.last),
            self.panel_errors[..., 1:],
            self.is_pooled,
            # How much is known, and how far ahead it must reach
            np.log1p(self.record.scores.totals[..., [LONG, FIRST_PHASE, SECOND_PHASE]]) / 2,
            np.log(np.minimum(count, 4096)) / 3 - 1,
            1 / count,
            np.log(np.minimum(self.horizons, 1000)) / 2,
            1 / self.horizons,
            np.minimum(beyond, 3),
            np.log(self._periods)[None, None] / 3,
            # The values
            log_ratio(sigma) / 2,
            judge.traits.power,
            judge.ties[:, origins],
            signed_log((centre - judge.traits.floor) / sigma) / 2,
            signed_log((judge.predictors.highest[:, origins] - centre) / sigma),
            signed_log((centre - judge.predictors.lowest[:, origins]) / sigma),
            signed_log(judge.traits.resolution / sigma),
            shape=self.shape,
        )

    def _experts(self) -> Floats:
        scores = self.record.scores
        spans = self.spans[..., None]
        medians = self.medians
        losses = scores.losses / self.unit[..., None]
        long = (losses[:, :, LONG] + _PRIOR_ERRORS) / spans[:, :, LONG]
        losses = log_ratio((losses + _PRIOR_ERRORS * long[:, :, None]) / spans)
        cycles = np.array([label.period or np.inf for label in self.judge.ensemble.labels])
        return columns(
            losses.swapaxes(2, 3) - self.sizes[:, :, None],
            signed_log(scores.biases / (self.unit * spans[:, :, MEDIUM])),
            signed_log(medians),
            np.log1p(np.abs(medians)),
            signed_log(medians - self.last[..., None]),
            self.panel_losses,
            np.log1p(self.judge.counts[:, self.origins, None] / cycles).clip(0, 4) / 2,
            np.minimum(self.horizons[:, None] / cycles, 2),
            cycles == self._periods[0],
            shape=medians.shape,
        )

    def _tails(self, own: Floats) -> Floats:
        """Each histogram's past losses at `TAILS` and its width now, beside the reference's, whose
        quantiles there are `own`."""
        record = self.record
        tables = self.tables
        shape = self.tables.shape[:3]
        weights = self.memories[:, _MAIN_MEMORIES].T * record.scores.counts[:, :, None]
        quantiles = (self.spread.past / self.spread.now[..., None])[..., None] * own
        ours = (weights @ tail_losses(self.errors[..., None] - quantiles))[:, :, None]
        theirs = weights @ record.tail_losses / self.unit[..., None]
        theirs = theirs.reshape(*theirs.shape[:3], -1, len(TAILS)).swapaxes(2, 3)
        least = 0.2 + 0.01 * weights.sum(axis=3)[:, :, None, :, None]
        return columns(
            signed_log(3 * log_ratio((theirs + least) / (ours + least))).reshape(*shape, -1),
            signed_log(tables[..., [1, 4, 10, 13]] - tables[..., [MEDIAN]]),
            log_ratio((np.diff(tables[..., TAILS]) + 0.05) / (np.diff(own) + 0.05)),
            shape=shape,
        )
