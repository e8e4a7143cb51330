"""The posterior of a joint quantile: the median's, plus the spread times the departure's.

A departure is fitted to the median's residuals. If the whole median lies too high, the departure is
lower by as much. So a joint quantile takes the error of the median's shape, and not of its mean.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.filter import Volatility
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.marginal import EVERY, Gaussian, Marginal, Sampled, Steps, random_factors
from dqlm.engines.posterior import Posterior
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.space import restrict
from dqlm.spec.layout import Design


@dataclass(frozen=True)
class PathMean:
    """The mean of a path, weighted by the sites' precisions.

    Under a vague prior on the level, it has the variance 1/Σλ and is independent of the shape.
    """

    posterior: Posterior
    counted: bool = True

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
        if not self.counted:
            return 0.0
        if not isinstance(self.posterior, GaussianPosterior):
            return float(self.kept_errors.var())
        # A filter's departure has seen only the median's past errors, so nothing cancels.
        return float(self.posterior.one_step is None) / float(self._weights.sum())


@dataclass(frozen=True)
class MeanReplacement:
    """Replaces the error of the median's `PathMean` by that of the departure's.

    Both come from the same data, so they are correlated: by as much as leaves the distance between
    the two quantiles with the departure's own variance.
    """

    median: PathMean
    departure: PathMean

    @property
    def correlation(self) -> float:
        if not self.departure.variance:
            return 0.0
        return min(math.sqrt(self.median.variance / self.departure.variance) / 2, 1.0)

    def shifts(self, median: Floats, departure: Floats) -> tuple[Floats, Floats]:
        """What each draw adds to the two levels, given the errors of the two means."""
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


@dataclass(frozen=True)
class SpreadEstimate:
    """The noise's size at each step, relative to its long-run size."""

    values: Floats
    relative_variance: Floats
    """The relative variance of each value."""
    volatility: Volatility
    recent: Floats

    def ahead(self, steps: int) -> Floats:
        return self.volatility.ahead(self.recent, steps)[:, 0]


def _add(
    median: Marginal, departure: Marginal, spread: Floats, relative_variance: Floats
) -> Marginal:
    return median.plus(departure, spread, relative_variance)  # type: ignore[arg-type]  # One engine made both.


@dataclass(frozen=True)
class JointPosterior:
    median: Posterior
    departure: Posterior
    shared: Ints
    """The median's states that the departure's stand for."""
    spread: SpreadEstimate
    own_mean: bool = True

    @cached_property
    def replacement(self) -> MeanReplacement:
        return MeanReplacement(
            PathMean(self.median, self.own_mean), PathMean(self.departure, self.own_mean)
        )

    def path(self, steps: Steps = EVERY) -> Marginal:
        parts = self.replacement.apply(self.median.path(steps), self.departure.path(steps))
        return _add(*parts, self.spread.values[steps], self.spread.relative_variance[steps])

    def marginals(self, loadings: Floats) -> Marginal:
        departure = self.departure.marginals(loadings[..., self.shared])
        level = loadings[..., self.replacement.median.level]
        parts = self.replacement.apply(self.median.marginals(loadings), departure, level)
        return _add(*parts, self.spread.values[:, None], self.spread.relative_variance[:, None])

    def project(self, future: Design, gain: Floats | None = None) -> Marginal:
        departure = self.departure.project(restrict(future, self.shared))
        parts = self.replacement.apply(self.median.project(future, gain), departure)
        return _add(*parts, self.spread.ahead(future.steps), self.spread.relative_variance[-1:])

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """The median's part comes from the seed's entropy alone, so all quantiles share it."""
        states = self.median.states(count, np.random.SeedSequence(seed.entropy)).copy()
        departure = self.departure.states(count, seed).copy()
        first, second = self.replacement.median, self.replacement.departure
        shifts = self.replacement.shifts(first.errors(states), second.errors(departure))
        states[..., first.level] += shifts[0][..., None]
        departure[..., second.level] += shifts[1][..., None]
        factor = self.spread.values[:, None] * random_factors(
            departure, self.spread.relative_variance[:, None]
        )
        states[..., self.shared] += factor * departure
        return states


def path_covariance(first: Posterior, second: Posterior) -> Floats | float:
    """The covariance of two quantiles' Gaussian paths. Joint ones share the median and spread."""
    joints = [p for p in (first, second) if isinstance(p, JointPosterior)]
    if not joints:
        return 0.0
    median, spread = joints[0].median.path(), joints[0].spread
    assert isinstance(median, Gaussian)
    mean_variance = joints[0].replacement.median.variance
    # Each path's loading on the median's mean, when that has a variance of 1
    loadings: list[Floats | float] = [math.sqrt(mean_variance)] * (2 - len(joints))
    for replacement in (joint.replacement for joint in joints):
        loadings += [
            spread.values * replacement.correlation * math.sqrt(replacement.departure.variance)
        ]
    departures = (first.path().mean - median.mean) * (second.path().mean - median.mean)
    shape = np.maximum(median.variance - mean_variance, 0)
    return shape + loadings[0] * loadings[1] + spread.relative_variance * departures
