"""The posterior of a joint quantile: the median's, plus the spread times the departure's.

A departure is fitted to the median's residuals. If the whole median lies too high, or is too steep,
the departure makes up for it. So a joint quantile takes the error of the median's shape, and only
as much of its constant error as the departure's prior keeps it from undoing.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.engines.filter import Volatility
from dqlm.engines.marginal import EVERY, Gaussian, Marginal, Steps, random_factors
from dqlm.engines.posterior import Estimate, Posterior
from dqlm.engines.sandwich import Sandwich, quantile_correlation, symmetric_power
from dqlm.engines.space import restrict
from dqlm.spec.layout import Design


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
class StaticCoefficients:
    """A departure's coefficients that a moving spread must not scale, because they are static.

    The quantile is then the median plus s_t d + (x_t − x̄)'δ. Indices are the departure's.
    """

    level: int
    states: Ints
    centres: Floats

    def loadings(self, z: Floats, spread: Floats) -> Floats:
        """What stands for the loadings z, (1 or T, ..., p), once it is multiplied by the spread."""
        z = np.array(np.broadcast_to(z, (len(spread), *z.shape[1:])))
        z[..., self.states] -= z[..., [self.level]] * self.centres
        z[..., self.states] /= spread.reshape(-1, *[1] * (z.ndim - 1))
        return z

    def design(self, design: Design, spread: Floats) -> Design:
        return replace(design, F=self.loadings(design.F, spread))


@dataclass(frozen=True)
class JointPosterior:
    median: Posterior
    departure: Posterior
    shared: Ints
    """The median's states that the departure's stand for."""
    spread: SpreadEstimate
    static: StaticCoefficients | None = None

    def path(self, steps: Steps = EVERY) -> Marginal:
        parts = self.median.path(steps), self.departure.path(steps)
        return _add(*parts, self.spread.values[steps], self.spread.relative_variance[steps])

    def marginals(self, loadings: Floats, steps: slice = EVERY) -> Marginal:
        own = loadings[..., self.shared]
        spread = self.spread.values[steps, None]
        variance = self.spread.relative_variance[steps, None]
        if self.static:
            own = self.static.loadings(own, spread[:, 0])
        variance = variance * self.follows_spread(loadings)
        departure = self.departure.marginals(own, steps)
        return _add(self.median.marginals(loadings, steps), departure, spread, variance)

    def project(self, future: Design, gain: Floats | None = None) -> Marginal:
        spread = self.spread.ahead(future.steps)
        variance = self.spread.relative_variance[-1:]
        own = restrict(future, self.shared)
        departure = self.departure.project(self.static.design(own, spread) if self.static else own)
        return _add(self.median.project(future, gain), departure, spread, variance)

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """The median's part comes from the seed's entropy alone, so all quantiles share it."""
        states = self.median.states(count, np.random.SeedSequence(seed.entropy)).copy()
        departure = self.departure.states(count, seed)
        factor = self.spread.values[:, None] * random_factors(
            departure, self.spread.relative_variance[:, None]
        )
        added = factor * departure
        if static := self.static:
            added[..., static.states] = departure[..., static.states]
            added[..., static.level] -= departure[..., static.states] @ static.centres
        states[..., self.shared] += added
        return states

    def follows_spread(self, loadings: Floats) -> Bools:
        """Which loadings the spread's error reaches: all but those of static coefficients."""
        scaled = np.delete(self.shared, self.static.states) if self.static else self.shared
        return np.asarray(loadings[..., scaled].any(axis=-1))


def paired(median: Sandwich, departure: Sandwich, tau: float) -> tuple[Sandwich, Sandwich]:
    """The two parts of a joint quantile, such that their variances add up to its own."""
    into = np.linalg.solve(departure.basis, median.basis)
    left = np.linalg.solve(into, symmetric_power(departure.prior, 0.5) @ into)
    return (
        replace(median, factor=left @ median.factor),
        replace(departure, leader=median, correlation=quantile_correlation(tau, 0.5)),
    )


def covariance(
    pair: tuple[Estimate, Estimate], marginals: tuple[Marginal, Marginal], loadings: Floats
) -> Floats:
    """That of two quantiles' `marginals` for these loadings.

    Joint ones share the median's shape and the spread. The rest is correlated as sample quantiles.
    """
    shared = np.zeros(1)
    departures = np.zeros((2, 1))
    posteriors = (estimate.posterior for estimate in pair)
    if joint := next((p for p in posteriors if isinstance(p, JointPosterior)), None):
        median = joint.median.marginals(loadings)
        shared = median.variance
        if isinstance(joint.median, Sandwich):
            shared = shared - joint.median.constant_variance(loadings)
        error = np.sqrt(joint.spread.relative_variance)[:, None] * joint.follows_spread(loadings)
        departures = np.array([error * (each.mean - median.mean) for each in marginals])
    first, second = (
        np.maximum(each.variance - shared - departure**2, 0)
        for each, departure in zip(marginals, departures, strict=True)
    )
    rest = quantile_correlation(pair[0].tau, pair[1].tau) * np.sqrt(first * second)
    return np.asarray(shared + departures.prod(axis=0) + rest)


def difference(pair: tuple[Estimate, Estimate], loadings: Floats) -> Gaussian:
    """The second quantile's marginals less the first's."""
    first, second = (estimate.posterior.marginals(loadings) for estimate in pair)
    variance = first.variance + second.variance - 2 * covariance(pair, (first, second), loadings)
    return Gaussian(second.mean - first.mean, np.maximum(variance, 0))
