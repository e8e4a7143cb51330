"""What a forecast says, on which dates, and in which forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from fitting import SALES, expecting, grid, quiet_fit, wandering
from forecasts import Forecasts
from scipy import signal, stats

import dqlm
from dqlm import Automatic, InputError, Model, Normal, Pulse, Regression, Seasonal, Step, Trend

either = pytest.mark.parametrize("trend", [Automatic(), Trend()], ids=repr)
NOISE = np.random.default_rng(0).standard_normal(2000)


def forecast(model, y, horizon, X=None, future=None):
    return Forecasts(model, y, X).forecast(horizon, future)


def values(result):
    return grid(result.to_frame(), "value")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=33, freq="ME"),
        pd.date_range("2020-01-01", periods=33, freq="QS"),
        pd.date_range("2020-06-07", periods=33, freq="W"),
        pd.date_range("2024-01-29", periods=33, freq="D"),
        pd.date_range("2024-01-05", periods=33, freq="B"),
        pd.date_range("2024-03-01", periods=33, freq="D", tz="Europe/Paris"),
        pd.date_range("2024-03-29 19:00", periods=33, freq="h", tz="Europe/Paris"),
        pd.period_range("2020-01", periods=33, freq="M"),
        pd.Index(range(1990, 2023)),
        pd.Index(range(0, 165, 5)),
    ],
    ids=lambda index: str(getattr(index, "freqstr", index[0])),
)
def test_ordered_quantiles_fall_on_the_next_dates(index):
    y = pd.Series(NOISE[:30], index[:30]).drop(index[7])
    frame = forecast(Model(quantiles=dqlm.HUB_QUANTILES), y, 3).to_frame()
    assert " ".join(frame) == "origin time horizon quantile value"
    assert list(frame["time"]) == list(index[30:].repeat(23))
    assert set(frame["origin"]) == {index[29]}
    assert list(frame["horizon"][::23]) == [1, 2, 3]
    assert (np.diff(grid(frame, "value")) > 0).all()


@either
class TestAwkwardValues:
    def test_sevens(self, trend):
        result = forecast(Model(trend, (0.01, 0.5, 0.99)), [7] * 100, 50)
        assert (values(result) == 7).all()
        assert list(result.total()["value"][-3:]) == [350] * 3

    def test_fives_then_a_six(self, trend):
        result = values(forecast(Model(trend + Seasonal(24)), [5] * 239 + [6], 24))
        assert (result[:, 1] == 5).all()
        assert np.abs(result - 5).max() <= 1

    def test_sales_start(self, trend):
        result = values(forecast(Model(trend), [0] * 30 + SALES, 5))
        assert (result[:, 0] == 0).all()
        assert np.isin(result[:, 2], [1, 2, 3]).all()

    def test_units(self, trend):
        y = 10 + wandering(60)[1]
        small, plain, large = (values(forecast(Model(trend), y * k, 6)) / k for k in (1e-6, 1, 1e9))
        np.testing.assert_allclose([small, large], [plain, plain], rtol=1e-6)

    @pytest.mark.parametrize("steps", [1, 2, 5])
    def test_short_series(self, trend, steps):
        with expecting("too few to show how much"):
            result = forecast(Model(trend), [3.2, 4.1, 2.7, 3.9, 3.3][:steps], 12)
        low, median, high = values(result).T
        assert ((low < median) & (median < high)).all()
        assert 2.7 < median[0] < 4.1
        assert np.isfinite(result.paths(5)).all()

    def test_bounds_hold_everywhere(self, trend):
        y = np.clip(0.5 + 0.4 * NOISE[:80], 0, 1)
        result = forecast(Model(trend, (0.01, 0.99), bounds=(0, 1)), y, 4)
        assert (values(result) == [0, 1]).all()
        assert (result.paths(seed=1).min(), result.paths(seed=1).max()) == (0, 1)
        assert not result.probability(above=1)["ever"].any()
        assert result.probability(above=-1)["probability"].eq(1).all()


@pytest.mark.parametrize("trend", [Automatic(), Trend(2)], ids=repr)
def test_a_fall_stops_at_the_lower_bound(trend):
    result = values(forecast(Model(trend, bounds=(0, None)), np.arange(900, 0, -100), 12))
    assert result.min() == result[-1, 1] == 0


@either
class TestWhatIf:
    def test_future_regressors_are_matched_by_name(self, trend):
        X = pd.DataFrame({"a": NOISE[:100], "b": NOISE[100:200]})
        y = 3 * X["a"] - X["b"] + 0.2 * NOISE[200:300]
        fit = quiet_fit(Model(trend + Regression("a", "b")), y, X)
        median = values(fit.forecast(3, {"b": [0, 0, 2], "a": [0, 1, 0]}))[:, 1]
        np.testing.assert_allclose(median, [0, 3, -2], atol=0.25)
        for future in (None, {"a": [0, 0, 0]}, {"a": [0] * 3, "b": [0, np.nan, 0]}):
            with pytest.raises(InputError, match="'b'"):
                fit.forecast(3, future)
        with pytest.raises(InputError, match="'a'"):
            fit.forecast(3, {"a": [0, 0], "b": [0, 0]})

    def test_known_effects_shift_every_quantile(self, trend):
        def ahead(components):
            return values(forecast(Model(components), NOISE[:100], 4))

        plain = ahead(trend)
        shifts = ahead(trend + Step(102, 5.0) + Pulse(101, -3.0)) - plain
        np.testing.assert_allclose(shifts.T, [[0, -3, 5, 5]] * 3, atol=0.1)

    def test_a_past_step_is_learned(self, trend):
        y = NOISE[:100] + 8 * (np.arange(100) >= 96)
        median = values(forecast(Model(trend + Step(96)), y, 2))[:, 1]
        np.testing.assert_allclose(median, y[96:].mean(), atol=0.7)


@either
class TestKnownLaws:
    def test_poisson_chances(self, trend):
        rng, chances = np.random.default_rng(1), []
        for _ in range(6):
            result = forecast(Model(trend), rng.poisson(5, 1000), 1)
            sides = result.probability(above=7), result.probability(below=3)
            chances.append([side["probability"][0] for side in sides])
        # One series' chances have an sd of about 0.025.
        expected = stats.poisson.sf(7, 5), stats.poisson.cdf(2, 5)
        np.testing.assert_allclose(np.mean(chances, axis=0), expected, atol=0.03)
        assert (result.paths(seed=1) % 1 == 0).all()

    def test_paths_of_a_random_walk(self, trend):
        walk, steps = NOISE.cumsum(), np.arange(1, 10)
        result = forecast(Model(trend), walk, 9)
        paths = result.paths(4000, seed=1)
        np.testing.assert_allclose(paths.std(axis=0), np.sqrt(steps), rtol=0.15)
        np.testing.assert_allclose(np.corrcoef(paths.T)[-1], np.sqrt(steps / 9), atol=0.07)
        low, _, high = grid(result.total(), "value").T
        np.testing.assert_allclose(high - low, 2 * 1.2816 * np.sqrt(np.cumsum(steps**2)), rtol=0.15)
        # Sparre Andersen: a symmetric walk stays below its start with chance C(2n, n) / 4ⁿ.
        ever = result.probability(above=values(result)[0, 1])["ever"]
        np.testing.assert_allclose(ever, 1 - stats.binom.pmf(steps, 2 * steps, 0.5), atol=0.05)

    def test_quantiles_paths_and_chances_agree(self, trend):
        result = forecast(Model(trend), np.exp(wandering(200)[1] / 2), 3)
        quantiles, paths = values(result), result.paths(2000, seed=1)
        np.testing.assert_allclose(np.quantile(paths, [0.1, 0.5, 0.9], axis=0).T, quantiles, 0.01)
        np.testing.assert_array_equal(paths, result.paths(2000, seed=1))
        chance = result.probability(above=quantiles[2, 2])["probability"][2]
        assert chance == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize("trend", [Automatic(), Trend()], ids=repr)
def test_an_uncertain_effect_adds_its_variance(trend):
    result = forecast(Model(trend + Step(102, Normal(5, 9))), NOISE[:100], 4)
    low, _, high = values(result).T
    expected = np.hypot(high[0] - low[0], 2 * stats.norm.ppf(0.9) * 3)
    np.testing.assert_allclose((high - low)[2:], expected, rtol=0.1)


@pytest.mark.parametrize("trend", [Automatic(), Trend()], ids=repr)
def test_poisson_totals(trend):
    rng = np.random.default_rng(1)
    results = [forecast(Model(trend), rng.poisson(5, 1000), 10) for _ in range(6)]
    totals = [result.total()["value"].iloc[-1] for result in results]
    # One series' total has an sd of about 2.5.
    assert np.mean(totals) == pytest.approx(stats.poisson.ppf(0.9, 50), abs=3)


def test_wide_and_hub_forms_hold_the_same_numbers():
    fit = quiet_fit(Model(quantiles=np.arange(0.05, 1, 0.05)), dqlm.datasets.uk_gas())
    result = fit.forecast(4)
    wide, hub = result.to_wide(), result.to_hub("gas", "01")
    assert list(wide)[:6] == ["origin", "time", "horizon", "q0.05", "q0.1", "q0.15"]
    np.testing.assert_array_equal(wide.iloc[:, 3:], values(result))
    assert " ".join(hub) == (
        "reference_date target horizon target_end_date location output_type output_type_id value"
    )
    levels = [0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99]
    assert list(hub["output_type_id"]) == levels * 4
    np.testing.assert_array_equal(hub["value"].to_numpy().reshape(4, 23)[:, 2:-2], values(result))
    assert list(hub["target_end_date"][::23]) == list(wide["time"])
    np.testing.assert_array_equal(values(fit.forecast(4, quantiles=0.5))[:, 0], wide["q0.5"])
    np.testing.assert_allclose(values(fit.forecast(9))[:4], values(result))


@pytest.mark.parametrize("wild", [{119: 400}, {60: 300, 119: 400}, {118: 5, 119: 1e6}], ids=str)
def test_a_wild_last_value_moves_the_automatic_forecast_little(wild):
    y = np.random.default_rng(8).standard_normal(120)
    y[list(wild)] += list(wild.values())
    assert np.abs(values(forecast(Model(), y, 3))[:, 1]).max() < 3


@pytest.mark.parametrize("ago", [1, 2, 6])
@pytest.mark.parametrize(("level", "blip"), [(2.5, 4), (-3.2, -2), (0, 300), (5, 4)])
def test_after_a_blip_on_a_constant_the_forecast_is_that_constant(level, blip, ago):
    y = np.full(280, level)
    y[-1 - ago] += blip
    found = values(forecast(Model(), y, 8)) - level
    assert np.abs(found[:, 1]).max() < 0.1 * abs(blip)
    assert np.abs(found).max() < 2 * abs(blip)


def test_a_sharp_daily_shape_is_forecast():
    rng = np.random.default_rng(2)
    day = 10.0 * (np.arange(48) // 6 % 3)  # Steps, which a few harmonics cannot follow
    y = np.tile(day, 7) + 0.3 * rng.standard_normal(48 * 7)
    assert np.abs(values(forecast(Model(Automatic(48)), y, 48))[:, 1] - day).max() < 1


class TestMostlyZero:
    def test_quantiles_and_totals_are_those_of_the_law(self):
        y = np.random.default_rng(4).poisson(0.4, 300)
        result = forecast(Model(quantiles=[0.5, 0.8, 0.97]), y, 6)
        np.testing.assert_array_equal(
            values(result), [stats.poisson(0.4).ppf([0.5, 0.8, 0.97])] * 6
        )
        total = result.total()["value"].to_numpy()[-3:]
        np.testing.assert_allclose(total, stats.poisson(2.4).ppf([0.5, 0.8, 0.97]), atol=1)

    def test_rain_is_exactly_zero_on_dry_days(self):
        rng = np.random.default_rng(5)
        y = (rng.random(380) < 0.3) * rng.exponential(4.0, 380)
        median, high = values(forecast(Model(quantiles=[0.5, 0.9]), y, 2))[0]
        assert median == 0
        assert high == pytest.approx(4 * np.log(3), rel=0.35)  # Two standard errors

    def test_zeros_that_a_season_explains_keep_their_season(self):
        y = np.random.default_rng(6).poisson(np.tile([0, 0, 0, 0, 9, 9, 9], 20))
        medians = values(forecast(Model(Automatic(7)), y, 7))[:, 1]
        assert (medians[:4] == 0).all()
        assert (medians[4:] >= 6).all()


@pytest.mark.parametrize("method", ["ep", "filter"])
@pytest.mark.parametrize("length", [2, 3, 4])
def test_a_few_equal_values_forecast_themselves(length, method):
    with expecting("too few"):
        result = Model().fit([5.0] * length, method=method).forecast(2)
    np.testing.assert_array_equal(values(result), 5)


@pytest.mark.parametrize(
    ("model", "y"),
    [(Model(), NOISE[:60]), (Model(Trend()), NOISE[:60]), (Model(), 1.0 * (NOISE[:60] > 0.7))],
    ids=["automatic", "stated", "mostly zero"],
)
def test_a_forecast_can_come_back_from_another_process(model, y):
    result = forecast(model, y, 3)
    assert pickle.loads(pickle.dumps(result)).total().equals(result.total())


@pytest.mark.parametrize("keep", [0.95, 1.0])
def test_a_long_horizon_reverts_only_if_the_record_does(keep):
    y = signal.lfilter([1], [1, -keep], np.random.default_rng(12).standard_normal(3000))
    low, median, high = values(forecast(Model(), y, 200))[-1]
    sd = np.sqrt((keep ** (2 * np.arange(200))).sum())
    assert high - low == pytest.approx(2 * stats.norm.ppf(0.9) * sd, rel=0.3)
    assert abs(median - keep**200 * y[-1]) < 0.5 * sd
