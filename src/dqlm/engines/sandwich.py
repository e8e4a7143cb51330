"""A posterior, rescaled so that its variance is the estimator's.

A calibrated σ achieves that for independent noise of one size. Otherwise the estimator's variance
is the sandwich H⁻¹JH⁻¹, where the posterior's is H⁻¹ (Yang, Wang and He). So the posterior's error
is split into two independent parts:

- the *constant* part, which would shift the level or a coefficient alike at every step. It is the
  error of a weighted regression of the path on those states' columns of F, and takes the sandwich;
- the *shape*, which is the rest. Its variance is multiplied by the signs' long-run variance ratio.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines import serial
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.marginal import EVERY, Gaussian, Marginal, Sampled, Steps
from dqlm.engines.posterior import Posterior
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.space import Problem
from dqlm.spec.layout import Design


def symmetric_power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-30) ** power @ vectors.T)


def _quadratic(z: Floats, matrix: Floats) -> Floats:
    """z'Mz along the last axis, as one matrix product."""
    return np.asarray(np.einsum("...i,...i->...", np.tensordot(z, matrix, 1), z))


def quantile_correlation(first: float, second: float) -> float:
    """That of two quantiles' estimates from the same data, in a large sample."""
    low, high = sorted((first, second))
    return math.sqrt(low * (1 - high) / (high * (1 - low)))


@dataclass(frozen=True)
class Sandwich:
    posterior: Posterior
    constant: Ints
    """The states whose constant error is rescaled."""
    basis: Floats
    """That error is basis · u. In terms of u, H is near the identity, so no digits are lost."""
    prior: Floats
    """The prior's precision on u."""
    factor: Floats
    """The matrix that multiplies u."""
    variance_ratio: float = 1.0
    leader: "Sandwich | None" = None
    """Another quantile of the same data. Draws of the two u have this `correlation`."""
    correlation: float = 0.0

    @property
    def _design(self) -> Design:
        if isinstance(self.posterior, SampledPosterior):
            return self.posterior.design
        assert isinstance(self.posterior, GaussianPosterior)
        return self.posterior.space.design

    def _in_basis(self, loadings: Floats) -> Floats:
        return np.tensordot(loadings.take(self.constant, -1), self.basis, 1)

    @cached_property
    def _weights(self) -> Floats:
        if isinstance(self.posterior, GaussianPosterior):
            return self.posterior.sites[:, 0]
        # Draws come with no sites. Their own precision also leaves out the gaps.
        return np.asarray(1 / np.maximum(self.posterior.path().variance, 1e-100))

    @cached_property
    def _inverse(self) -> Floats:
        X = self._in_basis(self._design.F)
        weights = self._weights if len(X) > 1 else self._weights.sum()
        return np.asarray(np.linalg.pinv((X.T * weights) @ X + self.prior, hermitian=True))

    def errors(self, states: Floats) -> Floats:
        """u for each of the posterior's draws, (chains, draws, constants), less its mean."""
        F = np.broadcast_to(self._design.F, states.shape[2:])
        path = np.einsum("cdtp,tp->cdt", states, F) - self.posterior.path().mean
        first = states[:, :, 0, self.constant] - self._means[0, self.constant]
        pull = first @ np.linalg.inv(self.basis).T @ self.prior
        return np.asarray(((path * self._weights) @ self._in_basis(F) + pull) @ self._inverse)

    @cached_property
    def _means(self) -> Floats:
        if isinstance(self.posterior, SampledPosterior):
            return np.asarray(self.posterior.theta.mean(axis=(0, 1)))
        assert isinstance(self.posterior, GaussianPosterior)
        return self.posterior.mean_states()

    @cached_property
    def kept_errors(self) -> Floats:
        assert isinstance(self.posterior, SampledPosterior)
        return self.errors(self.posterior.theta)

    @cached_property
    def covariance(self) -> Floats:
        """That of u, before it is rescaled."""
        if isinstance(self.posterior, GaussianPosterior):
            return self._inverse
        errors = self.kept_errors.reshape(-1, len(self.constant))
        return errors.T @ errors / len(errors)

    def _changes(self, own: Floats, leading: Floats | None) -> Floats:
        """What to add to each draw's u, once the whole error has been widened as the shape is."""
        mixed = own
        if self.leader is not None and leading is not None:
            ratio = symmetric_power(self.leader.covariance, -0.5)
            ratio = ratio @ symmetric_power(self.covariance, 0.5)
            mixed = math.sqrt(1 - self.correlation**2) * own + self.correlation * (leading @ ratio)
        return np.asarray(mixed @ self.factor.T - math.sqrt(self.variance_ratio) * own)

    def constant_variance(self, loadings: Floats) -> Floats:
        """The constant part's share of each rescaled marginal's variance."""
        return _quadratic(self._in_basis(loadings), self.factor @ self.covariance @ self.factor.T)

    def _rescaled(self, marginal: Marginal, loadings: Floats) -> Marginal:
        z = self._in_basis(loadings)
        if isinstance(marginal, Gaussian):
            shape = np.maximum(marginal.variance - _quadratic(z, self.covariance), 0)
            constant = _quadratic(z, self.factor @ self.covariance @ self.factor.T)
            return Gaussian(marginal.mean, self.variance_ratio * shape + constant)
        leading = None if self.leader is None else self.leader.kept_errors
        changes = np.tensordot(self._changes(self.kept_errors, leading), z, (2, -1))
        mean = marginal.mean
        return Sampled(mean + math.sqrt(self.variance_ratio) * (marginal.draws - mean) + changes)

    def path(self, steps: Steps = EVERY) -> Marginal:
        F = self._design.F
        return self._rescaled(self.posterior.path(steps), F[steps] if len(F) > 1 else F)

    def marginals(self, loadings: Floats, steps: slice = EVERY) -> Marginal:
        return self._rescaled(self.posterior.marginals(loadings, steps), loadings)

    def project(self, future: Design, gain: Floats | None = None) -> Marginal:
        return self._rescaled(self.posterior.project(future, gain), future.F)

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """A leader's draws come from the seed's entropy alone."""
        states = self.posterior.states(count, seed)
        leading = None
        if self.leader is not None:
            drawn = self.leader.posterior.states(count, np.random.SeedSequence(seed.entropy))
            leading = self.leader.errors(drawn)
        changes = self._changes(self.errors(states), leading) @ self.basis.T
        states = self._means + math.sqrt(self.variance_ratio) * (states - self._means)
        states[..., self.constant] += changes[:, :, None]
        return np.asarray(states)


