"""What a `Fit` returns."""

import pickle
from functools import cache

import dense
import numpy as np
import pandas as pd
import paper
import pytest
from fitting import METHODS, grid, paths, quiet_fit, wandering
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import block_diag

import dqlm
from dqlm import Model, Regression, Seasonal, Trend

Z = stats.norm.ppf(0.975)
X = {"x": np.random.default_rng(7).uniform(0, 3, 160)}
SEASON = 3 * np.sin(np.arange(160) * np.pi / 2)
Y = pd.Series(
    20 + wandering(160)[1] * np.geomspace(0.3, 3, 160) + SEASON + 2 * X["x"],
    pd.period_range("1980Q1", periods=160, freq="Q"),
    name="sales",
)
Y.iloc[[30, 31]] = np.nan
every_method = pytest.mark.parametrize("method", METHODS)


@cache
def fitted(method):
    model = Model(Trend(2) + Seasonal(4) + Regression("x"))
    return quiet_fit(
        model, Y, X, method, **({"draws": 1000, "thin": 3} if method == "mcmc" else {})
    )


@every_method
def test_the_frame_has_a_row_for_each_time_and_quantile(method):
    frame = fitted(method).to_frame()
    assert list(frame) == ["time", "quantile", "observed", "estimate", "lower", "upper", "one_step"]
    assert frame["time"].tolist() == Y.index.repeat(3).tolist()
    assert frame["quantile"].tolist() == [0.1, 0.5, 0.9] * 160
    assert_array_equal(frame["observed"], Y.repeat(3))
    assert ((frame["lower"] < frame["estimate"]) & (frame["estimate"] < frame["upper"])).all()
    assert (fitted(method).to_frame(level=0.5)["upper"] < frame["upper"]).all()


@every_method
def test_components_sum_to_the_path(method):
    frame = fitted(method).components()
    total = frame["estimate"].to_numpy().reshape(160, 3, 3).sum(axis=2)
    assert frame["component"].unique().tolist() == ["trend", "seasonal_4", "regression"]
    assert_allclose(np.sort(total, axis=1), paths(fitted(method)), atol=1e-7)
    effect = grid(fitted(method).coefficients()) * X["x"][:, None]
    assert_allclose(grid(frame.query("component == 'regression'")), effect, atol=1e-7)


@pytest.mark.parametrize("method", ["ep", "mcmc", "bayes-linear"])
@pytest.mark.parametrize("column", [0, 1])
def test_draws_have_the_frames_means_and_bands(method, column):
    fit = fitted(method)
    tau = fit.quantiles[column]
    path, states = (fit.draws(tau, of, count=2000, seed=1) for of in ("path", "state"))
    mean, upper, lower = (paths(fit, name)[:, column] for name in ("estimate", "upper", "lower"))
    sd = (upper - lower) / (2 * Z)
    assert_allclose((path.mean(axis=(0, 1)) - mean) / sd, 0, atol=0.1)
    assert_allclose(path.std(axis=(0, 1)), sd, rtol=0.1)
    assert_allclose(states[..., [0, 2, 4]].sum(axis=-1) + states[..., 5] * X["x"], path)


def test_draws_follow_their_seed():
    first, again, other = (fitted("ep").draws(0.9, count=3, seed=seed) for seed in (1, 1, 2))
    assert first.shape == (1, 3, 160)
    assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize("method", ["ep", "mcmc"])
@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize(("low", "high"), [(0.1, 0.9), (0.5, 0.9)])
def test_the_interquantile_band_is_that_of_the_draws(method, joint, low, high):
    model = Model(Trend(), transform="log", joint=joint)
    y = np.exp(0.2 * wandering(300)[1])
    fit = quiet_fit(model, y, method=method)
    frame, columns = fit.interquantile(low, high), [fit.quantiles.index(q) for q in (low, high)]
    gaps = fit.draws(high, count=3000, seed=1) - fit.draws(low, count=3000, seed=1)
    lower, upper = np.quantile(gaps, [0.025, 0.975], axis=(0, 1))
    assert_allclose(frame["estimate"], np.diff(paths(fit)[:, columns])[:, 0])
    assert_allclose(frame["upper"] - frame["lower"], upper - np.maximum(lower, 0), rtol=0.15)


