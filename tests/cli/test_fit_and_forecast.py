"""`dqlm fit` and `dqlm forecast`, as a user meets them."""

import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from panels import sales

import dqlm
from dqlm.datasets import FILES

NILE = "forecast nile --trend 1 --horizon 3"
COMMANDS = ["fit", "forecast --horizon 2"]


@pytest.fixture(scope="module")
def forecast():
    return dqlm.Model(dqlm.Trend()).fit(dqlm.read(FILES["nile"])).forecast(3)


@pytest.fixture
def panel(tmp_path):
    """Two sound series, a short one, and one with a word among its values."""
    data = sales([30, 3, 30, 30]).astype(str)
    data.loc[40, "y"] = "lost"
    data.to_csv(tmp_path / "sales.csv", index=False)


def test_a_pipe_gets_only_csv_and_notes_go_to_standard_error(cli):
    result = cli("fit nile --trend 1")
    assert result.out.startswith("time,quantile,observed,estimate,lower,upper,one_step\n1871,0.1,")
    assert len(result.frame) == 300
    assert "1871 to 1970" in result.err


@pytest.mark.parametrize(
    ("words", "table"),
    [
        ("", lambda f: f.to_frame()),
        ("--format wide", lambda f: f.to_wide()),
        ("--format hub", lambda f: f.to_hub()),
        ("--format hub --target flow --location 01", lambda f: f.to_hub("flow", "01")),
        ("--total", lambda f: f.total()),
        ("--above 900", lambda f: f.probability(above=900)),
        ("--below -5", lambda f: f.probability(below=-5)),
    ],
)
def test_each_forecast_table_is_that_of_python(cli, forecast, words, table):
    pd.testing.assert_frame_equal(cli(f"{NILE} {words}").frame, table(forecast), check_dtype=False)


def test_paths_are_those_of_python_for_the_same_seed(cli, forecast):
    frame = cli(f"{NILE} --paths 7 --seed 2").frame
    paths = frame.pivot(index="path", columns="horizon", values="value")
    np.testing.assert_allclose(paths, forecast.paths(7, seed=2))


@pytest.mark.parametrize("table", ["components", "parameters", "calibration", "leave-one-out"])
def test_fit_writes_and_shows_its_other_tables(cli, table):
    fit = dqlm.Model(dqlm.Trend()).fit(dqlm.read(FILES["nile"]))
    expected = getattr(fit, table.replace("-", "_"))()
    words = f"fit nile --trend 1 --table {table}"
    pd.testing.assert_frame_equal(cli(words).frame, expected, check_dtype=False)
    assert f"Table of {table}" in cli(words, terminal=True).out


def test_the_options_in_a_summary_state_the_model_that_was_chosen(cli):
    stated = re.search(r"State it +(.*)", cli("forecast uk-gas --horizon 2", terminal=True).out)[1]
    assert "--season 4" in stated
    assert stated in cli("fit uk-gas", terminal=True).out
    # The automatic model's one-step quantiles are its forecast's, which averages many models.
    frames = (cli(f"fit uk-gas {words}").frame.drop(columns="one_step") for words in (stated, ""))
    pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_warning_is_given_once(cli, command):
    Path("few.csv").write_text("year,y\n2001,3.5\n2002,4.1\n2003,2.9\n2004,3.3\n")
    words = f"{command} few.csv --trend 1"
    assert cli(words).err.count("too few") == 1
    shown = cli(words, terminal=True)
    assert (shown.out.count("too few"), shown.err.count("too few")) == (1, 0)


def test_a_terminal_gets_a_table_to_read_and_a_file_still_gets_the_long_form(cli):
    assert re.search(r"time +horizon +q0.1 +q0.5 +q0.9\n +1971", cli(NILE, terminal=True).out)
    assert "Forecast of" in cli(f"{NILE} -o out.csv", terminal=True).out
    assert Path("out.csv").read_text() == cli(NILE).out == cli(f"{NILE} -o -", terminal=True).out
    assert "Forecast of" in cli(f"{NILE} --summary").out


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("out.tsv", lambda path: pd.read_csv(path, sep="\t")),
        ("out.jsonl", lambda path: pd.read_json(path, lines=True)),
        ("out.parquet", pd.read_parquet),
    ],
)
def test_the_extension_picks_the_format(cli, forecast, name, read):
    assert cli(f"{NILE} -o {name}")[:2] == (0, "")
    np.testing.assert_allclose(read(name)["value"], forecast.to_frame()["value"])


def test_a_saved_fit_forecasts_without_fitting_again(cli, forecast):
    assert cli("fit nile --trend 1 --save nile.fit").out == cli("fit nile --trend 1").out
    loaded = dqlm.Fit.load("nile.fit").forecast(3)
    pd.testing.assert_frame_equal(loaded.to_frame(), forecast.to_frame())


def test_standard_input_is_read_like_a_file(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FILES["nile"].read_bytes())))
    assert cli(NILE.replace("nile", "-")).out == cli(NILE).out


