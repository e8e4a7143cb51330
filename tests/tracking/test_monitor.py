"""Alerts come when they should, and at the stated rate when they should not."""

import math

import numpy as np
import pandas as pd
import pytest
from fitting import expecting
from pandas.testing import assert_frame_equal
from scipy import signal

import dqlm
from dqlm import Model, Trend, monitor

LEVEL = Model(Trend())


def quiet(steps, seed=1):
    rng = np.random.default_rng(seed)
    return 50 + rng.normal(0, 0.1, steps).cumsum() + rng.normal(size=steps)


def with_shift(size, start=220, stop=240, steps=300):
    y = quiet(steps)
    y[start:stop] += size
    return y


@pytest.mark.parametrize("sustained", [1, 2])
def test_false_alarms_come_at_the_stated_rate(sustained):
    rule = {"above_quantile": 0.9, "below_quantile": 0.1, "sustained": sustained}
    alerts = monitor(quiet(4500), model=LEVEL, train=500, usual_quantile=1, **rule)
    # Independent breaches would give these. The rarer has a standard error of 12%.
    assert alerts.false_alarm_rate == pytest.approx({1: 0.16, 2: 0.0178}[sustained], rel=0.35)
    expected, kinds = 4000 * alerts.false_alarm_rate, alerts.to_frame().kind
    assert abs(len(kinds) - expected) < 4 * math.sqrt(expected)
    assert (~kinds.isin(["above", "below"])).sum() < 3 * 4000 / 400


@pytest.mark.parametrize("level", [0.9, 0.99])
def test_withholding_does_not_narrow_the_automatic_thresholds(level):
    rule = {"above_quantile": level, "below_quantile": 1 - level, "sustained": 1}
    breaches = monitor(quiet(2500), train=500, usual_quantile=1, **rule).steps().breach
    due = len(breaches) * (1 - level)
    assert abs(breaches.sum() - due) < 3 * math.sqrt(due)


@pytest.mark.parametrize(("size", "side"), [(6, "above"), (-6, "below")])
def test_an_outbreak_alerts_once_and_does_not_become_normal(size, side):
    y, rule = with_shift(size), {f"{side}_quantile": 0.99 if size > 0 else 0.01}
    alerts = monitor(y, train=200, **rule)
    found, steps = alerts.to_frame().query("kind == @side"), alerts.steps().set_index("time")
    assert found[["time", "since"]].to_numpy().tolist() == [[221, 220]]
    assert steps.breach.loc[220:239].all()
    assert not steps.alert.loc[241:].any()
    assert abs(steps["median"][239] - steps["median"][220]) < 1
    assert not monitor(y, train=200, hold=0, **rule).steps().set_index("time").breach[239]


def test_a_breach_by_chance_does_not_bring_on_the_next_in_a_correlated_series():
    count = 0
    for seed in range(10):
        y = 50 + signal.lfilter([1], [1, -0.7], np.random.default_rng(seed).normal(size=520))
        count += (
            monitor(y, train=260, above_quantile=0.95, usual_quantile=1).to_frame().kind == "above"
        ).sum()
    due = 2600 * 0.05**2
    assert count < due + 4 * math.sqrt(due)


def test_a_lasting_shift_is_accepted_after_the_hold():
    y = with_shift(8, stop=400, steps=400)
    steps = monitor(y, model=LEVEL, train=200, above_quantile=0.95, hold=10).steps()
    assert steps.breach[20:31].all()
    assert steps.breach[100:].mean() < 0.15


def test_the_bayes_factor_finds_a_shift_but_not_a_lone_outlier():
    def changes(y):
        found = monitor(y, model=LEVEL, train=200, bayes_factor=400).to_frame()
        return found[found.time.between(220, 235)]

    assert changes(with_shift(-50, stop=221)).empty
    first = changes(with_shift(-9)).iloc[0]
    assert first.kind == "shift-down"
    assert first.time in (221, 222, 223)  # An error counts as at most three standard deviations.
    assert first.bayes_factor >= 400


def test_a_fall_does_not_hide_the_rise_that_follows_it():
    y = with_shift(np.repeat([-8, 8], 10))
    alerts = monitor(y, model=LEVEL, train=215, above_quantile=0.99)
    assert alerts.to_frame().kind.tolist()[:2] == ["shift-down", "above"]
    assert alerts.incidents().start[1] == 231


