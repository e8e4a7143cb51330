"""Families, joint quantiles and censored values, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from fitting import grid, paths, quiet_fit, wandering
from scipy import special, stats

import dqlm
from dqlm import Model, Regression, Seasonal, Trend

LEVELS, STILL = np.array([0.1, 0.5, 0.9]), Trend(evolution=0)
Z = stats.norm.ppf(LEVELS)


def covers(fit, truth):
    return (paths(fit, "lower") < truth) & (truth < paths(fit, "upper"))


def test_paths_are_the_rates_quantiles_and_forecasts_are_the_counts():
    rng = np.random.default_rng(0)
    y = rng.poisson(5 * np.exp(0.5 * rng.standard_normal(1200)))
    fit = Model(STILL, family="poisson").fit(y)
    assert paths(fit)[-1] == pytest.approx(5 * np.exp(0.5 * Z), rel=0.08)
    for tau, count in zip(LEVELS, fit.forecast(1).to_frame()["value"], strict=True):
        assert np.mean(y < count) - 0.02 < tau < np.mean(y <= count) + 0.02


def test_a_filtered_rate_does_not_see_a_later_rise():
    y = np.random.default_rng(8).poisson(np.repeat([5, 50], 40))
    model = Model(Trend(evolution=0.05), 0.5, family="poisson", scale=0.02)
    filtered, smoothed = (paths(quiet_fit(model, y, method=each)) for each in ("filter", "ep"))
    assert filtered[39] < 8 < 11 < smoothed[39]
    assert filtered[-1] == pytest.approx(smoothed[-1], rel=0.02)


def test_trials_give_shares_and_their_log_odds():
    rng = np.random.default_rng(1)
    X = {"x": rng.normal(size=200), "tested": rng.integers(1, 60, 200)}
    centre = -1 + 0.7 * X["x"]
    y = rng.binomial(X["tested"], special.expit(centre + 0.5 * rng.normal(size=200)))
    model = Model(STILL + Regression(static=True), family="binomial", exposure="tested", per=100)
    fit = model.fit(y, X)
    assert covers(fit, 100 * special.expit(centre[:, None] + 0.5 * Z)).mean() > 0.9
    assert fit.coefficients()["estimate"].to_numpy() == pytest.approx(0.7, abs=0.12)
    ahead = fit.forecast(1, {"x": [4.0]}, quantiles=[0.5, 0.999]).to_frame()["value"]
    positives = ahead.to_numpy() * X["tested"][-1] / 100
    assert positives == pytest.approx(positives.round())
    assert ahead.iloc[-1] == pytest.approx(100)


def test_a_forecast_takes_as_much_of_the_future_exposure_as_is_given():
    weeks = pd.date_range("2024-01-07", periods=63, freq="W")
    y = pd.Series(np.random.default_rng(0).binomial(20, 0.2, 60), weeks[:60])
    X = pd.DataFrame({"tested": [20] * 60 + [np.nan, 2, 2000]}, weeks)
    model = Model(STILL, family="binomial", exposure="tested", per=100)
    fit = model.fit(y, X)
    ahead = fit.forecast(4).to_frame()["value"].to_numpy().reshape(4, 3)
    assert ahead[0] == pytest.approx(fit.forecast(1, {}).to_frame()["value"])
    assert ahead[1] == pytest.approx([0, 0, 50])
    assert ahead[0, 0] < ahead[2, 0] < 20 < ahead[2, 2] < ahead[0, 2]
    assert ahead[3] == pytest.approx(ahead[2])
    for other in fit.forecast(4, X[60:]), dqlm.Tracker.from_fit(fit).forecast(4):
        assert other.to_frame()["value"].to_numpy() == pytest.approx(ahead.ravel())
    for tested in 2.5, -1:
        with pytest.raises(dqlm.InputError, match=f"'tested' cannot be {tested}"):
            fit.forecast(1, {"tested": [tested]})


@pytest.mark.parametrize("family", ["binomial", None])
def test_a_week_without_tests_is_missing(family):
    tested = np.tile([20, 20, 20, 0], 10)
    y, X = np.random.default_rng(0).binomial(tested, 0.2), {"tested": tested}
    model = Model(STILL, family=family, exposure="tested")
    blanked = quiet_fit(model, np.where(tested > 0, y, np.nan), X)
    pd.testing.assert_frame_equal(quiet_fit(model, y, X).to_frame(), blanked.to_frame())
    with pytest.raises(dqlm.InputError, match="must be positive wherever there is a value"):
        model.fit(y + 1, X)


def test_gamma_forecasts_have_the_values_quantiles():
    y = np.random.default_rng(2).gamma(4, 25, 600)
    ahead = Model(STILL, family="gamma").fit(y).forecast(1).to_frame()["value"]
    assert ahead.to_numpy() == pytest.approx(stats.gamma.ppf(LEVELS, 4, scale=25), rel=0.07)


def test_a_stated_scale_gives_the_papers_law_at_each_quantile():
    rng = np.random.default_rng(3)
    effects = dqlm.distributions.AL(0.8).rvs(400, rng) * 0.1
    model = Model(STILL, 0.8, family="poisson", scale=dqlm.InverseGamma(1, 0.1))
    fit = model.fit(rng.poisson(10 * np.exp(effects)))
    assert covers(fit, 10).all()
    assert fit.parameters()["estimate"].item() == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_joint_draws_are_in_order_and_give_the_range_and_the_contrast(method):
    rng, levels = np.random.default_rng(4), [0.1, 0.49, 0.5, 0.9]
    x = rng.normal(size=150)
    y = wandering(150)[0] + x + np.exp(0.4 * x) * rng.normal(size=150)
    fit = quiet_fit(
        Model(Trend() + Regression(static=True), levels, joint=True), y, {"x": x}, method
    )
    draws = np.array([fit.draws(tau, count=1024) for tau in levels])
    assert (np.diff(draws, axis=0) > 0).all()
    band = fit.interquantile(0.1, 0.9)[["lower", "upper"]].to_numpy().T
    assert band == pytest.approx(np.quantile(draws[-1] - draws[0], [0.025, 0.975], axis=(0, 1)))
    truth = 2 * Z[-1] * np.exp(0.4 * x)
    assert np.mean((band[0] < truth) & (truth < band[1])) > 0.9
    row = fit.contrast(0.1, 0.9).iloc[-1]
    assert 0 < row["lower"] < 0.4 * truth.mean() < row["upper"]
    parts = fit.components().groupby(["time", "quantile"])["estimate"].sum().to_numpy()
    assert parts == pytest.approx(paths(fit).ravel())


def test_a_joint_range_follows_a_falling_spread():
    rng, size = np.random.default_rng(5), np.linspace(3, 1, 300)
    gap = Model(Trend(), joint=True).fit(size * rng.normal(size=300)).interquantile(0.1, 0.9)
    assert np.abs(gap["estimate"] / (2 * Z[-1] * size) - 1).mean() < 0.12


@pytest.mark.parametrize("joint", [None, False])
def test_censored_values_do_not_pull_the_median_down(joint):
    rng = np.random.default_rng(6)
    demand, stock = rng.normal(100, 10, 300), rng.uniform(85, 125, 300)
    model = Model(STILL, 0.5, censored="out", joint=joint)
    fit = model.fit(np.minimum(demand, stock), {"out": demand > stock})
    assert np.median(np.minimum(demand, stock)) < 97
    assert paths(fit)[-1] == pytest.approx(100, abs=1.7)
    assert fit.forecast(1).to_frame()["value"].item() == pytest.approx(100, abs=1.7)


@pytest.mark.parametrize(
    "stated",
    [
        {"family": "poisson", "exposure": "people", "per": 1000},
        {"family": "gamma"},
        {"joint": True},
        {"censored": "out"},
    ],
)
def test_saved_fits_and_trackers_go_on_as_the_forecast_said(stated, tmp_path):
    rng, months = np.random.default_rng(7), pd.period_range("2015-01", periods=50, freq="M")
    X = pd.DataFrame({"people": 800.0, "out": rng.random(50) < 0.2}, months)
    y = pd.Series(1.0 + rng.negative_binomial(4, 0.3, 50), months)
    model = Model(Trend() + Seasonal(12, 1), **stated)
    fit = model.fit(y[:48], X[:48])
    fit.save(tmp_path / "fit")
    loaded = dqlm.Fit.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    pd.testing.assert_frame_equal(loaded.project(3).to_frame(), fit.project(3).to_frame())
    dqlm.Tracker.from_fit(loaded).save(tmp_path / "state")
    rows = dqlm.Tracker.load(tmp_path / "state").update(y[48:], X[48:])
    assert grid(rows, "one_step")[0] == pytest.approx(loaded.forecast(1).to_frame()["value"])


@pytest.mark.parametrize(
    ("stated", "y", "message"),
    [
        ({"family": "normal"}, [1, 2], "poisson"),
        ({"family": "poisson"}, [1, 2.5], "row 2.*takes counts"),
        ({"family": "binomial"}, [1, 2], "number of trials"),
        ({"family": "gamma"}, [1, 0], "above zero"),
        ({"family": "poisson", "transform": "log"}, [1, 2], "transform"),
        ({"family": "poisson", "evolution_df": 3}, [1, 2], "evolution_df"),
        ({"family": "poisson", "components": Seasonal(2)}, [1, 2], "needs a Trend"),
    ],
)
def test_mistakes_are_named(stated, y, message):
    with pytest.raises(dqlm.InputError, match=message):
        Model(**{"components": Trend()} | stated).fit(y)


@pytest.mark.parametrize("law", [stats.pareto(2), stats.uniform()], ids=["power", "bounded"])
def test_far_joint_quantiles_have_the_values_own_tail(law, tmp_path):
    levels = np.array([0.5, 0.95, 0.96, 0.99, 0.998])
    y = law.ppf(np.random.default_rng(0).permutation(1000) / 1000 + 0.0005)
    is_power = law.support()[1] == np.inf  # Its body is beyond the law too, and the fit says so.
    fit = quiet_fit(Model(STILL, levels, joint=True), y, warns="below 0.95" if is_power else None)
    fit.save(tmp_path / "fit")
    fit, truth = dqlm.Fit.load(tmp_path / "fit"), law.ppf(levels[-2:])
    tolerance = 0.1 if is_power else 0.02
    assert paths(fit)[-1, -2:] == pytest.approx(truth, rel=2 * tolerance)
    assert fit.forecast(1).to_frame()["value"][-2:].tolist() == pytest.approx(truth, rel=tolerance)
    assert covers(fit, law.ppf(levels))[-1, -2:].all()
    if is_power:  # The log of the 0.998 quantile of 1,000 such values has an sd of about 0.35.
        assert np.log(fit.draws(0.998)[..., -1]).std() == pytest.approx(0.35, abs=0.12)
    assert (np.diff([fit.draws(tau)[..., -1] for tau in levels], axis=0) >= 0).all()


def test_a_pooled_familys_forecast_is_a_rate_that_can_be_seen():
    trials = np.repeat([7, 11, 13, 20], 60)
    ids, steps = np.divmod(np.arange(240), 60)
    successes = np.random.default_rng(0).binomial(trials, 0.3)
    table = pd.DataFrame({"id": ids, "time": steps, "n": trials, "y": successes})
    panel = dqlm.Panel(table, id="id", time="time", value="y", regressors="n")
    model = Model(Trend(), family="binomial", exposure="n")
    counts = panel.forecast(model, 1, pool=True).to_frame()["value"] * trials[::20]
    assert counts.tolist() == pytest.approx(counts.round().tolist())
