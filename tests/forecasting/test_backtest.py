"""Backtests see only the past, forecast as a fit would, and score by the definitions."""

import io

import numpy as np
import pandas as pd
import pytest
from fitting import expecting, quiet_fit, wandering
from scipy import stats

import dqlm
from dqlm import Automatic, InputError, Model, Regression, Seasonal, Step, Trend, backtest
from dqlm.backtesting.baselines import baselines
from dqlm.cli import main

MONTHS = pd.date_range("2015-01-01", periods=60, freq="MS")
SEASONAL = pd.Series(20 + 3 * np.sin(np.arange(60) * np.pi / 6) + wandering(60)[1], MONTHS)
COUNTS = pd.Series(np.random.default_rng(1).poisson(3, 60).astype(float), MONTHS)


def values(result, model="dqlm"):
    """(origins, horizon, quantiles)."""
    frame = result.to_frame()
    shape = -1, result.horizon, len(result.quantiles)
    return frame.loc[frame["model"] == model, "value"].to_numpy().reshape(shape)


@pytest.mark.parametrize("refit", [None, 0, 2])
@pytest.mark.parametrize("model", [Model(), Model(Trend() + Seasonal(12, 1))], ids=repr)
@pytest.mark.parametrize(
    ("y", "new"),
    [(SEASONAL, 900.0), (SEASONAL, -5.0), (SEASONAL, np.nan), (COUNTS, 40.0), (COUNTS, 7.5)],
    ids=["wild", "negative", "missing", "count", "no longer counts"],
)
def test_a_value_moves_no_earlier_forecast(y, new, model, refit):
    changed, at = y.copy(), MONTHS[54]
    changed[at] = new
    before, after = (
        backtest(model, each, horizon=3, origins=6, refit=refit).to_frame() for each in (y, changed)
    )
    earlier = before["origin"] < at
    assert earlier.mean() == 0.5
    np.testing.assert_array_equal(before["value"][earlier], after["value"][earlier])
    assert (before["value"][~earlier] != after["value"][~earlier]).any()


def test_a_gap_in_a_regressor_is_not_filled_from_the_future():
    x = np.random.default_rng(2).standard_normal(60)
    y, later = SEASONAL + 2 * x, x.copy()
    x[54] = later[54] = np.nan
    later[55] += 1
    model = Model(Trend() + Regression("x"))
    with expecting("'x' is missing"):
        a, b = (values(backtest(model, y, {"x": each}, start=MONTHS[50])) for each in (x, later))
    np.testing.assert_array_equal(a[:4], b[:4])
    assert np.isfinite(a).all()


@pytest.mark.parametrize("method", ["ep", "bayes-linear"])
@pytest.mark.parametrize("trend", [Trend(), Automatic()], ids=repr)
def test_each_forecast_is_that_of_a_fit_to_the_past(trend, method):
    rng = np.random.default_rng(3)
    X = pd.DataFrame({"x": rng.standard_normal(60), "people": np.linspace(1e3, 2e3, 60)}, MONTHS)
    y = pd.Series(rng.poisson(X["people"] / 100 * np.exp(X["x"] / 4)), MONTHS)
    model = Model(
        trend + Regression("x") + Step("2017-01"),
        exposure="people",
        per=1000,
        exclude=[("2016-01", "2016-03")],
    )
    result = backtest(model, y, X, horizon=2, origins=3, stride=4, refit=1, method=method)
    frame = result.to_frame().query("model == 'dqlm'")
    for steps, (_, rows) in zip((50, 54, 58), frame.groupby("origin"), strict=True):
        fit = quiet_fit(model, y[:steps], X[:steps], method)
        expected = fit.forecast(2, X[steps : steps + 2]).to_frame()
        pd.testing.assert_frame_equal(rows[expected.columns].reset_index(drop=True), expected)
        np.testing.assert_allclose(rows["observed"], (1000 * y / X["people"])[rows["time"]])


@pytest.mark.parametrize("model", [Model(), Model(Trend())], ids=repr)
@pytest.mark.parametrize("y", [SEASONAL, COUNTS], ids=["real", "counts"])
def test_a_stride_only_skips_origins(model, y):
    every, some = (backtest(model, y, start="2018-01", stride=n, refit=0) for n in (1, 5))
    for name in every.models:
        np.testing.assert_allclose(values(some, name), values(every, name)[::5], rtol=1e-9)


