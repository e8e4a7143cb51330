"""Censored values and leading indicators, against the laws that made the data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import dqlm
from dqlm.forecasting.wrappers.censoring import Bounds, drawn
from dqlm.forecasting.wrappers.indicators import find_lags

DAYS = pd.date_range("2023-01-02", periods=400)
CENSORED, LED = dqlm.Model(censored="out"), dqlm.Model(past_regressors="visits")


def forecast(model, y, horizon=1, **columns):
    table = pd.DataFrame({"id": "a", "time": DAYS[: len(y)], "y": y, **columns})
    panel = dqlm.Panel(table, value="y", regressors=list(columns), threads=1)
    return panel.forecast(model, horizon).to_frame().value.to_numpy().reshape(horizon, 3)


def test_draws_follow_the_logistic_law_beyond_the_bound():
    z, sides = np.resize([np.log(4), -np.log(4)], (1, 3000)), 1.0 * (np.arange(3000) % 3 == 2)[None]
    bounds = Bounds(sides, np.full(z.shape, 0.5), np.full(z.shape, 0.5))
    found = drawn(z, bounds, np.zeros_like, tuned=0)
    assert_allclose(found[sides == 0], z[sides == 0])
    shares = (stats.logistic.cdf(found[sides == 1]) - stats.logistic.cdf(0.5)) / stats.logistic.sf(
        0.5
    )
    assert stats.kstest(shares, "uniform").statistic < 0.015  # The last 1% at each end is left out.


def test_demand_is_recovered_from_sales_that_the_stock_caps():
    demand = np.random.default_rng(0).normal(100, 10, 400)
    sales = np.minimum(demand, 106)
    # A sample quantile of 400 such values has an sd near 0.9.
    assert_allclose(forecast(CENSORED, sales, out=demand > 106)[0], [87.2, 100, 112.8], atol=3)
    assert forecast(dqlm.Model(), sales)[0, 2] < 108


def test_demand_that_nearly_always_sells_out_is_found_and_doubted():
    demand = np.random.default_rng(0).normal(100, 10, 400)
    with pytest.warns(dqlm.FitWarning, match="Most of the latest values are censored"):
        found = forecast(CENSORED, np.minimum(demand, 90), out=demand > 90)
    assert_allclose(found[0], [87.2, 100, 112.8], atol=6)


def test_an_effect_that_stock_outs_hide_is_recovered():
    rng = np.random.default_rng(1)
    promotion = rng.random(400) < 0.2
    demand = rng.normal(100, 10, 400) + 40 * promotion
    promotion[-2:], demand[-2:] = [False, True], np.nan
    table = {"promotion": 1.0 * promotion, "out": demand > 138}
    medians = forecast(CENSORED, np.minimum(demand, 138), 2, **table)[:, 1]
    whole = forecast(dqlm.Model(), demand, 2, promotion=table["promotion"])[:, 1]
    assert_allclose(medians, whole, atol=5)  # Over seeds the difference has an sd of 1.8.


@pytest.mark.parametrize("marks", [(True, False), (1, 0), ("yes", "no"), ("TRUE", None), ("x", "")])
def test_an_empty_shelf_says_nothing_however_it_is_marked(marks):
    demand, is_out = np.random.default_rng(2).normal(1000, 30, 100).round(), np.arange(100) > 96
    found = forecast(CENSORED, demand * ~is_out, out=[marks[not each] for each in is_out])
    assert_allclose(found[0], [962, 1000, 1038], atol=15)


def test_only_a_fall_that_is_not_marked_is_named():
    sales = np.append(np.random.default_rng(2).normal(1000, 30, 60), [90, 80, 100])
    with warnings.catch_warnings(action="error"):
        forecast(CENSORED, sales, out=sales < 500)
    with pytest.warns(dqlm.FitWarning, match="last 2 values fell suddenly to 90,"):
        forecast(CENSORED, sales, out=sales == 90)


def test_a_mark_that_is_neither_yes_nor_no_is_named():
    with pytest.raises(dqlm.InputError, match=r"true or false.*'2'"):
        CENSORED.fit([3.0, 4, 5], {"out": [0, 2, 1]})


def test_a_backtest_scores_no_censored_value():
    y = np.random.default_rng(3).normal(100, 10, 60)
    is_out = np.arange(60) % 10 == 9
    result = dqlm.backtest(CENSORED, np.where(is_out, 0, y), {"out": is_out}, origins=20)
    assert set(result.scores().forecasts) == {18}


def visits_and_sales(steps=400, lag=3, seed=0):
    rng = np.random.default_rng(seed)
    visits = 1000 * np.exp(signal.lfilter([1], [1, -0.5], rng.normal(0, 0.2, steps + lag)))
    return visits[lag:], visits[:-lag] / 10 + rng.normal(0, 3, steps)


def test_an_indicator_sharpens_the_forecast_as_far_as_it_leads():
    visits, sales = visits_and_sales()
    found = forecast(LED, sales, 6, visits=visits)
    assert_allclose(found[:3, 1], visits[-3:] / 10, atol=3)
    widths = np.ptp(found, axis=1) / 2.56
    assert_allclose(widths[:3], 3, rtol=0.35)
    # Later, the visits' own error counts: a fifth or so of the level.
    assert_allclose(widths[3:] / found[3:, 1], [0.2, 0.224, 0.229], rtol=0.3)


def test_no_forecast_sees_an_indicator_after_its_origin():
    visits, sales = visits_and_sales(200)
    other = np.where(np.arange(200) > 190, 3 * visits, visits)
    first, second = (
        dqlm.backtest(LED, sales, {"visits": x}, horizon=5, origins=8, baselines=False).to_frame()
        for x in (visits, other)
    )
    is_early = first.origin <= first.origin.min() + 3
    assert_allclose(first.value[is_early], second.value[is_early])
    assert not np.allclose(first.value[~is_early], second.value[~is_early])


def test_lags_are_found_and_not_invented():
    x, noise = np.random.default_rng(4).normal(size=(2, 40, 300))
    assert find_lags(x[:1], (np.roll(x, 2, 1) - np.roll(x, 9, 1) / 2 + noise / 2)[:1]) == [2, 9]
    assert sum(bool(find_lags(a[None], b[None])) for a, b in zip(x, noise, strict=True)) <= 4


@pytest.mark.parametrize("model", [CENSORED, LED], ids=["censored", "led"])
def test_a_saved_tracker_goes_on_as_one_that_took_all_at_once(model, tmp_path):
    visits, demand = visits_and_sales(130)
    X = pd.DataFrame({"visits": visits} if model is LED else {"out": demand > 115}, DAYS[:130])
    y = pd.Series(demand if model is LED else np.minimum(demand, 115), DAYS[:130])
    fit = model.fit(y[:100], X[:100])
    whole, parts = dqlm.Tracker.from_fit(fit), dqlm.Tracker.from_fit(fit)
    rows = whole.update(y[100:], X[100:])
    for stop in range(103, 131, 3):
        parts.save(tmp_path / "state")
        parts = dqlm.Tracker.load(tmp_path / "state")
        expected = rows.one_step[rows.time == DAYS[stop - 3]]
        assert_allclose(parts.forecast(1).to_frame().value, expected)
        parts.update(y[:stop], X[:stop])
    assert_allclose(parts.forecast(5).to_frame().value, whole.forecast(5).to_frame().value)


def test_a_young_series_gets_the_panels_indicator():
    tables = [
        pd.DataFrame(
            {"id": n, "time": DAYS[:150], "y": (1 + n) * sales, "visits": (1 + n) * visits}
        )
        for n, (visits, sales) in enumerate(visits_and_sales(150, seed=n) for n in range(8))
    ]
    table = pd.concat([tables[0][-12:], *tables[1:]])
    panel = dqlm.Panel(table, value="y", past_regressors=["visits"], threads=1)
    found = panel.forecast(dqlm.Model(quantiles=0.5), 3, pool=True).to_frame().value[:3]
    assert_allclose(found, tables[0].visits[-3:] / 10, atol=6)
