"""The hierarchy given Gaussian sites, as blocks that are each solved exactly.

Given all that lies above, the series are independent. Given the differences between a node's
descendants, their sites add up to sites on the node. Its departure then moves together with the
mean departure at each level below, which interweaves the centred and the uncentred form: for
series that are equally informative, one pass gives the exact posterior.

Arrays have the lanes first, which are quantiles or chains. Level 0 is the root.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.passes import Passes, shifted
from dqlm.engines.space import StateSpace
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design

_AT_ONCE = 128
"""Series whose passes are prepared together."""


@dataclass(frozen=True)
class Prior:
    """Each level's C0 and W, (lanes, p, p). Only the root has a mean."""

    m0: Floats
    C0: list[Floats]
    W: list[Floats]
    factors: Floats
    """What multiplies both for each series, so that an unlike one is not forced on the rest."""


def _stacked(design: Design, copies: int, substeps: int, has_shocks: bool) -> StateSpace:
    """Copies of the state side by side, each step followed by some in which nothing moves."""
    rows, columns, values = design.G
    p = design.size
    steps = design.steps * substeps
    is_step = np.arange(steps) % substeps == 0
    if substeps > 1:
        values = np.where(is_step[:, None], values, rows == columns)
    offsets = np.repeat(p * np.arange(copies), len(rows))
    G = Sparse(
        np.tile(rows, copies) + offsets, np.tile(columns, copies) + offsets, np.tile(values, copies)
    )
    shock = np.zeros((steps * (has_shocks and len(design.shock) > 0), copies * p))
    if len(shock):
        shock[is_step, :p] = design.shock
    identity = np.eye(copies * p)[None]
    stacked = Design(steps, np.zeros((steps, copies * p)), G, shock)
    return StateSpace(
        stacked, 0 * identity[0, :1], identity, identity, stretch=1.0 * is_step[None, :, None]
    )


