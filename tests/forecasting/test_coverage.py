"""Forecast quantiles hold their share of simulated futures, 1 to 12 steps ahead.

Each series is forecast once and has many futures, drawn from its true state. So the only
Monte Carlo error that matters is that between series, which the tolerances measure.
"""

import numpy as np
import pytest
from fitting import METHODS, grid
from forecasts import Forecasts

from dqlm import Autoregressive, Model, Trend, scores

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
STEPS, HORIZON, FUTURES, SERIES = 120, 12, 400, 16
BIAS = 0.03
"""How far a share may be out, beyond three standard errors."""


def simulate(kind, rng):
    """A past, and futures (FUTURES, HORIZON) that continue it."""
    shocks = rng.standard_normal((2, FUTURES, STEPS + HORIZON))
    shocks[:, :, :STEPS] = shocks[:, :1, :STEPS]
    level, noise = 0.2 * shocks[0].cumsum(axis=1), shocks[1]
    if kind == "skewed":
        noise = np.exp(0.8 * noise)
    for t in range(1, STEPS + HORIZON if kind == "correlated" else 0):
        noise[:, t] += 0.7 * noise[:, t - 1]
    y = level + noise
    y[:, STEPS - 20 :] += 15 * (kind == "shifted")
    if kind == "sparse":
        y = (shocks[0] > 0.67) * np.ceil(3 * np.abs(noise))
    past = y[0, :STEPS].copy()
    wild = {"wild first": [0], "wild last": [-1], "three wild": [0, 60, -1]}.get(kind, [])
    past[wild] += [300, -200, 400][: len(wild)]
    if kind == "missing":
        past[(rng.random(STEPS) < 0.25) | (np.arange(STEPS) >= STEPS - 3)] = np.nan
    return past, y[:, STEPS:]


def study(kind, components, method="filter", series=SERIES):
    """Futures (series, FUTURES, HORIZON, 1) and their forecasts (series, 1, HORIZON, LEVELS)."""
    rng, model = np.random.default_rng(0), Model(components, LEVELS)
    pasts, futures = zip(*(simulate(kind, rng) for _ in range(series)), strict=True)
    fits = (Forecasts(model, past, method=method) for past in pasts)
    forecasts = [grid(fit.forecast(HORIZON).to_frame(), "value") for fit in fits]
    return np.array(futures)[..., None], np.array(forecasts)[:, None]


def assert_calibrated(futures, forecasts):
    """With ties, a level need only lie between the shares below and at or below."""
    for sign, hits in ((1, futures < forecasts), (-1, futures <= forecasts)):
        shares = hits.mean(axis=1)
        error = shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
        np.testing.assert_array_less(sign * (shares.mean(axis=0) - LEVELS), BIAS + 3 * error)


def excess_loss(futures, forecasts):
    """The median over series of the pinball loss, relative to that of the true quantiles."""
    truth = np.moveaxis(np.quantile(futures[..., 0], LEVELS, axis=1, keepdims=True), 0, -1)
    ours, best = (scores.pinball(futures, q, LEVELS).mean((1, 2, 3)) for q in (forecasts, truth))
    return np.median(ours / best)


KINDS = ("normal", "skewed", "correlated", "missing", "sparse", "wild first", "wild last")


@pytest.mark.parametrize("automatic", [True, False], ids=["automatic", "stated"])
@pytest.mark.parametrize("kind", KINDS)
def test_quantiles_are_calibrated_and_sharp(kind, automatic):
    stated = Trend() + Autoregressive(0.7) if kind == "correlated" else Trend()
    results = study(kind, None if automatic else stated)
    assert_calibrated(*results)
    # Not knowing the level costs even the optimal filter about 8% one step ahead.
    assert excess_loss(*results) < 1.2


@pytest.mark.parametrize("method", [method for method in METHODS if method != "filter"])
def test_every_engine_is_calibrated(method):
    assert_calibrated(*study("skewed", Trend(), method, series=8))


def test_several_wild_values_do_not_move_a_stated_model():
    results = study("three wild", Trend())
    assert_calibrated(*results)
    assert excess_loss(*results) < 1.2


def test_the_automatic_model_forgets_a_level_shift():
    results = study("shifted", None)
    assert_calibrated(*results)
    assert excess_loss(*results) < 1.2


def test_a_stated_level_follows_a_shift_and_errs_wide():
    futures, forecasts = study("shifted", Trend())
    assert scores.coverage(futures[..., 0], forecasts[..., 0], forecasts[..., -1]) > 0.9
    assert np.abs(forecasts[:, 0, 0, 2] - futures[:, :, 0, 0].mean(axis=1)).max() < 3
