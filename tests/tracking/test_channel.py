"""The endemic channel: quantiles by week of the year, which past epidemics do not inflate."""

import statistics

import numpy as np
import pandas as pd
import pytest
from legibility import faults
from scipy.stats import lognorm, poisson

import dqlm
from dqlm.monitoring.endemic import intensity_thresholds
from dqlm.plots.canvas import offscreen

WEEKS = pd.date_range("2016-01-03", "2023-12-24", freq="W", name="week")


def mean_at(times):
    return 100 * np.exp(0.6 * np.sin(2 * np.pi * times.day_of_year.to_numpy() / 365.25 - 0.8))


def endemic(seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean_at(WEEKS)), WEEKS, float, "cases")


def wave(peak, size):
    return np.round(size * np.exp(-0.5 * ((WEEKS - pd.Timestamp(peak)).days.to_numpy() / 30) ** 2))


def with_epidemics():
    sizes = {"2017-05-01": 4000, "2018-05-20": 3000, "2020-04-10": 3500, "2023-05-14": 2000}
    return endemic() + sum(wave(*each) for each in sizes.items())


def test_the_lines_are_the_true_quantiles_with_or_without_past_epidemics():
    for y, tolerance in (endemic(), 0.04), (with_epidemics(), 0.07):
        frame = dqlm.channel(y, start=1).to_frame()
        means = mean_at(pd.DatetimeIndex(frame.time))
        for column, level in ("lower", 0.25), ("median", 0.5), ("threshold", 0.975):
            assert np.abs(frame[column] / poisson.ppf(level, means) - 1).mean() < tolerance


def test_an_epidemic_smaller_than_past_ones_is_seen_before_its_peak():
    y = with_epidemics()
    early, whole = dqlm.channel(y[:"2023-04-01"], start=1), dqlm.channel(y, start=1)
    assert pd.Timestamp("2023-02-01") < early.onset == whole.onset < pd.Timestamp("2023-04-01")
    assert whole.intensity == "medium"
    assert early.to_frame().observed.isna().sum() == 52 - 13
    seasons = whole.seasons().set_index("season")
    assert seasons.onset.notna().tolist() == [True, False, True, False, False, True]
    assert seasons.onset["2020"] == dqlm.channel(y, start=1, season=2020).onset


def test_an_epidemic_that_comes_every_winter_still_has_an_onset():
    y = endemic() // 10 + sum(wave(f"{year}-01-15", 400) for year in range(2016, 2024))
    result = dqlm.channel(y[:"2023-01-01"])
    assert result.seasons().season.iloc[-1] == "2022/23"
    assert pd.Timestamp("2022-10-15") < result.onset < pd.Timestamp("2022-12-20")


def test_barely_passing_the_threshold_is_of_low_intensity_though_it_is_a_record():
    y = pd.Series(np.random.default_rng(0).poisson(1000, len(WEEKS)), WEEKS)
    y.iloc[-2:] = y.max() + 1
    result = dqlm.channel(y)
    assert (result.onset, result.intensity) == (WEEKS[-2], "low")
    assert dqlm.channel(y.where(y < y.max(), 1400)).intensity == "very high"
    latest, earlier = str(result).splitlines()[3:5]
    assert latest.split()[:3] == ["2023", "2023-12-17", "51"]
    assert earlier.split()[0] == "2022"
    assert "<NA>" not in str(result)


def test_of_a_rare_disease_one_large_week_is_graver_than_three_small_ones():
    few, many = (
        pd.Series(np.r_[np.zeros(len(WEEKS) - 3), x], WEEKS) for x in ([1, 2, 1], [0, 25, 0])
    )
    assert dqlm.channel(few).intensity == "low"
    assert (dqlm.channel(many).onset, dqlm.channel(many).intensity) == (WEEKS[-2], "very high")
    assert dqlm.channel(many, sustained=2).onset is None


