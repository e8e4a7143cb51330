"""A stated model forecasts from its own posterior, and gives one answer for the next step."""

import numpy as np
import pandas as pd
import paper
import pytest
from fitting import expecting, grid, paths, quiet_fit, wandering
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import dqlm
from dqlm import HalfCauchy, InverseGamma, Model, Normal, Regression, Seasonal, Tracker, Trend

GAS, NILE = dqlm.datasets.uk_gas(), dqlm.datasets.nile()
QUARTERLY = Trend(2) + Seasonal(4)
JUMPS = {"evolution": HalfCauchy(0.1), "evolution_df": 3}
MODELS = {
    "joint": ({}, "ep"),
    "separate": ({"joint": False}, "ep"),
    "learned scale": ({"scale": InverseGamma(1, 0.1), "evolution": dqlm.Discount(0.9)}, "filter"),
    "joint sampler": ({}, "mcmc"),
    "joint jumps": (JUMPS, "mcmc"),
    "jumps and a moving scale": (JUMPS | {"scale": dqlm.DiscountedScale(0.9)}, "mcmc"),
}


def values(forecast):
    return grid(forecast.to_frame(), "value")


def evidence(fit):
    return fit.calibration()["evidence"].to_numpy()


@pytest.mark.parametrize("name", MODELS)
def test_the_next_one_step_quantiles_are_the_forecast(name):
    stated, method = MODELS[name]
    warns = "collapsed" if name in ("separate", "jumps and a moving scale") else None
    fit = quiet_fit(Model(QUARTERLY, transform="log", **stated), GAS[:-6], None, method, warns)
    later = GAS[-6:].where(np.arange(6) != 2)
    tracker, expected = Tracker.from_fit(fit), [values(fit.forecast(4))[0]]
    for n in range(5):
        tracker.update(later[n : n + 1])
        expected.append(values(tracker.forecast(1))[0])
    assert_allclose(grid(Tracker.from_fit(fit).update(later), "one_step"), expected, rtol=1e-12)


@pytest.mark.parametrize("joint", [True, False])
def test_backtests_and_alerts_give_the_trackers_quantiles(joint):
    model, y = Model(Trend(), (0.01, 0.5, 0.99), joint=joint), wandering(90, seed=3)[1]
    fit = quiet_fit(model, y[:80], warns="too few")
    expected = grid(Tracker.from_fit(fit).update(y[80:]), "one_step")
    replayed = dqlm.backtest({"m": model}, y, start=79, refit=0).to_frame().query("model == 'm'")
    assert_allclose(grid(replayed, "value"), expected, rtol=1e-12)
    steps = dqlm.monitor(y, model=model, train=80, above_quantile=0.99).steps()
    assert_allclose(steps[["median", "threshold"]][-10:], expected[:, 1:], rtol=1e-12)


def test_backtests_and_panels_run_the_sampler():
    model = Model(Trend(), 0.9, evolution=HalfCauchy(25), evolution_df=2.5)
    sampler = {"method": "mcmc", "seed": 1}
    with expecting("may not have converged"):
        expected = values(model.fit(NILE[:-1], **sampler).forecast(1))
    replayed = dqlm.backtest({"m": model}, NILE, origins=1, **sampler).to_frame()
    assert_array_equal(grid(replayed.query("model == 'm'"), "value"), expected)
    long = pd.concat({"a": NILE[:-1]}, names=["unique_id", "ds"]).rename("y")
    assert_array_equal(values(dqlm.Panel(long).forecast(model, 1, **sampler)), expected)


def test_the_niles_results_follow_what_was_stated():
    with expecting("may not have converged"):
        fits = [paper.fit_nile(df, draws=500, thin=2, seed=1) for df in (2.5, None)]
    fits += [Model(Trend(), paper.NILE_QUANTILES, joint=j).fit(NILE) for j in (True, False)]
    for first, second in fits[:2], fits[2:]:
        assert np.abs(values(first.forecast(5)) - values(second.forecast(5))).max() > 3
        assert np.abs(paths(first, "one_step") - paths(second, "one_step"))[10:].max() > 10
        # A learned W lets Gaussian evolution do nearly as well. Seeds differ by about 0.04.
        assert np.abs(evidence(first) - evidence(second)).max() > 0.15


def test_a_gaussian_sampler_forecasts_from_its_draws():
    fit = quiet_fit(Model(Trend(), 0.5, evolution=1500, scale=50), NILE, method="mcmc")
    assert_allclose(values(fit.forecast(1)), fit.draws(0.5)[..., -1].mean(), rtol=1e-12)