@every_method
@pytest.mark.parametrize("joint", [None, False])
def test_many_quantiles_on_few_points_never_cross(method, joint):
    model = Model(Trend(2), [0.01, 0.025, *np.arange(0.05, 1, 0.05), 0.975, 0.99], joint=joint)
    fit = quiet_fit(model, wandering(30)[1], method=method, warns="too few|collapsed|are off")
    frame, ahead = fit.to_frame(), fit.project(20).to_frame()
    for values in [grid(f, c) for f in (frame, ahead) for c in ("estimate", "lower", "upper")]:
        assert (np.diff(values, axis=1) >= 0).all()
    assert (np.diff(grid(frame, "one_step"), axis=1) >= 0).all()
    assert 0.15 in fit.quantiles
    assert (frame["quantile"] == 0.15).sum() == 30
    assert len(fit.interquantile(0.15, 3 * 0.1)) == 30


@pytest.mark.parametrize("method", ["ep", "filter", "mcmc"])
def test_a_projection_matches_the_dense_joint(method):
    """The last state's moments, carried forward by the dense joint, with a shock on the way."""
    x = np.cos(np.arange(46.0))
    W, y = block_diag(paper.W, 0.2), paper.seasonal_series(seed=3, steps=40)
    model = Model(
        paper.SEASONAL + Regression("x") + dqlm.Shock(43, 30.0), 0.7, evolution=W, scale=3
    )
    fit = quiet_fit(
        model, y, {"x": x[:40]}, method, **({"draws": 5000} if method == "mcmc" else {})
    )
    last = fit.draws(0.7, "state", count=10_000, seed=1)[:, :, -1].reshape(-1, 5)
    F, every_W = np.column_stack([np.tile(paper.F, (6, 1)), x[40:]]), np.tile(W, (6, 1, 1))
    every_W[3, 0, 0] += 30
    G, sites = block_diag(paper.G, 1), np.zeros((6, 2))
    joint = dense.joint(F, G, every_W, last.mean(axis=0), np.cov(last.T), sites)
    mean, variance = (moment[:, 0] for moment in dense.moments(joint.smoothed, F[:, None]))
    frame = fit.project(6, {"x": x[40:]}).to_frame()
    assert frame["time"].tolist() == list(range(40, 46))
    assert_allclose((frame["estimate"] - mean) / np.sqrt(variance), 0, atol=0.04)
    assert_allclose(frame["upper"] - frame["lower"], 2 * Z * np.sqrt(variance), rtol=0.04)


def test_a_projection_is_a_fit_to_missing_values():
    y, model = paper.seasonal_series(seed=1), paper.fixed_seasonal_model(0.3)
    longer = quiet_fit(model, np.append(y, np.full(8, np.nan))).to_frame().tail(8)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(quiet_fit(model, y).project(8).to_frame()[columns], longer[columns], atol=1e-6)


def test_a_projection_holds_a_discounts_W_at_its_one_step_value():
    fit = quiet_fit(Model(Trend(), 0.5, evolution=dqlm.Discount(0.8), scale=1), Y, method="filter")
    frames = fit.to_frame().tail(1), fit.project(4).to_frame()
    last, ahead = (((f["upper"] - f["estimate"]).to_numpy() / Z) ** 2 for f in frames)
    assert_allclose(ahead, last * (1 + 0.25 * np.arange(1, 5)))


