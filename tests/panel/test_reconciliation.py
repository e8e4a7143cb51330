"""The sum of some series' paths, given the forecast of their sum, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from dqlm.forecasting.distribution import PredictiveDistribution, even_scores
from dqlm.pooling.reconciliation import reconciled
from dqlm.results.prediction import Prediction
from dqlm.spec.response import Support

SUMMED = np.random.default_rng(0).permutation(even_scores(4000))[:, None]


def total(mean, sd):
    """Standard normal paths, reconciled with N(mean, sd²)."""
    own = PredictiveDistribution(lambda z: (mean + sd * z)[None], None)
    return reconciled(SUMMED, Prediction(None, 0, 1, own, Support()))[:, 0]


@pytest.mark.parametrize("sd", [0.5, 1, 2])
@pytest.mark.parametrize("mean", [0, 1.5])
def test_a_total_is_the_weighted_mean_of_its_two_forecasts_quantiles(sd, mean):
    sds = np.array([1, sd])
    weights = [1, 8] / sds**4
    weights /= weights.sum()
    paths = total(mean, sd)
    assert paths.mean() == pytest.approx(weights @ [0, mean], abs=1e-6)
    assert paths.std() == pytest.approx(weights @ sds, rel=1e-3)
    assert stats.spearmanr(paths, SUMMED[:, 0]).statistic == pytest.approx(1)


def test_a_vague_forecast_of_the_total_changes_nothing():
    assert total(1, 10) == pytest.approx(SUMMED[:, 0], abs=0.03)
