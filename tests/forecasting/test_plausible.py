"""Inputs that invite an absurd forecast. Each gets a sensible one, or a warning with the cause."""

import warnings

import awkward_series
import numpy as np
import pandas as pd
import plausibility
import pytest
from commands import cli  # noqa: F401
from fitting import expecting, quiet_fit
from forecasts import Forecasts
from scipy import signal

import dqlm
from dqlm import Automatic, Model, Seasonal, Shock, Step, Tracker, Trend

BASE, T = np.random.default_rng(0).normal(100, 3, 100), np.arange(100)
TAILS = [0.01, 0.5, 0.99]
SIX = [6272, 1024, 1792, 49344, 7488, 40064]


def dated(values, freq):
    return pd.Series(values, pd.date_range("2016-01-01", periods=len(values), freq=freq), float)


def table(forecast):
    return forecast.to_frame()["value"].to_numpy().reshape(len(forecast.times), -1)


def automatic_forecast(y, horizon):
    return table(Forecasts(Model(), y).forecast(horizon))


def doubts(make, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make(*arguments)
    assert all(each.filename == __file__ for each in caught)
    return " ".join(str(each.message) for each in caught)


def one_steps(tracker, values):
    return tracker.update(values)["one_step"].to_numpy().reshape(len(values), -1)


@pytest.mark.parametrize(
    ("effect", "steps"), [(100, [60]), (4000, [3, 10, 60]), (900, [40, 41, 42])]
)
def test_a_declared_promotion_is_learned(effect, steps):
    x = 1.0 * np.isin(T, steps)
    Q = table(Model().fit(BASE + effect * x, {"x": x}).forecast(2, {"x": [1, 0]}))
    np.testing.assert_allclose(Q[:, 1], [100 + effect, 100], rtol=0.07)
    assert Q[1, 2] - Q[1, 0] < 12


@pytest.mark.parametrize("first", [Automatic(), Trend()])
@pytest.mark.parametrize(("event", "size"), [(Step(99), 400), (Shock(98), 4000)])
def test_a_declared_change_at_the_end_is_taken_whole(first, event, size):
    Q = table(Model(first + event).fit(BASE + size * (event.at <= T)).forecast(1))
    np.testing.assert_allclose(Q, 100 + size, rtol=0.05)


@pytest.mark.parametrize("first", [Automatic(), Trend()])
@pytest.mark.parametrize("term", [dqlm.Pulse(60), dqlm.Regression(static=True)])
def test_a_declared_pulse_gets_its_whole_effect(first, term):
    fit = Model(first + term).fit(BASE + 4000 * (T == 60), {"x": 1.0 * (T == 60)})
    effect = fit.coefficients().query("quantile == 0.5").iloc[-1]
    assert 3950 < effect["lower"] < 4000 < effect["upper"] < 4050


def test_two_wild_values_at_the_end_are_a_new_level_and_one_is_an_outlier():
    one, two = (table(Model().fit(BASE + 400 * (n <= T)).forecast(1))[0, 1] for n in (99, 98))
    assert (one, two) == pytest.approx((100, 500), rel=0.05)


@pytest.mark.parametrize("noise", [0, 3])
@pytest.mark.parametrize(
    ("cycle", "freq"), [([0] * 11 + [200], "MS"), ([100] * 51 + [400], "W"), ([9, 9, 9, 700], "QS")]
)
def test_a_peak_that_comes_every_year_is_forecast(cycle, freq, noise):
    y = np.tile(cycle, 5)[:-1] * (
        1 + noise / 100 * np.random.default_rng(1).normal(size=5 * len(cycle) - 1)
    )
    Q = automatic_forecast(dated(y, freq), 2)
    np.testing.assert_allclose(Q[0], cycle[-1], rtol=0.15)
    assert Q[1, 1] == pytest.approx(cycle[0], abs=1, rel=0.05)


def test_a_weekly_peak_keeps_its_week_through_a_53rd_and_in_a_saved_tracker(tmp_path):
    y = dated(np.random.default_rng(2).normal(100, 3, 300), "W")
    y[y.index.isocalendar().week == 20] += 300
    Tracker.from_fit(Model().fit(y[:"2020-10"], method="filter")).save(tmp_path / "state")
    frame = Tracker.load(tmp_path / "state").forecast(40).to_wide()
    assert frame.loc[frame["q0.5"] > 300, "time"].dt.isocalendar().week.tolist() == [20]


def test_spikes_at_random_make_no_peak():
    rng = np.random.default_rng(3)
    for _ in range(3):
        y = dated(rng.normal(100, 3, 130) + 300 * (rng.random(130) < 0.15), "W")
        assert automatic_forecast(y, 52)[:, 1].max() < 200


@pytest.mark.parametrize("sales", [[48, 52, 55, 47, 50, 53], [1350, 1417, 1171, 1188]])
def test_a_launch_leaves_its_zeros_behind(sales):
    low, middle, _ = table(Model().fit([0] * 40 + sales).forecast(1))[0]
    assert middle == pytest.approx(np.mean(sales), rel=0.1)
    assert low > middle / 2


@pytest.mark.parametrize("model", [Model(), Model(Trend()), Model(Trend(2), joint=False)])
def test_a_tracker_follows_a_new_level_however_its_values_are_chunked(model):
    fit, y = model.fit(BASE), BASE[:30] + 400
    whole, tracker = one_steps(Tracker.from_fit(fit), y), Tracker.from_fit(fit)
    np.testing.assert_allclose(whole[6:, 1], 500, rtol=0.03)
    np.testing.assert_allclose(
        np.vstack([one_steps(tracker, part) for part in np.split(y, 15)]), whole
    )


@pytest.mark.parametrize("steps", [4, 7])
def test_a_stated_fit_that_ends_in_a_new_level_forecasts_from_there(steps):
    y = BASE * np.where(100 - steps > T, 1, 0.1)
    with expecting("fell suddenly"):
        assert table(Model(Trend()).fit(y).forecast(3))[:, 1] == pytest.approx(10, abs=9)


@pytest.mark.parametrize("levels", [[0.01, 0.05], [0.05, 0.6], [0.5]])
def test_a_burst_of_volatility_at_the_end_of_a_stated_fit_is_no_new_level(levels):
    y = clustered_returns(2000, np.random.default_rng(7))[0][:, 0]
    y[-20:] = np.r_[np.tile([-8.0, 9], 8), 1, -3, -3, 11]
    middle = table(Model(Trend(), levels).fit(y).forecast(1, quantiles=0.5))
    assert abs(middle) < 2


def test_a_stated_season_that_is_too_smooth_for_its_peak_says_so():
    y, smooth = np.random.default_rng(2).normal(100, 3, 200), Model(Trend() + Seasonal(52))
    assert not doubts(smooth.fit(y).forecast, 9)
    y[51::52] = 400
    assert "every 52 steps, last at 155" in doubts(smooth.fit(y).forecast, 9)


def test_a_stated_evolution_is_not_overruled_by_a_shift():
    tracker = Tracker.from_fit(Model(Trend(), evolution=0).fit(BASE))
    assert one_steps(tracker, BASE[:10] + 400)[-1, 1] < 110


@pytest.mark.parametrize(
    ("y", "X", "transform"),
    [
        (SIX, None, None),
        (SIX[1:4], None, "log"),
        (SIX[1:4], {"a": [1, 2, 1.5], "b": [0, 0, 1]}, None),
    ],
)
def test_a_few_wild_values_do_not_explode(y, X, transform):
    fit = quiet_fit(Model(quantiles=TAILS, transform=transform), y, X, warns="too few to expect")
    with expecting("too few to show|The forecast reaches" if len(y) <= 5 else None):
        forecast = fit.forecast(8, X and {"a": [3] * 8, "b": [1] * 8})
    assert max(y) < table(forecast).max() < 25 * max(y)
    assert forecast.shortfall(0.99)["shortfall"].max() < 40 * max(y)


def test_an_epidemic_at_its_record_stays_within_reach_of_it_for_half_a_year():
    weeks = np.arange(42)
    mean = 15 + 150 * np.exp(-(((weeks - 14) / 7) ** 2)) + 1450 * np.exp(0.5 * (weeks - 41))
    y = dated(np.random.default_rng(4).poisson(mean), "W")
    fit = Model(quantiles=[0.5, 0.975]).fit(y)
    assert table(fit.forecast(26)).max() < 20 * y.max() or "reaches" in doubts(fit.forecast, 26)
    assert table(fit.forecast(26)).max() < 100 * y.max()


def test_the_first_step_after_a_long_gap_returns_to_the_series_own_range():
    rng = np.random.default_rng(5)
    y = 40 * np.exp(signal.lfilter([0.25], [1, -0.95], rng.normal(size=1500)))
    tracker = Tracker.from_fit(Model(quantiles=TAILS).fit(y[:200]))
    tracker.update(y[200:])
    tracker.update(np.full(3000, np.nan))
    ahead = table(tracker.forecast(30))
    np.testing.assert_allclose(one_steps(tracker, [50.0])[0], ahead[0])
    assert (np.abs(np.log(ahead / np.quantile(y, TAILS))) < np.log(2)).all()


def test_a_running_total_that_has_stopped_stays_where_it_is():
    total = dated(np.r_[1:41, 39:0:-1, [0] * 30].cumsum(), "D")
    Q = table(Model().fit(total).forecast(14))
    assert (Q[:, 0] == 1600).all()
    assert Q[0, 2] == 1600
    assert Q[-1, 1] < 1614  # Under one a day


@pytest.mark.parametrize("scale", [1, 0.37])
def test_a_running_total_never_falls_until_its_data_do(scale, tmp_path):
    total = scale * np.random.default_rng(6).poisson(40, 70).cumsum()
    fit = quiet_fit(Model(quantiles=TAILS), total[:60], warns="too few")
    assert (np.diff(fit.forecast(20).paths(200, seed=1), prepend=total[59]) >= 0).all()
    # The sum of 20 Poisson(40) counts has an sd of 28, and their mean is not known exactly.
    low, middle, high = (table(fit.forecast(20))[-1] - total[59]) / scale
    assert 500 < low < 740 < middle < 860 < high < 1100
    assert not doubts(fit.forecast, 2000)  # A total is meant to leave its record behind.
    Tracker.from_fit(fit).save(tmp_path / "state")
    tracker = Tracker.load(tmp_path / "state")
    np.testing.assert_allclose(one_steps(tracker, total[60:61]), table(fit.forecast(1)))
    tracker.update([np.nan])
    assert table(tracker.forecast(9)).min() >= total[60]
    tracker.update(total[[62, 40, 39, 38]])
    assert table(tracker.forecast(1))[0, 0] < total[38]


def clustered_returns(steps, rng, variance=1.0, count=1):
    """GARCH(1, 1), and the variance of the step after."""
    values = np.empty((steps, count))
    for t in range(steps):
        values[t] = np.sqrt(variance) * rng.normal(size=count)
        variance = 0.02 + 0.1 * values[t] ** 2 + 0.88 * variance
    return values, variance


@pytest.mark.parametrize("components", [None, Trend()])
def test_a_crash_widens_ten_day_paths_and_leaves_their_centre(components):
    rng = np.random.default_rng(7)
    y = clustered_returns(2000, rng)[0][:, 0]
    y[-20:] = rng.permutation([-4.0, 2.5, -6, -3, 5] * 4)
    totals = Model(components, [0.01, 0.05]).fit(y).forecast(10).paths(4000, seed=1).sum(axis=1)
    assert totals.std() > 6
    assert (totals < 0).mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("components", [None, Trend()])
def test_ten_day_risk_is_that_of_the_true_process(components):
    rng = np.random.default_rng(8)
    (y, variance), ratios = clustered_returns(3000, rng), []
    tracker = Tracker.from_fit(Model(components, [0.025, 0.5, 0.975]).fit(y[:, 0], method="filter"))
    for _ in range(16):  # One origin's ratio has an sd near 0.12.
        y, variance = clustered_returns(150, rng, variance)
        tracker.update(y[:, 0])
        true, forecast = (
            clustered_returns(10, rng, variance, 10_000)[0].sum(0),
            tracker.forecast(10),
        )
        found, edge = forecast.shortfall(0.025).iloc[-1], np.quantile(true, 0.025)
        ratios.append([found["total"] / edge, found["total_shortfall"] / true[true < edge].mean()])
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)
    sizes = np.abs(forecast.paths(4000, seed=1))
    assert np.corrcoef(sizes[:, 4], sizes[:, 5])[0, 1] > 3 / np.sqrt(4000)


