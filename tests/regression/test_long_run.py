"""Long-run trends, the climate's quantiles, an event's effect and predictive checks."""

import numpy as np
import pandas as pd
import pytest
from fitting import paths, quiet_fit, wandering
from scipy import stats
from scipy.signal import lfilter
from unjudged import unjudged_fit

import dqlm
from dqlm import Model, Regression, Seasonal, Trend
from dqlm.cli import main

TAUS = np.array([0.05, 0.5, 0.95])


def persistent(rng, n, coefficient=0.8):
    noise = lfilter([1], [1, -coefficient], rng.standard_normal(n + 200))[200:]
    return noise * np.sqrt(1 - coefficient**2)


def monthly(values):
    return pd.Series(values, pd.period_range("1950-01", periods=len(values), freq="M"))


def test_persistent_noise_seldom_has_a_long_run_trend():
    rng, model = np.random.default_rng(0), Model(Trend(), TAUS, evolution=0.1, scale=1.0)
    frames = [unjudged_fit(model, persistent(rng, 300)).long_run_trend() for _ in range(60)]
    assert np.sum([(f["lower"] > 0) | (f["upper"] < 0) for f in frames], axis=0).max() <= 6


def test_floods_that_grow_faster_than_the_median_are_found():
    years, rng = np.arange(1200) / 12, np.random.default_rng(1)
    y = 20 + 0.02 * years + 3 * np.sin(2 * np.pi * years)
    y += (1 + 0.02 * years) * persistent(rng, 1200, 0.5)
    frame = unjudged_fit(Model(quantiles=TAUS), monthly(y)).long_run_trend()
    truth = 0.02 + 0.02 * stats.norm.ppf(TAUS)
    assert np.all((frame["lower"] < truth) & (truth < frame["upper"]))
    assert frame["lower"].iloc[2] > 0
    assert frame["excess_upper"].iloc[0] < 0 == frame["excess"].iloc[1] < frame["excess_lower"][2]


def test_a_narrowing_range_is_measured_and_its_band_covers():
    years, rng, hits = np.arange(360) / 12, np.random.default_rng(8), 0
    truth, model = -0.03 * 2 * stats.norm.ppf(0.9), Model(Trend(), 0.5, evolution=0.1, scale=1.0)
    for _ in range(40):
        y = monthly(0.5 * years + (2 - 0.03 * years) * persistent(rng, 360, 0.3))
        row = unjudged_fit(model, y).long_run_trend(between=(0.1, 0.9)).iloc[0]
        hits += row["lower"] < truth < row["upper"]
        assert (row["probability"] < 0.025) == (row["upper"] < 0)
    assert hits >= 35


@pytest.mark.parametrize("between", [0.5, (0.9, 0.1), (0.5, 0.5), (0.1, 0.5, 0.9), (10, 90)])
def test_a_range_needs_two_levels_in_order(between):
    with pytest.raises(dqlm.InputError):
        quiet_fit(Model(Trend()), wandering(30)[1]).long_run_trend(between=between)


