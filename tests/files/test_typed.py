"""A long file, whose plain columns are read typed, gives what reading it as text gives."""

import re

import pandas as pd
import pytest
from fitting import expecting

from dqlm.errors import InputError
from dqlm.files import delimited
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
    "a round thousand": (",2,7,", ",2,1.000,"),
    "a space": (",2,7,", ", 2, 7,"),
    "a line break": (",2,7,", ',"2\n",7,'),
    "an open quote": ("\n", '\n"Source: a shop\n'),
    "a wide footer": ("\n", "\n" * 300 + "and," * 90 + "\n" * 300 + "so on"),
    "an extra field": (",2,7,", ",2,7,5,"),
    "a short row": (",2,7,0.25", ",2"),
    "a bad date": ("2002", "20x2"),
    "another encoding": (",2,7,", ",é,7,"),
}


@pytest.fixture(autouse=True)
def small_head(monkeypatch):
    monkeypatch.setattr(delimited, "HEAD_ROWS", 30)


def outcome(table, data, warning=None):
    try:
        with expecting(warning):
            found = table(data, regressors="x")
    except InputError as error:
        return str(error)
    return found.to_frame().to_csv(), found.failures, found.notes[0]


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
@pytest.mark.parametrize("change", CHANGES)
def test_both_ways_agree(table, monkeypatch, change, pattern):
    data = late(panel(pattern), *CHANGES[change]).encode("cp1252")
    warning = "'2' and '02'" if change == "a leading zero" else None
    quickly = outcome(table, data, warning)
    monkeypatch.setattr(delimited, "HEAD_ROWS", 5000)
    assert quickly == outcome(table, data, warning)


@pytest.mark.parametrize("change", CHANGES)
def test_decimal_commas_and_named_ids_agree(table, monkeypatch, change):
    text = late(panel(), *CHANGES[change]).translate(str.maketrans(",.", ";,"))
    data = re.sub(r"(?m)^([\d-]+);([12]);", r"\1;shop\2;", text).encode()
    typed = outcome(table, data)
    monkeypatch.setattr(delimited, "HEAD_ROWS", 5000)
    assert typed == outcome(table, data)


def test_plain_columns_are_typed():
    sheet = delimited.read_delimited(panel(), Options())
    assert (sheet.names, sheet.lines[[0, -1]].tolist()) == (["ds", "unique_id", "y", "x"], [3, 802])
    assert [column.dtype.kind for column in sheet.columns[2:]] == ["i", "f"]
