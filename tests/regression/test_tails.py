"""Each quantile's own coefficients, and whether their bands are honest."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fitting import quiet_fit, warned
from scipy import stats
from scipy.signal import lfilter

import dqlm
from dqlm import Model, Regression, Seasonal, Trend
from dqlm.engines import serial

TAUS = np.array([0.05, 0.5, 0.95])
STATIC = Trend(evolution=0) + Regression(static=True)


def fanning(seed, n=200):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, n)
    return 2 - x + (1 + 0.3 * x) * rng.standard_normal(n), {"x": x}


def last(frame):
    return frame[frame["time"] == frame["time"].iloc[-1]]


def persistent(rng, n, coefficient=0.8):
    return lfilter([1], [1, -coefficient], rng.standard_normal(n + 50))[50:]


@pytest.mark.parametrize("components", [None, STATIC], ids=["automatic", "static"])
def test_a_tail_slope_is_found_and_covered(components):
    truth = -1 + 0.3 * stats.norm.ppf(TAUS)
    rows = [last(quiet_fit(Model(components, TAUS), *fanning(n)).coefficients()) for n in range(12)]
    estimate, lower, upper = np.array([r[["estimate", "lower", "upper"]].T for r in rows]).swapaxes(
        0, 1
    )
    assert estimate.mean(axis=0) == pytest.approx(truth, abs=0.13)  # Three standard errors
    assert np.all(((lower < truth) & (truth < upper)).sum(axis=0) >= 10)


def test_bands_have_the_width_of_the_sandwich_formula():
    y, X = fanning(0, 4000)
    rows = last(quiet_fit(Model(STATIC, TAUS), y, X).coefficients())
    design = np.column_stack([np.ones(len(y)), X["x"]])
    bread = np.linalg.inv(design.T / (1 + 0.3 * X["x"]) @ design)
    sd = np.sqrt(TAUS * (1 - TAUS) * (bread @ design.T @ design @ bread)[1, 1])
    sd /= stats.norm.pdf(stats.norm.ppf(TAUS))
    assert (rows["upper"] - rows["lower"]).to_numpy() / 3.92 == pytest.approx(sd, rel=0.25)


def test_a_sorted_regressor_is_not_taken_for_a_moving_spread():
    x = np.linspace(0, 10, 400)
    y = 2 - x + (1 + 0.3 * x) * np.random.default_rng(1).standard_normal(400)
    fit = quiet_fit(Model(STATIC, TAUS), y, {"x": x})
    assert "a constant spread" in fit.summary()
    assert last(fit.coefficients())["estimate"].iloc[0] == pytest.approx(-1.49, abs=0.3)


def test_static_coefficients_stay_constant_under_a_moving_spread():
    rng = np.random.default_rng(2)
    x, size = rng.uniform(0, 10, 600), np.repeat([1, 4, 1, 3], 150)
    fit = quiet_fit(Model(STATIC, TAUS), x + size * (1 + 0.2 * x) * rng.normal(size=600), {"x": x})
    frame = fit.coefficients()
    assert "a moving spread" in fit.summary()
    assert frame.groupby("quantile")["estimate"].agg(np.ptp).max() < 1e-8
    parts = fit.components().groupby(["time", "quantile"])["estimate"].sum().to_numpy()
    assert np.sort(parts.reshape(-1, 3)).ravel() == pytest.approx(fit.to_frame()["estimate"])


@pytest.mark.parametrize("joint", [None, False])
def test_draws_have_the_bands_moments(joint):
    y, X = fanning(3)
    y += persistent(np.random.default_rng(3), len(y))
    fit = quiet_fit(Model(STATIC, TAUS, joint=joint), y, X)
    row, draws = last(fit.coefficients()).iloc[0], fit.draws(0.05, "state", seed=1)[0, :, -1, 1]
    sd = (row["upper"] - row["lower"]) / 3.92
    assert draws.mean() == pytest.approx(row["estimate"], abs=0.12 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.08)


def test_the_sampler_agrees_with_the_default_engine():
    model, data = Model(STATIC, TAUS), fanning(4)
    quick = last(quiet_fit(model, *data).coefficients())
    sampled = last(
        quiet_fit(model, *data, "mcmc", "may not have converged", draws=1500).coefficients()
    )
    width = (quick["upper"] - quick["lower"]).to_numpy()
    for column in "estimate", "lower", "upper":
        assert np.all(np.abs(quick[column] - sampled[column]) < 0.15 * width)


def test_engels_slopes_are_those_of_quantile_regression():
    data, taus = sm.datasets.engel.load_pandas().data, [0.1, 0.25, 0.5, 0.75, 0.9]
    ours = last(quiet_fit(Model(STATIC, taus), data["foodexp"], data[["income"]]).coefficients())
    for tau, slope in zip(taus, ours["estimate"], strict=True):
        theirs = sm.QuantReg(data["foodexp"], sm.add_constant(data["income"])).fit(tau)
        assert abs(slope - theirs.params["income"]) < theirs.bse["income"]


def test_growth_has_other_coefficients_in_its_tails():
    data = sm.datasets.macrodata.load_pandas().data
    X = 400 * np.log(data[["realgdp", "realcons", "realinv"]]).diff()
    X, y = X.join(data[["unemp", "infl", "tbilrate"]])[1:-1], X["realgdp"].shift(-1)[1:-1]
    rows = last(quiet_fit(Model(quantiles=TAUS), y, X).coefficients())
    ours = rows["estimate"].to_numpy().reshape(3, 6)
    fits = [sm.QuantReg(y, sm.add_constant(X)).fit(tau) for tau in TAUS]
    theirs, errors = (np.array([getattr(f, name)[1:] for f in fits]) for name in ("params", "bse"))
    assert np.all(np.abs(ours - theirs) < 2 * errors)
    assert ours[0, 1] - ours[1, 1] > 0.1  # Consumption matters more in a recession, as there.


@pytest.mark.parametrize("components", [None, STATIC], ids=["automatic", "static"])
def test_a_what_if_forecast_has_the_spread_of_its_regressor(components):
    fits = [quiet_fit(Model(components, TAUS), *fanning(seed, 1000)) for seed in range(5, 9)]
    frames = [fit.forecast(2, {"x": [1.0, 9.0]}).to_frame() for fit in fits]
    values = np.mean([frame["value"] for frame in frames], axis=0).reshape(2, 3)
    assert values[:, 2] - values[:, 0] == pytest.approx(3.29 * np.array([1.3, 3.7]), rel=0.2)


def test_the_automatic_model_moves_only_a_coefficient_that_drifts():
    y, X = fanning(6, 400)
    assert "static=True" in repr(quiet_fit(Model(), y, X).model)
    drifting = y + np.linspace(0, 2, 400) * (X["x"] - 5)
    assert "static=True" not in repr(quiet_fit(Model(), drifting, X).model)


@pytest.mark.parametrize("joint", [None, False])
def test_a_contrast_finds_a_tail_effect_and_seldom_a_false_one(joint):
    found = []
    for seed in range(15):
        y, X = fanning(seed, 300)
        X["z"] = np.random.default_rng(100 + seed).standard_normal(300)
        rows = last(quiet_fit(Model(STATIC, joint=joint), y + X["z"], X).contrast(0.1, 0.9))
        found.append((rows["lower"] > 0) | (rows["upper"] < 0))
    real, false = np.sum(found, axis=0)
    assert real >= 14
    assert false <= 3
    assert list(rows) == ["time", "coefficient", "estimate", "lower", "upper", "probability"]
    assert rows["probability"].iloc[0] > 0.975


def test_a_contrast_needs_coefficients_and_two_fitted_quantiles_in_order():
    y, X = fanning(0, 50)
    with pytest.raises(dqlm.InputError, match="no coefficients"):
        quiet_fit(Model(Trend()), y).contrast(0.1, 0.9)
    with pytest.raises(dqlm.InputError, match="must be below"):
        quiet_fit(Model(STATIC), y, X).contrast(0.9, 0.1)


def test_persistent_noise_seldom_shows_a_trend():
    rng, model = np.random.default_rng(0), Model(Trend() + Regression(), evolution=0, joint=False)
    fits = [quiet_fit(model, persistent(rng, 200), {"t": np.arange(200)}) for _ in range(60)]
    rows = [last(fit.coefficients()) for fit in fits]
    # At one run in 20, 8 or more of 60 has a chance of 1%.
    assert np.sum([(r["lower"] > 0) | (r["upper"] < 0) for r in rows], axis=0).max() < 8
    assert "bands allow for it" in " ".join(fits[0].summary().split())


def test_sign_covariances_are_those_of_the_bivariate_normal():
    for first, second, r in (0.05, 0.05, 0.8), (0.5, 0.95, 0.6), (0.1, 0.9, 0.95):
        joint = stats.multivariate_normal([0, 0], [[1, r], [r, 1]])
        expected = joint.cdf(stats.norm.ppf([first, second])) - first * second
        ours = serial.sign_covariances(np.array([r]), first, second)
        assert ours == pytest.approx([expected], abs=2e-5)


def test_the_covariance_of_sums_is_the_toeplitz_form():
    from scipy.linalg import toeplitz

    X, correlations = np.random.default_rng(0).normal(size=(40, 2)), 0.5 ** np.arange(1, 15)
    expected = X.T @ toeplitz(np.r_[1, correlations, np.zeros(25)]) @ X
    assert serial.covariance_of_sums(X, correlations) == pytest.approx(expected)


def test_time_beside_a_moving_level_is_warned_of():
    y, X = persistent(np.random.default_rng(0), 300), {"decade": np.arange(300) / 120}
    fit = quiet_fit(
        Model(Trend() + Regression(static=True)), y, X, warns="level and 'decade' cannot"
    )
    assert warned(fit, "long_run_trend")
    assert not warned(quiet_fit(Model(STATIC), y, X), "told apart")


def test_a_regressor_that_other_terms_make_up_is_warned_of():
    rng, t = np.random.default_rng(0), np.arange(120)
    a, b, y = rng.standard_normal((3, 120))
    quiet_fit(
        Model(STATIC), y, {"a": a, "b": b, "c": 1 + a - 2 * b}, warns="'c' and 'a'.* 'b' cannot"
    )
    X = {"sun": np.sin(np.pi * (t + 1) / 6), "a": a}
    quiet_fit(Model(STATIC + Seasonal(12)), y, X, warns="'sun' and seasonal_12 cannot be told")
    assert not warned(quiet_fit(Model(STATIC), y, {"a": a, "b": a + 0.3 * b}), "told apart")


@pytest.mark.parametrize("seed", range(4, 8))
def test_a_rare_and_noisy_holiday_has_the_quantiles_of_its_own_days(seed):
    """Its values are few and far from all the rest, as outliers are."""
    days, is_on = pd.date_range("2015", periods=1500), np.arange(1500) % 37 == 20
    noise = np.random.default_rng(seed).standard_normal(1500)
    y = pd.Series(100 + np.where(is_on, 5 * noise - 20, noise), days)
    holidays = dqlm.Holidays(list(days[is_on].date), before=0, after=0)
    found = last(Model(Trend() + holidays, [0.1, 0.9]).fit(y).coefficients())
    own = np.quantile(y[is_on], [0.1, 0.9]) - np.quantile(y[~is_on], [0.1, 0.9])
    assert found["estimate"].to_numpy() == pytest.approx(own, abs=1.5)  # Each has an sd of 1.35.
    assert (found["upper"] - found["lower"]).mean() / 3.92 == pytest.approx(1.35, rel=0.35)
