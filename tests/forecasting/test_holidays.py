"""Holidays, and a forecast's parts."""

import holidays
import numpy as np
import pandas as pd
import pytest

import dqlm
from dqlm.cli.app import main

US = holidays.US(years=range(2010, 2030))
THANKSGIVING = pd.to_datetime(US.get_named("Thanksgiving"))


def noisy(values, index, sd=2.0):
    return pd.Series(values + np.random.default_rng(0).normal(0, sd, len(index)), index, name="y")


def medians(model, y, horizon):
    return model.fit(y[:-horizon]).forecast(horizon).to_wide().set_index("time")["q0.5"]


@pytest.mark.parametrize("stated", [False, True])
def test_a_holiday_and_the_day_after_it(stated):
    index = pd.date_range("2021-06-01", "2022-11-28")  # Thanksgiving has been seen once.
    truth = 100 - 30.0 * np.array([day in US for day in index])
    truth += 50 * index.isin(THANKSGIVING + pd.Timedelta(days=1))
    terms = dqlm.Trend() + dqlm.Holidays("US") if stated else dqlm.Holidays("US")
    found = medians(dqlm.Model(terms), noisy(truth, index), 8)
    assert found.to_numpy() == pytest.approx(truth[-8:], abs=7)


@pytest.mark.parametrize("stated", [False, True])
def test_an_unseen_holiday_gets_the_others_mean(stated):
    index = pd.date_range("2022-01-03", "2022-11-26")
    truth = 100 - 30.0 * np.array([day in US for day in index])
    terms = (dqlm.Trend() if stated else dqlm.Automatic()) + dqlm.Holidays("US", 0, 0)
    assert medians(dqlm.Model(terms), noisy(truth, index), 5)["2022-11-24"] == pytest.approx(
        70, abs=5
    )


def test_a_holiday_takes_out_the_working_hours_only():
    index = pd.date_range("2022-01-03", "2022-09-06", freq="h")
    works = (index.hour >= 9) & (index.hour < 17) & (index.day_of_week < 5)
    truth = 20 + 80.0 * (works & ~np.array([day in US for day in index.date]))
    model = dqlm.Model(dqlm.Holidays("US"))
    found = (
        model.fit(noisy(truth, index)[:-48], method="filter")
        .forecast(48)
        .to_wide()
        .set_index("time")
    )
    assert found.loc["2022-09-05 03:00", "q0.5"] == pytest.approx(20, abs=4)
    assert found.loc["2022-09-05 12:00", "q0.5"] == pytest.approx(20, abs=8)


@pytest.mark.parametrize(("step", "last"), [("W-MON", "2024-04-08"), ("MS", "2024-05-01")])
def test_easter_moves_between_weeks_and_months(step, last):
    index = pd.date_range("2012-01-01", last, freq=step)
    easters = pd.DatetimeIndex(
        [pd.Timestamp(y, 1, 1) + pd.offsets.Easter() for y in range(2012, 2025)]
    )
    truth = 100 + 40.0 * np.isin(np.arange(len(index)), index.searchsorted(easters, "right") - 1)
    found = medians(dqlm.Model(dqlm.Holidays({"Easter": easters})), noisy(truth, index), 4)
    assert truth[-4:].max() == 140
    assert found.to_numpy() == pytest.approx(truth[-4:], abs=5)


def test_a_subdivision_and_the_names_of_the_effects(tmp_path):
    index = pd.date_range("2021-01-01", "2022-12-31")
    y = noisy(100 - 20.0 * ((index.month == 1) & (index.day == 6)), index)
    fit = dqlm.Model(dqlm.Trend() + dqlm.Holidays("DE-BY", before=0), quantiles=0.5).fit(y)
    last = fit.coefficients().groupby("coefficient").estimate.last()
    assert last[["Epiphany", "Epiphany +1"]].to_numpy() == pytest.approx([-20, 0], abs=5)
    assert "Holidays('DE-BY', before=0)" in repr(fit.model)
    fit.save(tmp_path / "fit")
    again = dqlm.Fit.load(tmp_path / "fit").forecast(9).to_frame()
    pd.testing.assert_frame_equal(again, fit.forecast(9).to_frame())


@pytest.mark.parametrize(
    ("calendar", "message"),
    [("Narnia", "not a country's code"), ("DE-XX", "BY"), ([], "list of dates"), ([3], "dates")],
)
def test_a_bad_calendar_is_refused(calendar, message):
    with pytest.raises(dqlm.InputError, match=message):
        dqlm.Holidays(calendar)


def test_holidays_need_dates_and_a_value_on_one():
    with pytest.raises(dqlm.InputError, match="need a series with dates"):
        dqlm.Model(dqlm.Holidays("US")).fit(np.arange(30.0))
    with pytest.warns(dqlm.FitWarning, match="No value falls on a holiday"):
        dqlm.Model(dqlm.Holidays("US")).fit(noisy(9.0, pd.date_range("2022-03-01", periods=40)))


@pytest.fixture(scope="module")
def shop():
    index, rng = pd.date_range("2021-01-01", "2022-12-31"), np.random.default_rng(1)
    promotion = (rng.random(len(index)) < 0.1) | (index == "2022-12-21")
    parts = pd.DataFrame(
        {
            "seasonal_7": 14.0 * (index.day_of_week == 5) - 2,
            "promotion": 25.0 * promotion,
            "holidays": -40.0 * ((index.month == 12) & (index.day == 25)),
        },
        index,
    )
    return (
        noisy(200 + parts.sum(axis=1), index),
        pd.DataFrame({"promotion": 1.0 * promotion}, index),
        parts,
    )


@pytest.mark.parametrize("transform", ["none", "log"])
@pytest.mark.parametrize("base", [dqlm.Automatic(), dqlm.Trend() + dqlm.Seasonal(7)])
def test_the_parts_are_the_true_ones_and_add_up(shop, base, transform):
    y, X, truth = shop
    terms = base + dqlm.Regression() + dqlm.Holidays(["2021-12-25", "2022-12-25"], 0, 0)
    forecast = dqlm.Model(terms, transform=transform).fit(y[:-14], X[:-14]).forecast(14, X[-14:])
    parts = forecast.components().pivot(index="time", columns="component", values="value")
    assert parts.sum(axis=1).to_numpy() == pytest.approx(forecast.to_wide()["q0.5"].to_numpy())
    assert parts.level.to_numpy() == pytest.approx(200, abs=4)
    assert np.abs(parts[truth.columns] - truth[-14:]).max(axis=None) < 6


def test_the_command_reads_holidays_from_a_file_and_gives_parts(shop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = (shop[0] - shop[2].promotion)[:-14].rename_axis("date")
    pd.concat({"a": y, "b": 2 * y}, names=["id"]).to_csv("sales.csv")
    (tmp_path / "shut.csv").write_text("Tag;Name\n25.12.2021;Weihnachten\n25.12.2022;Weihnachten\n")
    words = "forecast sales.csv --id id --horizon 14 --holidays shut.csv --components -o out.csv"
    assert main(words.split()) == 0
    rows = pd.read_csv("out.csv").set_index(["component", "time", "id"]).value.sort_index()
    assert rows["holidays", "2022-12-25"].to_numpy() == pytest.approx([-40, -80], rel=0.2)
