"""The engine of one law, against quadrature, simulation and weighted draws from the prior."""

import numpy as np
import priors
import pytest
from scipy import integrate, special, stats

from dqlm.engines.latent import propagation
from dqlm.engines.latent.laws import Components, FlexibleLaw, LaplaceLaw
from dqlm.engines.latent.observations import Exact, Linked
from dqlm.engines.latent.sampler import sample
from dqlm.engines.mcmc import Sampling
from dqlm.spec import families
from dqlm.spec.response import Support

LAWS = {
    "poisson": lambda n, eta, *_: stats.poisson(n * np.exp(eta)),
    "binomial": lambda n, eta, *_: stats.binom(int(n), special.expit(eta)),
    "gamma": lambda n, eta, shape: stats.gamma(shape, scale=n * np.exp(eta) / shape),
}


def density(name, y, n, eta, *own):
    law = LAWS[name](n, eta, *own)
    return law.pdf(y) if name == "gamma" else law.pmf(y)


def linked(name, y, n):
    support = Support(counts=name != "gamma", lower=0.0)
    return Linked(np.array([y], float), name, np.array([n], float), 1.0, 0.0, support)


def test_each_family_is_checked():
    assert set(families.names()) == set(LAWS)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    ("y", "m", "v"), [(1, -1, 0.5), (3, -3, 0.01), (19, -1, 1.5), (0, -1, 0.3)]
)
def test_a_familys_update_is_that_of_quadrature(name, y, m, v):
    y, own = y + 0.1 * (name == "gamma"), [np.array([4.0])] * (name == "gamma")
    eta = np.linspace(-12, 12, 48001)
    weights = density(name, y, 20, eta, 4.0) * stats.norm.pdf(eta, m, np.sqrt(v))
    mean = np.average(eta, weights=weights)
    found = linked(name, y, 20).update(np.array([m]), np.array([v]), own)
    assert found.log_density == pytest.approx(np.log(integrate.trapezoid(weights, eta)), abs=2e-3)
    assert m + v * found.g == pytest.approx(mean, abs=3e-3)
    assert v * (1 - v * found.h) == pytest.approx(
        np.cov(eta, aweights=weights, ddof=0).item(), rel=0.02
    )


def test_a_censored_values_update_is_that_of_a_truncated_normal():
    found = Exact(np.array([1.0]), np.array([True])).update(np.array([0.2]), np.array([4.0]), [])
    above = stats.truncnorm(0.4, np.inf, 0.2, 2)
    assert found.log_density == pytest.approx(stats.norm.logsf(0.4))
    assert (0.2 + 4 * found.g, 4 * (1 - 4 * found.h)) == pytest.approx(above.stats())


@pytest.mark.parametrize(("name", "n"), [*((name, 20) for name in LAWS), ("poisson", 5e4)])
def test_a_predictions_quantiles_are_those_of_simulation(name, n):
    eta = Components(*np.array([[0.7, 0.3], [-1.0, 0.0], [0.3, 0.6]])[..., None])
    rng, levels = np.random.default_rng(0), np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    rates = np.r_[rng.normal(-1, 0.3, 280_000), rng.normal(0, 0.6, 120_000)]
    draws = LAWS[name](n, rates, 4.0).rvs(random_state=rng)
    own = [np.array([4.0])] * (name == "gamma")
    found = n * linked(name, np.nan, n).quantiles(eta, stats.norm.ppf(levels), own)[:, 0]
    found = found if name == "gamma" else np.floor(found + 1e-9)
    assert found == pytest.approx(np.quantile(draws, levels, method="inverted_cdf"), rel=0.02)


@pytest.mark.parametrize(("a", "b"), [(0, 0), (0.73, -0.41), (-0.3, 1.27)])
def test_the_laws_table_has_its_mixtures_quantiles(a, b):
    law, a, b = FlexibleLaw(1, 1), np.array([a]), np.array([b])
    weight, mean, sd = law.components(a, b)
    for tau in 0.01, 0.1, 0.5, 0.9:
        below = (weight * stats.norm.cdf(law.quantile(tau, a, b), mean, sd)).sum()
        assert below == pytest.approx(tau, abs=5e-4)
        if not a.any():
            assert law.quantile(tau, a, b) == pytest.approx(stats.norm.ppf(tau), abs=0.003)


