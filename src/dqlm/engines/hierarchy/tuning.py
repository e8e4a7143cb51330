"""Each level's C0 and W, by maximising its blocks' evidence under the present sites."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats, Ints, evenly
from dqlm.engines.hierarchy.tree import Departures, Prior
from dqlm.engines.importance import best_within, log_half_cauchy
from dqlm.spec.blocks import UNIT_EFFECT
from dqlm.spec.components import Seasonal
from dqlm.spec.system import System
from dqlm.spec.terms import vague_sd

_SERIES, _GROUPS = 96, 24
"""The most nodes of a level that its few variances are learned from."""
RADIUS = 1.5
"""How far a log sd may move before the sites are made again."""
_MOST_IN_A_PART = 8
_LOG_FACTORS = np.log(4.0) * np.arange(-2, 6)
"""A series' factor has a Laplace prior on this grid."""


@dataclass(frozen=True)
class Patterns:
    """A level's C0 and W are sums of these, (count, p, p), each times a squared half-Cauchy."""

    C0: Floats
    W: Floats

    @classmethod
    def of_root(cls, system: System, size: float) -> "Patterns":
        W = np.zeros((len(system.evolution.variances), system.size, system.size))
        for own, variance in zip(W, system.evolution.variances, strict=True):
            own[variance.states, variance.states] = (2 * size * variance.usual) ** 2
        return cls(W[:0], W)

    @classmethod
    def of_departures(
        cls, system: System, mean_F: Floats, size: float, spread: float
    ) -> "Patterns":
        """`size` is about the noise's σ, and `spread` the sd of the series' levels."""
        identity = np.eye(system.size)
        steps = system.design.steps
        mixing = identity.copy()
        first = []
        later = []
        for part in system.layout.parts:
            states = np.arange(system.size)[part.states]
            block = part.block
            sd = size * vague_sd(part.component, block, system.window, UNIT_EFFECT)
            if part is system.layout.trend:
                sd = np.append(spread, size / steps ** np.arange(1.0, block.size))
            elif len(block.F) > 1 and system.layout.trend:  # The level is that at the mean F.
                mixing[system.levels[0], states] = -mean_F[states]
            rows = identity[states] * sd[:, None] ** 2
            is_one = isinstance(part.component, Seasonal) or len(states) > _MOST_IN_A_PART
            first += [rows.sum(axis=0)] if is_one else [*rows]
            moving = [(states[[*own]], usual) for _, own, usual in block.innovations]
            rows = np.array(
                [identity[own].sum(axis=0) * (size * usual) ** 2 for own, usual in moving]
            )
            later += [rows.sum(axis=0)] if len(rows) > _MOST_IN_A_PART else [*rows]
        # What is stated as known stays so, and what is stated not to move does not.
        first = [row * (np.diag(system.C0) > 0) for row in first]
        later = [row * np.isin(np.arange(system.size), system.evolution.moving) for row in later]
        C0, W = ([np.diag(row) for row in rows if row.any()] for rows in (first, later))
        shape = -1, system.size, system.size
        return cls(mixing @ np.reshape(C0, shape) @ mixing.T, np.reshape(W, shape))

    @property
    def count(self) -> int:
        return len(self.C0) + len(self.W)

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """For each row of log sds."""
        first, later = np.split(np.exp(2 * np.clip(x, -12, 12)), [len(self.C0)], axis=1)
        return np.tensordot(first, self.C0, 1), np.tensordot(later, self.W, 1)


@dataclass(frozen=True)
class Variances:
    system: System
    """It has the root's prior, and what is stated of its W."""
    patterns: list[Patterns]
    x: list[Floats]
    """For each level, (lanes, its patterns)."""
    factors: Floats

    def prior(self) -> Prior:
        C0, W = map(list, zip(*map(Patterns.at, self.patterns, self.x), strict=True))
        C0[0] = C0[0] + self.system.C0
        W[0] = W[0] + self.system.evolution.fixed
        return Prior(self.system.m0, C0, W, self.factors)

    def with_level(self, level: int, x: Floats, lane: int | None = None) -> "Variances":
        """Given a lane, the other levels keep only that."""
        rest = [own if lane is None else own[[lane]] for own in self.x]
        return replace(self, x=[*rest[:level], x, *rest[level + 1 :]])

    def tuned(
        self, departures: Departures, sites: Floats, level: int, only_C0: bool
    ) -> "Variances":
        count = len(self.patterns[level].C0) if only_C0 else self.patterns[level].count
        if not count:
            return self
        members = departures.tree.members[level]
        is_last = level == len(self.x) - 1
        nodes = np.array(evenly(len(members), _SERIES if is_last else _GROUPS))
        rows = (
            self._best(departures, sites, level, nodes, lane, count) for lane in range(len(sites))
        )
        return self.with_level(level, np.array([*rows]))

    def _best(
        self, departures: Departures, sites: Floats, level: int, nodes: Ints, lane: int, count: int
    ) -> Floats:
        tree = departures.tree
        start = self.x[level][lane]
        is_last = level == len(self.x) - 1
        passes = tree.passes[level]
        runs = [
            (own, departures.own_sites(own, sites)[lane]) for own in tree.alike(nodes) if is_last
        ]
        blocks = [
            (node, F, own[[lane - range(len(sites))[lanes][0]]])
            for node in (() if is_last else nodes)
            for lanes, F, own in departures.node_problems(self.prior(), level, node, sites)
            if lane in range(len(sites))[lanes]
        ]

        def objective(points: Floats) -> Floats:
            x = np.hstack([points, np.tile(start[count:], (len(points), 1))])
            prior = self.with_level(level, x, lane).prior()
            total = log_half_cauchy(points).sum(axis=1)
            for series, own in runs:
                space = tree.own_space(series, prior.C0[-1], prior.W[-1], prior.factors[series])
                total += (
                    passes.evidence(space, np.tile(own, (len(x), 1, 1))).reshape(len(x), -1).sum(1)
                )
            for node, F, own in blocks:
                total += passes.evidence(
                    tree.node_space(prior, level, node, F), own.repeat(len(x), 0)
                )
            return np.asarray(total)

        return np.append(best_within(objective, start[None, :count], RADIUS), start[count:])

    def with_factors(self, departures: Departures, sites: Floats) -> "Variances":
        """Each series' factor, at the posterior mean of its log. There is one lane."""
        tree = departures.tree
        prior = self.prior()
        logs = []
        C0, W = (V[-1] * np.exp(_LOG_FACTORS)[:, None, None] for V in (prior.C0, prior.W))
        for series in tree.alike(tree.nodes[-1]):
            own = np.tile(departures.own_sites(series, sites)[0], (len(C0), 1, 1))
            evidence = tree.passes[-1].evidence(
                tree.own_space(series, C0, W, np.ones(len(series))), own
            )
            logs.append(evidence.reshape(len(C0), -1).T - np.abs(_LOG_FACTORS))
        weights = np.exp(np.vstack(logs) - np.vstack(logs).max(axis=1, keepdims=True))
        return replace(self, factors=np.exp(weights @ _LOG_FACTORS / weights.sum(axis=1)))
