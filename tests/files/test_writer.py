import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from dqlm.errors import InputError
from dqlm.files import atomic_write, check_output, read, write

FRAME = pd.DataFrame(
    {
        "time": pd.date_range("2020-01-01", periods=3),
        "quantile": np.arange(0.05, 1, 0.05)[:3],
        "value": [-1e-20, np.nan, 8088.0],
    }
)
CSV = "time,quantile,value\n2020-01-01,0.05,-1e-20\n2020-01-02,0.1,\n2020-01-03,0.15,8088\n"


def test_dates_and_levels_are_tidy(capsys):
    write(FRAME)
    assert capsys.readouterr().out == CSV


@pytest.mark.parametrize("name", ["a.csv", "a.TSV", "a.jsonl", "a.parquet"])
def test_chunks_round_trip_in_every_format(tmp_path, name):
    write(iter([FRAME[:2], FRAME[2:]]), tmp_path / name)
    found = read(tmp_path / name).single().to_pandas()
    np.testing.assert_array_equal(found, FRAME["value"])
    assert list(found.index) == list(FRAME["time"])
    assert os.listdir(tmp_path) == [name]


def test_json_has_nulls_and_clean_levels(tmp_path):
    write(FRAME, tmp_path / "a.jsonl")
    records = [json.loads(line) for line in (tmp_path / "a.jsonl").read_text().splitlines()]
    assert (records[1]["value"], records[2]["quantile"]) == (None, 0.15)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text(capsys, dtype):
    ids = pd.Series(["=1+1", "@a", "-b", "-5", "007"], dtype=dtype)
    write(pd.DataFrame({"+id": ids, 0.1 + 0.05: -1.5}))
    lines = capsys.readouterr().out.splitlines()
    assert lines == ["'+id,0.15", "'=1+1,-1.5", "'@a,-1.5", "'-b,-1.5", "-5,-1.5", "007,-1.5"]


def test_never_over_an_input_by_any_name(tmp_path):
    source, link = tmp_path / "in.csv", tmp_path / "link.csv"
    source.write_text("precious")
    os.link(source, link)
    with pytest.raises(InputError, match="also an input"):
        check_output(link, ["-", None, tmp_path / "absent", source])
    assert source.read_text() == "precious"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")

    def interrupted():
        with atomic_write(path) as file:
            file.write(b"new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["out"])


@pytest.mark.skipif(os.name != "posix", reason="needs file modes and symbolic links")
def test_replacing_keeps_modes_and_links(tmp_path):
    path, link = tmp_path / "out.csv", tmp_path / "link.csv"
    path.touch(0o600)
    link.symlink_to(path)
    write(FRAME, link)
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == (CSV, 0o600, True)


@pytest.mark.parametrize(
    ("name", "message"), [("no/a.csv", "no folder"), ("", "is a folder"), ("a.xlsx", "Use .csv")]
)
def test_bad_destinations(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write(FRAME, tmp_path / name)


def test_a_closed_pipe_is_quiet():
    code = "import pandas as pd, dqlm.files as f; f.write(pd.DataFrame({'a': range(100_000)}))"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
