import epiweeks
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dqlm.errors import InputError
from dqlm.files import read

NAN = np.nan


def rows(times, header="date"):
    times = times.split("|") if isinstance(times, str) else times
    return f"{header};y\n" + "".join(f"{time};{i + 1}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "first", "step"),
    [
        ("2020/1/30|2020/1/31|2020/2/1", "2020-01-30", "daily"),
        ("30/01/2020|31/01/2020|01/02/2020", "2020-01-30", "daily"),
        ("1/30/20|1/31/20|2/1/20", "2020-01-30", "daily"),
        ("30.01.2020|31.01.2020|01.02.2020", "2020-01-30", "daily"),
        ("31/12/99|01/01/00|02/01/00", "1999-12-31", "daily"),
        ("30-Jan-20|31-Jan-20|01-Feb-20", "2020-01-30", "daily"),
        ("Thu, Jan 30th, 2020|Fri, Jan 31st, 2020|Sat, Feb 1st, 2020", "2020-01-30", "daily"),
        ("30 de março de 2020|31 de março de 2020|1º de abril de 2020", "2020-03-30", "daily"),
        ("20200130|20200131|20200201", "2020-01-30", "daily"),
        ("43860|43861|43862", "2020-01-30", "daily"),
        ("1580342400|1580346000|1580349600", "2020-01-30", "hourly"),
        ("1580342400000|1580342460000|1580342520000", "2020-01-30", "every minute"),
        ("1/30/2020 11:00 PM|1/31/2020 12:00 AM|1/31/2020 1:00 AM", "2020-01-30 23:00", "hourly"),
        ("2020013023|2020013100|2020013101", "2020-01-30 23:00", "hourly"),
        ("2020-01-30T23:00Z|2020-01-31T00:00Z|2020-01-31T01:00Z", "2020-01-30 23:00Z", "hourly"),
        (
            "2021-10-31 02:00+02:00|2021-10-31 02:00+01:00|2021-10-31 03:00+01:00",
            "2021-10-31 00:00Z",
            "hourly",
        ),
        ("2019-12|2020-01|2020-02", "2019-12-01", "monthly"),
        ("12/2019|01/2020|02/2020", "2019-12-01", "monthly"),
        ("dic-19|ene-20|feb-20", "2019-12-01", "monthly"),
        ("Dezember 2019|Januar 2020|févr. 2020", "2019-12-01", "monthly"),
        ("2019M12|2020M01|2020M02", "2019-12-01", "monthly"),
        ("201912|202001|202002", "2019-12-01", "monthly"),
        ("2019.917|2020|2020.083", "2019-12-01", "monthly"),
        ("2019.958|2020.042|2020.125", "2019-12-01", "monthly"),
        ("1871.09|1871.1|1871.11", "1871-09-01", "monthly"),
        ("2019Q4|2020Q1|2020Q2", "2019-10-01", "quarterly"),
        ("4º trimestre 2019|1º trimestre 2020|2º trimestre 2020", "2019-10-01", "quarterly"),
        ("4T19|1T20|2T20", "2019-10-01", "quarterly"),
        ("2019.75|2020.0|2020.25", "2019-10-01", "quarterly"),
        ("2020-W52|2020-W53|2021-W01", "2020-12-21", "weekly"),
        ("202052|202053|202101", "2020-12-20", "weekly"),
        ("201552|201553|201601", "2015-12-21", "weekly"),
        ("1500-01-01|1501-01-01|1502-01-01", "1500-01-01", "yearly"),
    ],
)
def test_three_consecutive_steps(series, times, first, step):
    found = series(rows(times))
    assert found.values.tolist() == [1, 2, 3]
    assert found.calendar.describe() == step
    assert found.calendar.times(0, 1)[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    "times", ["2009|2010|2011", "2009/10|2010/11|2011/12", "2009.0|2010.0|2011.0"]
)
def test_years_stay_integers(series, times):
    assert series(rows(times)).calendar.times(0, 4).tolist() == [2009, 2010, 2011, 2012]


@pytest.mark.parametrize("system", ["cdc", "iso"])
def test_weeks_agree_with_the_epiweeks_package(series, system):
    weeks = [w for year in range(2000, 2030) for w in epiweeks.Year(year, system).iterweeks()]
    found = series(rows([week.cdcformat() for week in weeks]))
    assert list(found.to_pandas().index.date) == [week.startdate() for week in weeks]


@pytest.mark.parametrize(
    "times", ["01/02/2020|02/02/2020|03/02/2020", "01.02.20|01.03.20|01.04.20"]
)
def test_ambiguous_dates_name_the_option(series, times):
    with pytest.raises(InputError, match=r"2020-02-01 or 2020-01-02.*--dates dmy"):
        series(rows(times))
    assert series(rows(times), dates="dmy").calendar.position("2020-02-01") == 0
    assert series(rows(times), dates="mdy").calendar.position("2020-01-02") == 0


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y"])
def test_firsts_of_the_month_settle_the_order(series, pattern):
    months = pd.date_range("2020-01-01", periods=15, freq="MS")
    assert (
        series(rows(months.strftime(pattern))).describe().startswith("monthly, 2020-01 to 2021-03")
    )


def test_a_pattern_reads_anything_else(series):
    assert series(rows("300120|310120|010220"), dates="%d%m%y").calendar.label(2) == "2020-02-01"


