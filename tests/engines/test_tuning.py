"""Where a model has priors on W or σ, the fast engines take the mode, in log coordinates."""

import numpy as np
import pytest
from fitting import quiet_fit, wandering
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dqlm
from dqlm.engines.tuning import _wishart, maximise
from dqlm.spec.evolution import Wishart

Y, TAU = 7 * wandering(80, movement=0.5)[1], 0.4
INITIAL = dqlm.Normal(0, 100)


def test_the_inverse_wishart_density_has_the_right_jacobian():
    rng = np.random.default_rng(1)
    root = rng.standard_normal((3, 5))
    block, points = Wishart("", np.arange(3), 6.5, root @ root.T), rng.normal(0, 0.5, (8, 6))
    expected = []
    for x in points:
        above, below = (_wishart(block, x + step * np.eye(6))[0] for step in (1e-5, -1e-5))
        jacobian = (above - below)[:, *np.tril_indices(3)] / 2e-5
        density = stats.invwishart(block.df, block.scale).logpdf(_wishart(block, x[None])[0][0])
        expected.append(density + np.linalg.slogdet(jacobian)[1])
    assert np.ptp(_wishart(block, points)[1] - expected) < 1e-6


def evidence(order, W, sigma):
    model = dqlm.Model(dqlm.Trend(order), TAU, evolution=W, scale=sigma, initial=INITIAL)
    return quiet_fit(model, Y, method="filter").calibration()["evidence"].item()


def found(order, method, **priors):
    fit = quiet_fit(dqlm.Model(dqlm.Trend(order), TAU, initial=INITIAL, **priors), Y, method=method)
    return fit.draws(TAU, "W")[0, 0], fit.draws(TAU, "scale").item()


def assert_is_the_mode(log_posterior, x):
    """The search stops when it expects to gain less than 0.005."""
    options = {"maxiter": 3, "eps": 1e-4}
    best = optimize.minimize(lambda v: -log_posterior(v), x, method="BFGS", options=options)
    assert -best.fun - log_posterior(x) < 0.02


@pytest.mark.parametrize("method", ["ep", "filter"])
def test_half_cauchy_and_inverse_gamma_modes(method):
    def log_posterior(x):
        sd, sigma = np.exp(x)
        prior = stats.halfcauchy.logpdf(sd, scale=0.5) + stats.invgamma.logpdf(sigma, 9, scale=4)
        return evidence(1, sd**2, sigma) + prior + sum(x)

    W, sigma = found(1, method, evolution=dqlm.HalfCauchy(0.5), scale=dqlm.InverseGamma(9, 4))
    assert_is_the_mode(log_posterior, np.log([np.sqrt(W.item()), sigma]))


def test_inverse_wishart_mode():
    scale = np.array([[8.0, 0.5], [0.5, 0.4]])

    def log_posterior(x):
        L = np.array([[np.exp(x[0]), 0], [x[1] * np.exp(x[2]), np.exp(x[2])]])
        prior = stats.invwishart(4, scale).logpdf(L @ L.T)
        # The Jacobian of a Cholesky factor with a log diagonal is L₁₁³L₂₂².
        return evidence(2, L @ L.T, 3.0) + prior + 3 * x[0] + 2 * x[2]

    L = np.linalg.cholesky(found(2, "ep", evolution=dqlm.InverseWishart(4, scale), scale=3.0)[0])
    assert_is_the_mode(
        log_posterior, np.array([np.log(L[0, 0]), L[1, 0] / L[1, 1], np.log(L[1, 1])])
    )


def test_the_search_climbs_a_narrow_ridge_beside_undefined_ground():
    peak, precision = np.array([3.0, -4.0]), np.array([[50.0, 48], [48, 50]])

    def objective(x):
        values = -np.einsum("ni,ij,nj->n", x - peak, precision, x - peak) / 2
        return np.where(x[:, 0] > 4, np.nan, values)

    x, best = maximise(objective, np.array([[5.0, 0], [0, 0]]))
    assert best > -0.01
    assert_allclose(x, peak, atol=0.1)


def test_calibration_recovers_the_movement_and_the_learning_rates():
    taus = np.array([0.1, 0.5, 0.9])
    fit = quiet_fit(dqlm.Model(dqlm.Trend(), taus), wandering(5000)[1])
    sigmas = [fit.draws(tau, "scale").mean() for tau in taus]
    assert_allclose(sigmas, taus * (1 - taus) / stats.norm.pdf(stats.norm.ppf(taus)), rtol=0.12)
    assert_allclose(np.sqrt(fit.draws(0.5, "W")), 0.15, rtol=0.3)
