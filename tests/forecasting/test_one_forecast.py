"""The automatic forecast learns from a series of any length, and every face gives its answer."""

import numpy as np
import pandas as pd
import pytest
from fitting import SALES, grid, paths, quiet_fit
from forecasts import Forecasts
from numpy.testing import assert_allclose
from scipy import signal, stats

import dqlm
from dqlm import Model, Tracker

WIDTH = 2 * stats.norm.ppf(0.9)
ENDS = {"x": [0.05, 0.95]}


def fit(y, X=None, **model):
    return quiet_fit(Model(**model), y, X, "filter")


def learned(y, X=None, **model):
    return Forecasts(Model(**model), y, X)


def ahead(source, horizon=1, X=None):
    return grid(source.forecast(horizon, X).to_frame(), "value")


def widths(*arguments):
    return np.ptp(ahead(*arguments), axis=1)


def monthly(values):
    return pd.Series(values, pd.date_range("1980", periods=len(values), freq="MS"))


def fanning(steps, seed):
    rng = np.random.default_rng(seed)
    x = rng.random(steps)
    return 2 * x + (0.2 + 1.8 * x) * rng.standard_normal(steps), x


class TestSpread:
    def test_it_follows_a_regressor_with_no_jump_in_length(self):
        found = [
            [widths(learned(y[:n], {"x": x[:n]}), 2, ENDS) for n in (399, 400)]
            for y, x in (fanning(400, seed) for seed in range(8))
        ]
        # One series' width has a relative sd of about 0.2, and the prior still widens the narrow.
        assert_allclose(np.mean(found, axis=0), [[0.74, 4.9]] * 2, rtol=0.15, atol=0.3)
        assert np.abs(np.diff(np.log(found), axis=1)).mean() < 0.1

    def test_a_tracker_learns_it(self):
        found = []
        for y, x in (fanning(1500, seed) for seed in range(6)):
            tracker = Tracker.from_fit(fit(y[:30], {"x": x[:30]}))
            tracker.update(y[30:], {"x": x[30:]})
            found.append(widths(tracker, 2, ENDS))
        assert_allclose(np.mean(found, axis=0), [0.74, 4.9], rtol=0.15, atol=0.15)

    def test_it_follows_a_season(self):
        sd, rng = 1 + 0.8 * np.sin(np.arange(408) * np.pi / 6), np.random.default_rng(0)
        found = [
            widths(learned(monthly(20 + sd[:396] * rng.normal(size=396))), 12) for _ in range(8)
        ]
        # The narrowest month, 0.5, also holds the error of the mean, and comes out near 0.9.
        assert_allclose(np.mean(found, axis=0), WIDTH * sd[396:], rtol=0.1, atol=0.4)

    def test_it_follows_recent_errors_and_then_returns(self):
        y = np.random.default_rng(0).normal(size=1000)
        y[-30:] *= 4
        first, last = widths(learned(y), 400)[[0, -1]] / WIDTH
        assert 2.2 < first < 5
        assert last < 1.6

    def test_it_outlasts_a_stuck_sensor(self):
        y = np.random.default_rng(0).normal(size=2100) + 3 * np.sin(np.arange(2100) / 80)
        tracker = Tracker.from_fit(fit(y[:1000]))
        tracker.update(np.full(3000, y[999]))
        low, _, high = grid(tracker.update(y[1000:]), "one_step")[100:].T
        assert np.mean((low < y[1100:]) & (y[1100:] < high)) == pytest.approx(0.8, abs=0.1)

    def test_it_is_back_ten_values_after_a_stuck_sensor(self):
        for z in np.random.default_rng(0).normal(size=(4, 1010)):
            y = np.r_[z[:1000], np.full(2000, z[999]), z[1000:]]
            assert_allclose(widths(learned(y), 24)[[0, -1]], WIDTH, rtol=0.35)  # Or else a quarter

    def test_inputs_that_do_not_matter_leave_it_alone(self):
        rng, names = np.random.default_rng(0), list("abcdef")
        X = pd.DataFrame(rng.normal(size=(312, 6)), columns=names)
        found = widths(
            learned(monthly(rng.normal(size=300)), X[:300].to_dict("list")),
            12,
            X[300:].to_dict("list"),
        )
        assert np.log(found).std() < 0.05


