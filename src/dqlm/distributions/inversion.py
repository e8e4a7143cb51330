"""Densities and tail probabilities by inverting the characteristic function.

With t = is, and c the normal variance, the characteristic function is

    M(t) = exp(ct²/2) (1 − t/α)^(−ρ) (1 + t/β)^(−ρ)

and, along any path that runs upward between the singularities on the real axis,

    density(x) = 1/(2πi) ∫ M(t) exp(−tx) dt          crossing in (−β, α)
    P(X > x)   = 1/(2πi) ∫ M(t) exp(−tx) / t dt      crossing in (0, α).

On the textbook path, the imaginary axis, the integrand oscillates, decays slowly, and cancels to
rounding error in the tails. So the path here crosses at the saddle point, where the integrand is
of the size of the answer, and bends into a hyperbola on the side where exp(−tx) decays. The
trapezoidal rule in the hyperbola's parameter then converges geometrically.

Functions here take flat arrays of finite values, as `Law.evaluate` supplies.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dqlm.arrays import Floats
from dqlm.distributions.law import Law

# Both the normal factor and exp(−tx) decay between 0 and π/4 from the vertical. Taking the
# middle leaves a strip of half-width π/8, for an error near exp(−2π · BEND / STEP) = 2e-11.
BEND = np.pi / 8
STEP = 0.1
NEGLIGIBLE = 1e-12
NODES_AT_ONCE = 12
MAX_NODES = 6900  # where sinh nears overflow; only x within 1e-290 of a cusp gets this far


class Saddle(NamedTuple):
    """A point t on the real axis, and its distances to the singularities on either side.

    The distances are carried separately because far in a tail they are below t's rounding error.
    """

    t: Floats
    above: Floats
    below: Floats


def log_density(law: Law, x: Floats) -> Floats:
    """The log density at x."""
    cusp = (x == 0) & (law.normal_variance == 0)
    # At the cusp nothing decays exponentially, but there is a closed form. Sending those rows to
    # a harmless point keeps the arrays whole.
    integral = _log_integral(law, np.where(cusp, 1 / law.alpha, x), tail=False)
    return np.where(cusp, log_density_at_cusp(law), integral) if cusp.any() else integral


def log_density_at_cusp(law: Law) -> Floats:
    """The log density at 0 without the normal part. It is infinite unless shape > 1/2."""
    alpha, beta, shape, _ = law
    total = alpha + beta
    return np.asarray(
        shape * (np.log(alpha / total) + np.log(beta / total))
        + np.log(total)
        + special.gammaln(np.maximum(2 * shape - 1, 0))
        - 2 * special.gammaln(shape)
    )


def log_survival(law: Law, x: Floats) -> Floats:
    """log P(X > x), with small relative error in both this probability and its complement."""
    left = x < law.cumulant(1)
    law = law.mirrored(left)
    x = np.where(left, -x, x)
    cusp = (x == 0) & (law.normal_variance == 0)
    outer = _log_integral(law, np.where(cusp, 1 / law.alpha, x), tail=True)
    if cusp.any():
        # G₁/α > G₂/β exactly when the beta variable G₂/(G₁ + G₂) is below β/(α + β).
        alpha, beta, shape, _ = law.take(cusp)
        with np.errstate(divide="ignore"):
            outer[cusp] = np.log(special.betainc(shape, shape, beta / (alpha + beta)))
    return np.where(left, np.log1p(-np.exp(outer)), outer)


def find_saddle(law: Law, x: Floats, *, tail: bool = False) -> Saddle:
    """The real t that minimises the integrand, by bisection.

    Any crossing gives the same integral, so a small fraction of the saddle's width is enough.
    """
    alpha, beta, shape, normal_variance = law
    lowest = np.zeros_like(beta) if tail else -beta
    # t's place in its interval is expit(sinh(v)), which comes within 1e-144 of either end.
    v = np.zeros_like(x)
    jump = 2.9
    for _ in range(55):
        odds = np.exp(np.sinh(v))
        above = (alpha - lowest) / (1 + odds)
        below = above * odds
        t = np.where(v > 0, alpha - above, lowest + below)
        to_beta = t + beta if tail else below
        slope = normal_variance * t - x + shape / above - shape / to_beta - tail / below
        curvature = normal_variance + shape / above**2 + shape / to_beta**2 + tail / below**2
        searching = np.abs(slope) > 0.05 * np.sqrt(curvature * np.minimum(shape, 1))
        if not searching.any():
            break
        v -= jump * np.sign(slope) * searching
        jump /= 2
    return Saddle(t, above, below)


def _log_integral(law: Law, x: Floats, *, tail: bool) -> Floats:
    alpha, beta, shape, normal_variance = law
    t, above, below = find_saddle(law, x, tail=tail)
    to_beta = t + beta if tail else below
    log_peak = t * (normal_variance * t / 2 - x)
    log_peak -= shape * (np.log(above / alpha) + np.log(to_beta / beta))
    poles = [above, -to_beta]
    powers = [shape, shape]
    if tail:
        log_peak -= np.log(below)
        poles = [*poles, -below]
        powers = [*powers, np.ones_like(shape)]

    curvature = normal_variance + np.sum(np.divide(powers, np.square(poles)), axis=0)
    # The largest unit that keeps the singularities, and the integrand's growth, out of the strip.
    unit = np.minimum(2 * np.minimum(above, below), 3 / np.sqrt(curvature))
    decay = x - normal_variance * t
    signed_unit = np.where(decay < 0, -unit, unit)
    integral = _along_hyperbola(
        normal_variance * unit**2 / 2, decay * signed_unit, signed_unit / poles, np.array(powers)
    )
    return np.asarray(log_peak + np.log(unit * integral))


def _along_hyperbola(quadratic: Floats, linear: Floats, slopes: Floats, powers: Floats) -> Floats:
    """1/(2πi) ∫ exp(quadratic·z² − linear·z) Π (1 − slope·z)^(−power) dz, bending right from 0.

    The two halves of the path are conjugate, so one is enough. Each value stops as soon as its
    own terms are negligible: after a few dozen nodes, unless it is very near a cusp.
    """
    total = np.full_like(linear, np.cos(BEND) / 2)
    rows = np.arange(total.size)
    for first in range(1, MAX_NODES, NODES_AT_ONCE):
        angle = BEND + 1j * STEP * np.arange(first, first + NODES_AT_ONCE)[:, None]
        z = np.sin(angle) - np.sin(BEND)
        dz = np.cos(angle)
        exponent = (quadratic[rows] * z - linear[rows]) * z + np.log(dz)
        size = exponent.real
        phase = exponent.imag
        # Modulus and argument apart: several times faster than NumPy's complex logarithm.
        for slope, power in zip(slopes[:, rows], powers[:, rows], strict=True):
            factor = 1 - slope * z
            size = size - power * np.log(np.abs(factor))
            phase = phase - power * np.angle(factor)
        modulus = np.exp(size)
        total[rows] += np.sum(modulus * np.cos(phase), axis=0)
        rows = rows[modulus[-1] > NEGLIGIBLE * np.abs(total[rows])]
        if not rows.size:
            break
    return total * STEP / np.pi
