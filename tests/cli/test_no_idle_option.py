"""Every option of every command changes the result, is refused, or is mentioned.

A new option needs a row in `OPTIONS`, and a new command one in `RUNS`.
"""

import contextlib
import io
import re
import shlex
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dqlm.cli.app import _COMMANDS, app, main
from dqlm.panel.runner import Workers

RUNS = {
    "fit one.csv --trend 1": None,
    "forecast one.csv --horizon 2 --trend 1": None,
    "forecast one.csv --horizon 2": None,
    "backtest one.csv --trend 1 --origins 8": None,
    "report one.csv --trend 1": None,
    "targets one.csv --trend 1 --reduction 2024=1% --base 2016": None,
    "track one.csv --state new --trend 1": None,
    "monitor one.csv --table steps --trend 1": None,
    "channel one.csv": None,
    "combine theirs.csv one.csv": None,
    "nowcast reports.csv --time onset --reported reported": None,
    "forecast many.csv --horizon 2": "pool names attributes totals lead-time",
    "forecast many.csv --horizon 2 --format hub": "names quantiles threads status scheduler",
    "forecast one.csv --horizon 2 --above 55": "quantiles",
    "backtest one.csv --origins 2": "method autoregressive",
    "backtest many.csv --trend 1 --origins 3": "totals lead-time by unit-value attributes",
    "fit many.csv --trend 1": "groups",
    "monitor many.csv --trend 1 --budget 20 --table steps": "budget-for",
    "report many.csv --trend 1": "detail names attributes",
    "track one.csv --state tracker": "train trend gaps provisional",
    "track many.csv --state new --horizon 2": "pool attributes totals lead-time mean paths seed",
    "monitor one.csv --table steps --trend 1 --budget 50": "side min-count sustained hold widen",
    "monitor one.csv --table steps --state monitor": "train budget",
}
"""Each with the options to try, or None for all that its command has."""