def test_an_excluded_value_is_scored_but_not_learned_from():
    model, spiked = Model(Trend(), exclude=["2019-03"]), SEASONAL.copy()
    spiked["2019-03-01"] = 500.0
    plain, result = (backtest(model, y, start="2019-01", refit=0) for y in (SEASONAL, spiked))
    np.testing.assert_array_equal(values(plain), values(result))
    assert result.to_frame()["observed"].max() == 500


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, range(29, 59)),
        ({"horizon": 4, "origins": 3, "stride": 2}, [51, 53, 55]),
        ({"start": "2019-06", "horizon": 3}, range(53, 57)),
        ({"start": "2016-01", "origins": 2, "stride": 12}, [12, 24]),
    ],
)
def test_origins(options, expected):
    result = backtest(Model(), SEASONAL, refit=0, **options)
    assert list(result.origins) == list(MONTHS[list(expected)])
    frame = result.to_frame()
    assert " ".join(frame) == "model origin time horizon quantile value observed"
    np.testing.assert_array_equal(frame["observed"], SEASONAL[frame["time"]])


def test_baselines_follow_their_definitions():
    result = backtest(Model(), SEASONAL, horizon=14, origins=1)
    past = SEASONAL.to_numpy()[:46]

    def around(centre, lag):
        spread = np.quantile(np.abs(past[lag:] - past[:-lag]), 0.8, method="inverted_cdf")
        return [centre - spread, centre, centre + spread]

    naive, seasonal = values(result, "naive")[0], values(result, "seasonal naive")[0]
    np.testing.assert_allclose(naive[[0, 2]], [around(past[-1], 1), around(past[-1], 3)])
    np.testing.assert_allclose(seasonal[[0, 13]], [around(past[-12], 12), around(past[-11], 24)])
    recent = np.quantile(past[-25:], [0.1, 0.5, 0.9], method="inverted_cdf")
    np.testing.assert_allclose(values(result, "rolling quantile")[0, 5], recent)


def test_a_totals_naive_baseline_repeats_the_latest_sum():
    result = backtest(Model(), SEASONAL, horizon=3, origins=1, total=True)
    sums = SEASONAL[:57].rolling(3).sum()
    spread = np.quantile(sums.diff(3).abs().dropna(), 0.8, method="inverted_cdf")
    expected = sums.iloc[-1] + spread * np.array([-1, 0, 1])
    np.testing.assert_allclose(values(result, "naive")[0, 2], expected)


def test_the_seasonal_baselines_period_is_chosen_before_the_first_origin():
    y = np.r_[np.resize([0.0, 1, 2], 30), np.resize([0.0, 10, 20, 30, 40], 100)]
    found = baselines(y, np.array([29]), 5, np.array([0.5]), periods=[3, 5])
    assert found["seasonal naive"][0, :, 0].tolist() == [0, 1, 2, 0, 1]


def test_short_and_gappy_pasts_still_give_forecasts():
    y = COUNTS.copy()
    y.iloc[[0, 2, 3, 14, 26]] = np.nan
    for start in (MONTHS[1], MONTHS[13]):
        frame = backtest(Model(), y, horizon=14, start=start, origins=14).to_frame()
        assert (frame["value"] >= 0).all()
        assert (frame["value"] % 1 == 0)[frame["model"] == "rolling quantile"].all()


