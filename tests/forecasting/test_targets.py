"""Yearly values, their targets, and the chance of meeting them."""

import io

import numpy as np
import pandas as pd
import pytest
from fitting import expecting
from scipy import stats

from dqlm import InputError, Model, Regression, Seasonal, Trend, targets
from dqlm.cli import main
from dqlm.targeting.direction import Direction

MONTHS = pd.date_range("2000-07", "2023-03", freq="MS")
PEOPLE = pd.DataFrame({"people": 1e7 * 1.01 ** (MONTHS.year - 2000.0)}, MONTHS)
RISK = 1e-4 * 0.95 ** (MONTHS.year - 2000.0)
CASES = pd.Series(np.random.default_rng(0).poisson(RISK * PEOPLE["people"]), MONTHS, name="cases")
RATES = Model(exposure="people", per=100_000)


def test_end_tb_on_monthly_counts():
    result = targets(CASES, PEOPLE, model=RATES)
    rates = 1e5 * CASES.groupby(MONTHS.year).sum() / PEOPLE["people"].groupby(MONTHS.year).mean()
    frame = result.to_frame()
    assert result.incomplete == (2000, 2023)
    assert list(frame["year"]) == [2020, 2025, 2030, 2035]
    np.testing.assert_allclose(frame["target"], rates[2015] * np.array([0.8, 0.5, 0.2, 0.1]))
    assert list(frame["status"]) == ["met", "pending", "pending", "pending"]
    assert frame["observed"][0] == pytest.approx(rates[2020])
    assert frame["probability"][0] == 1
    assert (frame["probability"][1:] < 0.01).all()
    truth = 120 * 0.95 ** (frame["year"] - 2000)
    assert ((frame["lower"] < truth) & (truth < frame["upper"])).all()
    assert frame["current_decline"][0] == pytest.approx(0.05, abs=0.005)
    reached = rates[2022] * (1 - frame["needed_decline"]) ** (frame["year"] - 2022)
    np.testing.assert_allclose(reached[1:], frame["target"][1:])
    assert list(result.projection()["time"].unique()) == list(range(2001, 2036))
    assert "left out: 2000, 2023" in result.summary()


def test_the_probability_is_that_of_an_observation():
    """With a known level and unit noise, the median's band alone would say 0 or 1."""
    y = pd.Series(100 + np.random.default_rng(1).standard_normal(400), range(1621, 2021))
    y[2015] = 100
    reductions = {2021: 0.0, 2022: 0.005, 2023: 0.01}
    result = targets(y, reductions=reductions, base=2015, model=Model(Trend(), evolution=0))
    expected = stats.norm.cdf([0, -0.5, -1])
    np.testing.assert_allclose(result.to_frame()["probability"], expected, atol=0.06)


def test_until_hides_later_years():
    then, cut = targets(CASES, until=2016), targets(CASES[:"2016"])
    pd.testing.assert_frame_equal(then.to_frame(), cut.to_frame())
    assert set(then.to_frame()["status"]) == {"pending"}


def test_a_year_with_a_gap_is_named_and_has_no_outcome(caplog):
    with caplog.at_level("INFO", "dqlm"):
        result = targets(CASES.drop(pd.Timestamp("2020-05")))
    assert "2020 (11 of 12 values)" in caplog.text
    assert result.to_frame()["status"][0] == "unknown"
    assert np.isnan(result.to_frame()["probability"][0])


@pytest.mark.parametrize(
    ("index", "sizes"),
    [
        (pd.date_range("2013", "2016-12-31"), [365, 365, 365, 366]),
        (pd.date_range("2012-12-31", periods=209, freq="W-MON"), [52, 52, 53, 52]),  # ISO weeks
        (pd.date_range("2012-12-30", periods=209, freq="W-SUN"), [52, 53, 52, 52]),  # The CDC's
        (pd.date_range("2013-01-05", periods=209, freq="W-SAT"), [52, 53, 52, 52]),  # Their ends
        (pd.period_range("2013Q1", "2016Q4", freq="Q"), [4] * 4),
        (pd.date_range("2013", periods=4, freq="YE"), [1] * 4),
    ],
)
def test_steps_fall_in_their_years(index, sizes):
    soon = {"reductions": {2018: 0.5}, "base": 2015}  # Twenty years of weekly paths take seconds.
    for aggregate, expected in (("sum", sizes), ("mean", [1] * 4)):
        with expecting("4 observations are too few" if len(index) in (4, 1461) else None):
            result = targets(pd.Series(1.0, index), aggregate=aggregate, **soon)
        assert result.incomplete == ()
        assert list(result.projection().query("quantile == 0.5")["observed"][:4]) == expected


def test_a_value_on_the_target_meets_it_and_elimination_can_be_asked_for():
    y = pd.Series([100, 60, 30, 10, 4, 0, 1, 0], range(2010, 2018))
    with expecting("8 observations are too few"):
        frame = targets(y, reductions={2013: 0.9, 2020: 1}, base=2010).to_frame()
    assert list(frame["status"]) == ["met", "pending"]
    assert 0.2 < frame["probability"][1] < 1