@pytest.mark.parametrize(
    "content",
    [
        "year,month,y\n2019,12,1\n2020,1,2\n2020,2,3\n",
        "Ano;Mês;y\n2019;Dezembro;1\n2020;Janeiro;2\n;Fevereiro;3\n",
        "year,month,day,y\n2019,12,1,1\n2020,1,1,2\n2020,2,1,3\n",
    ],
)
def test_times_split_over_columns(series, content):
    assert series(content).describe() == "monthly, 2019-12 to 2020-02, 3 steps, 0 missing"


def test_a_date_and_a_time_of_day(series):
    found = series("date,time,y\n2020-01-01,22:00,1\n2020-01-01,23:00,2\n2020-01-02,00:00,3\n")
    assert found.describe() == "hourly, 2020-01-01 22:00 to 2020-01-02 00:00, 3 steps, 0 missing"


@pytest.mark.parametrize("bad", ["2020-02-30", "2020-13-01", "2020-01", "today", ""])
def test_a_bad_date_is_named_with_its_line(series, bad):
    with pytest.raises(InputError, match=f"{bad}.* line 4 "):
        series(rows(["2020-01-01", "2020-01-02", bad, "2020-01-04"]))


def test_a_mistyped_year_is_refused(series):
    months = [f"2020-{month:02}" for month in range(1, 12)]
    with pytest.raises(InputError, match=r"2202-12-01 \(line 13\).*mistyped"):
        series(rows([*months, "2202-12"]))
    with pytest.raises(InputError, match="limit of 20,000,000"):
        series(rows("2020-01-01 00:00:00|2020-01-01 00:00:01|2920-01-01 00:00:02"), step="second")


GAPPY = "date,y\n2024-01-04,1\n2024-01-05,\n2024-01-06,2\n2024-01-08,3\n"


@pytest.mark.parametrize(
    ("gaps", "values"),
    [("missing", [1, NAN, 2, NAN, 3]), ("zero", [1, NAN, 2, 0, 3]), ("skip", [1, 2, 3])],
)
def test_the_user_chooses_what_a_gap_means(series, gaps, values):
    found = series(GAPPY, gaps=gaps)
    assert_array_equal(found.values, values)
    assert found.calendar.label(len(found)) == "2024-01-09"


def test_a_stated_step_overrides_weekdays(series):
    content = rows(pd.bdate_range("2024-01-01", periods=10).astype(str))
    assert len(series(content)) == 10
    assert series(content, step="day", gaps="zero").values[4:8].tolist() == [5, 0, 0, 6]


@pytest.mark.parametrize(
    ("how", "value"), [("sum", 5), ("mean", 2.5), ("first", 2), ("last", 3), ("max", 3)]
)
def test_repeated_times_are_named_or_combined(series, how, value):
    content = rows("2024-01-01|2024-01-02|2024-01-02|2024-01-03")
    with pytest.raises(InputError, match=r"2024-01-02 \(line 3 and line 4\).*--combine"):
        series(content)
    assert series(content, combine=how).values.tolist() == [1, value, 4]


def test_a_stray_time_is_named_or_snapped_to_the_free_step(series):
    weeks = list(pd.date_range("2018-03-04", periods=10, freq="W").astype(str))
    weeks[5] = "2018-04-04"  # Nearer to the week before, which has its own row.
    with pytest.raises(InputError, match=r"2018-04-04 \(line 7\).*--snap"):
        series(rows(weeks))
    assert series(rows(weeks), snap=True).values.tolist() == list(range(1, 11))


def test_a_jittery_clock_snaps_to_round_times():
    minutes = pd.date_range("2024-01-01", periods=200, freq="min")
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-4000, 4000, 200), unit="ms")
    y = pd.Series(1.0, index=minutes + jitter)
    with pytest.raises(InputError, match="--snap"):
        read(y)
    assert list(read(y, snap=True).single().to_pandas().index) == list(minutes)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize(("step", "rule"), [("day", "D"), ("month", "MS"), ("quarter", "QS")])
def test_resampling_agrees_with_pandas(step, rule, zone):
    hours = pd.date_range("2021-01-01", "2021-12-31 23:00", freq="h", tz=zone)
    y = pd.Series(np.random.default_rng(0).poisson(5, len(hours)).astype(float), index=hours)
    found = read(y, step=step, combine="sum").single().to_pandas()
    assert found.to_dict() == y.resample(rule).sum().to_dict()


def test_incomplete_sums_are_left_out():
    y = pd.Series(1.0, index=pd.date_range("2021-01-15", "2021-05-10")).drop("2021-03-05")
    found = read(y, step="month", combine="sum").single()
    assert_array_equal(found.values, [28, NAN, 30])
    assert found.calendar.label(0) == "2021-02"
    assert "3 incomplete sums" in found.notes[1]
    with pytest.raises(InputError, match="--combine"):
        read(y, step="month")


def test_scattered_events_add_up_to_days(series):
    events = rows("2024-01-01 09:13:05|2024-01-01 17:40:11|2024-01-03 08:01:59")
    assert series(events, step="day", combine="sum", gaps="zero").values.tolist() == [3, 0, 3]


def test_excel_serials_pass_over_the_29th_of_february_1900(series):
    found = series("t,y\n58,1\n59,2\n61,3\n62,4\n", time="t", dates="excel")
    assert found.describe() == "daily, 1900-02-27 to 1900-03-02, 4 steps, 0 missing"


def test_skipped_hours_stay_closed_in_the_future(series):
    hours = [f"2024-03-{day:02} {hour:02}:00,1\n" for day in range(4, 9) for hour in range(9, 17)]
    calendar = series("t,y\n" + "".join(hours), gaps="skip").calendar
    assert [*map(calendar.label, (39, 40, 48))] == [
        "2024-03-08 16:00",
        "2024-03-09 09:00",
        "2024-03-10 09:00",
    ]
