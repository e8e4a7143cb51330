"""Run the command line in this process."""

import io
import shlex
from typing import NamedTuple

import pandas as pd
import pytest

from dqlm.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def frame(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out), dtype={"id": str, "location": str})


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """A function from a command's words to its outcome, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(words, terminal=False):
        with monkeypatch.context() as patch:
            patch.setattr("sys.stdout.isatty", lambda: terminal)
            return Outcome(main(shlex.split(words)), *capsys.readouterr())

    return run
