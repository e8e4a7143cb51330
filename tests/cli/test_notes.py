"""What the commands say when something is left out, or has no effect."""

import io

import numpy as np
import pandas as pd
import pytest
from fitting import quiet_fit

import dqlm
from dqlm.panel.jobs import BaselineComparison

VALUES = np.random.default_rng(4).normal(50, 2, 60)


@pytest.mark.parametrize("command", ["fit", "forecast --horizon 1", "track --state s"])
def test_a_series_without_dates_is_told_of_seasons(cli, command):
    pd.DataFrame({"y": VALUES}).to_csv("y.csv", index=False)
    assert cli(f"{command} y.csv").err.count("--period 12") == 1


def test_the_note_on_seasons_is_only_for_periods_left_open(cli):
    assert "Automatic(periods=12)" in str(dqlm.Model().fit(VALUES).summary())
    assert "--period" not in str(dqlm.Model(dqlm.Automatic(4)).fit(VALUES).summary())
    assert "--period 12" not in cli("forecast nile --horizon 1").err


def test_a_forecast_by_the_filter_is_the_default_one(cli):
    words = "forecast nile --trend 1 --horizon 2"
    filtered = cli(f"{words} --method filter")
    assert filtered.out == cli(words).out
    assert filtered.err.count("--method had no effect") == 1
    assert cli(f"{words} --evolution-df 3 --method filter").code == 2
    assert cli("forecast nile --horizon 2 --joint --method bayes-linear").code == 2


def test_a_forecast_by_the_sampler_is_the_fits(cli):
    words = "forecast nile --trend 1 --horizon 2 --method mcmc --evolution-df 3 --seed 1"
    model = dqlm.Model(dqlm.Trend(), evolution_df=3)
    fit = quiet_fit(model, dqlm.datasets.nile(), method="mcmc")
    found = pd.read_csv(io.StringIO(cli(f"{words} --draws 200 --warmup 100 --chains 2").out))
    assert found["value"].tolist() == pytest.approx(fit.forecast(2).to_frame()["value"].tolist())


def test_a_required_option_is_called_so(cli):
    assert "--state is required" in cli("track nile").err
    assert "is required" not in cli("track nile --state").err


def test_only_a_lone_series_has_a_usual_horizon(cli, tmp_path):
    assert cli("forecast uk-gas").out == cli("forecast uk-gas --horizon 8").out != ""
    (tmp_path / "p.csv").write_text("t,a,b\n1,2,3\n2,3,4\n3,2,5\n")
    assert "--horizon is required" in cli("forecast p.csv --value a,b").err


@pytest.mark.parametrize(
    ("option", "title"),
    [("--mean", "Mean of each observation"), ("--shortfall 0.9", "Mean beyond the 0.9 quantile")],
)
def test_a_summary_names_its_table(cli, option, title):
    assert title in cli(f"forecast nile --horizon 2 --summary {option}").out


def test_one_observation_is_singular():
    with pytest.warns(dqlm.FitWarning, match="One observation is too few"):
        dqlm.Model(dqlm.Trend(1)).fit([3.5])


def test_yearly_commands_name_the_option_that_is_lacking(cli):
    frame = pd.DataFrame({"year": range(1961, 2021), "y": VALUES, "x": VALUES[::-1]})
    frame.to_csv("y.csv", index=False)
    assert "--future" in cli("report y.csv --value y --trend 1 --regressor x").err
    shown = cli("targets y.csv --value y --exposure x --summary").out
    assert "--per 100000" in shown
    assert "per 1 " not in shown


def test_a_panel_backtest_sums_up(cli):
    pd.DataFrame({"time": range(60), "a": VALUES, "b": VALUES[::-1]}).to_csv("p.csv", index=False)
    words = "backtest p.csv --value a,b --trend 1 --origins 10"
    scores = cli(words).frame
    wins = (scores.groupby("id")["relative"].first() < 1).sum()
    assert f"beat naive in {wins} of 2 series" in cli(f"{words} --summary").out


def test_a_tie_with_a_baseline_is_not_a_defeat():
    comparison, wis = BaselineComparison(), {"dqlm": [0, 0, 1, 1, 3], "naive": [0, 0, 0, 2, 4]}
    scores = pd.DataFrame(wis | {"id": list("abcde")}).melt(
        "id", var_name="model", value_name="wis"
    )
    comparison.note(scores)
    assert comparison.text().endswith(
        "beat naive in 2 of 5 series, tied in 2 and lost in 1; the median ratio is 1.00."
    )


def test_what_a_command_cannot_do_with_a_panel_is_named(cli):
    pd.DataFrame({"time": range(60), "a": VALUES, "b": VALUES[::-1]}).to_csv("p.csv", index=False)
    assert "is a folder, and this command reads one file" in cli("report .").err
    assert "--pool cannot apply" in cli("targets p.csv --value a,b --pool").err
    shown = cli("fit p.csv --value a,b --trend 1 --table coefficients --summary").out
    assert shown.split() == ["none"]


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("--trend 1 --transform log", "Try a slope or a season."),
        ("--trend 2 --season 4 --transform log", "Look for a break"),
    ],
)
def test_the_remedy_for_calibration_is_not_in_the_model_already(cli, monkeypatch, options, remedy):
    monkeypatch.setattr("dqlm.results.calibration.is_off", lambda *_: True)
    assert remedy in cli(f"fit uk-gas {options}").err


@pytest.mark.usefixtures("no_pictures")
def test_a_panel_report_names_the_window_of_its_averages(cli, tmp_path):
    pd.DataFrame({"time": range(60), "a": VALUES, "b": VALUES[::-1]}).to_csv("p.csv", index=False)
    cli("report p.csv --value a,b --trend 1 --detail a")
    assert "up to 52 latest values" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_period_gives_undated_values_their_season(cli, tmp_path):
    dqlm.datasets.uk_gas().to_csv(tmp_path / "undated.csv", index=False)
    dated, undated = (
        [line.split(",")[-1] for line in cli(f"forecast {file} --horizon 4").out.splitlines()]
        for file in ("uk-gas", f"{tmp_path / 'undated.csv'} --period 4")
    )
    assert undated == dated