def test_future_regressors_are_matched_by_name_and_checked():
    both = {"x": X["x"], "season": SEASON}
    fit = quiet_fit(Model(Trend() + Regression()), Y, both)
    future = pd.DataFrame({"x": [1.0, 2, 3], "season": [0.0, 3, 0]})
    frame = fit.project(3, future).to_frame()
    pd.testing.assert_frame_equal(frame, fit.project(3, future[["season", "x"]]).to_frame())
    assert frame["time"].iloc[0] == pd.Period("2020Q1")
    for bad in (None, future[["x"]], future.head(2), future.assign(season=[0, np.nan, 0])):
        with pytest.raises(dqlm.InputError, match=r"season|rows"):
            fit.project(3, bad)


def test_calibration_scores_the_one_step_quantiles():
    frame = fitted("ep").to_frame().dropna().iloc[3 * 6 :]  # The first p steps are left out.
    e = frame["observed"] - frame["one_step"]
    scores = pd.DataFrame({"share_below": e < 0, "pinball": e * (frame["quantile"] - (e < 0))})
    expected, result = scores.groupby(frame["quantile"]).mean(), fitted("ep").calibration()
    assert_allclose(result[["share_below", "pinball"]], expected)
    assert (result["observations"] == 152).all()


def test_compare_prefers_the_true_structure():
    plain = quiet_fit(Model(Trend(), [0.1, 0.3, 0.5]), Y)
    comparison = dqlm.compare({"plain": plain, "full": fitted("ep")})
    totals = comparison.to_frame().set_index(["model", "quantile"])
    gain = totals.loc["full"] - totals.loc["plain"]
    assert gain.index.tolist() == [0.1, 0.5]
    assert (gain[["evidence", "log_score"]] > 10).all(axis=None)
    assert (gain["pinball"] < 0).all()
    last = comparison.over_time().tail(4).set_index(["model", "quantile"])
    assert_allclose(last["log_score"], totals["log_score"])
    assert_allclose(last["pinball"] / 152, totals["pinball"])
    assert "full" in repr(comparison)


def test_compare_sees_through_transforms():
    y = np.exp(wandering(300)[1])
    fits = [quiet_fit(Model(Trend(), 0.5, transform=name), y) for name in (None, "log")]
    assert dqlm.compare(fits).to_frame()["log_score"].diff().iloc[-1] > 20


def test_compare_refuses_fits_that_are_not_comparable():
    for others, words in [
        ([], "two or more"),
        ([quiet_fit(Model(Trend()), Y + 1)], "other data"),
        ([quiet_fit(Model(Trend(), 0.3), Y)], "no quantile in common"),
    ]:
        with pytest.raises(dqlm.InputError, match=words):
            dqlm.compare([fitted("ep"), *others])


@every_method
def test_the_summary_says_what_was_fitted_and_chosen(method):
    summary = fitted(method).summary()
    for words in (
        "sales",
        "Seasonal(4)",
        "2019Q4",
        "one-step share below",
        "Coefficients",
        "scale",
    ):
        assert words in summary
    assert ("a moving spread" in summary) == (method != "bayes-linear")
    assert ("rhat" in summary) == (method == "mcmc")
    assert max(map(len, summary.splitlines())) <= 100


@every_method
def test_a_fit_survives_pickling_and_edits_to_its_results(method):
    fit = fitted(method)
    before = fit.to_frame()
    edited = fit.to_frame()
    edited.loc[:, "observed":] = 0.0
    for of in ("path", "state", "scale", "W"):
        fit.draws(0.5, of, count=2)[:] = 0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).to_frame(), before)


def test_results_do_not_follow_edits_to_a_series_that_was_read():
    y = wandering(40)[1]
    series = dqlm.read(pd.DataFrame({"t": range(40), "y": y, "x": y**2}), regressors="x").single()
    fit, past = quiet_fit(Model(Trend()), series), dqlm.backtest(Model(Trend()), series, origins=3)
    series.values[:] = 0
    assert_array_equal(grid(fit.to_frame(), "observed")[:, 0], y)
    assert_array_equal(past.to_frame()["observed"].unique(), y[-3:])


def test_compare_names_what_it_takes():
    with pytest.raises(dqlm.InputError, match="as a list or a mapping"):
        dqlm.compare(fitted("ep"))