def test_a_stuck_value_leaves_what_is_known_of_the_noise():
    rng = np.random.default_rng(9)
    tracker = Tracker.from_fit(Model().fit(rng.normal(100, 1, 500), method="filter"))
    low, _, high = one_steps(tracker, np.full(60_000, 100.0))[-1]
    assert 99.5 < low <= 100 <= high < 100.5
    y = rng.normal(100, 1, 600)
    low, _, high = one_steps(tracker, y).T
    assert ((low < y) & (y < high))[20:].mean() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("constant", [40, 200])
def test_a_constant_start_does_not_narrow_what_follows(constant):
    y = np.random.default_rng(11).normal(5.3, 1, (10, 12))

    def width(values):
        return np.ptp(automatic_forecast(values, 1))

    ratios = [width(np.r_[np.full(constant, 5.3), each]) / width(each) for each in y]
    assert np.median(ratios) == pytest.approx(1, abs=0.25)


def test_an_exact_line_gets_no_allowance_for_a_break():
    y = 10 - 2.3 * np.arange(120) + np.random.default_rng(10).normal(0, 0.01, 120)
    Q = table(Model(quantiles=[0.05, 0.95]).fit(y).forecast(12))
    assert Q[-1, 1] - Q[-1, 0] < 3 * 3.3 * 0.01


