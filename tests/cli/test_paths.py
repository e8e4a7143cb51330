"""No output replaces a file that the run reads, a saved state, or another output."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqlm
from dqlm.cli.app import _COMMANDS, app
from dqlm.cli.paths import OUTPUTS

DAYS = pd.date_range("2024-01-01", periods=70, name="date")
Y = pd.Series(np.random.default_rng(1).normal(50, 2, 70), DAYS, name="y")
MODEL = dqlm.Model(dqlm.Trend())
OTHERS = {
    "fit": ["--future", "--holidays", "link"],
    "track": ["--holidays"],
    "backtest": ["--against"],
}
REQUIRED = {"forecast": "--horizon 1", "track": "--state new"}


@cache
def flags(command):
    return {each.name for each in app[command].assemble_argument_collection()}


PAIRS = [
    (command, f"--{output}", source)
    for command in _COMMANDS
    for output in OUTPUTS
    for source in ("FILE", "state", *OTHERS.get(command, ()))
    if source != output and f"--{output}" in flags(command)
]


@pytest.mark.parametrize(("command", "output", "source"), PAIRS)
def test_no_output_replaces_an_input_or_a_state(cli, command, output, source):
    Y.to_csv("in.csv")
    target = Path("kept.svg" if output == "--plot" else "kept.html")
    if source == "state":
        dqlm.PanelTracker(MODEL).save(target)
    else:
        Y.to_csv(target)
    if source == "link":
        os.link(target, "link.csv")
    before = target.read_bytes()
    file = {"FILE": target, "link": "link.csv"}.get(source, "in.csv")
    files = [file, *["in.csv"] * (command == "combine")]
    required = "" if output in REQUIRED.get(command, "") else REQUIRED.get(command, "")
    side = f"{source} {target}" * (source[0] == "-")
    code, _, err = cli(
        f"{command} {' '.join(map(str, files))} {required} {side} {output} ./{target}"
    )
    assert (code, target.read_bytes()) == (2, before)
    assert ("saved panel tracker" if source == "state" else "also an input") in err
    assert "Read" not in err


def test_a_saved_file_is_replaced_only_by_its_own_kind(cli):
    fit = MODEL.fit(Y)
    tracker = dqlm.Tracker.from_fit(fit)
    dqlm.monitor(Y, model=MODEL, state="monitor")
    for _ in range(2):
        fit.save("fit")
        tracker.save("tracker")
    panel = dqlm.Panel(Y.reset_index().assign(id="a"), id="id")
    for write in (
        lambda: fit.save("tracker"),
        lambda: tracker.save("monitor"),
        lambda: panel.forecast(MODEL, 1, output="fit"),
    ):
        with pytest.raises(dqlm.InputError, match="holds a saved"):
            write()


def test_a_file_of_a_folder_is_an_input(cli):
    Path("parts").mkdir()
    Y.reset_index().assign(id="a").to_parquet("parts/a.parquet")
    assert "also an input" in cli("track parts --id id --state s --status parts/a.parquet").err
    assert "in the input folder" in cli("fit parts --id id -o parts/b.parquet").err


def test_standard_output_may_not_be_added_to_the_input(cli, monkeypatch):
    Y.to_csv("in.csv")
    with open("in.csv", "a") as file, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", file)
        assert dqlm.cli.main(["track", "in.csv", "--state", "s"]) == 2
    assert len(pd.read_csv("in.csv")) == len(Y)


@pytest.mark.parametrize("words", ["report in.csv -o", "combine in.csv --report"])
def test_a_report_must_be_named_as_a_web_page(cli, words):
    assert "end the name page.csv with .html" in cli(f"{words} page.csv").err


def test_two_outputs_cannot_share_a_new_file(cli):
    result = cli("forecast in.csv --horizon 1 -o new.csv --status ./new.csv")
    assert (result.code, "--output and --status both name" in result.err) == (2, True)
