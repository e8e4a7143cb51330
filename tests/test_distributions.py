import itertools
import subprocess
import sys
import tracemalloc

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from dqlm.distributions import AL, GAL, NGAL
from dqlm.distributions.mixture import ngal_logpdf
from dqlm.errors import InputError

EXAMPLES = [AL(0.2, 1, 0.5), GAL(-1, 0.7, 1.3, 2.5), NGAL(0.3, 0.4, 2, 0.8, 0.7)]
each_family = pytest.mark.parametrize("law", EXAMPLES, ids=lambda law: type(law).__name__)


def mixture_coefficients(tau):
    """The paper's a_τ and b_τ."""
    return (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau))


def mixture_logpdf(x, drift, variance, shape, normal_variance):
    """The defining integral over u = log w, in mpmath, split around its highest point."""

    def log_integrand(u, exp=np.exp, log=np.log):
        w = exp(u)
        spread = normal_variance + variance * w
        return shape * u - w - log(spread) / 2 - (x - drift * w) ** 2 / (2 * spread)

    grid = np.linspace(-30, 30, 600_001)
    peak = grid[np.argmax(log_integrand(grid))]
    steps = 2.0 ** np.arange(-11, 11)  # at small shapes the left tail is very long
    with mp.workdps(20):
        top = log_integrand(mp.mpf(peak), mp.exp, mp.log)
        area = mp.quad(
            lambda u: mp.exp(log_integrand(u, mp.exp, mp.log) - top),
            list(peak + np.r_[-steps[::-1], steps[steps < 20]]),
            method="gauss-legendre",
            maxdegree=4,
        )
        return float(top + mp.log(area) - mp.loggamma(shape) - mp.log(2 * mp.pi) / 2)


@pytest.mark.parametrize("tau", [0.001, 0.25, 0.5, 0.9])
def test_al_matches_scipy(tau):
    ours = AL(tau, 3, 2)
    theirs = stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), 3, 2 / np.sqrt(tau * (1 - tau)))
    x, q = np.linspace(-90, 90, 61), [0, 1e-12, 0.1, 0.5, 0.99, 1, 2]
    for name in ("pdf", "logpdf", "cdf", "sf"):
        assert_allclose(getattr(ours, name)(x), getattr(theirs, name)(x), rtol=1e-11)
    assert_allclose(ours.ppf(q), theirs.ppf(q))
    assert_allclose(ours.stats("mvsk"), theirs.stats("mvsk"))
    assert_allclose(ours.interval(0.9), theirs.interval(0.9))
    assert ours.cdf(3) == pytest.approx(tau)


@pytest.mark.parametrize("tau", [0.001, 0.3, 0.999])
def test_gal_at_shape_one_is_al(tau):
    a, b = mixture_coefficients(tau)
    gal, al = GAL(1, 2 * a, 2 * np.sqrt(b), 1), AL(tau, 1, 2)
    q = np.array([1e-200, 1e-9, 0.2, 0.7, 1 - 1e-9])
    x = np.r_[al.ppf(q), 1, 1 + 1e-12]
    for name in ("logpdf", "cdf", "sf"):
        assert_allclose(getattr(gal, name)(x), getattr(al, name)(x), rtol=1e-9)
    assert_allclose(gal.ppf(q), al.ppf(q), rtol=1e-8)


