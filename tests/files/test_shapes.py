import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dqlm.errors import FitWarning, InputError

NAN = np.nan
LONG = "date,store,sales\n" + "".join(
    f"2020-0{month},{store},{month * scale}\n"
    for month in (3, 2, 1)
    for store, scale in (("007", 1), ("NA", 10))
)


def values(table):
    return {id: series.values.tolist() for id, series in table.items()}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (LONG, {"id": "store"}),
        (LONG.replace("date,store,sales", "ds,unique_id,y"), {}),
        ("date,007,NA,Total\n2020-01,1,10,11\n2020-02,2,20,22\n2020-03,3,30,33\n", {"value": "*"}),
        ("date,007,NA,b\n2020-01,1,10,0\n2020-02,2,20,0\n2020-03,3,30,0\n", {"value": "007,NA"}),
        (
            "store,2020-01,2020-02,2020-03,Total\n007,1,2,3,6\nNA,10,20,30,60\nTotal,11,22,33,66\n",
            {},
        ),
        ("Sales\n\nstore;jan/20;fev/20;mar/20\n007;1;2;3\nNA;10;20;30\nFonte: loja\n", {}),
    ],
)
def test_every_shape_of_panel_reads_the_same(table, content, options):
    found = table(content, **options)
    assert found.is_panel
    assert values(found) == {"007": [1, 2, 3], "NA": [10, 20, 30]}
    assert found["007"].calendar.label(0) == "2020-01"
    assert found.to_frame().iloc[-1].tolist() == ["NA", pd.Timestamp("2020-03-01"), 30]


def test_a_panel_without_its_id_lists_the_candidates(table, series):
    with pytest.raises(InputError, match="--id store"):
        table(LONG, value="sales")
    with pytest.raises(InputError, match="2 series"):
        series(LONG, id="store", value="sales")
    assert series(LONG, value="sales", combine="sum").values.tolist() == [11, 22, 33]


def test_ids_of_several_columns(table):
    content = "shop,item,year,y\na,1,2001,1\na,2,2001,2\nb,1,2001,3\na,1,2002,4\n"
    assert values(table(content, id=["shop", "item"])) == {"a/1": [1, 4], "a/2": [2], "b/1": [3]}


def test_years_across_with_series_that_start_late_or_stop_early(table):
    found = table("country,code,2001,2002,2003,2004\nPeru,PER,,1,2,3\nChile,CHL,4,,5,\n")
    assert found["Peru"].to_pandas().to_dict() == {2002: 1, 2003: 2, 2004: 3}
    assert_array_equal(found["Chile"].values, [4, NAN, 5])


@pytest.mark.parametrize(
    "names",
    [
        "Jan Fev Mar Abr Mai Jun Jul Ago Set Out Nov Dez",
        "Enero Febrero Marzo Abril Mayo Junio Julio Agosto Septiembre Octubre Noviembre Diciembre",
        "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC",
    ],
)
@pytest.mark.parametrize("transposed", [False, True])
def test_a_year_by_month_grid_equals_its_tidy_twin(series, names, transposed):
    counts = np.arange(36.0) + 7000
    counts[-2:] = NAN
    grid = pd.DataFrame(counts.reshape(3, 12), index=[2001, 2002, 2003], columns=names.split())
    grid["Total"] = grid.sum(axis=1)
    grid.loc["Total"] = grid.sum()
    text = (grid.T if transposed else grid).to_csv(sep=";", index_label="Diagnóstico")
    found = series(f"Casos confirmados\n{text}&\n".encode("latin-1"))
    months = pd.period_range("2001-01", periods=34, freq="M")
    twin = series(pd.DataFrame({"month": months, "n": counts[:34]}).to_csv(index=False))
    assert_array_equal(found.values, twin.values)
    assert found.calendar == twin.calendar


def test_a_year_that_runs_over_new_year(series):
    found = series("year,Q3,Q4,Q1,Q2\n2001,1,2,3,4\n2002,5,6,7,8\n")
    assert (found.calendar.label(0), found.values.tolist()) == ("2001-07", list(range(1, 9)))


def test_one_bad_series_stops_no_other(table):
    rows = {"good": "1 2 3", "text": "1 x 3", "empty": "NA NA NA", "short": "7"}
    content = "unique_id,ds,y\n" + "".join(
        f"{id},2020-0{month + 1},{cell}\n"
        for id, cells in rows.items()
        for month, cell in enumerate(cells.split())
    )
    found = table(content + "twice,2020-01,1\ntwice,2020-01,2\n")
    assert list(found.failures) == ["text", "empty", "twice"]
    assert "'x' in line 6" in found.failures["text"]
    assert found["short"].calendar.label(1) == "2020-02"
    assert found.to_frame()["id"].unique().tolist() == ["good", "short"]
    with pytest.raises(InputError, match="repeated"):
        found["twice"]


