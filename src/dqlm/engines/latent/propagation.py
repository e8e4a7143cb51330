"""The fast engine: expectation propagation given the unknowns, and importance sampling over them.

The evidence is stationary in the sites, so one update from the cavities at the mode is enough to
give it at a point nearby.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.importance import (
    MOST_STEPS,
    Transport,
    best_within,
    draw_count,
    normalised,
    point_count,
    resampled,
)
from dqlm.engines.latent.model import Decoded, LatentProblem
from dqlm.engines.latent.sites import Likelihood, cavities, matching_sites
from dqlm.engines.passes import shifted, site_evidence, weakened

_DAMPING = 0.6
_TOLERANCE = 0.01
"""The largest move of a mean in one pass, in its standard deviations."""
_MOST_PASSES = 60
_MOST_SEARCHES = 12
_RADIUS = 1.5
_SETTLED = 0.5
"""A change of the log posterior that is too small to search again for."""
_PRECISION_KEPT = 0.5
"""1 − ρ², if the errors of the centre and of h have a correlation of 0.7."""


class Pass(NamedTuple):
    """Arrays are (processes, lanes, T)."""

    f: Floats
    q: Floats
    """The cavities."""
    sites: Floats
    """Those that they ask for."""
    likelihood: Likelihood
    evidence: Floats  # (lanes,)
    gap: float


def one_pass(problem: LatentProblem, decoded: Decoded, sites: Floats) -> Pass:
    each = zip(problem.passes, decoded.spaces, sites, strict=True)
    smoothed = [passes.smooth(space, own) for passes, space, own in each]
    mean, variance, evidence = map(np.array, zip(*smoothed, strict=True))
    f, q = cavities(mean, variance, sites)
    update = decoded.likelihood.update(f, q)
    evidence -= site_evidence(sites, np.stack([f, q], axis=-1))
    gap = np.abs(f + q * update.g - mean) / np.sqrt(np.maximum(variance, 1e-12))
    total = evidence.sum(axis=0) + update.log_density.sum(axis=1)
    # Sites far from their fixed point can give any evidence, and a high one would take all weight.
    total -= (gap**2).sum(axis=(0, 2)) * np.minimum(gap.max(axis=(0, 2)), 30) ** 2
    return Pass(f, q, matching_sites(f, q, update), decoded.likelihood, total, float(gap.max()))


def sites_near(problem: LatentProblem, base: Pass, decoded: Decoded) -> Floats:
    """Each lane's, from the fit at another point.

    The values pin h plus its process, and a plus its own. So those processes' cavities are found
    again first, from sites that have moved to make up for the lane's own h and a.
    """
    shape = len(base.f), len(decoded.log_prior), base.f.shape[2]
    f, q = np.array(np.broadcast_to(base.f, shape)), np.array(np.broadcast_to(base.q, shape))
    if problem.shape:
        excess = decoded.likelihood.excess_over(base.likelihood, base.f[1:])
        for n, known in enumerate(excess, start=1):
            sites = shifted(base.sites[n], known)
            mean, variance, _ = problem.passes[n].smooth(decoded.spaces[n], sites)
            f[n], q[n] = cavities(mean, variance, sites)
    return matching_sites(f, q, decoded.likelihood.update(f, q))


def for_drawing(problem: LatentProblem, decoded: Decoded, sites: Floats) -> Floats:
    """With those of h and a weakened.

    They are made with the centre held. Under a skewed law it follows h and a, so their posterior
    is wider, and a chain would stick in the tails of the narrow one.
    """
    sites = sites.copy()
    for n in range(1, len(sites)):
        mean = problem.passes[n].smooth(decoded.spaces[n], sites[n]).mean
        sites[n] = weakened(sites[n], mean, _PRECISION_KEPT)
    return sites


def _converged(problem: LatentProblem, x: Floats, base: Pass | None) -> Pass:
    decoded = problem.decode(x[None])
    if base is None:
        guess, doubt = problem.observations.rough(decoded.likelihood.own)
        precision = np.where(np.isnan(guess), 0, 1 / (doubt + (2 * problem.size) ** 2))
        sites = np.zeros((len(decoded.spaces), *guess.shape, 2))
        sites[0] = np.stack([precision, precision * np.nan_to_num(guess)], axis=-1)
    else:
        sites = sites_near(problem, base, decoded)
    damping = _DAMPING
    before = np.inf
    for _ in range(_MOST_PASSES):
        base = one_pass(problem, decoded, sites)
        if base.gap < _TOLERANCE:
            break
        damping = max(damping * 0.7, 0.1) if base.gap > before else min(damping * 1.1, _DAMPING)
        sites = sites + damping * (base.sites - sites)
        before = base.gap
    assert base is not None
    return base


def _log_posterior(problem: LatentProblem, base: Pass, x: Floats) -> Floats:
    found = []
    for points in np.array_split(x, min(1 + len(x) * base.f.size // MOST_STEPS, len(x))):
        decoded = problem.decode(points)
        evidence = one_pass(problem, decoded, sites_near(problem, base, decoded)).evidence
        found.append(evidence + decoded.log_prior)
    return np.concatenate(found)


def _points(problem: LatentProblem) -> int:
    return point_count(problem.starts().shape[1], problem.system.design.steps)


class _Point(NamedTuple):
    x: Floats
    base: Pass
    height: float
    """The log posterior."""

    @classmethod
    def at(cls, problem: LatentProblem, x: Floats, near: Pass | None = None) -> "_Point":
        base = _converged(problem, x, near)
        return cls(x, base, float(base.evidence[0] + problem.decode(x[None]).log_prior[0]))


def _climb(problem: LatentProblem, point: _Point, starts: Floats) -> _Point:
    """To the nearest mode, in steps that are short enough for the sites to hold."""
    radius = _RADIUS
    for _ in range(_MOST_SEARCHES):
        density = partial(_log_posterior, problem, point.base)
        found = best_within(density, np.vstack([point.x, starts]), radius)
        there = _Point.at(problem, found, point.base)
        gain = there.height - point.height
        if gain > -_SETTLED:
            point = there
            starts = starts[:0]
        else:
            radius = float(np.abs(found - point.x).max()) / 3
        if abs(gain) < _SETTLED:
            break
    return point


def _highest_mode(problem: LatentProblem) -> _Point:
    """Where the state moves far more than its prior expects, a still state in loud noise is a mode
    too, and the nearer one. No chain would leave it, so ever more restless states are tried."""
    starts = problem.starts()
    mode = _climb(problem, _Point.at(problem, starts[len(starts) // 2]), starts)
    if len(starts) == 1:
        return mode
    restless = _Point.at(problem, starts[-1])
    for _ in range(_MOST_SEARCHES):
        further = _Point.at(problem, restless.x + starts[-1] - starts[-2])
        if not further.height > restless.height:
            break
        restless = further
    return _climb(problem, restless, starts[:0]) if restless.height > mode.height else mode


@dataclass(frozen=True)
class Approximation:
    """The cavities at the unknowns' mode, and a proposal for them."""

    problem: LatentProblem
    base: Pass
    transport: Transport

    @classmethod
    def of(cls, problem: LatentProblem) -> "Approximation":
        x, base, _ = _highest_mode(problem)
        return cls(
            problem,
            base,
            Transport.around(partial(_log_posterior, problem, base), x, _points(problem)),
        )


