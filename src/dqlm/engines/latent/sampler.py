"""An exact Metropolis sampler, whose proposals come from the fast engine's approximation.

A chain's state is standard normal variates: some give the unknowns, and the rest give each
process's states through the simulation smoother. Their posterior is the standard normal times the
ratio of the true density to the approximate one. So a Crank–Nicolson step, which turns the variates
towards new ones, is accepted on that ratio alone (Cotter, Roberts, Stuart and White).
"""

from typing import Any, NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.engines.latent.model import Decoded
from dqlm.engines.latent.propagation import Approximation, Drawn, for_drawing, sites_near
from dqlm.engines.latent.sites import matching_sites
from dqlm.engines.mcmc import Sampling
from dqlm.engines.passes import log_sites
from dqlm.machine import progress_bar

_ACCEPTANCE = 0.35
_WIDEST = 4.0
"""The limit on a step's mean angle, at which most proposals are independent draws."""


class _State(NamedTuple):
    """Each list has an array for each process, and each array has the chains first."""

    variates: list[Floats]  # The unknowns' come first.
    x: Floats
    sites: list[Floats]
    evidence: list[Floats]
    states: list[Floats]
    log_prior: Floats
    """The unknowns', over their proposal's."""
    log_ratio: Floats

    def updated(self, other: "_State", accepted: Bools) -> "_State":
        def pick(old: Any, new: Any) -> Any:
            if isinstance(old, list):
                return [*map(pick, old, new)]
            return old if old is new else np.where(accepted, new.T, old.T).T

        return _State(*map(pick, self, other))


def _moved(approximation: Approximation, state: _State, decoded: Decoded | None, n: int) -> _State:
    """The state that its variates give, when only the nth of them are new.

    The centre's sites are made for the paths of h and a, so it comes last.
    """
    problem = approximation.problem
    base = approximation.base
    x = state.x
    log_prior = state.log_prior
    sites, evidence, states = list(state.sites), list(state.evidence), list(state.states)
    if decoded is None or n == 0:
        x, proposal = approximation.transport(state.variates[0])
        decoded = problem.decode(x)
        log_prior = decoded.log_prior - proposal
        if problem.shape:
            sites[1:] = for_drawing(problem, decoded, sites_near(problem, base, decoded))[1:]
    paths = np.empty((len(sites), len(x), base.f.shape[2]))
    for k in reversed(range(len(sites))):
        passes, space = problem.passes[k], decoded.spaces[k]
        if k == 0 and n != 1:
            f, q = base.f[0], base.q[0]
            sites[0] = matching_sites(f, q, decoded.likelihood.given(f, q, paths[1:]))
        if n == 0 or (k == 0 and n != 1):
            evidence[k] = passes.evidence(space, sites[k])
        if n in (0, k + 1) or k == 0:
            states[k] = passes.states(space, sites[k], state.variates[k + 1])
        paths[k] = (states[k] * space.design.F).sum(axis=2)
    ratio = log_prior + (evidence - log_sites(np.array(sites), paths)).sum(axis=0)
    ratio += decoded.likelihood.given(paths[0], 0.0, paths[1:]).log_density.sum(axis=1)
    return _State(state.variates, x, sites, evidence, states, log_prior, ratio)


def sample(approximation: Approximation, options: Sampling, seed: np.random.SeedSequence) -> Drawn:
    """A sweep moves the unknowns, and then each process. Steps are tuned in the warm-up only.

    Its first move is a random walk, which reaches tails of the unknowns that the proposal lacks.
    """
    problem = approximation.problem
    rng = np.random.default_rng(seed)
    chains = options.chains
    sizes = [len(approximation.transport.mode), *(each.variates for each in problem.passes)]
    variates = [rng.standard_normal((chains, size)) for size in sizes]
    empty = np.zeros(0)
    blank = [empty] * len(problem.passes)
    state = _moved(
        approximation, _State(variates, empty, blank, blank, blank, empty, empty), None, 0
    )
    kept = [np.empty((chains, options.draws, *each.shape[1:])) for each in (state.x, *state.states)]
    angles = np.ones(1 + len(sizes))
    decoded = None
    with progress_bar("Sampling", options.sweeps, options.progress) as report:
        for sweep in range(options.sweeps):
            for move, n in enumerate([0, *range(len(sizes))]):
                old = state.variates[n]
                new = rng.standard_normal((chains, sizes[n]))
                angle = np.minimum(angles[move] * rng.exponential(size=(chains, 1)), np.pi / 2)
                new = np.cos(angle) * old + np.sin(angle) * new if move else old + angle * new
                variates = [*state.variates[:n], new, *state.variates[n + 1 :]]
                proposed = _moved(approximation, state._replace(variates=variates), decoded, n)
                gain = proposed.log_ratio - state.log_ratio
                gain += 0 if move else (old**2 - new**2).sum(axis=1) / 2
                accepted = gain > -rng.standard_exponential(chains)
                state = state.updated(proposed, accepted)
                if move == 1:
                    decoded = problem.decode(state.x)
                if sweep < options.warmup:
                    change = (accepted.mean() - _ACCEPTANCE) / np.sqrt(1 + sweep)
                    angles[move] = min(angles[move] * np.exp(change), _WIDEST)
            row, rest = divmod(sweep + 1 - options.warmup, options.thin)
            if row > 0 and not rest:
                for target, values in zip(kept, (state.x, *state.states), strict=True):
                    target[:, row - 1] = values
            report(sweep + 1)
    return Drawn(kept[0], kept[1:])
