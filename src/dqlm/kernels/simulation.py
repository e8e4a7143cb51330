"""A draw of the states given Gaussian sites: Durbin and Koopman's simulation smoother.

Perturb the prior mean, each innovation and each site by its own noise, then take the smoothed
mean. The draw has the distribution of forward filtering, backward sampling, but needs no p × p
matrix for each time and no inverse.
"""

from typing import Any, NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import Number, Numbers, maximum, numbers, select, sqrt
from dqlm.kernels.linear import at, clear, copy, dot, transform
from dqlm.kernels.steps import (
    Belief,
    Dynamics,
    Scratch,
    absorb_mean,
    evolution_variance,
    observe,
    predict,
    update,
)


class Noise(NamedTuple):
    """Standard normal variates for some draws. They are overwritten."""

    initial: Numbers  # (draws, p)
    evolution: Numbers  # (draws, T, moving states)
    shock: Numbers  # (draws, 0 or T, p)
    site: Numbers  # (draws, T)


class Simulation(NamedTuple):
    """A draw, and the work space that makes it."""

    initial: Belief
    moving: Any  # The states that have evolution variance, in order
    states: Numbers  # (T + 1, p), from θ_0
    path: Numbers  # (T,): F'θ
    innovations: Numbers  # (T, p), shocks left out
    roots: Numbers  # (1 + (1 or T), p, p): Cholesky factors of C_0, then of each W_t
    k: Numbers  # (T, p)
    gains: Numbers  # (T, 2)
    belief: Belief
    work: Scratch


@inlined
def cholesky(A: Numbers, L: Numbers, size: int) -> None:
    """The lower factor of A[:size, :size]. A direction with no variance gets a zero column."""
    for j in range(size):
        per_root = 0.0
        for i in range(j, size):
            value = A[i, j]
            for n in range(j):
                value -= L[i, n] * L[j, n]
            if i == j:
                per_root = select(value > 1e-14 * A[j, j], 1.0 / sqrt(value), 0.0)
            L[i, j] = value * per_root


@inlined
def _stretch_root(dynamics: Dynamics, t: int, state: int) -> Number:
    if len(dynamics.stretch):
        return sqrt(dynamics.stretch[t, dynamics.group[state]])
    return 1.0


@inlined
def _add_innovation(L: Numbers, moving: Any, z: Numbers, target: Numbers) -> None:
    for i in range(len(moving)):
        total = target[moving[i]]
        for j in range(i + 1):
            total += L[moving[i], moving[j]] * z[j]
        target[moving[i]] = total


@inlined
def _filter_perturbed(
    dynamics: Dynamics, sites: Numbers, noise: Noise, n: int, draw: Simulation, refactor: bool
) -> None:
    belief = draw.belief
    roots = draw.roots
    moving = draw.moving
    p = len(belief.m)
    for i in range(p):
        draw.states[0, i] = draw.initial.m[i] + dot(roots[0, i], noise.initial[n])
        copy(draw.initial.C[i], belief.C[i])
    copy(draw.states[0], belief.m)
    for t in range(len(sites)):
        predict(dynamics, t, belief, draw.work, 1.0)
        if refactor and t + 1 < len(roots):
            cholesky(evolution_variance(dynamics, draw.work), roots[t + 1], p)
        z = noise.evolution[n, t]
        for j in range(len(moving)):
            z[j] *= _stretch_root(dynamics, t, moving[j])
        _add_innovation(at(roots, t + 1), moving, z, belief.m)
        if len(dynamics.shock):
            for i in range(p):
                noise.shock[n, t, i] *= sqrt(dynamics.shock[t, i])
                belief.m[i] += noise.shock[n, t, i]
        f, q = observe(at(dynamics.F, t), belief, draw.k[t])
        precision = sites[t, 0]
        shrink = 1.0 / (1.0 + precision * maximum(q, 0.0))
        g = (sites[t, 1] + sqrt(precision) * noise.site[n, t] - precision * f) * shrink
        draw.gains[t, 0], draw.gains[t, 1] = g, precision * shrink
        update(belief, draw.k[t], g, precision * shrink)


@inlined
def _smooth_noise(dynamics: Dynamics, noise: Noise, n: int, draw: Simulation) -> None:
    r = draw.belief.m
    moving = draw.moving
    clear(r)
    for t in range(len(draw.path) - 1, -1, -1):
        absorb_mean(at(dynamics.F, t), draw.k[t], draw.gains[t, 0], draw.gains[t, 1], r)
        L = at(draw.roots, t + 1)
        z = noise.evolution[n, t]
        for j in range(len(moving)):
            total = 0.0
            for i in range(j, len(moving)):
                total += L[moving[i], moving[j]] * r[moving[i]]
            if len(dynamics.stretch):
                total *= dynamics.stretch[t, dynamics.group[moving[j]]]
            z[j] += total
        clear(draw.innovations[t])
        _add_innovation(L, moving, z, draw.innovations[t])
        if len(dynamics.shock):
            for i in range(len(r)):
                noise.shock[n, t, i] += dynamics.shock[t, i] * r[i]
        transform(dynamics.backward, at(dynamics.G, t), r, draw.work.a)
    for i in range(len(r)):
        draw.states[0, i] += dot(draw.initial.C[i], r)


@inlined
def draw_states(
    dynamics: Dynamics, sites: Numbers, noise: Noise, n: int, draw: Simulation, refactor: bool
) -> None:
    """Fill `draw` from the nth variates. `refactor` says that W_t is not what `roots` holds.

    Afterwards noise.evolution[n, t] holds L⁻¹ times the innovation, where W_t = LL'.
    """
    _filter_perturbed(dynamics, sites, noise, n, draw, refactor)
    _smooth_noise(dynamics, noise, n, draw)
    for t in range(len(sites)):
        state = draw.states[t + 1]
        copy(draw.states[t], state)
        transform(dynamics.forward, at(dynamics.G, t), state, draw.work.a)
        for i in range(len(state)):
            state[i] += draw.innovations[t, i]
            if len(dynamics.shock):
                state[i] += noise.shock[n, t, i]
        draw.path[t] = dot(at(dynamics.F, t), state)


@kernel
def simulate(
    dynamics: Dynamics, sites: Numbers, noise: Noise, draw: Simulation, states: Floats
) -> None:
    """Fill `states` (draws, T, p) with independent draws."""
    dynamics, sites, noise, draw, states = numbers((dynamics, sites, noise, draw, states))
    cholesky(draw.initial.C, draw.roots[0], len(draw.initial.m))
    for n in range(len(states)):
        draw_states(dynamics, sites, noise, n, draw, n == 0)
        for t in range(len(sites)):
            copy(draw.states[t + 1], states[n, t])
