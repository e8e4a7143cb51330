"""Mostly-zero series, forecast from their own discounted history.

A location and a scale describe such data badly: the zeros do not move, and the rest is one long
tail. The quantiles of an exponentially weighted histogram are the same idea as a discounted level
for each quantile, and need no shape. Several discounts are averaged by how well they predict.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dqlm.arrays import Floats, median
from dqlm.engines.space import StateSpace
from dqlm.forecasting.distribution import PredictiveDistribution, Source
from dqlm.forecasting.error_quantiles import normal_levels
from dqlm.kernels.histogram import count
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design

DISCOUNTS = np.array([0.999, 0.98, 0.95, 0.9, 0.82])
EDGES = np.concatenate([np.arange(25.0), np.ceil(24 * 1.25 ** np.arange(1, 73))])
"""Bin n holds the values above EDGES[n − 1], up to EDGES[n]. Bin 0 holds the zeros."""
SPARSE = 0.4
"""The share of zeros from which a series is forecast this way."""
_WIDTHS = np.diff(EDGES, prepend=-1.0)
_FADING = 0.98
_SHARPNESS = 25.0
"""How strongly a lower loss, relative to the best, raises a discount's weight."""
_PRIOR_SIZES = 8.0
"""Sizes lean towards a geometric law with the weight of this many, which gives them a tail."""


@dataclass(frozen=True)
class Histogram:
    """The same distribution at each step ahead."""

    steps: int
    edges: Floats
    """In the user's units, before rounding: bin n runs from edges[n] to edges[n + 1]."""
    below: Floats
    """The probability below each edge."""
    weight: float = 1.0

    def quantiles(self, z: Floats) -> Floats:
        values = np.interp(normal_levels(z), self.below, self.edges)
        return np.broadcast_to(values, (self.steps, len(z)))


@dataclass(frozen=True)
class DiscountedHistogram:
    unit: float
    """The width of the first bins; 0 stands for counts, which come jittered."""
    counts: Floats  # (discounts, bins)
    losses: Floats

    @classmethod
    def of(cls, continuous: Floats, discrete: bool) -> "DiscountedHistogram":
        unit = 0.0 if discrete else median(continuous[continuous > 0]) / 6
        empty = cls(unit, np.zeros((len(DISCOUNTS), len(EDGES))), np.zeros(len(DISCOUNTS)))
        return empty.advance(continuous)

    def advance(self, continuous: Floats) -> "DiscountedHistogram":
        values = continuous[~np.isnan(continuous)]
        sizes = values / self.unit if self.unit else np.floor(values)
        bins = np.minimum(np.searchsorted(EDGES, sizes), len(EDGES) - 1)
        counts, losses = self.counts.copy(), self.losses.copy()
        count(bins, _WIDTHS, DISCOUNTS, _FADING, counts, losses)
        return replace(self, counts=counts, losses=losses)

    @property
    def applies(self) -> bool:
        """Whether zeros are still common. A series that has taken off is left to the ensemble."""
        recent = self.counts[len(DISCOUNTS) // 2]
        return bool(recent[0] >= SPARSE / 2 * recent.sum())

    def predict(self, steps: int) -> PredictiveDistribution[Histogram]:
        weights = np.exp(-_SHARPNESS * (self.losses / max(self.losses.min(), 1e-12) - 1).clip(0))
        weights /= weights.sum()
        totals = self.counts.sum(axis=1)
        shares, weight = (weights / totals) @ self.counts, weights @ totals
        # Sizes are seen less often than zeros, so they also draw on the longest memory.
        sizes = weight * shares[1:] + 0.5 * self.counts[0, 1:] * min(weight / totals[0], 1)
        mean = max(sizes @ EDGES[1:] / max(sizes.sum(), 1e-300), 1.1)
        beyond = (1 - 1 / mean) ** EDGES
        sizes += _PRIOR_SIZES * (beyond[:-1] - beyond[1:])
        chances = np.concatenate([[0.0, shares[0]], (1 - shares[0]) * sizes / sizes.sum()])
        edges = np.append(0.0, EDGES * self.unit if self.unit else EDGES + 1)
        last = np.searchsorted(chances.cumsum(), 1 - 1e-12) + 1
        view = Histogram(steps, edges[:last], chances.cumsum()[:last])
        return PredictiveDistribution((view,), partial(_shared_doubt, steps, weight))


def _shared_doubt(steps: int, weight: float) -> list[Source]:
    """The steps share the uncertainty of a histogram with this many observations behind it."""
    first, one = np.zeros(1, dtype=np.int64), np.ones((1, 1))
    design = Design(steps, one, Sparse(first, first, one), np.zeros((0, 1)))
    space = StateSpace(design, 0 * one, one[None] / weight, one[None] / weight**2)
    return [Source(1.0, space, one[0])]
