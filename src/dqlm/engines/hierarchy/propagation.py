"""Expectation propagation on the hierarchy: a pass over the blocks, and then over the sites."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.gaussian import Smoother
from dqlm.engines.hierarchy.observations import PanelValues
from dqlm.engines.hierarchy.tree import Departures, Prior, Tree, along
from dqlm.engines.latent.sites import matching_sites
from dqlm.engines.marginal import Gaussian
from dqlm.kernels.batch import batches

_DRAWS = 400
"""For a node's variances, which are a small part of a series'."""
_DAMPING = 0.8


def _shares(tree: Tree, prior: Prior, level: int) -> Floats:
    """For each series, the share of its node's variance that is left when the parent's block has
    taken the siblings' mean."""
    if level == 0:
        return np.ones(len(prior.factors))
    weights = 1 / prior.factors if level == len(tree.nodes) - 1 else np.ones(len(prior.factors))
    own = weights / np.bincount(tree.nodes[level])[tree.nodes[level]]
    return np.asarray(1 - weights / np.bincount(tree.nodes[level - 1], own)[tree.nodes[level - 1]])


@dataclass
class Propagation:
    departures: Departures
    sites: Floats  # (lanes, series, T, 2)
    cavity: Gaussian | None = None

    def solve(self, prior: Prior) -> Floats:
        """Move every block to its mean, and find the cavities. Return the paths' variances."""
        departures = self.departures
        sites = self.sites
        tree = self.departures.tree
        own = np.empty(sites.shape[:3])
        last = len(tree.nodes) - 1
        for series in tree.alike(tree.nodes[-1]):
            space = tree.own_space(series, prior.C0[-1], prior.W[-1], prior.factors[series])
            lanes = departures.own_sites(series, sites).reshape(-1, *sites.shape[2:])
            now = departures.states[-1][:, series]
            departures.move_own(
                series, tree.passes[-1].states(space, lanes).reshape(now.shape) - now
            )
            own[:, series] = tree.passes[-1].smooth(space, lanes).variance.reshape(now.shape[:3])
        above = np.zeros(own.shape)
        for level in reversed(range(last)):
            shares = _shares(tree, prior, level)
            for node, series in enumerate(tree.members[level]):
                change, variance = departures.solve_node(prior, level, node, sites)
                departures.move_node(prior, level, node, change)
                above[:, series] += shares[series[0]] * variance[:, None]
        share = _shares(tree, prior, last)[:, None]
        q = above + share * own / np.maximum(1 - sites[..., 0] * own, 1e-9)
        pull = sites[..., 1] - sites[..., 0] * departures.paths
        self.cavity = Gaussian(departures.paths - q * pull, q)
        return np.maximum(above + share * own, 1e-12)

    def run(self, prior: Prior, values: PanelValues, tolerance: float, most: int) -> float:
        """Go on from the cavities. Return the paths' last root mean square move, in their sds."""
        damping = _DAMPING
        before = np.inf
        for _ in range(most):
            assert self.cavity is not None
            f = self.cavity.mean
            q = self.cavity.variance
            old = self.departures.paths.copy()
            self.sites = self.sites + damping * (
                matching_sites(f, q, values.update(f, q)) - self.sites
            )
            variance = self.solve(prior)
            move = float(np.sqrt(((self.departures.paths - old) ** 2 / variance).mean())) / damping
            if move < tolerance:
                break
            damping = max(damping * 0.6, 0.1) if move > before else min(damping * 1.1, _DAMPING)
            before = move
        return move


class Moments(NamedTuple):
    """Of each node's total state, for each level."""

    paths: list[Gaussian]  # (lanes, nodes, T). A group has its series' mean F.
    coefficients: list[Gaussian]  # (lanes, nodes, T, coefficients)


def mean_loadings(tree: Tree, level: int) -> Floats:
    if len(tree.F) == 1 or level == len(tree.nodes) - 1:
        return tree.F
    return np.array([tree.F[series].mean(axis=0) for series in tree.members[level]])


