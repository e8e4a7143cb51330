"""The horseshoe's posterior on a grid, for likelihoods that are normal.

Each size is N(0, λ_j² κ²), with half-Cauchy λ_j and κ (Carvalho, Polson and Scott).
"""

import numpy as np

from dqlm.arrays import Floats

SIZES = np.geomspace(1e-3, 1e5, 65)
"""The grid of λκ, as multiples of κ's prior scale."""
_GLOBAL = slice(8, 49, 2)
"""The part of that grid that κ takes."""


def _half_cauchy(sizes: Floats, scales: Floats) -> Floats:
    """The chance of each size's cell, (scales, sizes)."""
    edges = np.concatenate([[0], np.sqrt(sizes[1:] * sizes[:-1]), [np.inf]])
    return np.diff(np.arctan(edges / scales[:, None])) / (np.pi / 2)


_LOCAL_PRIOR = _half_cauchy(SIZES, SIZES[_GLOBAL])
_GLOBAL_PRIOR = _half_cauchy(SIZES[_GLOBAL], np.ones(1))[0]


def size_posterior(log_likelihood: Floats) -> Floats:
    """The chance of each of `SIZES` for each term, (terms, sizes), with κ integrated out."""
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    given_global = likelihood @ _LOCAL_PRIOR.T
    log_global = np.log(given_global).sum(axis=0) + np.log(_GLOBAL_PRIOR)
    chances = np.exp(log_global - log_global.max())
    return np.asarray(likelihood * ((chances / chances.sum() / given_global) @ _LOCAL_PRIOR))


def prior_variances(precision: Floats, shift: Floats, scale: float) -> Floats:
    """Those of the normal prior that shrinks each coefficient as far as the horseshoe does.

    The likelihood is exp(shift'β − β'·precision·β/2). As in expectation propagation, each
    coefficient is judged with its own prior taken out and the others' left in.
    """
    squares = (scale * SIZES) ** 2
    variances = np.full(len(shift), scale**2)
    for _ in range(60):
        sd = np.sqrt(variances)
        relative = np.linalg.inv(np.eye(len(sd)) + sd[:, None] * precision * sd)
        left = np.diag(relative)
        noise = variances * left / np.maximum(1 - left, 1e-12)
        estimate = noise * (relative @ (sd * shift)) / (sd * left)
        total = noise[:, None] + squares
        chances = size_posterior(-(np.log(total) + estimate[:, None] ** 2 / total) / 2) / total
        step = np.log(chances @ squares / chances.sum(axis=1) / variances)
        variances = variances * np.exp(0.7 * step)
        if np.abs(step).max() < 0.05:
            break
    return variances
