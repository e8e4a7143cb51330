"""The automatic forecast beyond 0.99."""

import numpy as np
import pandas as pd
import pytest
from forecasts import Forecasts
from numpy.testing import assert_allclose
from scipy import signal, stats

import dqlm
from dqlm import pareto


def forecasts(rows, levels, horizon=1):
    """(series, steps, levels)."""
    rows = np.atleast_2d(rows)
    ids, times = np.indices(rows.shape).reshape(2, -1)
    table = pd.DataFrame({"id": ids, "time": times, "y": rows.ravel()})
    panel = dqlm.Panel(table, id="id", time="time", value="y", threads=1)
    frame = panel.forecast(dqlm.Model(quantiles=levels), horizon).to_frame()
    return frame["value"].to_numpy().reshape(len(rows), horizon, -1)


@pytest.mark.parametrize(
    ("law", "error"),
    [(stats.expon(), 0.4), (stats.uniform(), 5e-4), (stats.norm(), 0.12), (stats.pareto(2), 6)],
)
def test_the_thousandth_of_noise_is_its_own(law, error):
    found = forecasts(law.rvs((8, 5000), random_state=0), [0.999])
    assert found.mean() == pytest.approx(law.ppf(0.999), abs=3 * error / 8**0.5)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_random_spikes_set_the_quantile_that_they_pass(noise):
    rng = np.random.default_rng(2)
    y = np.where(rng.random((3, 600)) < 0.06, 1000, 0.001) * rng.normal(1, noise, (3, 600))
    assert_allclose(forecasts(y, [0.99], 24), 1000, rtol=0.08)


@pytest.mark.parametrize(("steps", "spikes"), [(50, 2), (100, 3)])
def test_a_spike_that_has_come_twice_is_no_mistake(steps, spikes):
    rng = np.random.default_rng(2)
    y = np.tile(np.where(np.arange(steps) < spikes, 1000, 0.001), (12, 1))
    found = forecasts(rng.permuted(y, axis=1) * rng.normal(1, 0.01, y.shape), [0.99])
    assert np.count_nonzero(found < 900) <= 1
    assert np.median(found) == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("steps", [70, 130])
def test_a_few_spikes_in_a_short_series_do_so_too(steps):
    y = np.full((12, steps), 0.001)
    y[:, : round(0.06 * steps)] = 1000
    found = forecasts(np.random.default_rng(2).permuted(y, axis=1), [0.99])
    assert_allclose(found, 1000, rtol=0.3)


def test_spikes_that_recur_are_not_expected_between():
    y = np.random.default_rng(0).normal(100, 2, 605) + 500 * (np.arange(605) % 30 == 14)
    found = forecasts(y, [0.99], 12)[0, :, 0]
    assert found[9] > 590
    assert np.delete(found, 9).max() < 200


def test_a_load_that_stops_at_its_limit_is_not_forecast_beyond_it():
    rng = np.random.default_rng(0)
    is_busy = np.repeat(np.arange(400) % 2, rng.geometric(np.tile([0.03, 0.15], 200)))[:4000]
    y = np.where(is_busy, 100 - rng.exponential(8, 4000), rng.exponential(0.5, 4000))
    assert 95 < forecasts(y, [0.99, 0.999], 100).max() < 102


def test_a_wandering_series_has_the_tail_of_its_steps():
    rng, levels = np.random.default_rng(0), [0.5, 0.99, 0.9995]
    for law in stats.norm(), stats.t(3):
        Q = forecasts(law.rvs((6, 3000), random_state=rng).cumsum(axis=1), levels)[:, 0]
        ratio = np.mean((Q[:, 2] - Q[:, 0]) / (Q[:, 1] - Q[:, 0]))
        assert ratio == pytest.approx(law.ppf(0.9995) / law.ppf(0.99), rel=0.2)


def test_the_tail_of_returns_follows_their_spread():
    """The law of all 500 values would give a quantile that does not."""
    shocks = np.random.default_rng(0).standard_t(6, (500, 24)) / 1.5**0.5
    variance, returns = np.ones(24), []
    for shock in shocks:
        returns.append(variance**0.5 * shock)
        variance = 0.02 + 0.08 * returns[-1] ** 2 + 0.9 * variance
    found, climate = forecasts(np.transpose(returns), [0.01]).ravel(), np.quantile(returns, 0.01, 0)
    own = [pareto.quantiles(y, np.array([0.01]))[0] for y in np.transpose(returns)]
    slope = np.polyfit(np.log(variance**0.5 / -climate), np.log(found / climate), 1)[0]
    assert slope > 0.6
    assert np.count_nonzero(np.isclose(found, own, rtol=1e-6)) <= 3