@pytest.mark.parametrize("command", [*COMMANDS, "backtest --origins 2"])
def test_a_panel_has_its_id_first_and_a_status_for_each(cli, panel, command):
    result = cli(f"{command} sales.csv --trend 1 --status status.csv")
    assert result.frame.columns[0] == "id"
    assert {"001", "004"} <= set(result.frame["id"]) <= {"001", "002", "004"}
    status = pd.read_csv("status.csv", dtype=str).set_index("id")["status"]
    assert list(status[["001", "003", "004"]]) == ["ok", "failed", "ok"]
    assert re.search(r"4 series: \d ok, \d with warnings, 1 failed", result.err)
    assert "failed: 003: 'lost' in line 42" in result.err


def test_a_terminal_sees_the_start_of_a_panel(cli, panel):
    shown = cli("forecast sales.csv --trend 1 --horizon 10", terminal=True)
    assert re.match(r" +id +origin +time +horizon +q0.1", shown.out)
    assert "(6 more rows" in shown.out
    assert "warning: 002: 3 observations are too few" in shown.err


def test_when_every_series_fails_the_exit_is_2_and_the_old_output_stays(cli, panel):
    Path("out.csv").write_text("last week's")
    result = cli("forecast sales.csv --horizon 1 --lower 500 -o out.csv --status status.csv")
    assert result.code == 2
    assert "failed: and 1 more" in result.err
    assert Path("out.csv").read_text() == "last week's"
    assert list(pd.read_csv("status.csv")["status"]) == ["failed"] * 4


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("option", ["-o sales.csv", "-o link.csv", "--status ./sales.csv"])
def test_the_input_is_never_overwritten(cli, panel, command, option):
    before = Path("sales.csv").read_bytes()
    os.link("sales.csv", "link.csv")
    result = cli(f"{command} sales.csv {option}")
    assert (result.code, Path("sales.csv").read_bytes()) == (2, before)
    assert "also an input" in result.err


@pytest.mark.parametrize(
    ("words", "clue"),
    [
        ("fit absent.csv", "Check the path"),
        ("fit .", "no .parquet files"),
        ("fit nile -o nowhere/out.csv", "no folder"),
        ("fit nile --status status.csv", "--id"),
        ("fit sales.csv -o same.csv --status same.csv", "of its own"),
        ("fit sales.csv --plot fit.png", "one series"),
        ("fit sales.csv --save sales.fit", "one series"),
        ("fit sales.csv --save sales.csv", "also an input"),
        ("fit nile --save same.csv -o same.csv", "of its own"),
        ("forecast nile --horizon 0", "horizon"),
        ("forecast nile --horizon 0", "at least 1"),
        ("forecast nile --horizon 99999999", "at most"),
        (f"{NILE} --above 1 --below 2", "Ask for one"),
        (f"{NILE} --above nan", "finite"),
        (f"{NILE} --paths 0", "at least 1"),
        (f"{NILE} --paths 99999999999", "memory"),
        (f"{NILE} --total --format hub", "no hub format"),
        (f"{NILE} --location US", "--format hub"),
        ("forecast sales.csv --horizon 1 --format hub --location US", "is the id"),
    ],
)
def test_bad_input_exits_2_with_a_remedy(cli, panel, words, clue):
    code, out, err = cli(words)
    assert (code, out) == (2, "")
    assert clue in err.partition("error: ")[2]


def test_a_reader_that_stops_early_causes_no_error(tmp_path):
    sales([20] * 40).to_csv(tmp_path / "sales.csv", index=False)
    words = ["-m", "dqlm", "forecast", "sales.csv", "--trend", "1", "--horizon", "200"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, *words], cwd=tmp_path, text=True, **pipes) as process:
        assert process.stdout.readline().startswith("id,origin")
        process.stdout.close()
        assert not re.search("Error|Traceback", process.stderr.read())
    assert process.returncode == 0


def test_a_read_only_install_with_no_home_folder_runs(cli, tmp_path):
    install = tmp_path / "site" / "dqlm"
    shutil.copytree(Path(dqlm.__file__).parent, install, ignore=lambda *_: ["__pycache__"])
    # A file where each cache folder would go stops even the superuser, as permissions do not.
    for package in install.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_CACHE"))}
    places = {"HOME": str(install / "py.typed" / "home"), "PYTHONPATH": str(install.parent)}
    # With nothing cached the kernel is compiled now, so take the smallest and do not optimise it.
    words = "fit nile --trend 1 --quantiles 0.5 --method filter --scale 50 --evolution 900"
    before = sorted(tmp_path.rglob("*"))
    done = subprocess.run(
        [sys.executable, "-m", "dqlm", *words.split()],
        env=kept | places | {"NUMBA_OPT": "0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert sorted(tmp_path.rglob("*")) == before
    estimates = pd.read_csv(io.StringIO(done.stdout))["estimate"]
    np.testing.assert_allclose(estimates, cli(words).frame["estimate"])


def test_naming_the_chosen_model_changes_no_forecast(cli):
    words = "forecast uk-gas --horizon 3"
    assert "Closest" in cli(f"{words} -o shown.csv", terminal=True).out
    pd.testing.assert_frame_equal(pd.read_csv("shown.csv"), cli(words).frame)