def test_log1p_makes_nothing_negative_of_positive_fractions():
    y = np.random.default_rng(0).exponential(0.3, 30)
    fit = quiet_fit(Model(Trend(), TAILS, transform="log1p"), y, warns="too few")
    assert table(fit.forecast(20)).min() == 0
    assert fit.to_frame()[["lower", "one_step"]].min(axis=None) >= 0


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_discount_that_forgets_its_season_is_named_with_one_that_fits(transform):
    t = np.arange(1095)
    y = dated(120 + 35 * np.sin(t / 58.1) + np.random.default_rng(11).normal(0, 7, 1095), "D")

    def fit(discount):
        terms = Trend() + Seasonal(365.25)
        return Model(terms, evolution=dqlm.Discount(discount), transform=transform).fit(y)

    text = doubts(fit(0.95).forecast, 90)
    assert "forgets faster than the season" in text
    better = fit(float(text.split("Discount(")[1].split(")")[0]))
    assert not doubts(better.forecast, 90)
    assert 50 < table(better.forecast(90)).min() < table(better.forecast(90)).max() < 200


def test_a_warning_names_the_likely_cause():
    fit = quiet_fit(Model(Trend(evolution=4), [0.5, 0.95], transform="log"), SIX, warns="too few")
    assert "rests on 6 values, on the log scale" in doubts(fit.forecast, 8)
    fit = Model().fit(BASE + 9 * np.sin(T), {"price": np.sin(T)})
    assert "cause is 'price', which is 900" in doubts(fit.forecast, 2, {"price": [0, 900]})
    assert not doubts(fit.forecast, 2, {"price": [0, 3]})

    walk = np.exp(0.3 * np.random.default_rng(12).normal(size=200).cumsum())
    tracker = Tracker.from_fit(Model(Trend(evolution=0.09), TAILS, transform="log").fit(walk))
    assert not doubts(tracker.update, np.full(900, np.nan))
    assert "the gap of 900 steps" in doubts(tracker.forecast, 1)
    assert "the gap of 900 steps" in doubts(tracker.update, walk[-1:])


