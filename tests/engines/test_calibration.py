"""A quick run of benchmarks/calibration.py, and the warnings when calibration fails."""

import calibration as study
import numpy as np
import paper
import pytest
from fitting import grid, paths, quiet_fit, wandering, warned
from numpy.testing import assert_allclose
from scipy import signal, stats

import dqlm

REPLICATIONS = 40


@pytest.mark.parametrize("moving", [False, True], ids=["constant", "moving"])
@pytest.mark.parametrize("noise", study.NOISES)
def test_default_bands_cover_and_predictions_are_calibrated(noise, moving):
    """The limits are those of the full study, plus 2.5 of this run's standard errors."""
    rng = np.random.default_rng(1)
    runs = [
        study.score("default", *study.simulate(rng, study.NOISES[noise], moving, 300, 0.15))
        for _ in range(REPLICATIONS)
    ]
    targets = {"coverage": (0.955, 0.035), "share below": (np.array(study.QUANTILES), 0.02)}
    for measure, (centre, limit) in targets.items():
        values = np.array([run[measure] for run in runs])
        error = values.std(axis=0, ddof=1) / np.sqrt(REPLICATIONS)
        assert (np.abs(values.mean(axis=0) - centre) < limit + 2.5 * error).all(), measure


def test_a_moving_spread_is_chosen_only_when_the_data_support_it():
    def share_chosen(moving):
        rng, model = np.random.default_rng(2), dqlm.Model(dqlm.Trend(), 0.5)
        series = [study.simulate(rng, study.NOISES["normal"], moving, 300, 0.15) for _ in range(15)]
        return np.mean(["a moving spread" in model.fit(y).summary() for y, _ in series])

    assert share_chosen(moving=True) > 0.85
    assert share_chosen(moving=False) < 0.15


def test_the_ranges_band_allows_for_a_steady_change_that_a_constant_spread_misses():
    sd, covered = np.linspace(1, 0.5, 200), []
    for noise in np.random.default_rng(3).standard_normal((40, 200)):
        fit = dqlm.Model(dqlm.Trend()).fit(sd * noise)
        if "a constant spread" in fit.summary():
            band = fit.interquantile(0.1, 0.9)
            covered.append((band["lower"] < 2.563 * sd) & (2.563 * sd < band["upper"]))
    assert len(covered) > 10
    assert np.mean(covered) > 0.8


def test_the_range_between_quantiles_follows_a_moving_spread():
    sd = np.repeat([1.0, 5.0], 400)
    fit = quiet_fit(dqlm.Model(dqlm.Trend()), sd * np.random.default_rng(1).standard_normal(800))
    ratio = fit.interquantile(0.1, 0.9)["estimate"] / (2.563 * sd)
    assert_allclose([ratio[:300].mean(), ratio[500:].mean()], 1, atol=0.2)


def test_a_collapsed_path_gets_a_warning_and_a_remedy():
    model = dqlm.Model(dqlm.Trend(), [0.1, 0.9], evolution=dqlm.HalfCauchy(25), **paper.VAGUE)
    fit = quiet_fit(
        model, dqlm.datasets.nile(), method="mcmc", draws=1000, warns="collapsed|converged|One-step"
    )
    assert warned(fit, "collapsed")
    assert warned(fit, "Leave out scale and evolution")
    assert quiet_fit(dqlm.Model(dqlm.Trend(), [0.1, 0.9]), dqlm.datasets.nile()).warnings == ()


def test_a_model_that_lags_the_data_gets_a_warning():
    y = wandering(300)[1] + 0.2 * np.arange(300)
    fit = quiet_fit(
        dqlm.Model(dqlm.Trend(), 0.5, evolution=0.01, scale=0.5),
        y,
        warns="One-step quantiles are off",
    )
    assert "One-step quantiles are off" in fit.summary()


def shares_below(frame, column):
    return (grid(frame, "observed") < grid(frame, column))[20:].mean(axis=0)


def within_chance(shares, taus, count):
    taus = np.array(taus)
    return (np.abs(shares - taus) < 3 * np.sqrt(taus * (1 - taus) / count)).all()


