"""The exact-moment filter: one pass, with one-step quantiles and the marginal likelihood."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.space import Problem, StateSpace
from dqlm.kernels import filter as kernel
from dqlm.kernels.batch import batches
from dqlm.kernels.likelihood import Likelihood
from dqlm.machine import require_memory
from dqlm.settings import Settings
from dqlm.spec.layout import Design
from dqlm.turns import stepping_aside


class Volatility(NamedTuple):
    """How the spread moves, as the kernel's `Scale` defines: a number, or one for each lane."""

    mean_absolute: Floats | float = 1.0
    memory: Floats | float = 1.0
    weight: Floats | float = 0.0
    follow: Floats | float = 0.0
    limit: float = Settings.outlier_limit

    def gain(self, spread: Floats) -> Floats:
        """What multiplies W."""
        return 1 + self.follow * (spread**2 - 1)

    def ahead(self, recent: Floats, steps: int) -> Floats:
        """The expected spread at each step after the last, (steps, lanes)."""
        persistence = self.memory + (1 - self.memory) * self.weight
        return np.asarray(1 + self.weight * (recent - 1) * persistence ** np.arange(steps)[:, None])


CONSTANT = Volatility()


@dataclass(frozen=True)
class Filtered:
    """Lanes first."""

    record: Floats  # (lanes, 0 or T, 6)
    m: Floats
    C: Floats
    running: Floats  # (lanes, 3)
    evolutions: Floats  # (lanes, 0 or T, p, p)

    @property
    def mean(self) -> Floats:
        return self.record[..., kernel.MEAN]

    @property
    def variance(self) -> Floats:
        return self.record[..., kernel.VARIANCE]

    @property
    def log_density(self) -> Floats:
        return self.record[..., kernel.LOG_DENSITY]

    @property
    def spread(self) -> Floats:
        return self.record[..., kernel.SPREAD]

    @property
    def sites(self) -> Floats:
        return self.record[..., kernel.PRECISION :]

    @property
    def recent(self) -> Floats:
        return self.running[:, 0]

    @property
    def evidence(self) -> Floats:
        return self.running[:, 2]


def run(
    problem: Problem,
    volatility: Volatility = CONSTANT,
    *,
    record: bool = True,
    evolutions: bool = False,
    running: Floats | None = None,
) -> Filtered:
    """Filter every lane. `running` continues the spread and evidence of an earlier run."""
    space = problem.space
    lanes = len(problem.tau)
    steps = space.design.steps
    p = space.size
    rows = np.empty((lanes, steps * record, 6))
    results = [np.empty((lanes, *s)) for s in ((p,), (p, p), (3,), (steps * evolutions, p, p))]
    scalars = np.empty((lanes, 8))
    for column, value in enumerate(volatility):
        scalars[:, column] = value
    scalars[:, 5:] = (1.0, 0.0, 0.0) if running is None else running
    y = np.require(problem.y, np.float64, ["C", "W"])
    # The kernel keeps little for each step, so many lanes run together on a series of any length.
    footprint = space.footprint() if lanes == 1 or evolutions else 0
    for batch in batches(lanes, footprint):
        packed, belief = batch.pack(scalars), space.belief(batch)
        rest = packed.reshape(-1, 1)
        kept = batch.zeros(steps * evolutions, p, p)
        arguments = (
            space.dynamics(batch),
            problem.pack_likelihood(batch),
            kernel.Scale(batch.pack(problem.sigma), *rest[:5]),
            y if len(y) == 1 else y[batch.lanes],
            belief,
            kernel.Running(*rest[5:]),
            rows[batch.lanes] if record else rows[:0],
            kept,
            batch.scratch(p),
        )
        with stepping_aside(steps, p):
            kernel.assimilate(*arguments)
        for result, values in zip(results, (*belief, packed[5:], kept), strict=True):
            result[batch.lanes] = batch.unpack(values)
    return Filtered(rows, *results)


def hold(problem: Problem, held: Floats) -> StateSpace:
    """Replace the `held` part of the discount by the W_t of one pass of the filter."""
    space = problem.space
    if space.discount is None or not held.any():
        return space
    size = 3.0 * len(problem.tau) * space.design.steps * space.size**2
    require_memory(size, "Holding a discount's W_t", "Use method='filter', or leave out evolution.")
    filtered = run(problem, record=False, evolutions=True)
    every = np.concatenate([filtered.evolutions, space.next_W(filtered.C)[:, None]], axis=1)
    every *= held > 0
    live = space.discount - held
    return replace(space, held=every, discount=live if live.any() else None)


def with_spread(problem: Problem, volatility: Volatility, spread: Floats) -> Problem:
    """The problem with a given spread, (T,), built into σ and W."""
    if not np.any(volatility.weight):
        return problem
    return _scaled(problem, spread, volatility.gain(spread))


def _scaled(problem: Problem, spread: Floats, gain: Floats) -> Problem:
    space = replace(problem.space, stretch=gain[None, :, None])
    return replace(problem, space=space, sigma=problem.sigma * spread)


@dataclass(frozen=True)
class FilterState:
    """A filter that has stopped after an observation. Lanes come first, as in `Problem`."""

    likelihood: Likelihood
    sigma: Floats
    m: Floats
    C: Floats
    W: Floats
    discount: Floats | None
    ceiling: Floats | float
    volatility: Volatility
    running: Floats

    @classmethod
    def after(
        cls, problem: Problem, filtered: Filtered, volatility: Volatility = CONSTANT
    ) -> "FilterState":
        """`problem` is without any spread built in."""
        space = problem.space
        m = filtered.m
        C = filtered.C
        running = filtered.running
        evolution = space.W, space.discount, space.ceiling
        return cls(problem.likelihood, problem.sigma, m, C, *evolution, volatility, running)

    @property
    def recent(self) -> Floats:
        return self.running[:, 0]

    def _space(self, design: Design) -> StateSpace:
        return StateSpace(design, self.m, self.C, self.W, self.discount, ceiling=self.ceiling)

    def advance(
        self, design: Design, y: Floats, given: tuple[Floats, Floats] | None = None
    ) -> tuple["FilterState", Filtered]:
        """`given` is what multiplies σ and W at each step, as another filter found it."""
        problem = Problem(self._space(design), y[None], self.likelihood, self.sigma)
        problem = problem if given is None else _scaled(problem, *given)
        filtered = run(problem, self.volatility, running=self.running)
        return replace(self, m=filtered.m, C=filtered.C, running=filtered.running), filtered

    def space(self, design: Design, gain: Floats) -> StateSpace:
        """That of the steps ahead, with W times `gain`. A discount's W stays at its next value."""
        W = self._space(design.head(1)).next_W(self.C)
        return StateSpace(design, self.m, self.C, W, stretch=gain[None, :, None])

    def moments(self, design: Design, gain: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of μ at the steps ahead, (lanes, steps)."""
        missing = np.full((1, design.steps), np.nan)
        filtered = run(Problem(self.space(design, gain), missing, self.likelihood, self.sigma))
        return filtered.mean, filtered.variance