def test_predictive_density_matches_the_closed_form_at_shape_one():
    cases = itertools.product(
        [0.001, 0.1, 0.5, 0.999], [1e-12, 1e-4, 1, 1e4, 1e9], [-1e3, -8, -1e-4, 0, 0.5, 30, 1e3]
    )
    for tau, ratio, score in cases:
        a, b = mixture_coefficients(tau)
        x = score * np.sqrt(a**2 + b + ratio * b)
        with mp.workdps(50):
            s, up = mp.sqrt(ratio * b), mp.mpf(tau)
            sides = [
                mp.exp((rate * s) ** 2 / 2 - rate * e) * mp.ncdf(e / s - rate * s)
                for rate, e in [(up, x), (1 - up, -x)]
            ]
            exact = float(mp.log(up * (1 - up) * sum(sides)))
        assert_allclose(ngal_logpdf(x, a, b, 1, ratio * b), exact, rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize(
    ("tau", "shape", "ratio", "score"),
    [
        (0.001, 0.5, 0, 40),
        (0.001, 0.5, 1e-6, -0.7),
        (0.001, 0.6, 1e4, 5),
        (0.5, 0.5, 1e-8, 0),
        (0.5, 0.5, 1e9, -50),
        (0.9, 0.05, 0.1, 2),
        (0.9, 3.7, 1, 100),
        (0.25, 51, 0, -3),
        (0.999, 1e3, 10, 20),
        (0.1, 1e6, 0, -30),
        (0.999, 1e6, 1e9, 2),
    ],
)
def test_every_route_matches_the_mixture_integral(tau, shape, ratio, score):
    a, b = mixture_coefficients(tau)
    gal = GAL(0, a, np.sqrt(b), shape)
    ngal = NGAL.from_gal(gal, ratio * b)
    x = ngal.mean() + score * ngal.std()
    routes = [
        ngal_logpdf(x, a, b, shape, ratio * b),
        ngal.logpdf(x),
        ngal.logpdf(x, method="convolution"),
    ]
    assert_allclose(routes, mixture_logpdf(x, a, b, shape, ratio * b), rtol=0, atol=2e-8)


def test_convolution_and_inversion_agree_across_the_parameters():
    rng, n = np.random.default_rng(1), 600
    a, b = mixture_coefficients(1 / (1 + np.exp(rng.uniform(-6.9, 6.9, n))))
    shape = 10 ** (6.3 * rng.random(n) ** 2 - 0.3)
    normal_variance = b * 10 ** rng.uniform(-12, 9, n) * (rng.random(n) > 0.2)
    law = NGAL.from_gal(GAL(0, a, np.sqrt(b), shape), normal_variance)
    distance = law.std() * rng.normal(size=n) * 10 ** rng.uniform(-4, 3, n)
    x = distance + law.mean() * rng.integers(2, size=n)
    assert_allclose(law.logpdf(x), law.logpdf(x, method="convolution"), rtol=1e-11, atol=2e-8)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_predictive_density_has_no_preferred_unit(unit):
    x = np.linspace(-50, 50, 11)
    scaled = ngal_logpdf(x * unit, 2 * unit, 3 * unit**2, 0.8, unit**2) + np.log(unit)
    assert_allclose(scaled, ngal_logpdf(x, 2, 3, 0.8, 1), rtol=1e-10)


def test_predictive_density_gives_nan_for_what_it_cannot_use():
    values = ngal_logpdf([0, np.nan, 0, 0, 0], 1, [1, 1, -1, 1, 1], [1, 1, 1, 0, np.inf], 1)
    assert list(np.isnan(values)) == [False, True, True, True, True]
    assert ngal_logpdf([], 1, 1, 1, 1).shape == (0,)


def test_predictive_density_needs_little_memory_beyond_its_result():
    x = np.linspace(-50, 50, 100_000)
    tracemalloc.start()
    ngal_logpdf(x, 1, 2, 3, 4)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < x.nbytes + 4e6


def test_the_cusp():
    assert_array_equal(GAL(shape=[0.2, 0.5]).pdf(0), np.inf)
    assert NGAL.from_gal(GAL(0.7, 1, 1, 0.3), 0).pdf(0.7) == np.inf
    for law in (GAL(0, -2, 1, 0.8), NGAL(0, 0, 1, 3, 0.8)):
        for method in (law.pdf, law.cdf):
            assert_allclose(method([-1e-40, 1e-40]), method(0), rtol=1e-9)


@pytest.mark.parametrize("x", [-60, -2, 0.2, 3, 60])
def test_tail_probabilities_match_the_mixture_integral(x):
    law = NGAL.from_gal(GAL(0, 0.5, 1.2, 1.7), 0.3)
    w = np.exp(np.arange(-30, 7, 0.02))
    weights = 0.02 * w * stats.gamma.pdf(w, 1.7)
    given_w = stats.norm(0.5 * w, np.sqrt(0.3 + 1.2**2 * w))
    assert_allclose(law.cdf(x), weights @ given_w.cdf(x), rtol=1e-9)
    assert_allclose(law.sf(x), weights @ given_w.sf(x), rtol=1e-9)


@pytest.mark.parametrize("law", [*EXAMPLES, GAL(0, 1, 1, 0.05), NGAL(0, 1, 0.01, 5, 1e5)], ids=repr)
def test_ppf_inverts_cdf(law):
    q = np.array([1e-100, 1e-6, 0.3, 0.5, 0.9])
    assert_allclose(law.cdf(law.ppf(q)), q, rtol=1e-8)
    assert_allclose(law.sf(law.ppf(1 - 2.0**-40)), 2.0**-40, rtol=1e-8)


@each_family
def test_moments_and_cf_match_integrals_of_the_density(law):
    x = np.arange(-15_000, 25_001) / 200  # puts each kink on a boundary of Simpson's panels
    density = law.pdf(x)
    for order in range(5):
        assert_allclose(law.moment(order), integrate.simpson(x**order * density, x=x), rtol=1e-6)
    assert_allclose(law.cf(1.3), integrate.simpson(np.exp(1.3j * x) * density, x=x), rtol=1e-6)


@each_family
def test_samples_follow_the_distribution(law):
    n, q = 100_000, np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    draws = law.rvs(n, random_state=3)
    below = (draws[:, None] <= law.ppf(q)).mean(axis=0)
    assert np.all(np.abs(below - q) < 4 * np.sqrt(q * (1 - q) / n))
    assert abs(draws.mean() - law.mean()) < 4 * law.std() / np.sqrt(n)
    assert_array_equal(draws, law.rvs(n, np.random.default_rng(3)))
    assert law.rvs((2, 3), np.random.RandomState(3)).shape == (2, 3)


def test_appendix_b_needs_its_corrections():
    theta, mu, sigma, rho, c = 0.4, 0.9, 1.7, 2.3, 0.6
    law = NGAL.from_gal(GAL(theta, mu, sigma, rho), c)

    def mixture_cf(s):
        return (
            mp.exp(1j * s * theta - c * s**2 / 2) / (1 + (sigma * s) ** 2 / 2 - 1j * mu * s) ** rho
        )

    kappa = (np.sqrt(2 * sigma**2 + mu**2) - mu) / (np.sqrt(2) * sigma)
    alpha, beta = np.sqrt(2) * kappa / sigma, np.sqrt(2) / (sigma * kappa)
    delta, gamma, s = theta / rho, c / rho, 0.8
    exact = pytest.approx(complex(mixture_cf(s)))
    assert law.cf(s) == exact
    assert NGAL(delta, gamma, alpha, beta, rho).cf(s) == exact
    assert NGAL(delta, gamma, 2 * kappa / np.sqrt(2 * sigma), beta, rho).cf(s) != exact

    top = alpha * beta * np.exp(1j * delta * s - gamma * s**2 / 2) / (alpha - 1j * s)
    assert (top / (beta + 1j * s)) ** rho == exact
    assert (top / (beta - 1j * s)) ** rho != exact

    k1, k2, k3, k4 = (
        float(mp.re(mp.diff(lambda s: mp.log(mixture_cf(s)), 0, n) / 1j**n)) for n in (1, 2, 3, 4)
    )
    spread = gamma * alpha**2 * beta**2 + alpha**2 + beta**2
    corrected = [
        rho * (delta + 1 / alpha - 1 / beta),
        rho * (gamma + 1 / alpha**2 + 1 / beta**2),
        2 * (beta**3 - alpha**3) / (np.sqrt(rho) * spread**1.5),
        6 * (alpha**4 + beta**4) / (rho * spread**2),
    ]
    assert_allclose(corrected, [k1, k2, k3 / k2**1.5, k4 / k2**2])
    assert_allclose(law.stats("mvsk"), corrected)


@pytest.mark.parametrize(
    "make", [lambda v: AL(0.3, v), lambda v: GAL(shape=v), lambda v: NGAL(0, v, 1, 2, v)]
)
def test_parameters_broadcast_against_arguments(make):
    values, x = [1.0, 2.0], np.array([[0.2], [0.5], [0.7]])
    law = make(values)
    for name in ("pdf", "logpdf", "cdf", "sf", "ppf", "cf"):
        separately = np.hstack([getattr(make(value), name)(x) for value in values])
        assert_allclose(getattr(law, name)(x), separately, rtol=1e-9)
    assert np.shape([*law.stats("mvsk"), law.moment(0), law.rvs(random_state=1)]) == (6, 2)


@each_family
def test_scalars_and_special_values(law):
    scalars = [law.pdf(0), law.logpdf(0), law.cdf(0), law.sf(0), law.ppf(0.5), law.rvs(None, 1)]
    scalars += [law.mean(), law.var(), law.std(), law.moment(0), law.stats("k")]
    assert all(isinstance(value, float) for value in scalars)
    x = [-np.inf, np.inf, np.nan]
    assert_array_equal(law.pdf(x), [0, 0, np.nan])
    assert_array_equal(law.cdf(x), [0, 1, np.nan])
    assert_array_equal(law.sf(x), [1, 0, np.nan])
    assert_array_equal(law.ppf([0, 1, -1]), x)


def test_repr_shows_the_parameters():
    assert repr(AL([0.1, 0.9], scale=2)) == "AL(tau=[0.1, 0.9], loc=0.0, scale=2.0)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AL(1), "tau must be strictly between 0 and 1, not 1"),
        (lambda: AL(0.5, scale=[1, -2]), "scale must be positive and finite, not -2"),
        (lambda: AL("low"), "tau must be a number"),
        (lambda: AL([0.1, 0.9], [1, 2, 3]), r"tau \(2,\), loc \(3,\)"),
        (lambda: GAL(drift=np.nan), "drift must be finite"),
        (lambda: NGAL(0, -1, 1, 1, 1), "gamma"),
        (lambda: NGAL.from_gal(GAL(), -1), "normal_variance"),
        (lambda: NGAL.from_gal(1, 1), "must be a GAL"),
        (lambda: EXAMPLES[2].pdf(0, method="fft"), "'inversion' or 'convolution'"),
        (lambda: GAL().stats("x"), "mvsk"),
        (lambda: GAL().moment(1.5), "whole number"),
        (lambda: GAL().interval(95), "confidence"),
        (lambda: GAL([1, 2]).rvs(3), "size 3"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_import_leaves_scipy_stats_alone():
    code = "import sys, dqlm.distributions.mixture; sys.exit('scipy.stats' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
