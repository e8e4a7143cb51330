"""The joint Gaussian of all the states at once: slow, plain, and free of the library's code."""

from typing import NamedTuple

import mpmath
import numpy as np


class Joint(NamedTuple):
    mean: np.ndarray  # (T, p), given all the sites
    covariance: np.ndarray  # (T, p, T, p)
    predicted: tuple  # Means (T, p) and variances (T, p, p), given the earlier sites
    filtered: tuple  # The same, given the sites up to each step

    @property
    def smoothed(self):
        return self.mean, np.einsum("titj->tij", self.covariance)


def moments(belief, loadings):
    """The mean and variance of z'θ, (T, n), for loadings (T, n, p)."""
    mean, variance = belief
    return (
        np.einsum("tnp,tp->tn", loadings, mean),
        np.einsum("tnp,tpq,tnq->tn", loadings, variance, loadings),
    )


@mpmath.workdps(50)
def joint(F, G, W, m0, C0, sites, discount=0.0, exact=False):
    """Append each state to the joint, then condition all of it on that step's site (λ, η)."""
    steps, p = len(sites), len(m0)
    number = np.vectorize(mpmath.mpf, otypes=[object]) if exact else np.array
    F, G, W, mean, cov, sites, discount = (
        number(np.asarray(x, dtype=float)) for x in (F, G, W, m0, C0, sites, discount)
    )
    F = np.broadcast_to(F, (steps, p))
    G, W = (np.broadcast_to(x, (steps, p, p)) for x in (G, W))
    predicted, filtered = [], []
    for t, (precision, shift) in enumerate(sites):
        cross = G[t] @ cov[-p:]
        carried = cross[:, -p:] @ G[t].T
        mean = np.concatenate([mean, G[t] @ mean[-p:]])
        cov = np.block([[cov, cross.T], [cross, carried + carried * discount + W[t]]])
        predicted.append((mean[-p:], cov[-p:, -p:]))
        if precision:
            k = cov[:, -p:] @ F[t]
            total = F[t] @ k[-p:] + 1 / precision
            mean = mean + k * (shift / precision - F[t] @ mean[-p:]) / total
            cov = cov - np.outer(k, k) / total
        filtered.append((mean[-p:], cov[-p:, -p:]))
    return Joint(
        mean[p:].astype(float).reshape(steps, p),
        cov[p:, p:].astype(float).reshape(steps, p, steps, p),
        *(
            tuple(np.array(part, dtype=float) for part in zip(*beliefs, strict=True))
            for beliefs in (predicted, filtered)
        ),
    )
