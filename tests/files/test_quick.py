"""The short cut for large files gives what the careful way gives, or steps aside."""

import pandas as pd
import pytest

from dqlm.errors import InputError
from dqlm.files import quick, sources
from dqlm.files.options import Options

DAYS = pd.date_range("2001-01-01", periods=400)


def panel(pattern="%Y-%m-%d"):
    rows = (f"{day:{pattern}},{id},{day.day * 7},{day.day / 4}\n" for id in "12" for day in DAYS)
    return "Title\nds,unique_id,y,x\n" + "".join(rows)


def late(text, old, new):
    """Change a line far beyond the start of the file."""
    return new.join(text.rsplit(old, 1))


CHANGES = {
    "none": ("\n", "\n"),
    "no last line end": ("\n", ""),
    "empty lines at the end": ("\n", "\n\n\n"),
    "an empty line": (",2,7,0.25\n", ",2,7,0.25\n\n"),
    "a total": ("\n", "\nTotal,,5,5\n"),
    "a footer": ("\n", "\nSource: a shop\n"),
    "a leading zero": (",2,7,", ",02,7,"),
    "a missing value": (",2,7,", ",2,NA,"),
    "text": (",2,7,", ",2,Eqp,"),
    "infinity": (",2,7,", ",2,inf,"),
    "thousands": (",2,7,", ",2,1.230,"),
    "an extra field": (",2,7,", ",2,7,5,"),
    "a short row": (",2,7,0.25", ",2"),
    "a bad date": ("2002", "20x2"),
    "another encoding": (",2,7,", ",é,7,"),
}


@pytest.fixture(autouse=True)
def small_head(monkeypatch):
    monkeypatch.setattr(quick, "HEAD_BYTES", 500)


def outcome(table, data):
    try:
        found = table(data, regressors="x")
    except InputError as error:
        return str(error)
    return found.to_frame().to_csv(), found.failures, found.notes[0]


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
@pytest.mark.parametrize("change", CHANGES)
def test_both_ways_agree(table, monkeypatch, change, pattern):
    data = late(panel(pattern), *CHANGES[change]).encode("cp1252")
    quickly = outcome(table, data)
    monkeypatch.setattr(sources, "read_quickly", lambda *_: None)
    assert quickly == outcome(table, data)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_clean_file_takes_the_short_cut(ending):
    sheet = quick.read_quickly(panel().replace("\n", ending).encode(), Options())
    assert (sheet.names, sheet.lines[[0, -1]].tolist()) == (["ds", "unique_id", "y", "x"], [3, 802])
