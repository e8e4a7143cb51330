"""Forecasts of hours and days, on series whose right answers are known by construction."""

import numpy as np
import pandas as pd
import pytest
from fitting import expecting
from forecasts import Forecasts
from scipy.linalg import block_diag

import dqlm
from dqlm.forecasting.wrappers import dates
from dqlm.forecasting.wrappers.ridge import across_bins, by_bin, gram, posterior_mean, relevant_sd
from dqlm.series.profiles import estimate_profile


def noise(index, sd, seed=0):
    return np.random.default_rng(seed).normal(0, sd, len(index))


def days(first, last):
    return pd.date_range(first, last)


def hours(count, start="2023-01-02", **zone):
    return pd.date_range(start, periods=24 * count, freq="h", **zone)


def track(model, y, X=None):
    return dqlm.Tracker.from_fit(model.fit(y, X, method="filter"))


def ahead(y, horizon, X=None, future=None, model=None):
    """The 0.1, 0.5 and 0.9 quantiles by time."""
    forecast = Forecasts(model or dqlm.Model(), y, X).forecast(horizon, future)
    return forecast.to_wide().set_index("time").iloc[:, 2:]


def working_day(index):
    return 20 + 80.0 * ((index.hour >= 9) & (index.hour < 17) & (index.day_of_week < 5))


@pytest.mark.parametrize("gaps", ["missing", "skip"])
def test_rows_for_opening_hours_only(gaps):
    index = hours(50)
    index = index[(index.hour >= 8) & (index.hour <= 18)]
    y = 300 - 8.0 * (index.hour - 13) ** 2 + noise(index, 10)
    found = ahead(dqlm.read(pd.DataFrame({"time": index, "y": y}), gaps=gaps), 24)
    noon = found[found.index.hour == 13].iloc[0]
    assert noon.to_numpy() == pytest.approx([287, 300, 313], abs=6)
    assert found["q0.5"].idxmax().hour == 13
    if gaps == "skip":
        assert list(found.index.hour[:13]) == [*range(8, 19), 8, 9]


@pytest.mark.parametrize(
    ("picks", "last"),
    [
        (lambda t: t.day == 15, "2023-03-09"),
        (lambda t: t.is_month_end, "2023-02-22"),
        (lambda t: (t.month == 10) & (t.day >= 29), "2023-10-24"),
        (
            lambda t: (t.month == 11) & (t.day_of_week == 4) & (t.day >= 23) & (t.day < 30),
            "2023-11-20",
        ),
        (
            lambda t: np.array([(day + pd.offsets.Easter() - day).days == 1 for day in t]),
            "2023-04-03",
        ),
    ],
    ids=["payday", "month end", "three days a year", "after the fourth Thursday", "before Easter"],
)
def test_a_recurring_date_is_learned(picks, last):
    index = days("2019-01-01", pd.Timestamp(last) + pd.Timedelta(days=10))
    truth = pd.Series(100 + 250.0 * picks(index), index)
    found = ahead((truth + noise(index, 8))[:-10], 10)
    assert truth[-10:].max() == 350
    assert found["q0.5"].to_numpy() == pytest.approx(truth[-10:].to_numpy(), rel=0.08)


@pytest.mark.parametrize("df", [2.5, 30])
def test_noise_has_no_recurring_dates(df):
    rng = np.random.default_rng(1)
    found = [dates.find_rules(rng.standard_t(df, 1200), 18_000) for _ in range(20)]
    assert sum(map(len, found)) <= 2


def test_a_closed_day_is_zero_until_it_opens():
    index = days("2022-01-03", "2023-12-29")
    y = pd.Series((400 + noise(index, 20)).round() * (index.day_of_week != 2), index)
    fit = dqlm.Model().fit(y)
    found = fit.forecast(7).to_wide().set_index("time").iloc[:, 2:]
    assert (found.loc["2024-01-03"] == 0).all()
    assert found.loc["2024-01-04"].to_numpy() == pytest.approx([374, 400, 426], abs=8)
    paths = fit.to_frame()
    assert (paths.estimate[paths.observed == 0] == 0).all()

    tracker, later = dqlm.Tracker.from_fit(fit), days("2023-12-30", "2024-03-31")
    tracker.update(pd.Series((400 + noise(later, 20, 1)).round(), later))
    assert tracker.forecast(7).to_wide()["q0.5"].min() > 300


