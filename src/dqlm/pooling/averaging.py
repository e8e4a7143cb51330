"""A series' pooled forecast, and its average with the series' own.

The narrower of the two gets more weight. So a new or noisy series leans on the panel, and one that
the panel does not describe keeps its own forecast.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.distribution import PredictiveDistribution, SampledDistribution, normal_scores
from dqlm.forecasting.error_quantiles import interpolate
from dqlm.forecasting.explanation import Parts, Ranges
from dqlm.pooling.factor import Scale
from dqlm.results.forecast import Prediction
from dqlm.settings import Settings
from dqlm.spec.response import Support

_DECILES, _TIE = normal_scores(np.arange(1, 10) / 10), np.array([0.25, 0.75])
_ALIKE = 2.0
"""Over the count of a series' values, the least ratio of its own width to the pooled one."""
_LARGEST_GAP = 14.0
"""In the log of two widths' ratio. It keeps the odds finite."""


@dataclass(frozen=True)
class PooledQuantiles:
    """From normal scores to values in the user's units, (steps, scores)."""

    scale: Scale
    centre: Floats
    spread: Floats
    d: Floats
    record: float
    settings: Settings

    def __call__(self, z: Floats) -> Floats:
        errors = self.spread[:, None] * interpolate(self.d, z, self.settings)
        working = self.centre[:, None] + errors
        # Errors stop growing with the level beyond both the record and the forecast.
        inside = np.minimum(working, np.maximum(self.centre, self.record)[:, None])
        values = self.scale.inverse(inside)
        return np.asarray(values + (working - inside) / self.scale.slope(values))


@dataclass(frozen=True)
class PooledForecast:
    quantiles: PooledQuantiles
    odds: Floats
    """On it at each step, if it is as wide as the series' own."""
    shared: Floats
    """The squared share of the errors' variance that is common to the panel."""
    count: int
    """The series' values."""

    def averaged(self, own: Prediction) -> Prediction:
        if own.steps > len(self.odds) or isinstance(own.distribution, SampledDistribution):
            return own
        offset, steps = own.support.is_discrete / 2, slice(own.steps)  # The middle of a jitter
        both = own.distribution.quantiles(_DECILES), self.quantiles(_DECILES)[steps] + offset
        deciles = [own.support.restrict(each) for each in both]
        ratio = self._widths(deciles[0], own.support) / self._widths(deciles[1], own.support)
        # A few values may be alike by chance, so their own width is not believed to be far less.
        gap = np.minimum(np.log(np.hypot(ratio, _ALIKE / self.count)), _LARGEST_GAP)
        # Where errors are shared, the narrower of two like forecasts is as often overconfident.
        gap *= gap**2 / (gap**2 + self.shared[steps] + 1e-12)
        odds = self.odds[steps] * np.exp(self.quantiles.settings.pooled_sharpness * gap)
        # A shifted and scaled error cannot describe a value that is nearly always zero.
        odds *= np.logical_or(*deciles).mean(axis=1)
        weights = np.fmax(odds / (1 + odds), 0)
        average = _Average(own.distribution, self.quantiles, offset, weights)
        distribution = PredictiveDistribution(average, own.distribution.copula, parts=average.parts)
        return replace(own, distribution=distribution)

    def _widths(self, deciles: Floats, support: Support) -> Floats:
        """Summed up to each step, and on the pool's scale: on the user's, the lower forecast would
        be the narrower. Counts tie, so each is half a count wide."""
        scale, ends = self.quantiles.scale, deciles[:, [0, -1]] + support.is_discrete * _TIE
        ends = scale.forward(ends if scale.power == 1 else np.maximum(ends, 0))
        return np.asarray((ends[:, 1] - ends[:, 0]).cumsum() + 1e-100)


@dataclass(frozen=True)
class _Average:
    own: PredictiveDistribution
    pooled: PooledQuantiles
    offset: float
    weights: Floats

    def __call__(self, z: Floats) -> Floats:
        own = self.own.quantiles(z)
        gap = self.pooled(z)[: len(own)] + self.offset - own
        return own + np.where(gap == gap, self.weights[:, None] * gap, 0)

    def parts(self, ranges: Ranges) -> Parts:
        moved = self(np.zeros(1)) - self.own.quantiles(np.zeros(1))
        return (self.own.parts(ranges) if self.own.parts else {}) | {"panel": moved[:, 0]}
