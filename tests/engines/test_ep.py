"""Expectation propagation and the filter, against the sampler and against brute force."""

import numpy as np
import paper
import pytest
from fitting import paths, predictive_quantile, quiet_fit, wandering, warned
from numpy.testing import assert_allclose
from scipy import stats

import dqlm
from dqlm.engines import ep

Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize("tau", [0.1, 0.3, 0.5, 0.7, 0.9])
def test_ep_agrees_with_a_long_run_of_the_sampler(tau):
    y, model = paper.seasonal_series(seed=1), paper.fixed_seasonal_model(tau)
    sampled = quiet_fit(model, y, method="mcmc", chains=8, draws=1500, thin=3, threads=1)
    gap, ratio = paper.gaps(quiet_fit(model, y), sampled)
    assert_allclose(gap, 0, atol=0.1)
    assert_allclose(ratio, 1, atol=0.15)


TINY = np.array([0.3, -0.8, np.nan, 1.9, 0.6, 4.0, 1.1])
SIGMA, W, M0, C0 = 0.6, 0.3, 0.2, 1.5
GRID = np.linspace(-10, 12, 1101)


def tiny_model(tau):
    return dqlm.Model(dqlm.Trend(), tau, evolution=W, scale=SIGMA, initial=dqlm.Normal(M0, C0))


def brute_force(y, tau):
    """The log evidence, and each step's mean and sd, by sums over a fine grid of levels."""
    width = GRID[1] - GRID[0]
    move = width * stats.norm.pdf(GRID[:, None] - GRID, scale=np.sqrt(W))
    e = (y[:, None] - GRID) / SIGMA
    likelihood = tau * (1 - tau) / SIGMA * np.exp(-np.maximum(tau * e, (tau - 1) * e))
    likelihood[np.isnan(y)] = 1
    before, after = [width * stats.norm.pdf(GRID, M0, np.sqrt(C0 + W))], [np.ones(len(GRID))]
    for t in range(len(y) - 1):
        before.append(move @ (before[-1] * likelihood[t]))
        after.insert(0, move @ (after[0] * likelihood[-1 - t]))
    mass = np.array(before) * likelihood * np.array(after)
    evidence = mass[0].sum()
    mean = mass @ GRID / evidence
    return np.log(evidence), mean, np.sqrt(mass @ GRID**2 / evidence - mean**2)


def tiny_fit(tau, method="ep"):
    return quiet_fit(tiny_model(tau), TINY, method=method, warns="too few" if tau == 0.1 else None)


def mean_and_sd(frame):
    return frame["estimate"].to_numpy(), ((frame["upper"] - frame["lower"]) / (2 * Z)).to_numpy()


def gaps(frame, mean, sd):
    """In the exact standard deviations: those of the means, then those of the sds."""
    return np.abs(np.array(mean_and_sd(frame)) - (mean, sd)) / sd


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_ep_matches_brute_force(tau):
    fit, (evidence, mean, sd) = tiny_fit(tau), brute_force(TINY, tau)
    assert_allclose(fit.calibration()["evidence"], evidence, atol=0.02)
    assert gaps(fit.to_frame(), mean, sd).max() < 0.1


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_leave_one_out_is_close_to_refitting_without_each_value(tau):
    """The other sites have seen the value, so on so few points an outlier's gap is the largest."""
    without = np.where(np.eye(len(TINY)), np.nan, TINY)
    exact = np.array([np.array(brute_force(y, tau)[1:])[:, t] for t, y in enumerate(without)])
    gap = gaps(tiny_fit(tau).leave_one_out(), *exact.T)
    assert gap.mean() < 0.1
    assert gap.max() < 0.4


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_each_left_out_prediction_times_its_likelihood_has_the_fitted_moments(tau):
    fit = tiny_fit(tau)
    mean, sd = mean_and_sd(fit.leave_one_out())
    e = np.nan_to_num(TINY[:, None] - GRID) / SIGMA
    mass = stats.norm.pdf(GRID, mean[:, None], sd[:, None]) * np.exp(-e * (tau - (e < 0)))
    first, second = (mass @ GRID**power / mass.sum(axis=1) for power in (1, 2))
    assert gaps(fit.to_frame(), first, np.sqrt(second - first**2)).max() < 2 * ep.TOLERANCE


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_the_filter_matches_brute_force(tau):
    fit = tiny_fit(tau, "filter")
    exact = [brute_force(TINY[: t + 1], tau) for t in range(len(TINY))]
    mean, sd = np.array([(mean[-1], sd[-1]) for _, mean, sd in exact]).T
    assert_allclose(fit.calibration()["evidence"], exact[-1][0], atol=0.15)
    assert gaps(fit.to_frame(), mean, sd).max() < 0.15
    f, sd = mean_and_sd(fit.to_frame())
    expected = predictive_quantile(tau, SIGMA, [M0, *f[:-1]], np.r_[C0, sd[:-1] ** 2] + W)
    assert_allclose(paths(fit, "one_step")[:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["ep", "filter"])
def test_one_observation_is_exact(method):
    fit = quiet_fit(tiny_model(0.2), TINY[:1], method=method, warns="too few")
    evidence, mean, sd = brute_force(TINY[:1], 0.2)
    assert_allclose(fit.calibration()["evidence"], evidence, atol=1e-4)
    assert_allclose(mean_and_sd(fit.to_frame()), (mean, sd), atol=1e-4)


@pytest.mark.parametrize("method", ["ep", "filter", "bayes-linear"])
@pytest.mark.parametrize("evolution", [0.05, dqlm.Discount(0.9)], ids=["fixed", "discount"])
def test_with_settings_fixed_no_prediction_uses_the_future(method, evolution):
    y = wandering(80)[1]
    model = dqlm.Model(
        dqlm.Trend(2), 0.5, evolution=evolution, scale=0.5, initial=dqlm.Normal(0, 9)
    )
    changed = np.where(np.arange(80) == 50, y + 4, y)
    before, after = (paths(quiet_fit(model, v, method=method), "one_step") for v in (y, changed))
    assert_allclose(before[:51], after[:51], atol=1e-9)
    assert np.abs(before[51] - after[51]).max() > 0.01


def test_ep_warns_when_it_has_not_converged(monkeypatch):
    y, model = paper.seasonal_series(seed=1), paper.fixed_seasonal_model(0.1)
    assert not warned(quiet_fit(model, y), "did not converge")
    monkeypatch.setattr(ep, "MOST_PASSES", 2)
    with pytest.warns(dqlm.FitWarning, match=r"did not converge for quantile 0\.1.*mcmc"):
        model.fit(y)


def test_a_held_discount_is_one_model_for_every_engine():
    y = wandering(100)[1]
    model = dqlm.Model(dqlm.Trend(2), 0.3, evolution=dqlm.Discount(0.9), scale=0.6)
    sampled = quiet_fit(model, y, method="mcmc", chains=8, draws=1500, thin=2, threads=1)
    gap, ratio = paper.gaps(quiet_fit(model, y), sampled)
    assert_allclose(gap, 0, atol=0.1)
    assert_allclose(ratio, 1, atol=0.15)
    assert_allclose(
        sampled.draws(0.3, "W")[0, 0], quiet_fit(model, y, method="filter").draws(0.3, "W")[0, 0]
    )
