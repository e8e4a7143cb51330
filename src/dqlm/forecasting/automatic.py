"""The automatic forecast: a dynamic quantile linear model whose first input is the candidates'.

    Q_τ(y[t+h]) = f + β_h (μ − f) + s · (d_τ + x'δ_τ)

f is the ensemble's forecast, μ the long-run mean, s the spread and x the level, seasons and
regressors. The prior puts β and δ at zero, so a short series keeps the candidates' forecast, and a
long one moves away from it as far as its own errors support.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.direct.combination import Combination, combination, scored
from dqlm.forecasting.direct.model import DirectModel
from dqlm.forecasting.distribution import (
    GaussianErrors,
    PredictiveDistribution,
    normal_levels,
    normal_scores,
)
from dqlm.forecasting.error_quantiles import GRID, ErrorQuantiles, interpolate, prior_quantiles
from dqlm.forecasting.explanation import Parts, Ranges, added, carried_back, state_parts
from dqlm.forecasting.histogram import SCORED_LEVELS, DiscountedHistogram
from dqlm.forecasting.horizons import CENTRES, HorizonErrors
from dqlm.selection.ensemble import Ensemble, Predictions
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.components import Seasonal
from dqlm.spec.layout import Layout
from dqlm.spec.response import Scaling

_MOST_AT_ONCE = 4_096
"""Steps whose record is held at a time, which bounds the memory."""
_COPULA_MEMBERS = 6
_ONE_SD = np.array([-1.0, 1.0])


class _Steps(NamedTuple):
    """What is known before each step's value, in working units."""

    predicted: Predictions
    weights: Floats
    """How much each step's error is learned from."""
    spread: Floats
    """What multiplies `predicted.sd`."""
    Q: Floats
    """(steps, grid): the errors' quantiles, over their spread."""
    reverted: Floats
    """β for the time since the last value: 0 unless there was a gap."""


