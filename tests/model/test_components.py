"""Each component and intervention recovers the effect that it stands for."""

import numpy as np
import pandas as pd
import paper
import pytest
from fitting import METHODS, grid, paths, quiet_fit, wandering
from numpy.testing import assert_allclose
from scipy import signal

import dqlm
from dqlm import Model, Normal, Pulse, Regression, Seasonal, Shock, Step, Trend

T = np.arange(240)
NOISE, X = np.random.default_rng(1).standard_normal((2, 240))


def median(components, y, X=None, method="ep", **stated):
    return quiet_fit(Model(components, 0.5, **stated), y, X, method)


def effect(fit, name):
    return grid(fit.components().query("component == @name"))[:, 0]


def coefficient(fit, name):
    return grid(fit.coefficients().query("coefficient == @name"))


def error(estimate, truth):
    """The root mean square error. The noise's standard deviation is 1."""
    return np.sqrt(np.mean((np.ravel(estimate) - truth) ** 2))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_trend_follows_and_extends_its_polynomial(order):
    truth = np.polynomial.Polynomial([5, 0.3, -0.004][:order])
    fit = median(Trend(order, evolution=0), truth(T) + NOISE)
    assert error(paths(fit), truth(T)) < 0.25
    assert error(grid(fit.project(10).to_frame()), truth(np.arange(240, 250))) < 0.6


def test_a_damped_slope_fades_geometrically():
    ahead = grid(median(Trend(2, damping=0.9), 0.5 * T + NOISE).project(8).to_frame())[:, 0]
    assert_allclose(np.diff(ahead)[1:] / np.diff(ahead)[:-1], 0.9)


@pytest.mark.parametrize("form", ["fourier", "dummy"])
@pytest.mark.parametrize("period", [2, 4, 7])
def test_a_season_finds_any_pattern(period, form):
    pattern = np.array([4.0, -3, 0, 6, -5, 1, 2])[:period]
    truth = np.resize(pattern - pattern.mean(), 240)
    fit = median(Trend() + Seasonal(period, form=form), 10 + truth + NOISE)
    assert error(effect(fit, f"seasonal_{period}"), truth) < 0.35
    assert error(effect(fit, "trend"), 10) < 0.3


def test_several_seasons_with_fractional_periods():
    fast, slow = 3 * np.sin(2 * np.pi * T / 4.3), 2 * np.cos(2 * np.pi * T / 52.18)
    fit = median(Trend() + Seasonal(4.3, 1) + Seasonal(52.18, 1), fast + slow + NOISE)
    assert error(effect(fit, "seasonal_4.3"), fast) < 0.3
    assert error(effect(fit, "seasonal_52.18"), slow) < 0.3


@pytest.mark.parametrize("period", [52.18, 365.25])
def test_a_long_period_has_a_few_harmonics(period):
    truth = 3 * np.sin(2 * np.pi * np.arange(1100) / period)
    fit = median(Trend() + Seasonal(period), truth + np.random.default_rng(1).normal(size=1100))
    assert fit.draws(0.5, "state", count=1).shape[-1] == 9
    assert error(paths(fit), truth) < 0.3


