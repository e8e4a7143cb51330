"""The filter that goes on from draws: of unknown σ and W, Student-t jumps and a moving scale.

It is a Gaussian-sum filter. Each component is an exact-moment filter at one draw of σ and W,
weighted by its likelihood. Within a step, the Student-t weights λ_t and a moving 1/σ_t are gamma
variables: a component is updated at each quadrature node of those, and the results are merged by
their moments. Nothing is random, so the result does not depend on how the values are chunked.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from operator import itemgetter

import numpy as np
from scipy.special import gammaincinv, ndtr

from dqlm.arrays import Floats
from dqlm.engines.mixture import NormalMixture
from dqlm.engines.posterior import Estimate
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.space import Problem, StateSpace, discounted, row
from dqlm.kernels.likelihood import Likelihood, each_parameter, tilt_each
from dqlm.machine import require_memory
from dqlm.spec.evolution import StudentGroup
from dqlm.spec.layout import Design
from dqlm.spec.system import System

_COMPONENTS = 32
_JUMP_BINS = np.array([0.8, 0.17, 0.03])
"""Under jumps, a component is merged into three normals, in order of their variance, with these
weights. One normal would forget that a jump may have happened."""


@cache
def _quadrature(groups: int, moving: bool) -> tuple[Floats, Floats, Floats]:
    """Gauss–Hermite nodes for each group's λ, then for a moving scale, repeated for each bin.

    Return their probability levels (nodes, groups + moving), their weights, and the bins' weights.
    """
    bins = _JUMP_BINS if groups else np.ones(1)
    rules = []
    for count in [max(12 // max(groups, 1), 2)] * groups + [5] * moving:
        x, weights = np.polynomial.hermite_e.hermegauss(count)
        rules.append([*zip(ndtr(x), weights / weights.sum(), strict=True)])
    grid = [*product(*rules)]
    nodes = np.array(grid).reshape(len(grid), len(rules), 2)
    weights = np.outer(bins, nodes[..., 1].prod(axis=1)).ravel()
    return np.tile(nodes[..., 0], (len(bins), 1)), weights, bins


def _unit_gamma(shape: float, levels: Floats) -> Floats:
    """Quantiles of a gamma variable of mean 1, kept from zero so that its inverse has digits."""
    return np.asarray(np.maximum(gammaincinv(shape, levels) / shape, 1e-6))


@dataclass(frozen=True)
class MixtureFilter:
    """Arrays are (lanes, components, 1, ...). m and C have a row for each bin in place of 1."""

    likelihood: Likelihood
    log_weight: Floats
    m: Floats
    C: Floats
    W: Floats
    sigma: Floats
    sd_over_sigma: Floats
    """What turns each lane's σ into the noise's sd."""
    offset: Floats
    discount: Floats | None
    ceiling: Floats | float
    jumps: tuple[StudentGroup, ...]
    scale_discount: float
    """β. Below 1, 1/σ_t is Gamma(β · shape, β · shape · sigma) before the step's value."""
    shape: float

    def _stretch(self, levels: Floats) -> Floats:
        """1/λ for each row of W, (..., p, 1), at probabilities (..., groups)."""
        stretch = np.ones((*levels.shape[:-1], self.m.shape[-1], 1))
        for n, jump in enumerate(self.jumps):
            stretch[..., jump.states, 0] = 1 / _unit_gamma(jump.df / 2, levels[..., n, None])
        return stretch

    @property
    def _nodes(self) -> tuple[Floats, Floats, Floats]:
        return _quadrature(len(self.jumps), self.scale_discount < 1)

    def _at_nodes(self) -> "MixtureFilter":
        """With each bin's m and C repeated for its nodes."""
        count = len(self._nodes[1]) // self.m.shape[2]
        require_memory(6.0 * count * self.C.size, "Filtering the draws", "Fit fewer quantiles.")
        return replace(self, m=self.m.repeat(count, axis=2), C=self.C.repeat(count, axis=2))

    def next_sigma(self) -> Floats:
        if self.scale_discount == 1:
            return self.sigma
        return self.sigma / _unit_gamma(self.scale_discount * self.shape, self._nodes[0][:, -1])

    def next_W(self, G: Floats) -> Floats:
        if self.discount is None:
            return self.W
        return self.W + discounted(G @ self.C @ G.T, self.discount, self.ceiling)

    def predictions(self, f: Floats, q: Floats, sigma: Floats) -> NormalMixture:
        """From arrays (lanes, steps, components, nodes)."""
        weight = np.exp(self.log_weight[:, None]) * self._nodes[1]
        noise = self.sd_over_sigma[:, None, None, None] * sigma
        arrays = np.broadcast_arrays(f, q, noise, weight)
        return NormalMixture(self.offset, *(a.reshape(*f.shape[:2], -1) for a in arrays))

    def advance(
        self, design: Design, y: Floats, given: tuple[Floats, Floats], z: Floats
    ) -> tuple["MixtureFilter", Floats, Floats]:
        """Also return the one-step quantiles at the scores z, and each lane's log densities."""
        state = self
        stretch = self._stretch(self._nodes[0])
        spread, gain = given
        quantiles = np.empty((len(z), len(y)))
        log_density = np.zeros((len(self.m), len(y)))
        for t, value in enumerate(y):
            state = state._at_nodes()
            W = gain[t] * stretch * state.next_W(design.transition(t))
            sigma = state.next_sigma()
            a, R, k, f, q = _evolve(design, t, state.m, state.C, W)
            predicted = state.predictions(f[:, None], q[:, None], spread[t] * sigma[:, None])
            quantiles[:, t] = predicted.quantiles(z)[:, 0]
            g, h, densities = self._tilt(value - f, q, spread[t] * sigma)
            # The posterior over each component's nodes, then over the components
            likelihood, share = _normalised(densities + np.log(self._nodes[1]), axis=2)
            total = _normalised(state.log_weight + likelihood, axis=1)[0]
            a, R = a + k * g[..., None], R - h[..., None, None] * k[..., None] * k[..., None, :]
            m, C = _merge(a, R, share, q * (1 - q * h), self._nodes[2])
            state = replace(state, log_weight=state.log_weight + likelihood - total, m=m, C=C)
            if np.isnan(value):
                continue
            log_density[:, t] = total[:, 0, 0]
            if self.scale_discount < 1:
                sigma = np.maximum(1 / (share / sigma).sum(axis=2, keepdims=True), 1e-8)
                state = replace(state, sigma=sigma, shape=self.scale_discount * state.shape + 1)
        return state, quantiles, log_density

    def _tilt(self, e: Floats, q: Floats, sigma: Floats) -> Floats:
        """g, h and log p(y) at each node."""
        values = np.stack(np.broadcast_arrays(e, q, sigma), axis=1)
        for n, lane in enumerate(values):
            tilt_each(each_parameter(self.likelihood, itemgetter([n])), lane.reshape(3, -1))
        return values.swapaxes(0, 1)

    def ahead(self, design: Design, spread: Floats, gain: Floats) -> NormalMixture:
        """After the first step, each node follows its own fixed, evenly spread sequence of λ."""
        levels = self._nodes[0]
        rng = np.random.default_rng(0)
        stretch = self._stretch(levels)
        count = self.m.shape[1] * len(levels)
        later = self._stretch(np.tile((np.arange(count)[:, None] + 0.5) / count, len(self.jumps)))
        size = 10.0 * len(self.m) * count * design.steps
        require_memory(size, "Forecasting from the draws", "Forecast fewer steps.")
        state = self._at_nodes()
        W = state.next_W(design.transition(0))
        m = state.m
        C = state.C
        moments = []
        for t in range(design.steps):
            m, C, _, f, q = _evolve(design, t, m, C, gain[t] * stretch * W)
            moments.append((f, q))
            stretch = later.copy()
            for jump in self.jumps:
                stretch[:, jump.states] = rng.permutation(later[:, jump.states])
            stretch = stretch.reshape(-1, len(levels), *later.shape[1:])
        f, q = (np.stack(each, axis=1) for each in zip(*moments, strict=True))
        return self.predictions(f, q, spread[:, None, None] * self.next_sigma()[:, None])

    def noise_sd(self) -> Floats:
        return self.sd_over_sigma * (np.exp(self.log_weight) * self.sigma).sum(axis=(1, 2))

    def space(self, design: Design, gain: Floats) -> StateSpace:
        """One Gaussian model for each lane, with about the mixture's correlation across steps."""
        levels, weights, _ = self._nodes
        state = self._at_nodes()
        stretch = np.tensordot(weights, np.sqrt(self._stretch(levels)), 1) ** 2

        def mean(values: Floats) -> Floats:
            shares = np.exp(self.log_weight) * weights
            return np.asarray(np.einsum("lcn,lcn...->l...", shares, values))

        gaps = state.m - mean(state.m)[:, None, None]
        C = mean(state.C + gaps[..., None] * gaps[..., None, :])
        W = stretch * mean(state.next_W(design.transition(0)))
        return StateSpace(design, mean(state.m), C, W, stretch=gain[None, :, None])