def test_scores_follow_their_definitions():
    y = SEASONAL.copy()
    y.iloc[50] = np.nan
    models = {"level": Model(Trend()), "automatic": Model()}
    result = backtest(models, y, horizon=2, refit=0)
    assert result.models == ("level", "automatic", "naive", "seasonal naive", "rolling quantile")
    frame = result.to_frame().dropna()
    error = frame["observed"] - frame["value"]
    frame["loss"] = np.maximum(frame["quantile"] * error, (frame["quantile"] - 1) * error)
    for by, keys in ((None, ["model"]), ("horizon", ["model", "horizon"])):
        scores, loss = result.scores(by), frame.groupby(keys, sort=False)["loss"].mean()
        np.testing.assert_allclose(scores["pinball"], loss[scores.set_index(keys).index])
        parts = scores[["dispersion", "overprediction", "underprediction"]].sum(axis=1)
        np.testing.assert_allclose(parts, 2 * scores["pinball"])
        np.testing.assert_allclose(scores["coverage"], result.coverage(by)["coverage"])

    scores, level = result.scores().set_index("model"), frame[frame["model"] == "level"]
    low, _, high = level["value"].to_numpy().reshape(-1, 3).T
    observed = level["observed"].to_numpy()[::3]
    assert scores.loc["level", "coverage"] == np.mean((low <= observed) & (observed <= high))
    assert scores.loc["level", "forecasts"] == len(observed) == 56
    np.testing.assert_allclose(scores["relative"], scores["wis"] / scores.loc["naive", "wis"])
    assert scores["wis"].idxmin() == "automatic"


def test_kupiec_uses_forecasts_that_do_not_overlap():
    result = backtest(Model(Trend()), wandering(200)[1], horizon=3, refit=0, baselines=False)
    rows = result.to_frame().query("horizon == 3 and quantile == 0.9")
    hits = (rows["observed"] > rows["value"]).to_numpy()
    count, apart = hits[::3].sum(), len(hits[::3])
    best, stated = stats.binom.logpmf(count, apart, [count / apart, 0.1])
    row = result.breaches().iloc[-1]
    assert (row["expected"], row["breached"]) == (0.1, hits.mean())
    assert row["kupiec"] == pytest.approx(stats.chi2.sf(2 * (best - stated), 1))


def test_one_quantile_of_a_constant_has_a_summary():
    result = backtest(Model(quantiles=0.05), [7] * 20)
    assert (result.scores()["pinball"] == 0).all()
    assert result.coverage().empty
    assert "10 origins" in result.summary()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (Model(), {"horizon": 60}, "Shorten the horizon"),
        (Model(), {"origins": 60}, "room for 59 origins"),
        (Model(), {"start": "2019-12"}, "from 2015-01 to 2019-11"),
        (Model(), {"stride": 0}, "stride must be"),
        (Model(), {"refit": True}, "refit must be"),
        (Model(), {"method": "bayes-linear", "refit": 0}, "leave out refit"),
        (Model(bounds=(19, None)), {}, "below the lower bound"),
        ({"naive": Model()}, {}, "name of a baseline"),
        ({"a": Model(), "b": Model(quantiles=0.5)}, {}, "same quantiles"),
        (Trend(), {}, "takes a Model"),
    ],
)
def test_bad_requests(model, options, words):
    with pytest.raises(InputError, match=words):
        backtest(model, SEASONAL, **options)


def test_command(capsys):
    arguments = ["backtest", "uk-gas", "--horizon", "2", "--start", "1983-01", "--refit", "0"]
    result = backtest(Model(), dqlm.datasets.uk_gas(), horizon=2, start="1983-01", refit=0)
    tables = {"scores": result.scores(), "breaches": result.breaches()}
    for table, expected in (tables | {"horizons": result.scores("horizon")}).items():
        assert main([*arguments, "--table", table]) == 0
        written = pd.read_csv(io.StringIO(capsys.readouterr().out))
        pd.testing.assert_frame_equal(written, expected)
    assert main([*arguments, "--summary"]) == 0
    assert "tuned once" in capsys.readouterr().out
    assert main(["backtest", "nile", "--start", "2020"]) == 2
    assert "first origin" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("y", "new"), [(np.exp(SEASONAL / 2 - 10), 0.0), (COUNTS, 7.5)], ids=["zero", "fraction"]
)
def test_a_value_that_refutes_a_guess_brings_a_new_tuning(y, new):
    changed = y.copy()
    changed.iloc[55] = new
    usual, always = (
        values(backtest(Model(), changed, start=MONTHS[54], refit=n)) for n in (None, 1)
    )
    np.testing.assert_array_equal(usual[1], always[1])


def test_blank_rows_at_the_end_hold_no_origin():
    y = np.random.default_rng(0).normal(size=30)
    whole, padded = (
        dqlm.backtest(dqlm.Model(), each, origins=3).scores() for each in (y, [*y, np.nan, np.nan])
    )
    pd.testing.assert_frame_equal(padded, whole)
