"""The usual range catches smooth growth, and every stated rate allows for correlated errors."""

import math

import numpy as np
import pandas as pd
import pytest
from fitting import expecting
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.signal import lfilter

import dqlm
from dqlm import Model, Regression, Seasonal, Step, Transfer, Trend, monitor
from dqlm.kernels.static_baseline import Wandering, follow
from dqlm.kernels.steps import Belief
from dqlm.monitoring.static_baseline import fit_baseline
from dqlm.series import as_series
from dqlm.spec.compiler import compile_model, gather

LEVEL = Model(Trend())


def wandering(steps, correlation, seed):
    """An autoregression with variance 1."""
    shocks = np.random.default_rng(seed).standard_normal(steps + 200)
    return lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], shocks)[200:]


def epidemic(seed=0, steps=420):
    """Weekly counts that swell to eight times their usual size between steps 340 and 400."""
    t = np.arange(steps)
    swell = np.log(8) * np.sin(np.pi * np.clip((t - 340) / 60, 0, 1)) ** 2
    mean = 200 * np.exp(
        0.6 * np.sin(2 * np.pi * t / 52.18) + 0.3 * wandering(steps, 0.9, seed) + swell
    )
    weeks = pd.date_range("2015-01-04", periods=steps, freq="W")
    return pd.Series(np.random.default_rng(seed + 100).poisson(mean), weeks)


def test_the_filter_matches_a_dense_gaussian():
    steps, errors, rng = 30, Wandering(0.8, 0.7, 0.02), np.random.default_rng(0)
    X, y = np.column_stack([np.ones(steps), rng.normal(size=(steps, 2))]), rng.normal(size=steps)
    y[[4, 5, 17]] = np.nan
    belief, moments = Belief(np.zeros(3), np.diag([9.0, 4.0, 0.7])), np.empty((steps, 2))
    follow(X.copy(), y, errors, math.inf, 0, 0, belief, np.empty(3), moments)

    t = np.arange(steps)
    fixed = 9 + 4 * np.outer(X[:, 1], X[:, 1]) + 0.02 * (1 + np.minimum.outer(t, t))
    whole = fixed + 0.7 * 0.8 ** np.abs(t - t[:, None]) + 0.3 * np.eye(steps)
    for now in t[1:]:
        past = np.flatnonzero(~np.isnan(y[:now]))
        weights = np.linalg.solve(whole[np.ix_(past, past)], fixed[past, now])
        expected = weights @ y[past], fixed[now, now] - weights @ fixed[past, now] + 1
        assert_allclose(moments[now], expected, rtol=1e-9)


def history_of(y, model=LEVEL):
    return fit_baseline(compile_model(model, gather(model, as_series(y))), None, always=True)


def test_the_errors_memory_is_recovered_under_noise():
    noise = np.random.default_rng(12).standard_normal(20_000)
    usual = history_of(wandering(20_000, 0.9, 13) + noise).usual
    # Over seeds, the two estimates have standard deviations under 0.01 and 0.015.
    assert usual.correlation == pytest.approx(0.9, abs=0.03)
    assert usual.share == pytest.approx(0.5, abs=0.05)


def test_a_short_history_is_widened_as_the_dense_errors_imply():
    steps = 144
    history = history_of(wandering(steps, 0.85, 14), Model(Trend() + Seasonal(48, 1)))
    usual, t = history.usual, np.arange(steps)
    errors = usual.share * usual.correlation ** np.abs(t - t[:, None])
    errors += (1 - usual.share) * np.eye(steps)
    X = np.column_stack([t**0, np.cos(np.pi * t / 24), np.sin(np.pi * t / 24)])
    X = np.column_stack([X, t]) if usual.regressors.slope else X
    left = 1 - np.trace(X @ np.linalg.pinv(X) @ errors) / steps
    df = steps**2 / np.sum(errors**2)  # Satterthwaite's
    # Ours ignore the series' ends, which matter by about 1 part in (1 − correlation) · steps.
    assert left < 0.9
    assert np.mean(history.errors**2) == pytest.approx(left, abs=0.02)
    assert history.limit(3.0) == pytest.approx(stats.t.isf(stats.norm.sf(3), df), abs=0.03)


def test_a_far_limit_follows_skewed_errors_past_their_record():
    chance, passed = 0.001, []
    for seed in range(20):
        y = np.random.default_rng(seed).exponential(size=250)
        history = history_of(y)
        size = y.std() / history.errors.std()
        passed.append(math.exp(-y.mean() - size * history.limit(stats.norm.isf(chance))))
    # The record alone is passed four times as often as that, and a Student-t's limit 17 times.
    assert chance / 3 < np.mean(passed) < 2 * chance


def test_a_smooth_epidemic_is_high_from_its_rise_until_its_fall():
    for seed in range(3):
        y = epidemic(seed)
        steps = monitor(y, train=300, above_quantile=0.95).steps().set_axis(range(300, len(y)))
        assert steps.usual_alert.loc[366:375].all()
        assert not steps.usual_alert.loc[405:].any()
        assert steps.observed[370] > 3 * steps.usual_median[370]