@dataclass(frozen=True)
class AutomaticModel:
    layout: Layout
    scaling: Scaling
    levels: tuple[float, ...]
    ensemble: Ensemble
    errors: ErrorQuantiles
    horizons: HorizonErrors
    histogram: DiscountedHistogram | None
    """Only a series that has had zeros needs one."""
    settings: Settings
    direct: DirectModel | None = None
    """Only steps of a day or less have one."""

    @property
    def histogram_weight(self) -> float:
        return self.histogram.predict(np.zeros(0), self.settings)[0] if self.histogram else 0.0

    def advance(self, window: Window, continuous: Floats) -> tuple["AutomaticModel", Floats]:
        model, pieces, first = self, [], 0
        while first < len(continuous):
            values, start = continuous[first : first + _MOST_AT_ONCE], window.start + first
            if model.direct is not None:
                values = values[: model.direct.room(window.part(start, start + len(values)))]
            part = window.part(start, start + len(values))
            model, one_step = AutomaticModel._take(model, part, values)
            pieces.append(one_step)
            first += len(values)
        return model, np.concatenate(pieces)

    def _take(self, window: Window, continuous: Floats) -> tuple["AutomaticModel", Floats]:
        settings, y, direct, known = (
            self.settings,
            self.scaling.scale(continuous),
            self.direct,
            None,
        )
        if direct is not None:
            direct, known = direct.advance(window, y, self.layout, settings)
            y, continuous = (np.where(known.closed, np.nan, each) for each in (y, continuous))
        left = y if known is None else y - known.offset
        model, (predicted, weights, spread, Q, reverted) = self._filter(window, left)
        mean, sd, combined = predicted.mean[:, 0], predicted.sd * spread, None
        if direct is not None and known is not None:
            u = (left - mean) / predicted.sd
            direct, combined = scored(direct, known, y, u, predicted.sd, settings)
        if reverted.any():
            mean, sd, Q = _after_gap(predicted, reverted, mean, sd, Q)
        histogram = self.histogram
        z = normal_scores(self.levels if histogram is None else SCORED_LEVELS + self.levels)
        errors = sd[:, None] * interpolate(Q, z, settings)
        one_step = self.unscale(mean, errors, predicted.highest, combined, z)
        if histogram is not None:
            histogram, one_step = histogram.advance(
                continuous, self.levels, one_step, weights > 0.5, settings
            )
        one_step = combined.closing(one_step) if combined else one_step
        return replace(model, histogram=histogram, direct=direct), one_step

    def unscale(
        self, mean: Floats, errors: Floats, highest: Floats | float, combined: Combination | None,
        z: Floats,
    ) -> Floats:  # fmt: skip
        """From the candidates' mean, and their errors at the normal scores z.

        Errors stop growing with the level beyond both the record and the forecast.
        """
        working, anchor = mean[:, None] + errors, np.maximum(mean, highest)
        if combined is not None:
            working = combined.quantiles(mean, errors, z, self.settings)
            anchor = np.maximum(anchor + combined.steps.offset, combined.centre(mean))
        return self.scaling.unscale_levelled(working, anchor[:, None])

    def _filter(
        self, window: Window, y: Floats, beta: Floats | float = 0.0
    ) -> tuple["AutomaticModel", _Steps]:
        """Take in y, in working units. `beta` is each step's reversion, if they are steps ahead."""
        settings, before = self.settings, self.ensemble
        ensemble, predicted = before.advance(self.layout.design(window), y, settings)
        seen = (y == y) & ~predicted.stuck
        count = before.count + np.cumsum(seen) - seen
        mean, regressors = predicted.mean[:, 0], [window.columns[c] for c in self.layout.columns]
        # The quantiles' response to the level also undoes a stray one, and must not do so twice.
        level = mean + beta * (predicted.long_run_mean[:, 0] - mean)
        u, inputs = (y - mean) / predicted.sd, np.column_stack([level, *regressors])
        # An error says little of the noise while the state is vague, and the first says nothing.
        weights = np.minimum(2 * predicted.precision, 1.0) * (seen & (count > 0))
        errors, spread, Q = self.errors.advance(
            u, weights, inputs, before.steps, settings, predicted.stuck
        )
        ages = before.ages(len(y))
        usable = before.steps + np.arange(len(y))[:, None] - ages >= self.layout.size - 2
        horizons, reverted = self.horizons.advance(
            y, predicted, ages, usable & seen[:, None], settings
        )
        # The candidates were selected on these same values, so their errors understate the next.
        spread *= 1 + settings.selection_bias / (1 + (count / settings.selection_count) ** 2)
        # Until the level and each season have been seen, their prior's sd is arbitrary.
        opening = sum(p.block.size for p in self.layout.parts if isinstance(p.component, Seasonal))
        if before.count <= opening:
            spread *= np.minimum(3 * np.sqrt(predicted.precision) + (count > opening), 1.0)
        after = replace(self, ensemble=ensemble, errors=errors, horizons=horizons)
        return after, _Steps(predicted, weights, spread, Q, reverted)

    def predict(self, window: Window) -> PredictiveDistribution:
        settings, count = self.settings, self.ensemble.count
        h = np.arange(1.0, window.stop - window.start + 1)
        move, trend_variances = self.ensemble.trend_ahead(np.concatenate([CENTRES, h]))
        beta, factor = self.horizons.corrections(h, trend_variances[: len(CENTRES)], settings)
        beta[1:] += self.ensemble.stillness * (1 - beta[1:])
        predicted, _, spread, Q, reverted = self._filter(window, np.full(len(h), np.nan), beta)[1]
        factor += reverted[0] * (1 - factor)  # What has reverted in a gap does not do so again.
        mean = predicted.mean[:, 0] + beta * (predicted.long_run_mean - predicted.mean)[:, 0]

        # A step's own error has that step's spread, and the trend's errors before it have the mean
        # spread. What uncertain effects add stands as it is.
        first, total = predicted.sd[0] ** 2, predicted.sd**2
        growth = trend_variances[len(CENTRES) :] - trend_variances[0]
        effects = np.maximum(total - first - self.ensemble.scale * np.maximum(growth, 0), 0)
        variance = factor * (total - effects)
        own = np.minimum(first, variance) * spread**2
        variance = own + np.maximum(variance - first, 0) * np.cumsum(spread**2) / h + effects

        # The chance of a break grows with the horizon, and falls with the history that had none.
        # Reversion shrinks the move, and also the reason to call it a trend.
        move = (1 - beta) ** 2 * move[len(CENTRES) :] / np.sqrt(variance)
        chance = (h - 1) / (h + settings.break_rarity * count)
        breaks = settings.break_size**2 * chance * move**2 / (1 + (move / settings.break_cap) ** 2)
        breaks /= 1 + (move / settings.break_fade) ** 2
        normal = count / (count + settings.normal_origins * h)
        own[1:] *= min(predicted.precision[0], 1.0)  # After a gap, `first` holds several steps.
        sd, breaks = np.sqrt(variance), np.copysign((1 - reverted[0]) ** 2 * breaks, move)
        if reverted[0]:
            mean, sd, Q = _after_gap(predicted, reverted[:1], mean, sd, Q)
            normal += reverted[0] * (1 - normal)
        combined = None
        if (direct := self.direct) is not None:
            known = direct.look(window, np.full(len(h), np.nan), self.layout)[1]
            combined = combination(known, np.sqrt(factor * total), direct.evidence, settings)
        quantiles = _StepQuantiles(self, mean, sd, Q, own / variance, normal, breaks, combined)
        parts = partial(quantiles.parts, window, beta)
        return PredictiveDistribution(quantiles, partial(_copula, self, window, beta), parts=parts)

    def widened(self, factor: float) -> "AutomaticModel":
        return replace(self, ensemble=replace(self.ensemble, C=factor * self.ensemble.C))


