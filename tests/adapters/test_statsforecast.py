import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dqlm
from dqlm.adapters.statsforecast import DQLM

GAS = dqlm.datasets.uk_gas().to_numpy()
BOUNDS = ["DQLM", "DQLM-lo-95", "DQLM-lo-80", "DQLM-hi-80", "DQLM-hi-95"]


@pytest.fixture
def host():
    statsforecast = pytest.importorskip("statsforecast")
    return lambda *models, **options: statsforecast.StatsForecast([*models], freq=1, **options)


def panel(**series):
    frames = [{"unique_id": id, "ds": np.arange(len(y)), "y": y} for id, y in series.items()]
    return pd.concat(map(pd.DataFrame, frames), ignore_index=True)


def own_forecast(y, h):
    fit = dqlm.Model(dqlm.Automatic(periods=4)).fit(y)
    forecast = fit.forecast(h, quantiles=[0.025, 0.1, 0.5, 0.9, 0.975])
    return forecast.to_wide()[["q0.5", "q0.025", "q0.1", "q0.9", "q0.975"]]


def test_forecasts_are_the_models_own(host):
    data, sf = panel(a=GAS, b=GAS[:60]), host(DQLM(4))
    expected = pd.concat([own_forecast(GAS, 3), own_forecast(GAS[:60], 3)])
    for result in (sf.forecast(3, data, level=[95, 80]), sf.fit(data).predict(3, level=[95, 80])):
        assert list(result.columns[2:]) == BOUNDS
        assert_allclose(result[BOUNDS], expected)


def test_cross_validation_sees_only_the_past(host):
    sf = host(DQLM(4))
    result = sf.cross_validation(4, panel(a=GAS), n_windows=2, step_size=4, level=[80, 95])
    expected = pd.concat([own_forecast(GAS[:100], 4), own_forecast(GAS[:104], 4)])
    assert_allclose(result[BOUNDS], expected)


@pytest.mark.parametrize("options", [{"refit": False}, {"refit": 2, "input_size": 40}])
def test_cross_validation_without_refits_keeps_up(host, options):
    sf = host(DQLM(4))
    result = sf.cross_validation(1, panel(a=GAS), n_windows=12, fitted=True, **options)
    naive = np.abs(GAS[-12:] - GAS[-16:-4]).mean()
    assert (result["DQLM"] - result["y"]).abs().mean() < 1.5 * naive
    assert np.isfinite(sf.cross_validation_fitted_values()["DQLM"]).all()


def test_fitted_intervals_cover(host):
    rng, sf = np.random.default_rng(1), host(DQLM())
    y = rng.normal(size=600) + 0.2 * rng.normal(size=600).cumsum()
    sf.forecast(1, panel(a=y), level=[80], fitted=True)
    fitted = sf.forecast_fitted_values()
    inside = fitted["y"].between(fitted["DQLM-lo-80"], fitted["DQLM-hi-80"])
    assert inside.mean() == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / 600))


def test_exogenous_columns_are_regressors(host):
    rng = np.random.default_rng(1)
    x = rng.normal(size=63)
    data = panel(a=5 * x + rng.normal(size=63)).assign(price=x)
    result = host(DQLM(1)).forecast(3, data[:60], X_df=data[60:].drop(columns="y"))
    assert_allclose(result["DQLM"], 5 * x[60:], atol=1)
    level = DQLM(model=dqlm.Model(dqlm.Trend()), alias="level")
    assert host(level).forecast(3, data[:60])["level"].nunique() == 1


def test_simulated_paths_have_the_forecasts_median(host):
    paths = host(DQLM(4)).simulate(h=3, df=panel(a=GAS), n_paths=1000, seed=1)
    assert_allclose(paths.groupby("ds")["DQLM"].median(), own_forecast(GAS, 3)["q0.5"], rtol=0.01)


def test_forward_holds_the_settings_and_changes_nothing():
    model = DQLM(4).fit(GAS[:90])
    before, later = model.predict(2)["mean"], model.forward(GAS, 2)["mean"]
    refitted = model.forecast(GAS, 2)["mean"]
    assert_allclose(later, refitted, rtol=0.1)
    assert (later != refitted).all()
    assert_allclose(model.predict(2)["mean"], before)


@pytest.mark.parametrize("y", [GAS[5:], np.append(GAS[:90], 0.0), np.append(GAS[:90], -5.0)])
def test_forward_fits_afresh_what_it_cannot_continue(y):
    model = DQLM(4).fit(GAS[:90])
    assert_allclose(model.forward(y, 2)["mean"], model.forecast(y, 2)["mean"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: DQLM(model=12), "pass season_length="),
        (lambda: DQLM(4, model=dqlm.Model(dqlm.Trend())), "leave out season_length"),
        (lambda: DQLM(model=dqlm.Model(exposure="x0")), "Pass the rates"),
        (lambda: DQLM(model=dqlm.Model(scale=dqlm.DiscountedScale(0.9))), "adapters do not run"),
        (lambda: DQLM().predict(1), "Call fit first"),
        (lambda: DQLM().forecast(GAS, 1, level=[100]), "between 0 and 100"),
        (lambda: DQLM().simulate(1, 1, GAS, error_distribution="t"), "learns the errors"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(dqlm.InputError, match=words):
        call()
