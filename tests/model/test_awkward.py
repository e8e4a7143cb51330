"""Series that break the usual assumptions, each with its right result."""

import numpy as np
import pytest
from fitting import METHODS, SALES, grid, paths, quiet_fit, wandering, warned
from numpy.testing import assert_allclose, assert_array_equal

import dqlm
from dqlm import Model, Regression, Seasonal, Trend

COLUMNS = ["estimate", "lower", "upper", "one_step"]
LEVEL, Y = wandering(200)
TIED = "One-step quantiles are off|Paths have collapsed"
"""Where many values equal the quantile, the share below it cannot be right."""
every_method = pytest.mark.parametrize("method", METHODS)


def assert_usable(fit, X=None):
    assert np.isfinite(fit.to_frame()[COLUMNS]).all(axis=None)
    assert np.isfinite(fit.project(3, X).to_frame()[COLUMNS[:3]]).all(axis=None)
    assert np.isfinite(fit.components()[COLUMNS[:3]]).all(axis=None)
    assert np.isfinite(fit.calibration()).all(axis=None)
    assert np.isfinite(fit.draws(0.5, count=3)).all()
    assert "nan" not in fit.summary()
    assert not warned(fit, "propagation did not converge")


@every_method
@pytest.mark.parametrize("value", [7, 0, 7.25, -3e9, 1e-9, 5000])
@pytest.mark.parametrize("components", [Trend(), Trend(2) + Seasonal(12)], ids=["level", "season"])
def test_every_quantile_of_a_constant_is_that_constant(components, value, method):
    fit = quiet_fit(Model(components), np.full(100, value), method=method)
    assert_usable(fit)
    assert_allclose(paths(fit), value, rtol=1e-6)
    assert_allclose(grid(fit.project(12).to_frame()), value, rtol=1e-6)


@every_method
@pytest.mark.parametrize("counts", [None, False])
def test_fives_then_one_six(method, counts):
    model = Model(Trend() + Seasonal(24), counts=counts)
    warns = TIED if counts is False and method == "bayes-linear" else None
    fit = quiet_fit(model, [5] * 239 + [6], method=method, warns=warns)
    assert_usable(fit)
    assert_allclose(paths(fit), 5, atol=1)
    assert_allclose(np.median(paths(fit), axis=0), 5, atol=0.05)
    assert_allclose(grid(fit.project(24).to_frame()), 5, atol=1)


@pytest.mark.parametrize("method", ["ep", "filter", "mcmc"])
@pytest.mark.parametrize("components", [Trend(), None], ids=["level", "automatic"])
def test_upper_quantiles_leave_zero_once_sales_start(components, method):
    sales = [0, 2, 0, 0, 1] * 6 if components else SALES  # An automatic model would find the cycle.
    fit = quiet_fit(Model(components), [0] * 30 + sales, method=method)
    assert_usable(fit)
    assert_array_equal(paths(fit)[5:20, 1], 0)
    assert_array_equal(paths(fit)[:, 0], 0)
    fitted, ahead = paths(fit)[:, 2], paths(fit, "one_step")[:, 2]
    # Fewer than ten zeros are no evidence that a sale is rarer than one step in ten.
    assert_array_equal(fitted[10:30] if method == "filter" else fitted[:20], 0)
    assert_array_equal(ahead[10:30], 0)
    assert fitted[32:].min() >= 1
    # The automatic forecast counts sales, and one in 34 steps is fewer than one in ten.
    assert ahead[32 if components else 35 :].min() >= 1
    assert np.median(fitted[-15:]) == 2


@every_method
@pytest.mark.parametrize("length", [1, 2, 5])
@pytest.mark.parametrize("components", [Trend(), Trend(2) + Seasonal(12)], ids=["level", "season"])
def test_very_short_series(components, length, method):
    y = np.array([10.5, 12.25, 9.75, 11.5, 10.0])[:length]
    fit = quiet_fit(Model(components), y, method=method, warns="too few")
    assert_usable(fit)
    assert_allclose(paths(fit)[:, 1], y, atol=2)


