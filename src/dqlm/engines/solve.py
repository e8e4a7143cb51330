"""Run one engine on a problem whose settings are chosen."""

from dataclasses import dataclass, field, replace

import numpy as np

from dqlm import settings as constants
from dqlm.engines import ep, mcmc
from dqlm.engines import filter as filtering
from dqlm.engines.filter import Filtered
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.jumps import JumpFit
from dqlm.engines.posterior import Estimate, unsettled
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.space import Problem
from dqlm.kernels.extended_laplace import ExtendedLaplace
from dqlm.spec.evolution import EvolutionSpec
from dqlm.spec.system import System


@dataclass(frozen=True)
class Engine:
    method: str
    sampling: mcmc.Sampling = field(default_factory=mcmc.Sampling)
    mixing_variance: float = 0.0
    """The evolution variance of u in the paper's approximate filter."""
    smooth: bool = True
    """Without this, expectation propagation is skipped: a forecast needs only its filter."""
    settings: constants.Settings = field(default_factory=lambda: constants.DEFAULT)

    @property
    def filters_only(self) -> bool:
        return self.method == "filter" or (self.method == "ep" and not self.smooth)


def _from_filter(problem: Problem, filtered: Filtered) -> list[Estimate]:
    wide = problem.space.needs_wide(problem.sigma)
    W = np.broadcast_to(problem.space.next_W(filtered.C), filtered.C.shape)
    estimates = []
    for n, tau in enumerate(problem.tau):
        lane = problem.select(n)
        own = lane.likelihood
        estimates.append(
            Estimate(
                float(tau),
                GaussianPosterior(lane.space, filtered.sites[n], wide, filtered.record[n, :, :2]),
                filtered.mean[n],
                filtered.log_density[n],
                float(filtered.evidence[n]),
                lane.sigma[None],
                W[None, None, n],
                skewness=own.gamma[None] if isinstance(own, ExtendedLaplace) else None,
            )
        )
    return estimates


def _with_ep(estimate: Estimate, result: ep.Propagated) -> Estimate:
    warning = unsettled(result.mismatch, f" for quantile {estimate.tau:g}")
    return replace(
        estimate,
        posterior=result.posterior,
        one_step=estimate.one_step.copy(),  # Views would keep the filter's whole record alive.
        log_score=estimate.log_score.copy(),
        evidence=result.evidence,
        leave_one_out=result.cavity,
        warnings=(warning,) if result.mismatch else (),
    )


def _with_draws(estimate: Estimate, posterior: SampledPosterior) -> Estimate:
    return replace(
        estimate,
        posterior=posterior,
        sigma=posterior.sigma,
        W=posterior.W,
        stretch={jump.name: posterior.stretch[..., n] for n, jump in enumerate(posterior.jumps)},
        skewness=estimate.skewness if posterior.skewness is None else posterior.skewness,
        learned=posterior.learned,
        warnings=(),  # Sites that have not settled only gave the draws their start.
    )


def solve(
    engine: Engine, problem: Problem, filtered: Filtered, system: System | None = None
) -> list[Estimate]:
    """`filtered` is the filter's pass over the problem. It gives the one-step results.

    The system has the priors on W and σ. Without it, they are known.
    """
    space = problem.space.with_peak(filtered.variance, problem.y, problem.sigma)
    problem = replace(problem, space=space)
    estimates = _from_filter(problem, filtered)
    if engine.filters_only:
        return estimates
    evolution = system.evolution if system else EvolutionSpec.known(space.W.max(axis=0))
    fixed = replace(problem, space=filtering.hold(problem, evolution.discounts))
    jumps = []
    if system and evolution.jumps:
        lanes = range(len(estimates))
        jumps = [JumpFit.of(system, fixed.select(n), filtered.sites[[n]]) for n in lanes]
        propagated = [fit.at_mode for fit in jumps]
    else:
        propagated = ep.run(fixed, filtered.sites)
        if engine.method == "ep":
            propagated = ep.widened(fixed, propagated)
    estimates = [_with_ep(*pair) for pair in zip(estimates, propagated, strict=True)]
    if engine.method == "ep":
        return [*map(_with_draws, estimates, map(JumpFit.posterior, jumps))] if jumps else estimates
    if evolution.per_sweep.any():
        fixed = replace(problem, space=filtering.hold(problem, evolution.held))
    paths = [result.posterior.path() for result in propagated]
    start = np.array([np.column_stack([path.mean, path.variance]) for path in paths])
    scale = system.scale_prior if system else None
    sampled = mcmc.run(fixed, evolution, scale, start, engine.sampling)
    return [*map(_with_draws, estimates, sampled)]
