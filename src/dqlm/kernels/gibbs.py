"""Sweeps of the Gibbs sampler: σ and γ, U, the states, λ, W, then a horseshoe's scales."""

from typing import Any, NamedTuple

from dqlm.arrays import Floats, Ints
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.conditionals import (
    draw_half_cauchy,
    draw_horseshoe_scales,
    draw_normal_root,
    draw_stretch,
    draw_wishart,
)
from dqlm.kernels.lanes import Numbers, numbers, sqrt
from dqlm.kernels.likelihood import Likelihood
from dqlm.kernels.linear import at, copy, mirror, sandwich
from dqlm.kernels.simulation import Noise, Simulation, cholesky, draw_states
from dqlm.kernels.special import circle, log
from dqlm.kernels.steps import Dynamics, evolution_variance, prepare_variance


class Priors(NamedTuple):
    """What is learned. A block of W has the states members[starts[b]:starts[b + 1]]."""

    scale: Floats  # (3,): the inverse gamma's scale, the discount, and its shape or 0
    df: Floats  # (Student-t groups,)
    starts: Ints  # (blocks + 1,)
    members: Any
    half_cauchy: Floats  # (blocks,): the scale, or 0 for an inverse Wishart block
    wishart: Floats  # (p, p): the scale matrices, each in its block
    shrunk_starts: Ints  # (horseshoes + 1,), into `shrunk` and `units`
    shrunk: Any
    units: Floats  # Each first value, or root of W, is N(0, (unit · λκ)²).
    of_movement: Ints  # (horseshoes,): 1 for one on roots of W


class Variates(NamedTuple):
    """One row a sweep."""

    mixing_normal: Numbers  # (sweeps, T)
    mixing_uniform: Numbers  # (sweeps, T)
    scale_gamma: Numbers  # (sweeps, 0, 1 or T)
    stretch_gamma: Numbers  # (sweeps, T × groups)
    block_normal: Numbers  # (sweeps, what the blocks take in turn)
    block_gamma: Numbers  # (sweeps, the same)
    likelihood_uniform: Numbers  # (sweeps, what the likelihood asks for)


class Chain(NamedTuple):
    """The data, and the part of the sampler's state that `Dynamics` and `Simulation` lack."""

    y: Numbers  # (T,)
    likelihood: Likelihood
    sigma: Numbers  # (T,)
    sites: Numbers  # (T, 2)
    scales: Numbers  # Each horseshoe's λ², then its κ²


class Kept(NamedTuple):
    """One row a kept sweep."""

    states: Numbers  # (kept, T, p)
    sigma: Numbers  # (kept, 0, 1 or T)
    W: Numbers  # (kept, 0 or p, p): for the step after the last
    stretch: Numbers  # (kept, T, groups)
    skewness: Numbers  # (kept, 0 or 1)


