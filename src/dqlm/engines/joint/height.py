"""The median's error in its overall height, which does not reach the other quantiles.

A departure is fitted to the median's residuals. If the whole median lies too high, the departure is
lower by as much. So a joint quantile takes the error of the median's shape, and not of its height.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.marginal import Gaussian, Marginal, Sampled
from dqlm.engines.posterior import Posterior
from dqlm.engines.sampled import SampledPosterior
from dqlm.spec.layout import Design


@dataclass(frozen=True)
class Height:
    """The mean of a path, weighted by the sites' precisions.

    Under a vague prior on the level, it has the variance 1/Σλ and is independent of the shape.
    """

    posterior: Posterior

    @property
    def _design(self) -> Design:
        if isinstance(self.posterior, SampledPosterior):
            return self.posterior.design
        assert isinstance(self.posterior, GaussianPosterior)
        return self.posterior.space.design

    @cached_property
    def level(self) -> int:
        """The state that lifts the whole path: it always counts once, and feeds only itself."""
        design, (rows, columns, values) = self._design, self._design.G
        kept = (rows == columns) & (values == 1).all(axis=0)
        others = columns[~kept & values.any(axis=0)]
        states = np.setdiff1d(columns[kept], others)
        return int(states[(design.F[:, states] == 1).all(axis=0)][0])

    @cached_property
    def _weights(self) -> Floats:
        if isinstance(self.posterior, GaussianPosterior):
            return np.maximum(self.posterior.sites[:, 0], 1e-300)
        # Draws come with no sites. Their own precision also leaves out the gaps.
        path = self.posterior.path()
        assert isinstance(path, Sampled)
        return np.asarray(1 / np.maximum(path.draws.var(axis=(0, 1)), 1e-100))

    def errors(self, states: Floats) -> Floats:
        """That of each of the posterior's draws, (chains, draws)."""
        F = np.broadcast_to(self._design.F, states.shape[2:])
        path = np.einsum("cdtp,tp->cdt", states, F) - self.posterior.path().mean
        return np.asarray(path @ (self._weights / self._weights.sum()))

    @cached_property
    def kept_errors(self) -> Floats:
        assert isinstance(self.posterior, SampledPosterior)
        return self.errors(self.posterior.theta)

    @cached_property
    def variance(self) -> float:
        if not isinstance(self.posterior, GaussianPosterior):
            return float(self.kept_errors.var())
        # A filter's departure has seen only the median's past errors, so nothing cancels.
        return float(self.posterior.one_step is None) / float(self._weights.sum())


@dataclass(frozen=True)
class Exchange:
    """A quantile's height is its departure's, in place of the median's.

    Both come from the same data, so they are correlated: by as much as leaves the distance between
    the two quantiles with the departure's own variance.
    """

    median: Height
    departure: Height

    @property
    def correlation(self) -> float:
        if not self.departure.variance:
            return 0.0
        return min(math.sqrt(self.median.variance / self.departure.variance) / 2, 1.0)

    def shifts(self, median: Floats, departure: Floats) -> tuple[Floats, Floats]:
        """What each draw adds to the two levels, given the errors of the two heights."""
        if not (rho := self.correlation):
            return 0 * median, 0 * departure
        slope = rho * math.sqrt(self.departure.variance / self.median.variance)
        return -median, slope * median + (math.sqrt(1 - rho**2) - 1) * departure

    def apply(
        self, median: Marginal, departure: Marginal, loading: Floats | float = 1.0
    ) -> tuple[Marginal, Marginal]:
        """To marginals that count the level `loading` times."""
        if isinstance(median, Gaussian):
            variance = np.maximum(median.variance - loading**2 * self.median.variance, 0)
            return Gaussian(median.mean, variance), departure
        assert isinstance(departure, Sampled)
        shifts = self.shifts(self.median.kept_errors, self.departure.kept_errors)
        first, second = (np.expand_dims(s, tuple(range(2, median.draws.ndim))) for s in shifts)
        return Sampled(median.draws + loading * first), Sampled(departure.draws + loading * second)