def test_targets_and_reports_say_whether_the_variability_falls(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    months, rng = pd.period_range("2000-01", periods=240, freq="M"), np.random.default_rng(9)
    sizes = {"calmer": np.linspace(20, 4, 240), "wilder": np.linspace(4, 20, 240)}
    series = {id: pd.Series(200 + sd * rng.normal(size=240), months) for id, sd in sizes.items()}
    found = dqlm.targets(series["calmer"], model=Model(Trend()))
    assert "The variability is falling." in found.summary()
    dqlm.report(quiet_fit(Model(Trend()), series["wilder"]), "one.html")
    assert "The variability is rising." in (tmp_path / "one.html").read_text("utf-8")
    pd.concat(series, names=["id", "month"]).rename("y").to_csv("areas.csv")
    assert main(["targets", "areas.csv", "--id", "id", "--trend", "1", "-o", "out.csv"]) == 0
    assert "falling in 1 (“calmer”), and rising in 1 (“wilder”)" in capsys.readouterr().err
    verdicts = pd.read_csv("out.csv").groupby("id")["variability"].first()
    assert verdicts.to_dict() == {"calmer": "falling", "wilder": "rising"}


def test_a_trend_takes_dates_and_a_stated_transform():
    years = np.arange(480) / 12
    y = np.exp(0.03 * np.maximum(years, 20) + 0.1 * np.random.default_rng(2).normal(size=480))
    fit = quiet_fit(Model(Trend(), 0.5, transform="log"), monthly(y))
    assert fit.long_run_trend(end="1969")["estimate"].item() == pytest.approx(0, abs=0.005)
    assert fit.long_run_trend("1970")["estimate"].item() == pytest.approx(0.03, abs=0.005)
    with pytest.raises(dqlm.InputError, match="at least 12 values, but has 0"):
        fit.long_run_trend("2050")


def test_the_summary_points_to_the_climates_quantiles_and_they_are_right():
    years = np.arange(6000) / 100
    season, noise = np.sin(2 * np.pi * years), persistent(np.random.default_rng(3), 6000, 0.97)
    river = np.exp(5 + season + noise)
    near = quiet_fit(Model(Trend() + Seasonal(100, 1), TAUS, transform="log"), river)
    assert "evolution=0 and joint=False" in " ".join(near.summary().split())
    model = Model(Trend(2) + Seasonal(100, 1), TAUS, transform="log", evolution=0, joint=False)
    climate = quiet_fit(model, river)
    truth = np.exp(5 + season[:, None] + stats.norm.ppf(TAUS))
    assert (river[:, None] < paths(climate)).mean(axis=0) == pytest.approx(TAUS, abs=0.01)
    assert np.mean((paths(climate, "lower") < truth) & (truth < paths(climate, "upper"))) > 0.9
    assert not climate.warnings


def test_a_trends_slope_is_a_component_when_asked_for():
    y = 0.3 * np.arange(200) + np.random.default_rng(4).standard_normal(200)
    fit = quiet_fit(Model(Trend(2), 0.5), y)
    slope = fit.components(slope=True).query("component == 'slope'")
    assert slope["estimate"].to_numpy() == pytest.approx(0.3, abs=0.04)
    assert set(fit.components()["component"]) == {"trend"}
    with pytest.raises(dqlm.InputError, match="no slope"):
        quiet_fit(Model(Trend()), y).components(slope=True)


def test_an_events_total_has_the_band_of_a_normal_model():
    rng, hits, widths = np.random.default_rng(5), 0, []
    model = Model(Trend(evolution=0) + Regression(static=True), exclude=[(100, 119)])
    for _ in range(10):
        x = rng.standard_normal(120)
        y = 3 * x + rng.standard_normal(120) + 2 * (np.arange(120) >= 100)
        row = quiet_fit(model, y, {"x": x}).effect().iloc[-1]
        hits += row["total_lower"] < 40 < row["total_upper"]
        widths.append(row["total_upper"] - row["total_lower"])
    assert hits >= 8
    # 20 errors, and 20 times the error of a median of 100
    assert np.mean(widths) == pytest.approx(3.92 * np.sqrt(20 + 400 * np.pi / 200), rel=0.2)


def test_an_events_total_is_wider_where_the_noise_persists():
    y = persistent(np.random.default_rng(5), 1500)
    row = unjudged_fit(Model(Trend(evolution=0), exclude=[(700, 739)]), y).effect().iloc[-1]
    sd = np.sqrt((0.8 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))).sum())
    assert row["total_upper"] - row["total_lower"] == pytest.approx(3.92 * sd, rel=0.25)


def test_each_excluded_period_has_its_own_total_and_skips_gaps():
    y = 50 + wandering(150)[1]
    y[40:45] += 10
    y[42] = np.nan
    frame = quiet_fit(Model(Trend(), exclude=[(40, 44), (90, 92)]), y).effect().set_index("time")
    assert list(frame.index) == [40, 41, 42, 43, 44, 90, 91, 92]
    assert frame["total"][[41, 42, 44, 92]].to_numpy() == pytest.approx([20, 20, 40, 0], abs=6)
    assert frame["probability"][44] == 1
    with pytest.raises(dqlm.InputError, match="excluded period"):
        quiet_fit(Model(Trend()), y).effect()


def test_predictive_checks_pass_a_right_model_and_catch_a_wrong_one():
    rng, model = np.random.default_rng(6), Model(Trend(evolution=0), [0.01, 0.1, 0.5, 0.9, 0.99])
    right = quiet_fit(model, rng.standard_normal(400)).predictive_checks()
    assert right["probability"].between(0.01, 0.99).all()
    wrong = quiet_fit(model, persistent(rng, 400)).predictive_checks().set_index("statistic")
    assert wrong["probability"]["autocorrelation"] == 0


@pytest.mark.parametrize("levels", [[0.1, 0.5, 0.9], [0.9]])
def test_replicates_have_the_noises_own_tails_beyond_the_fitted_quantiles(levels):
    y = np.random.default_rng(6).exponential(size=2000)
    checks = Model(Trend(evolution=0), levels).fit(y).predictive_checks().set_index("statistic")
    assert checks["estimate"]["minimum"] == pytest.approx(0, abs=0.1)
    assert checks["estimate"]["maximum"] == pytest.approx(np.log(2000), rel=0.25)
    assert checks["estimate"]["skewness"] == pytest.approx(2, abs=0.4)


def test_a_stated_scale_is_checked_against_its_own_likelihood():
    model = Model(Trend(evolution=0), 0.9, scale=dqlm.InverseGamma(1, 1))
    frame = quiet_fit(model, np.random.default_rng(7).normal(size=400)).predictive_checks()
    skewness = frame.set_index("statistic").loc["skewness"]
    assert skewness["estimate"] == pytest.approx(dqlm.distributions.AL(0.9).stats("s"), abs=0.3)
    assert skewness["probability"] == 0
