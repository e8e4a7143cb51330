"""Each part of the forecaster against an independent computation."""

import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from dqlm.forecasting import prior, spread
from dqlm.forecasting.calibrator import interpolate
from dqlm.forecasting.copula import HORIZONS, Copula
from dqlm.forecasting.distribution import TABLED
from dqlm.forecasting.experts import analogue, filters
from dqlm.forecasting.experts.ensemble import Ensemble, Shared
from dqlm.forecasting.experts.histogram import Histogram
from dqlm.forecasting.experts.lag_regression import LagRegression
from dqlm.forecasting.experts.protocol import LEVELS, Working, discounted
from dqlm.forecasting.experts.seasonal import SeasonalMeans
from dqlm.forecasting.seasons import Season, find_periods, seasons_of
from dqlm.forecasting.track_record import LONG, MEMORIES, track_record
from dqlm.forecasting.wrappers.running_total import added_up
from dqlm.kernels.experts import DRIFT, HARMONICS, LEVEL, LONG_NOISE, SHORT_NOISE, SLOPE
from dqlm.series import Calendar, as_series
from dqlm.spec.blocks import Window

RNG = np.random.default_rng(0)


def working(z, *periods, tuned=None):
    z = np.atleast_2d(z)
    window = Window(Calendar(), 0, z.shape[1] + 50, {})
    return Working(z, seasons_of(periods, window), tuned or z.shape[1])


def window_of(index):
    return Window(as_series(pd.Series(0.0, index)).calendar, 0, len(index), {})


def test_discounted_means_start_as_plain_ones_and_then_match_pandas():
    z = RNG.normal(size=400)
    z[[0, 7, 8, 300]] = np.nan
    found = discounted(z[None], np.array([6.0]))[0, :-1, 0]
    assert_allclose(found[:10], pd.Series(z[:10]).expanding().mean())
    expected = pd.Series(z).ewm(halflife=6, adjust=False, ignore_na=True).mean()
    assert_allclose(found[200:], expected[200:], atol=1e-8)


@pytest.mark.parametrize("number", [2, 5, 14, 63])
def test_the_gains_are_those_of_statsmodels_kalman_filter(number):
    (noise, W, C0, _), design = filters._sizes(12), filters.design(12)
    G, F = np.diag(design.bank.decay), np.zeros(len(W))
    G[LEVEL, DRIFT], G[LEVEL, SLOPE] = 1, G[SLOPE, SLOPE]
    for n, sine in enumerate(design.bank.sines):
        i = HARMONICS + 2 * n
        G[i, i + 1], G[i + 1, i], F[i] = sine, -sine, 1
    F[[LEVEL, SHORT_NOISE, LONG_NOISE]] = 1
    matrices = {"design": F[None], "transition": G, "selection": np.eye(len(G))}
    peer = KalmanFilter(
        1,
        len(G),
        **matrices,
        state_cov=np.diag(W[:, number]),
        obs_cov=[[noise[number]]],
        tolerance=0,
    )
    peer.bind(np.zeros(60))
    peer.initialize_known(np.zeros(len(G)), np.diag(C0[:, number]))
    found = peer.filter()
    assert_allclose(design.bank.sd[:60, number] ** 2, found.forecasts_error_cov[0, 0], rtol=1e-5)
    assert_allclose(G @ design.bank.gains[:60, :, number].T, found.kalman_gain[:, 0], atol=1e-5)


def test_the_filters_carry_a_line_and_a_season_forward():
    t = np.arange(110)
    truth = 0.5 * t + 4 * np.sin(t * np.pi / 6) + np.cos(t * np.pi / 2)
    expert = filters.Filters(working(truth[:96] + RNG.normal(0, 0.2, 96), 12))
    assert_allclose(expert.predict(np.full(14, 95), t[96:])[0, :, -1], truth[96:], atol=0.4)


def test_the_analogue_has_the_lag_with_the_least_discounted_loss():
    rng = np.random.default_rng(1)
    z = np.resize(rng.normal(size=31), 500) + 0.7 * rng.normal(size=500)
    moves, lags = pd.Series(z).diff().fillna(0), range(2, analogue.LONGEST_LAG + 1)
    errors = pd.DataFrame({0: moves} | {n: moves - moves.shift(n, fill_value=0) for n in lags})
    expected = errors.abs().ewm(halflife=analogue.HALF_LIFE).mean().idxmin(axis=1)
    assert_array_equal(analogue.Analogue(working(z)).lags[0], expected)
    assert 0 < (expected == 0).mean() < 0.9


def test_the_analogue_follows_a_cycle_that_has_changed_its_length():
    shape = np.random.default_rng(2).normal(size=20)
    z = np.r_[np.tile(shape, 20), np.tile(shape[:17], 12)]
    found = analogue.Analogue(working(z[:550])).predict(np.full(40, 549), np.arange(550, 590))
    assert_allclose(found[0].T, [z[550:590]] * 2)