@pytest.mark.parametrize("tau", [0.02, 0.5, 0.9])
def test_the_papers_law_is_an_asymmetric_laplace(tau):
    exact = stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), scale=(tau * (1 - tau)) ** -0.5)
    weight, mean, sd = LaplaceLaw(tau, 1, None).components(np.zeros(1), np.zeros(1))
    x = exact.ppf(np.linspace(0.01, 0.99, 50))
    assert (weight * stats.norm.cdf(x, mean, sd)).sum(axis=0) == pytest.approx(
        exact.cdf(x), abs=0.003
    )


@pytest.mark.parametrize("case", priors.CASES)
def test_both_engines_agree_with_weighted_draws_from_the_prior(case):
    y, rng = np.array([2, 7, np.nan, 4]), np.random.default_rng(1)
    problem = priors.problem_of(case, y / 10 - 2 if case == "joint" else y)
    x = priors.draw_unknowns(problem, 40_000, rng)
    paths, likelihood = priors.draw_paths(problem, x, rng)
    if case == "joint":
        weight, mean, sd = likelihood.effect(paths[1:])
        each = (weight * stats.norm.pdf(problem.observations.y, paths[0] + mean, sd)).sum(axis=0)
    else:
        effects = np.array([priors.draw_effects(likelihood, paths, rng) for _ in range(12)])
        eta = (effects + problem.observations.origin).clip(-50, 50)
        each = density(case.split(",")[0], y, priors.TRIALS, eta, *likelihood.own).mean(axis=0)
    weights = each[:, ~np.isnan(y)].prod(axis=1)
    assert weights.sum() ** 2 / (weights @ weights) > 1_000
    truth = priors.quantile_paths(problem, x, paths, 0.75)
    mean = weights @ truth / weights.sum()
    sd = np.sqrt(weights @ (truth - mean) ** 2 / weights.sum())

    approximation = propagation.Approximation.of(problem)
    options, seed = Sampling(draws=100, warmup=40, chains=32), np.random.SeedSequence(0)
    for drawn in propagation.draw(approximation)[0], sample(approximation, options, seed):
        own = np.array([states.reshape(-1, len(y)) for states in drawn.states])
        found = priors.quantile_paths(problem, drawn.x.reshape(own.shape[1], -1), own, 0.75)
        assert np.abs((found.mean(axis=0) - mean) / sd).max() < 0.15
        assert found.std(axis=0) == pytest.approx(sd, rel=0.15)


def test_a_state_that_moves_far_more_than_its_prior_expects_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    y = np.cumsum(10 * rng.standard_normal(20))
    problem = priors.problem_of("joint", y + 0.1 * rng.standard_normal(20))
    mode = propagation.Approximation.of(problem).transport.mode
    spaces, likelihood, _ = problem.decode(mode[None])
    assert np.sqrt(spaces[0].W.item()) == pytest.approx(np.diff(y).std(), rel=0.2)
    assert np.exp(likelihood.values[0, 0]) < 1


@pytest.fixture(scope="module")
def skewed():
    """Gamma(2) noise whose scale halves."""
    rng = np.random.default_rng(0)
    y = np.linspace(1, 0.5, 120) * (rng.gamma(2, size=120) - 1.7)
    return propagation.Approximation.of(priors.problem_of("joint", y))


def test_sites_near_the_mode_make_up_for_another_scale(skewed):
    problem = skewed.problem
    decoded = problem.decode(skewed.transport.mode[None] + 0.3 * np.eye(1, 7))
    sites = propagation.sites_near(problem, skewed.base, decoded)
    assert propagation.one_pass(problem, decoded, sites).gap < 0.5


def test_a_skewed_laws_centre_is_drawn_to_follow_its_scale(skewed):
    """The values' sharp lower edge is known best, so a larger scale means a higher centre."""
    options = Sampling(draws=30, warmup=20, chains=8)
    found = []
    for drawn in propagation.draw(skewed)[0], sample(skewed, options, np.random.SeedSequence(0)):
        centre, move = (each[..., -10, 0].ravel() for each in drawn.states[:2])
        found.append(np.corrcoef(centre, move + drawn.x[..., 0].ravel())[0, 1])
    assert found[0] == pytest.approx(found[1], abs=0.2)
    assert found[0] > 0.4
