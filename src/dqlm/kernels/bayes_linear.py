"""The paper's approximate filter: a Bayes linear update of the state and of u = log U."""

import math

from dqlm.arrays import Floats
from dqlm.kernels.compiler import kernel
from dqlm.kernels.likelihood import Likelihood
from dqlm.kernels.steps import Belief, Dynamics, Scratch, observe, predict, update

# Columns of the record.
MEAN, VARIANCE, SHAPE, RATE, PRECISION, SHIFT = range(6)


@kernel
def assimilate(
    dynamics: Dynamics,
    y: Floats,
    likelihood: Likelihood,
    sigma: float,
    belief: Belief,
    record: Floats,
    work: Scratch,
) -> None:
    """Filter a state whose last entry is u. `dynamics.F` is (T, p + 1), with a last column of 0.

    The update is that of a linear model in which u has the loading a_τ σ exp(a_u). That column of
    F is filled in, and the record gets the matching site, so that the Gaussian core can smooth it.
    The record also gets F'a and F'RF, and the shape α and rate β of U's gamma approximation.
    """
    a, b = likelihood.mixture()
    drift = a * sigma
    variance = b * sigma * sigma
    u = len(belief.m) - 1
    for t in range(len(y)):
        predict(dynamics, t, belief, work, 1.0)
        F = dynamics.F[t]
        row = record[t]
        row[MEAN], row[VARIANCE] = observe(F, belief, work.k)
        a_u = belief.m[u]
        R_u = belief.C[u, u]
        cross = work.k[u]
        mean_U = math.exp(a_u + R_u / 2)
        row[SHAPE], row[RATE] = 1.0 / R_u, 1.0 / (R_u * mean_U)
        row[PRECISION] = row[SHIFT] = 0.0
        if math.isnan(y[t]):
            continue
        loading = drift * math.exp(a_u)
        noise = variance * mean_U + (drift * mean_U) ** 2 * R_u
        e = y[t] - row[MEAN] - drift * mean_U
        q = row[VARIANCE] + noise
        row[PRECISION] = 1.0 / (noise - loading * (loading * R_u + 2.0 * cross))
        row[SHIFT] = row[PRECISION] * (y[t] - drift * mean_U + loading * a_u)
        F[u] = loading
        for i in range(len(F)):
            work.k[i] += loading * belief.C[u, i]
        update(belief, work.k, e / q, 1.0 / q)