def test_the_doubt_about_w_widens_the_far_tails():
    """Against futures simulated from each draw, with the normal noise that σ stands for."""
    taus, rng = [0.005, 0.1, 0.5, 0.9, 0.995], np.random.default_rng(0)
    for df in None, 3:
        model = Model(Trend(), taus, evolution=HalfCauchy(1), evolution_df=df, scale=0.3)
        with expecting("too few"), expecting("may not have converged"):
            fit = quiet_fit(model, wandering(25, movement=1)[1], method="mcmc", draws=2000, thin=2)
        for tau, found in zip(taus, values(fit.forecast(20))[[0, -1]].T, strict=True):
            last, W = fit.draws(tau)[..., -1].ravel(), fit.draws(tau, "W").ravel()
            shape = (20, 25, len(W))
            steps = rng.standard_t(df, shape) if df else rng.standard_normal(shape)
            z = stats.norm.ppf(tau)
            noise = 0.3 / stats.norm.pdf(z) * (rng.standard_normal(shape[1:]) - z)
            futures = last + np.sqrt(W) * steps.cumsum(axis=0)[[0, -1]] + noise
            shares = (futures < found[:, None, None]).mean(axis=(1, 2))
            # A tenth of a standard deviation allows for 32 groups standing for the draws.
            assert_allclose(stats.norm.ppf(shares), z, atol=0.1)


def grid_evidence(y, tau, sigma, innovation, first):
    """The exact filter of a random-walk level, on a grid."""
    level = np.linspace(200, 1700, 1501)
    transition = innovation.pdf(level[:, None] - level)
    belief, total = first.pdf(level), 0.0
    for value in y:
        e = (value - level) / sigma
        belief = transition @ belief * tau * (1 - tau) / sigma * np.exp(-e * (tau - (e < 0)))
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_evidence_tells_jumps_from_gaussian_evolution_as_an_exact_filter_does(tau):
    found, exact = [], []
    for df, innovation in (2.5, stats.t(2.5, scale=10)), (None, stats.norm(scale=10)):
        stated = {"evolution": 100, "scale": 50, "initial": Normal(1100, 100**2)}
        fit = quiet_fit(Model(Trend(), tau, evolution_df=df, **stated), NILE, method="mcmc")
        found.append(evidence(fit)[0])
        exact.append(grid_evidence(NILE, tau, 50, innovation, stats.norm(1100, 100)))
    assert exact[0] - exact[1] > 3
    assert_allclose(found, exact, atol=0.5)  # Merging by moments costs 0.005 a step at most.


def test_a_tracker_carries_on_with_jumps():
    y = np.random.default_rng(0).standard_normal(103) + 12 * (np.arange(103) >= 100)
    medians = []
    for df in 2.5, None:
        model = Model(Trend(), 0.5, evolution=0.01, evolution_df=df, scale=0.4)
        tracker = Tracker.from_fit(quiet_fit(model, y[:100], method="mcmc"))
        tracker.update(y[100:])
        medians.append(values(tracker.forecast(1)).item())
    assert medians[0] == pytest.approx(12, abs=1.5)
    assert medians[1] < 3


def test_a_tracker_carries_on_with_a_moving_scale():
    """With the level known, σ's filter is the gamma recursion, and has closed forms."""
    y = np.random.default_rng(0).standard_normal(160) * np.where(np.arange(160) < 100, 1, 5)
    scale = dqlm.DiscountedScale(0.9, InverseGamma(2, 1))
    model = Model(Trend(), 0.5, evolution=0, scale=scale, initial=Normal(0, 1e-10))
    tracker = Tracker.from_fit(quiet_fit(model, y[:100], method="mcmc"))
    tracker.update(y[100:])
    shape, rate = 2.0, 1.0
    for value in y:
        shape, rate = 0.9 * shape + 1, 0.9 * rate + abs(value) / 2
    sigma = stats.invgamma(0.9 * shape, scale=0.9 * rate).ppf((np.arange(2000) + 0.5) / 2000)
    high = values(tracker.forecast(1, quantiles=stats.norm.cdf(1))).item()
    share = stats.norm.cdf(high, scale=sigma / stats.norm.pdf(0)).mean()
    assert share == pytest.approx(stats.norm.cdf(1), abs=0.002)


def widths(fit, horizon, X=None):
    low, _, high = values(fit.forecast(horizon, X)).T
    return high - low


@pytest.mark.parametrize("joint", [True, False])
def test_the_width_follows_a_regressor(joint):
    rng, found = np.random.default_rng(0), []
    for _ in range(6):
        x = rng.random(400)
        y = 2 * x + (0.2 + 1.8 * x) * rng.standard_normal(400)
        fit = quiet_fit(Model(Trend() + Regression("x"), joint=joint), y, {"x": x}, "filter")
        found.append(widths(fit, 2, {"x": [0.05, 0.95]}))
    # One series' widths have sds of about 0.25 and 0.4.
    assert_allclose(np.mean(found, axis=0), [0.74, 4.9], atol=0.5)


