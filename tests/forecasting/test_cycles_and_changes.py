"""Series whose right forecast is known: odd cycles, calendars, and sudden changes."""

import holidays
import numpy as np
import pandas as pd
import pytest
from commands import cli  # noqa: F401
from fitting import grid
from forecasts import Forecasts
from numpy.testing import assert_allclose
from scipy import stats

import dqlm
from dqlm import Automatic, Model, Regression, Trend


def noisy(truth, index, sd, seed=0):
    return pd.Series(truth + np.random.default_rng(seed).normal(0, sd, len(index)), index)


def ahead(y, horizon, model=None):
    return grid(Forecasts(model or Model(), y).forecast(horizon).to_frame(), "value")


@pytest.mark.parametrize("days", [17, 21, 28])
def test_a_few_weeks_of_noise_are_covered_as_stated(days):
    values = np.random.default_rng(days).normal(100, 10, (200, days))
    table = pd.DataFrame(values.T, pd.date_range("2024-03-01", periods=days)).stack()
    panel = dqlm.Panel(table.rename_axis(["time", "id"]).rename("y").reset_index(), id="id")
    low, _, high = panel.forecast(Model(), 1).to_frame().value.to_numpy().reshape(-1, 3).T
    covered = stats.norm(100, 10).cdf(high) - stats.norm(100, 10).cdf(low)
    assert covered.mean() == pytest.approx(0.8, abs=0.04)
    assert np.quantile(covered, 0.02) > 0.5


@pytest.mark.parametrize(
    ("step", "steps", "cycle", "sd"),
    [
        ("h", 700, np.linspace(10, 90, 29), 1),
        ("D", 300, np.r_[300, [100] * 13], 3),
        ("D", 300, np.r_[50, 50, [100] * 7], 3),
        ("MS", 77, np.r_[0, 0, 0, 0, 0, 0, 400], 0),
        ("5min", 1500, np.r_[[80] * 3, [20] * 14], 2),
    ],
    ids=["batch job", "payday", "shifts", "reorder", "cron"],
)
def test_a_cycle_that_the_calendar_does_not_have(step, steps, cycle, sd):
    truth = np.resize(cycle, steps + len(cycle))
    found = ahead(
        noisy(truth[:steps], pd.date_range("2020", periods=steps, freq=step), sd), len(cycle)
    )
    assert_allclose(found[:, 1], truth[steps:], atol=0.03 * np.ptp(cycle))
    assert np.ptp(found, axis=1).mean() < 5 * sd + 0.05 * np.ptp(cycle)


def test_a_cycle_that_has_grown_shorter_is_followed():
    day = 50 + 10 * np.sin(np.arange(24) * np.pi / 12) + 5 * (np.arange(24) == 7)
    truth = np.r_[np.tile(day, 25), np.tile(day[:22], 16)]
    y = noisy(truth, pd.date_range("2024", periods=len(truth), freq="h"), 0.1)
    assert np.abs(ahead(y[:-44], 44)[:, 1] - truth[-44:]).mean() < 0.5


def test_a_high_but_ordinary_last_value_leaves_the_tails_near_the_laws():
    found = []
    for seed in range(8):
        y = np.append(np.random.default_rng(seed).normal(size=300), 2.8)
        found.append(ahead(50 + y, 1, Model(quantiles=[0.01, 0.99]))[0] - 50)
    assert np.abs(found).max() < 2 * stats.norm.ppf(0.99)


def test_a_month_follows_its_weekdays():
    months = pd.date_range("2017", periods=77, freq="MS")
    days = months.to_numpy().astype("M8[D]")
    truth = 50.0 * np.busday_count(days[:-1], days[1:])
    y = noisy(truth[:70], months[:70], 5)
    assert_allclose(ahead(y, 6)[:, 1], truth[70:], atol=10)
    parts = Forecasts(Model(), y).forecast(12).components().groupby("component").value.mean()
    assert parts["level"] == pytest.approx(truth.mean(), rel=0.01)


def test_a_holidays_reach_is_learned():
    index = pd.date_range("2018-01-01", "2023-04-30")
    easters = pd.DatetimeIndex(
        [pd.Timestamp(y, 1, 1) + pd.offsets.Easter() for y in range(2018, 2024)]
    )
    distances = (index.to_numpy()[:, None] - easters.to_numpy()) / np.timedelta64(1, "D")
    truth = 500 - 350.0 * ((distances >= -9) & (distances <= 6)).any(axis=1)
    found = ahead(noisy(truth, index, 10)[:-40], 40, Model(dqlm.Holidays(easters)))
    assert_allclose(found[:, 1], truth[-40:], atol=20)


