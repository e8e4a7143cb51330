"""The mean beyond a quantile, and backtests of it and of totals."""

import numpy as np
import pandas as pd
import pytest
from commands import cli  # noqa: F401
from scipy import stats

import dqlm
from dqlm.forecasting.distribution import tail_nodes

NOISE = np.random.default_rng(0).normal(size=600)


@pytest.mark.parametrize("level", [0.001, 0.025, 0.5, 0.9])
def test_the_quadrature_gives_a_lognormal_tail_mean(level):
    z, weights = tail_nodes(level)
    edge = stats.norm.ppf(level)
    exact = stats.norm.cdf(edge - 1) / level if level <= 0.5 else stats.norm.sf(edge - 1) / 0.1
    assert np.exp(z) @ weights == pytest.approx(exact * np.exp(0.5), rel=1e-3)


@pytest.mark.parametrize("components", [None, dqlm.Trend()])
def test_shortfall_is_the_mean_of_the_paths_beyond_the_quantile(components):
    forecast = dqlm.Model(components).fit(NOISE).forecast(4)
    paths = forecast.paths(40_000, seed=1)
    frame = forecast.shortfall([0.05, 0.9]).query("horizon == 4").set_index("quantile")
    for names, x in (["value", "shortfall"], paths[:, 3]), (frame.columns[-2:], paths.sum(axis=1)):
        low, high = np.quantile(x, [0.05, 0.9])
        expected = [[low, x[x < low].mean()], [high, x[x > high].mean()]]
        np.testing.assert_allclose(frame[names], expected, rtol=0.05)


def test_a_backtest_of_totals_scores_the_sums_that_a_fit_forecasts():
    y, model = pd.Series(50 + NOISE[:60]), dqlm.Model(dqlm.Trend())
    options = {"horizon": 3, "origins": 2, "refit": 1, "total": True, "shortfall": True}
    frame = dqlm.backtest(model, y, **options).to_frame().query("origin == 56")
    own, naive = (frame[frame["model"] == name] for name in ("dqlm", "naive"))
    expected = model.fit(y[:57]).forecast(3).shortfall(model.quantiles)
    np.testing.assert_allclose(own["value"], expected["total"])
    np.testing.assert_allclose(own["shortfall"], expected["total_shortfall"])
    np.testing.assert_allclose(own["observed"], y[57:].cumsum().repeat(3))
    np.testing.assert_allclose(naive.query("quantile == 0.5")["value"], y[56:53:-1].cumsum())
    assert naive["shortfall"].isna().all()


def test_the_seasonal_baseline_of_a_total_repeats_the_last_cycle():
    y = pd.Series(np.tile([1.0, 5, 2, 9], 10), pd.date_range("2000", periods=40, freq="QS"))
    scores = dqlm.backtest(dqlm.Model(), y, horizon=6, origins=3, total=True).scores()
    assert scores.set_index("model").loc["seasonal naive", "pinball"] == pytest.approx(0, abs=1e-9)


def test_mcneil_frey_keeps_its_size_and_finds_a_heavier_tail():
    rng, edge = np.random.default_rng(1), stats.norm.ppf(0.05)
    mean = -stats.norm.pdf(edge) / 0.05
    heavy = rng.standard_t(3, (20, 1000)) * edge / stats.t.ppf(0.05, 3)
    right, wrong = (
        np.array([dqlm.scores.mcneil_frey(y, edge, mean) for y in runs]) < 0.05
        for runs in (rng.normal(size=(200, 1000)), heavy)
    )
    assert right.mean() < 0.05 + 3 * 0.016
    assert wrong.mean() > 0.8
    assert np.isnan(dqlm.scores.mcneil_frey([0, -3], edge, mean))


def test_the_commands_give_what_python_does(cli):  # noqa: F811
    pd.DataFrame({"step": range(600), "y": NOISE}).to_csv("y.csv", index=False)
    model = dqlm.Model(dqlm.Trend())
    frame = cli("forecast y.csv --trend 1 --horizon 3 --shortfall 0.025").frame
    np.testing.assert_allclose(frame, model.fit(NOISE).forecast(3).shortfall(0.025), rtol=1e-4)
    assert "different tables" in cli("forecast y.csv --horizon 3 --shortfall 0.1 --total").err
    assert cli("forecast y.csv --horizon 3 --shortfall 2.5").code == 2

    tests = cli("backtest y.csv --trend 1 --refit 0 --shortfall --table breaches").frame.iloc[0]
    assert tests["realised"] == pytest.approx(tests["shortfall"], abs=0.25)  # 30 breaches
    assert tests["mcneil_frey"] > 0.01
    text = cli("backtest y.csv --trend 1 --horizon 2 --origins 9 --total --summary").out
    assert "Breaches of the total over 2 steps" in text