def test_widening_catches_up_with_a_shift():
    y = with_shift(8, stop=300)
    held, widened = (monitor(y, model=LEVEL, train=200, widen=w).steps().iloc[28] for w in (1, 30))
    assert abs(widened["median"] - y[220:235].mean()) < 2 < abs(held["median"] - y[220:235].mean())


def test_an_excluded_epidemic_leaves_no_trace_and_is_still_judged():
    model, y = Model(Trend(), exclude=[(100, 139), (220, 239)]), with_shift(9)
    other = y.copy()
    other[100:140] += 40
    alerts = monitor(y, model=model, train=200)
    assert_frame_equal(monitor(other, model=model, train=200).steps(), alerts.steps())
    assert 220 in alerts.to_frame().time.tolist()


def test_an_outbreak_after_only_zeros_is_not_learned_at_once():
    steps = monitor(np.r_[np.zeros(60), 3, 5, 8, 6, 9, 7, 4, 0, 0], train=50).steps()
    assert steps.breach.tolist() == [False] * 10 + [True] * 7 + [False] * 2


@pytest.mark.parametrize("exposure", [None, "people"])
@pytest.mark.parametrize("value", [0, 5, 2.5])
def test_a_series_that_never_moves_raises_nothing(value, exposure):
    X = exposure and {"people": np.full(104, 1000.0)}
    assert not len(monitor(np.full(104, value), X, model=Model(exposure=exposure)))


def test_week_after_week_equals_one_run_and_repeats_no_alert(tmp_path):
    y = pd.Series(with_shift(6, steps=250), pd.date_range("2020-01-05", periods=250, freq="W"))
    y.iloc[221] = np.nan
    whole, state = (
        monitor(y, train=200, below_quantile=0.05, above_quantile=0.95),
        tmp_path / "state",
    )
    runs = [monitor(y[:205], train=200, below_quantile=0.05, above_quantile=0.95, state=state)]
    runs += [monitor(y[:stop], state=state) for stop in (219, 221, 222, 223, 230, 250, 250)]
    assert len(whole) > len(runs[-1]) == 0
    for table in "to_frame", "steps":
        frames = [frame for run in runs if len(frame := getattr(run, table)())]
        assert_frame_equal(pd.concat(frames, ignore_index=True), getattr(whole, table)())
    with pytest.raises(dqlm.InputError, match="started with sustained=2, not 3"):
        monitor(y, sustained=3, state=state)
    with pytest.raises(dqlm.InputError, match="was started with Model"):
        monitor(y, model=LEVEL, state=state)


def test_a_week_that_is_not_yet_reported_is_judged_when_it_is(tmp_path):
    y = pd.Series(quiet(210), pd.date_range("2020-01-05", periods=210, freq="W"))
    monitor(y[:205], model=LEVEL, train=200, state=tmp_path / "state")
    assert len(monitor(y[:209].reindex(y.index), state=tmp_path / "state").steps()) == 4
    assert monitor(y, state=tmp_path / "state").steps().observed.tolist() == [y.iloc[-1]]


def test_a_panel_is_each_series_alone():
    series = {"calm": quiet(300, 2), "sick": with_shift(6), "empty": np.full(300, np.nan)}
    table = pd.DataFrame(series).rename_axis("ds").reset_index().melt("ds", None, "unique_id", "y")
    with expecting("failed: empty"):
        alerts = monitor(dqlm.read(table), model=LEVEL, train=200)
    sick = alerts.to_frame().query("id == 'sick'").drop(columns="id").reset_index(drop=True)
    assert_frame_equal(sick, monitor(series["sick"], model=LEVEL, train=200).to_frame())
    assert alerts.status().status.tolist() == ["ok", "ok", "failed"]


@pytest.mark.parametrize(
    "wrong",
    [
        {"above_quantile": 95},
        {"below_quantile": 0.9},
        {"usual_quantile": 0.1},
        {"sustained": 0},
        {"widen": 0.5},
        {"train": 0},
    ],
)
def test_a_wrong_rule_is_named(wrong):
    with pytest.raises(dqlm.InputError, match=next(iter(wrong))):
        monitor(quiet(50), **wrong)