def _node_covariances(fit: Propagation, prior: Prior, level: int, node: int) -> Floats:
    """Those of its own departure, and of that plus the means below: (2, lanes, T, p, p)."""
    tree = fit.departures.tree
    found = []
    passes = tree.passes[level]
    rng = np.random.default_rng(0)
    variates = rng.standard_normal((_DRAWS, passes.variates))
    for lanes, F, sites in fit.departures.node_problems(prior, level, node, fit.sites):
        spaces = tree.node_space(prior, level, node, F)
        for lane, own in zip(range(len(fit.sites))[lanes], sites, strict=True):
            same = np.broadcast_to(own, (_DRAWS, *own.shape))
            draws = passes.states(spaces.select(lane), same, variates)[:, :: tree.substeps]
            draws = (draws - draws.mean(axis=0)).reshape(
                _DRAWS, tree.design.steps, -1, tree.design.size
            )
            parts = np.array([draws[:, :, 0], draws.sum(axis=2)]).swapaxes(1, 2)
            found.append(parts.swapaxes(2, 3) @ parts / (_DRAWS - 1))
    return np.stack(found, axis=1)


def _own_variances(fit: Propagation, prior: Prior, states: Ints) -> Floats:
    """Of each series' own path, and then of those states: (lanes, series, T, 1 + states)."""
    tree = fit.departures.tree
    sites = fit.sites
    found = np.empty((*sites.shape[:3], 1 + len(states)))
    for series in tree.alike(tree.nodes[-1]):
        space = tree.own_space(series, prior.C0[-1], prior.W[-1], prior.factors[series])
        lanes = fit.departures.own_sites(series, sites).reshape(-1, *sites.shape[2:])
        parts = []
        for batch in batches(len(lanes), 0):
            core = Smoother(space, batch, np.eye(space.size)[None, states])
            core.forward(batch.pack(lanes))
            core.backward()
            parts.append(core.moments[..., 1])
        found[:, series] = np.vstack(parts).reshape(len(sites), len(series), *found.shape[2:])
    return found.clip(0)


def moments(fit: Propagation, prior: Prior, states: Ints) -> Moments:
    """A node's variance is its own given all above, plus that of each ancestor's block."""
    departures = fit.departures
    tree = fit.departures.tree
    last = len(tree.nodes) - 1
    found = Moments([], [])
    blocks: list[list[Floats]] = []
    for level, members in enumerate(tree.members):
        F = mean_loadings(tree, level)
        first = np.array([series[0] for series in members])
        shares = _shares(tree, prior, level)[first]

        def variances(covariance: Floats, nodes: Ints, F: Floats = F) -> Floats:
            """From (lanes, T, p, p) to (lanes, nodes, T, 1 + states)."""
            own = F if len(F) == 1 else F[nodes]
            path = np.einsum("ntp,ktpq,ntq->knt", own, covariance, own, optimize=True)
            rest = np.broadcast_to(
                covariance[:, None, :, states, states], (*path.shape, len(states))
            )
            return np.concatenate([path[..., None], rest], axis=3)

        if level == last:
            variance = shares[:, None, None] * _own_variances(fit, prior, states)
        else:
            pairs = [_node_covariances(fit, prior, level, node) for node in range(len(members))]
            variance = np.hstack(
                [variances(own, np.array([n])) for n, (own, _) in enumerate(pairs)]
            )
        for ancestors, covariances in zip(tree.nodes, blocks, strict=False):
            for node, covariance in enumerate(covariances):
                inside = np.flatnonzero(ancestors[first] == node)
                variance[:, inside] += variances(covariance, inside)
        if level < last:
            blocks.append([share * whole for share, (_, whole) in zip(shares, pairs, strict=True)])
        mean = departures.paths if level == last else along(F, departures.total(level))
        found.paths.append(Gaussian(mean, variance[..., 0]))
        found.coefficients.append(Gaussian(departures.total(level, states), variance[..., 1:]))
    return found
