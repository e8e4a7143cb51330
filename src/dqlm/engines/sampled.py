"""The posterior as the sampler's draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.marginal import EVERY, Sampled, Steps
from dqlm.machine import require_memory
from dqlm.spec.evolution import StudentGroup
from dqlm.spec.layout import Design


def matrix_root(variance: Floats) -> Floats:
    """R with RR' = variance, for a stack of matrices that may be singular or badly scaled."""
    sd = np.sqrt(np.maximum(np.diagonal(variance, axis1=-2, axis2=-1), 0))[..., None]
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(variance / safe / np.swapaxes(safe, -1, -2))
    return np.asarray(sd * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def carry_forward(
    design: Design, state: Floats, innovations: Callable[[int], Floats], rng: np.random.Generator
) -> Floats:
    """F'θ at each step, (..., steps), from draws (..., p) of the state before the first."""
    path = np.empty((*state.shape[:-1], design.steps))
    for t in range(design.steps):
        state = state @ design.transition(t).T + innovations(t)
        if len(design.shock):
            state += np.sqrt(design.shock[t]) * rng.standard_normal(state.shape)
        path[..., t] = state @ design.F[min(t, len(design.F) - 1)]
    return path


@dataclass(frozen=True)
class SampledPosterior:
    """Chains and draws come first. What was not sampled has one of each."""

    design: Design
    theta: Floats  # (chains, draws, T, p)
    sigma: Floats  # (chains, draws, 1 or T)
    W: Floats  # (chains, draws, p, p), for the step after the last
    stretch: Floats  # (chains, draws, T, jumps)
    jumps: tuple[StudentGroup, ...]
    seed: np.random.SeedSequence
    skewness: Floats | None = None  # (chains, draws)
    learned: Mapping[str, Floats] = field(default_factory=dict)  # Each (chains, draws)

    def path(self, steps: Steps = EVERY) -> Sampled:
        return self.marginals(self.design.F[:, None])[:, 0][steps]

    def marginals(self, loadings: Floats, steps: slice = EVERY) -> Sampled:
        theta = self.theta[:, :, steps]
        if len(loadings) == 1:
            return Sampled(np.einsum("cdtp,np->cdtn", theta, loadings[0]))
        return Sampled(np.einsum("cdtp,tnp->cdtn", theta, loadings))

    def project(self, future: Design, gain: Floats | None = None) -> Sampled:
        """Carry each draw forward through the state equation."""
        state = self.theta[:, :, -1]
        root = matrix_root(self.W)
        size = 3.0 * state[..., 0].size * future.steps
        require_memory(size, "Projecting every draw", "Project fewer steps.")
        rng = np.random.default_rng(self.seed)

        def innovations(t: int) -> Floats:
            innovation = np.einsum("...ij,...j->...i", root, rng.standard_normal(state.shape))
            for jump in self.jumps:
                weight = rng.gamma(jump.df / 2, 2 / jump.df, (*state.shape[:2], 1))
                innovation[..., jump.states] /= np.sqrt(weight)
            return np.asarray(innovation if gain is None else np.sqrt(gain[t]) * innovation)

        return Sampled(carry_forward(future, state, innovations, rng))

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        return self.theta
