"""FilterForecaster that have stopped after an observation, and can go on from there."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import with_spread
from dqlm.engines.filter import Filtered, MovingSpread
from dqlm.engines.space import Problem, StateSpace
from dqlm.kernels.likelihood import Likelihood
from dqlm.spec.layout import Design


@dataclass(frozen=True)
class FilterState:
    """Lanes come first, as in `Problem`."""

    likelihood: Likelihood
    sigma: Floats
    m: Floats
    C: Floats
    W: Floats
    discount: Floats | None
    ceiling: Floats | float
    noise: MovingSpread
    running: Floats

    @classmethod
    def after(
        cls, problem: Problem, filtered: Filtered, noise: MovingSpread = filtering.CONSTANT
    ) -> "FilterState":
        """`problem` is without any spread built in."""
        space, m, C, running = problem.space, filtered.m, filtered.C, filtered.running
        evolution = space.W, space.discount, space.ceiling
        return cls(problem.likelihood, problem.sigma, m, C, *evolution, noise, running)

    @property
    def recent(self) -> Floats:
        return self.running[:, 0]

    def _space(self, design: Design) -> StateSpace:
        return StateSpace(design, self.m, self.C, self.W, self.discount, ceiling=self.ceiling)

    def advance(
        self, design: Design, y: Floats, spread: tuple[MovingSpread, Floats] | None = None
    ) -> tuple["FilterState", Filtered]:
        """`spread` is one that another filter found, with that filter's settings."""
        problem = Problem(self._space(design), y[None], self.likelihood, self.sigma)
        if spread is not None:
            problem = with_spread(problem, *spread)
        filtered = filtering.run(problem, self.noise, running=self.running)
        return replace(self, m=filtered.m, C=filtered.C, running=filtered.running), filtered

    def ahead(self, design: Design, gain: Floats | None = None) -> StateSpace:
        """The state space of future steps. A discount's W stays at its next value."""
        first = replace(design, G=design.G._replace(values=design.G.values[:1]))
        space = StateSpace(design, self.m, self.C, self._space(first).next_W(self.C))
        return space if gain is None else replace(space, stretch=np.asarray(gain)[None, :, None])
