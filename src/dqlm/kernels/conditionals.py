"""The full conditionals of W and of the Student-t weights λ, given the states.

Each takes its variates as arguments. `gamma` holds Gamma(shape, 1) variates, with the shapes that
each docstring names.
"""

from typing import Any

from dqlm.arrays import Floats
from dqlm.kernels.compiler import inlined
from dqlm.kernels.lanes import Number, Numbers, select, sqrt
from dqlm.kernels.linear import at, clear, dot, transform
from dqlm.kernels.simulation import Simulation, cholesky
from dqlm.kernels.steps import Dynamics


@inlined
def draw_stretch(dynamics: Dynamics, moving: Any, df: Floats, z: Numbers, gamma: Numbers) -> None:
    """1/λ_t of each Student-t group, from whitened innovations z. Shapes: (ν + its states)/2."""
    for t in range(len(dynamics.stretch)):
        for group in range(len(df)):
            total = df[group]
            for j in range(len(moving)):
                if dynamics.group[moving[j]] == group + 1:
                    total += z[t, j] * z[t, j]
            dynamics.stretch[t, group + 1] = 0.5 * total / gamma[t * len(df) + group]


@inlined
def _scatter(dynamics: Dynamics, innovations: Numbers, i: int, j: int) -> Number:
    """Σ λ_t d_ti d_tj."""
    total = 0.0
    for t in range(len(innovations)):
        term = innovations[t, i] * innovations[t, j]
        if len(dynamics.stretch):
            term /= dynamics.stretch[t, dynamics.group[i]]
        total += term
    return total


@inlined
def draw_wishart(
    dynamics: Dynamics,
    draw: Simulation,
    states: Any,
    scale: Floats,
    normal: Numbers,
    gamma: Numbers,
) -> None:
    """W[states, states] ~ IW(n + T, S + Σdd'), by Bartlett's factor. Shapes: (n + T − i)/2."""
    size = len(states)
    B = draw.work.GC
    for i in range(size):
        clear(B[i])
        for j in range(i + 1):
            prior = scale[states[i], states[j]]
            B[i, j] = prior + _scatter(dynamics, draw.innovations, states[i], states[j])
    cholesky(B, B, size)
    for i in range(size):
        for j in range(size):
            for n in range(j):
                B[i, j] -= B[i, n] * normal[j * (j - 1) // 2 + n]
            B[i, j] /= sqrt(2.0 * gamma[j])
    for i in range(size):
        for j in range(size):
            dynamics.W[states[i], states[j]] = dot(B[i], B[j])


@inlined
def draw_half_cauchy(
    dynamics: Dynamics,
    sites: Numbers,
    draw: Simulation,
    states: Any,
    scale: float,
    normal: Number,
    gamma: Numbers,
) -> None:
    """The variance that `states` share, when its root is half-Cauchy. Shapes: 1, (1 + nT)/2, 1.

    It is drawn given the innovations, then again given the innovations divided by its root, which
    moves the states too. The second draw frees a chain whose variance is near zero.
    """
    rate = gamma[0] / (1.0 / (scale * scale) + 1.0 / dynamics.W[states[0], states[0]])
    for i in states:
        rate += 0.5 * _scatter(dynamics, draw.innovations, i, i)
    variance = rate / gamma[1]

    # A half-Cauchy root is normal given an inverse gamma variance.
    precision = variance * 2.0 * gamma[2] / (scale * scale + variance)
    _redraw_root(dynamics, sites, draw, states, variance, precision, normal)


@inlined
def _redraw_root(
    dynamics: Dynamics,
    sites: Numbers,
    draw: Simulation,
    states: Any,
    variance: Number,
    precision: Number,
    normal: Number,
) -> None:
    """Draw the ratio of the new root to the old, whose normal prior has this precision."""
    shift = 0.0
    response = draw.k
    for t in range(len(sites)):
        for i in range(response.shape[1]):
            response[t, i] = response[t - 1, i] if t else 0.0
        transform(dynamics.forward, at(dynamics.G, t), response[t], draw.work.a)
        for i in states:
            response[t, i] += draw.innovations[t, i]
        x = dot(at(dynamics.F, t), response[t])
        precision += sites[t, 0] * x * x
        shift += x * (sites[t, 1] - sites[t, 0] * (draw.path[t] - x))
    ratio = shift / precision + normal / sqrt(precision)

    for t in range(len(sites)):
        for i in range(response.shape[1]):
            draw.states[t + 1, i] += (ratio - 1.0) * response[t, i]
        draw.path[t] = dot(at(dynamics.F, t), draw.states[t + 1])
    for i in states:
        dynamics.W[i, i] = variance * ratio * ratio


@inlined
def draw_horseshoe_scales(squares: Numbers, scales: Numbers, gamma: Numbers) -> None:
    """Each λ_j², then κ², given the squared sizes. Shapes: 1, 1 for each; then 1, (1 + k)/2.

    A half-Cauchy is a pair of inverse gammas (Makalic and Schmidt).
    """
    k = len(squares)
    rate = gamma[2 * k] / (1.0 + 1.0 / scales[k])
    for j in range(k):
        own = gamma[2 * j] / (1.0 + 1.0 / scales[j])
        scales[j] = (own + 0.5 * squares[j] / scales[k]) / gamma[2 * j + 1]
        rate += 0.5 * squares[j] / scales[j]
    scales[k] = rate / gamma[2 * k + 1]


@inlined
def draw_normal_root(
    dynamics: Dynamics,
    sites: Numbers,
    draw: Simulation,
    states: Any,
    prior: Number,
    normal: Number,
    gamma: Numbers,
) -> None:
    """One state's variance, when its root is N(0, prior). Shapes: (T − 1)/2, 1.

    The innovations propose it and the prior accepts. It is then drawn again, as a half-Cauchy's is.
    """
    i = states[0]
    variance = dynamics.W[i, i]
    proposed = 0.5 * _scatter(dynamics, draw.innovations, i, i) / gamma[0]
    variance = select(proposed - variance < 2.0 * prior * gamma[1], proposed, variance)
    _redraw_root(dynamics, sites, draw, states, variance, variance / prior, normal)