def test_a_monthly_model_loses_its_season_and_keeps_its_regressors():
    years = pd.RangeIndex(2005, 2026)
    x = pd.DataFrame({"x": np.random.default_rng(2).standard_normal(21)}, years)
    y = (100 + 10 * x["x"] + np.random.default_rng(3).standard_normal(21)).loc[:2022]
    model = Model(Trend() + Seasonal(12) + Regression("x"), quantiles=0.9)
    result = targets(y, x, reductions={2025: 0.1}, base=2015, model=model)
    assert result.to_frame()["estimate"][0] == pytest.approx(100 + 10 * x["x"][2025], abs=3)
    assert result.fit.quantiles == (0.5, 0.9)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (CASES.to_numpy(), {}, "need dates or years"),
        (CASES["2021":], {}, "at least 3 complete years"),
        (CASES, {"base": 2000}, "2000, is incomplete, with 6 of 12"),
        (CASES, {"base": 1990}, "2001 to 2022"),
        (CASES, {"base": 2021}, "2020 must come after"),
        (CASES, {"reductions": {2030: 0.5}}, "--base"),
        (CASES, {"reductions": {2030: 50}, "base": 2015}, "write 0.5"),
        (CASES, {"reductions": "sdg"}, "end-tb"),
        (0 * CASES, {}, "cannot be cut"),
    ],
)
def test_bad_requests(y, options, words):
    with pytest.raises(InputError, match=words):
        targets(y, **options)


def test_command(tmp_path, capsys):
    PEOPLE.assign(cases=CASES).to_csv(file := tmp_path / "tb.csv", index_label="month")
    arguments = ["targets", str(file), "--value", "cases", "--exposure", "people", "--per", "1e5"]
    assert main([*arguments, "--base", "2010", "--reduction", "2025=50%,2030=0.7"]) == 0
    out, err = capsys.readouterr()
    expected = targets(CASES, PEOPLE, model=RATES, base=2010, reductions={2025: 0.5, 2030: 0.7})
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(out)), expected.to_frame(), check_dtype=False
    )
    assert "2023 (3 of 12 values)" in err
    assert main([*arguments, "--reduction", "half"]) == 2
    assert "YEAR=SHARE" in capsys.readouterr().err


def fell_then_rose():
    """Monthly cases that fell to 2015 and then rose, with a dip in 2020."""
    months = pd.date_range("2001-01", "2022-12", freq="MS")
    t = np.arange(len(months)) / 12 - 14.5
    mean = 8000 * np.exp(np.where(t < 0, -0.02, 0.022) * t) * np.where(months.year == 2020, 0.85, 1)
    return pd.Series(np.random.default_rng(4).poisson(mean), months, name="cases")


def test_the_line_the_fan_and_the_chances_come_from_the_monthly_model():
    y = fell_then_rose()
    result = targets(y, reductions={2023: 0.0}, base=2022)
    fan = result.forecast.to_wide().set_index("time")
    line = result.projection().query("quantile == 0.5").set_index("time")["estimate"]
    np.testing.assert_allclose(line.loc[2023:], fan["q0.5"])
    monthly = Model(transform="log").fit(y).forecast(12)
    totals = monthly.paths(4000, seed=1).sum(axis=1)
    np.testing.assert_allclose(
        fan.iloc[0, -3:].tolist(), np.quantile(totals, [0.1, 0.5, 0.9]), 0.01
    )
    chance = (totals <= y["2022"].sum()).mean()
    assert result.to_frame()["probability"][0] == pytest.approx(chance, abs=0.04)
    np.testing.assert_allclose(line.loc[:2019], y.groupby(y.index.year).sum().loc[:2019], 0.02)


def test_the_months_already_seen_count_towards_their_year():
    y = fell_then_rose()
    fan = targets(y[:"2022-11"], reductions={2025: 0.1}, base=2015).forecast.to_wide().iloc[0]
    assert fan["time"] == 2022
    assert fan["q0.1"] < y["2022"].sum() < fan["q0.9"] < 1.02 * fan["q0.1"]
    fan = targets(y.drop(pd.Timestamp("2022-05"))).forecast.to_wide().iloc[0]
    assert fan["q0.1"] < fan["q0.9"] < 1.02 * fan["q0.1"]


def test_the_text_gives_both_directions_the_disruption_and_the_caveat_on_counts():
    y = fell_then_rose()
    text = " ".join(str(targets(y).summary()).split())
    assert "The recent trend, from 2015 to 2022, is a rise" in text
    assert "The long-run trend, from 2001 to 2022, is a fall" in text
    assert "2020 breaks the pattern" in text
    assert "(--exclude 2020)" in text
    assert "for rates, but the data are counts" in text
    text = " ".join(
        str(targets(y, X={"n": 0 * y + 9}, model=Model(exposure="n", exclude=2020))).split()
    )
    assert "breaks the pattern" not in text
    assert "are counts" not in text


def test_a_direction_is_the_least_squares_slope_with_its_interval():
    logs = pd.Series([0.0, 0.3, 0.1, 0.5, 0.3, 0.7], range(2000, 2006))  # Residuals alternate.
    line = stats.linregress(logs.index, logs)
    expected = line.slope + stats.t.ppf(0.975, 4) * line.stderr * np.array([0, -1, 1])
    np.testing.assert_allclose(Direction.of(logs)[2:], np.expm1(expected))


def test_populations_by_year_can_come_from_a_second_file(tmp_path, capsys):
    CASES.to_csv(cases := tmp_path / "cases.csv", index_label="month")
    PEOPLE.groupby(MONTHS.year).first().to_csv(people := tmp_path / "n.csv", index_label="year")
    options = ["--future", str(people), "--exposure", "people", "--per", "1e5"]
    assert main(["targets", str(cases), *options]) == 0
    expected = targets(CASES, PEOPLE, model=RATES).to_frame()
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