def _evolve(design: Design, t: int, m: Floats, C: Floats, W: Floats) -> tuple[Floats, ...]:
    """a, R, RF, f and q."""
    G = design.transition(t)
    F = design.F[min(t, len(design.F) - 1)]
    a, R = m @ G.T, G @ C @ G.T + W
    if len(design.shock):
        R += np.diag(design.shock[t])
    k = R @ F
    return a, R, k, a @ F, np.maximum(k @ F, 0)


def _merge(m: Floats, C: Floats, share: Floats, key: Floats, bins: Floats) -> tuple[Floats, Floats]:
    """Lay the nodes' shares end to end in order of `key`, and give each bin its part's moments."""
    order = key.argsort(axis=2, kind="stable")
    edges = np.append(0, bins.cumsum())[:, None]
    ends = np.empty_like(share)
    np.put_along_axis(ends, order, np.take_along_axis(share, order, 2).cumsum(axis=2), 2)
    ends, share = ends[:, :, None], share[:, :, None]
    parts = share - np.clip(edges[:-1] - (ends - share), 0, share)
    parts[:, :, :-1] -= np.clip(ends - edges[1:-1], 0, share)
    parts = np.maximum(parts, 0) / parts.sum(axis=3, keepdims=True)
    mean = parts @ m
    gaps = m[:, :, None] - mean[:, :, :, None]
    merged = (parts[..., None] * gaps).swapaxes(3, 4) @ gaps
    merged += (parts @ C.reshape(*C.shape[:3], -1)).reshape(merged.shape)
    return mean, (merged + merged.swapaxes(3, 4)) / 2