def test_false_alerts_come_near_the_stated_rate_on_a_wandering_series():
    y = wandering(6_000, 0.9, 3) + 0.3 * np.random.default_rng(4).standard_normal(6_000)
    stiff = Model(Trend(), evolution=0.0, joint=False)
    for model, rule in (
        (LEVEL, {"above_quantile": 0.85, "sustained": 3}),
        (stiff, {"sustained": 2, "hold": 0}),
    ):
        alerts = monitor(y, model=model, train=2000, **rule)
        expected = 4_000 * alerts.false_alarm_rate
        assert len(alerts) == pytest.approx(expected, abs=4 * math.sqrt(2 * expected))


def test_a_stated_quantile_is_passed_that_often_on_either_side():
    y = wandering(12_000, 0.7, 5)
    rule = {"above_quantile": 0.99, "below_quantile": 0.01, "usual_quantile": 0.8}
    shares = monitor(y, model=LEVEL, train=4000, **rule).steps().groupby("side").usual_breach.mean()
    assert_allclose(shares, 0.2, atol=0.04)  # 4 errors, at 8,000 / 5.7 free steps


def test_it_is_watched_only_where_it_adds_something():
    def watched(y, **rule):
        steps = monitor(y, model=LEVEL, train=200, sustained=2, **rule).steps()
        return steps.usual_threshold.count()

    noise, walk = wandering(210, 0.0, 6), wandering(210, 0.9, 6)
    assert watched(walk) == watched(noise, usual_quantile=0.9) == 10
    assert watched(noise) == watched(walk, usual_quantile=1) == watched(walk, widen=10) == 0


def test_a_stated_quantile_that_cannot_be_used_is_named():
    y, X = wandering(80, 0.9, 7), pd.DataFrame({"x": wandering(80, 0.0, 8)})
    for model in Model(Trend() + Transfer("x", 0.5)), Model(Trend() + Seasonal(52, 1)):
        with pytest.warns(dqlm.FitWarning, match="no usual range"):
            monitor(y, X, model=model, train=60, usual_quantile=0.9)


def test_regressors_slopes_and_known_steps_move_it_in_any_unit():
    t, x = np.arange(400), 1e6 + 1e3 * wandering(400, 0.95, 9)
    signal = 0.05 * t + 5e-3 * (x - 1e6) + 30 * (t >= 330) + 4 * (t % 2)
    y = signal + wandering(400, 0.8, 10)
    model = Model(Trend(2) + Seasonal(2) + Regression("x", static=True) + Step(330))
    medians = []
    for unit in 1e-6, 1e9:
        with expecting("No observation falls under step_330"):
            steps = monitor(y * unit, pd.DataFrame({"x": x}), model=model, train=300).steps()
        medians.append(steps.usual_median.to_numpy() / unit)
    assert_allclose(medians[0], medians[1], atol=1e-4)
    assert np.abs(np.delete(medians[0] - signal[300:], 30)).mean() < 1


@pytest.mark.parametrize(("hold", "length"), [(0, 1), (26, 27)])
def test_wild_values_do_not_blind_it(hold, length):
    y = 100 + 5 * wandering(420, 0.8, 4)
    y[300 : 300 + length] = 9999
    steps = (
        monitor(y, model=LEVEL, train=260, above_quantile=0.95, hold=hold).steps().set_index("time")
    )
    assert steps.usual_threshold.loc[380:].max() < 100 + 4 * 5


def test_a_lasting_shift_alerts_once_and_accepted_after_the_hold():
    y = 100 + 5 * wandering(420, 0.8, 4) + 50 * (np.arange(420) >= 300)
    alerts = monitor(y, model=LEVEL, train=260, above_quantile=0.95)
    steps = alerts.steps().set_index("time")
    assert alerts.to_frame().query("300 <= time <= 340").time.tolist() == [301]
    assert steps.usual_alert.loc[301:326].all()
    assert steps.usual_median.loc[360:].mean() == pytest.approx(150, abs=5)


def test_it_has_the_slope_and_the_stated_step_that_a_level_would_follow():
    t = np.arange(500)
    signal = 0.03 * t + 30 * (t >= 400)
    model = Model(Trend() + Step(400, effect=30))
    y = signal + wandering(500, 0.7, 11)
    steps = monitor(y, model=model, train=300, above_quantile=0.95).steps()
    assert np.abs(steps.usual_median - signal[300:]).max() < 1
    assert (steps.usual_threshold - signal[300:]).max() < 4


def test_a_series_that_is_mostly_zero_has_one():
    y = 3.3 * np.maximum(wandering(520, 0.9, 2) - 0.4, 0)
    assert monitor(y, model=LEVEL, usual_quantile=0.9).steps().usual_threshold.gt(0).all()


def test_week_after_week_equals_one_run(tmp_path):
    y, state = epidemic(), tmp_path / "state"
    whole = monitor(y, train=300)
    runs = [monitor(y[:stop], train=300, state=state) for stop in (301, 355, 360, 361, 390, 420)]
    assert "high" in whole.to_frame().kind.tolist()
    assert runs[-1].false_alarm_rate == pytest.approx(whole.false_alarm_rate)
    for table in "to_frame", "steps":
        frames = [frame for run in runs if len(frame := getattr(run, table)())]
        assert_frame_equal(pd.concat(frames, ignore_index=True), getattr(whole, table)())