def test_chance_zeros_close_nothing():
    index = days("2022-01-03", "2023-12-29")
    for seed in range(4):
        y = pd.Series(np.random.default_rng(seed).poisson(0.5, len(index)), index)
        assert ahead(y, 7, model=dqlm.Model(quantiles=[0.5, 0.95]))["q0.95"].min() >= 1


def test_solar_output_is_covered_at_noon_and_zero_at_night():
    index, rng = hours(150), np.random.default_rng(2)
    cloud = rng.uniform(0.4, 1, 150).repeat(24) * rng.uniform(0.85, 1.15, len(index))
    y = pd.Series(
        np.sin((index.hour.to_numpy() - 6) / 12 * np.pi).round(9).clip(0) * 4000 * cloud, index
    )
    test = dqlm.backtest(dqlm.Model(), y, horizon=24, stride=24, origins=120, baselines=False)
    rows = test.to_frame().pivot(index="time", columns="quantile", values="value")
    inside = y[rows.index].between(rows[0.1], rows[0.9])
    assert inside[rows.index.hour == 12].mean() == pytest.approx(0.8, abs=0.11)  # 3 standard errors
    assert (rows[rows.index.hour == 2] == 0).all(axis=None)


@pytest.mark.parametrize("start", ["2023-02-10", "2023-09-15"])
@pytest.mark.parametrize(
    "model", [None, dqlm.Model(dqlm.Trend() + dqlm.Profile(24) + dqlm.Profile(168))]
)
def test_seasons_follow_the_local_clock(start, model):
    index = hours(49, start, tz="Europe/Berlin")  # The clocks change in the last week.
    truth = pd.Series(working_day(index), index)
    y = dqlm.read((truth + noise(index, 2))[:-168].rename("y").reset_index())
    found = ahead(y, 168, model=model)["q0.5"]
    assert len({time.utcoffset() for time in found.index}) == 2
    assert np.abs(found - truth[-168:]).max() < 6


def test_a_curved_effect_that_depends_on_the_hour():
    index, rng = hours(200), np.random.default_rng(3)
    heat = pd.Series(rng.normal(0, 1, len(index)), index).ewm(halflife=20).mean()
    heat = 15 + 8 * heat / heat[200:].std()
    heat.iloc[-48:] = np.repeat([3.0, 27.0], 24)
    by_day = 1 + np.sin(np.pi * index.hour / 24) ** 2
    truth = 500 + working_day(index) + 4 * by_day * np.abs(heat - 15)
    X = heat.to_frame("heat")
    found = ahead((truth + noise(index, 5))[:-48], 48, X[:-48], X[-48:])
    assert np.abs(found["q0.5"] - truth[-48:]).mean() < 7  # The effect is from 48 to 96.


def test_a_tracker_picks_up_the_day_and_the_week_with_a_bounded_state(tmp_path, monkeypatch):
    monkeypatch.setattr("dqlm.forecasting.automatic.capacity", lambda calendar: 1000)
    index = hours(91)
    truth = pd.Series(working_day(index), index)
    y = truth + noise(index, 3)
    with expecting("too few"):
        tracker = track(dqlm.Model(), y[:8])
    sizes = []
    for part in y[8:1200], y[1200:-168]:
        tracker.update(part)
        tracker.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    found = tracker.forecast(168).to_wide()["q0.5"]
    assert np.abs(found - truth[-168:].to_numpy()).mean() < 2.5
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize("step", ["h", "D", "B", "15min"])
def test_the_split_of_updates_and_a_saved_file_change_nothing(step, tmp_path):
    index = pd.date_range("2023-10-19", periods=1150, freq=step, tz="Europe/Berlin")
    X = pd.DataFrame({"x": noise(index, 1, 1)}, index)
    y = working_day(index) + 5 * X.x + noise(index, 3)
    y.iloc[[790, 905, 906, 907]] = np.nan
    model = dqlm.Model(dqlm.Holidays("DE"))
    with expecting("No value falls on a holiday" if step in ("h", "15min") else None):
        whole, parts = (track(model, y[:850], X[:850]) for _ in "ab")
    rows, pieces = whole.update(y[850:1140], X[850:1140]), []
    for start, stop in zip([850, 851, 906, 1000], [851, 906, 1000, 1140], strict=True):
        first = parts.forecast(1, X[start : start + 1]).to_frame().value
        pieces.append(parts.update(y[start:stop], X[start:stop]))
        assert pieces[-1].one_step[:3].to_numpy() == pytest.approx(first.to_numpy(), rel=1e-9)
        parts.save(tmp_path / "state")
        parts = dqlm.Tracker.load(tmp_path / "state")
    assert pd.concat(pieces).one_step.to_numpy() == pytest.approx(
        rows.one_step.to_numpy(), rel=1e-7
    )


