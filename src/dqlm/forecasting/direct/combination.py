"""The average of the direct forecast's quantiles and the candidates'.

The odds on the direct forecast grow with the origins that it learned from, and with how much
smaller its errors have been at that horizon. Recent one-step scores move them too: after a level
shift, the candidates are the first to be right again.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.direct.model import DirectModel, DirectSteps
from dqlm.forecasting.error_quantiles import interpolate
from dqlm.forecasting.explanation import Parts, added, carried_back
from dqlm.kernels.lags import accumulate
from dqlm.settings import Settings
from dqlm.spec.components import Regression
from dqlm.spec.layout import Layout


@dataclass(frozen=True)
class Combination:
    steps: DirectSteps
    weights: Floats
    """The direct forecast's, at each step."""

    def quantiles(self, mean: Floats, errors: Floats, z: Floats, settings: Settings) -> Floats:
        """From the candidates' mean of the series less its offset, and their errors at the normal
        scores z. Working units."""
        steps, ahead, optimism = self.steps, self.steps.ahead, self.steps.learned.effects.optimism
        errors = errors * (optimism if steps.division.removed[0] else 1.0)
        values = (mean + steps.offset)[:, None] + errors
        if ahead is None:
            return values
        errors = optimism * ahead.spread[:, None] * interpolate(ahead.d, z, settings)
        own = steps.learned.compression.inverse(_centre(steps)[:, None] + errors)
        return values + self.weights[:, None] * (own - values)

    def centre(self, candidates: Floats) -> Floats:
        values = candidates + self.steps.offset
        if self.steps.ahead is None:
            return values
        own = self.steps.learned.compression.inverse(_centre(self.steps))
        return values + self.weights * (own - values)

    def parts(self, candidates: Parts, layout: Layout) -> Parts:
        """From those of the candidates' forecast. Working units."""
        steps, division, learned = self.steps, self.steps.division, self.steps.learned
        regressions = (part for part in layout.parts if isinstance(part.component, Regression))
        names = [name for part in regressions for name in part.block.coefficients]
        names.append(f"seasonal_{division.clock.per_year:g}")
        names.append("holidays" if division.holidays else "dates")
        effects = dict(zip(names, steps.parts.T, strict=True))
        removed = _seasons(division.profiled, steps.seasons) | {
            name: effects[name] for name in compress(names, division.removed)
        }
        total = sum(removed.values(), np.full(len(self.weights), learned.level))
        offset = carried_back(removed, total, learned.compression.inverse)
        parts = added((1 - self.weights, added((1, candidates), (1, offset))))
        if steps.ahead is not None:
            own = _seasons(steps.ahead.periods, steps.ahead.seasons) | effects
            own = carried_back(own, _centre(steps), learned.compression.inverse)
            parts = added((1, parts), (self.weights, own))
        return {
            name: values for name, values in parts.items() if values.any() or name in candidates
        }

    def closing(self, values: Floats) -> Floats:
        """In the user's units."""
        return np.where(self.steps.closed[:, None], self.steps.division.closed_value, values)


def _seasons(periods: tuple[int, ...], columns: Floats) -> Parts:
    return {f"seasonal_{period}": own for period, own in zip(periods, columns.T, strict=False)}


def _centre(steps: DirectSteps) -> Floats:
    assert steps.ahead is not None
    return steps.ahead.mean + steps.parts.sum(axis=1)


def combination(
    steps: DirectSteps, sd: Floats, evidence: Floats | float, settings: Settings
) -> Combination:
    """`sd` is the long-run sd of the candidates' error at each step."""
    if (ahead := steps.ahead) is None:
        return Combination(steps, np.zeros(len(sd)))
    ratio = np.clip(sd / (ahead.sd * steps.learned.slope), 1e-6, 1e6)
    experience = (ahead.origins / (ahead.origins + settings.direct_prior_count)) ** 2
    # Candidates that are handed their main season are judged with it already fitted, and flattered.
    experience *= settings.direct_odds if steps.division.clock.per_day > 1 else 1.0
    odds = experience * ratio**settings.direct_sharpness * np.exp(np.clip(evidence, -50, 50))
    return Combination(steps, odds / (1 + odds))


def scored(
    model: DirectModel, steps: DirectSteps, y: Floats, u: Floats, sd: Floats, settings: Settings
) -> tuple[DirectModel, Combination]:
    """Weigh each step by the errors before it. u is the candidates' error over its sd."""
    gains, ahead = np.zeros(len(y)), steps.ahead
    if ahead is not None:
        own = (y - steps.learned.compression.inverse(_centre(steps))) / steps.learned.slope
        df = settings.score_df
        gains = np.log((df + u**2) / (df + (own / ahead.sd) ** 2)) * (ahead.origins > 0)
    running = np.empty(len(y) + 1)
    running[0] = model.evidence
    accumulate(settings.direct_score_weight * gains, settings.direct_score_discount, running)
    after = replace(model, evidence=float(running[-1]))
    return after, combination(steps, sd, running[:-1], settings)