def test_autoregressive_noise_fades_in_the_projection():
    hidden = signal.lfilter([3], [1, -0.8], X)
    fit = median(Trend(evolution=0) + dqlm.Autoregressive(0.8), 20 + hidden + NOISE)
    ahead = grid(fit.project(5).to_frame())[:, 0] - effect(fit, "trend")[-1]
    assert error(paths(fit), 20 + hidden) < 1.5 < hidden.std() / 2
    assert_allclose(ahead, effect(fit, "autoregressive")[-1] * 0.8 ** np.arange(1, 6), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_static_coefficient_is_constant(method):
    fit = median(Trend() + Regression("x", static=True), 2 * X + NOISE, {"x": X}, method)
    assert coefficient(fit, "x")[-1] == pytest.approx(2, abs=0.25)
    assert np.ptp(fit.draws(0.5, "state", count=5)[..., 1], axis=-1).max() < 1e-8


def test_a_regressors_origin_changes_only_the_level():
    model = Trend() + Regression("x", static=True)
    near, far = (median(model, 2 * X + NOISE, {"x": X + origin}) for origin in (0, 1000))
    assert_allclose(paths(far, "upper"), paths(near, "upper"), atol=0.01)


def test_a_moving_coefficient_moves():
    slope = np.linspace(-3, 3, 240)
    fit = median(Trend() + Regression(), slope * X + NOISE, pd.DataFrame({"x": X}))
    assert error(coefficient(fit, "x"), slope) < 0.4


def test_a_model_needs_no_trend():
    fit = median(Regression("x", static=True), 3 * (X + 50) + NOISE, {"x": X + 50})
    assert_allclose(coefficient(fit, "x"), 3, atol=0.01)


@pytest.mark.parametrize("static", [True, False])
def test_a_transfers_effect_decays(static):
    x = 1.0 * (T % 30 == 27)
    truth = signal.lfilter([8], [1, -0.7], x)
    fit = median(Trend() + dqlm.Transfer("x", 0.7, static=static), truth + NOISE, {"x": x})
    ahead = grid(fit.project(3, {"x": [0, 0, 1]}).to_frame())[:, 0] - effect(fit, "trend")[-1]
    gain, last = coefficient(fit, "transfer_x")[-1, 0], effect(fit, "transfer_x")[-1]
    assert gain == pytest.approx(8, abs=1)
    assert_allclose(ahead, last * 0.7 ** np.arange(1, 4) + [0, 0, gain], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_custom_block_equals_the_components_it_spells_out(method):
    y = paper.seasonal_series(seed=1)
    stated = {"evolution": paper.W, "scale": 3.0, "initial": Normal(2, 100)}
    varying = dqlm.Custom(np.tile(paper.F, (105, 1)), np.tile(paper.G, (105, 1, 1)))
    expected = median(paper.SEASONAL, y, method=method, **stated)
    for block in (dqlm.Custom(paper.F, paper.G), varying):
        fit = median(block, y, method=method, **stated)
        assert_allclose(paths(fit, "upper"), paths(expected, "upper"), atol=0.02)
        assert_allclose(*(grid(f.project(5).to_frame()) for f in (fit, expected)), atol=0.02)


def test_a_step_and_a_pulse_are_learned_at_their_dates():
    days = pd.date_range("2020-01-01", periods=240)
    y = pd.Series(NOISE + 6 * (T >= 100) - 9 * (T == 40), days)
    fit = median(Trend() + Step("2020-04-10", name="law") + Pulse("2020-02-10", name="storm"), y)
    assert_allclose(effect(fit, "law"), 6 * (T >= 100), atol=0.8)
    assert_allclose(effect(fit, "storm"), -9 * (T == 40), atol=2.5)
    assert not effect(fit, "law")[:100].any()


@pytest.mark.parametrize("method", METHODS)
def test_future_interventions_enter_the_projection(method):
    events = Step(242, effect=5) + Pulse(244, effect=-2)
    plain, planned = (median(c, NOISE, method=method) for c in (Trend(), Trend() + events))
    ahead = grid(planned.project(6).to_frame()) - grid(plain.project(6).to_frame())
    assert_allclose(ahead[:, 0], [0, 0, 5, 5, 3, 5], atol=0.1)
    with pytest.warns(dqlm.FitWarning, match="its effect is unknown"):
        median(Trend() + Step(242), NOISE)


def test_a_shock_lets_the_level_jump():
    truth = 12.0 * (T >= 120)
    assert np.abs(paths(median(Trend() + Shock(120), truth + NOISE))[:, 0] - truth).max() < 0.6


def test_a_future_shock_adds_its_variance():
    frames = [median(c, NOISE).project(4).to_frame() for c in (Trend(), Trend() + Shock(242, 9.0))]
    plain, shocked = (((f["upper"] - f["estimate"]) / 1.959964) ** 2 for f in frames)
    assert_allclose(shocked - plain, [0, 0, 9, 9], atol=1e-4)


def test_a_shock_can_name_its_component():
    slope = np.where(T < 120, 2.0, -2.0)
    components = Trend() + Regression("x", static=True) + Shock(120, component="regression")
    assert error(coefficient(median(components, slope * X + NOISE, {"x": X}), "x"), slope) < 0.25


def test_a_components_own_priors_override_the_models():
    trend = Trend(evolution=0.5, initial=Normal(3, 0))
    fit = median(trend + Seasonal(3), wandering(50)[1], evolution=0.1, initial=Normal(0, 1))
    assert_allclose(fit.draws(0.5, "W")[0, 0], np.diag([0.5, 0.1, 0.1]))
    fit = median(trend + Seasonal(3), wandering(50)[1], initial=Normal(0, 1), scale=1.0)
    assert paths(fit, "one_step")[0, 0] == pytest.approx(3)


@pytest.mark.parametrize("method", ["ep", "mcmc"])
@pytest.mark.parametrize("joint", [True, False])
def test_a_heteroscedastic_regression_has_a_slope_for_each_quantile(joint, method):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 4, 1000)
    y = 2 * x + (1 + x) * rng.standard_normal(1000)
    fit = quiet_fit(Model(Trend() + Regression("x", static=True), joint=joint), y, {"x": x}, method)
    assert_allclose(coefficient(fit, "x")[-1], [2 - 1.28, 2, 2 + 1.28], atol=0.4)
    assert ("joint, following the median" in fit.summary()) == joint


def test_joint_quantiles_find_no_contrast_in_a_slope_that_the_data_do_not_split():
    fit = quiet_fit(Model(Trend() + Regression("x", static=True)), 2 * X + NOISE, {"x": X})
    contrast = fit.contrast(0.1, 0.9).iloc[-1]
    assert contrast["lower"] < 0 < contrast["upper"]


def test_joint_tails_borrow_accuracy_from_the_median():
    def total_error(joint):
        model, series = Model(Trend(), 0.95, joint=joint), [wandering(200, n) for n in range(12)]
        return sum(error(paths(quiet_fit(model, y)), level + 1.645) for level, y in series)

    with pytest.warns(dqlm.FitWarning, match="below 0.95"):  # One of the series, by chance
        assert total_error(True) < 0.95 * total_error(False)
