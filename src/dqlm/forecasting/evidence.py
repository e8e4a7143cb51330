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
from dqlm.forecasting.experts.protocol import LEVELS, MEDIAN, TAILS, Label, discounted
from dqlm.forecasting.spread import LEAST_SIZE, Predictors, Spread, fit_spread
from dqlm.forecasting.track_record import (
    FIRST_PHASE,
    LONG,
    MEDIUM,
    MEMORIES,
    ORIGINS,
    PHASES,
    SECOND_PHASE,
    SHORT,
    TrackRecord,
    judging_seasons,
    tail_losses,
    track_record,
)
from dqlm.kernels.losses import SHARPNESS

_MAIN_MEMORIES = [MEDIUM, LONG, SHORT, FIRST_PHASE, SECOND_PHASE]
_PANEL_ERRORS = 4.0
"""How many of a series' errors the panel's mean counts as, until it has so many of its own."""
_PANEL_MEMORIES = [LONG, SHORT, FIRST_PHASE]
_FARTHEST = 300.0
"""In σ: how far from the reference an expert is heard."""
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


class PanelRecord(NamedTuple):
    """A panel's mean track record at each horizon."""

    labels: list[Label]
    losses: Floats
    """(horizons, experts, 3): the log of the loss over σ, in each of `_PANEL_MEMORIES`."""
    errors: Floats
    """(horizons, 3): log σ over `Traits.relative`, the log of the short memory's error over σ, and
    the latest one-step error."""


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


def _log(ratio: Floats) -> Floats:
    return np.log(np.clip(ratio, 1e-4, 1e4))


def _signed_log(x: Floats) -> Floats:
    return np.copysign(np.log1p(np.minimum(np.abs(x), 1e3)), x)


def _columns(*parts: Floats | float, shape: tuple[int, ...]) -> Floats:
    """Side by side. A part with one more axis than `shape` has several columns."""
    arrays = [np.asarray(part) for part in parts]
    arrays = [each if each.ndim > len(shape) else each[..., None] for each in arrays]
    found, start = np.empty((*shape, sum(each.shape[-1] for each in arrays))), 0
    for each in arrays:
        found[..., start : start + each.shape[-1]] = each
        start += each.shape[-1]
    return found


def _error_quantiles(
    record: TrackRecord, errors: Floats, spread: Spread, medians: Floats
) -> Floats:
    """(series, forecasts, 4, levels): of the errors rescaled to the present size, of the latest
    errors, of those at the target's phase, and of the experts' forecasts."""
    errors = np.where(record.scores.counts > 0, errors, np.nan)
    recent, every, phase = np.searchsorted(record.rows, [PHASES, ORIGINS, ORIGINS + PHASES])
    rescaled = errors[..., :every] / spread.past[..., :every] * spread.now[..., None]
    samples = rescaled, errors[..., :recent], errors[..., every:phase], medians
    found = np.zeros((*errors.shape[:2], len(samples), len(LEVELS)))
    for n, sample in enumerate(samples):
        if sample.size:
            found[:, :, n] = sample_quantiles(sample, LEVELS)
    return np.nan_to_num(found, copy=False)


def _tail_features(
    record: TrackRecord, errors: Floats, sigma: Floats, spread: Spread, own: Floats, tables: Floats
) -> Floats:
    """Each histogram's past losses in the tails, and its width now, beside the reference's.

    `own` are the reference's quantiles.
    """
    quantiles = (spread.past / spread.now[..., None])[..., None] * own[:, :, None, TAILS]
    weights = MEMORIES[record.rows][:, _MAIN_MEMORIES].T * record.scores.counts[:, :, None]
    ours = (weights @ tail_losses(errors[..., None] - quantiles))[:, :, None]
    theirs = weights @ record.tail_losses / sigma[..., None, None]
    theirs = theirs.reshape(*theirs.shape[:3], -1, len(TAILS)).swapaxes(2, 3)
    least = 0.2 + 0.01 * weights.sum(axis=3)[:, :, None, :, None]
    ratios = _signed_log(3 * _log((theirs + least) / (ours + least)))
    ends = tables[..., [1, 4, 10, 13]] - tables[..., [MEDIAN]]
    widths = (np.diff(tables[..., TAILS]) + 0.05) / (np.diff(own[:, :, None, TAILS]) + 0.05)
    shape = tables.shape[:3]
    return _columns(ratios.reshape(*shape, -1), _signed_log(ends), _log(widths), shape=shape)


