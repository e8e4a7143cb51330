"""One budget for a whole panel, in which series that rise together are evidence."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import dqlm
from dqlm import Model, Trend, monitor

RULE = {"model": Model(Trend()), "train": 150, "budget": 100, "budget_for": "panel", "threads": 1}
WEEKS = pd.date_range("2015-01-04", periods=700, freq="W", name="week")


def districts(means, count=10, seed=0):
    counts = np.random.default_rng(seed).poisson(np.outer(means, np.ones(count)))
    return pd.DataFrame(counts, WEEKS[: len(means)]).add_prefix("d")


def read(wide):
    return dqlm.read(wide.reset_index().melt("week", var_name="id", value_name="y").dropna())


def test_a_rise_of_a_third_in_small_districts_alerts_for_the_panel():
    wide = districts(np.repeat([12, 16], [160, 3]))
    alerts = monitor(read(wide), **RULE)
    found = alerts.to_frame().query("id == '(panel)'").reset_index()
    assert len(found) == 1
    assert "(panel)" in alerts.active().id.tolist()
    assert found.time[0] in WEEKS[160:162]
    assert found.observed[0] == wide.loc[found.time[0]].sum()
    assert alerts.false_alarm_rate == pytest.approx(1 / 100)
    assert "of the whole panel" in repr(alerts)


def test_a_yearly_epidemic_alerts_and_weeks_of_zeros_do_not():
    means = 6 * np.exp(-(((np.arange(208) % 52 - 26) / 4) ** 2) / 2)
    found = monitor(read(districts(means, 4)), train=156, budget_for="panel", threads=1).to_frame()
    assert (found.observed > 0).all()
    assert found.query("id == '(panel)'").time.between(WEEKS[168], WEEKS[180]).any()


def test_the_budget_holds_though_districts_move_together():
    means = 40 * np.random.default_rng(1).lognormal(0, 0.15, 700)
    alerts = monitor(read(districts(means, 6)), **RULE | {"budget": 25})
    assert 22 / 2 <= alerts.to_frame().time.nunique() <= 22 * 1.5


@pytest.mark.parametrize("provisional", [0, 2])
def test_run_after_run_with_a_late_district_raises_the_alert_once(provisional, tmp_path):
    wide, rule = districts(np.repeat([30, 40], [156, 4])), RULE | {"provisional": provisional}
    whole, runs = monitor(read(wide), **rule).to_frame(), []
    for stop in range(154, 161):
        known = wide[:stop].astype(float)
        known.iloc[-1, 0] = np.nan
        runs.append(monitor(read(known), state=tmp_path / "state", **rule).to_frame())
    found = pd.concat(runs).query("id == '(panel)'")
    assert found.time.tolist() == whole.query("id == '(panel)'").time.tolist() == [WEEKS[156]]


def test_a_revised_district_does_not_repeat_the_panels_alert(tmp_path):
    wide, state = districts(np.repeat([30, 40], [156, 4]), 5), tmp_path / "state"
    assert "(panel)" in monitor(read(wide[:-1]), state=state, **RULE).to_frame().id.tolist()
    wide.iloc[155, 0] += 1
    with pytest.warns(dqlm.FitWarning, match="revised"):
        later = monitor(read(wide), state=state, **RULE)
    assert "(panel)" not in later.to_frame().id.tolist()
    assert later.steps().query("id == '(panel)'").time.tolist() == [WEEKS[159]]


def test_the_command_agrees_and_takes_any_threads(cli):
    wide = districts(np.repeat([12, 18], [160, 3]))
    wide.to_csv("wide.csv")
    options = "--value '*' --trend 1 --train 150 --budget 100 --budget-for panel --table steps"
    one, two = (cli(f"monitor wide.csv {options} --threads {n} --state s{n}") for n in (1, 2))
    assert (one.code, one.out) == (3, two.out)
    assert one.out.count("(panel)") == 13
    assert "(panel)" in cli("monitor wide.csv --value '*' --state s1 --table active").out
    assert_frame_equal(*(monitor(read(wide), state=f"s{n}").active() for n in (1, 2)))


def sums_of(alerts):
    return alerts.steps().query("id == '(panel)'").set_index("time").observed.to_dict()


def test_a_revised_value_counts_once_in_a_step_that_waits(tmp_path):
    wide, state = districts(np.full(156, 30), 3).astype(float), tmp_path / "state"
    known = wide.copy()
    known.iloc[-2:, 2] = np.nan
    monitor(read(known), state=state, **RULE)
    wide.iloc[-2, 0] = known.iloc[-2, 0] = wide.iloc[-2, 0] + 3
    with pytest.warns(dqlm.FitWarning, match="revised"):
        revised = monitor(read(known), state=state, **RULE)
    assert sums_of(revised) == known[-2:].sum(axis=1).to_dict()
    assert sums_of(monitor(read(wide), state=state, **RULE)) == wide[-2:].sum(axis=1).to_dict()


def test_provisional_steps_keep_the_districts_that_have_no_news(tmp_path):
    wide = districts(np.repeat([30, 45], [156, 2]), 4)
    rule = RULE | {"provisional": 2, "state": tmp_path / "state"}
    assert "(panel)" in monitor(read(wide), **rule).active().id.tolist()
    assert monitor(read(wide), **rule).steps().empty
    wide.iloc[-1, 0] += 1
    later = monitor(read(wide[["d0", "d1"]]), **rule)
    assert sums_of(later) == wide[-2:].sum(axis=1).to_dict()
    assert "(panel)" in later.active().id.tolist()
