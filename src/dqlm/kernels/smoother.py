"""Means and variances given Gaussian sites, in O(Tp) memory."""

from typing import NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import kernel
from dqlm.kernels.lanes import Numbers, numbers
from dqlm.kernels.linear import at, clear, dot, mirror, multiply, sandwich, transform
from dqlm.kernels.steps import (
    Belief,
    Dynamics,
    Scratch,
    absorb_mean,
    absorb_variance,
    observe,
    predict,
    update,
)


class ForwardPass(NamedTuple):
    """What the forward pass keeps, for μ (index 0) and then each of n other loadings z."""

    moments: Numbers  # (T, 1 + n, 2): mean and variance of z'θ
    k: Numbers  # (T, 1 + n, p): Rz
    gains: Numbers  # (T, 2): g and h


@kernel
def forward(
    dynamics: Dynamics,
    sites: Numbers,
    loadings: Floats,
    belief: Belief,
    record: ForwardPass,
    work: Scratch,
) -> None:
    """Filter from `belief`, in place, and record one-step moments.

    `sites` is (T, 2): λ and η. `loadings` is (1 or T, n, p).
    """
    dynamics, sites, belief, record, work = numbers((dynamics, sites, belief, record, work))
    moments, k, gains = record
    for t in range(len(sites)):
        predict(dynamics, t, belief, work, 1.0)
        for n in range(k.shape[1]):
            z = at(loadings, t)[n - 1] if n else at(dynamics.F, t)
            moments[t, n, 0], moments[t, n, 1] = observe(z, belief, k[t, n])
        precision, shift = sites[t, 0], sites[t, 1]
        shrink = 1.0 / (1.0 + precision * moments[t, 0, 1])
        gains[t, 0] = (shift - precision * moments[t, 0, 0]) * shrink
        gains[t, 1] = precision * shrink
        update(belief, k[t, 0], gains[t, 0], gains[t, 1])
    mirror(belief.C)


@kernel
def backward(
    dynamics: Dynamics, record: ForwardPass, future: bool, sums: Belief, work: Scratch
) -> None:
    """Turn the recorded moments into smoothed ones or, without the `future`, filtered ones."""
    dynamics, record, sums, work = numbers((dynamics, record, sums, work))
    moments, k, gains = record
    r, N = sums
    for t in range(len(gains) - 1, -1, -1):
        if t == len(gains) - 1 or not future:
            clear(r)
            for i in range(len(r)):
                clear(N[i])
        F, G = at(dynamics.F, t), at(dynamics.G, t)
        absorb_mean(F, k[t, 0], gains[t, 0], gains[t, 1], r)
        absorb_variance(F, k[t, 0], gains[t, 1], N, work.k)
        for n in range(k.shape[1]):
            moments[t, n, 0] += dot(k[t, n], r)
            multiply(N, k[t, n], work.k)
            moments[t, n, 1] -= dot(k[t, n], work.k)
        transform(dynamics.backward, G, r, work.a)
        sandwich(dynamics.backward, G, N, work.GC)