def test_sparse_series_take_the_step_of_the_panel_and_regular_ones_keep_theirs(table):
    days = pd.date_range("2024-01-01", periods=70).astype(str)
    times = {"busy": days, "rare": days[[0, 14, 28]], "weekly": days[::7]}
    content = "unique_id,ds,y\n" + "".join(f"{id},{t},1\n" for id in times for t in times[id])
    found = table(content, gaps="zero")
    assert (len(found["rare"]), found["rare"].values.sum()) == (70, 3)
    assert found["weekly"].calendar.describe() == "weekly"


@pytest.mark.parametrize(
    "content",
    [
        "unique_id,ds,y\na,2020-01,1\na,2020-02,2\na,2020-05,5\nb,2020-02,7\nb,2020-03,8\n",
        "part,2020-01,2020-02,2020-03,2020-04,2020-05,2020-06\na,1,2,,,5,\nb,,7,8,,,\n",
    ],
    ids=["long", "times across"],
)
def test_zeros_run_on_to_the_end_of_the_panel_but_not_back_to_its_start(table, content):
    assert values(table(content, gaps="zero")) == {"a": [1, 2, 0, 0, 5], "b": [7, 8, 0, 0]}
    assert values(table(content))["b"] == [7, 8]


def test_only_values_of_sound_series_set_the_end_of_the_zeros(table):
    rows = [f"typo,2020-0{month},1,1" for month in range(1, 7)] + ["typo,2090-01,1,1"]
    rows += ["a,2020-01,1,1", "a,2020-03,3,1", "a,2020-04,,9", "late,2020-01,4,1"]
    found = table(
        "unique_id,ds,y,x\n" + "\n".join([*rows, "late,2020-03,,1"]), gaps="zero", regressors="x"
    )
    assert list(found.failures) == ["typo"]
    assert (found["a"].values.tolist(), found["a"].future["x"].tolist()) == ([1, 0, 3], [9])
    assert_array_equal(found["late"].values, [4, 0, NAN])


def test_zeros_end_with_the_last_whole_sum(table):
    days = pd.date_range("2024-01-01", "2024-04-10").astype(str)
    times = {"busy": days, "stopped": days[:40]}
    content = "unique_id,ds,y\n" + "".join(f"{id},{t},1\n" for id in times for t in times[id])
    found = table(content, gaps="zero", step="month", combine="sum")
    assert values(found) == {"busy": [31, 29, 31], "stopped": [31, 9, 0]}


PAST = "month,y,temp\n2020-01,1,11\n2020-02,2,12\n2020-03,3,13\n"


@pytest.mark.parametrize("gaps", ["missing", "zero", "skip"])
def test_rows_with_no_value_at_the_end_are_future_regressors(series, gaps):
    found = series(PAST + "2020-04,,14\n2020-05,,15\n", regressors="temp", gaps=gaps)
    assert (found.values.tolist(), found.future["temp"].tolist()) == ([1, 2, 3], [14, 15])


@pytest.mark.parametrize(
    "future", ["temp\n14\n15\n", "TEMP;date\n15;May 2020\n14;Apr 2020\n13;Mar 2020\n"]
)
def test_future_regressors_from_a_second_file(series, future):
    found = series(PAST, time="month", regressors="temp", future=io.StringIO(future))
    assert found.future["temp"].tolist() == [14, 15]


def test_future_regressors_are_matched_by_id(table):
    past = "unique_id,ds,y,x\na,2001,1,1\na,2002,1,1\nb,2001,1,1\n"
    future = io.StringIO("unique_id,ds,x\nb,2003,7\na,2003,5\n")
    found = table(past, regressors="x", future=future)
    assert found["a"].future["x"].tolist() == [5]
    assert_array_equal(found["b"].future["x"], [NAN, 7])
    with pytest.raises(InputError, match="future values: There is no column 'x'"):
        table(past, regressors="x", future=io.StringIO("z\n1\n"))


@pytest.mark.parametrize(("one", "other"), [("North", "NORTH"), ("North", "North."), ("06", "6")])
def test_an_id_in_two_spellings_is_pointed_out(table, one, other):
    rows = f"unique_id,ds,y\n{one},2001,1\n{one},2002,2\n{other},"
    with pytest.warns(FitWarning, match=f"'{one}' and '{other}'") as caught:
        assert list(table(f"{rows}2003,3\n")) == [one, other]
    assert caught[0].filename.endswith("conftest.py")  # The caller's line, and none of dqlm's
    assert list(table(f"{rows}2002,3\n")) == [one, other]  # A shared time shows that they differ.


def test_a_future_table_does_not_rewrite_the_past(series):
    future = io.StringIO("month,temp\n2020-03,99\n2020-04,14\n")
    found = series(PAST, regressors="temp", future=future)
    assert (
        found.columns["temp"].tolist() == series(PAST, regressors="temp").columns["temp"].tolist()
    )
