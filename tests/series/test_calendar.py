from datetime import date

import numpy as np
import pandas as pd
import pytest

from dqlm.errors import InputError
from dqlm.files import read
from dqlm.series import as_series
from dqlm.storage.records import pack, unpack


def calendar_of(times):
    return as_series(pd.Series(1.0, index=times)).calendar


def dates(frequency, count=60, **options):
    return pd.date_range("2019-01-03", periods=count, freq=frequency, **options)


FREQUENCIES = [
    "s",
    "5min",
    "h",
    "6h",
    "D",
    "B",
    "W",
    "2W",
    "28D",
    "MS",
    "ME",
    "BME",
    "BMS",
    "QS",
    "QE",
    "YS",
    "YE",
]


@pytest.mark.parametrize("zone", [None, "Europe/London", "UTC+05:30"])
@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_continues_like_pandas_despite_gaps_and_after_saving(frequency, zone):
    times = dates(frequency, 120, tz=zone)
    calendar = calendar_of(times[10:100].delete([3, 17, 18]))
    restored = unpack(pack(calendar))
    assert restored == calendar
    assert [str(time) for time in restored.times(-10, 110)] == [str(time) for time in times]
    assert [calendar.position(time) for time in times[::17]] == list(range(-10, 110, 17))


@pytest.mark.parametrize("frequency", ["h", "D", "W", "M", "Q", "Q-NOV", "Y"])
@pytest.mark.parametrize("count", [1, 30])
def test_periods_stay_periods(frequency, count):
    periods = pd.period_range("2019-01-03", periods=40, freq=frequency)
    calendar = calendar_of(periods[:count])
    assert list(calendar.times(0, 40)) == list(periods)
    assert calendar.position(periods[35]) == 35


@pytest.mark.parametrize(
    ("frequency", "name", "periods"),
    [
        ("h", "hourly", (24, 168, 8766)),
        ("15min", "every 15 minutes", (96, 672, 35064)),
        ("D", "daily", (7, 365.25)),
        ("B", "weekdays", (5, 260.9)),
        ("W", "weekly", (52.1775,)),
        ("MS", "monthly", (12,)),
        ("QE", "quarterly", (4,)),
        ("YS", "yearly", ()),
    ],
)
def test_names_and_seasons(frequency, name, periods):
    calendar = calendar_of(dates(frequency))
    assert (calendar.describe(), calendar.periods) == (name, periods)


def test_years_and_positions_stay_integers():
    years = calendar_of([1871, 1872, 1874])
    assert years.times(3, 6).tolist() == [1874, 1875, 1876]
    assert [years.position(when) for when in (1899, "1899", date(1899, 7, 1))] == [28] * 3
    assert (years.periods, years.steps_per_year) == ((), 1)
    plain = as_series([5, 6, 7]).calendar
    assert plain.times(2, 5).tolist() == [2, 3, 4]
    assert (plain.position(201_901), plain.span(1, 2), plain.steps_per_year) == (
        201_901,
        (1, 3),
        None,
    )


def test_a_span_covers_both_ends_whole():
    daily = calendar_of(pd.date_range("2020-01-01", periods=30))
    times = daily.times(*daily.span("2020-03", "2020"))
    assert (times[0], times[-1]) == (pd.Timestamp("2020-03-01"), pd.Timestamp("2020-12-31"))
    hourly = calendar_of(dates("h"))
    assert hourly.span("2019-01-04", date(2019, 1, 4)) == (24, 48)
    assert hourly.span("2019-01-03 02:00", "2019-01-03 04:00") == (2, 5)
    assert calendar_of(dates("QE")).span("2020Q1", 2020) == (4, 8)


def test_a_weekend_belongs_to_no_weekday():
    calendar = calendar_of(pd.bdate_range("2024-01-01", periods=20))
    assert calendar.label(calendar.position("2024-01-06")) == "2024-01-08"
    assert calendar.span("2024-01-01", "2024-01-07") == (0, 5)


def test_a_six_day_week_is_recognised():
    days = pd.date_range("2024-01-01", periods=56)
    calendar = calendar_of(days[days.day_of_week != 6])
    assert calendar.periods[0] == 6
    assert calendar.label(48) == "2024-02-26"


@pytest.mark.parametrize("when", ["soon", "2020-02-30", "01/02/2020", 7, None, [1]])
def test_unreadable_times_are_refused(when):
    with pytest.raises(InputError):
        calendar_of(dates("D")).position(when)


def test_skipped_gaps_keep_the_past_and_continue_on_the_grid():
    days = pd.bdate_range("2024-01-01", periods=33)
    kept = days[:30].delete([4, 12])
    calendar = read(pd.Series(1.0, index=kept), gaps="skip").single().calendar
    assert list(calendar.times(0, 31)) == [*kept, *days[30:]]
    assert calendar.position(days[4]) == calendar.position(days[5]) == 4
    assert calendar.position(days[32]) == 30
    assert list(calendar.shifted(27).times(0, 3)) == list(days[29:32])
    assert unpack(pack(calendar)) == calendar


def test_skipping_the_same_hours_each_day_shortens_the_day():
    hours = pd.date_range("2024-01-01", periods=24 * 20, freq="h")
    opening = hours[(hours.hour >= 9) & (hours.hour < 17)]
    calendar = read(pd.Series(1.0, index=opening), gaps="skip").single().calendar
    assert calendar.periods[:2] == (8, 56)


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/London"])
def test_daily_stamps_that_move_an_hour_are_still_daily(zone):
    local = pd.date_range("2021-03-01", periods=60, tz=zone)
    series = as_series(pd.Series(np.arange(60.0), index=local.tz_convert(None)))
    assert series.describe() == "daily, 2021-03-01 to 2021-04-29, 60 steps, 0 missing"


def test_local_readings_twice_a_day_survive_daylight_saving():
    local = pd.date_range("2021-03-10 06:00", periods=20, freq="12h").tz_localize("America/Chicago")
    assert list(calendar_of(local[:16]).times(0, 20)) == list(local)


def test_first_fridays_are_monthly():
    assert calendar_of(dates("WOM-1FRI", 24)).describe() == "monthly"
