"""A panel's common term, given the forecast of its total, against closed forms."""

import numpy as np
import pytest

from dqlm.forecasting.distribution import PredictiveDistribution
from dqlm.pooling.dependence import Dependence
from dqlm.pooling.reconciliation import CommonTerm, conditional_moments
from dqlm.results.forecast import Prediction
from dqlm.spec.response import Support

SHARE, COUNT, PATHS = 0.3, 400, 4000
DEPENDENCE = Dependence(np.ones(1, np.int64), np.full((1, 1), SHARE), np.ones(1), 0.5)
SUMMED_SD = np.sqrt(COUNT**2 * SHARE + COUNT * (1 - SHARE))


def noise(count, rng):
    return rng.normal(size=(count, 1))


def one_step(quantile):
    distribution = PredictiveDistribution(lambda z: quantile(z)[None], noise)
    return Prediction(None, 0, 1, distribution, Support())


def test_a_lognormal_forecast_has_its_known_moments_given_the_common_term():
    found = conditional_moments(one_step(lambda z: np.exp(1 + 0.5 * z)), DEPENDENCE)[0]
    c, variance = np.linspace(-2, 2, 21), 0.25 * (1 - SHARE)
    # The table of quantiles is coarse beyond 3.25 sd, which c = ±2 reaches.
    assert found[10:31] == pytest.approx(np.exp(1 + 0.5 * c + variance / 2), rel=5e-3)
    assert found[-1] == pytest.approx(np.expm1(variance) * np.exp(2 + variance), rel=2e-3)


def reconciled_total(mean, sd):
    """The paths of the total of standard normal series, whose own forecast is N(mean, sd²)."""
    each = one_step(lambda z: z)
    moments = COUNT * conditional_moments(each, DEPENDENCE)
    term = CommonTerm.of(moments, one_step(lambda z: mean + sd * z), DEPENDENCE)
    moved, joint = term.reconciled(each), term.dependence(DEPENDENCE)
    return sum(joint.paths(moved, slice(1), 1, [f"s{n}"], PATHS, seed=0) for n in range(COUNT))


@pytest.mark.parametrize("ratio", [0.5, 1, 2])
@pytest.mark.parametrize("gap", [0, 1.5])
def test_a_total_is_the_least_squares_blend_of_its_two_forecasts(ratio, gap):
    sds, means = SUMMED_SD * np.array([1, ratio]), SUMMED_SD * np.array([0, gap])
    precision = np.linalg.inv(np.outer(sds, sds) * [[1, 0.25], [0.25, 1]])
    weights = precision.sum(axis=0) / precision.sum()
    disagreement = weights @ (means - weights @ means) ** 2
    paths = reconciled_total(means[1], sds[1])
    # The series' own terms, 0.6% of the summed variance, are left as they were.
    assert paths.mean() == pytest.approx(weights @ means, abs=0.02 * SUMMED_SD)
    assert paths.std() == pytest.approx(np.sqrt(1 / precision.sum() + disagreement), rel=0.02)


def test_a_vague_forecast_of_the_total_changes_nothing():
    paths = reconciled_total(SUMMED_SD, 10 * SUMMED_SD)
    assert paths.mean() == pytest.approx(0, abs=0.01 * SUMMED_SD)
    assert paths.std() == pytest.approx(SUMMED_SD, rel=0.01)