class TestEffects:
    @pytest.mark.parametrize(("count", "slope"), [(12, 0), (12, 3), (4, 3)])
    def test_many_regressors_on_a_short_series_do_as_well_as_least_squares(self, count, slope):
        rng, covered, squares = np.random.default_rng(0), [], []
        for _ in range(20):
            X = pd.DataFrame(rng.normal(size=(40, count))).add_prefix("x")
            mean = slope * X.sum(axis=1).to_numpy()
            source = learned(mean[:36] + rng.normal(size=36), X[:36].to_dict("list"))
            errors = ahead(source, 4, X[36:].to_dict("list")) - mean[36:, None]
            covered.append(np.diff(stats.norm.cdf(errors[:, [0, 2]])))
            squares.append(1 + errors[:, 1] ** 2)
        assert np.mean(covered) == pytest.approx(0.8, abs=0.1)
        assert np.mean(squares) < 1.3 * (1 + (count + 1) / (36 - count - 2))

    def test_coefficients_for_each_hour_leave_two_weeks_covered(self):
        rng, covered = np.random.default_rng(0), []
        times = pd.date_range("2024", periods=360, freq="h")
        mean = 50 + 5 * np.sin(np.arange(360) * np.pi / 12)
        for _ in range(8):
            X = pd.DataFrame(rng.normal(size=(360, 6)), times).add_prefix("x")
            y = pd.Series(mean + rng.normal(size=360), times)
            errors = ahead(learned(y[:336], X[:336]), 24, X[336:]) - mean[336:, None]
            covered.append(np.diff(stats.norm.cdf(errors[:, [0, 2]])))
        assert np.mean(covered) == pytest.approx(0.8, abs=0.07)

    def test_an_effect_that_has_doubled_is_followed(self):
        x, noise = np.random.default_rng(0).normal(size=(2, 700))
        y = np.where(np.arange(700) < 640, 2, 4) * x + noise
        off, on = ahead(learned(y, {"x": x}), 2, {"x": [0, 1]})[:, 1]
        assert 2.8 < on - off < 4.2  # The long memory alone gives 2.2.


class TestQuantiles:
    def test_they_learn_a_skewed_law(self):
        law, levels = stats.expon(-3), [0.05, 0.5, 0.95]
        found = [
            ahead(learned(law.rvs(1500, random_state=seed), quantiles=levels))[0]
            for seed in range(6)
        ]
        assert_allclose(law.cdf(np.mean(found, axis=0)), levels, atol=0.04)

    def test_a_regressor_can_turn_the_skew_round(self):
        rng = np.random.default_rng(0)
        x = rng.choice([-1.0, 1.0], 3000)
        y = x * (rng.exponential(size=3000) - np.log(2))
        low, median, high = ahead(learned(y, {"x": x}), 2, {"x": [1, -1]}).T
        # The truth is log 5 = 1.61 on the long side of the median, and log 1.8 = 0.59 on the other.
        assert_allclose((high - median) / (high - low), [0.73, 0.27], atol=0.08)


class TestLaterSteps:
    def test_their_variance_is_learned_where_the_filters_have_it_wrong(self):
        """No filter has negatively correlated noise, whose changes do not add up."""
        noise = np.random.default_rng(0).normal(size=(2, 6000))
        wave = signal.lfilter([1], [1, -1.8, 0.9], noise[0])  # It swings back in ten steps.
        assert widths(learned(wave), 60)[-1] == pytest.approx(WIDTH * wave.std(), rel=0.25)

    def test_they_revert_to_a_long_run_mean_that_one_step_cannot_see(self):
        y = signal.lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=20_000))
        y = y[: 15_000 + y[15_000:].argmax() + 1]
        assert abs(ahead(learned(y), 400)[-1, 1]) < y[-1] / 2  # The truth is a fiftieth of it.

    def test_a_long_normal_walk_has_normal_tails(self):
        y = np.random.default_rng(0).normal(size=4000).cumsum()
        low, inner, median = ahead(learned(y, quantiles=[0.001, 0.25, 0.5]), 20)[-1]
        assert (median - low) / (median - inner) == pytest.approx(3.09 / 0.674, rel=0.15)

    @pytest.mark.parametrize("slope", [1, -1])
    def test_a_short_trend_goes_on_and_may_break(self, slope):
        y = slope * np.arange(50.0) - 10 + np.random.default_rng(0).normal(size=50)
        low, median, high = ahead(learned(y, quantiles=[0.05, 0.5, 0.95]), 8).T
        assert high[-1] - low[-1] > 1.2 * (high[0] - low[0])
        assert median[-1] == pytest.approx(slope * 57 - 10, abs=2)  # A quarter of the move

    def test_a_short_history_is_not_overconfident(self):
        rng = np.random.default_rng(0)
        found = np.array([ahead(learned(rng.normal(size=12)))[0] for _ in range(60)])
        covered = stats.norm.cdf(found[:, 2]) - stats.norm.cdf(found[:, 0])
        assert 0.8 < covered.mean() < 0.95


