"""The elementary functions and the exact one-step update, against mpmath."""

import itertools

import mpmath
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dqlm.kernels.batch import SCALAR, Batch
from dqlm.kernels.compiler import OPTIONS
from dqlm.kernels.gibbs import box_muller
from dqlm.kernels.lanes import LANES, numbers
from dqlm.kernels.laplace import draw_mixing, tilt
from dqlm.kernels.special import exp, log, normal_tail


@numba.njit(**OPTIONS)
def _elementary(x, out):
    x, out = numbers((x, out))
    for n in range(len(x)):
        out[n, 0], out[n, 1] = exp(x[n, 0]), log(x[n, 0])
        out[n, 2], out[n, 3], out[n, 4] = normal_tail(x[n, 0])


@numba.njit(**OPTIONS)
def _tilt(x, out):
    x, out = numbers((x, out))
    for n in range(len(x)):
        out[n, 0], out[n, 1], out[n, 2], out[n, 3] = tilt(x[n, 0], x[n, 1], x[n, 2], x[n, 3])


@numba.njit
def _mixing(e, b, sigma, normal, uniform):
    return [draw_mixing(e, b, sigma, normal[n], uniform[n]) for n in range(len(normal))]


@pytest.fixture(params=[SCALAR, Batch(0, 8, LANES)], ids=["double", "lanes"])
def call(request):
    """Apply a function to each row, dealing the rows out over the lanes."""
    batch = request.param

    def apply(function, rows):
        dealt = np.resize(rows, (batch.stop, -(-len(rows) // batch.stop), rows[0].size))
        out = batch.zeros(dealt.shape[1], 5)
        function(batch.pack(dealt), out)
        return batch.unpack(out).reshape(-1, 5)[: len(rows)]

    return apply


def test_exp(call):
    x = np.concatenate([np.linspace(-300, 700, 2001), np.linspace(-1, 1, 401), [1e-300]])
    assert_allclose(call(_elementary, x)[:, 0], [float(mpmath.exp(v)) for v in x], rtol=1e-15)


def test_exp_stops_falling_before_it_underflows(call):
    assert_allclose(call(_elementary, np.array([-301, -1e9, -np.inf]))[:, 0], np.exp(-300))


def test_log(call):
    x = np.concatenate([np.geomspace(1e-300, 1e300, 2001), np.linspace(0.5, 2, 301), [1 + 1e-12]])
    assert_allclose(call(_elementary, x)[:, 1], [float(mpmath.log(v)) for v in x], rtol=2e-15)


@mpmath.workdps(120)
def _exact_tail(x):
    x = mpmath.mpf(x)
    mills = mpmath.erfc(x / mpmath.sqrt(2)) / 2 / mpmath.npdf(x)
    return float(mills), float(1 / mills - x), float(1 - (1 / mills - x) / mills)


def test_normal_tail(call):
    x = np.concatenate([np.linspace(0, 12, 121), np.geomspace(12, 1e12, 60)])
    assert_allclose(call(_elementary, x)[:, 2:], [_exact_tail(v) for v in x], rtol=5e-14)


@mpmath.workdps(40)
def _quadrature(e, q, tau, sigma):
    """g, 1 − qh and log p(y), by Gauss-Legendre on panels that double away from the mode."""
    nodes, weights = np.polynomial.legendre.leggauss(14)
    e, q, tau, sigma = map(mpmath.mpf, (e, q, tau, sigma))

    def log_density(mu):
        return -mu * mu / (2 * q) - max(tau * (e - mu), (tau - 1) * (e - mu)) / sigma

    mode, width = min(max(e, (tau - 1) * q / sigma), tau * q / sigma), min(mpmath.sqrt(q), sigma)
    peak, edges = log_density(mode), {mode}
    for step in (width / 2, -width / 2):
        while log_density(mode + step / 2) > peak - 45:
            edges.add(mode + step)
            step *= 2
    edges = sorted(edges | ({e} if min(edges) < e < max(edges) else set()))
    points, masses = [], []
    for low, high in itertools.pairwise(edges):
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
            mu = (low + high + (high - low) * node) / 2
            points.append(mu)
            masses.append(weight * (high - low) / 2 * mpmath.exp(log_density(mu) - peak))
    mass = mpmath.fsum(masses)
    mean = mpmath.fdot(masses, points) / mass
    variance = mpmath.fdot(masses, [(mu - mean) ** 2 for mu in points]) / mass
    scale = tau * (1 - tau) / sigma / mpmath.sqrt(2 * mpmath.pi * q)
    return float(mean / q), float(variance / q), float(peak + mpmath.log(mass * scale))


@pytest.fixture(scope="module")
def updates():
    """Residuals up to 1e12, under priors from nearly exact to very vague."""
    residuals, variances = [0, 0.4, -3, 40, -1e4, 1e12], [1e-8, 0.3, 50, 1e5, 1e12]
    rows = np.array(list(itertools.product(residuals, variances, [0.01, 0.5, 0.9], [0.7])))
    return rows, np.array([_quadrature(*row) for row in rows])


def test_tilt_matches_quadrature(call, updates):
    rows, expected = updates
    g, h, kept, log_density = call(_tilt, rows)[:, :4].T
    q = rows[:, 1]
    shift_in_sds = (g - expected[:, 0]) * np.sqrt(q / expected[:, 1])
    assert_allclose(g, expected[:, 0], rtol=1e-9, atol=1e-11)
    assert_allclose(shift_in_sds, 0, atol=1e-3)
    assert_allclose(kept, expected[:, 1], rtol=1e-9)
    assert_allclose(q * h, 1 - expected[:, 1], atol=1e-9)
    assert_allclose(log_density, expected[:, 2], rtol=1e-9)


def test_tilt_ignores_a_missing_value(call):
    assert call(_tilt, np.array([[np.nan, 2.0, 0.3, 1.0]]))[0, :4].tolist() == [0, 0, 1, 0]


def test_tilt_of_a_known_state_is_the_laplace_density(call):
    result = call(_tilt, np.array([[-2.0, 0.0, 0.3, 0.5]]))[0]
    assert_allclose(result[[0, 3]], [-0.7 / 0.5, np.log(0.3 * 0.7 / 0.5) - 0.7 * 2 / 0.5])


@pytest.mark.parametrize("e", [0.0, 1e-12, -0.3, 40.0])
def test_the_mixing_variable_is_generalised_inverse_gaussian(e):
    b, sigma, rng = 2 / (0.2 * 0.8), 0.6, np.random.default_rng(1)
    chi, psi = e**2 / (b * sigma), b / (4 * sigma)
    draws = np.array(_mixing(e, b, sigma, rng.standard_normal(20_000), rng.random(20_000)))
    assert draws.min() > 0
    if abs(e) < 1e-9:
        assert stats.kstest(draws, stats.gamma(0.5, scale=2 / psi).cdf).pvalue > 1e-3
    else:
        reciprocal = stats.invgauss(1 / np.sqrt(chi * psi), scale=psi)
        assert stats.kstest(1 / draws, reciprocal.cdf).pvalue > 1e-3


@pytest.mark.parametrize("batch", [SCALAR, Batch(0, 3, LANES)], ids=["double", "lanes"])
def test_box_muller_matches_the_library_functions(batch):
    rows = np.random.default_rng(0).random((batch.stop, 2000))
    rows[0, :4] = 0, 0, 1 - 2**-53, 1 - 2**-53
    box_muller(packed := batch.pack(rows))
    turn = np.sqrt(-2 * np.log1p(-rows[:, ::2])) * np.exp(2j * np.pi * (rows[:, 1::2] - 0.5))
    np.testing.assert_allclose(batch.unpack(packed), turn.view(float), atol=1e-12)