def test_the_hub_table_is_checked_at_its_own_levels():
    fit = Model(Trend(evolution=1), [0.4, 0.6], transform="log").fit(dated(SIX, "W"))
    assert not doubts(fit.forecast, 8)
    assert "quantile 0.99" in doubts(fit.forecast(8).to_hub)


def test_a_stock_out_is_named_in_each_status_and_excluding_it_helps(cli):  # noqa: F811
    y = dated(np.round(BASE), "W")
    sales = {"fine": y, "out": y * (T < 97), "slow": y % 2 * (T < 97), "yearly": y * (T % 50 < 47)}
    long = pd.concat(sales, names=["id", "time"]).rename("y").reset_index()
    tracker = dqlm.PanelTracker(Model(), threads=2)
    tracker.update(long)
    with expecting("1 with warnings"):
        results = dqlm.Panel(long, threads=2).forecast(Model(), 8), tracker.forecast(8)
    for result in results:
        status = result.status().set_index("id")
        assert status.index[status["status"] != "ok"].tolist() == ["out"]
        assert "stock-out" in status["reason"]["out"]
    sales["out"].to_csv("out.csv", index_label="week", header=["y"])
    advice = cli("forecast out.csv --horizon 8").err.split("(")[-1].split(")")[0]
    after = cli(f"forecast out.csv --horizon 8 {advice}")
    assert "warning" not in after.err
    np.testing.assert_allclose(after.frame["value"], 100, atol=8)


def test_a_short_harmless_series_has_no_warning():
    assert not doubts(quiet_fit(Model(quantiles=TAILS), BASE[:8], warns="too few").forecast, 26)


def test_no_awkward_series_reaches_far_without_a_warning():
    rows = plausibility.simulated(awkward_series.SHAPES, 2, ["automatic", "Trend(), log1p"])
    assert rows.loc[~rows["warned"], "reach"].max() < plausibility.LIMIT
    automatic = rows[rows["model"] == "automatic"]
    assert automatic["warned"].mean() < 0.05
    foreseeable = ~automatic["shape"].isin(["short", "spiky", "epidemic"])
    assert automatic.loc[foreseeable, "miss"].max() < 0.2
