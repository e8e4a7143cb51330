"""Transforms, counts, bounds, exposures and excluded periods."""

import numpy as np
import pandas as pd
import pytest
from fitting import METHODS, grid, paths, quiet_fit, wandering
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dqlm
from dqlm import Model, Trend

POSITIVE = np.exp(2 + wandering(120)[1] / 4)
TRANSFORMS = [
    ("log", np.log),
    ("log1p", np.log1p),
    ("sqrt", np.sqrt),
    (dqlm.BoxCox(0), np.log),
    (dqlm.BoxCox(0.3, shift=2), lambda y: ((y + 2) ** 0.3 - 1) / 0.3),
    (dqlm.BoxCox(-1), lambda y: 1 - 1 / y),
]
STATED = {"evolution": 1e-3, "scale": 0.1, "initial": dqlm.Normal(1, 0.01)}
COLUMNS = ["estimate", "lower", "upper", "one_step"]


@pytest.mark.parametrize(("transform", "function"), TRANSFORMS)
@pytest.mark.parametrize("stated", [{}, STATED], ids=["calibrated", "stated"])
def test_a_transform_equals_transforming_by_hand(transform, function, stated):
    warns = "are off|collapsed" if stated else None  # One set of numbers cannot suit every scale.
    fit = quiet_fit(Model(Trend(), transform=transform, **stated), POSITIVE, warns=warns)
    by_hand = quiet_fit(Model(Trend(), **stated), function(POSITIVE), warns=warns)
    ours, theirs = (f.to_frame()[COLUMNS].to_numpy() for f in (fit, by_hand))
    inside = ours < 1e200  # Past the end of a negative power's range
    assert inside.mean() > 0.8
    assert_allclose(function(ours)[inside], theirs[inside], atol=1e-6)
    assert_allclose(fit.components()["estimate"], by_hand.components()["estimate"], atol=1e-6)
    assert_array_equal(paths(fit, "observed")[:, 0], POSITIVE)
    slope = (function(POSITIVE + 1e-5) - function(POSITIVE - 1e-5)) / 2e-5
    evidence = by_hand.calibration()["evidence"] + np.log(slope).sum()
    assert_allclose(fit.calibration()["evidence"], evidence, atol=1e-4)


def test_a_zero_under_log_names_the_row_and_offers_log1p():
    with pytest.raises(dqlm.InputError, match=r"row 3.*log1p"):
        Model(Trend(), transform="log").fit([4.0, 2.5, 0.0, 7.0])


@pytest.mark.parametrize("transform", [None, "log1p", "sqrt"])
@pytest.mark.parametrize("rate", [0.3, 4.0])
def test_counts_give_whole_quantiles(rate, transform):
    y = np.random.default_rng(1).poisson(rate, 1500)
    fit = quiet_fit(Model(Trend(), [0.15, 0.5, 0.85], transform=transform), y)
    values = fit.to_frame()[COLUMNS].to_numpy()
    assert_array_equal(np.median(paths(fit), axis=0), stats.poisson(rate).ppf(fit.quantiles))
    assert_array_equal(values, np.abs(np.round(values)))
    assert_allclose(fit.calibration()["share_below"], fit.quantiles, atol=0.03)
    assert "counts, jittered" in fit.summary()


def test_counts_can_be_denied_or_insisted_on():
    small = np.random.default_rng(1).poisson(4, 100)
    large = np.round(1e4 + 500 * wandering(100)[1])

    def whole(y, counts):
        return not (paths(quiet_fit(Model(Trend(), counts=counts), y)) % 1).any()

    assert [whole(small, None), whole(small, False)] == [True, False]
    assert [whole(large, None), whole(large, True)] == [False, True]


@pytest.mark.parametrize("method", METHODS)
def test_nothing_passes_a_bound(method):
    y = np.arange(900.5, 100, -100)
    fit = quiet_fit(
        Model(Trend(2), bounds=(0, 901)), y, method=method, warns="too few|are off|collapsed"
    )
    frames = fit.to_frame()[COLUMNS], fit.project(12).to_frame()[COLUMNS[:3]]
    for values in frames:
        assert ((values >= 0) & (values <= 901)).all(axis=None)
    assert_array_equal(grid(fit.project(12).to_frame())[-1], 0)


@pytest.mark.parametrize("transform", [None, "sqrt", "log"])
def test_an_exposure_gives_rates(transform):
    population = np.linspace(1e6, 3e6, 400)
    y = np.random.default_rng(1).poisson(2e-5 * population)
    model = Model(Trend(), 0.5, exposure="people", per=1e5, transform=transform)
    fit = quiet_fit(model, y, {"people": population})
    assert_allclose(paths(fit, "observed")[:, 0], 1e5 * y / population)
    assert_allclose(paths(fit), 2, atol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_excluded_periods_are_fitted_as_missing_but_still_reported(method):
    y = pd.Series(wandering(120)[1], pd.period_range("2010-01", periods=120, freq="M"))
    epidemic = ((y.index >= "2014-03") & (y.index <= "2014-11")) | (y.index == "2017-05")
    model = Model(Trend(), exclude=[("2014-03", "2014-11"), "2017-05"])
    fit = quiet_fit(model, y + 50 * epidemic, method=method)
    missing = quiet_fit(Model(Trend()), y.mask(epidemic), method=method)
    assert_allclose(fit.to_frame()[COLUMNS], missing.to_frame()[COLUMNS])
    assert_array_equal(paths(fit, "observed")[:, 0], y + 50 * epidemic)
    assert "10 excluded" in fit.summary()


@pytest.mark.parametrize("rate", [0.03, 0.2, 1.2])
def test_small_counts_are_rounded_to_the_right_quantile(rate):
    """Each quantile is over two standard errors from the next whole number's."""
    rng, model = np.random.default_rng(2), Model(Trend(), [0.5, 0.9] if rate < 1 else [0.1, 0.5])
    fitted = [paths(quiet_fit(model, rng.poisson(rate, 120))) for _ in range(20)]
    assert np.mean(fitted == stats.poisson(rate).ppf(model.quantiles)) > 0.9