SAMPLED = "--method mcmc --draws 40 --warmup 20 --chains 1 --seed 1"
AHEAD = "--future future.csv"
OPTIONS = {
    "--time": "none",
    "--value": "x",
    "--id": "region",
    "--future": {
        "*": "future.csv | --regressor x",
        "track": "future.csv | --regressor x --horizon 2",
    },
    "--sheet": "Data",
    "--encoding": "cp1250",
    "--missing": "77",
    "--decimal": ",",
    "--dates": "dmy",
    "--step": "quarter | --combine last",
    "--gaps": "zero",
    "--combine": "max",
    "--snap": "",
    "--quantiles": "0.2,0.6,0.8",
    "--trend": "2",
    "--damping": "0.8 | --trend 2",
    "--season": "4",
    "--holidays": "2016-03-04,2018-07-04,2020-11-04",
    "--period": "5",
    "--expert": "absent",
    "--against": "theirs.csv",
    "--latest": "",
    "--autoregressive": "0.5",
    "--regressor": "x",
    "--formula": "log(x)",
    "--transfer": "x:0.5",
    "--static": "| --regressor x",
    "--shrinkage": "horseshoe | --regressor x",
    "--step-at": "2019-06",
    "--pulse-at": "2020-06",
    "--shock-at": "2019-06",
    "--family": "gamma",
    "--likelihood": "exal",
    "--transform": "sqrt",
    "--evolution": "0.5",
    "--evolution-df": f"3 | {SAMPLED}",
    "--scale": "2",
    "--initial": "20,1",
    "--joint": "",
    "--counts": "| --value full",
    "--lower": "30",
    "--upper": "77",
    "--exposure": "x",
    "--per": "100 | --exposure x",
    "--exclude": "2018-03..2018-09",
    "--censored": "full",
    "--past-regressor": "x",
    "--method": {"*": "mcmc --draws 40 --warmup 20 --chains 1", "backtest": "filter"},
    "--draws": f"60 | {SAMPLED}",
    "--warmup": f"30 | {SAMPLED}",
    "--chains": f"2 | {SAMPLED}",
    "--thin": f"2 | {SAMPLED}",
    "--seed": {"*": "2", "track": "2 | --paths 2", "fit": f"2 | {SAMPLED}"},
    "--threads": "3",
    "--scheduler": "mock",
    "--output": "out.csv",
    "--summary": "",
    "--plot": "out.svg",
    "--jsonl": "",
    "--save": "out.dqlm",
    "--report": "out.html",
    "--status": "status.csv",
    "--pool": "",
    "--names": "region",
    "--attributes": {"*": "region", "forecast": "region | --pool"},
    "--totals": "all",
    "--table": {
        "fit": "slope",
        "backtest": "forecasts",
        "targets": "projection",
        "monitor": "incidents",
        "nowcast": "delays",
        "combine": "weights",
        "channel": "seasons",
    },
    "--start": {"fit": "2017-01 | --table long-run-trend", "backtest": "2020-01", "channel": "3"},
    "--between": "0.1,0.9 | --table long-run-trend",
    "--groups": "region | --pool",
    "--end": "2019-01 | --table long-run-trend",
    "--horizon": "3",
    "--format": "hub",
    "--target": "flu | --format hub",
    "--location": "US | --format hub",
    "--reference-date": "2021-02-01 | --format hub",
    "--first-horizon": "0 | --format hub",
    "--total": {"*": "", "backtest": "| --horizon 2", "nowcast": "2"},
    "--above": {"*": "50", "fit": "70 | --table return-periods --above 60"},
    "--below": "50",
    "--paths": "2",
    "--shortfall": {"forecast": "0.9", "backtest": ""},
    "--components": "",
    "--weights": "",
    "--origins": "4",
    "--stride": "2",
    "--refit": "1",
    "--baselines": "",
    "--title": "Cases",
    "--name": "cases",
    "--detail": "a",
    "--channel": "",
    "--preset": "end-tb",
    "--reduction": "2024=10% | --base 2016",
    "--base": "2017",
    "--aggregate": "mean",
    "--until": "2019",
    "--state": "other",
    "--train": "40",
    "--provisional": "2",
    "--budget": "20",
    "--budget-for": "panel",
    "--side": "both",
    "--min-count": "90",
    "--above-quantile": "0.8",
    "--below-quantile": "0.2",
    "--usual-quantile": "0.7",
    "--sustained": {"*": "4", "channel": "12 | --table seasons"},
    "--hold": "1",
    "--bayes-factor": "2 | --table alerts",
    "--widen": "50",
    "--history": "3",
    "--reported": "onset",
    "--snapshots": "",
    "--as-of": "2024-02-01",
    "--max-delay": "2",
    "--together": "| --id region",
    "--mean": "",
    "--lead-time": "lead",
    "--by": {"*": "all", "combine": "horizon | --table weights"},
    "--unit-value": "lead | --by all",
    "--years": "3 | --table return-levels",
    "--at": "2017-01 | --table return-levels",
}
"""A value, and after the bar what the option goes with. It may differ by command."""
NEGATIVE = {"--baselines": "--no-baselines", "--joint": "--separate", "--counts": "--no-counts"}
STATEMENTS = {"--encoding", "--lower", "--upper", "--counts", "--preset"}
"""They hold, even where the result would have been the same."""
NEED_OTHER_FILES = {
    "--sheet",
    "--encoding",
    "--decimal",
    "--dates",
    "--combine",
    "--snap",
    "--expert",
    "--reported",
    "--snapshots",
}
"""They act in the readers' own tests, and here have nothing to act on."""


@cache
def options_of(command):
    found = app[command].assemble_argument_collection()
    return {each.name for each in found if each.parse and not each.children and each.name[0] == "-"}


def test_the_tables_are_complete():
    assert {words.split()[0] for words, some in RUNS.items() if some is None} == set(_COMMANDS)
    assert set().union(*map(options_of, _COMMANDS)) == set(OPTIONS)


def write_files():
    rng, months = np.random.default_rng(1), pd.date_range("2015-01-01", periods=90, freq="MS")
    x = rng.uniform(1, 3, 90).round(2)
    y = 45 + 6 * np.sin(np.arange(90) * np.pi / 6) + 5 * np.roll(x, 1) + rng.normal(0, 2, 90)
    y[64:68] = 77
    whole = pd.DataFrame({"date": months, "y": y.round(2), "x": x, "full": np.arange(90) % 7 // 6})
    one = whole[:72].drop(index=50).assign(region="north", lead=1)
    one.to_csv("one.csv", index=False)
    whole[62:72].assign(value=50.0)[["date", "value"]].to_csv("theirs.csv", index=False)
    one[:55].to_csv("first.csv", index=False)
    whole[72:][["date", "x"]].to_csv("future.csv", index=False)
    many = pd.concat(
        one.assign(id=id, lead=n % 2 + 1, region="ns"[n % 2])
        for n, id in enumerate("abcdefghijklmnopqrstuvwx")
    )
    many.assign(y=many.y + rng.normal(0, 3, len(many))).to_csv("many.csv", index=False)
    onset = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 50, 900), "D")
    reported = onset + pd.to_timedelta(rng.poisson(2, 900), "D")
    cases = pd.DataFrame({"onset": onset, "reported": reported, "x": 2, "region": ["n", "s"] * 450})
    cases[reported < "2024-02-19"].to_csv("reports.csv", index=False)