@every_method
@pytest.mark.parametrize("name", ["line", "wave"])
@pytest.mark.parametrize("evolution", [None, dqlm.Discount(0.7)], ids=["calibrated", "discount"])
def test_data_without_noise_are_reproduced_and_extended(evolution, name, method):
    t = np.arange(112)
    truth = 3.5 + 0.37 * t + (name == "wave") * 4 * np.sin(t * np.pi / 6)
    model = Model(Trend(2) + Seasonal(12, harmonics=1), evolution=evolution)
    fit = quiet_fit(model, truth[:100], method=method, warns=TIED)
    assert_usable(fit)
    assert np.abs(paths(fit) - truth[:100, None])[10:].max() < 0.01
    assert np.abs(grid(fit.project(12).to_frame()) - truth[100:, None]).max() < 0.02


@pytest.mark.parametrize("method", ["ep", "filter", "mcmc"])
@pytest.mark.parametrize("wet", [0.1, 0.3])
def test_continuous_data_that_are_mostly_zero(wet, method):
    """Like rainfall: the median is 0, and the upper quantiles come from the wet days."""
    rng = np.random.default_rng(1)
    y = rng.exponential(5, 1000) * (rng.random(1000) < wet)
    fit = quiet_fit(Model(Trend(), [0.1, 0.5, 0.95]), y, method=method, warns=TIED)
    assert_usable(fit)
    assert_allclose(np.median(paths(fit), axis=0)[:2], 0, atol=0.25)
    assert_allclose(np.median(paths(fit)[:, 2]), 5 * np.log(wet / 0.05), rtol=0.3)
    assert fit.calibration()["share_below"].iloc[2] == pytest.approx(0.95, abs=0.02)


@every_method
@pytest.mark.parametrize("at", [0, 100, 200])
@pytest.mark.parametrize("components", [Trend(), Trend(2) + Seasonal(7)], ids=["level", "season"])
def test_a_long_gap_widens_the_band_and_spares_the_rest(components, at, method):
    y = np.insert(Y, at, np.full(600, np.nan))
    fit, seen = quiet_fit(Model(components, 0.5), y, method=method), ~np.isnan(y)
    width = (paths(fit, "upper") - paths(fit, "lower"))[:, 0]
    assert_usable(fit)
    assert np.abs(paths(fit)[seen, 0] - LEVEL).mean() < 0.6
    assert width[at + 300] > 2 * np.median(width[seen])


LONG_LEVEL, LONG = wandering(2000)


@every_method
@pytest.mark.parametrize("silence", ["gap", "zeros", "late start", "constant"])
def test_a_discount_does_not_blow_up_where_the_data_say_nothing(silence, method):
    t = np.arange(2000)
    x = {"gap": np.cos(t), "zeros": 0 * t, "late start": t > 1800, "constant": t >= 0}[silence]
    y = np.where((silence == "gap") & (t > 400) & (t < 1600), np.nan, LONG)
    model = Model(Trend(2) + Regression("x"), 0.5, evolution=dqlm.Discount(0.9), scale=0.6)
    warns = {"zeros": "zero throughout", "constant": "is constant"}.get(silence)
    fit, seen = quiet_fit(model, y, {"x": 1.0 * x}, method, warns), ~np.isnan(y)
    width = (paths(fit, "upper") - paths(fit, "lower"))[seen]
    assert_usable(fit, {"x": np.ones(3)})
    assert np.abs(paths(fit)[:, 0] - LONG_LEVEL)[seen].mean() < 1
    assert 0.3 < width.min() < width.max() < 10


