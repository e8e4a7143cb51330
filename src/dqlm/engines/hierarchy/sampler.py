"""The hierarchy's sampler, over the same blocks as its fast engine.

The asymmetric Laplace has exact sites, given its mixing variables, so each block is a Gibbs draw.
One law keeps the fast engine's sites, and its draws are Crank–Nicolson proposals.
"""

from collections.abc import Iterator

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.hierarchy.observations import EachQuantile, OneLaw, PanelValues
from dqlm.engines.hierarchy.propagation import Moments, Propagation, mean_loadings
from dqlm.engines.hierarchy.tree import Departures, Prior, along
from dqlm.engines.marginal import Gaussian
from dqlm.engines.mcmc import Sampling
from dqlm.engines.passes import log_sites
from dqlm.machine import progress_bar

_ACCEPTANCE = 0.4


class _Chains:
    def __init__(
        self, fit: Propagation, prior: Prior, values: PanelValues, options: Sampling
    ) -> None:
        count = options.chains
        self.departures = fit.departures.repeated(count)
        self._values = values.repeated(count)
        self._sites = fit.sites.repeat(count, axis=0)
        C0, W = ([V.repeat(count, axis=0) for V in each] for each in (prior.C0, prior.W))
        self._prior = Prior(prior.m0, C0, W, prior.factors)
        self._rng = np.random.default_rng(options.seeds(0.5, 0))
        self._ratios = self._log_ratios(self.departures.paths, self.departures.tree.nodes[-1])
        self._angles = np.full(len(C0), np.pi / 2)

    def _log_ratios(self, paths: Floats, series: Ints) -> Floats:
        """Of the likelihood to the sites, (lanes, series)."""
        if not isinstance(self._values, OneLaw):
            return np.zeros(paths.shape[:2])
        return self._values.log_density(paths, series) - log_sites(self._sites[:, series], paths)

    def _variates(self, level: int, lanes: int) -> tuple[Floats, float]:
        """A draw is linear in them, so that share of the way to one is a Crank–Nicolson step."""
        angle = self._angles[level]
        normal = self._rng.standard_normal((lanes, self.departures.tree.passes[level].variates))
        return normal / np.tan(angle / 2), 1 - np.cos(angle)

    def _accepted(self, series: Ints, change: Floats, together: bool) -> Floats:
        """1 or 0, (lanes, 1 or series), for a change of their states."""
        paths = self.departures.paths[:, series] + along(
            self.departures.tree.loadings(series), change
        )
        gains = self._log_ratios(paths, series) - self._ratios[:, series]
        total = gains.sum(axis=1, keepdims=True) if together else gains
        accepted = total >= -self._rng.standard_exponential(total.shape)
        self._ratios[:, series] += np.where(accepted, gains, 0)
        return np.asarray(accepted, np.float64)

    def _own(self) -> Iterator[Floats]:
        departures = self.departures
        prior = self._prior
        tree = self.departures.tree
        for series in tree.alike(tree.nodes[-1]):
            space = tree.own_space(series, prior.C0[-1], prior.W[-1], prior.factors[series])
            lanes = departures.own_sites(series, self._sites).reshape(-1, *self._sites.shape[2:])
            variates, share = self._variates(-1, len(lanes))
            now = departures.states[-1][:, series]
            change = share * (
                tree.passes[-1].states(space, lanes, variates).reshape(now.shape) - now
            )
            yield (accepted := self._accepted(series, change, together=False))
            departures.move_own(series, accepted[..., None, None] * change)

    def _nodes(self, level: int) -> Iterator[Floats]:
        for node, series in enumerate(self.departures.tree.members[level]):
            variates, share = self._variates(level, len(self._sites))
            change = (
                share
                * self.departures.solve_node(self._prior, level, node, self._sites, variates)[0]
            )
            yield (accepted := self._accepted(series, change.sum(axis=2)[:, None], together=True))
            self.departures.move_node(self._prior, level, node, accepted[..., None, None] * change)

    def sweep(self, tuning: float) -> None:
        if isinstance(self._values, EachQuantile):
            self._sites = self._values.draw_sites(self.departures.paths, self._rng)
        for level in reversed(range(len(self._angles))):
            blocks = self._own() if level == len(self._angles) - 1 else self._nodes(level)
            excess = np.hstack([*blocks]).mean() - _ACCEPTANCE
            self._angles[level] = min(self._angles[level] * np.exp(tuning * excess), np.pi / 2)


def draws(
    fit: Propagation, prior: Prior, values: PanelValues, options: Sampling
) -> Iterator[Departures]:
    """Each lane becomes so many chains. What is yielded changes with the next sweep."""
    chains = _Chains(fit, prior, values, options)
    with progress_bar("Sampling", options.sweeps, options.progress) as report:
        for sweep in range(1, options.sweeps + 1):
            chains.sweep(tuning=(sweep <= options.warmup) / np.sqrt(sweep))
            if sweep > options.warmup and (sweep - options.warmup) % options.thin == 0:
                yield chains.departures
            report(sweep)


def sampled_moments(
    fit: Propagation, prior: Prior, values: PanelValues, options: Sampling, states: Ints
) -> tuple[Moments, Floats]:
    """A panel's draws are too many to keep. Those of the root's path come back, to check the
    chains by: (lanes, chains, draws, T)."""
    tree = fit.departures.tree
    lanes = len(fit.sites)
    loadings = [mean_loadings(tree, level) for level in range(len(tree.nodes))]

    def summary(departures: Departures) -> list[Floats]:
        """For each level, (lanes, chains, nodes, T, 1 + states)."""
        totals = (departures.total(level) for level in range(len(loadings)))
        both = (
            np.concatenate([along(F, own)[..., None], own[..., states]], axis=3)
            for F, own in zip(loadings, totals, strict=True)
        )
        return [each.reshape(lanes, -1, *each.shape[1:]) for each in both]

    centres = summary(fit.departures)
    root = []
    sums = [np.zeros((2, lanes, *each.shape[2:])) for each in centres]
    for departures in draws(fit, prior, values, options):
        found = summary(departures)
        root.append(found[0][:, :, 0, :, 0])
        for total, own, centre in zip(sums, found, centres, strict=True):
            total[0] += (own - centre).mean(axis=1) / options.draws
            total[1] += ((own - centre) ** 2).mean(axis=1) / options.draws
    each = [
        (c[:, 0] + first, second - first**2)
        for c, (first, second) in zip(centres, sums, strict=True)
    ]
    paths = [Gaussian(mean[..., 0], variance[..., 0]) for mean, variance in each]
    coefficients = [Gaussian(mean[..., 1:], variance[..., 1:]) for mean, variance in each]
    return Moments(paths, coefficients), np.stack(root, axis=2)