def test_a_histogram_has_the_weighted_quantiles_to_within_a_bin():
    z = RNG.exponential(size=3000)
    found = Histogram(working(z), 500).quantiles(np.array([2999]), np.array([3000]), False)[0, 0]
    weights = 0.5 ** (np.arange(3000)[::-1] / 500)
    shares = [weights[z <= value].sum() / weights.sum() for value in found]
    assert_allclose(stats.norm.ppf(shares), stats.norm.ppf(LEVELS), atol=0.15)


def test_seasonal_means_are_those_at_the_targets_phase():
    z = RNG.normal(size=200)
    own = working(z, 7)
    expert = SeasonalMeans(own, own.seasons[0])
    found = dict(
        zip(
            [label.kind for label in expert.labels],
            expert.predict(np.array([190]), np.array([201]))[0, 0],
            strict=False,
        )
    )
    assert found["last cycle"] == z[187]
    assert found["last cycle now"] == pytest.approx(z[187] + z[190] - z[183])
    recent = pd.Series(z[5:188:7]).ewm(halflife=2, adjust=False).mean().iloc[-1]
    assert found["recent profile"] == pytest.approx(recent, abs=1e-3)


def test_a_season_follows_the_local_clock_the_iso_week_and_the_kind_of_day():
    hours = pd.date_range("2024-03-20", periods=500, freq="h", tz="Europe/Oslo")
    working_day, day = seasons_of([24], window_of(hours))
    origins, targets = RNG.integers(200, 400, 300), RNG.integers(400, 500, 300)
    for season, keys in (day, hours.hour), (working_day, hours.hour + 24 * (hours.day_of_week > 4)):
        expected = [
            np.flatnonzero(keys[: t + 1] == keys[n])[-1]
            for t, n in zip(origins, targets, strict=True)
        ]
        assert_array_equal(season.latest(origins, targets), expected)
    weeks = pd.date_range("2018-01-07", periods=260, freq="W")
    year, number = Season.of(52.1775, window_of(weeks)), weeks.isocalendar().week.to_numpy(int)
    assert_array_equal(number[year.previous[53:]], np.minimum(number[53:], 52))


def test_the_lag_regression_finds_coefficients_that_no_average_could():
    x = RNG.normal(size=(1, 2400, 3))
    z = x @ np.array([1.5, -1.0, 0.5]) + RNG.normal(0, 0.3, 2400)
    expert = LagRegression(working(z), lambda origins, targets: x[:, targets], 0, None)
    found = expert.predict_from(np.eye(3)[None], np.full(3, 2399), np.full(3, 2400))
    assert_allclose(found[0, :, 0], [1.5, -1.0, 0.5], atol=0.03)  # Four standard errors


def pooled_ensemble(z, index):
    lead = Ensemble(working(index, 7, 30, tuned=240))
    parent = Ensemble(working(z, 7, 30, tuned=240), Shared(lead.as_index(), np.ones(1), None))
    shared = Shared(lead.as_index(), np.ones(1), parent.regression.as_parent(9))
    return Ensemble(working(z, 7, 30, tuned=240), shared)


def test_no_expert_sees_past_its_origin():
    z = RNG.normal(size=300).cumsum() + np.arange(300) % 7
    other = np.where(np.arange(300) > 260, 50 - z, z)
    origins, targets = np.full(9, 260), np.arange(261, 270)
    first, second = (Ensemble(working(each, 7, 30, tuned=240)) for each in (z, other))
    assert_array_equal(first.predict(origins, targets), second.predict(origins, targets))
    assert_array_equal(first.quantiles(origins, targets), second.quantiles(origins, targets))


def test_the_lag_regression_is_out_of_sample_inside_the_tuned_steps_too():
    z = RNG.normal(size=300).cumsum()
    other, origins = np.where(np.arange(300) > 170, -z, z), np.arange(100, 171)
    first, second = (Ensemble(working(each)).predict(origins, origins + 3) for each in (z, other))
    assert_array_equal(first[..., -1], second[..., -1])


def test_the_experts_are_freed_without_waiting_for_the_garbage_collector():
    """A cycle of references would hold many batches' arrays at once."""
    ensemble = Ensemble(working(np.arange(60.0), 12))
    ensemble.predict(np.array([59]), np.array([62]))
    reference = weakref.ref(ensemble)
    del ensemble
    assert reference() is None


def test_the_prior_knows_every_kind_of_expert():
    z, index = RNG.normal(size=(2, 300))
    kinds = {f"kind {label.kind}" for label in pooled_ensemble(z, index).labels}
    assert kinds == {name for name in prior.shipped() if name.startswith("kind ")}