def test_bands_keep_their_digits_after_a_long_opening_gap():
    """The gap only makes a vague prior vaguer, so it should change nothing."""
    model = Model(Trend(2), 0.5, evolution=[0.02, 1e-4], scale=0.6, initial=dqlm.Normal(0, 1e4))
    late, prompt = (quiet_fit(model, np.append(np.full(n, np.nan), Y)) for n in (3000, 0))
    assert_allclose(paths(late, "upper")[3000:], paths(prompt, "upper"), atol=0.01)


def test_one_value_does_not_send_the_scale_to_infinity():
    fit = quiet_fit(Model(Trend(), 0.5, evolution=0.01), [np.nan, 0.0, np.nan])
    assert fit.draws(0.5, "scale").item() < 1


@pytest.mark.parametrize("size", [1e2, 1e6, 1e12])
@pytest.mark.parametrize("step", [0, 100])
def test_the_papers_filter_stays_finite_after_a_wild_value(step, size):
    """It is linear in the residual, so no more can be asked of it."""
    y = Y + size * (np.arange(200) == step)
    model, warns = Model(Trend(), [0.01, 0.5, 0.99]), None if (step, size) == (100, 1e2) else "off"
    assert_usable(quiet_fit(model, y, method="bayes-linear", warns=warns))


@every_method
def test_mostly_missing(method):
    y = np.where(np.arange(200) % 20 == 3, Y, np.nan)
    fit = quiet_fit(Model(Trend()), y, method=method)
    assert_usable(fit)
    assert np.abs(paths(fit)[:, 1] - LEVEL).mean() < 1.2


def test_an_extreme_quantile_of_few_points_is_flagged():
    with pytest.warns(dqlm.FitWarning, match=r"too few.*0\.999"):
        fit = Model(Trend(), 0.999).fit(Y[:50])
    assert (paths(fit)[:, 0] > LEVEL[:50] + 1).all()


@every_method
@pytest.mark.parametrize(
    ("factor", "offset", "words"),
    [(0, 0, "zero throughout"), (0, 4, "constant"), (1, 0, "repeats 'a'"), (-3, 0, "repeats 'a'")],
)
def test_a_useless_column_gives_a_fit_and_a_warning(factor, offset, words, method):
    a = np.random.default_rng(9).standard_normal(200)
    X = {"a": a, "b": factor * a + offset}
    fit = quiet_fit(Model(Trend() + Regression(), 0.5), Y + 2 * a, X, method, warns=words)
    assert_usable(fit, {name: column[:3] for name, column in X.items()})
    assert np.abs(paths(fit)[:, 0] - LEVEL - 2 * a)[10:].mean() < 0.6


def test_a_gap_in_a_regressor_leaves_those_steps_out():
    x = np.where(np.arange(200) == 50, np.nan, np.cos(np.arange(200)))
    model = Model(Trend() + Regression("x"))
    fit, wild = (
        quiet_fit(model, Y + size * np.isnan(x), {"x": x}, warns="'x' is missing at 1 step,")
        for size in (0, 100)
    )
    assert_array_equal(paths(fit), paths(wild))


@pytest.mark.parametrize("share", [0.03, 0.06])
@pytest.mark.parametrize("components", [Trend(), None], ids=["level", "automatic"])
def test_a_quantile_among_rare_spikes_is_their_height(components, share):
    y = np.where(np.random.default_rng(0).random(3000) < share, 500, 0.01)
    fit = Model(components, [0.99]).fit(y)
    assert_allclose(paths(fit), 500, rtol=1e-3)
    assert_allclose(grid(fit.forecast(1).to_frame(), "value"), 500, rtol=1e-3)


def test_a_run_among_the_spikes_does_not_hide_them():
    y = np.where(np.random.default_rng(0).random(1000) < 0.03, 500, 0.01)
    y[500:503] = 500
    assert_allclose(paths(Model(Trend(), [0.99]).fit(y)), 500, rtol=1e-2)


def test_one_law_fits_a_constant():
    assert_allclose(paths(Model(Trend(), joint=True).fit(np.zeros(50))), 0, atol=1e-6)
