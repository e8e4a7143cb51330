"""The generalised Pareto law, its posterior, and the quantiles that it gives a sample."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dqlm import pareto


@pytest.mark.parametrize("shape", [-0.7, -1e-12, 0.0, 0.4])
def test_the_law_is_scipys(shape):
    law, depths = stats.genpareto(shape), np.array([0.0, 0.1, 3.0, 12.0])
    x = pareto.excess_at(depths, shape)
    assert_allclose(x, law.isf(np.exp(-depths)))
    assert_allclose(pareto.depth_of(x, shape), depths)
    assert_allclose(pareto.log_density(x, shape), law.logpdf(x), atol=1e-9)


def test_nothing_passes_an_end_point():
    assert pareto.depth_of(2.5, -0.5) == np.inf
    assert pareto.log_density(2.5, -0.5) == -np.inf


@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.5])
def test_the_predictive_is_that_of_a_dense_grid(shape):
    x = np.sort(stats.genpareto(shape, scale=3).rvs(40, random_state=1))
    is_exact = np.arange(40) < 38
    law = stats.genpareto(
        shapes := np.linspace(-1.2, 1.1, 150)[:, None, None],
        scale=np.geomspace(0.5, 15, 150)[:, None],
    )
    logs = np.where(is_exact, law.logpdf(x), law.logsf(x)).sum(axis=2, keepdims=True)
    weights = np.exp(logs + pareto.log_prior(shapes))
    depths = np.array([0.5, 3.0, 6.0])
    found = pareto.Posterior.of(x[None], is_exact[None]).excess_at(depths)[0]
    chances = (weights * law.sf(found)).sum(axis=(0, 1)) / weights.sum()
    assert_allclose(chances, np.exp(-depths), rtol=0.05)


@pytest.mark.parametrize("law", [stats.norm(), stats.uniform(), stats.expon(), stats.pareto(2)])
def test_a_samples_quantiles_are_passed_as_often_as_they_say(law):
    chances = np.array([0.2, 0.01, 0.002])
    samples = law.rvs((200, 1000), random_state=0)
    ratios = [law.sf(pareto.top_quantiles(sample, chances)) / chances for sample in samples]
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.3)


@pytest.mark.parametrize("share", [0.01, 0.06, 0.3])
def test_spikes_of_one_height_are_the_limit(share):
    rng = np.random.default_rng(0)
    y = np.where(rng.random(2000) < share, 1000, rng.normal(size=2000))
    assert_allclose(pareto.top_quantiles(y, np.array([0.004, 1e-4])), 1000, rtol=0.1)


def test_one_wild_value_does_not_make_a_tail():
    y, chances = np.random.default_rng(0).normal(size=1000), np.array([0.01, 0.002])
    wild = pareto.top_quantiles(np.append(y, [1e9, np.nan]), chances)
    assert_allclose(wild, pareto.top_quantiles(y, chances), rtol=0.3)


def test_quantiles_rise_and_do_not_depend_on_units():
    y, chances = np.random.default_rng(0).poisson(2.0, 500) * 1.0, np.geomspace(0.5, 1e-9, 60)
    found = pareto.top_quantiles(y, chances)
    assert (np.diff(found) >= 0).all()
    assert_allclose(pareto.top_quantiles(1e-7 * y + 3e-6, chances), 1e-7 * found + 3e-6)
