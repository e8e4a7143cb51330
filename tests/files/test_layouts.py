"""Several tables in a file, logs of changes, rows in any order, and other libraries' frames."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import dqlm
from dqlm import InputError

DAYS = pd.date_range("2023-01-01", "2023-03-31", name="date")
COUNT = pd.Series(np.arange(len(DAYS)), DAYS, name="y")
MONTHS = ",Small,Big\n" + "".join(f"{2020 + n // 12}{n % 12 + 1:02},{n},1\n" for n in range(24))
VISITS = "# Visits\nDay,Visits\n" + "".join(f"2024-03-{n:02},{n}\n" for n in range(1, 11))
LOG = "changed,rate\n2023-09-14,4\n2023-06-15,3.5\n2023-05-04,3.25\n2023-02-02,2.5\n2022-12-15,2\n"


@pytest.mark.parametrize("order", [slice(None, None, -1), np.random.default_rng(1).permutation(90)])
@pytest.mark.parametrize(("how", "expected"), [("first", [0, 31, 59]), ("last", [30, 58, 89])])
def test_first_and_last_go_by_time(series, order, how, expected):
    text = COUNT.to_frame().assign(x=COUNT).iloc[order].to_csv()
    found = series(text, regressors="x", step="month", combine=how)
    assert found.values.tolist() == found.columns["x"].tolist() == expected


def test_of_rows_with_one_time_the_newest_is_last(series):
    rows = ["1,10", "2,20", "2,21", "3,30"]
    for each in rows, rows[::-1]:
        assert series("\n".join(["t,y", *each]), combine="last").values.tolist() == [10, 21, 30]


def as_workbook(text):
    book = io.BytesIO()
    pd.DataFrame([(line + ",,,,").split(",")[:5] for line in text.split("\n")]).to_excel(
        book, header=False, index=False
    )
    return book.getvalue()


@pytest.mark.parametrize(
    "saved", [str, as_workbook, lambda text: text.replace(",", ";").replace("\n\n", "\r\n;;\r\n")]
)
def test_one_table_is_read_among_several(series, saved):
    found = series(
        saved(f"Two funds\n\n{MONTHS}\nWhole years\n,Small,Big\n2020,66,12\n2021,210,12\n"),
        value="Small",
    )
    assert (found.values.tolist(), found.describe()[:7]) == ([*range(24)], "monthly")
    assert "second table, from line 29" in found.notes[1]
    countries = "Country,Visits,Share\nPeru,30,1\nChad,25,1\n"
    stacked = saved(f"{countries}\n{VISITS.replace('Visits', 'Sales')}\n{VISITS}")
    assert series(stacked, value="Visits").values.tolist() == [*range(1, 11)]
    with pytest.raises(InputError, match="Line 18 starts a second table"):
        series(stacked)


@pytest.mark.parametrize("saved", [str, as_workbook])
@pytest.mark.parametrize(("second", "gap"), [("Date", ""), ("Date", ","), ("Year", ",")])
def test_a_table_beside_another_has_its_own_times(series, saved, second, gap):
    rows = [f"2020-{n:02},{n},{gap}" + (f"{2000 + n},{n}5" if n < 7 else ",") for n in range(1, 13)]
    text = "\n".join([f"Date,Rate,{gap}{second},Price", *rows])
    found = series(saved(text), value="Price")
    assert (found.describe()[:20], found.values[-1]) == ("yearly, 2001 to 2006", 65)
    assert series(saved(text), value="Rate").values.tolist() == [*range(1, 13)]
    with pytest.raises(InputError, match=f"second table starts at column '{second}'"):
        dqlm.read(io.BytesIO(text.encode()), value="*")


def test_pages_are_one_table_and_a_changed_header_is_refused(series):
    later = VISITS.replace("-03-0", "-03-1").replace("-03-10", "-03-20")
    assert len(series(f"{VISITS}\n{later}")) == 20
    wider = later.replace("\n2024", ",7\n2024").replace("Visits,7", "Visits,Ads")
    with pytest.raises(InputError, match="second table"):
        series(f"{VISITS}\n{wider}", value="Visits")


def test_years_below_months_with_no_header_are_not_taken_for_steps(series):
    with pytest.raises(InputError, match="'2020' in line 26"):
        series(f"{MONTHS}2020,66,12\n2021,210,12\n", value="Small")


@pytest.mark.parametrize(
    "title",
    ["Returns, in percent\n", "Monthly returns, all, in percent\n", "Year to date, gross\n\n"],
)
def test_a_title_with_a_comma_does_not_name_the_series(series, title):
    assert series(f"{title},Return\n202001,1\n202002,2\n202003,4\n").name == "Return"


def test_a_log_of_changes_needs_hold(series):
    for text in LOG, LOG.replace("05-04", "05-09"):
        with pytest.raises(InputError, match="--gaps hold"):
            series(text)
        held = series(text, gaps="hold").to_pandas()
        assert held.notna().all()
        assert held[["2023-01-26", "2023-02-02", "2023-09-07", "2023-09-14"]].tolist() == [
            2,
            2.5,
            3.5,
            4,
        ]
    assert series(LOG, gaps="hold", step="quarter").values.tolist() == [2, 2.5, 3.5, 4]
    with pytest.raises(InputError, match="Leave out --combine"):
        series(LOG, gaps="hold", step="quarter", combine="mean")


def test_a_price_list_holds_each_item_to_the_end(table):
    text = "item,from,price\na,2024-01-01 09:30,5\nb,2024-01-02 16:05,7\na,2024-01-05 11:00,6\n"
    found = table(text, id="item", gaps="hold", step="day")
    assert {id: each.values.tolist() for id, each in found.items()} == {
        "a": [5, 5, 5, 5, 6],
        "b": [7] * 4,
    }


SHOPS = pd.concat(
    {(7, "x"): COUNT, (7, "y"): COUNT + 1, (8, "x"): COUNT * 2}, names=["store", "item"]
).reset_index()
SHOPS["y"] += np.random.default_rng(1).uniform(0, 0.5, len(SHOPS)).round(2)
HOLDERS = {
    "arrow": pa.table,
    "arrow stream": lambda frame: pa.table(frame).to_reader(),
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "dask": lambda frame: dd.from_pandas(frame, 2),
    "dask with an index": lambda frame: dd.from_pandas(frame.set_index("date"), 2, sort=False),
    "categories": lambda frame: frame.astype({"store": "category", "item": "category"}),
    "bytes": lambda frame: frame.to_csv(index=False).encode(),
    "byte stream": lambda frame: io.BytesIO(frame.to_parquet()),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_panel_takes_any_frame_and_gives_back_its_id_columns(holder):
    def forecast(source):
        panel = dqlm.Panel(source, id=["store", "item"], names="item", threads=1)
        return panel.forecast(dqlm.Model(dqlm.Trend(2), 0.5), 1, totals="store").to_frame()

    found = forecast(HOLDERS[holder](SHOPS))
    assert_frame_equal(found, forecast(SHOPS), check_dtype=False)
    assert list(found)[:4] == ["id", "name", "store", "item"]
    merged = SHOPS[SHOPS.date == DAYS[-1]].merge(found, on=["store", "item"])
    assert merged.value.tolist() == pytest.approx([90, 91, 180], abs=1)


def test_ids_with_leading_zeros_stay_text_in_their_own_columns(table):
    found = table("store,item,t,y\n07,1,1,5\n07,1,2,6\n", id="store,item").to_frame()
    assert found.iloc[0, :3].tolist() == ["07/1", "07", 1]


@pytest.mark.parametrize("holder", ["arrow", "lazy polars", "dask"])
def test_values_and_regressors_may_be_any_frame(holder):
    y, X = pd.DataFrame({"y": [3.0, 1, 4, 1, 5]}), pd.DataFrame({"x": [2.0, 7, 1, 8, 2]})
    found = dqlm.series.as_series(HOLDERS[holder](y), HOLDERS[holder](X))
    assert (found.values.tolist(), found.columns["x"].tolist()) == (y.y.tolist(), X.x.tolist())


def test_a_panel_tracker_keeps_the_id_columns(tmp_path):
    tracker = dqlm.PanelTracker(dqlm.Model(dqlm.Trend(2), 0.5))
    assert len(SHOPS.merge(tracker.update(SHOPS, id=["store", "item"]), on=["store", "item"])) > 0
    tracker.save(tmp_path / "state")
    found = dqlm.PanelTracker.load(tmp_path / "state").forecast(1).to_frame()
    assert found[["store", "item"]].to_numpy().tolist() == [[7, "x"], [7, "y"], [8, "x"]]


def test_an_excluded_period_outside_the_data_is_mentioned_in_python(caplog):
    periods = [("2020-03-01", "2020-06-30"), ("2022-12-01", "2023-01-05")]
    noise = pd.Series(np.random.default_rng(0).normal(size=len(DAYS)), DAYS)
    dqlm.Model(dqlm.Trend(), 0.5, exclude=periods).fit(noise, method="filter")
    (said,) = (message for message in caplog.messages if "no effect" in message)
    assert "2020-03-01" in said