@inlined
def _draw_evolution(
    dynamics: Dynamics,
    chain: Chain,
    draw: Simulation,
    priors: Priors,
    normal: Numbers,
    gamma: Numbers,
) -> None:
    for block in range(len(priors.half_cauchy)):
        states = priors.members[priors.starts[block] : priors.starts[block + 1]]
        scale = priors.half_cauchy[block]
        size = len(states)
        if scale > 0.0:
            draw_half_cauchy(dynamics, chain.sites, draw, states, scale, normal[0], gamma)
            normal, gamma = normal[1:], gamma[3:]
        else:
            draw_wishart(dynamics, draw, states, priors.wishart, normal, gamma)
            normal = normal[size * (size - 1) // 2 :]
            gamma = gamma[size:]
    for block in range(len(priors.of_movement)):
        start, stop = priors.shrunk_starts[block], priors.shrunk_starts[block + 1]
        scales = chain.scales[start + block : stop + block + 1]
        squares = draw.work.k[: stop - start]
        for j in range(start, stop):
            i = priors.shrunk[j]
            unit = priors.units[j] * priors.units[j]
            size = draw.states[0, i] * draw.states[0, i]
            if priors.of_movement[block]:
                prior = unit * scales[j - start] * scales[stop - start]
                own = priors.shrunk[j : j + 1]
                draw_normal_root(dynamics, chain.sites, draw, own, prior, normal[0], gamma)
                normal = normal[1:]
                gamma = gamma[2:]
                size = dynamics.W[i, i]
            squares[j - start] = size / unit
        draw_horseshoe_scales(squares, scales, gamma)
        gamma = gamma[2 * len(scales) :]
        for j in range(start, start if priors.of_movement[block] else stop):
            i = priors.shrunk[j]
            unit = priors.units[j] * priors.units[j]
            draw.initial.C[i, i] = unit * scales[j - start] * scales[stop - start]


@inlined
def _keep(dynamics: Dynamics, chain: Chain, draw: Simulation, kept: Kept, row: int) -> None:
    last = len(chain.y) - 1
    for t in range(last + 1):
        copy(draw.states[t + 1], kept.states[row, t])
        for group in range(kept.stretch.shape[2]):
            kept.stretch[row, t, group] = dynamics.stretch[t, group + 1]
    for t in range(kept.sigma.shape[1]):
        kept.sigma[row, t] = chain.sigma[t]
    if kept.W.shape[1]:
        sandwich(dynamics.forward, at(dynamics.G, last), draw.belief.C, draw.work.GC)
        prepare_variance(dynamics, last + 1, draw.belief.C, draw.work)
        W = evolution_variance(dynamics, draw.work)
        for i in range(len(W)):
            copy(W[i], kept.W[row, i])
        mirror(kept.W[row])


@kernel
def sweep(
    dynamics: Dynamics,
    priors: Priors,
    chain: Chain,
    draw: Simulation,
    noise: Noise,
    variates: Variates,
    rows: Ints,
    kept: Kept,
) -> None:
    """Run len(rows) sweeps on from `draw.path`. Sweep n goes to kept[rows[n]], unless negative.

    `dynamics.held`, if present, has a row for the step after the last.
    """
    dynamics, chain, draw, noise = numbers((dynamics, chain, draw, noise))
    variates, kept = numbers((variates, kept))
    y, likelihood, sigma, sites, scales = chain
    changing = len(priors.half_cauchy) > 0 or len(dynamics.discount) > 0 or len(scales) > 0
    for n in range(len(rows)):
        if n == 0 or len(scales):
            cholesky(draw.initial.C, draw.roots[0], len(draw.initial.m))
        if variates.scale_gamma.shape[1]:
            likelihood.draw_scale(y, draw.path, priors.scale, variates.scale_gamma[n], sigma)
        more = variates.likelihood_uniform[n]
        skewness = likelihood.draw_skewness(y, draw.path, priors.scale, more, sigma)
        mixing = variates.mixing_normal[n], variates.mixing_uniform[n], more
        likelihood.draw_sites(y, draw.path, sigma, mixing, sites)
        draw_states(dynamics, sites, noise, n, draw, changing or n == 0)
        whitened = noise.evolution[n]
        draw_stretch(dynamics, draw.moving, priors.df, whitened, variates.stretch_gamma[n])
        normal, gamma = variates.block_normal[n], variates.block_gamma[n]
        _draw_evolution(dynamics, chain, draw, priors, normal, gamma)
        if rows[n] >= 0:
            _keep(dynamics, chain, draw, kept, rows[n])
            if kept.skewness.shape[1]:
                kept.skewness[rows[n], 0] = skewness


@kernel
def box_muller(values: Numbers) -> None:
    """Turn pairs of uniform variates into normal ones. In lanes, this beats a ziggurat."""
    values = numbers(values)
    for n in range(0, len(values), 2):
        radius = sqrt(-2.0 * log(1.0 - values[n]))
        cos, sin = circle(values[n + 1])
        values[n], values[n + 1] = radius * cos, radius * sin
