"""The GAL density in closed form, and the NGAL density as its convolution with a normal.

Functions here take flat arrays of finite values, as `Law.evaluate` supplies.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from dqlm.arrays import Floats
from dqlm.distributions.inversion import find_saddle, log_density_at_cusp
from dqlm.distributions.law import Law

BATCH = 32  # each value takes some 2,300 nodes
REACH = 40  # standard deviations on either side of the peak

# Debye's polynomials u_k(p) / p^k, in powers of p².
DEBYE = (
    np.array([3, -5]) / 24,
    np.array([81, -462, 385]) / 1152,
    np.array([30375, -369603, 765765, -425425]) / 414720,
    np.array([4465125, -94121676, 349922430, -446185740, 185910725]) / 39813120,
)


def gal_log_density(law: Law, x: Floats) -> Floats:
    """The log density without the normal part, through the Bessel function K of order ρ − 1/2."""
    alpha, beta, shape, _ = law
    total = alpha + beta
    argument = total * np.abs(x) / 2
    cusp = argument < np.finfo(float).tiny
    argument = np.where(cusp, 1, argument)
    density = (
        shape * (np.log(alpha / total) + np.log(beta / total))
        + np.log(total / np.sqrt(np.pi))
        - special.gammaln(shape)
        + (shape - 0.5) * np.log(2 * argument)
        + _log_scaled_bessel_k(np.abs(shape - 0.5), argument)
        - np.where(x > 0, alpha * x, -beta * x)
    )
    return np.where(cusp, log_density_at_cusp(law), density)


def log_density(law: Law, x: Floats) -> Floats:
    """log ∫ normal(x − z) gal(z) dz."""
    # A normal part that is lost in x's rounding error changes nothing.
    blurred = np.sqrt(law.normal_variance) > 1e-13 * np.abs(x)
    density = gal_log_density(law, x)
    density[blurred] = _convolve(law.take(blurred), x[blurred])
    return density


def _convolve(law: Law, x: Floats) -> Floats:
    """The tanh-sinh rule on stretches that end at the integrand's peak and at the GAL's cusp.

    That rule crowds its nodes at the ends, so neither a narrow peak nor a singular cusp is missed.
    """
    _, _, shape, normal_variance = law
    # Tilting both factors by exp(tz) leaves their product alone, and at the saddle point it gives
    # them the same mean. The narrower factor then bounds the product's width.
    t, above, below = find_saddle(law, x)
    normal_sd = np.sqrt(normal_variance)
    gal_sd = np.sqrt(shape + 1) * (1 / above + 1 / below)
    peak = np.where(normal_sd < gal_sd, x - normal_variance * t, shape / above - shape / below)
    reach = REACH * np.minimum(normal_sd, gal_sd)
    cusp = np.clip(0, peak - reach, peak + reach)
    edges = np.sort([peak - reach, cusp, peak, peak + reach], axis=0)

    step = 1 / 64
    u = step * np.arange(0.5, 6 / step)[:, None, None]
    share = special.expit(-np.pi * np.sinh(u))
    weight = step * np.pi * np.cosh(u) * share * (1 - share)
    # Each stretch is walked inward from both ends, so that nodes near an end keep their digits.
    ends = np.concatenate([edges[:-1], edges[1:]])
    lengths = np.concatenate([np.diff(edges, axis=0), -np.diff(edges, axis=0)])
    offset = lengths * share

    z = ends + offset
    log_normal = -(((x - ends - offset) / normal_sd) ** 2) / 2 - np.log(normal_sd)
    log_gal = np.where(z == 0, -np.inf, gal_log_density(law, z))
    with np.errstate(divide="ignore"):  # a stretch is empty when the cusp is out of reach
        terms = log_normal + log_gal + np.log(weight) + np.log(np.abs(lengths))
    return np.asarray(np.logaddexp.reduce(terms, axis=(0, 1)) - np.log(2 * np.pi) / 2)


def _log_scaled_bessel_k(order: Floats, x: Floats) -> Floats:
    """log(exp(x) K_order(x)), also where SciPy's `kve` overflows or gives up."""
    order, x = np.broadcast_arrays(order, x)
    result = np.empty(x.shape)
    large = (order > 50) | (x > 1000)
    result[large] = _debye_expansion(order[large], x[large])

    order, x = order[~large], x[~large]
    direct = special.kve(order, x)
    near_zero = special.gammaln(order) + order * np.log(2 / x) - np.log(2) + x
    result[~large] = np.where(np.isfinite(direct), np.log(direct), near_zero)
    return result


def _debye_expansion(order: Floats, x: Floats) -> Floats:
    radius = np.hypot(order, x)
    series = sum(
        polyval((order / radius) ** 2, coefficients) * (-1 / radius) ** k
        for k, coefficients in enumerate(DEBYE, start=1)
    )
    excess = order**2 / (radius + x)  # radius − x, without the cancellation
    growth = order * np.logaddexp(0, np.log(order + excess + np.finfo(float).tiny) - np.log(x))
    return np.asarray(np.log(np.pi / 2 / radius) / 2 + growth - excess + np.log1p(series))