class Judge:
    """Gathers the evidence for any of a batch's forecasts."""

    def __init__(self, ensemble: Ensemble, traits: Traits, panel: PanelRecord | None) -> None:
        self.ensemble, self._panel = ensemble, panel
        self._traits = Traits(*(each[:, None] for each in traits))
        z, errors = ensemble.working.z, ensemble.filters.errors
        self._errors = np.nan_to_num(errors)
        self.predictors = Predictors(ensemble.working, errors, judging_seasons(ensemble))
        self._counts = (z == z).cumsum(axis=1)
        flags = np.stack([z < self._traits.floor + 1e-7, np.diff(z, prepend=np.nan) == 0], axis=2)
        flags = np.where(np.isnan(z)[..., None], np.nan, flags).repeat(2, axis=2)
        self._ties = discounted(flags, np.array([2.0, 30.0, 2.0, 30.0]))

    def pieces(self, origins: Ints, targets: Ints) -> Iterator[slice]:
        """Stretches of the forecasts whose track records fit in the processor's cache."""
        horizons = np.minimum(targets - origins, (origins + 1) // 2)
        costs = np.where(np.diff(horizons, prepend=0), 24, 1).cumsum() // 600
        ends = [*np.flatnonzero(np.diff(costs)) + 1, len(origins)]
        return map(slice, [0, *ends], ends)

    def evidence(self, origins: Ints, targets: Ints) -> Evidence:
        record = track_record(self.ensemble, self.predictors, origins, targets)
        scores, traits, horizons = record.scores, self._traits, targets - origins
        shape, totals = scores.totals.shape[:2], scores.totals
        forecasts = self.ensemble.predict(origins, targets)
        panel_losses, panel_errors = self._panel_losses(horizons), self._panel_errors(horizons)
        # The panel's errors stand in for those that the series does not have yet.
        count = totals[..., MEDIUM] + totals[..., LONG]
        lent = (self._panel is not None) * _PANEL_ERRORS / (1 + count / _PANEL_ERRORS)
        own = scores.losses[:, :, MEDIUM] + scores.losses[:, :, LONG]
        own += (lent * panel_errors[..., 0] + 1e-7 * count + 1e-30)[..., None]
        share = (count / (count + SHARPNESS))[..., None]
        log_weights = -SHARPNESS * (share * np.log(own) + (1 - share) * panel_losses.mean(axis=3))
        log_weights = np.maximum(log_weights - log_weights.max(axis=2, keepdims=True), -60)
        weights = np.exp(log_weights)
        centre = (weights * forecasts).sum(axis=2) / weights.sum(axis=2)
        volatility = self.predictors.volatility[:, origins]

        # A memory with few errors leans on the long one, and that on the one-step errors.
        memories = MEMORIES[record.rows]
        sums = (scores.counts * np.abs(scores.errors)) @ memories
        guess = volatility[..., 2] * np.sqrt(record.horizons)
        sigma = sums[..., LONG] + 0.05 * guess + lent / 2 * panel_errors[..., 0]
        sigma = sigma / (totals[..., LONG] + 0.05 + lent / 2) + LEAST_SIZE
        unit, spans = sigma[..., None], totals + 0.05
        sizes = _log((sums / unit + 0.05) / spans)
        biases = (scores.counts * scores.errors) @ memories / (unit * spans)
        errors, now = scores.errors / unit, self.predictors.at(origins, targets, forecasts)
        relevance = scores.counts * memories[:, LONG]
        spread = fit_spread(np.abs(errors), relevance, record.predictors, now, record.horizons)
        lately = (scores.counts * np.abs(errors) / spread.past) @ memories[:, _MAIN_MEMORIES]
        lately = (lately + 1) / (totals[..., _MAIN_MEMORIES] + 1) * spread.now[..., None]
        losses = scores.losses / unit[..., None]
        losses += 0.05 * ((losses[:, :, LONG] + 0.05) / spans[..., [LONG]])[:, :, None]
        losses = _log(losses / spans[..., None]).swapaxes(2, 3)

        medians = np.clip((forecasts - centre[..., None]) / unit, -_FARTHEST, _FARTHEST)
        tables = (self.ensemble.quantiles(origins, targets) - centre[..., None, None]) / unit[
            ..., None
        ]
        tables = np.clip(tables, -_FARTHEST, _FARTHEST)
        shapes = _error_quantiles(record, errors, spread, medians)
        count = self._counts[:, origins]
        last = np.nan_to_num(self.ensemble.working.z[:, origins] - centre) / sigma
        estimates = _columns(
            sizes,
            _log(volatility / unit),
            _log(volatility[..., :2] / volatility[..., 2:3]),
            _log(lately),
            _log((weights * np.abs(medians)).sum(axis=2) / weights.sum(axis=2) + 0.02),
            _log(0.1 * traits.relative / sigma + 1e-3),
            _log(np.abs(last) + 0.1),
            _log(guess / sigma),
            _log(panel_errors[..., 0] / sigma) * (self._panel is not None),
            shape=shape,
        )
        beyond = np.log(horizons / record.horizons)
        recent = self._errors[:, np.maximum(origins[:, None] - np.arange(3), 0)]
        periods = [*(season.period for season in judging_seasons(self.ensemble)), 1, 1][:2]
        context = _columns(
            estimates - sizes[..., [LONG]],
            _signed_log(biases),
            3 * spread.beta,
            _signed_log(5 * spread.gain),
            now[..., [3, 4, 6, 7]],
            _signed_log(shapes[..., _SHOWN]).reshape(*shape, -1),
            _signed_log(recent / volatility[..., 2:3]),
            _signed_log(last),
            panel_errors[..., 1:],
            self._panel is not None,
            np.log1p(totals[..., [LONG, FIRST_PHASE, SECOND_PHASE]]) / 2,
            np.log(np.minimum(count, 4096)) / 3 - 1,
            1 / count,
            np.log(np.minimum(horizons, 1000)) / 2,
            1 / horizons,
            np.minimum(beyond, 3),
            np.log(periods)[None, None] / 3,
            _log(sigma) / 2,
            traits.power,
            self._ties[:, origins],
            _signed_log((centre - traits.floor) / sigma) / 2,
            _signed_log((self.predictors.highest[:, origins] - centre) / sigma),
            _signed_log((centre - self.predictors.lowest[:, origins]) / sigma),
            _signed_log(traits.resolution / sigma),
            shape=shape,
        )

        cycles = np.array([label.period for label in self.ensemble.labels])
        experts = _columns(
            losses - sizes[:, :, None],
            _signed_log(scores.biases / (unit * spans[..., [MEDIUM]])),
            _signed_log(medians),
            np.log1p(np.abs(medians)),
            _signed_log(medians - last[..., None]),
            panel_losses,
            np.log1p(count[..., None] / np.where(cycles, cycles, np.inf)).clip(0, 4) / 2,
            np.minimum(horizons[:, None] / np.where(cycles, cycles, np.inf), 2),
            cycles == periods[0],
            shape=medians.shape,
        )
        tails = _tail_features(record, errors, sigma, spread, shapes[:, :, 0], tables)
        shifts = _columns(shapes[..., MEDIAN], biases[..., _MAIN_MEMORIES], shape=shape)
        return Evidence(
            centre, sigma, context, experts, log_weights, medians, tables, tails,
            shifts.clip(-_FARTHEST, _FARTHEST), estimates, np.diff(shapes).clip(0, _FARTHEST),
            np.broadcast_to(beyond[:, None], (*shape, 1)),
        )  # fmt: skip

    def _panel_losses(self, horizons: Ints) -> Floats:
        labels = self.ensemble.labels
        losses = np.zeros((1, len(horizons), len(labels), len(_PANEL_MEMORIES)))
        if (panel := self._panel) is not None:
            rows = np.minimum(horizons, len(panel.losses)) - 1
            for n, label in enumerate(labels):
                if label in panel.labels:
                    losses[0, :, n] = panel.losses[rows, panel.labels.index(label)]
        return losses

    def _panel_errors(self, horizons: Ints) -> Floats:
        """As `PanelRecord.errors`, but with the size in each series' own units."""
        relative = self._traits.relative
        if (panel := self._panel) is None:
            return np.zeros((len(relative), len(horizons), 3))
        errors = panel.errors[np.minimum(horizons, len(panel.errors)) - 1]
        sizes = np.exp(errors[:, 0]) * relative
        return _columns(sizes, errors[None, :, 1:], shape=sizes.shape)

    def panel_record(self, horizon: int) -> PanelRecord:
        """Of this batch's series, from their last step."""
        origins = np.full(horizon, self.ensemble.working.z.shape[1] - 1)
        targets, losses, errors = origins + 1 + np.arange(horizon), [], []
        for piece in self.pieces(origins, targets):
            record = track_record(self.ensemble, self.predictors, origins[piece], targets[piece])
            scores, memories = record.scores, MEMORIES[record.rows][:, _PANEL_MEMORIES]
            totals = scores.totals[..., _PANEL_MEMORIES]
            sums = (scores.counts * np.abs(scores.errors)) @ memories + LEAST_SIZE
            sizes, share = sums / (totals + LEAST_SIZE), totals / (totals + 3) + LEAST_SIZE
            share /= share.sum(axis=0)
            own = _log((scores.losses[:, :, _PANEL_MEMORIES] + LEAST_SIZE) / sums[..., None])
            losses.append((share[..., None] * own.clip(-2, 2)).sum(axis=0).swapaxes(1, 2))
            latest = _signed_log(self._errors[:, -1] / self.predictors.volatility[:, -2, 2])[:, None]
            logs = _log(sizes[..., 0] / self._traits.relative), _log(sizes[..., 1] / sizes[..., 0])
            found = _columns(logs[0], logs[1].clip(-2, 2), latest, shape=totals.shape[:2])
            errors.append((share[..., :1] * found).sum(axis=0))
        return PanelRecord(self.ensemble.labels, np.concatenate(losses), np.concatenate(errors))