@pytest.mark.parametrize(("last", "onset"), [([0, 2, 0, 2], WEEKS[-3]), ([2, 0, 0, 2], None)])
def test_one_week_under_the_threshold_does_not_end_a_wave_but_two_do(last, onset):
    assert dqlm.channel(pd.Series(np.r_[np.zeros(len(WEEKS) - 4), last], WEEKS)).onset == onset


def test_intensity_begins_at_the_lognormal_quantiles_of_past_peaks():
    past = np.random.default_rng(0).lognormal(5, 1, (6, 52))
    logs = np.log(np.sort(past)[:, -5:]).ravel().tolist()
    expected = lognorm.ppf([0.4, 0.9, 0.975], statistics.stdev(logs), scale=np.exp(np.mean(logs)))
    assert intensity_thresholds(past, np.ones(1), np.ones(1))[0] == pytest.approx(expected)


def test_weeks_are_numbered_as_health_departments_do():
    for shift, year_of_53 in (0, 2020), (1, 2020):  # From Sunday, and from Monday
        y = endemic().shift(shift, "D")
        frame = dqlm.channel(y, start=1, season=year_of_53).to_frame()
        assert frame.week.tolist() == list(range(1, 54))
    assert frame.week.tolist() == frame.time.dt.isocalendar().week.tolist()


def test_months_exclusions_and_a_least_count():
    months = pd.period_range("2015-01", "2022-12", freq="M")
    y = pd.Series(np.random.default_rng(1).normal(100, 3, len(months)), months)
    y["2020":"2021"] = 40.0
    frame = dqlm.channel(y, exclude=[("2020", "2021")]).to_frame()
    assert frame.month.tolist() == list(range(1, 13))
    assert frame.lower.min() > 90
    assert (
        dqlm.channel(y - 200, exclude=[("2020", "2021")]).to_frame().lower.between(-110, -95).all()
    )
    rare = pd.Series(0.0, WEEKS)
    rare.iloc[-3:] = 2
    assert dqlm.channel(rare).onset == WEEKS[-3]
    assert dqlm.channel(rare, min_count=5).onset is None


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.arange(300.0), {}, "weekly or monthly dates"),
        (endemic()[:100], {"start": 1}, "needs 2 earlier seasons"),
        (endemic(), {"season": 1990}, "No season with values starts in 1990"),
        (endemic(), {"quantiles": (0.5, 0.9)}, "three quantiles"),
        (endemic(), {"start": 60}, "start must be at most 52"),
    ],
)
def test_what_cannot_make_a_channel_is_named(y, options, message):
    with pytest.raises(dqlm.InputError, match=message):
        dqlm.channel(y, **options)


@pytest.mark.parametrize("size", [(9, 4.6), (3.9, 3.4)])
def test_the_picture_is_legible(size):
    assert faults(dqlm.channel(with_epidemics()).plot(ax=offscreen(size)).figure) == []


def test_the_command_and_the_report(cli, tmp_path):
    y = with_epidemics()[:"2023-04-20"]
    y.to_csv("cases.csv")
    frame = cli("channel cases.csv --start 1 --exclude 2017..2018 --plot channel.png").frame
    assert frame.zone[15] == "epidemic"
    assert "2023 season is in the epidemic zone" in cli("channel cases.csv --start 1 --summary").out
    assert cli("report cases.csv --channel --trend 1").code == 0
    assert "<h2>Endemic channel</h2>" in (tmp_path / "report.html").read_text("utf-8")

    panel = {"calm": endemic(2)[: len(y)], "ill": y, "new": y[-30:]}
    pd.concat(panel, names=["id"]).to_csv("panel.csv")
    run = cli("channel panel.csv --summary --status status.csv")
    assert run.out.startswith("1 of 2 series are in the epidemic zone")
    assert run.out.index("ill") < run.out.index("calm")
    assert pd.read_csv("status.csv").status.tolist() == ["ok", "ok", "failed"]
