"""What must not change the answer: the data's unit, their origin, and one wild value."""

from functools import cache

import numpy as np
import pytest
from fitting import METHODS, paths, quiet_fit, wandering
from numpy.testing import assert_allclose, assert_array_equal

import dqlm

STEPS = np.arange(150)
X = {"x": np.random.default_rng(5).standard_normal(150)}
Y = wandering(150)[1] * np.geomspace(0.4, 3, 150) + 2 * np.sin(STEPS * np.pi / 3) + X["x"]
MODEL = dqlm.Model(dqlm.Trend(2) + dqlm.Seasonal(6, harmonics=1) + dqlm.Regression("x"))
COLUMNS = ["estimate", "lower", "upper", "one_step"]


@cache
def plain(method):
    return quiet_fit(MODEL, Y, X, method)


def values(fit):
    return fit.to_frame()[COLUMNS].to_numpy()


def assert_same(actual, expected, method):
    """A chain amplifies a change in the last bit, so its bands agree only up to chance."""
    exact = slice(3 if method == "mcmc" else 0, None)
    assert_allclose(actual[:, exact], expected[:, exact], atol=1e-4)
    sd = (expected[:, 2:3] - expected[:, 1:2]) / 4
    assert (np.abs(actual - expected) / sd).mean() < 0.15


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_a_unit_that_rounds_nothing_gives_the_same_draws(unit):
    assert_array_equal(
        quiet_fit(MODEL, unit * Y, X, "mcmc").draws(0.9) / unit, plain("mcmc").draws(0.9)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e-6, 0), (1e9, 0), (1, 1e6), (3, -500)])
def test_the_unit_and_origin_change_nothing_else(method, unit, origin):
    fit = quiet_fit(MODEL, origin + unit * Y, X, method)
    assert_same((values(fit) - origin) / unit, values(plain(method)), method)
    evidence = fit.calibration()["evidence"] + len(Y) * np.log(unit)
    assert_allclose(evidence, plain(method).calibration()["evidence"], atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_regressors_unit_changes_only_its_coefficient(method, unit):
    fit = quiet_fit(MODEL, Y, {"x": unit * X["x"]}, method)
    assert_same(values(fit), values(plain(method)), method)
    expected = plain(method).coefficients()["estimate"]
    assert_allclose(
        unit * fit.coefficients()["estimate"], expected, atol=0.1 if method == "mcmc" else 1e-4
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_stated_priors_are_in_the_datas_unit(method, unit):
    def fitted(unit):
        trend = dqlm.Trend(evolution=dqlm.HalfCauchy(unit))
        season = dqlm.Seasonal(6, harmonics=1, evolution=dqlm.InverseWishart(4, 0.1 * unit**2))
        events = dqlm.Shock(40, 4 * unit**2) + dqlm.Step(90, dqlm.Normal(unit, unit**2))
        priors = {"scale": dqlm.InverseGamma(2, unit), "initial": dqlm.Normal(unit, 50 * unit**2)}
        model = dqlm.Model(trend + season + events, [0.4, 0.6], **priors)
        return values(quiet_fit(model, unit * Y, method=method)) / unit

    assert_allclose(fitted(unit), fitted(1.0), atol=1e-6)


@pytest.mark.parametrize("transform", ["log", "sqrt", dqlm.BoxCox(0.25), dqlm.BoxCox(-0.5)])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_passes_through_a_power_transform(transform, unit):
    model, y = dqlm.Model(dqlm.Trend(), transform=transform), np.exp(wandering(100)[1] / 10)
    assert_allclose(values(quiet_fit(model, unit * y)) / unit, values(quiet_fit(model, y)), 1e-5)


LEVEL, NOISY = wandering(200, seed=3)
STRUCTURES = {"level": dqlm.Trend(), "seasonal": dqlm.Trend(2) + dqlm.Seasonal(12, harmonics=1)}


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("method", ["ep", "filter", "mcmc"])
@pytest.mark.parametrize("step", [0, 1, 100, 199])
def test_one_wild_value_spoils_nothing(structure, method, step):
    """Compared with that value missing, in units of the noise's standard deviation."""
    model, at = dqlm.Model(STRUCTURES[structure]), np.arange(200) == step
    clean = quiet_fit(model, np.where(at, np.nan, NOISY), method=method)
    later = slice(20 if method == "filter" else 0, None)  # A filter starts out knowing nothing.
    for size in (15, -1e3, 1e12) if method == "mcmc" else (15, -15, 60, -1e3, 1e6, 1e12):
        fit = quiet_fit(model, NOISY + size * at, method=method)
        assert np.abs(paths(fit) - paths(clean))[later].max() < 1, size
        assert np.abs(paths(fit, "one_step") - paths(clean, "one_step"))[20:].mean() < 0.1, size
        assert_allclose(fit.draws(0.5, "scale").mean(), clean.draws(0.5, "scale").mean(), 0.15)
        assert "a constant spread" in fit.summary(), size
