"""Recalibration from past forecasts, against laws whose quantiles are known."""

import numpy as np
import pytest
from scipy import stats

from dqlm.forecasting.outside.recalibration import recalibrate, weighted_quantiles

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
Z = stats.norm.ppf(LEVELS)


def after(tables, observed):
    """The last origin's tables, from the earlier ones."""
    return recalibrate(tables[-1], LEVELS, tables[:-1], observed[:-1])


@pytest.mark.parametrize(
    ("bias", "width"), [(0, 1), (1, 1), (-10, 1), (0, 0.3), (0, 0.02), (0, 10), (2, 0.4)]
)
def test_fifty_origins_calibrate_a_forecaster(bias, width):
    rng = np.random.default_rng(0)
    tables = np.broadcast_to(bias + width * Z, (51, 1, 1, 7))
    found = [after(tables, rng.normal(size=(51, 1, 1)))[0, 0] for _ in range(60)]
    # One run's median passes a share with an sd of 0.07, so their mean has one of 0.01.
    np.testing.assert_allclose(stats.norm.cdf(found).mean(axis=0), LEVELS, atol=0.035)


def test_each_series_and_horizon_gets_its_own_correction():
    rng = np.random.default_rng(1)
    bias, size = np.zeros((20, 1)), np.array([1.0, 2.0, 3.0])
    bias[0] = 8
    tables = np.broadcast_to(Z, (101, 20, 3, 7))
    found = after(tables, bias + size * rng.normal(size=(101, 20, 3)))
    np.testing.assert_allclose(found[..., 3], bias + 0 * size, atol=0.5)
    np.testing.assert_allclose((found[1:, :, 5] - found[1:, :, 1]).mean(0), 2 * Z[5] * size, 0.1)


def test_it_learns_a_skewed_shape():
    rng = np.random.default_rng(2)
    found = after(np.broadcast_to(Z, (151, 25, 1, 7)), rng.exponential(size=(151, 25, 1)))
    # The stated shape keeps some weight in the far tails.
    np.testing.assert_allclose(stats.expon.cdf(found[:, 0]).mean(0), LEVELS, atol=0.025)


def test_it_undoes_swings_that_say_nothing():
    rng = np.random.default_rng(3)
    medians, widths = 3 * rng.normal(size=(151, 10, 1, 1)), rng.lognormal(0, 0.7, (151, 10, 1, 1))
    observed = rng.normal(size=(151, 10, 1))
    assert np.abs(after(medians + Z, observed) - Z).max() < 0.4
    assert np.abs(after(widths * Z, observed)[..., 5] / Z[5] - 1).max() < 0.4


def test_a_mistyped_outcome_changes_little():
    observed = np.random.default_rng(4).normal(size=(61, 1, 1))
    tables = np.broadcast_to(Z, (61, 1, 1, 7))
    clean = after(tables, observed)
    observed[50] = 1e6
    np.testing.assert_allclose(after(tables, observed)[..., 1:-1], clean[..., 1:-1], atol=0.3)


@pytest.mark.parametrize("origins", [0, 5])
def test_with_no_outcomes_nothing_changes(origins):
    tables = np.broadcast_to([5 + Z, 0 * Z], (origins + 1, 1, 2, 7))
    found = after(tables, np.full((origins + 1, 1, 2), np.nan))
    np.testing.assert_allclose(found, tables[0], atol=1e-6)


def test_weighted_quantiles_are_numpys():
    rng = np.random.default_rng(5)
    values, weights = rng.normal(size=(2, 3, 40)) ** 2
    expected = np.quantile(values, LEVELS, axis=1, weights=weights, method="inverted_cdf").T
    np.testing.assert_array_equal(weighted_quantiles(values, weights, LEVELS), expected)
