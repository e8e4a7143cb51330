"""One step of the Gaussian core, forward and backward.

Every engine replaces the likelihood at time t by a Gaussian site exp(ημ − λμ²/2) on μ = F'θ. With
a = Gm, R = GCG' + W, f = F'a, k = RF and q = F'k, a step is

    g = (η − λf)/(1 + λq)    h = λ/(1 + λq)    m = a + kg    C = R − kk'h

The backward step is Durbin and Koopman's (r, N) recursion. Nothing is inverted, so a singular W is
no special case, and G is sparse, so a step costs O(p²).
"""

from typing import Any, NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import inlined, pasted
from dqlm.kernels.lanes import Number, Numbers, maximum
from dqlm.kernels.linear import Pattern, at, clear, dot, multiply, sandwich, transform


class Dynamics(NamedTuple):
    """The state equation. A time axis of length 1 is constant, and one of length 0 is absent.

    W_t = (W + held_t + discount ∘ GCG') · stretch_t, plus shock_t on the diagonal.

    A discount compounds without limit where the data say nothing, as in a gap or while a regressor
    is zero. So it fades for a state whose variance has passed its `ceiling`.
    """

    F: Floats  # (1 or T, p)
    G: Numbers  # (1 or T, entries + 1)
    forward: Pattern  # of G
    backward: Pattern  # of G'
    W: Numbers  # (p, p)
    band: int  # How far from the diagonal W_t has entries
    held: Numbers  # (0 or T, p, p)
    discount: Floats  # (0 or p, p): 1/δ − 1 within each discounted block
    ceiling: Floats  # (p,)
    stretch: Numbers  # (0 or T, groups)
    group: Any  # (p,): each state's column of stretch
    shock: Floats  # (0 or T, p)


class Belief(NamedTuple):
    """The state's mean (p,) and variance (p, p)."""

    m: Numbers
    C: Numbers


class Scratch(NamedTuple):
    """Work space: two vectors and two matrices."""

    a: Numbers
    k: Numbers
    GC: Numbers
    W: Numbers


@pasted
def evolution_variance(dynamics: Dynamics, work: Scratch) -> Numbers:
    """W_t before its stretch and shock, as of the last `prepare_variance`."""
    return work.W if len(dynamics.held) + len(dynamics.discount) else dynamics.W


@inlined
def prepare_variance(dynamics: Dynamics, t: int, GCG: Numbers, work: Scratch) -> None:
    held = dynamics.held
    discount = dynamics.discount
    if len(held) + len(discount) == 0:
        return
    fade = work.a
    for i in range(len(discount)):
        fade[i] = dynamics.ceiling[i] / maximum(GCG[i, i], dynamics.ceiling[i])
    for i in range(len(GCG)):
        for j in range(i + 1):
            value = dynamics.W[i, j]
            if len(held):
                value += held[t, i, j]
            if len(discount):
                value += discount[i, j] * (fade[i] * fade[j]) * GCG[i, j]
            work.W[i, j] = value


@inlined
def predict(dynamics: Dynamics, t: int, belief: Belief, work: Scratch, gain: Number) -> None:
    """(m, C) ← (a, R), with W_t multiplied by `gain`."""
    m, C = belief
    G = at(dynamics.G, t)
    transform(dynamics.forward, G, m, work.a)
    sandwich(dynamics.forward, G, C, work.GC)
    prepare_variance(dynamics, t, C, work)
    W = evolution_variance(dynamics, work)
    for i in range(len(m)):
        factor = gain
        if len(dynamics.stretch):
            factor = gain * dynamics.stretch[t, dynamics.group[i]]
        for j in range(max(i - dynamics.band, 0), i + 1):
            C[i, j] += factor * W[i, j]
        if len(dynamics.shock):
            C[i, i] += dynamics.shock[t, i]


@inlined
def observe(F: Floats, belief: Belief, k: Numbers) -> tuple[Number, Number]:
    """k ← RF. Return f and q."""
    m, C = belief
    clear(k)
    for i in range(len(m)):
        loading = F[i]
        if loading != 0.0:
            for j in range(i):
                k[j] += loading * C[i, j]
            for j in range(i, len(m)):
                k[j] += loading * C[j, i]
    return dot(F, m), dot(F, k)


@inlined
def update(belief: Belief, k: Numbers, g: Number, h: Number) -> None:
    """(a, R) ← (m, C)."""
    m, C = belief
    for i in range(len(m)):
        m[i] += k[i] * g
        gain = k[i] * h
        for j in range(i + 1):
            C[i, j] -= gain * k[j]


@inlined
def absorb_mean(F: Floats, k: Numbers, g: Number, h: Number, r: Numbers) -> None:
    """r ← r + F(g − h k'r)."""
    innovation = g - h * dot(k, r)
    for i in range(len(r)):
        r[i] += F[i] * innovation


@inlined
def absorb_variance(F: Floats, k: Numbers, h: Number, N: Numbers, spare: Numbers) -> None:
    """N ← (I − hFk') N (I − hkF') + hFF'."""
    multiply(N, k, spare)
    half = 0.5 * h * (1.0 + h * dot(k, spare))
    for i in range(len(N)):
        spare[i] = half * F[i] - h * spare[i]
    for i in range(len(N)):
        for j in range(i + 1):
            N[i, j] += F[i] * spare[j] + spare[i] * F[j]