def test_a_wild_value_has_no_echo():
    index = hours(42)
    truth = pd.Series(working_day(index), index)
    y = truth + noise(index, 3)
    y.iloc[-200] = 1e7
    tracker = track(dqlm.Model(transform="none"), y[:-210])
    tracker.update(y[-210:-168])
    for found in tracker.forecast(168).to_wide(), ahead(y[:-168], 168):
        assert np.abs(found["q0.5"].to_numpy() - truth[-168:].to_numpy()).max() < 25


def test_the_forecast_follows_a_level_shift():
    index = days("2021-01-01", "2022-12-31")
    y = pd.Series(100 + noise(index, 3), index)
    y.iloc[-8:] += 400
    tracker = track(dqlm.Model(), y[:-8])
    tracker.update(y[-8:])
    assert tracker.forecast(7).to_wide()["q0.5"].to_numpy() == pytest.approx(500, rel=0.05)


def test_a_backtest_keeps_the_local_hour_and_takes_the_better_season():
    index = hours(60, "2023-02-10", tz="Europe/Berlin")
    y = pd.Series(working_day(index) + noise(index, 1), index)
    test = dqlm.backtest(dqlm.Model(), y, horizon=24, stride=24, origins=25, refit=0)
    rows = test.to_frame()
    assert rows.origin.dt.hour.nunique() == 1
    naive = rows[(rows.model == "seasonal naive") & (rows["quantile"] == 0.5)]
    last_week = y.shift(168)[naive.time]
    assert naive.value.to_numpy() == pytest.approx(last_week.to_numpy())


def test_the_ridge_is_least_squares_with_the_prior_as_data():
    rng = np.random.default_rng(5)
    rows, weights, sd = (
        rng.normal(size=(1, 30, 4)),
        rng.uniform(size=(1, 30)),
        np.array([0.1, 1, 9]),
    )
    sums = gram(rows, weights)
    weighted = rows[0] * np.sqrt(weights.T)
    X, y = np.vstack([weighted[:, :3], np.diag(1 / sd)]), np.append(weighted[:, 3], np.zeros(3))
    beta = posterior_mean(sums[0], sd)
    assert beta == pytest.approx(np.linalg.lstsq(X, y)[0])
    alike = by_bin(sums.repeat(4, axis=0), beta, 1e6)  # Bins that agree, with no shrinkage
    assert alike[2] == pytest.approx(np.linalg.lstsq(X[:30], y[:30])[0])


def test_a_profile_keeps_a_season_and_shrinks_noise():
    rng, phase = np.random.default_rng(6), (np.arange(5 * 96) + 11) % 96
    season = 3.0 * (np.arange(96) < 40)
    season -= season.mean()
    found = estimate_profile(season[phase] + rng.normal(size=len(phase)), 96, 11).table
    assert np.std(found - season) < 0.9 / np.sqrt(5)  # Better than each step's own mean
    walk = rng.normal(size=len(phase)).cumsum()
    plain = (walk.reshape(5, 96) - walk.reshape(5, 96).mean(axis=1, keepdims=True)).mean(axis=0)
    assert estimate_profile(walk, 96, 0).table.std() < 0.6 * plain.std()


def errors_of(found, truth):
    """The median's mean absolute error, and the share of the truth inside the 80% interval."""
    truth = truth[-len(found) :].to_numpy()
    inside = (found["q0.1"] < truth) & (truth < found["q0.9"])
    return np.abs(found["q0.5"] - truth).mean(), inside.mean()


