"""The posterior given Gaussian sites, which is what every engine but the sampler ends with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.marginal import EVERY, LAST, Gaussian, Steps
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.space import StateSpace
from dqlm.kernels import simulation, smoother, student
from dqlm.kernels.batch import SCALAR, Batch, batches
from dqlm.kernels.lanes import Numbers
from dqlm.kernels.steps import Belief, Dynamics
from dqlm.machine import require_memory
from dqlm.spec.layout import Design
from dqlm.turns import stepping_aside

_LARGEST_RECORD = 20_000_000


class Smoother:
    """The Gaussian core on one batch of lanes, with its work space."""

    def __init__(
        self,
        space: StateSpace,
        batch: Batch,
        loadings: Floats | None = None,
        shared: tuple[Dynamics, Belief] | None = None,
    ) -> None:
        """`shared` is the space's packed dynamics and prior, if the caller will change them."""
        steps = space.design.steps
        p = space.size
        self._batch = batch
        self._effort = (steps, p)
        self._loadings = np.zeros((1, 0, p)) if loadings is None else np.ascontiguousarray(loadings)
        n = 1 + self._loadings.shape[1]
        self._dynamics, self._initial = shared or (space.dynamics(batch), space.belief(batch))
        self._work = batch.scratch(p)
        self._belief, self._sums = map(batch.belief, (p, p))
        self._record = smoother.ForwardPass(
            *(batch.zeros(steps, *s) for s in ((n, 2), (n, p), (2,)))
        )
        self.moments = batch.unpack(self._record.moments)
        """(lanes, T, 1 + n, 2): one-step after `forward`, smoothed after `backward`."""
        self.stretch = batch.unpack(self._dynamics.stretch)

    def forward(self, sites: Floats) -> Belief:
        """Filter packed sites. Return the last belief, lanes first."""
        self._belief.m[:], self._belief.C[:] = self._initial
        with stepping_aside(*self._effort):
            smoother.forward(
                self._dynamics, sites, self._loadings, self._belief, self._record, self._work
            )
        return Belief(*map(self._batch.unpack, self._belief))

    def backward(self, future: bool = True) -> Numbers:
        """Return the path's packed moments, (T, 2), if there are no other loadings."""
        with stepping_aside(*self._effort):
            smoother.backward(self._dynamics, self._record, future, self._sums, self._work)
        return self._record.moments.reshape(-1, 2)

    def innovation_signals(self) -> Numbers:
        """What the sites say of each group's innovations, packed in ordinary precision."""
        signals = self._batch.zeros(*self._dynamics.stretch.shape, 4)
        with stepping_aside(*self._effort):
            student.find_signals(self._dynamics, self._record, self._sums, self._work, signals)
        return np.array(self._batch.unpack(signals)[0]) if self._batch.is_wide else signals


def simulation_space(space: StateSpace, batch: Batch, moving: Numbers) -> simulation.Simulation:
    steps = space.design.steps
    p = space.size
    varies = space.held is not None or space.discount is not None
    return simulation.Simulation(
        space.belief(batch),
        moving.astype(np.uint32),
        states=batch.zeros(steps + 1, p),
        path=batch.zeros(steps),
        innovations=batch.zeros(steps, p),
        roots=batch.zeros(1 + (steps if varies else 1), p, p),
        k=batch.zeros(steps, p),
        gains=batch.zeros(steps, 2),
        belief=batch.belief(p),
        work=batch.scratch(p),
    )


def noise_shapes(dynamics: Dynamics, steps: int, moving: int) -> list[tuple[int, ...]]:
    """Those of `simulation.Noise`, for one draw."""
    p = len(dynamics.W)
    return [(p,), (steps, moving), (len(dynamics.shock), p), (steps,)]


@dataclass(frozen=True)
class GaussianPosterior:
    space: StateSpace  # One lane
    sites: Floats  # (T, 2)
    wide: bool = False
    one_step: Floats | None = None
    """A filter's one-step means and variances, (T, 2). With them, marginals are filtered: each is
    given only the data up to its step."""
    known_path: Gaussian | None = None

    def _smooth(self, loadings: Floats | None) -> Floats:
        count = 1 if loadings is None else 1 + loadings.shape[1]
        (batch,) = batches(1, count * self.space.footprint(), self.wide)
        core = Smoother(self.space, batch, loadings)
        core.forward(batch.pack(self.sites[None]))
        core.backward(future=self.one_step is None)
        return core.moments[0]

    def path(self, steps: Steps = EVERY) -> Gaussian:
        if self.one_step is None:
            return (self.known_path or Gaussian(*self._smooth(None)[:, 0].T))[steps]
        f, q = self.one_step[steps].T
        precision, shift = self.sites[steps].T
        shrink = 1 / (1 + precision * q)
        return Gaussian((f + q * shift) * shrink, q * shrink)

    def marginals(self, loadings: Floats, steps: slice = EVERY) -> Gaussian:
        if steps == LAST or not (
            self.one_step is not None or loadings[..., ~self.space.static].any()
        ):
            m, C = self.last.m[0], self.last.C[0]  # These need no smoothing.
            moments = np.array([loadings @ m, (loadings @ C * loadings).sum(axis=2)])
            count = len(range(self.space.design.steps)[steps])
            return Gaussian(*np.broadcast_to(moments, (2, count, loadings.shape[1])))
        share = max(_LARGEST_RECORD // self.space.footprint(), 1)
        starts = range(0, loadings.shape[1], share)
        moments = np.hstack([self._smooth(loadings[:, n : n + share])[:, 1:] for n in starts])
        return Gaussian(moments[..., 0], moments[..., 1])

    @cached_property
    def last(self) -> Belief:
        (batch,) = batches(1, self.space.footprint(), self.wide)
        return Smoother(self.space, batch).forward(batch.pack(self.sites[None]))

    def project(self, future: Design, gain: Floats | None = None) -> Gaussian:
        space = StateSpace(future, *self.last, self.space.next_W(self.last.C))
        if gain is not None:
            space = replace(space, stretch=gain[None, :, None])
        (batch,) = batches(1, space.footprint())
        core = Smoother(space, batch)
        core.forward(batch.zeros(future.steps, 2))
        return Gaussian(*core.moments[0, :, 0].T)

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        return self._simulate(count, np.random.default_rng(seed).standard_normal)

    def sampled(self, count: int, seed: np.random.SeedSequence) -> SampledPosterior:
        """As draws in opposite pairs, which keep the mean exact."""
        half = self.states(count // 2, seed)
        states = np.hstack([half, 2 * self.mean_states() - half])
        W = self.space.next_W(self.last.C)[None]
        nothing = np.zeros((1, 1, 0))
        return SampledPosterior(self.space.design, states, nothing, W, nothing, (), seed)

    def mean_states(self) -> Floats:
        """(T, p): a draw with no noise in it."""
        return np.asarray(self._simulate(1, np.zeros)[0, 0])

    def _simulate(self, count: int, variates: Callable[[tuple[int, ...]], Floats]) -> Floats:
        steps = self.space.design.steps
        p = self.space.size
        require_memory(4.0 * count * steps * p, f"{count:,} draws", "Ask for fewer.")
        dynamics = self.space.dynamics(SCALAR)
        draw = simulation_space(self.space, SCALAR, np.arange(p))
        noise = [variates((count, *shape)) for shape in noise_shapes(dynamics, steps, p)]
        states = np.empty((count, steps, p))
        sites = np.array(self.sites, order="C")
        simulation.simulate(dynamics, sites, simulation.Noise(*noise), draw, states)
        return states[None]