@pytest.mark.parametrize("first", [Automatic(), Trend()], ids=repr)
def test_two_holidays_on_one_day_have_the_effect_of_one(first):
    index = pd.date_range("2023-01-01", "2027-12-27")
    us = holidays.US(years=range(2023, 2029))
    truth = 100 - 60.0 * np.array([day in us for day in index])
    found = ahead(noisy(truth, index, 2)[:-6], 6, Model(first + dqlm.Holidays("US")))
    assert_allclose(found[:, 1], [100, 100, 40, 40, 100, 100], atol=6)


@pytest.mark.parametrize("step", ["h", "D"])
def test_two_values_at_a_new_level_leave_both_levels_open(step):
    y = noisy(np.r_[[100.0] * 400, 200, 200], pd.date_range("2023", periods=402, freq=step), 3)
    low, middle, high = ahead(y, 12, Model(quantiles=[0.05, 0.5, 0.95])).T
    assert (low[2:] < 115).all()
    assert (high > 195).all()
    assert ((middle > 95) & (middle < 215)).all()
    assert middle[-1] < middle[0] + 5


def test_noise_that_has_grown_is_covered_at_its_new_size():
    sd, found = np.r_[[0.1] * 135, [20] * 15], []
    for seed in range(8):
        found.append(ahead(np.random.default_rng(seed).normal(100, sd), 1)[0])
    assert_allclose(np.mean(found, axis=0), [74, 100, 126], atol=9)
    assert np.ptp(found) < 130


def test_the_fit_has_the_year_that_the_forecast_found():
    index = pd.date_range("2010-01-01", periods=3840)
    truth = 20 + 6 * np.cos(2 * np.pi * index.day_of_year.to_numpy() / 365.25)
    fit = Model().fit(noisy(truth, index, 4)[:3650])
    last = [
        each.to_frame().query("quantile == 0.5").iloc[-1]
        for each in (fit.project(190), fit.forecast(190))
    ]
    assert [last[0].estimate, last[1].value] == pytest.approx([truth[-1]] * 2, abs=1.5)
    assert "Try a season" not in str(fit.summary())


def test_a_cyclic_spline_keeps_december_apart_from_january():
    month = np.arange(120) % 12 + 1
    y = 100 + 50.0 * (month == 12) + np.random.default_rng(0).normal(size=120)
    fit = Model(Trend() + Regression(formula="cc(month, df=12)", static=True)).fit(
        y, {"month": month}
    )
    assert_allclose(fit.forecast(2, {"month": [12, 1]}).to_wide()["q0.5"], [150, 100], atol=2)


def test_a_running_total_far_ahead_is_its_increments_added_up():
    total = np.random.default_rng(0).poisson(40, 300).cumsum()
    found = ahead(total, 10_000)
    assert (found[:, 1] - total[-1]) / np.arange(1, 10_001) == pytest.approx(40, rel=0.1)
    assert_allclose(found[:50], ahead(total, 50))


def test_an_event_with_no_effect_changes_nothing():
    gas = dqlm.datasets.uk_gas()
    assert_allclose(
        ahead(gas, 4, Model(Automatic() + dqlm.Pulse("1987-04", 0))), ahead(gas, 4), rtol=1e-6
    )


def test_a_custom_block_with_a_trends_matrices_is_that_trend():
    nile = dqlm.datasets.nile()
    custom, trend = (
        Model(term).fit(nile) for term in (dqlm.Custom([1, 0], [[1, 0.9], [0, 0.9]]), Trend(2, 0.9))
    )
    pd.testing.assert_frame_equal(custom.to_frame(), trend.to_frame())


def test_the_weights_add_up_and_name_what_is_trusted(cli):  # noqa: F811
    rng, index = np.random.default_rng(0), pd.date_range("2024", periods=1000, freq="h")
    y = pd.Series(50.0 * (index.hour == 9) + rng.normal(size=1000), index)
    fit = Model().fit(y, method="filter")
    weights = fit.forecast(24).weights()
    assert list(weights) == ["horizon", "expert", "weight"]
    assert_allclose(weights.groupby("horizon").weight.sum(), 1)
    at_nine = weights.query("horizon == 18").set_index("expert").weight
    assert at_nine[["last value", "mean", "histogram"]].sum() < 0.01
    assert "Forecasts trust most: 1 step ahead, the" in " ".join(str(fit.summary()).split())
    y.rename("y").rename_axis("time").to_csv("y.csv")
    assert_allclose(
        cli("forecast y.csv --horizon 24 --weights").frame.weight, weights.weight, atol=1e-6
    )
    assert list(Model(Trend()).fit(y).forecast(1).weights().expert) == ["stated model"]
