"""The horseshoe in the fast engines: a normal prior, and a W, that shrink as far as it does.

Given a fit's Gaussian sites, the likelihood of the coefficients is normal, and so is that of each
one's movement. The sampler starts from this approximation, and then draws the exact posterior.
"""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import ep
from dqlm.engines import filter as filtering
from dqlm.engines.horseshoe import SIZES, prior_variances, size_posterior
from dqlm.engines.space import Problem
from dqlm.spec.evolution import Horseshoe
from dqlm.spec.system import System

_BLOCKS = 64
"""Movement is judged from sums over so many blocks of steps."""


def _movement(X: Floats, precision: Floats, pull: Floats, W: Floats, units: Floats) -> Floats:
    """Each coefficient's W, given the others' paths. `pull` is the sites' slope at the fit."""
    paths = W * np.cumsum(np.cumsum((X * pull[:, None])[::-1], axis=0)[::-1], axis=0)
    X = X - precision @ X / precision.sum()  # The level takes a move in the mean effect.
    weights = precision[:, None] * X * X
    starts = np.unique(np.arange(_BLOCKS) * len(X) // _BLOCKS)
    sums = (np.add.reduceat(v, starts) for v in (weights, X * pull[:, None] + weights * paths))
    step = np.outer(units, SIZES) ** 2 * len(X) / len(starts)
    # A local level for each coefficient and size, from a vague start
    mean, log_likelihood = np.zeros((2, *step.shape))
    variance = 1e4 * len(X) / np.maximum(weights.sum(axis=0), 1e-300)[:, None] + 0 * step
    for weight, shift in zip(*sums, strict=True):
        weight = weight[:, None]
        variance = variance + step
        gap = shift[:, None] - weight * mean
        widening = 1 + weight * variance
        log_likelihood -= (np.log(widening) + gap**2 / np.maximum(weight, 1e-300) / widening) / 2
        mean, variance = mean + variance * gap / widening, variance / widening
    return np.asarray((units * (size_posterior(log_likelihood) @ SIZES)) ** 2)


def shrunk(problem: Problem, horseshoes: list[Horseshoe]) -> Problem:
    """A problem of one lane, with new variances for the horseshoes' states."""
    space = problem.space
    (fit,) = ep.run(problem, filtering.run(problem).sites, tolerance=0.1, most=20)
    posterior = fit.posterior
    C0 = space.C0.copy()
    W = space.W.copy()
    still = np.ones(space.size)
    still[np.concatenate([each.states for each in horseshoes])] = 0
    discount = None if space.discount is None else space.discount * np.outer(still, still)
    static = replace(space, W=W * np.outer(still, still), discount=discount)
    m, C = replace(posterior, space=static).last
    for each in (each for each in horseshoes if not each.of_movement):
        states = each.states
        units = each.units
        precision = np.linalg.inv(C[0][np.ix_(states, states)] / units / units[:, None])
        shift = precision @ (m[0, states] / units)
        precision -= np.diag(units**2 / C0[0, states, states])
        C0[0, states, states] = units**2 * prior_variances(precision, shift, 1.0)
    precision, shift = posterior.sites.T
    pull = shift - precision * posterior.path().mean
    # A site far from the fit pulls but has no curvature, so a short block takes the average.
    weights = ~np.isnan(problem.y[0]) / problem.sigma[0] ** 2
    precision = weights * precision.sum() / weights.sum()
    for each in (each for each in horseshoes if each.of_movement):
        states = each.states
        X = np.broadcast_to(space.design.F, (len(pull), space.size))[:, states]
        W[0, states, states] = _movement(X, precision, pull, W[0, states, states], each.units)
        # The first value lies so far from the mean over time, which is what was judged above.
        C0[0, states, states] += W[0, states, states] * len(pull) / 3
    return replace(problem, space=replace(space, C0=C0, W=W))


def shrunk_system(system: System, problem: Problem) -> System:
    """With the variances that suit this problem, which is one of its quantiles."""
    evolution = system.evolution
    space = shrunk(problem, evolution.horseshoes).space
    fixed = evolution.fixed.copy()
    for each in (each for each in evolution.horseshoes if each.of_movement):
        fixed[each.states, each.states] = space.W[0, each.states, each.states]
    return replace(system, C0=space.C0[0], evolution=replace(evolution, fixed=fixed))
