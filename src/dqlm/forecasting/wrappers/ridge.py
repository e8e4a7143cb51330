"""Ridge regressions whose coefficients are shrunk to a parent's.

    β_b = β + δ_b        β ~ N(0, diag(sd²))        δ_b ~ N(0, diag(spread²))

b is an hour of the day, or a series of a panel. A regression is known by its sums of products.
"""

import numpy as np

from dqlm.arrays import Floats, Ints

_MOST_BINS = 24
_ROUNDS = 6
_NEIGHBOUR = 0.2
"""The weight of each neighbouring bin's data in δ_b."""


def bin_count(period: int) -> int:
    """As many as divide the period evenly, up to a day's hours."""
    return max(bins for bins in range(1, _MOST_BINS + 1) if period % bins == 0)


def huber_weights(errors: Floats, scale: Floats | float, limit: float) -> Floats:
    return limit * scale / np.maximum(np.abs(errors), limit * scale)


def gram(rows: Floats, weights: Floats) -> Floats:
    """Weighted sums of products, (..., k + 1, k + 1), of rows (..., n, k + 1) that end with y."""
    weighted = rows * np.sqrt(weights)[..., None]
    return np.asarray(weighted.swapaxes(-1, -2) @ weighted)


def precision(XX: Floats, sd: Floats | float) -> Floats:
    """That of the coefficients' posterior."""
    # Exact data have weights so large that the prior alone would be lost in rounding.
    prior = 1 / np.square(sd) + 1e-10 * np.einsum("...ii->...i", XX)
    return np.asarray(XX + prior[..., None] * np.eye(XX.shape[-1]))


def posterior_mean(sums: Floats, sd: Floats | float, around: Floats | None = None) -> Floats:
    """Of the coefficients, less `around`, which is their prior mean. `sums` come from `gram`."""
    XX = sums[..., :-1, :-1]
    Xy = sums[..., :-1, -1]
    if around is not None:
        Xy = Xy - XX @ around
    return np.asarray(np.linalg.solve(precision(XX, sd), Xy[..., None])[..., 0], np.float64)


def across_bins(sums: Floats, spread: Floats) -> Floats:
    """The sums that tell of β, with each δ_b integrated out.

    A plain sum would let a large δ_b, such as a working day's hours, leak into the rest of β.
    """
    if len(sums) > 1:
        own = np.linalg.solve(precision(sums[:, :-1, :-1], spread), sums[:, :-1])
        sums = sums - sums[..., :-1] @ own
    return np.asarray(sums.sum(axis=0))


def relevant_sd(sums: Floats, sd: Floats, groups: Ints, around: Floats | None = None) -> Floats:
    """Lower the prior sds, by one factor for each group, to what the data support: MacKay's
    automatic relevance determination. Bins share the factors, and group 0 is left as it is."""
    found = sd
    for _ in range(4):
        covariance = np.linalg.inv(precision(sums[..., :-1, :-1], found))
        determined = 1 - np.einsum("...ii->...i", covariance) / found**2
        squares = (posterior_mean(sums, found, around) / sd) ** 2
        size, freedom = (
            np.bincount(groups, np.atleast_2d(each).sum(axis=0)) for each in (squares, determined)
        )
        factors = np.sqrt(size / np.maximum(freedom, 1e-9)).clip(1e-4, 1)
        # An effect of which the data say nothing keeps its prior.
        found = sd * np.where((freedom > 1e-9) & (np.arange(len(size)) > 0), factors, 1.0)[groups]
    return found


def parent_of(sums: Floats, sd: Floats, groups: Ints) -> tuple[Floats, Floats]:
    """β and the spread of δ, by EM, from the sums of each b. `sd` is β's prior before the data."""
    spread = sd / 10
    for _ in range(_ROUNDS):
        common = across_bins(sums, spread)
        beta = posterior_mean(common, relevant_sd(common, sd, groups))
        covariance = np.linalg.inv(precision(sums[:, :-1, :-1], spread))
        squares = (posterior_mean(sums, spread, beta) ** 2).sum(axis=0) + (spread / 10) ** 2
        determined = (1 - np.einsum("nii->ni", covariance) / spread**2).sum(axis=0)
        spread = np.sqrt(squares / (determined + 0.01)).clip(1e-4 * sd, sd)
    return beta, spread


def by_bin(sums: Floats, beta: Floats, spread: Floats | float) -> Floats:
    """(bins, k): β + δ_b, from the sums of each bin and of those beside it."""
    if len(sums) == 1:
        return beta[None]
    return beta + posterior_mean(_with_neighbours(sums), spread, beta)


def freedom_by_bin(sums: Floats, spread: Floats) -> Floats:
    """(k,): the degrees of freedom that each column's δ_b take in `by_bin`."""
    if len(sums) == 1:
        return 0 * spread
    inverse = np.linalg.inv(precision(_with_neighbours(sums)[:, :-1, :-1], spread))
    return np.asarray((1 - 2 * _NEIGHBOUR) * np.einsum("bij,bji->i", inverse, sums[:, :-1, :-1]))


def _with_neighbours(sums: Floats) -> Floats:
    beside = np.roll(sums, 1, axis=0) + np.roll(sums, -1, axis=0)
    return (1 - 2 * _NEIGHBOUR) * sums + _NEIGHBOUR * beside