class TestHistogram:
    def test_it_forgets_sales_that_have_stopped(self):
        y = np.r_[np.random.default_rng(0).poisson(0.8, 60), np.zeros(30)]
        assert ahead(learned(y, quantiles=[0.8]))[0, 0] == 0

    def test_it_allows_a_larger_sale_than_any_so_far(self):
        assert ahead(learned(SALES, quantiles=[0.99]))[0, 0] > 2


def series_of_each_kind():
    rng = np.random.default_rng(3)
    yield "gas", dqlm.datasets.uk_gas()
    yield "long", monthly(50 + rng.normal(size=450).cumsum())
    yield "counts", monthly(rng.poisson(6, 90))
    yield "mostly zero", monthly(rng.poisson(0.4, 90))


@pytest.mark.parametrize(("name", "y"), [*series_of_each_kind()], ids=lambda each: str(each)[:11])
def test_forecasts_one_steps_trackers_backtests_and_alerts_agree(name, y):
    levels = [0.1, 0.5, 0.9]
    fitted = quiet_fit(Model(quantiles=levels), y[:-3])
    tracker, forecasts = Tracker.from_fit(fitted), []
    for value in y[-3:]:
        forecasts.append(ahead(tracker)[0])
        assert_allclose(tracker.update(value)["one_step"], forecasts[-1], rtol=1e-12)
    assert_allclose(ahead(fitted, 9)[0], forecasts[0], rtol=1e-12)
    blank = y[:-2].astype(float).where(y.index[:-2] < y.index[-3])
    one_step = paths(quiet_fit(Model(quantiles=levels), blank), "one_step")
    assert_allclose(one_step[-1], forecasts[0], rtol=1e-12)
    tested = dqlm.backtest(Model(quantiles=levels), y, origins=3, refit=0, baselines=False)
    assert_allclose(grid(tested.to_frame(), "value"), forecasts, rtol=1e-12)
    steps = dqlm.monitor(y[:-2], train=len(y) - 3, above_quantile=0.9).steps()
    assert_allclose(steps[["median", "threshold"]].iloc[0], forecasts[0][1:], rtol=1e-12)


@pytest.mark.parametrize("zeros", [False, True])
def test_a_long_update_equals_many_short_ones(zeros):
    y = np.random.default_rng(0).poisson(0.5 if zeros else 20, 5000).astype(float)
    y[200:210] = np.nan
    first = fit(y[:60])
    whole, pieces = Tracker.from_fit(first), Tracker.from_fit(first)
    expected = whole.update(y[60:])["one_step"]
    found = pd.concat(pieces.update(part)["one_step"] for part in np.split(y[60:], [1, 2, 700]))
    assert_allclose(found, expected)
    assert_allclose(pieces.forecast(40).paths(seed=1), whole.forecast(40).paths(seed=1))


def test_the_histogram_forecasts_a_slow_mover_and_not_a_series_that_has_taken_off():
    def weight(fitted):
        return fitted.forecast(1).weights().set_index("expert").weight["histogram"]

    rng = np.random.default_rng(0)
    taken_off = learned(np.r_[np.zeros(120), rng.poisson(20, 80)])
    sparse = fit(rng.poisson(0.3, 200))
    assert_allclose(ahead(taken_off)[0], stats.poisson(20).ppf([0.1, 0.5, 0.9]), atol=3)
    assert weight(taken_off) < weight(sparse)
    assert "recent quantiles" in " ".join(str(sparse.summary()).split())


def test_separate_quantiles_forecast_from_their_own_posterior():
    gas = dqlm.datasets.uk_gas()
    separate = quiet_fit(Model(joint=False), gas, warns="collapsed")
    stated = quiet_fit(separate.model, gas, warns="collapsed")
    assert_allclose(ahead(separate, 4), ahead(stated, 4))
    assert np.abs(ahead(separate, 4) / ahead(quiet_fit(Model(), gas), 4) - 1).max() > 0.01
