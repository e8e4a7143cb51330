"""A rerun after a kill leaves the output of an unbroken run."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kills
import numpy as np
import pandas as pd
import pytest

from dqlm.files.appending import Appender

DAYS = pd.date_range("2024-01-13", periods=90, name="date")
Y = pd.Series(np.random.default_rng(7).normal(50, 2, 90).round(2), DAYS, name="y")
Y.iloc[-3:] += 30


def snapshots(monkeypatch, work):
    """Copies of the folder in each way that a kill could leave it: at each sync, rename and
    removal, and partway through each write."""
    folder, copies, seen = Path.cwd(), [], []

    def copy():
        files = {file.name: file.read_bytes() for file in filter(Path.is_file, folder.iterdir())}
        if files in seen:
            return
        seen.append(files)
        copies.append(folder.with_name(f"{folder.name}-{len(copies)}"))
        copies[-1].mkdir()
        for name, content in files.items():
            (copies[-1] / name).write_bytes(content)

    def before(call):
        return lambda *given, **more: (copy(), call(*given, **more))[1]

    def torn(source, target):
        data = source.read()
        for part in data[:7], data[7 : len(data) // 2 + 7], data[len(data) // 2 + 7 :]:
            target.write(part)
            target.flush()
            copy()

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", before(os.fsync))
        patch.setattr(Path, "replace", before(Path.replace))
        patch.setattr(Path, "unlink", before(Path.unlink))
        patch.setattr(shutil, "copyfileobj", torn)
        work()
    copy()
    return copies


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize(
    "command",
    [
        "track --state s -o out.csv",
        "track --state s --horizon 3 -o out.csv",
        "track --state s --provisional 2 -o out.jsonl",
        "monitor --state s --train 40 -o out.tsv",
        "monitor --train 40 --table steps -o out.csv",
    ],
)
def test_a_kill_at_any_moment_loses_tears_and_repeats_nothing(cli, monkeypatch, command, is_first):
    name, output = f"{command} in.csv --trend 1 --evolution 0.1 --scale 1", command.split()[-1]
    if not is_first:
        Y[:60].to_csv("in.csv")
        cli(name)
    Y.to_csv("in.csv")
    copies = snapshots(monkeypatch, lambda: cli(name))
    expected = {file.name: file.read_bytes() for file in Path.cwd().iterdir()}
    assert len(copies) > 6
    assert expected[output].count(b"\n") > 1
    for copy in copies:
        monkeypatch.chdir(copy)
        assert cli(name).code in (0, 3)
        assert {file.name: file.read_bytes() for file in copy.iterdir()} == expected


def test_another_run_on_the_same_output_finishes_a_torn_row(cli, monkeypatch):
    Y.to_csv("in.csv")
    (Y + 100).to_csv("other.csv")
    ours, theirs = "track in.csv --state s --trend 1", "track other.csv --state t --trend 1"
    rows = cli("track in.csv --state a --trend 1").out.splitlines()
    for copy in snapshots(monkeypatch, lambda: cli(f"{ours} -o out.csv")):
        monkeypatch.chdir(copy)
        cli(f"{theirs} -o out.csv")
        cli(f"{ours} -o out.csv")
        lines = Path("out.csv").read_text().splitlines()
        assert len(lines) == len(set(lines)) == 1 + 2 * 3 * len(Y)
        assert set(lines) > set(rows)


def test_rows_that_are_owed_reach_an_output_that_was_moved_away(cli, monkeypatch):
    command = "track in.csv --state s --trend 1 -o out.csv"
    Y[:60].to_csv("in.csv")
    cli(command)
    Y.to_csv("in.csv")
    copies = snapshots(monkeypatch, lambda: cli(command))
    monkeypatch.chdir(next(copy for copy in copies if (copy / ".out.csv.adding").exists()))
    Path("out.csv").rename("old.csv")
    assert "the 90 rows of a run that was cut short" in cli(command).err
    assert pd.read_csv("out.csv").observed.tolist() == [*Y[60:].repeat(3)]


def test_real_kills_lose_nothing(tmp_path):
    assert kills.trial(tmp_path, kills.LIVE, kills=3)[1:] == (True, 0, 0, 0, True)
    assert not list(tmp_path.glob("*/.*.tmp"))


def test_writers_of_a_new_file_give_it_one_header(tmp_path):
    def add(number):
        output = Appender(tmp_path / f"{number // 4}", None, as_json=False)
        output.add(pd.DataFrame({"y": [1, 2]}))
        output.flush(once=False)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(40)))
    assert {(tmp_path / f"{n}").read_text() for n in range(10)} == {"y\n" + "1\n2\n" * 4}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_with_no_locks_works_and_says_so(cli, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    for stop in 60, 90:
        Y[:stop].to_csv("in.csv")
        result = cli("track in.csv --state s --trend 1 -o out.csv")
        assert (result.code, "has no locks (flock)" in result.err) == (0, True)
    assert pd.read_csv("out.csv").observed.tolist() == [*Y.repeat(3)]
