"""Each quantile's posterior, read from one set of draws. Both engines end with such draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.latent.laws import Law, bent
from dqlm.engines.latent.observations import Observations
from dqlm.engines.latent.sites import Likelihood
from dqlm.engines.latent.tails import KNOTS, Tails, is_far
from dqlm.engines.marginal import EVERY, Sampled, Steps
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.space import restrict
from dqlm.spec.layout import Design

_DIFFERENCE = 0.005


@dataclass(frozen=True)
class LatentDraws:
    processes: tuple[SampledPosterior, ...]
    shared: Ints
    """The centre's states that those of h and a stand for."""
    level: int
    law: Law
    values: Floats
    """(chains, draws, ...), as `Likelihood` has them."""
    observations: Observations
    is_chain: bool
    tails: Tails | None = None

    @cached_property
    def paths(self) -> list[Floats]:
        return [each.path().draws for each in self.processes]

    def distance(self, tau: float, moves: list[Floats]) -> Floats:
        """The quantile's, from the centre, given the paths that are added to h and a."""
        if self.tails and is_far(tau):
            knots = np.array([self.distance(knot, moves) for knot in KNOTS])
            # From a fixed stream, so that all quantiles share it
            error = np.random.default_rng(0).standard_normal((*self.values.shape[:2], 1))
            return self.tails.quantile(tau, knots, error)
        h, a, b = np.moveaxis(self.values[..., :3, None], 2, 0)
        if moves:
            h = h + bent(moves[0], self.values[..., -1:])
            a = a + moves[1]
        return np.asarray(np.exp(np.minimum(h, 40)) * self.law.quantile(tau, a, b))

    def with_tails(self, y: Floats) -> "LatentDraws":
        knots = (self.paths[0] + self.distance(knot, self.paths[1:]) for knot in KNOTS)
        return replace(
            self, tails=Tails.of(y, np.array([each.mean(axis=(0, 1)) for each in knots]))
        )

    def replicates(self, steps: Steps, count: int, rng: np.random.Generator) -> Floats:
        """New observations, (count, steps): in working units, or with a family in the user's."""
        picks = np.unravel_index(
            np.arange(count) * self.values[..., 0].size // count, self.values.shape[:2]
        )
        paths = np.array([each[picks][:, steps] for each in self.paths])
        likelihood = Likelihood(self.observations[:, steps], self.law, self.values[picks])
        eta = paths[0] + likelihood.effect(paths[1:]).draw(rng, paths[0].shape)
        return likelihood.observations.draw(rng, eta, likelihood.own)


@dataclass(frozen=True)
class LatentPosterior:
    draws: LatentDraws
    tau: float

    @cached_property
    def _distance(self) -> Floats:
        return self.draws.distance(self.tau, self.draws.paths[1:])

    def path(self, steps: Steps = EVERY) -> Sampled:
        return Sampled(self.draws.paths[0] + self._distance)[steps]

    def _states(self, steps: slice) -> Floats:
        """A coefficient has its mean effect on the quantile over the series, and the level has what
        that leaves of the path."""
        draws = self.draws
        centre, *shapes = self.draws.processes
        states = centre.theta[:, :, steps].copy()
        if shapes:
            for n, own in enumerate(shapes):
                moves = list(draws.paths[1:])
                moves[n] = moves[n] + _DIFFERENCE
                slope = (draws.distance(self.tau, moves) - self._distance).mean(
                    axis=2
                ) / _DIFFERENCE
                states[..., draws.shared] += slope[..., None, None] * own.theta[:, :, steps]
        F = centre.design.F[steps if len(centre.design.F) > 1 else EVERY]
        states[..., draws.level] += self.path(steps).draws - (states * F).sum(axis=3)
        return states

    def marginals(self, loadings: Floats, steps: slice = EVERY) -> Sampled:
        states = self._states(steps)
        loadings = np.broadcast_to(loadings, (states.shape[2], *loadings.shape[1:]))
        return Sampled(np.einsum("cdtp,tnp->cdtn", states, loadings))

    def project(self, future: Design, gain: Floats | None = None) -> Sampled:
        centre, *shapes = self.draws.processes
        moves = [each.project(restrict(future, self.draws.shared)).draws for each in shapes]
        return Sampled(centre.project(future).draws + self.draws.distance(self.tau, moves))

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """The fast engine's draws are fixed too, so that all quantiles share them."""
        states = self._states(EVERY)
        return states if self.draws.is_chain else states[:, np.arange(count) % states.shape[1]]
