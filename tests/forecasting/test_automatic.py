"""The automatic model finds a known structure, and says so in a form that can be stated."""

import re

import numpy as np
import pandas as pd
import pytest
from fitting import grid, paths, quiet_fit

import dqlm
from dqlm import Model, Seasonal, Trend

STEPS = np.arange(132)
WAVE = np.sin(STEPS * np.pi / 6)


def monthly(values):
    return pd.Series(values, pd.date_range("2010", periods=len(values), freq="MS"))


@pytest.mark.parametrize(
    ("signal", "order", "periods"),
    [(0 * WAVE, 1, []), (0.3 * STEPS, 2, []), (4 * WAVE, 1, [12]), (4 * WAVE - STEPS / 3, 2, [12])],
    ids=["noise", "slope", "season", "both"],
)
def test_trend_and_season(signal, order, periods):
    found = 0
    for seed in range(4):
        y = monthly(signal[:120] + np.random.default_rng(seed).standard_normal(120))
        fit = quiet_fit(Model(), y, method="filter")
        orders = [term.order for term in fit.model.components if isinstance(term, Trend)]
        seasons = [term.period for term in fit.model.components if isinstance(term, Seasonal)]
        found += (orders, seasons) == ([order], periods)
        median = grid(fit.forecast(12).to_frame(), "value")[:, 1]
        assert np.abs(median - signal[120:]).mean() < 0.8
    assert found >= 3


def test_a_weekly_pattern_in_daily_data():
    days = pd.date_range("2024-01-01", periods=147)
    signal = 5.0 * (days.day_of_week >= 5)
    y = pd.Series(signal + np.random.default_rng(0).standard_normal(147), days)[:140]
    median = grid(quiet_fit(Model(), y).forecast(7).to_frame(), "value")[:, 1]
    np.testing.assert_allclose(median, signal[140:], atol=1)


def test_growth_is_logged_and_the_summary_states_the_model():
    noise = np.random.default_rng(0).standard_normal(132)
    y = monthly(np.exp(0.03 * STEPS + 0.3 * WAVE + 0.05 * noise))
    fit = quiet_fit(Model(), y)
    assert fit.model.transform == "log"
    written = re.search(r"^Model +(.*?)^\S", fit.summary(), re.M | re.S)[1]
    stated = eval(written, {name: getattr(dqlm, name) for name in ("Model", "Trend", "Seasonal")})
    np.testing.assert_allclose(paths(quiet_fit(stated, y)), paths(fit))