def test_the_width_follows_a_season():
    sd = 1 + 0.8 * np.cos(np.pi / 6 * np.arange(408))
    y = sd[:396] * np.random.default_rng(0).standard_normal(396)
    found = widths(quiet_fit(Model(Trend() + Seasonal(12, harmonics=1)), y), 12)
    assert_allclose(found, 2.563 * sd[396:], atol=0.7)


@pytest.mark.parametrize("joint", [True, False])
def test_a_tracker_keeps_learning_the_spread(joint):
    y = np.random.default_rng(0).standard_normal(700) * np.repeat([1, 4, 1, 4, 1, 1, 4], 100)
    tracker = Tracker.from_fit(Model(Trend(), joint=joint).fit(y[:600]))
    calm = widths(tracker, 1)
    tracker.update(y[600:])
    assert_allclose([calm[0], widths(tracker, 1)[0]], [2.563, 4 * 2.563], rtol=0.35)


@pytest.mark.parametrize("fitted", [0.5, (0.1, 0.9), (0.01, 0.05), (0.1, 0.5, 0.9)], ids=str)
def test_levels_that_were_not_fitted_are_sensible(fitted):
    y, levels = np.random.default_rng(0).standard_normal(3000), [0.025, 0.25, 0.5, 0.75, 0.975]
    found = values(Model(Trend(), fitted).fit(y).forecast(1, quantiles=levels))[0]
    assert_allclose(found, stats.norm.ppf(levels), atol=0.35)


class TestWithoutALevel:
    """Separate paths all pass through zero, but the noise around them is still there."""

    LEVELS = (0.1, 0.5, 0.9)
    Z = stats.norm.ppf(LEVELS)

    def line(self, intercept):
        x, noise = np.random.default_rng(0).normal(size=(2, 600))
        return intercept + 3 * x + noise, {"x": x}

    @pytest.mark.parametrize("intercept", [0, 2])
    @pytest.mark.parametrize(
        ("stated", "method"),
        [
            ({}, "ep"),
            ({}, "mcmc"),
            ({}, "bayes-linear"),
            ({"scale": 0.4, "evolution": 0}, "filter"),
            ({"likelihood": "exal"}, "ep"),
        ],
    )
    def test_a_regression_forecasts_the_noise_at_zero(self, intercept, stated, method):
        model = Model(Regression("x", static=True), self.LEVELS, **stated)
        fit = quiet_fit(model, *self.line(intercept), method=method, warns="Paths are off")
        assert_allclose(values(fit.forecast(1, {"x": [0]}))[0], intercept + self.Z, atol=0.3)

    def test_noise_in_proportion_to_the_regressor_gives_a_fan(self):
        rng = np.random.default_rng(1)
        x = rng.uniform(0, 3, 1000)
        fit = Model(Regression("x"), self.LEVELS).fit(x * rng.normal(3, 1, 1000), {"x": x})
        slopes = values(fit.forecast(2, {"x": [1, 3]})) / [[1], [3]]
        assert_allclose(slopes, [3 + self.Z] * 2, atol=0.36)  # Three sds over seeds

    def test_an_autoregression_reaches_its_stationary_quantiles(self):
        y = signal.lfilter([1], [1, -0.7], np.random.default_rng(2).normal(size=1000))
        fit = quiet_fit(Model(dqlm.Autoregressive(0.7), self.LEVELS), y, warns="Paths are off")
        Q = values(fit.forecast(30))
        assert_allclose(Q[[0, -1]], [0.7 * y[-1] + self.Z, self.Z / np.sqrt(0.51)], atol=0.3)

    def test_a_median_that_was_not_fitted_lies_between_the_others(self):
        fit = quiet_fit(
            Model(Regression("x", static=True), (0.1, 0.9)), *self.line(2), warns="Paths are off"
        )
        assert values(fit.forecast(1, {"x": [0]}, quantiles=0.5)) == pytest.approx(2, abs=0.2)

    def test_a_saved_tracker_goes_on_from_the_forecast(self, tmp_path):
        fit = quiet_fit(Model(Regression("x"), self.LEVELS), *self.line(2), warns="Paths are off")
        Tracker.from_fit(fit).save(tmp_path / "state")
        one_step = grid(Tracker.load(tmp_path / "state").update([1.0], {"x": [0.5]}), "one_step")
        assert_allclose(one_step, values(fit.forecast(1, {"x": [0.5]})), rtol=1e-12)

    def test_the_fit_asks_for_a_level_unless_a_column_is_one(self):
        y, X = self.line(2)
        quiet_fit(Model(Regression("x")), y, X, warns="Add a Trend")
        assert not Model(Regression(static=True)).fit(y, X | {"one": np.ones(600)}).warnings