def _normalised(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """log Σ exp(logs), and each term's share."""
    top = logs.max(axis=axis, keepdims=True)
    terms = np.exp(logs - top)
    total = terms.sum(axis=axis, keepdims=True)
    return top + np.log(total), terms / total


def from_draws(
    system: System, problem: Problem, estimates: Sequence[Estimate], noise: tuple[Floats, Floats]
) -> tuple[MixtureFilter, MixtureFilter]:
    """The filter before the first step, and after the last. `problem` has no spread built in,
    and `noise` is `sd_over_sigma` and `offset`.

    The draws are cut into equal groups, in order of W and σ. A component has a σ and a W from its
    group. After the last step it has the group's mean state, and the variance within groups.
    """
    space = problem.space
    evolution = system.evolution
    p = system.size
    prior = system.scale_prior
    discount, shape = (prior.discount, max(prior.shape, 1.0)) if prior else (1.0, 1.0)
    learned = np.outer(evolution.sampled, evolution.sampled)
    lanes, jumps = [], []
    for n, posterior in enumerate(estimate.posterior for estimate in estimates):
        assert isinstance(posterior, SampledPosterior)
        jumps.append(posterior.jumps)
        theta = posterior.theta[:, :, -1].reshape(-1, p)
        W = np.where(learned, posterior.W.reshape(-1, p, p), row(space.W, n))
        sigma = (posterior.sigma if prior else row(problem.sigma, n))[..., [0, -1]].reshape(-1, 2)
        W = np.broadcast_to(W, (len(theta), p, p))
        sigma = np.broadcast_to(sigma, (len(theta), 2))
        order = np.lexsort((sigma[:, 1] * (discount == 1), np.trace(W, axis1=1, axis2=2)))
        count = _COMPONENTS if prior or evolution.has_prior or evolution.jumps else 1
        groups = np.array_split(order, min(count, max(len(order) // 4, 1)))
        middle = [g[len(g) // 2] for g in groups]
        means = [theta[g].mean(axis=0) for g in groups]
        gaps = np.vstack([theta[g] - mean for g, mean in zip(groups, means, strict=True)])
        # A golden-ratio sequence spreads σ evenly over the groups, which are in order of W.
        ranks = (0.5 + 0.618034 * np.arange(len(groups))) % 1
        scales = np.array(
            [np.quantile(sigma[g], r, axis=0) for g, r in zip(groups, ranks, strict=True)]
        )
        if discount < 1:  # The nodes carry the error of a moving scale.
            scales[:, 1] = [1 / np.mean(1 / sigma[g, 1]) for g in groups]
        within = [gaps.T @ gaps / max(len(gaps) - len(groups), 1)] * len(groups)
        lanes.append((means, within, W[middle], *scales.T))
    m, C, W, first, last = (np.array(each)[:, :, None] for each in zip(*lanes, strict=True))
    central = np.abs(problem.tau - 0.5).argmin()  # A learned ν is this quantile's median one.
    start = MixtureFilter(
        problem.likelihood, np.full(first.shape, -np.log(first.shape[1])),
        np.broadcast_to(system.m0, m.shape), np.broadcast_to(space.C0[:, None, None], C.shape), W,
        first, *noise,
        space.discount, space.ceiling, jumps[central], discount, shape,
    )  # fmt: skip
    for _ in range(np.count_nonzero(~np.isnan(problem.y[0]))):
        shape = discount * shape + 1
    return start, replace(start, m=m, C=C, sigma=last, shape=shape)
