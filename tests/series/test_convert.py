from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from dqlm.errors import InputError
from dqlm.files import read
from dqlm.series import as_series, future_columns

NAN = np.nan
MONTHS = pd.date_range("2020-01-01", periods=8, freq="MS")
Y = pd.Series([1.0, 2, 3, 4, 5], index=MONTHS[:5], name="cases")
CALENDAR = as_series(Y).calendar


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        (1, NAN, Decimal(3)),
        np.array([[1], [NAN], [3]]),
        np.ma.masked_equal([1, 9, 3], 9),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, NAN, 3]).dropna(),
        pd.Series([3, 1], index=["2020-03", "2020-01"]),
        pd.DataFrame({"y": [1, NAN, 3]}),
        pl.Series("y", [1, None, 3]),
        read(pd.DataFrame({"year": [2001, 2002, 2003], "y": [1, NAN, 3]})),
    ],
    ids=lambda y: type(y).__name__,
)
def test_every_container_gives_the_same_values(y):
    assert_array_equal(as_series(y).values, [1, NAN, 3])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "no values"),
        ([NAN, None], "Every value"),
        ([1, np.inf], "infinite at position 1"),
        (Y.replace(3, -np.inf), "infinite at 2020-03-01"),
        ([1, "Eqp"], "'Eqp' at position 1"),
        (np.ones((3, 2)), r"shape \(3, 2\)"),
        ([[1, 2], [3]], "nested"),
        ("cases.csv", "dqlm.read"),
        (pd.Series([1, 2], index=["a", "b"]), "index of y must hold times"),
        (pd.Series([1, 2, 3], index=MONTHS[[0, 1, 1]]), "repeated: 2020-02-01.*combine"),
    ],
)
def test_bad_values_are_named(y, message):
    with pytest.raises(InputError, match=message):
        as_series(y)


def test_later_changes_to_the_input_do_not_matter():
    y, x = np.arange(3.0), np.arange(3.0)
    series = as_series(y, {"x": x})
    y[:] = x[:] = -1
    assert series.values.tolist() == series.columns["x"].tolist() == [0, 1, 2]


def test_a_row_left_out_is_a_missing_value():
    y = pd.Series(np.arange(21.0), index=pd.date_range("2024-01-01", periods=21))
    absent, blank = as_series(y.drop(y.index[9])), as_series(y.mask(y == 9))
    assert_array_equal(absent.values, blank.values)
    assert absent.calendar == blank.calendar


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"t°": range(8), "label": "a"}, index=MONTHS)[::-1],
        pd.DataFrame({"t°": range(8)}, index=MONTHS.to_period("M")),
        pd.DataFrame({"month": MONTHS.strftime("%Y-%m"), "t°": range(8)}),
        pl.DataFrame({"when": list(MONTHS.date), "t°": range(8)}),
        pd.Series(range(8), index=MONTHS, name="t°"),
    ],
)
def test_regressors_are_matched_by_time_and_may_run_on(X):
    series = as_series(Y, X)
    assert series.column("t°").tolist() == [0, 1, 2, 3, 4]
    assert series.future["t°"].tolist() == [5, 6, 7]
    assert series.head(3).future["t°"].tolist() == [3, 4, 5, 6, 7]
    assert future_columns(X, ["t°"], CALENDAR, 5, 7)["t°"].tolist() == [5, 6]


def test_regressors_without_times_follow_the_rows_of_y():
    series = as_series(Y.iloc[[4, 0, 1, 2]], np.array([[40, 1], [0, 1], [10, 1], [20, 1]]))
    assert_array_equal(series.columns["x0"], [0, 10, 20, NAN, 40])
    assert list(series.columns) == ["x0", "x1"]


def test_regressors_follow_an_integer_index_with_holes():
    frame = pd.DataFrame({"y": [1, NAN, 3, 4], "x": [5, 6, 7, 8]})
    assert as_series(frame["y"].dropna(), frame[["x"]]).columns["x"].tolist() == [5, 6, 7, 8]


def test_text_among_numbers_is_an_error_only_when_asked_for():
    series = as_series([1, 2], {"city": ["Rio", "7"], "temp": [1, 2]})
    with pytest.raises(InputError, match="'Rio'"):
        series.column("city")
    with pytest.raises(InputError, match="Did you mean 'temp'"):
        series.column("tmp")


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ({"x": [1, 2]}, "5 values but X has 2 rows"),
        ({"x": [1, 2], "z": [1]}, "equally long"),
        (pd.DataFrame({"x": 1}, index=MONTHS[5:]), "none of y's times"),
        (
            pd.DataFrame({"x": 1}, index=pd.date_range("2020", periods=9)),
            "several rows for 2020-01",
        ),
    ],
)
def test_regressors_that_do_not_match_are_refused(X, message):
    with pytest.raises(InputError, match=message):
        as_series(Y, X)


def test_future_values_are_matched_by_name():
    found = future_columns(pd.DataFrame({"b": [3, 4], "a": [1, 2]}), ["a", "b"], CALENDAR, 5, 7)
    assert {name: list(values) for name, values in found.items()} == {"a": [1, 2], "b": [3, 4]}


@pytest.mark.parametrize("index", [[0, 1], [5, 6], [40, 41]])
def test_future_rows_of_a_plain_series_follow_on(index):
    X = pd.DataFrame({"a": [1, 2]}, index=index)
    assert future_columns(X, ["a"], as_series([1] * 5).calendar, 5, 7)["a"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (None, "'a' are needed for 3 steps, 2020-06 to 2020-08"),
        ({"b": [1, 2, 3]}, "no column 'a'"),
        ({"a": [1, 2]}, "cover 2 of 3 steps.*no row for 2020-08"),
        ({"a": [1, NAN, 3]}, "'a' has no future value for 2020-07"),
        ({"a": [1, "x", 3]}, "'x' at 2020-07"),
        (pd.DataFrame({"a": 1}, index=MONTHS[[5, 7]]), "no row for 2020-07"),
        (pd.DataFrame({"a": 1}, index=MONTHS[:3]), "no row for 2020-06"),
    ],
)
def test_lacking_future_values_are_named(X, message):
    with pytest.raises(InputError, match=message):
        future_columns(X, ["a"], CALENDAR, 5, 8)