def _after_gap(
    predicted: Predictions, beta: Floats, mean: Floats, sd: Floats, Q: Floats
) -> tuple[Floats, Floats, Floats]:
    """A step after a gap is a forecast from before it. It is pooled with the long-run mean, whose
    error is near normal: their densities are multiplied, to the powers 1 − β and β."""
    ratio = np.maximum((sd / predicted.long_run_sd) ** 2, 1)
    precision = 1 + beta * (ratio - 1)
    weight = beta * ratio / precision
    mean = mean + weight * (predicted.long_run_mean[:, 0] - mean)
    return mean, sd / np.sqrt(precision), Q + weight[:, None] * (GRID - Q)


@dataclass(frozen=True)
class _StepQuantiles:
    """Each step's quantile function. The arrays have a row for each step, in working units."""

    model: AutomaticModel
    mean: Floats
    sd: Floats
    Q: Floats
    """The quantiles of a one-step error, on the grid."""
    own: Floats
    """Their weight: the share of the variance that is the step's own error."""
    normal: Floats
    """For the rest, which sums many errors, the weight of the normal against the prior's tails."""
    breaks: Floats
    """The variance that a break in the trend adds to a tail, over sd². It has the trend's sign."""
    combined: Combination | None

    def __call__(self, z: Floats) -> Floats:
        model, settings = self.model, self.model.settings
        prior, breaks = prior_quantiles(z, settings), self.breaks[:, None]
        # Bounded squares make the scale of normal errors low, which their quantiles at ±1 show.
        sd = np.maximum(np.diff(interpolate(self.Q, _ONE_SD, settings)) / 2, 1.0)
        d = prior + self.normal[:, None] * (sd * z - prior)
        d += self.own[:, None] * (interpolate(self.Q, z, settings) - d)
        # A break is rare, so it shows in the tails, and it more often ends a trend than speeds it.
        side = np.where(breaks * z < 0, 1.0, settings.break_onward) * z**4 / (z**4 + 2.0**4)
        d += prior * (np.sqrt(1 + np.abs(breaks) * side) - 1)
        errors, combined = self.sd[:, None] * d, self.combined
        values = model.unscale(self.mean, errors, model.ensemble.highest, combined, z)
        if model.histogram is not None:
            weight, weighted = model.histogram.predict(normal_levels(z), settings)
            values = weighted + (1 - weight) * np.maximum(values, 0.0)
        return combined.closing(values) if combined else values

    def parts(self, window: Window, beta: Floats, ranges: Ranges) -> Parts:
        """`beta` is each step's weight on the long-run mean."""
        model, combined, centre = self.model, self.combined, self.mean
        ensemble, of = (
            model.ensemble,
            partial(state_parts, model.layout, model.layout.design(window)),
        )
        parts = added(
            (1 - beta, of(ensemble.weights @ ensemble.m, ranges)),
            (beta, of(ensemble.m[-1], ranges)),
        )
        if combined is not None:
            parts, centre = combined.parts(parts, model.layout), combined.centre(centre)
        parts = carried_back(parts, centre, model.scaling.unscale)
        parts = added((1 - model.histogram_weight, parts))
        if combined is not None and (closed := combined.steps.closed).any():
            level = model.scaling.unscale(centre) - sum(parts.values())
            shut = combined.steps.division.closed_value - level
            parts = added((np.where(closed, 0.0, 1.0), parts)) | {"closed": closed * shut}
        return parts


def _copula(model: AutomaticModel, window: Window, beta: Floats) -> list[GaussianErrors]:
    """The level's error fades at the steady rate that gives the same reversion in all."""
    kept = 1 - beta[-1] / (1 - beta).sum()
    ensemble, design = model.ensemble, model.layout.design(window)
    noise = ensemble.candidates.noise
    return [
        GaussianErrors(
            ensemble.weights[n], ensemble.state_space(n, design, kept), noise[n, :1], *noise[n, 1:]
        )
        for n in np.argsort(-ensemble.weights)[:_COPULA_MEMBERS]
    ]
