"""Holidays and future values are read as the main file is."""

import io

import numpy as np
import pandas as pd
import pytest

import dqlm
from dqlm.files.dates import read_dates
from dqlm.files.options import Options

SALES = {"Sale": ["2024-02-01", "2024-03-04"], "Audit": ["2024-03-08"]}
UNNAMED = {"holiday": ["2024-02-01", "2024-03-04", "2024-03-08"]}


def lines(header, pattern):
    dated = sorted((pd.Timestamp(day), name) for name, days in SALES.items() for day in days)
    return "\n".join([header, *(pattern.format(day=day, name=name) for day, name in dated)])


def calendar(mark):
    names = {pd.Timestamp(day): name for name, days in SALES.items() for day in days}
    days = pd.date_range("2024-01-20", "2024-03-20")
    return "date,event\n" + "".join(f"{day:%F},{mark(names.get(day, ''))}\n" for day in days)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (lines("date,what", "{day:%F},{name}"), SALES),
        (lines("date,day,what", "{day:%F},{day:%A},{name}"), SALES),
        (lines("", "{day:%a};{day:%F};NL;{name}"), SALES),
        (lines("country,date,what", "NL,{day:%F},{name}"), SALES),
        (lines("date,month,what,year", "{day:%F},{day:%B},{name},{day:%Y}"), SALES),
        (lines("date,code,Holiday Name", "{day:%F},{day:x%dx},{name}"), SALES),
        (lines("holiday,ds,lower_window", "{name},{day:%F},0"), SALES),
        (lines("date,day", "{day:%F},{day:%A}"), UNNAMED),
        (lines("date,what", "{day:%F},{name}").replace("04,Sale", "04,SALE."), SALES),
        (calendar(str), SALES),
        (calendar(lambda name: int(bool(name))), UNNAMED),
        (
            "name,start,end\nFair,2024-03-01,2024-03-02\nDay,2024-04-01,2024-04-01",
            {"Fair": ["2024-03-01", "2024-03-02"], "Day": ["2024-04-01"]},
        ),
    ],
)
def test_the_names_of_holidays_are_found(tmp_path, text, expected):
    (tmp_path / "h.csv").write_text(text)
    found = read_dates(tmp_path / "h.csv", Options())
    assert {name: [*map(str, days)] for name, days in found.items()} == expected


def test_two_columns_that_could_be_the_names_are_refused(tmp_path):
    (tmp_path / "h.csv").write_text(lines("date,a,b", "{day:%F},{day:x%dx},{name}"))
    with pytest.raises(dqlm.InputError, match=r"h\.csv.*could be in 'a', 'b'"):
        read_dates(tmp_path / "h.csv", Options())


def test_the_options_reach_every_file(cli):
    days = pd.date_range("2024-01-01", periods=70, name="date")
    x = np.arange(70) % 3 + 1000.5
    y = (
        np.random.default_rng(1).normal(50, 1, 70)
        + x
        - 30 * days.isin(pd.to_datetime(SALES["Sale"]))
    )
    table = pd.DataFrame({"y": y.round(2), "x": x}, days)
    sales = pd.DataFrame({"name": "Wyprzedaż"}, pd.to_datetime(SALES["Sale"]).rename("date"))
    words = "forecast a --horizon 7 --trend 1 --regressor x --future b --holidays c"

    def run(options="", **how):
        for name, part in ("a", table[:60]), ("b", table[60:][["x"]]), ("c", sales):
            part.to_csv(name, **how)
        return cli(f"{words} {options}").out

    how = {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y", "encoding": "utf-16-le"}
    assert run("--dates dmy --decimal , --encoding utf-16-le", **how) == run() != ""


def test_sheets_are_chosen_by_their_columns_or_by_name(tmp_path):
    book, days = tmp_path / "book.xlsx", pd.date_range("2024-01-01", periods=6, name="date")
    with pd.ExcelWriter(book) as writer:
        pd.DataFrame({"cases": [3, 1, 4, 1]}, days[:4]).to_excel(writer, sheet_name="Cases")
        pd.DataFrame({"people": range(6)}, days).to_excel(writer, sheet_name="People")
        pd.DataFrame({"rain": range(6)}, days).to_excel(writer, sheet_name="Weather")
    found = dqlm.read(book, sheet="Cases", regressors="people", future=book).single()
    assert found.future["people"].tolist() == [4, 5]
    plain = pd.Series([3, 1, 4, 1], days[:4])
    assert (
        "rain" in dqlm.read(plain, sheet="weather", regressors="rain", future=book).single().columns
    )
    with pytest.raises(dqlm.InputError, match="no sheet 'Cases'"):
        dqlm.read(io.StringIO(plain.to_csv()), sheet="Cases")


def test_future_rows_of_a_store_hold_for_its_items(table):
    main = "store,item,t,y\n" + "".join(
        f"{s},{i},{t},1\n" for s in "ab" for i in "xy" for t in (1, 2)
    )
    future = io.StringIO(
        "store,t,rain\n" + "".join(f"{s},{t},{n}\n" for n, s in enumerate("ab") for t in (1, 2, 3))
    )
    found = table(main, id="store,item", regressors="rain", future=future)
    assert {id: each.future["rain"][0] for id, each in found.items()} == {
        "a/x": 0,
        "a/y": 0,
        "b/x": 1,
        "b/y": 1,
    }