def sandwich(
    posterior: Posterior, problem: Problem, constant: Ints, sizes: Floats, correlations: Floats
) -> Sandwich:
    """For a problem of one lane, whose σ is calibrated for noise of size 1.

    `sizes` is the noise's size at each step, and `correlations` its autocorrelation.
    """
    tau = float(problem.tau[0])
    F = problem.space.design.F
    C0 = problem.space.C0[0]
    identity = np.eye(len(constant))
    seen = ~np.isnan(problem.y[0])
    few = serial.few_runs_factor(correlations, tau, int(seen.sum()))
    ratio = few * serial.variance_ratio(correlations, tau)
    if len(F) == 1 or not len(constant):  # A level alone
        return Sandwich(posterior, constant, identity, 0 * identity, ratio**0.5 * identity, ratio)
    weights = math.sqrt(tau * (1 - tau)) * seen / problem.sigma[0]
    X = weights[:, None] * F[:, constant]
    sd = np.sqrt(np.maximum(np.diag(C0)[constant], 1e-300))
    prior = C0[np.ix_(constant, constant)] / sd / sd[:, None] + 1e-14 * identity
    root = symmetric_power(prior, -0.5) / sd * (sd > 1e-140)
    R = np.linalg.qr(np.vstack([X / np.sqrt(sizes)[:, None], root]), mode="r")
    basis = np.linalg.inv(R * np.sign(np.diag(R))[:, None])
    prior = (root @ basis).T @ (root @ basis)
    J = few * serial.covariance_of_sums(X @ basis, serial.sign_correlations(correlations, tau))
    return Sandwich(posterior, constant, basis, prior, symmetric_power(J + prior, 0.5), ratio)
