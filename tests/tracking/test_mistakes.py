"""Slips that would give a false all-clear, or spoil a state."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def test_a_year_is_not_taken_for_a_number_of_steps(cli):
    refused = cli("monitor nile --trend 1 --train 1895")
    assert refused.code == 2
    assert "--train ..1895" in refused.err
    assert "in 75 new steps" in cli("monitor nile --trend 1 --train ..1895").err


def test_judging_nothing_is_no_all_clear(cli):
    assert cli("monitor nile --trend 1 --train 500").code == 2
    kept = cli("monitor nile --trend 1 --train 500 --state s")
    assert kept.code == 0
    assert "nothing was judged" in kept.err


def test_a_panel_names_the_series_that_was_too_short_to_judge(cli):
    y = np.random.default_rng(1).normal(size=80)
    frame = pd.DataFrame({"id": ["a"] * 60 + ["b"] * 20, "time": [*range(60), *range(20)], "y": y})
    frame.to_csv("p.csv", index=False)
    result = cli("monitor p.csv --id id --trend 1 --train 40")
    assert result.code in (0, 3)
    assert "b: Every value went into the baseline" in result.err


@pytest.fixture
def later(cli):
    """The whole table, of which the state s has taken in the start."""
    values = np.random.default_rng(2).normal(50, 2, (2, 60))
    days = pd.date_range("2024-01-01", periods=60, name="date")
    frame = pd.DataFrame({"cases": values[0], "tests": values[1]}, days)
    frame[:40].to_csv("first.csv")
    assert cli("track first.csv --value cases --trend 1 --state s").code == 0
    return frame


@pytest.mark.parametrize(("column", "factor"), [("tests", 1), ("cases", 1000)])
def test_another_series_is_refused(cli, later, column, factor):
    (later * factor).to_csv("later.csv")
    before = Path("s").read_bytes()
    result = cli(f"track later.csv --value {column} --state s")
    assert (result.code, Path("s").read_bytes()) == (2, before)
    assert "not the series 'cases'" in result.err


def test_the_saved_column_is_read_and_may_be_rebased(cli, later):
    (later * 1.2).to_csv("later.csv")
    result = cli("track later.csv --state s")
    assert "40 revised values" in result.err
    assert result.frame["observed"].iloc[-1] == pytest.approx(1.2 * later["cases"].iloc[-1])


def test_a_renamed_column_goes_on(cli, later):
    later["cases"].rename("count").to_csv("later.csv")
    assert "Took in 20 new steps" in cli("track later.csv --state s").err


@pytest.mark.parametrize(("step", "last"), [("W-SAT", "2024-06-01"), ("ME", "2024-06-30")])
def test_a_new_id_with_one_row_takes_the_step_of_the_panel(cli, step, last):
    times = pd.date_range(end=last, periods=20, freq=step)
    pd.DataFrame({"id": "a", "date": times, "y": np.arange(20) % 7})[:-1].to_csv(
        "a.csv", index=False
    )
    Path("b.csv").write_text(f"id,date,y\na,{last},3\nb,{last},4\n")
    cli("track a.csv --id id --trend 1 --state s")
    result = cli("track b.csv --id id --state s --horizon 2")
    ahead = [f"{time:%Y-%m-%d}" for time in pd.date_range(last, periods=3, freq=step)[1:]]
    assert result.frame.time[::3].tolist() == ahead * 2
    assert "Added 1 new series to the 1 that" in result.err


def test_the_status_file_names_a_series_that_has_no_forecast(cli):
    y, x = np.random.default_rng(3).normal(size=(2, 41))
    frame = pd.DataFrame({"id": ["a"] * 20 + ["b"] * 21, "t": [*range(20), *range(21)], "x": x})
    frame.assign(y=np.r_[y[:40], np.nan]).to_csv("p.csv", index=False)
    options = "--id id --time t --trend 1 --regressor x --horizon 1 --status status.csv"
    assert set(cli(f"track p.csv --state s {options}").frame.id) == {"b"}
    assert pd.read_csv("status.csv").status.tolist() == ["failed", "ok"]


@pytest.mark.parametrize(
    ("step", "options"),
    [
        ("h", ""),
        ("D", "--gaps zero"),
        ("D", "--gaps hold"),
        ("B", "--gaps skip"),
        ("W", ""),
        ("MS", ""),
        ("QS", ""),
    ],
)
@pytest.mark.parametrize("count", [1, 3])
def test_last_rows_that_are_a_year_ahead_are_refused_in_any_run(cli, step, options, count):
    times = pd.date_range("2001-01-01", periods=62, freq=step, name="date")
    y = pd.Series(np.random.default_rng(4).normal(50, 2, 62), times, name="y")
    year = pd.DateOffset(**({"weeks": 52} if step in "WB" else {"years": 1}))
    wrong = y.rename({time: time + year for time in times[-count:]})
    wrong.to_csv("wrong.csv")
    wrong[-count:].to_csv("alone.csv")
    y[:-count].to_csv("first.csv")
    assert cli(f"track wrong.csv --trend 1 --state s {options}").code == 2
    assert not Path("s").exists()
    cli(f"track first.csv --trend 1 --state s {options}")
    before = Path("s").read_bytes()
    for file, line in ("wrong.csv", 64 - count), ("alone.csv", 2):
        result = cli(f"track {file} --state s")
        assert (result.code, Path("s").read_bytes()) == (2, before)
        assert f"in line {line} lies far ahead" in result.err


def test_a_real_gap_is_borne_out_by_a_second_row(cli, later):
    Path("after.csv").write_text("date,cases\n2025-03-01,\n2025-03-02,50\n")
    assert cli("track after.csv --state s").frame.time.iloc[-1] == "2025-03-02"


@pytest.mark.parametrize("gaps", ["missing", "zero"])
def test_a_mistyped_month_costs_only_its_own_series(cli, later, gaps):
    long = later.stack().rename_axis(["date", "id"]).rename("y").reset_index()
    long[:100].to_csv("first.csv", index=False)
    long.loc[119, "date"] += pd.DateOffset(months=1)
    long[100:].to_csv("next.csv", index=False)
    cli(f"track first.csv --id id --trend 1 --gaps {gaps} --state p")
    result = cli("track next.csv --id id --state p")
    assert (set(result.frame.id), result.frame.time.max()) == ({"cases"}, "2024-02-29")
    assert "in line 21 lies far ahead" in result.err


def test_a_tracker_holds_a_value_until_its_next_change(cli):
    Path("a.csv").write_text("date,rate\n2024-01-02,4\n2024-01-20,5\n2024-02-11,4.5\n")
    Path("b.csv").write_text("date,rate\n2024-02-14,3\n")
    cli("track a.csv --gaps hold --trend 1 --quantiles 0.5 --state s")
    assert cli("track b.csv --state s").frame.observed.tolist() == [4.5, 4.5, 3]