class Drawn(NamedTuple):
    """Draws, with the chains first."""

    x: Floats  # (chains, draws, unknowns)
    states: list[Floats]  # Each process's, (chains, draws, T, p)


def draw(approximation: Approximation) -> tuple[Drawn, Floats]:
    """From a fixed stream, in opposite pairs. Also the centre's leave-one-out moments, (T, 2)."""
    problem = approximation.problem
    base = approximation.base
    transport = approximation.transport
    steps = problem.system.design.steps
    rng = np.random.default_rng(0)
    x, proposal = transport.points(_points(problem))
    decoded = problem.decode(x)
    sites = sites_near(problem, base, decoded)
    sites += _DAMPING * (one_pass(problem, decoded, sites).sites - sites)
    found = one_pass(problem, decoded, sites)
    sites += _DAMPING * (found.sites - sites)
    weights = normalised(found.evidence + decoded.log_prior - proposal)

    count = draw_count(steps, problem.system.size)
    picks = rng.permutation(resampled(weights, count // 2)).repeat(2)
    decoded = problem.decode(x[picks])
    f = found.f[0, picks]
    q = found.q[0, picks]
    sites = for_drawing(problem, decoded, sites[:, picks])
    states = [np.zeros(0)] * len(sites)
    paths = np.empty(sites.shape[:3])
    for n in reversed(range(len(sites))):  # The centre follows h and a, so it comes last.
        passes, space = problem.passes[n], decoded.spaces[n]
        if n == 0 and problem.shape:
            sites[0] = matching_sites(f, q, decoded.likelihood.given(f, q, paths[1:]))
        variates = rng.standard_normal((len(picks) // 2, passes.variates)).repeat(2, axis=0)
        variates[1::2] *= -1
        states[n] = passes.states(space, sites[n], variates)[None]
        paths[n] = (states[n][0] * space.design.F).sum(axis=2)
    return Drawn(x[picks][None], states), np.column_stack([f.mean(0), q.mean(0) + f.var(0)])
