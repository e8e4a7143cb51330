"""Each quantile's own response to an event, and coefficients that do not move."""

import numpy as np
import pandas as pd
import pytest
from fitting import quiet_fit
from numpy.testing import assert_allclose
from scipy import signal, stats

from dqlm import Holidays, Model, Pulse, Regression, Step, Transfer, Trend

LEVELS, RUNS = (0.1, 0.5, 0.9), 10
Z, T = stats.norm.ppf(LEVELS), np.arange(300)


def step(rng, widens):
    is_on = T >= 150
    return Step(150), 3 * is_on + (1 + widens * is_on) * rng.normal(size=300), None


def transfer(rng, widens):
    x = rng.exponential(size=300) * (rng.random(300) < 0.3)
    effect = signal.lfilter([1], [1, -0.7], x)
    return Transfer("x", 0.7), 3 * effect + (1 + widens * effect) * rng.normal(size=300), {"x": x}


def holiday(rng, widens):
    days, is_on = pd.date_range("2015", periods=1200), np.arange(1200) % 23 == 7
    y = pd.Series(3 * is_on + (1 + widens * is_on) * rng.normal(size=1200), days)
    return Holidays([*days[is_on].date], before=0, after=0), y, None


def regressor(rng, widens):
    x = rng.uniform(0, 4, 300)
    return Regression("x"), 3 * x + (1 + widens * x) * rng.normal(size=300), {"x": x}


def coefficients(simulate, widens):
    """(runs, steps, levels, the estimate and its band)."""
    found = []
    for seed in range(RUNS):
        term, y, X = simulate(np.random.default_rng(seed), widens)
        frame = quiet_fit(Model(Trend() + term, LEVELS), y, X).coefficients()
        found.append(frame[["estimate", "lower", "upper"]].to_numpy().reshape(len(y), 3, 3))
    return np.array(found)


@pytest.mark.parametrize(
    ("simulate", "widens", "sd"),
    [
        (step, 5, 1.0), (step, -0.7, 0.2), (step, 0, 0.3), (transfer, 0.25, 0.2),
        (transfer, 0, 0.1), (holiday, 2, 0.8), (holiday, 0, 0.25),
    ],
)  # fmt: skip
def test_a_quantile_has_its_own_response_and_invents_none(simulate, widens, sd):
    estimate, lower, upper = np.moveaxis(coefficients(simulate, widens)[:, -1], -1, 0)
    truth = 3 + widens * Z
    assert_allclose(estimate.mean(axis=0), truth, atol=3 * sd / RUNS**0.5)
    assert ((lower < truth) & (truth < upper)).mean() > 0.8


def test_the_forecast_after_a_step_has_its_new_width():
    term, y, _ = step(np.random.default_rng(0), 5)
    found = quiet_fit(Model(Trend() + term, LEVELS), y).forecast(100).to_frame()["value"].tail(3)
    assert_allclose(found, 3 + 6 * Z, atol=2.5)


def test_one_value_moves_every_quantile_alike():
    y = np.random.default_rng(0).normal(size=300) + 8 * (T == 150)
    found = quiet_fit(Model(Trend() + Pulse(150), LEVELS), y).coefficients()["estimate"]
    assert np.ptp(found) < 1e-6


def test_a_constant_coefficient_has_a_flat_path_in_the_tails_too():
    found = coefficients(regressor, 0.5)
    changes = np.ptp(found[..., 0], axis=1) / (found[:, -1, :, 2] - found[:, -1, :, 1])
    assert np.median(changes) < 0.01


def test_a_coefficient_that_moves_is_still_followed():
    _, y, X = regressor(np.random.default_rng(0), 0)
    found = quiet_fit(Model(Trend() + Regression("x"), 0.9), y + X["x"] * T / 150, X).coefficients()
    assert_allclose(found["estimate"][[20, 280]], 3 + np.array([20, 280]) / 150, atol=0.4)