def river(steps, seed=0):
    """Rare storms that last a few days, each followed by a smooth recession."""
    rng = np.random.default_rng(seed)
    storms = (rng.random(steps) < 0.06) * rng.lognormal(0, 1.2, steps)
    rain = np.convolve(storms, [0.3, 1.0, 0.5])[:steps]
    flow = 1 + signal.lfilter([10], [1, -0.7], rain) + signal.lfilter([0.3], [1, -0.97], rain)
    return flow * rng.lognormal(0, 0.02, steps)


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_a_series_that_is_all_movement_is_calibrated_in_sample(method):
    taus = [0.02, 0.1, 0.5, 0.9, 0.98]
    fit = quiet_fit(dqlm.Model(dqlm.Trend(), taus, transform="log"), river(2000), method=method)
    assert within_chance(shares_below(fit.to_frame(), "estimate"), taus, 2000)
    assert not warned(fit, "collapsed")
    draws = np.log(fit.draws(0.5, seed=1))
    width = np.log(paths(fit, "upper") / paths(fit, "lower"))[:, 2]
    assert_allclose(np.median(3.92 * draws.std(axis=(0, 1)) / width), 1, atol=0.1)


@pytest.mark.parametrize("movement", [0.15, 1.0, 20.0])
def test_leave_one_out_quantiles_are_calibrated(movement):
    fit = quiet_fit(dqlm.Model(dqlm.Trend()), wandering(2000, movement=movement)[1])
    assert within_chance(shares_below(fit.leave_one_out(), "estimate"), fit.quantiles, 2000)


def test_skewed_residuals_do_not_pull_a_quick_median_aside():
    fit = quiet_fit(dqlm.Model(dqlm.Trend(), 0.5, transform="log"), river(5000))
    assert within_chance(fit.calibration()["share_below"], [0.5], 5000)
    assert fit.warnings == ()


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_stiff_discount_keeps_the_tail_near_the_record(transform):
    y, stiff = river(6000), dqlm.Discount(0.999)
    fit = quiet_fit(dqlm.Model(dqlm.Trend(), 0.99, evolution=stiff, transform=transform), y)
    scale = np.log if transform else np.asarray
    assert "a moving spread" in fit.summary()
    assert scale(paths(fit, "one_step")[50:].max()) < scale(y.max()) + 1.5 * np.ptp(scale(y))
    assert within_chance(shares_below(fit.to_frame(), "one_step"), [0.99], 6000)


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_a_static_quantile_has_the_variance_of_a_sample_quantile(method):
    """Adding the median's variance would make the quartiles' bands 1.36 times as wide."""
    taus, count = np.array([0.25, 0.5, 0.75]), 2000
    y = np.random.default_rng(1).permutation(stats.norm.ppf((np.arange(count) + 0.5) / count))
    fit = quiet_fit(dqlm.Model(dqlm.Trend(), taus, evolution=0.0), y, method=method)
    sd = np.sqrt(taus * (1 - taus) / count) / stats.norm.pdf(stats.norm.ppf(taus))
    frames = fit.to_frame(), fit.components(), fit.project(1).to_frame()
    path, level, ahead = (grid(frame, "upper") - grid(frame, "lower") for frame in frames)
    # At its narrowest, a band has no doubt about the spread. 400 draws give a width to 5%.
    assert_allclose(path.min(axis=0), 3.92 * sd, rtol=0.15)
    assert_allclose(level, path)
    assert_allclose(ahead[0], path[-1])


@pytest.mark.parametrize("method", ["ep", "mcmc"])
@pytest.mark.parametrize("last", [0.25, 4.0])
def test_projections_move_as_the_spread_does_now(last, method):
    rng, size = np.random.default_rng(0), last ** np.sin(np.linspace(0, 4.5 * np.pi, 900))
    y = np.cumsum(0.7 * size * rng.standard_normal(900)) + size * rng.standard_normal(900)
    fit = quiet_fit(dqlm.Model(dqlm.Trend(), 0.5), y, method=method)
    band = fit.project(6).to_frame().iloc[-1]
    # The Kalman filter's steady state gives 1.85. The spread is uncertain, and reverts.
    assert 0.5 < (band["upper"] - band["lower"]) / 3.92 / (1.85 * last) < 2
