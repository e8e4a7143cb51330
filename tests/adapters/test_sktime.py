import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dqlm

pytest.importorskip("sktime")
from sktime.utils.estimator_checks import check_estimator

from dqlm.adapters.sktime import DQLMForecaster

GAS = dqlm.datasets.uk_gas()
FIXED = dqlm.Model(dqlm.Trend() + dqlm.Regression("x", static=True), evolution=0.05, scale=0.4)


def wide(forecast):
    return forecast.to_wide().filter(like="q0").to_numpy()


def regression(index):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"x": rng.normal(size=len(index))}, index)
    return 5 * X["x"].rename("y") + rng.normal(size=len(index)), X


def test_check_estimator_passes():
    with pytest.warns(UserWarning, match="predict_proba requires skpro"):  # From sktime itself
        results = check_estimator(DQLMForecaster, verbose=False)
    assert len(results) > 100
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}


def test_forecasts_are_the_models_own():
    forecaster = DQLMForecaster().fit(GAS)
    expected = wide(dqlm.Model().fit(GAS).forecast(4))
    quantiles = forecaster.predict_quantiles([1, 4], alpha=[0.1, 0.5, 0.9])
    assert_allclose(quantiles, expected[[0, 3]])
    assert quantiles.index.astype(str).tolist() == ["1987Q1", "1987Q4"]
    assert_allclose(forecaster.predict([1, 2, 3, 4]), expected[:, 1])
    assert_allclose(forecaster.predict_interval([1, 2, 3, 4], coverage=0.8), expected[:, [0, 2]])


def test_sp_gives_undated_values_a_season():
    y = pd.Series(np.tile([10.0, 30, 20, 50, 5], 12) + np.random.default_rng(1).normal(size=60))
    assert_allclose(DQLMForecaster(sp=5).fit(y).predict(range(1, 6)), [10, 30, 20, 50, 5], atol=2)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(202_001, 202_081),  # These only look like months.
        pd.period_range("2001-01", periods=80, freq="M"),
        pd.date_range("2020-03-27", periods=80, freq="h", tz="Europe/Lisbon"),
        pd.bdate_range("2020-01-01", periods=80),
    ],
)
def test_regressors_follow_the_index(index):
    y, X = regression(index)
    forecaster = DQLMForecaster().fit(y.iloc[:75], X.iloc[:75])
    predicted = forecaster.predict([1, 2, 5], X.iloc[75:])
    assert predicted.index.equals(index[[75, 76, 79]])
    assert_allclose(predicted, 5 * X["x"].iloc[[75, 76, 79]], atol=1)


def test_missing_future_regressors_are_named():
    y, X = regression(pd.RangeIndex(40))
    with pytest.raises(dqlm.InputError, match="'x' has no future value for 40"):
        DQLMForecaster(FIXED).fit(y, X).predict(1)


def test_an_update_with_new_parameters_is_a_fit_to_everything():
    updated = DQLMForecaster().fit(GAS.iloc[:80]).update(GAS.iloc[70:])
    assert_allclose(updated.predict([1, 2]), DQLMForecaster().fit(GAS).predict([1, 2]))


def test_held_updates_follow_the_data_however_they_are_split():
    y, X = regression(pd.RangeIndex(81))
    y.iloc[60:] += 4
    once, twice = (DQLMForecaster(FIXED).fit(y.iloc[:60], X) for _ in range(2))
    once.update(y.iloc[60:80], update_params=False)
    twice.update(y.iloc[60:70], update_params=False).update(y.iloc[65:80], update_params=False)
    assert_allclose(once.predict(1), twice.predict(1))
    assert once.predict(1).loc[80] == pytest.approx(4 + 5 * X["x"].loc[80], abs=1)


def test_in_sample_predictions_are_one_step_ahead():
    y, X = regression(pd.RangeIndex(40))
    one_step = FIXED.fit(y, X, method="filter").to_frame().query("quantile == 0.5")["one_step"]
    assert_allclose(DQLMForecaster(FIXED).fit(y, X).predict([-2, 0]), one_step.iloc[[-3, -1]])