@dataclass(frozen=True)
class Tree:
    design: Design
    F: Floats  # (1 or series, T, p)
    nodes: list[Ints]
    """For each level, the node that each series lies in. At the last, it is the series."""
    moving: Ints

    @cached_property
    def members(self) -> list[list[Ints]]:
        """For each level and node, its series."""
        orders = (np.argsort(own, kind="stable") for own in self.nodes)
        pairs = zip(orders, self.nodes, strict=True)
        return [np.split(order, np.bincount(own).cumsum()[:-1]) for order, own in pairs]

    @cached_property
    def _varying(self) -> Ints:
        """The states whose loadings differ between series."""
        return np.flatnonzero(np.ptp(self.F, axis=0).any(axis=0))

    @property
    def substeps(self) -> int:
        """One for each direction in which the series have information, and one for their mean."""
        return 1 if len(self.F) == 1 else len(self._varying) + 2

    @cached_property
    def _templates(self) -> list[StateSpace]:
        depth = len(self.nodes)
        above = [_stacked(self.design, depth - n, self.substeps, n == 0) for n in range(depth - 1)]
        return [*above, replace(_stacked(self.design, 1, 1, False), stretch=np.ones((1, 0, 1)))]

    @cached_property
    def passes(self) -> list[Passes]:
        """For each level."""
        p = self.design.size
        moving = (np.add.outer(np.arange(0, each.size, p), self.moving) for each in self._templates)
        return [
            Passes(each, own.ravel()) for each, own in zip(self._templates, moving, strict=True)
        ]

    def loadings(self, series: Ints | slice) -> Floats:
        return self.F if len(self.F) == 1 else self.F[series]

    def alike(self, series: Ints) -> Iterator[Ints]:
        """Runs of them that share a design."""
        size = _AT_ONCE if len(self.F) == 1 else 1
        return (series[start : start + size] for start in range(0, len(series), size))

    def own_space(self, series: Ints, C0: Floats, W: Floats, factors: Floats) -> StateSpace:
        """For `alike` series, with a lane for each row of C0 and each series, in that order."""
        template = self._templates[-1]
        p = self.design.size
        C0, W = ((V[:, None] * factors[:, None, None]).reshape(-1, p, p) for V in (C0, W))
        return replace(
            template, design=replace(template.design, F=self.loadings(series)[0]), C0=C0, W=W
        )

    def below(self, prior: Prior, level: int, node: int) -> list[tuple[Ints, Floats]]:
        """The node itself and its descendants at each level, with their precisions' factors."""
        series = self.members[level][node]
        groups = (np.unique(own[series]) for own in self.nodes[level:-1])
        return [*((own, np.ones(len(own))) for own in groups), (series, 1 / prior.factors[series])]

    def node_space(self, prior: Prior, level: int, node: int, F: Floats) -> StateSpace:
        """Its departure, and the mean departure of each level below."""
        template = self._templates[level]
        p = self.design.size
        C0, W = np.zeros((2, max(map(len, prior.C0 + prior.W)), template.size, template.size))
        for n, (_, weights) in enumerate(self.below(prior, level, node)):
            own = slice(n * p, (n + 1) * p)
            C0[:, own, own] = prior.C0[level + n] / weights.sum()
            W[:, own, own] = prior.W[level + n] / weights.sum()
        m0 = np.zeros((1, template.size))
        m0[0, :p] = prior.m0 * (level == 0)
        design = replace(template.design, F=np.tile(F, template.size // p))
        return replace(template, design=design, m0=m0, C0=C0, W=W)

    def summed(self, series: Ints, sites: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """The series' sites (lanes, series, T, 2) on one state: some lanes, their F, and sites."""
        if len(self.F) == 1:
            yield slice(None), self.F[0], sites.sum(axis=1)
            return
        F = self.F[series]
        steps, p = self.F.shape[1:]
        basis = np.zeros((steps, 1 + len(self._varying), p))
        basis[:, 0] = F.mean(axis=0)
        basis[:, 1:, self._varying] = np.eye(len(self._varying))
        # Each series' loadings in that basis, (T, series, directions)
        u = np.dstack([np.ones(F.shape[:2]), (F - basis[:, 0])[..., self._varying]]).swapaxes(0, 1)
        sizes = np.sqrt((u * u).mean(axis=(0, 1)) + 1e-300)
        u = u / sizes
        for lane, (precision, shift) in enumerate(sites.transpose(0, 3, 2, 1)):
            roots, vectors = np.linalg.eigh((u * precision[..., None]).swapaxes(1, 2) @ u)
            rows = np.hstack([(vectors * sizes[:, None]).swapaxes(1, 2) @ basis, basis[:, :1]])
            own = np.zeros((steps, self.substeps, 2))
            own[:, :-1] = np.dstack([roots.clip(0), (shift[:, None] @ u @ vectors)[:, 0]])
            yield slice(lane, lane + 1), rows.reshape(-1, p), own.reshape(1, -1, 2)


def along(F: Floats, states: Floats) -> Floats:
    """Paths (lanes, series, T), from states (lanes, 1 or series, T, p)."""
    return np.asarray(np.einsum("...tp,...tp->...t", F, states))


class Departures:
    """Every node's, (lanes, nodes, T, p) for each level, and the series' paths that they make."""

    def __init__(self, tree: Tree, states: list[Floats]) -> None:
        self.tree = tree
        self.states = states
        each = zip(states, tree.nodes, strict=True)
        self.paths = np.sum([along(tree.F, own[:, nodes]) for own, nodes in each], axis=0)

    @classmethod
    def zeros(cls, tree: Tree) -> "Departures":
        shape = tree.F.shape[1:]
        return cls(tree, [np.zeros((1, len(own), *shape)) for own in tree.members])

    def repeated(self, lanes: int) -> "Departures":
        return Departures(self.tree, [own.repeat(lanes, axis=0) for own in self.states])

    def total(self, level: int, states: Ints | slice = slice(None)) -> Floats:
        """The sum, for each node of the level, of its own departure and those above it."""
        first = np.array([series[0] for series in self.tree.members[level]])
        each = zip(self.states[: level + 1], self.tree.nodes, strict=False)
        return np.sum([own[..., states][:, nodes[first]] for own, nodes in each], axis=0)

    def own_sites(self, series: Ints, sites: Floats) -> Floats:
        """The sites on those series' own departures, given the rest."""
        own = along(self.tree.loadings(series), self.states[-1][:, series])
        return shifted(sites[:, series], self.paths[:, series] - own)

    def move_own(self, series: Ints, change: Floats) -> None:
        self.states[-1][:, series] += change
        self.paths[:, series] += along(self.tree.loadings(series), change)

    def node_state(self, prior: Prior, level: int, node: int) -> Floats:
        """(lanes, T, levels from there down, p), as in `Tree.node_space`."""
        each = zip(self.states[level:], self.tree.below(prior, level, node), strict=True)
        means = [np.einsum("kntp,n->ktp", own[:, at], w / w.sum()) for own, (at, w) in each]
        return np.stack(means, axis=2)

    def node_problems(
        self, prior: Prior, level: int, node: int, sites: Floats
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """As `Tree.summed`, for the sum of `node_state`'s parts."""
        series = self.tree.members[level][node]
        moved = self.node_state(prior, level, node).sum(axis=2)[:, None]
        known = self.paths[:, series] - along(self.tree.loadings(series), moved)
        return self.tree.summed(series, shifted(sites[:, series], known))

    def move_node(self, prior: Prior, level: int, node: int, change: Floats) -> None:
        below = self.tree.below(prior, level, node)
        for n, (nodes, _) in enumerate(below):
            self.states[level + n][:, nodes] += change[:, None, :, n]
        series = below[-1][0]
        self.paths[:, series] += along(self.tree.loadings(series), change.sum(axis=2)[:, None])

    def solve_node(
        self, prior: Prior, level: int, node: int, sites: Floats, variates: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The change to a draw of `node_state`, or to its mean. With the mean comes the variance
        of the series' mean path, (lanes, T)."""
        tree = self.tree
        now = self.node_state(prior, level, node)
        change = -now
        variance = np.zeros(now.shape[:2])
        last = slice(tree.substeps - 1, None, tree.substeps)
        for lanes, F, own in self.node_problems(prior, level, node, sites):
            space = tree.node_space(prior, level, node, F).select(np.arange(len(now))[lanes])
            states = tree.passes[level].states(
                space, own, None if variates is None else variates[lanes]
            )
            change[lanes] += states[:, last].reshape(len(own), *now.shape[1:])
            if variates is None:
                variance[lanes] = tree.passes[level].smooth(space, own).variance[:, last]
        return change, variance
