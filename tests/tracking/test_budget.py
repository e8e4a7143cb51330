"""One rate of false alerts for all kinds together, and one alert for one incident."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fitting import expecting
from pandas.testing import assert_frame_equal

import dqlm
from dqlm import Model, Trend, monitor
from dqlm.monitoring.charts import Charts, predictive_limits
from dqlm.monitoring.plans import error_charts
from dqlm.monitoring.profiles import Profile
from dqlm.monitoring.sources import Kind
from dqlm.series import as_series

DAY = 288


def weekly(values):
    return pd.Series(values, pd.date_range("2015-01-03", periods=len(values), freq="7D"), float)


def working_days(days, seed=0):
    """Five-minute readings near 80 from nine to six, and near 20 otherwise."""
    times = pd.date_range("2024-04-01", periods=days * DAY, freq="5min")
    level = np.where((times.hour >= 9) & (times.hour < 18), 80, 20)
    return pd.Series(level * np.random.default_rng(seed).uniform(0.9, 1.1, len(times)), times)


@pytest.mark.parametrize("shape", [-0.15, 0.0, 0.33])
def test_a_limit_is_passed_as_often_as_is_due(shape):
    """Peaks are generalised Pareto, so the true rate past each limit is known."""
    uniform = np.random.default_rng(0).random((500, 400))
    peaks = -np.log(uniform) if not shape else (uniform**-shape - 1) / shape
    limits = predictive_limits(-np.sort(-peaks)[:, :33], np.full(500, 400), np.full(500, 0.5))
    chances = np.exp(-limits) if not shape else (1 + shape * limits).clip(0) ** (-1 / shape)
    # Only at the prior's centre is it exact. Elsewhere, 32 peaks leave the shape drawn towards it.
    assert abs(math.log(400 * chances.mean() / 0.5)) < (math.log(1.75) if shape else 0.15)


def test_a_limit_ignores_the_size_of_one_outage():
    peaks = np.tile(-np.sort(-np.random.default_rng(0).exponential(size=400))[:33], (2, 1))
    peaks[1, 0] = 1e6
    usual, after = predictive_limits(peaks, np.full(2, 400), np.full(2, 0.5))
    assert after == usual


def test_alerts_past_the_budget_raise_the_limits_that_follow():
    x = np.random.default_rng(0).normal(size=(500, len(Kind)))
    empty = Charts.empty(error_charts(100, (True, False)), budget=100, rest=1, hold=26)
    due, spent = (replace(empty, incidents=np.array([0, n])).after_history(x) for n in (5, 20))
    assert (spent.state.limits[:, 0] > 1.1 * due.state.limits[:, 0]).all()


NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "poisson": lambda rng, n: rng.poisson(20, n),
    "ar": lambda rng, n: np.convolve(rng.normal(size=n), 0.9 ** np.arange(80))[:n],
}


@pytest.mark.parametrize("noise", NOISES)
def test_false_alerts_keep_to_the_budget(noise):
    y = NOISES[noise](np.random.default_rng(1), 6_500)
    alerts = monitor(y, train=500, budget=100, side="both")
    assert alerts.false_alarm_rate == pytest.approx(1 / 100)
    assert 60 / 1.5 <= len(alerts) <= 60 * 1.5  # About three Poisson errors


def test_the_stated_rate_of_quantiles_covers_every_kind():
    y = np.random.default_rng(0).normal(size=30 * DAY)
    alerts = monitor(y, train=7 * DAY, above_quantile=0.99)
    expected = alerts.false_alarm_rate * 23 * DAY
    assert "shift-down" in set(alerts.to_frame().kind)
    assert abs(len(alerts) - expected) < 3 * math.sqrt(expected)


def test_an_outage_raises_one_alert_and_is_not_learned():
    y = working_days(10)
    for day in "2024-04-06", "2024-04-09":
        y[f"{day} 09:00" : f"{day} 17:55"] /= 4  # The night's level, so no step is a jump
    alerts = monitor(y, train=2 * DAY + 28, budget="month", side="both")
    assert alerts.false_alarm_rate == pytest.approx(1 / 8766)
    found = alerts.incidents().query("start >= '2024-04-05'")
    assert list(found.start.dt.strftime("%d %H")) == ["06 09", "09 09"]
    assert list(found.end.dt.strftime("%d %H:%M")) == ["06 17:55", "09 17:55"]
    assert set(found.kind) <= {"below", "low"}
    assert (found.severity > 2).all()
    assert len(alerts) == len(alerts.incidents()) <= 3


def test_an_outage_to_zero_is_found_under_a_log():
    y = np.random.default_rng(2).lognormal(4, 0.2, 900)
    y[700:720] = 0
    with expecting("20 values outside the transform log"):
        alerts = monitor(y, model=Model(transform="log"), train=600, budget=2000, side="below")
    assert alerts.incidents()[["start", "end", "kind"]].to_numpy().tolist() == [[700, 719, "below"]]


def office_hours(weeks):
    times = pd.date_range("2024-01-01", periods=weeks * 168, freq="h")
    is_open = (times.day_of_week < 5) & (times.hour >= 8) & (times.hour < 18)
    return pd.Series(np.random.default_rng(3).poisson(np.where(is_open, 200, 40)), times)


def test_weekends_in_the_history_raise_no_alerts():
    assert len(monitor(office_hours(8), train=4 * 168)) <= 5  # About two are due.


def test_weekends_are_learned_as_they_come_and_a_closed_weekday_is_not():
    y = office_hours(7)
    y["2024-02-14 08:00":"2024-02-14 17:00"] //= 5
    found = monitor(y, train=72, budget="month", side="both").incidents()
    late = found[found.start > "2024-01-22"]
    assert len(late) <= 3
    assert ("14 08", "14 17") in zip(
        *(late[n].dt.strftime("%d %H") for n in ("start", "end")), strict=True
    )


def test_a_lasting_shift_is_one_incident_and_leaves_the_monitor_awake():
    y = np.random.default_rng(4).normal(size=1600)
    y[900:] += 12
    y[1400] += 9
    found = monitor(y, train=800, budget=5000, side="both").incidents()
    assert found.start.tolist() == [900, 1400]


@pytest.mark.parametrize("rule", [{"budget": 500, "side": "both"}, {"below_quantile": 0.001}])
def test_an_incidents_peak_is_its_furthest_value_and_not_its_worst_breach(rule):
    y = 100 + 40 * np.cos(np.arange(405) * np.pi / 4) + np.random.default_rng(0).normal(size=405)
    y[400:] -= 50, 45, 30, 20, 10  # From the top of the cycle to its foot
    model = Model(Trend() + dqlm.Seasonal(8, 1))
    assert monitor(y, model=model, train=390, **rule).active().peak.tolist() == [y[404]]


def test_steady_growth_is_no_incident():
    y = 100 + 0.5 * np.arange(3000) + np.random.default_rng(5).normal(size=3000)
    assert len(monitor(y, train=300, budget=3000, side="both")) <= 3


def test_an_epidemic_twice_any_earlier_one_is_open_on_the_way_up():
    t = np.arange(170)
    waves = sum(
        size * np.exp(-(((t - at) / 5) ** 2) / 2) for at, size in [(44, 25), (99, 21), (156, 55)]
    )
    y = weekly(np.round(1000 * (1 + waves) * np.random.default_rng(6).lognormal(0, 0.05, 170)))
    assert monitor(y, train=128, budget=100).steps().alert[153 - 128 : 157 - 128].all()


@pytest.mark.parametrize("counts", [False, True])
def test_a_breach_is_a_value_past_the_threshold(counts):
    rng = np.random.default_rng(7)
    y = rng.poisson(8, 1500) if counts else rng.gamma(3, size=1500)
    steps = monitor(y, train=300, budget=30, side="both").steps()
    past = (steps.observed - steps.threshold) * np.where(steps.side == "above", 1, -1) > 0
    assert steps.breach.sum() > 15
    assert past.tolist() == steps.breach.tolist()


@pytest.mark.parametrize("value", [0, 5, 2.5])
def test_a_constant_raises_nothing_until_it_moves(value):
    y = np.full(300, float(value))
    y[280] += 4
    assert monitor(y, budget=100, side="both").to_frame().time.tolist() == [280]


def test_run_after_run_equals_one_run(tmp_path):
    y, state = working_days(4)[::6], tmp_path / "state"
    y.iloc[150:156] *= 9
    y.iloc[152] = np.nan
    rule = {"train": 100, "budget": 300, "side": "both"}
    whole = monitor(y, **rule)
    runs = [monitor(y[:120], state=state, **rule)]
    runs += [monitor(y[:stop], state=state, side="both") for stop in (151, 153, 154, 157, 192, 192)]
    for table in "to_frame", "steps":
        frames = [frame for run in runs if len(frame := getattr(run, table)())]
        assert_frame_equal(pd.concat(frames, ignore_index=True), getattr(whole, table)())
    parts = pd.concat([run.incidents() for run in runs]).drop_duplicates("start", keep="last")
    assert_frame_equal(parts.reset_index(drop=True), whole.incidents())
    assert runs[3].active().start.tolist() == [y.index[150]]
    with pytest.raises(dqlm.InputError, match="started with budget=300, not 400"):
        monitor(y, budget=400, state=state)


def test_a_short_history_has_thresholds_from_the_start():
    y = np.random.default_rng(0).normal(size=30)
    y[12] += 12
    assert monitor(y, train=10, budget=100).to_frame().time.tolist() == [12]


@pytest.mark.parametrize(("step", "steps"), [("W", 100), ("h", 168), ("5min", 2016)])
def test_with_no_options_the_budget_is_a_week_or_100_steps_and_is_named(step, steps):
    y = pd.Series(np.arange(60.0) % 7, pd.date_range("2024-01-07", periods=60, freq=step))
    with expecting("not seen a daily cycle" if step == "5min" else None):
        alerts = monitor(y, model=Model(Trend()))
    assert alerts.false_alarm_rate == pytest.approx(1 / steps)
    assert f"one in {steps:,} steps, the default budget" in repr(alerts)


@pytest.mark.parametrize(
    ("years", "model"), [([4], None), ([0, 1, 2, 3, 4], None), ([2, 3, 4], Model(dqlm.Automatic()))]
)
def test_an_epidemic_like_last_years_alerts_on_the_way_up(years, model):
    t = np.arange(312)
    waves = sum(np.exp(-(((t - 52 * year - 26) / 5) ** 2) / 2) for year in [*years, 5])
    y = weekly(np.random.default_rng(6).poisson(40 * (1 + 8 * waves)))
    assert monitor(y, model=model, train=260).steps().alert[21:27].all()  # It peaks at 26.


def test_slow_growth_alerts_before_it_has_doubled():
    growth = 1.02 ** np.maximum(np.arange(290) - 260, 0)
    for seed in range(3):
        y = weekly(np.random.default_rng(seed).poisson(50 * growth))
        assert monitor(y, train=260).steps().alert[-4:].any()


def test_the_state_does_not_grow(tmp_path):
    y, state, sizes = np.random.default_rng(8).normal(size=7500), tmp_path / "state", []
    for part in y[:4500], y[4500:]:  # The history that it keeps is full after 4,096.
        monitor(part, budget=100, state=state)
        sizes.append(state.stat().st_size)
    assert sizes[1] < 1.05 * sizes[0] + 512 * 8


def test_the_profile_follows_the_local_clock():
    times = pd.date_range("2024-03-28", "2024-04-03", freq="h", tz="Europe/Berlin")
    series = as_series(pd.Series(times.hour, times))
    usual = Profile.empty(series.calendar).advance(series.calendar, 0, series.values)[1]
    assert np.isnan(usual[:24]).all()
    assert usual[24:].tolist() == series.values[24:].tolist()


@pytest.mark.parametrize("rule", [{"budget": 100}, {}])
def test_a_panel_lists_who_is_in_alert_worst_first(rule, tmp_path):
    rng = np.random.default_rng(9)
    series = {name: weekly(rng.poisson(50, 200)) for name in ("calm", "ill", "worse")}
    series["ill"].iloc[-3:] += 40
    series["worse"].iloc[-2:] += 150
    table, state = pd.concat(series, names=["id", "week"]).rename("y").reset_index(), tmp_path / "s"
    active = monitor(dqlm.read(table), model=Model(Trend()), state=state, **rule).active()
    assert active.id.tolist() == ["worse", "ill"]
    assert active.open.all()
    later = dqlm.read(table[table.id == "calm"], id="id")
    assert_frame_equal(monitor(later, state=state).active(), active)


@pytest.mark.parametrize("rule", [{"budget": 50}, {"above_quantile": 0.9, "bayes_factor": 20}])
def test_a_least_count_silences_small_numbers(rule):
    y = np.random.default_rng(10).poisson(0.15, 700)
    y[650:654] = 9, 14, 11, 8
    assert (monitor(y, train=200, **rule).to_frame().observed < 5).any()
    alerts = monitor(y, train=200, min_count=5, **rule)
    assert len(alerts)
    assert alerts.to_frame().time.between(650, 653).all()
    assert alerts.steps().threshold.min() == 4


@pytest.mark.parametrize(
    ("budget", "steps"), [("year", 52), ("one a year", 52), ("1/2years", 104), ("20", 20)]
)
def test_a_budget_may_be_a_time(budget, steps):
    y = weekly(np.random.default_rng(0).normal(size=60))
    assert monitor(y, budget=budget).false_alarm_rate == pytest.approx(1 / steps)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"budget": 0.01}, "budget must be a whole number"),
        ({"budget": "often"}, "such as 5000, 'month'"),
        ({"budget": "month"}, "has no dates"),
        ({"budget": 100, "side": "up"}, "side must be one of"),
        ({"budget": 100, "sustained": 3}, "Leave out sustained"),
        ({"side": "both", "sustained": 3}, "side goes with a budget"),
        ({"budget_for": "panel"}, "is for several series"),
        ({"min_count": 0}, "min_count"),
    ],
)
def test_a_wrong_budget_is_named(wrong, message):
    with pytest.raises(dqlm.InputError, match=message):
        monitor(np.arange(50.0) % 7, **wrong)


def test_the_command_takes_a_budget_and_writes_incidents(cli):
    y = weekly(np.random.default_rng(9).poisson(50, 200)).rename_axis("week").rename("cases")
    y.iloc[-2:] += 150
    y.to_csv("cases.csv")
    run = cli("monitor cases.csv --budget 4years --min-count 5 --table active --plot alerts.png")
    assert run.code == 3
    assert "one in 209 steps" in run.err
    assert run.out.splitlines()[0] == "start,end,kind,peak,severity,open"
    assert run.out.splitlines()[1].startswith(f"{y.index[-2]:%F},{y.index[-1]:%F},above,")
    assert "at least 10 steps" in cli("monitor cases.csv --budget month").err