def test_a_formula_is_not_bent_by_the_spikes_that_it_explains():
    index, rng = hours(42), np.random.default_rng(0)
    X = pd.DataFrame({"heat": rng.uniform(-1, 1, len(index)), "hour": index.hour}, index)
    y = 100 + 60 * X.heat**2 * (X.hour / 23) ** 2 + noise(index, 0.4, 1)
    terms = dqlm.Automatic() + dqlm.Regression(formula="I(heat**2):C(hour)")
    found = ahead(y[:-96], 96, X[:-96], X[-96:], dqlm.Model(terms, transform="none"))
    error, covered = errors_of(found, y)
    assert error < 0.42  # The noise alone gives 0.32.
    assert covered == pytest.approx(0.8, abs=0.12)


@pytest.mark.parametrize("others", ["noise", "category"])
def test_many_other_columns_leave_a_regressor_its_curve(others):
    index, rng = hours(40), np.random.default_rng(7)
    X = pd.DataFrame(rng.normal(size=(len(index), 14)), index).add_prefix("x")
    if others == "category":
        X = pd.DataFrame({"site": rng.choice(list("abcdefghijklmnop"), len(index))}, index)
    X["heat"] = rng.normal(15, 6, len(index))
    y = 100 + working_day(index) + 4 * np.abs(X.heat - 15) + noise(index, 2)
    found = ahead(y[:-96], 96, X[:-96], X[-96:], dqlm.Model(transform="none"))
    error, covered = errors_of(found, y)
    assert error < 3  # A straight line gives over 9, and the noise alone 1.6.
    assert covered > 0.65


def test_a_sharp_working_week_does_not_leak_into_a_regressor():
    index = hours(30)
    X = pd.DataFrame({"heat": noise(index, 1, 1)}, index)
    y = working_day(index) + 3 * X.heat + noise(index, 2)
    tracker = track(dqlm.Model(transform="none"), y[:-24], X[:-24])
    usual, hot = (tracker.forecast(24, X[-24:] + more).to_wide() for more in (0, 1))
    assert errors_of(usual, y)[0] < 2.2
    assert (hot["q0.5"] - usual["q0.5"]).mean() == pytest.approx(3, abs=1)


def test_the_interval_widens_far_outside_a_regressors_range():
    index = days("2021-01-01", "2022-12-31")
    X = pd.DataFrame({"x": noise(index, 1, 1)}, index)
    y = 100 + 3 * X.x + noise(index, 2)
    tracker = track(dqlm.Model(transform="none"), y[:-7], X[:-7])
    usual = tracker.forecast(7, X[-7:]).to_wide()
    with expecting("The forecast reaches"):
        far = tracker.forecast(7, X[-7:] + 50).to_wide()
    # Even a straight line's slope has a standard error of 2/√723, and 50 of those are 1.9 noises.
    assert (far["q0.9"] - far["q0.1"]).mean() > 2 * (usual["q0.9"] - usual["q0.1"]).mean()


def test_the_common_coefficients_are_those_of_the_whole_hierarchy():
    rows = np.random.default_rng(8).normal(size=(3, 20, 3))
    sd, spread = np.array([0.5, 2.0]), np.array([1.0, 0.1])
    X = np.hstack([np.vstack(rows[..., :2]), block_diag(*rows[..., :2])])
    prior = np.diag(np.append(sd, np.tile(spread, 3)) ** -2)
    whole = np.linalg.solve(X.T @ X + prior, X.T @ rows[..., 2].ravel())
    pooled = across_bins(gram(rows, np.ones((3, 20))), spread)
    assert posterior_mean(pooled, sd) == pytest.approx(whole[:2])


def test_a_relevant_sd_maximises_the_evidence():
    """With one input and unit noise, that variance is the squared estimate less its variance."""
    sums = np.array([[100.0, 50.0], [50.0, 0.0]])
    found = relevant_sd(sums, np.ones(1), np.ones(1, np.int64))
    assert found**2 == pytest.approx(0.5**2 - 1 / 100, rel=1e-3)
