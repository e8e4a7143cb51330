"""The paper's approximate method against a plain transcription of its section 3.2.

The transcription mends the misprints: GCG', φ kept out of u, and β = α exp(−a − R/2).
"""

from typing import NamedTuple

import numpy as np
import paper
import pytest
from fitting import grid, paths, predictive_quantile, quiet_fit, wandering
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.linalg import block_diag

import dqlm

Y = paper.seasonal_series(seed=2, steps=40)
Y[[3, 20, 21]] = np.nan
F, G = np.append(paper.F, 0), block_diag(paper.G, 1)
INITIAL, Z = dqlm.Normal(1, 50), stats.norm.ppf(0.975)


class Step(NamedTuple):
    a: np.ndarray
    R: np.ndarray
    m: np.ndarray
    C: np.ndarray
    alpha: float
    beta: float


def constants(tau):
    return (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau))


def evolve(m, C, evolution, W_u):
    P = G @ C @ G.T
    W = (
        P[:4, :4] * (1 / evolution.factor - 1)
        if isinstance(evolution, dqlm.Discount)
        else evolution
    )
    return G @ m, P + block_diag(W, W_u), block_diag(W, W_u)


def forward(tau, sigma, evolution, W_u=0.0):
    (a_tau, b_tau), steps = constants(tau), []
    m, C = np.array([1, 1, 1, 1, -0.5]), np.diag([50.0, 50, 50, 50, 1])
    for y in Y:
        m, C = a, R = evolve(m, C, evolution, W_u)[:2]
        alpha = 1 / R[4, 4]
        beta = alpha * np.exp(-a[4] - R[4, 4] / 2)
        if not np.isnan(y):
            f = F @ a + a_tau * sigma * alpha / beta
            q = F @ R @ F + sigma**2 * (b_tau * alpha / beta + a_tau**2 * alpha / beta**2)
            A = (R @ F + sigma * a_tau * np.exp(a[4]) * R[:, 4]) / q
            m, C = a + A * (y - f), R - np.outer(A, A) * q
        steps.append(Step(a, R, m, C, alpha, beta))
    return steps


def backward(steps):
    beliefs = [(steps[-1].m, steps[-1].C)]
    for now, then in zip(steps[-2::-1], steps[:0:-1], strict=True):
        B, (m, C) = now.C @ G.T @ np.linalg.inv(then.R), beliefs[0]
        beliefs.insert(0, (now.m + B @ (m - then.a), now.C + B @ (C - then.R) @ B.T))
    return beliefs


def log_likelihood(steps, tau, sigma):
    """Each step's normal, mixed over the gamma distribution of U."""
    (a_tau, b_tau), total = constants(tau), 0.0
    log_U = np.linspace(-25, 6, 3000)
    U = np.exp(log_U)
    for y, (a, R, _, _, alpha, beta) in zip(Y, steps, strict=True):
        if not np.isnan(y):
            sd = np.sqrt(F @ R @ F + b_tau * sigma**2 * U)
            mixing = U * stats.gamma.pdf(U, alpha, scale=1 / beta)
            density = stats.norm.pdf(y, F @ a + a_tau * sigma * U, sd) * mixing
            total += np.log(integrate.trapezoid(density, log_U))
    return total


def assert_band(frame, beliefs):
    mean, sd = np.array([(F @ m, np.sqrt(F @ C @ F)) for m, C in beliefs]).T
    assert_allclose(grid(frame)[:, 0], mean, atol=1e-7)
    assert_allclose(grid(frame, "upper")[:, 0], mean + Z * sd, atol=1e-7)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
@pytest.mark.parametrize(("evolution", "W_u"), [(paper.W, 0.0), (dqlm.Discount(0.95), 0.01)])
def test_filter_smoother_likelihood_and_projection(tau, evolution, W_u):
    model = dqlm.Model(paper.SEASONAL, tau, evolution=evolution, scale=2.0, initial=INITIAL)
    fit = quiet_fit(model, Y, method="bayes-linear", mixing_variance=W_u)
    steps = forward(tau, 2.0, evolution, W_u)
    f, q, U = np.array([(F @ s.a, F @ s.R @ F, s.alpha / s.beta) for s in steps]).T
    assert_allclose(paths(fit, "one_step")[:, 0], predictive_quantile(tau, 2 * U, f, q), atol=1e-8)
    assert_band(fit.to_frame(), backward(steps))
    assert_allclose(fit.calibration()["evidence"], log_likelihood(steps, tau, 2.0), atol=1e-4)

    a, R, W = evolve(steps[-1].m, steps[-1].C, evolution, W_u)
    ahead = [(a, R)]
    for _ in range(5):
        ahead.append((G @ ahead[-1][0], G @ ahead[-1][1] @ G.T + W))
    assert_band(fit.project(6).to_frame(), ahead)


@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_the_scale_is_at_its_mode(tau):
    def loss(log_sigma):
        sigma = np.exp(log_sigma)
        prior = stats.invgamma.logpdf(sigma, 3, scale=5) + log_sigma
        return -prior - log_likelihood(forward(tau, sigma, paper.W), tau, sigma)

    scale = dqlm.InverseGamma(3, 5)
    model = dqlm.Model(paper.SEASONAL, tau, evolution=paper.W, scale=scale, initial=INITIAL)
    sigma = quiet_fit(model, Y, method="bayes-linear").draws(tau, "scale").item()
    best = optimize.minimize_scalar(loss, bounds=(-1, 3), options={"xatol": 0.01})
    assert loss(np.log(sigma)) < best.fun + 0.02


def test_an_evolution_left_out_is_the_papers_discount():
    free, stated = (
        quiet_fit(dqlm.Model(paper.SEASONAL, 0.3, evolution=W, scale=2), Y, method="bayes-linear")
        for W in (None, dqlm.Discount(0.95))
    )
    assert_allclose(paths(free), paths(stated))


def test_it_warns_that_it_misses_the_median_of_skewed_data():
    y = np.random.default_rng(1).lognormal(size=600)
    with pytest.warns(dqlm.FitWarning, match="shifted mean; use method='ep'"):
        fit = dqlm.Model(dqlm.Trend(), 0.5).fit(y, method="bayes-linear")
    assert fit.calibration()["share_below"].item() > 0.6


def test_it_refuses_to_draw_from_a_site_of_negative_precision():
    fit = quiet_fit(dqlm.Model(dqlm.Trend(), 0.1), wandering(30)[1], method="bayes-linear")
    assert np.isfinite(fit.draws(0.1, count=2)).all()
    fit._results.inference.estimates[0].posterior.augmented.sites[5, 0] = -0.01
    with pytest.raises(dqlm.InputError, match="no draws here"):
        fit.draws(0.1, count=2)