def call(words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        return main(shlex.split(words)), out.getvalue(), err.getvalue()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """From a command to its exit code, its output with the files that it wrote, and its notes."""
    folder, share = tmp_path_factory.mktemp("options"), Workers.map

    def connect(address):
        Path("connected").touch()
        return contextlib.nullcontext(Workers(1))

    def counting(workers, *given):
        Path("threads").write_text(str(workers.threads))
        return share(workers, *given)

    with contextlib.chdir(folder):
        write_files()
        call("track first.csv --state tracker --trend 1")
        call("monitor first.csv --state monitor --trend 1")
    kept = {file: file.read_bytes() for file in folder.iterdir()}

    @cache
    def run(words):
        with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
            patch.setattr("dqlm.reporting.page._embedded", lambda draw, size: "data:,")
            patch.setattr("dqlm.cli.streaming.save", lambda draw, path: path.touch())
            patch.setattr("dqlm.plots.saving.save", lambda draw, path: path.touch())
            patch.setattr("dqlm.panel.runner.connect", connect)
            patch.setattr(Workers, "map", counting)
            code, out, err = call(words)
        files = {file: file.read_bytes() for file in folder.iterdir()}
        for file in files:
            file.write_bytes(kept[file]) if file in kept else file.unlink()
        # A state may hold an option that never acts, and a page quotes its command.
        files = {
            file: x for file, x in files.items() if file.name not in ("new", "tracker", "monitor")
        }
        return (
            code,
            (out, {file: re.sub(rb"dqlm report [^<]*", b"", x) for file, x in files.items()}),
            err,
        )

    return run


def merged(*commands):
    """A later value of an option replaces an earlier one."""
    parts = (part.strip() for words in commands for part in re.split(r"\s(?=--)", f" {words}"))
    return " ".join({part.split()[0]: part for part in parts if part}.values())


def verdict(run, words, option):
    command, entry = words.split()[0], OPTIONS[option]
    entry = entry.get(command, entry.get("*")) if isinstance(entry, dict) else entry
    value, _, beside = entry.partition("|")
    typed = f"{NEGATIVE.get(option, option)} {value}"
    if not options_of(command).issuperset(re.findall(r"--\S+", beside)):
        beside = ""
    if command in ("forecast", "report") and option not in ("--future", "--value"):
        beside += f" {AHEAD}" * bool(re.search(r"\bx\b", beside))
        typed += f" {AHEAD}" * bool(re.search(r"\bx\b", value))
    before, after = run(merged(words, beside)), run(merged(words, beside, typed))
    assert "See --help" not in after[2], after[2]
    if after[0] == 2:
        return "refused"
    if after[1] != before[1]:
        return "acts"
    return "mentioned" if option in after[2] and option not in before[2] else "idle"


@pytest.mark.parametrize("option", OPTIONS)
def test_no_option_is_idle(run, option):
    found = {
        words: verdict(run, words, option)
        for words, some in RUNS.items()
        if (option[2:] in some.split() if some else option in options_of(words.split()[0]))
    }
    idle = [words for words in found if found[words] == "idle"]
    assert option in STATEMENTS or not idle, idle
    assert option in NEED_OTHER_FILES or "acts" in found.values(), found


@pytest.mark.parametrize(
    ("words", "option", "code"),
    [
        ("track one.csv --state new", "--pool", 2),
        ("forecast one.csv --horizon 2", "--method mcmc", 2),
        ("backtest one.csv", "--method mcmc", 2),
        ("forecast one.csv --horizon 2", "--sheet Data", 2),
        ("channel one.csv", "--future future.csv", 2),
        ("fit one.csv --output -", "--summary", 2),
        ("forecast one.csv --horizon 2", "--exclude 2001..2003", 0),
        ("channel one.csv", "--exclude 2030-01", 0),
        ("forecast many.csv --horizon 2", "--step-at 2001-01", 0),
        ("fit one.csv --trend 1", "--shock-at 2040-01", 0),
        ("fit one.csv --trend 1", "--missing 999", 0),
    ],
)
def test_an_idle_option_is_named(run, words, option, code):
    found, _, err = run(f"{words} {option}")
    assert (found, option.split()[0] in err) == (code, True)