def test_far_quantiles_depend_on_neither_units_nor_horizon_nor_each_other():
    y = stats.t(4).rvs(800, random_state=1)
    alone = forecasts(y, [0.9999])[0, 0, 0]
    assert forecasts(1e6 * y, [0.001, 0.5, 0.9999], 7)[0, 0, 2] == pytest.approx(1e6 * alone)


def stated(components, y, levels, horizon=1, fitted=(0.1, 0.5, 0.9), **options):
    model = dqlm.Model(components, fitted, **options)
    frame = Forecasts(model, y, method="ep").forecast(horizon, quantiles=levels).to_frame()
    return frame["value"].to_numpy().reshape(horizon, -1)


@pytest.mark.parametrize("fitted", [(0.1, 0.5, 0.9), (0.001, 0.999), (0.5,)])
@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.t(3)])
def test_a_stated_model_learns_its_tail_whichever_levels_were_fitted(law, fitted):
    samples = law.rvs((20, 3000), random_state=3)  # The mean ratio's sd is about 0.12.
    found = [stated(dqlm.Trend(), y, 0.999, fitted=fitted).item() for y in samples]
    assert 0.6 < law.sf(found).mean() / 0.001 < 1.6


@pytest.mark.parametrize("fitted", [(0.1, 0.5, 0.9), (0.001, 0.999)])
@pytest.mark.parametrize("trend", [dqlm.Trend(), dqlm.Trend(evolution=0)], ids=repr)
def test_a_stated_trend_keeps_a_hard_edge(trend, fitted):
    """The chance beyond the 0.001 quantile of 3,000 values has an sd of under 0.0006."""
    samples = stats.uniform().rvs((6, 3000), random_state=3)
    low, high = np.vstack([stated(trend, y, [0.001, 0.999], 1, fitted) for y in samples]).T
    assert_allclose([low.mean(), 1 - high.mean()], 0.001, atol=5e-4)
    assert max(-low.min(), high.max() - 1) < 1e-3


def test_it_gives_the_edge_up_when_the_level_starts_to_move():
    rng = np.random.default_rng(0)
    fit = dqlm.Model(dqlm.Trend(), [0.05, 0.5, 0.95]).fit(rng.exponential(size=5000))
    later = rng.exponential(size=800) - 0.05
    whole, pieces = (dqlm.Tracker.from_fit(fit) for _ in range(2))
    lows = whole.update(later)["one_step"].to_numpy()[::3]
    assert np.ptp(lows[:2]) == 0 < np.ptp(lows[100:102])  # The climate's, and then the filters'
    assert lows[-200:].mean() == pytest.approx(0, abs=0.03)
    parts = [pieces.update(part)["one_step"].to_numpy()[::3] for part in np.split(later, 20)]
    assert_allclose(np.concatenate(parts), lows, atol=1e-9)


def river(days, rng):
    """Its log rises in sudden floods and falls back within weeks."""
    floods = rng.exponential(1, days) * (rng.random(days) < 0.08)
    season = 0.7 * np.cos(2 * np.pi * np.arange(days) / 365.25)
    logs = signal.lfilter([1], [1, -0.9], floods + 0.03 * rng.normal(size=days))
    return 100 * np.exp(season + 0.6 * logs)


def test_a_trend_through_a_river_forecasts_the_months_own_floods():
    y, terms = river(200_000, np.random.default_rng(0)), dqlm.Trend() + dqlm.Seasonal(365.25, 2)
    is_then = np.abs((np.arange(len(y)) - 8060 + 182) % 365.25 - 182) < 15
    found = stated(terms, y[:8000], [0.5, 0.99], 60, transform="log")[-1]
    assert_allclose(found, np.quantile(y[is_then], [0.5, 0.99]), rtol=0.35)


def test_a_random_walk_has_no_climate():
    y = np.random.default_rng(0).normal(size=500).cumsum()
    low, high = stated(dqlm.Trend(), y, [0.1, 0.9], 5000)[-1]
    assert high - low == pytest.approx(2 * 1.28 * 5000**0.5, rel=0.25)


def test_errors_that_multiply_leave_a_forecast_with_a_mean():
    y = np.r_[np.zeros(40), 900, 1100, 1000, 950, 1050, 1000]
    fit = dqlm.Model(dqlm.Trend(), transform="log1p").fit(y)
    last = fit.forecast(26).shortfall(0.99).iloc[-1]
    assert 1100 < last["value"] < last["shortfall"] < 25 * 1100