def test_a_track_record_is_the_weighted_mean_of_past_absolute_errors():
    z = RNG.normal(size=300).cumsum()
    z[[250, 280]] = np.nan
    ensemble = Ensemble(working(z))
    predictors = spread.Predictors(ensemble.working, ensemble.filters.errors, ())
    record = track_record(ensemble, predictors, np.array([299]), np.array([304]))
    row = np.arange(128)
    origins = 294 - row * 12 // 8 - row**3 // 8000
    origins, weights = origins[origins >= 0], MEMORIES[row[origins >= 0], LONG]
    errors = np.abs(z[origins + 5, None] - ensemble.predict(origins, origins + 5)[0])
    weights = np.nan_to_num(weights / (1 + errors.min(axis=1) / 10))
    assert_allclose(record.scores.losses[0, 0, LONG], weights @ np.nan_to_num(errors))


def test_the_spread_regression_reaches_its_posterior_mode():
    rng = np.random.default_rng(2)
    x, weights = rng.normal(0, 0.5, (400, 8)), rng.uniform(0.5, 1, 400)
    sizes = rng.exponential(np.exp(x @ [0.5, 0, 0.3, -0.4, 0, 0, 0.6, 0])).clip(0, 7)

    def minus_log_posterior(coefficients):
        logs, beta = coefficients[0] + x @ coefficients[1:], coefficients[1:]
        penalty = spread._PRECISION * ((beta - spread._MEANS) ** 2).sum() / 2
        return weights @ (logs + sizes / np.exp(logs)) + penalty

    mode = optimize.minimize(minus_log_posterior, np.zeros(9)).x
    arrays = (each[None, None] for each in (sizes, weights, x, x[0]))
    found = spread.fit_spread(*arrays, np.array([1]))
    assert_allclose(found.beta[0, 0], mode[1:], atol=0.01)
    assert found.now[0, 0] == pytest.approx(np.exp(mode[0] + x[0] @ mode[1:]), rel=0.02)


@pytest.mark.parametrize("period", [2, 5, 14, 37, 100])
@pytest.mark.parametrize("shape", ["spike", "wave", "sawtooth"])
def test_a_cycle_of_any_length_is_found(period, shape):
    phase = np.arange(12 * period + 40) % period
    shapes = {
        "spike": 10.0 * (phase == 0),
        "wave": 3 * np.cos(2 * np.pi * phase / period),
        "sawtooth": 10 * phase / period,
    }
    y = shapes[shape] + np.random.default_rng(period).normal(0, 0.5, len(phase))
    assert find_periods(y[None], []) == pytest.approx(period, rel=0.02)


@pytest.mark.parametrize("steps", [30, 200, 2000])
def test_noise_walks_and_known_seasons_have_no_other_cycle(steps):
    noise = np.random.default_rng(steps).normal(size=(3, 100, steps))
    y = np.vstack([noise[0], noise[1].cumsum(axis=1), noise[2] + np.arange(steps) % 12])
    assert np.count_nonzero(find_periods(y, [12])) <= 3


def test_quantiles_between_and_beyond_the_levels_are_exact_for_a_logistic_law():
    levels = np.array([1e-5, 0.004, 0.3, 0.5, 0.77, 0.9999])
    found = interpolate(stats.logistic.ppf(LEVELS), stats.norm.ppf(levels), LEVELS)
    assert_allclose(found, stats.logistic.ppf(levels), atol=1e-9)


def test_the_copula_recovers_a_level_that_is_seen_through_noise():
    noise, steps = np.random.default_rng(1).normal(size=(2, 4000, 120))
    errors = noise + 0.5 * steps.cumsum(axis=1)
    found = Copula.of(errors[:, HORIZONS - 1], HORIZONS).errors(20_000, 30, RNG)
    assert_allclose(np.corrcoef(found.T), np.corrcoef(errors[:, :30].T), atol=0.05)


def test_the_copula_takes_the_mean_of_skewed_errors_for_no_dependence():
    y = np.random.default_rng(1).exponential(size=4120) - np.log(2)
    errors = np.lib.stride_tricks.sliding_window_view(y, 120)[:, HORIZONS - 1]
    sd = Copula.of(errors, HORIZONS).sd_of_sums(np.ones(30))
    assert sd[-1] == pytest.approx(30**0.5, rel=0.15)


def test_the_sd_of_sums_is_that_of_the_copulas_paths():
    copula, sd = Copula(np.array([1, 0.5, 0.2, 0.1, 0.3, 0.01]), 0.0), RNG.uniform(1, 3, 25)
    sums = (copula.errors(40_000, 25, RNG) * sd).cumsum(axis=1)
    assert_allclose(copula.sd_of_sums(sd), sums.std(axis=0), rtol=0.015)


def test_independent_skewed_increments_add_up_to_nearly_their_gamma_law():
    table = np.tile(stats.gamma(4).ppf(TABLED), (30, 1))
    found = added_up(table, Copula(np.eye(6)[0], 0.0))[:, 9:-9]
    exact = stats.gamma(4 * np.arange(1, 31)[:, None])
    assert_allclose(exact.cdf(found), np.tile(TABLED[9:-9], (30, 1)), atol=0.04)
