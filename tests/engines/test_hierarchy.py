"""The hierarchy's blocks against a dense solution, and its engines against weighted prior draws."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from dqlm.engines.hierarchy.fitting import _sizes
from dqlm.engines.hierarchy.observations import EachQuantile, OneLaw
from dqlm.engines.hierarchy.propagation import Propagation, moments
from dqlm.engines.hierarchy.sampler import sampled_moments
from dqlm.engines.hierarchy.tree import Departures, Prior, Tree
from dqlm.engines.latent.laws import FlexibleLaw
from dqlm.engines.latent.observations import Linked
from dqlm.engines.latent.sites import Likelihood
from dqlm.engines.mcmc import Sampling
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design
from dqlm.spec.response import Support

NO_STATES = np.zeros(0, np.int64)


def panel(F, G, groups):
    count, steps, p = len(groups), *F.shape[1:]
    design = Design(steps, F[0], Sparse.of(G[None]), np.zeros((0, p)))
    nodes = [np.zeros(count, np.int64), np.array(groups), np.arange(count)]
    C0, W = (
        [size * np.eye(p)[None] for size in each] for each in ([1, 0.3, 0.2], [0.1, 0.05, 0.02])
    )
    prior = Prior(np.full(p, 0.5), C0, W, np.resize([1.0, 2.0], count))
    return Tree(design, F, nodes, np.arange(p)), prior


def dense_prior(tree, prior, G):
    """The mean and covariance of every series' path, end to end."""
    steps, count = tree.design.steps, len(tree.nodes[-1])
    power = np.linalg.matrix_power
    carry = np.block(
        [
            [power(G, max(t - s, 0)) * (s <= t) for s in range(steps + 1)]
            for t in range(1, steps + 1)
        ]
    )
    Z = [block_diag(*F) @ carry for F in np.broadcast_to(tree.F, (count, *tree.F.shape[1:]))]
    K = [block_diag(C0[0], *[W[0]] * steps) for C0, W in zip(prior.C0, prior.W, strict=True)]

    def shared(i, j):
        factors = [1, 1, prior.factors[i]]
        return sum(
            f * V * (own[i] == own[j]) for f, V, own in zip(factors, K, tree.nodes, strict=True)
        )

    covariance = np.block(
        [[Z[i] @ shared(i, j) @ Z[j].T for j in range(count)] for i in range(count)]
    )
    return np.concatenate([z[:, : len(G)] @ prior.m0 for z in Z]), covariance


@pytest.mark.parametrize("own_regressors", [False, True])
def test_the_blocks_reach_the_dense_posterior(own_regressors):
    rng, G = np.random.default_rng(0), np.array([[1.0, 1, 0], [0, 0.9, 0], [0, 0, 1]])
    F = np.tile([1.0, 0, 1], (7 if own_regressors else 1, 6, 1))
    F[..., 2] = rng.normal(size=F.shape[:2])
    tree, prior = panel(F, G, [0, 0, 1, 1, 1, 0, 1])
    precision = rng.uniform(0.5, 2, (7, 6)) * (rng.random((7, 6)) > 0.1)
    shift = precision * rng.normal(size=(7, 6))
    mean, K = dense_prior(tree, prior, G)
    covariance = np.linalg.solve(np.eye(42) + K * precision.ravel(), K)
    mean = mean + covariance @ (shift.ravel() - precision.ravel() * mean)

    fit = Propagation(Departures.zeros(tree), np.stack([precision, shift], axis=-1)[None])
    for _ in range(40):
        fit.solve(prior)
    found = moments(fit, prior, NO_STATES).paths[-1]
    assert found.mean.ravel() == pytest.approx(mean, abs=1e-6)
    # Variances are exact only where the series are equally informative.
    ratios = np.sqrt(found.variance.ravel() / covariance.diagonal())
    assert ratios == pytest.approx(1, abs=0.3)
    assert ratios.mean() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("kind", ["laplace", "poisson"])
def test_both_engines_agree_with_weighted_draws_from_the_prior(kind):
    rng, y = np.random.default_rng(1), np.array([[1, 2.0], [0, np.nan], [3, 2], [1, 4]])
    tree, prior = panel(np.ones((1, 2, 1)), np.eye(1), [0, 0, 1, 1])
    paths = rng.multivariate_normal(*dense_prior(tree, prior, np.eye(1)), 200_000).reshape(-1, 4, 2)
    if kind == "laplace":
        values = EachQuantile(y[None], np.array([0.3]), np.full((1, 4, 1), 0.5))
        logs = -np.maximum(0.3 * (y - paths), 0.7 * (paths - y)) / 0.5
    else:  # With no skew or tails, the law is a normal.
        counts = Linked(y, "poisson", np.ones(y.shape), 1.0, 0.0, Support(True))
        values = OneLaw(Likelihood(counts, FlexibleLaw(1, 1), np.tile([np.log(0.4), 0, 0], (4, 1))))
        logs = stats.poisson.logpmf(y, np.exp(paths + 0.4 * rng.standard_normal(paths.shape)))
    weights = np.exp(np.nansum(logs, axis=(1, 2)))
    assert weights.sum() ** 2 / (weights @ weights) > 2_000
    mean = np.average(paths, axis=0, weights=weights)
    sd = np.sqrt(np.average((paths - mean) ** 2, axis=0, weights=weights))

    fit = Propagation(Departures.zeros(tree), np.zeros((1, 4, 2, 2)))
    fit.solve(prior)
    fit.run(prior, values, 1e-3, 100)
    options = Sampling(draws=200, warmup=30, chains=8, seed=0)
    sampled = sampled_moments(fit, prior, values, options, NO_STATES)[0]
    for found, tolerance in (moments(fit, prior, NO_STATES), 0.2), (sampled, 0.1):
        assert np.abs((found.paths[-1].mean[0] - mean) / sd).max() < 0.15
        assert np.sqrt(found.paths[-1].variance[0]) == pytest.approx(sd, rel=tolerance)


@pytest.mark.parametrize(("spread", "most"), [(0.0, 0.03), (1.0, 0.1)])
def test_sizes_of_noise_are_pooled_as_far_as_they_are_alike(spread, most):
    """Each series' own estimate has an error of 0.076."""
    rng = np.random.default_rng(0)
    sizes = np.exp(spread * rng.standard_normal(50))
    found = _sizes(sizes[:, None] * rng.standard_normal((50, 100)) * np.sqrt(np.pi / 2))
    assert np.log(found / sizes).std() < most
