"""The fast engine for Student-t evolution.

A jump is judged against W, and ν by how many jumps there are, so neither can be held at a value
that was tuned for normal innovations. Expectation propagation gives the evidence at each point of
ν, W and σ, and importance sampling integrates over them. Those are what a sampler is slow to mix.

Normal sites cannot leave in doubt which of two steps a jump falls on. So the draws come from a few
Gibbs sweeps, on fixed streams, that start at each point's fit.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.engines import ep, mcmc
from dqlm.engines.importance import (
    Transport,
    draw_count,
    normalised,
    point_count,
    resampled,
)
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.space import Problem
from dqlm.engines.tuning import Unknowns, least_sigma, maximise
from dqlm.kernels.batch import VECTOR
from dqlm.kernels.lanes import WIDTH
from dqlm.spec.learned import degrees_of_freedom
from dqlm.spec.system import System
from dqlm.turns import stepping_aside

_TOLERANCE = 0.01
_MOST_PASSES = 100
_WIDER = 1.4
"""W and ν lie along a curved ridge, whose ends the proposal would otherwise miss."""
_SWEEPS = mcmc.Sampling(draws=4, warmup=60, chains=WIDTH, thin=20, seed=0)


@dataclass(frozen=True)
class _Jumps:
    """One quantile's problem. A point has the scores of the learned ν, and then `Unknowns`."""

    system: System
    problem: Problem
    sites: Floats  # (1, T, 2)
    """Where each propagation starts, with the problem's stretch."""

    @cached_property
    def _unknowns(self) -> Unknowns:
        size = float(self.problem.sigma.mean())
        sigma = None if self.system.scale_prior else size
        return Unknowns(self.system, size, sigma, free_W=self.problem.space.W[0])

    @cached_property
    def is_learned(self) -> Bools:
        return np.array([jump.is_learned for jump in self.system.evolution.jumps])

    def starts(self) -> Floats:
        rest = self._unknowns.starts()
        return np.hstack([np.zeros((len(rest), self.is_learned.sum())), rest])

    def decode(self, x: Floats) -> tuple[Problem, Floats]:
        """With a lane for each point, and their log prior."""
        scores, rest = np.split(x, [self.is_learned.sum()], axis=1)
        tuned, log_prior = self._unknowns.decode(rest, least_sigma(self.system))
        df = np.tile([float(jump.df) for jump in self.system.evolution.jumps], (len(x), 1))
        df[:, self.is_learned] = degrees_of_freedom(scores.clip(-6, 6))
        lanes = self.problem.select(np.zeros(len(x), np.int64))
        sigma = lanes.sigma * tuned.sigma[:, None] / self._unknowns.size
        lanes = replace(lanes, space=replace(lanes.space, W=tuned.W), sigma=sigma, df=df)
        return lanes, log_prior - (scores**2).sum(axis=1) / 2

    def propagate(self, x: Floats) -> list[ep.Propagated]:
        return ep.run(self.decode(x)[0], self.sites, _TOLERANCE, _MOST_PASSES)

    def log_posterior(self, x: Floats) -> Floats:
        batches = (x[start : start + WIDTH] for start in range(0, len(x), WIDTH))
        fits = (fit for points in batches for fit in self.propagate(points))
        # Sites far from their fixed point can give any evidence, and a high one would take all.
        evidence = [fit.evidence - fit.mismatch**2 for fit in fits]
        return np.asarray(evidence + self.decode(x)[1])


@dataclass(frozen=True)
class JumpFit:
    """One quantile's fit at the mode of ν, W and σ."""

    at_mode: ep.Propagated
    mode: Floats
    jumps: _Jumps

    @classmethod
    def of(cls, system: System, problem: Problem, sites: Floats) -> "JumpFit":
        """For a problem of one lane, from a filter's sites."""
        space = problem.space.with_jumps(system.evolution)
        jumps = _Jumps(system, replace(problem, space=space), sites)
        mode = maximise(jumps.log_posterior, jumps.starts(), tolerance=0.05)[0]
        (fit,) = jumps.propagate(mode[None])
        problem = replace(problem, space=replace(space, stretch=fit.posterior.space.stretch))
        return cls(fit, mode, _Jumps(system, problem, fit.posterior.sites[None]))

    def _weighted_points(self) -> tuple[Floats, Floats]:
        """In order of the last unknown, so that a few picks spread evenly over it."""
        if not len(self.mode):
            return self.mode[None], np.ones(1)
        density = self.jumps.log_posterior
        count = point_count(len(self.mode), self.jumps.system.design.steps)
        transport = Transport.around(density, self.mode, count)
        x, proposal = transport.points(2 * count, _WIDER)
        order = x[:, -1].argsort()
        return x[order], normalised(density(x) - proposal)[order]

    def posterior(self) -> SampledPosterior:
        jumps = self.jumps
        system = self.jumps.system
        x, weights = self._weighted_points()
        count = draw_count(system.design.steps, system.size)
        starts = x[resampled(weights, count // (WIDTH * _SWEEPS.draws))]
        lanes = jumps.decode(starts)[0]
        tau = jumps.problem.tau[0]
        streams = _SWEEPS.streams(tau)
        each = [
            _short_chains(system, lanes.select(n), fit, streams)
            for n, fit in enumerate(jumps.propagate(starts))
        ]
        kept = [np.vstack(own) for own in zip(*each, strict=True)]
        kept = [own.reshape(1, len(own) * _SWEEPS.draws, *own.shape[2:]) for own in kept]
        scores = x[resampled(weights, count), : jumps.is_learned.sum()]
        kept[-1] = degrees_of_freedom(scores[None])
        return mcmc.posterior_of(jumps.problem, system.evolution, kept, _SWEEPS.seeds(tau, WIDTH))


def _short_chains(
    system: System, problem: Problem, fit: ep.Propagated, streams: list[np.random.Generator]
) -> list[Floats]:
    """What they keep, from the fit at one point. They hold its ν."""
    assert problem.df is not None
    pairs = zip(system.evolution.jumps, problem.df[0], strict=True)
    jumps = [jump._replace(df=df, is_learned=False) for jump, df in pairs]
    evolution = replace(system.evolution, jumps=jumps)
    lanes = replace(problem, space=fit.posterior.space).select(np.zeros(WIDTH, np.int64))
    path = fit.posterior.path().mean[None]
    chains = mcmc.Chains(lanes, evolution, system.scale_prior, path, VECTOR, streams)
    kept = [np.empty((WIDTH, _SWEEPS.draws, *shape)) for shape in chains.shapes]
    with stepping_aside(math.inf, 1):
        chains.run(_SWEEPS, kept, Event())
    return kept
