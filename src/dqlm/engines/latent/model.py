"""The processes and the law, as functions of one vector of unknowns."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dqlm.arrays import Floats, Ints
from dqlm.engines.importance import log_half_cauchy
from dqlm.engines.latent.laws import Law
from dqlm.engines.latent.observations import Observations, family_values
from dqlm.engines.latent.sites import Likelihood
from dqlm.engines.passes import Passes
from dqlm.engines.space import StateSpace, restrict
from dqlm.engines.tuning import Unknowns
from dqlm.spec.blocks import UNIT_EFFECT
from dqlm.spec.components import Autoregressive, Trend
from dqlm.spec.interventions import Pulse
from dqlm.spec.system import System
from dqlm.spec.terms import vague_sd

_CHANGE = (0.4, 0.15)
"""The prior's scale for how much h, and a, change over the series: by drifting, and again through
the other components. It is half-Cauchy, and fades quickly past a limit."""
_FASTEST = 0.15
"""That limit, for the sd of one step's drift. For the components, it is 1."""


class Shape(NamedTuple):
    """The states of h's process, and of a's: a level, and a share of the other components."""

    states: Ints
    """The centre's states that they stand for."""
    C0: Floats
    W: Floats
    """At these, the components and the drift each move the path by about 1."""

    @classmethod
    def of(cls, system: System) -> "Shape":
        steps = system.design.steps
        level = int(system.levels[0])
        F = system.design.F
        sd, mixing = np.zeros(system.size), np.eye(system.size)
        drifts = level in system.evolution.moving
        kept = np.arange(system.size) == level
        for part in system.layout.parts:
            if not isinstance(part.component, Trend | Autoregressive | Pulse):
                kept[part.states] = True
                sd[part.states] = vague_sd(part.component, part.block, system.window, UNIT_EFFECT)
                sd[part.states] /= math.sqrt(max(part.block.F.any(axis=0).sum(), 1))
                if len(part.block.F) > 1:  # The law's own values are those at the mean regressors.
                    mixing[level, part.states] = -F[:, part.states].mean(axis=0)
            elif part is system.layout.trend and part.block.size > 1 and not drifts:
                kept[level + 1] = True
                sd[level + 1] = 3 / steps
                mixing[level, level + 1] = -steps / 2
        W = np.diag(np.arange(system.size) == level) * drifts / steps
        own = np.ix_(kept, kept)
        return cls(np.flatnonzero(kept), (mixing * sd**2 @ mixing.T)[own], W[own])


class Decoded(NamedTuple):
    """With a lane for each point."""

    spaces: tuple[StateSpace, ...]
    likelihood: Likelihood
    log_prior: Floats


@dataclass(frozen=True)
class LatentProblem:
    """A point has the law's unknowns, the family's, h's linearity, the log sizes of the shape's
    movements, the scores of G's learned entries, and then W as `Unknowns` has it."""

    system: System
    observations: Observations  # (1, T)
    law: Law
    size: float
    """Roughly the noise's, which the priors on W's calibrated parts are scaled by."""
    shape: Shape | None = None

    @cached_property
    def _unknowns(self) -> Unknowns:
        return Unknowns(self.system, self.size, self.size)

    @cached_property
    def _counts(self) -> list[int]:
        movements = 2 * sum(bool(each.any()) for each in self.shape[1:]) if self.shape else 0
        entries = self.system.evolution.learned
        own = len(self.observations.parameters)
        return [
            self.law.unknowns,
            own,
            bool(self.shape),
            movements,
            len(entries.names) if entries else 0,
        ]

    def starts(self) -> Floats:
        """From a still state to a restless one."""
        rest = self._unknowns.starts()
        first = np.zeros((len(rest), sum(self._counts)))
        first[:, 0] = -math.log(2)
        if entries := self.system.evolution.learned:
            first[:, -len(entries.names) :] = entries.scores
        return np.hstack([first, rest])

    def decode(self, x: Floats) -> Decoded:
        x = np.clip(x, -15, 15)
        for_law, own, linearity, movements, scores, rest = np.split(
            x, np.cumsum(self._counts), axis=1
        )
        values, log_prior = self.law.decode(for_law)
        own, for_family = family_values(self.observations, own)
        values = np.hstack([values, own, ndtr(1.5 * linearity)])
        tuned, for_W = self._unknowns.decode(rest, 0.0)
        log_prior = log_prior + for_family + for_W + log_half_cauchy(movements).sum(axis=1)
        log_prior -= (np.hstack([linearity, scores]) ** 2).sum(axis=1) / 2
        spaces = [StateSpace.of(self.system, tuned.W)]
        if entries := self.system.evolution.learned:
            spaces[0] = replace(spaces[0], entries=entries.entries, learned=entries.values(scores))
        factors = iter(np.exp(2 * movements.T))
        for change in _CHANGE if self.shape else ():
            space = self._shape_space
            C0, W = (
                V * (change**2 * next(factors))[:, None, None] if V.any() else V
                for V in (space.C0, space.W)
            )
            spaces.append(replace(space, C0=C0, W=W))
            for V, unit, most in (
                (C0, space.C0, 1.0),
                (W, space.W, _FASTEST**2 * space.design.steps),
            ):
                log_prior -= (V.trace(axis1=1, axis2=2) / (most * (unit[0].trace() or 1))) ** 2
        return Decoded(tuple(spaces), Likelihood(self.observations, self.law, values), log_prior)

    @cached_property
    def _shape_space(self) -> StateSpace:
        assert self.shape is not None
        states, C0, W = self.shape
        design = restrict(self.system.design, states)
        return StateSpace(design, np.zeros((1, len(states))), C0[None], W[None])

    @cached_property
    def passes(self) -> list[Passes]:
        first, *rest = self.decode(self.starts()[:1]).spaces
        others = (Passes(each, np.flatnonzero(each.W[0].diagonal())) for each in rest)
        return [Passes(first, self.system.evolution.moving), *others]
