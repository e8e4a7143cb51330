"""`dqlm track` and `dqlm monitor`, on files and on pipes."""

import gzip
import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import dqlm
from dqlm.cli import main
from dqlm.files import atomic_write
from dqlm.storage.archive import locked

DAYS = pd.date_range("2024-01-13", periods=120)
VALUES = np.random.default_rng(7).normal(50, 2, 120).round(2)
LINES = ["date,y\n", *(f"{day:%Y-%m-%d},{y}\n" for day, y in zip(DAYS, VALUES, strict=True))]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command on some text, from a file or down a real pipe."""
    monkeypatch.chdir(tmp_path)

    def run(command, lines, piped=False):
        data = lines if isinstance(lines, bytes) else "".join(lines).encode()
        (tmp_path / "in.csv").write_bytes(data)
        name, *options = command.split()
        reader, writer = os.pipe()
        os.write(writer, data)
        os.close(writer)
        with open(reader) as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            code = main([name, "-" if piped else "in.csv", *options])
        return code, *capsys.readouterr()

    return run


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"id": str})


@pytest.mark.parametrize("piped", [False, True])
def test_runs_continue_each_other_and_a_rerun_is_safe(run, piped):
    whole = table(run("track --state whole --trend 1 --train 60", LINES)[1])
    run("track --state s --trend 1", LINES[:61], piped)
    parts = [LINES[:1] + LINES[61:62], LINES[:90], LINES]
    found = pd.concat([table(run("track --state s", part, piped)[1]) for part in parts])
    assert_frame_equal(found.reset_index(drop=True), whole[180:].reset_index(drop=True))
    code, out, err = run("track --state s", LINES, piped)
    assert (code, out) == (0, "time,quantile,observed,one_step\n")
    assert "Took in 0 new steps. Skipped 120 earlier rows." in err
    ahead = table(run("track --state s --horizon 2", LINES, piped)[1])
    assert ahead.value.tolist() == pytest.approx(
        dqlm.Tracker.load("s").forecast(2).to_frame().value
    )


SPELLINGS = {
    "semicolons": ["\ufeffdate;y\r\n"]
    + [f"{d:%d/%m/%Y};{y}\r\n".replace(".", ",") for d, y in zip(DAYS, VALUES, strict=True)],
    "json": [f'{{"date": "{d:%Y-%m-%d}", "y": {y}}}\n' for d, y in zip(DAYS, VALUES, strict=True)],
    "no header": LINES[1:],
    "comments": ["# made up\n", *LINES[:50], "\n", LINES[0], *LINES[50:-1], LINES[-1].strip()],
    "title": ["Daily report\n", "\n", *LINES],
    "newest first": LINES[:1] + LINES[:0:-1],
    "packed": gzip.compress("".join(LINES).encode()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_pipe_is_read_as_a_file_is(run, name):
    expected = run("track --state a --trend 1 --train 60", LINES)[1]
    assert run("track --state b --trend 1 --train 60", SPELLINGS[name], True)[1] == expected


def test_a_bad_line_in_a_pipe_costs_only_itself(run):
    run("track --state s --trend 1", LINES[:101])
    lines = [
        LINES[0],
        LINES[101],
        "oops\n",
        "2024-04-23,Eqp\n",
        "never,3\n",
        LINES[104],
        LINES[103],
    ]
    code, out, err = run("track --state s", [*lines, "2024-04-22,1\n", LINES[105]], True)
    assert code == 0
    found = table(out).groupby("time")["observed"].last().fillna(0)
    assert found.tolist() == [1, 0, *VALUES[102:105]]
    for said in "line 3", "'Eqp' in line 4", "line 5":
        assert said in err


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(("command", "count"), [("track", 2), ("monitor --table steps", 1)])
def test_a_mistyped_year_spoils_no_state(run, tmp_path, command, count, piped):
    for name in "s", "right":
        run(f"{command} --state {name} --trend 1", LINES[:101])
    before = (tmp_path / "s").read_bytes()
    wrong = [line.replace("2024", "2025") for line in LINES[103 : 103 + count]]
    code, _, err = run(f"{command} --state s", [LINES[0], *LINES[101:103], *wrong], piped)
    assert "2025-04-24 in line 4" in err
    # A pipe cannot be given again, so its other rows are taken in.
    assert (code, (tmp_path / "s").read_bytes() == before) == ((0, False) if piped else (2, True))
    for name in "s", "right":
        run(f"{command} --state {name}", LINES)
    assert (tmp_path / "s").read_bytes() == (tmp_path / "right").read_bytes()


def test_a_pipe_that_starts_with_blanks_says_how_many(run):
    blanks = [f"{day:%Y-%m-%d},\n" for day in DAYS[:20]]
    code, _, err = run("track --state s --train 20", [LINES[0], *blanks], True)
    assert (code, "The first 20 steps have no value" in err) == (2, True)


def test_a_few_scattered_rows_take_the_step_of_the_state(run):
    run("track --state s --trend 1", LINES[:101])
    code, out, _ = run("track --state s", [LINES[n] for n in (0, 101, 107, 113, 114)])
    assert (code, len(table(out))) == (0, 3 * 14)


def test_bare_numbers_in_a_pipe_are_the_next_steps(run):
    run("track --state s --trend 1", LINES[:101])
    assert table(run("track --state s", ["51\n", "49\n"], True)[1]).time[3] == "2024-04-23"


def test_rows_that_wait_for_a_value_give_future_regressors(run):
    lines = ["date,y,x\n", *(f"{line.strip()},{n % 5}\n" for n, line in enumerate(LINES[1:]))]
    waiting = [f"{day:%Y-%m-%d},,1\n" for day in DAYS[100:103]]
    out = run("track --state s --trend 1 --regressor x --horizon 3", lines[:101] + waiting)[1]
    assert table(out).origin[0] == "2024-04-21"
    _, out, err = run("track --state s", lines)
    assert len(table(out)) == 60
    assert "warning" not in err


@pytest.mark.parametrize("piped", [False, True])
def test_a_panel_takes_new_ids_and_outlives_a_bad_one(run, piped):
    def rows(stop, *ids):
        return ["unique_id,ds,y\n", *(f"{id},{line}" for line in LINES[1:stop] for id in ids)]

    run("track --state s --trend 1 --transform log", rows(41, "007"), piped)
    lines = [*rows(51, "007", "new"), "bad,2024-01-13,-1\n"]
    code, out, _ = run("track --state s --status status.csv", lines, piped)
    assert code == 0
    assert table(out).groupby("id").size().to_dict() == {"007": 30, "new": 150}
    assert pd.read_csv("status.csv").status.tolist() == ["ok", "ok", "failed"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("track --state s --trend 2", "was started with"),
        ("track --state s --gaps zero", "started with --gaps missing"),
        ("track --state in.csv", "also an input"),
        ("track --state s -o s", "also an input"),
        ("track --state t -o t", "a file of its own"),
        ("monitor --state s", "holds a tracker"),
        ("monitor --above-quantile 95", "between 0.5 and 1"),
    ],
)
def test_a_mistake_exits_2_and_keeps_the_state(run, tmp_path, command, message):
    run("track --state s --trend 1", LINES[:61])
    before = (tmp_path / "s").read_bytes()
    code, _, err = run(command, LINES)
    assert (code, message in err, (tmp_path / "s").read_bytes()) == (2, True, before)


@pytest.mark.parametrize("piped", [False, True])
def test_the_monitor_exits_3_once_for_each_alert(run, piped):
    command = "monitor --state s --trend 1 --train 100 --above-quantile 0.99 --bayes-factor inf"
    command += " --jsonl"
    assert run(command, LINES, piped)[:2] == (0, "")
    lines = [*LINES, "2024-05-12,70\n", "2024-05-13,75\n"]
    code, out, _ = run(command, lines, piped)
    assert code == 3
    assert json.loads(out).items() >= {"time": "2024-05-13", "since": "2024-05-12"}.items()
    assert run(command, [*lines, "2024-05-14,80\n"], piped)[:2] == (0, "")


def test_a_live_pipe_answers_each_line_and_holds_the_lock(run):
    run("track --state s --trend 1 --quantiles 0.5", LINES[:101])
    call = [sys.executable, "-m", "dqlm", "track", "-", "--state", "s", "--jsonl"]
    with subprocess.Popen(call, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as live:
        live.stdin.write(LINES[0])
        for n in 100, 101:
            live.stdin.write(LINES[n + 1])
            live.stdin.flush()
            assert json.loads(live.stdout.readline())["observed"] == VALUES[n]
        code, _, err = run("track --state s", LINES)
        live.stdin.close()
    assert (code, live.returncode) == (2, 0)
    assert "in use by another writer" in err


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.jsonl"])
def test_rows_are_not_added_to_another_table(run, tmp_path, name):
    run(f"track --state s --trend 1 -o {name}", LINES[:61])
    before = (tmp_path / name).read_bytes()
    code, _, err = run(f"monitor --state m --trend 1 --table steps -o {name}", LINES)
    assert code == 2
    assert "holds another table" in err
    assert (tmp_path / name).read_bytes() == before
    assert not (tmp_path / "m").exists()
    assert run(f"track --state s -o {name}", LINES)[0] == 0


def test_rows_are_not_joined_to_a_line_that_has_no_end(run, tmp_path):
    run("track --state s --trend 1 -o out.csv", LINES[:61])
    (tmp_path / "out.csv").write_bytes((tmp_path / "out.csv").read_bytes().rstrip())
    run("track --state s -o out.csv", LINES)
    assert table((tmp_path / "out.csv").read_text()).observed.tolist() == [*VALUES.repeat(3)]


def test_too_long_a_horizon_is_refused_before_any_row_is_taken(run, tmp_path):
    code, _, err = run("track --state s --trend 1 --horizon 200000", LINES)
    assert (code, "at most 100,000" in err, (tmp_path / "s").exists()) == (2, True, False)


def test_json_lines_are_not_written_to_a_csv_file(run, tmp_path):
    code, _, err = run("track --state s --trend 1 --jsonl -o out.csv", LINES)
    assert (code, ".jsonl" in err, (tmp_path / "out.csv").exists()) == (2, True, False)


@pytest.mark.parametrize(("filler", "full"), [(0, "s"), (10_000, "out.csv")])
def test_a_full_disk_leaves_whole_rows_and_the_rerun_adds_the_rest(run, tmp_path, filler, full):
    resource = pytest.importorskip("resource")
    (tmp_path / "out.csv").write_text(
        "time,quantile,observed,one_step\n" + "2020-01-01,0.5,1,1\n" * filler
    )
    run("track --state s --trend 1 -o out.csv", LINES[:61])
    before = (tmp_path / "out.csv").read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 100, limits[1]))
    try:
        code, _, err = run("track --state s -o out.csv", LINES)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (code, f"Cannot write {full}:" in err) == (2, True)
    assert (tmp_path / "out.csv").read_bytes() == before
    run("track --state s -o out.csv", LINES)
    assert table((tmp_path / "out.csv").read_text()).observed[filler:].tolist() == [
        *VALUES.repeat(3)
    ]


@pytest.mark.parametrize(
    ("step", "written"), [("1h", "2024-01-05 00:00:00"), ("500ms", "2024-01-05 00:00:00.000000")]
)
@pytest.mark.parametrize("command", ["track", "monitor --table steps", "track --horizon 1"])
def test_a_lone_row_at_midnight_keeps_its_time_of_day(run, command, step, written):
    times = pd.date_range(end="2024-01-05", periods=61, freq=step)
    lines = ["time,y\n", *map("{:%Y-%m-%d %H:%M:%S.%f},{}\n".format, times, VALUES)]
    run(f"{command} --state s --trend 1", lines[:-1])
    assert f"{written}," in run(f"{command} --state s", lines)[1].splitlines()[1]


@pytest.mark.parametrize(
    ("command", "last", "expected"),
    [("monitor", "90", 3), ("monitor", "50", 2), ("track", "50", 0)],
)
def test_a_closed_output_is_reported_and_loses_nothing(run, monkeypatch, command, last, expected):
    run(f"{command} --state s --trend 1", LINES)
    lines = [*LINES, f"2024-05-12,{last}\n", f"2024-05-13,{last}\n"]
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        code, _, err = run(f"{command} --state s", lines)
    assert (code, "The output was closed" in err, "No step" in err) == (expected, True, False)
    assert "2 new steps" in run(f"{command} --state s", lines)[2]


def test_a_killed_writers_draft_is_removed_whatever_its_name(tmp_path):
    ours, theirs = (tmp_path / f"{'ü' * 60}{n}.dqlm" for n in "12")
    with atomic_write(ours):
        (draft,) = tmp_path.iterdir()
    draft.touch()
    with locked(theirs):
        assert draft.exists()
    with locked(ours):
        assert not draft.exists()


GERMAN = [
    "Tag;y\n",
    *(f"{d:%d/%m/%Y};1.{y * 4:.0f},5\n" for d, y in zip(DAYS[:20], VALUES[:20], strict=True)),
]


@pytest.mark.parametrize("first_piped", [False, True])
@pytest.mark.parametrize("piped", [False, True])
def test_the_state_remembers_how_numbers_and_dates_are_written(run, first_piped, piped):
    run("track --state s --trend 1", GERMAN, first_piped)
    dqlm.Tracker.load("s").save("s")
    for day in 2, 3:
        last = table(run("track --state s", ["Tag;y\n", f"0{day}/02/2024;1.204\n"], piped)[1])
        assert (last["time"][0], last["observed"][0]) == (f"2024-02-0{day}", 1204)


def test_a_saved_format_gives_way_to_one_that_is_stated_or_plain(run):
    run("track --state s --trend 1", GERMAN)
    for options, row, value in [
        ("", "02/02/2024;1204.25", 1204.25),
        ("--decimal ,", "03/02/2024;1.205", 1205),
        ("", "04/02/2024;1.206", 1206),
    ]:
        frame = table(run(f"track --state s {options}", ["Tag;y\n", row])[1])
        assert frame["observed"].tolist() == [value] * 3


def test_a_panel_tracker_remembers_the_format_too(tmp_path):
    (tmp_path / "a.csv").write_text("id;" + "a;".join(GERMAN))
    (tmp_path / "b.csv").write_text("id;Tag;y\na;02/02/2024;1.204\n")
    panel = dqlm.PanelTracker(dqlm.Model(dqlm.Trend(), 0.5))
    panel.update(tmp_path / "a.csv", id="id")
    panel.save(tmp_path / "s")
    later = dqlm.PanelTracker.load(tmp_path / "s").update(tmp_path / "b.csv", id="id")
    assert later[["time", "observed"]].to_numpy().tolist() == [[DAYS[20], 1204]]
