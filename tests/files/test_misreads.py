"""Shapes that could pass for something else, and those that statistical offices publish."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from dqlm.errors import FitWarning, InputError
from dqlm.files import read
from dqlm.series import as_series, limits
from dqlm.storage.records import pack, unpack

NAN = np.nan


def rows(times, header="date;y\n"):
    times = times.split("|") if isinstance(times, str) else times
    return header + "".join(f"{time};{i + 1}\n" for i, time in enumerate(times))


def values(table):
    return {id: series.values.tolist() for id, series in table.items()}


@pytest.mark.parametrize("header", ["", "day;y\n"])
@pytest.mark.parametrize("pattern", ["{0:%b} {0.day}", "{0.day}-{0:%b}", "{:%d-%b}", "{:%b-%d}"])
@pytest.mark.parametrize(
    ("start", "count", "step"), [("03-01", 31, "D"), ("03-12", 50, "D"), ("01-01", 365, "D")]
)
def test_days_with_no_year_are_refused(series, header, pattern, start, count, step):
    content = rows(map(pattern.format, pd.date_range(f"2023-{start}", None, count, step)), header)
    with pytest.raises(InputError, match="year is missing"):
        series(content)
    assert len(series(content, time="none")) == count


@pytest.mark.parametrize(
    ("times", "described"),
    [
        ("Jul-19|Jul-20|Jul-21", "yearly, 2019-07 to 2021-07"),
        ("Jan-20|Feb-20|Mar-20", "monthly, 2020-01 to 2020-03"),
        ("2018-S1|2018-S2|2019-S1", "every 2 quarters, 2018-01 to 2019-01"),
        ("2018-A1|2019-A1|2020-A1", "yearly, 2018 to 2020"),
        ("2018-T2|2018-T3|2019-T1", "every 4 months, 2018-05 to 2019-01"),
        ("2018-T3|2018-T4|2019-T1", "quarterly, 2018-07 to 2019-01"),
        ("Feb 2018|Mrz 2018|Apr 2018", "monthly, 2018-02 to 2018-04"),
        ("2024-01-01/2024-01-07|2024-01-08/2024-01-14|2024-01-15/2024-01-21", "weekly, 2024-01-01"),
        ("1 Jan 2024 to 7 Jan 2024|8 Jan 2024 to 14 Jan 2024|15 Jan 2024 to 21 Jan 2024", "weekly"),
        ("|".join(f"2024-01-30 {h}:00-{h + 1}:00" for h in (17, 18, 19)), "hourly, 2024-01-30 17"),
        ("|".join(f"30.01.2024 0{h}:00 - 0{h + 1}:00" for h in range(3)), "hourly, 2024-01-30"),
    ],
)
def test_periods_and_intervals(series, times, described):
    found = series(rows(times))
    assert found.describe().startswith(described)
    assert found.values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("weeks", [(4, 4, 5), (5, 4, 4)])
def test_retail_months_are_not_weeks_with_holes(series, weeks):
    days = pd.Timestamp("2021-01-03") + pd.to_timedelta(np.cumsum(weeks * 12), unit="W")
    with pytest.raises(InputError, match=r"uneven.*4 or 5 weeks"):
        series(rows(days.date))
    assert series(rows(days.date), step="week").calendar.describe() == "weekly"


@pytest.mark.parametrize(("fine", "coarse"), [("D", "W"), ("D", "MS"), ("MS", "QS"), ("h", "D")])
def test_a_change_of_step_is_warned_of(fine, coarse):
    early = pd.date_range("2020-01-01", periods=90, freq=fine)
    y = pd.Series(1.0, early.union(pd.date_range(early[-1], periods=7, freq=coarse)))
    for reader in (read, as_series):
        with pytest.warns(FitWarning, match="step changed"):
            reader(y)


@pytest.mark.parametrize("kept", [0.3, 0.7, 0.9])
def test_holes_by_chance_are_no_change_of_step(kept):
    days, rng = pd.date_range("2020-01-01", periods=400), np.random.default_rng(0)
    for _ in range(20):
        y = pd.Series(1.0, days[rng.random(400) < kept])
        assert as_series(y).calendar.describe() == "daily"


@pytest.mark.parametrize("gaps", ["missing", "zero"])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_months_that_events_cover_in_part_are_left_out(gaps, zone):
    seconds = np.random.default_rng(0).uniform(0, 105 * 86_400, 900).round()
    times = pd.Timestamp("2024-01-20", tz=zone) + pd.to_timedelta(seconds, unit="s")
    found = read(pd.Series(1.0, times), step="month", combine="sum", gaps=gaps).single()
    assert found.values.tolist() == [(times.month == month).sum() for month in (2, 3, 4)]
    assert "2 incomplete sums" in found.notes[1]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("slot,a,y\nmorning,1,5\nnoon,,\nevening,3,7\n", {"time": "none"}),
        ("day,a,y\n2024-01-01,1,5\n,,\n2024-01-03,3,7\n", {"time": "none"}),
        ("a,y\n8,5\n,\n\n3,7\n2,8\n", {}),
        ("a,y\n8,5\nNA,NA\n3,7\n2,8\n", {}),
    ],
)
def test_a_row_with_no_numbers_is_a_step_where_rows_are_in_order(series, content, options):
    assert_array_equal(series(content, **options).values[:3], [5, NAN, 7])


@pytest.mark.parametrize("start", ["2022-10-01 00:30", "2022-02-01 00:30"])
def test_daily_stamps_go_on_from_the_latest_hour(start):
    utc = pd.date_range(start, periods=46, tz="America/Chicago").tz_convert(None)
    assert as_series(pd.Series(1.0, utc[:-1])).calendar.times(45, 46)[0] == utc[-1]


@pytest.mark.parametrize(
    ("content", "count", "quoted"),
    [
        (rows(f"{y}M{m:02}" for y in (2018, 2019) for m in range(1, 14)), 24, "'2018M13'"),
        (
            rows((f"{y};{m}" for y in (2018, 2019) for m in range(1, 14)), "year;month;y\n"),
            24,
            "13",
        ),
        (rows("2021;51|2021;52|2021;53|2022;1", "year;week;y\n"), 3, "'2021 53' in line 4"),
        (rows("2020;M11|2020;M12|2020;M13|2021;M01", "year;period;y\n"), 3, "'2020 M13'"),
        (rows("2020-W01|2020-W02|2020-W99"), 2, "'2020-W99'"),
        ("geo\t2020W99\t2020W03\t2020W02\t2020W01\nXA\t:\t3\t2\t1\n", 3, "'2020W99'"),
        (rows("2021|2022|2022 Q1|2022 Q2|2022 JAN|2022 FEB|2022 MAR"), 3, "'2022 Q1'"),
    ],
)
def test_periods_off_the_calendar_are_left_out_and_quoted(series, content, count, quoted):
    found = series(content)
    assert len(found) == np.isfinite(found.values).sum() == count
    assert "not on the calendar" in found.notes[1]
    assert quoted in found.notes[1]


def test_a_series_of_other_periods_fails_and_does_not_vanish(table):
    months = "".join(f"m,2020M{month:02},1\n" for month in range(1, 14))
    found = table(f"unique_id,ds,y\n{months}q,2020Q1,3\nq,2020Q2,3\n")
    assert (len(found["m"]), list(found.failures)) == (12, ["q"])


def test_a_bare_thirteenth_period_each_year_is_not_a_week(series):
    with pytest.raises(InputError, match="'201813'"):
        series(rows(f"{year}{month:02}" for year in (2018, 2019) for month in range(1, 14)))


@pytest.mark.parametrize("unit", ["s", "ms", "us"])
@pytest.mark.parametrize("start", ["1930", "1965", "1970", "1971"])
@pytest.mark.parametrize("name", ["date", "index"])
def test_unix_time_near_and_before_1970(series, unit, start, name):
    months = pd.date_range(start, periods=100 if unit == "s" else 24, freq="MS")
    frame = pd.DataFrame({name: months.as_unit(unit).asi8, "y": 1})
    assert list(series(frame.to_json(orient="records")).to_pandas().index) == list(months)


@pytest.mark.parametrize("days", [(1, 11, 21), (10, 20, 31), (1, 16), (15, 31)])
def test_dekads_and_half_months_continue(series, days):
    months = pd.date_range("2023-11-01", periods=8, freq="MS")
    times = [month.replace(day=min(day, month.days_in_month)) for month in months for day in days]
    found = series(rows(times[1:4] + times[5:-3]))
    assert list(unpack(pack(found.calendar)).times(-1, len(times) - 1)) == times
    assert (found.calendar.periods, np.isnan(found.values).sum()) == ((12 * len(days),), 1)


@pytest.mark.parametrize(
    ("times", "described"),
    [
        ("2001;11|2001;12|2002;01", "monthly, 2001-11"),
        ("2001;3|2001;4|2002;1", "quarterly, 2001-07"),
        ("2001;20|2001;21|2001;22", "weekly, 2001-05-13"),
        ("2001-01-01;22|2001-01-01;23|2001-01-02;0", "hourly, 2001-01-01 22:00"),
    ],
)
def test_stated_columns_with_no_names_make_a_time(series, times, described):
    assert series(rows(times, ""), time="column1,column2").describe().startswith(described)


@pytest.mark.parametrize("count", [1, 3])
def test_the_date_of_the_last_update_is_not_the_time(series, count):
    lines = (f"X:AB(1.0),14/03/24 23:00:00,A,{2018 + i},{i + 5},\n" for i in range(count))
    found = series("DATAFLOW,LAST UPDATE,freq,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + "".join(lines))
    assert found.to_pandas().to_dict() == {2018 + i: i + 5 for i in range(count)}


def test_ids_that_join_alike_stay_apart(table):
    found = table("shop,item,year,y\nA/B,C,2001,1\nA,B/C,2002,2\nA,D,2001,3\n", id="shop,item")
    assert values(found) == {"'A/B'/'C'": [1], "'A'/'B/C'": [2], "A/D": [3]}
    assert len(table("shop,year,B/C,C\nA,2001,1,2\nA/B,2001,3,4\n", id="shop", value="*")) == 4


def test_large_whole_ids_beside_a_null_stay_apart():
    ids = [2**60, 2**60 + 1, 2**60 + 2, None]
    frame = pl.DataFrame({"unique_id": ids, "ds": [2001, 2002, 2003, 2004], "y": [1, 2, 3, 4]})
    frame.write_parquet(file := io.BytesIO())
    nullable = pd.DataFrame(frame.to_dict(as_series=False) | {"unique_id": pd.array(ids, "Int64")})
    for source in (frame, io.BytesIO(file.getvalue()), nullable):
        assert list(read(source)) == [*map(str, ids[:3]), ""]


@pytest.mark.parametrize("options", [{}, {"id": "Country,Region"}])
def test_a_blank_part_of_an_id(table, options):
    content = "Region,Country,2001,2002,2003\n,A,1,2,3\n,B,2,2,4\nN,C,4,5,6\nS,C,7,8,9\n"
    assert list(table(content, **options)) == [
        "A",
        "B",
        *(["C/N", "C/S"] if options else ["N/C", "S/C"]),
    ]


def test_dasks_row_numbers_are_not_data():
    frame = pd.DataFrame({"day": pd.date_range("2024", periods=3), "sales": [5, 6, 9]})
    frame.index = pd.Index([1500, 1501, 1502], name="__null_dask_index__")
    for source in (frame, frame.reset_index()):
        assert read(source).single().values.tolist() == [5, 6, 9]


@pytest.mark.parametrize("cells", ["0.05|5%|6%", "120%|1.1|130%"])
def test_fractions_beside_percentages_are_refused(series, cells):
    with pytest.raises(InputError, match=r"Percentages.*fraction"):
        series("y\n" + cells.replace("|", "\n"))


def test_each_series_may_have_its_own_way_with_percentages(table):
    content = "unique_id,ds,y\na,2001,5%\na,2002,0\nb,2001,0.05\nb,2002,0.06\n"
    assert values(table(content)) == {"a": [5, 0], "b": [0.05, 0.06]}


@pytest.mark.parametrize(
    ("cells", "numbers", "note"),
    [
        ("510|520 b|530*|540 (p)|: c|550 ep", [510, 520, 530, 540, NAN, 550], "'b' after a number"),
        (
            "8.5K|1.1M|2B|3 bn|950",
            [8500, 1_100_000, 2e9, 3e9, 950],
            "'K' after a number read as 1,0",
        ),
        ("1|#NV|#SPILL!|#¡DIV/0!|#WERT!|2", [1, NAN, NAN, NAN, NAN, 2], "'#NV' (1)"),
    ],
)
@pytest.mark.parametrize("across", [False, True])
def test_flags_magnitudes_and_errors(series, cells, numbers, note, across):
    frame = pd.DataFrame({"y": cells.split("|")}, index=range(2001, 2001 + len(numbers)))
    found = series((frame.T if across else frame).to_csv(sep="\t", index_label="unit,geo\\year"))
    assert_array_equal(found.values, numbers)
    assert note in found.notes[1]


@pytest.mark.parametrize("cell", ["<5", "5 kg", "5m", "300 K", "12,5", "~7"])
def test_a_number_is_never_offered_as_a_missing_code(series, cell):
    with pytest.raises(InputError, match="line 3") as caught:
        series(f"year;y\n2001;1.5\n2002;{cell}\n2003;2.25\n")
    assert "--missing" not in str(caught.value)


@pytest.mark.parametrize(
    ("opening", "options"),
    [
        ("A station\nThe readings were all taken by hand\nyear month t rain\n degC mm\n", {}),
        ("A station\nThe readings were all taken by hand\nno part t rain\n", {"time": "no,part"}),
        ("The readings were all taken by hand\nt1 t2 t rain\n", {"time": "t1,t2"}),
        ('# note\n"# rain, in mm"\n#  mean  days\n', {"time": "column1,column2"}),
    ],
)
def test_aligned_columns_below_prose(series, opening, options):
    body = "".join(f"2020  {month}  6.5  {40 + month}\n" for month in range(1, 6))
    value = "column4" if "#" in opening else "rain"
    found = series(f"{opening}{body}2020  6  6.5  46  Provisional\n", value=value, **options)
    assert (found.calendar.label(0), found.values.tolist()) == ("2020-01", [*range(41, 47)])
    assert "'Provisional' in line" in found.notes[1]


@pytest.mark.parametrize("row", ["2020-02,1,234,A", "2020-02,12,A,B"])
def test_a_leftover_word_may_come_from_a_cut_number(series, row):
    with pytest.raises(InputError, match="more fields"):
        series(f"month,y,flag\n2020-01,5,A\n{row}\n2020-03,6,A\n")


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16-le", "utf-16-be"])
def test_a_stated_encoding(series, encoding):
    content = "rok;łącznie\n2001;1\n2002;2\n"
    assert series(content.encode(encoding), encoding=encoding).name == "łącznie"
    assert read(io.StringIO(content), encoding=encoding).single().name == "łącznie"


def test_a_doubtful_encoding_names_the_option(series):
    content = "rok;łącznie\n2001;1\n2002;2\n"
    assert "--encoding" in series(content.encode("cp1250")).notes[1]
    for data, encoding in [("utf-16-le", None), ("cp1250", "utf-8"), ("utf-8", "polish")]:
        with pytest.raises(InputError, match="--encoding"):
            series(content.encode(data), encoding=encoding)


@pytest.mark.parametrize("price", ["3", ""])
def test_a_series_whose_last_values_are_blank_keeps_its_future(table, price):
    past = f"unique_id,ds,y,x\na,2001,1,1\na,2002,1,2\na,2003,,{price}\nb,2003,1,3\n"
    future = io.StringIO("unique_id,ds,x\na,2004,4\nb,2004,5\n")
    found = table(past, regressors="x", future=future)["a"]
    assert (len(found), found.future["x"].tolist()) == ((2, [3, 4]) if price else (3, [4]))


@pytest.mark.parametrize("years", ["2001|2002|2003", "2001-07-01|2002-07-01|2003-07-01"])
def test_yearly_populations_in_a_second_file(series, years):
    grid = "Ano;Q1;Q2;Q3;Q4;Total\n2001;1;2;3;4;10\n2002;5;6;7;8;26\n"
    found = series(grid, regressors="people", future=io.StringIO(rows(years, "Ano;people\n")))
    assert found.columns["people"].tolist() == [1] * 4 + [2] * 4
    assert found.future["people"].tolist() == [3] * 4
    with pytest.raises(InputError, match="--future"):
        series(grid, regressors="people")


def test_values_with_no_times_are_held_to_the_limit_of_steps(series, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STEPS", 100)
    for reader, source in [(as_series, np.ones(101)), (series, "5\n" * 101)]:
        with pytest.raises(InputError, match="limit of 100"):
            reader(source)
