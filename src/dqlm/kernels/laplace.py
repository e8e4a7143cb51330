"""The asymmetric Laplace likelihood: its exact update of a normal belief, and its Gibbs steps.

With prior μ ~ N(f, q), the posterior of (y − μ)/√q is a mixture of two truncated normals, one on
each side of the observation. Working with that mixture keeps full relative accuracy both far in
the tails and under a vague prior, where the textbook form of h subtracts nearly equal terms.
"""

import math
from typing import Any, NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import inlined
from dqlm.kernels.lanes import Number, Numbers, absolute, maximum, minimum, select, sqrt
from dqlm.kernels.special import exp, log, normal_tail

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@inlined
def _side(x: Number, damp: Number) -> tuple[Number, Number, Number]:
    """Mass times `damp`, mean and variance of exp(−x u − u²/2) on u > 0."""
    mills, mean, variance = normal_tail(absolute(x))
    holds_mode = x < 0.0
    mass = select(holds_mode, _ROOT_TWO_PI - damp * mills, damp * mills)
    hazard = damp / mass
    mean = select(holds_mode, hazard - x, mean)
    return mass, mean, select(holds_mode, 1.0 - hazard * mean, variance)


@inlined
def tilt(e: Number, q: Number, tau: Number, sigma: Number) -> tuple[Number, Number, Number, Number]:
    """g, h, 1 − qh and log p(y) for the residual e = y − f, as `Likelihood.tilt` defines them."""
    seen = e == e
    e = select(seen, e, 0.0)
    q = maximum(q, 1e-14 * sigma * sigma)  # A state known exactly would divide by zero.
    s = sqrt(q)
    per_s, per_sigma = 1.0 / s, 1.0 / sigma
    above, below = tau * per_sigma, (1.0 - tau) * per_sigma
    z = e * per_s
    x1, x2 = above * s - z, below * s + z
    lowest = minimum(minimum(x1, x2), 0.0)
    damp = exp(-0.5 * lowest * lowest)
    mass1, mean1, variance1 = _side(x1, damp)
    mass2, mean2, variance2 = _side(x2, damp)
    mass = mass1 + mass2
    per_mass = 1.0 / mass
    p1, p2 = mass1 * per_mass, mass2 * per_mass
    gap = mean1 + mean2
    kept = minimum(p1 * variance1 + p2 * variance2 + p1 * p2 * gap * gap, 1.0)
    rate = select(x1 < 0.0, above, select(x2 < 0.0, -below, z * per_s))
    log_density = log(above * (1.0 - tau) * mass / _ROOT_TWO_PI) + rate * (0.5 * rate * q - e)
    return (
        select(seen, above * p1 - below * p2, 0.0),
        select(seen, (1.0 - kept) * per_s * per_s, 0.0),
        select(seen, kept, 1.0),
        select(seen, log_density, 0.0),
    )


@inlined
def draw_mixing(e: Number, b: Number, sigma: Number, normal: Number, uniform: Number) -> Number:
    """U ~ GIG(e²/(bσ), b/(4σ), 1/2), in a form that holds down to a residual e of zero."""
    centre = 2.0 * absolute(e) / b
    half = 2.0 * normal * normal * sigma / b
    larger = centre + half + sqrt(half * (2.0 * centre + half))
    return select(uniform * (larger + centre) < larger, larger, centre * centre / larger)


class AsymmetricLaplace(NamedTuple):
    """The `Likelihood` τ(1 − τ)/σ · exp(−ρ_τ(y − μ)/σ). Its draws are those of Theorem 3.1."""

    tau: Numbers

    def tilt(self, e: Number, q: Number, sigma: Number) -> tuple[Number, Number, Number, Number]:
        return tilt(e, q, self.tau[0], sigma)

    def mixture(self) -> tuple[Number, Number]:
        b = 2.0 / (self.tau[0] * (1.0 - self.tau[0]))
        return (0.5 - self.tau[0]) * b, b

    def draw_scale(
        self, y: Numbers, path: Numbers, prior: Floats, gamma: Numbers, sigma: Numbers
    ) -> None:
        """σ_t with U integrated out. `prior` is the inverse gamma's scale and the discount β.

        1/σ_t is filtered as Gamma(a_t, b_t), with a_t = βa_(t−1) + 1 and b_t = βb_(t−1) + ρ_t,
        then sampled backward. `gamma` has the shapes (1 − β)a_t, and a_T last; a constant σ needs
        only the last. σ rests at a missing step, or a long gap would leave it no finite draws.
        """
        tau = self.tau[0]
        rate = prior[0]
        discount = prior[1]
        for t in range(len(y)):
            e = y[t] - path[t]
            rate = select(e == e, discount * rate + maximum(tau * e, (tau - 1.0) * e), rate)
            sigma[t] = rate
        value = rate / gamma[len(gamma) - 1]
        sigma[len(y) - 1] = value
        for t in range(len(y) - 2, -1, -1):
            if len(gamma) > 1:
                earlier = 1.0 / (discount / value + gamma[t] / sigma[t])
                value = select(y[t + 1] == y[t + 1], earlier, value)
            sigma[t] = value

    def draw_skewness(
        self, y: Numbers, path: Numbers, prior: Floats, uniform: Numbers, sigma: Numbers
    ) -> Number:
        return 0.0

    @staticmethod
    def uniforms(steps: int) -> int:
        return 0

    def draw_sites(
        self, y: Numbers, path: Numbers, sigma: Numbers, variates: Any, sites: Numbers
    ) -> None:
        """Each U_t, as the site λ = 1/(bσU), η = λ(y − aU)."""
        a, b = self.mixture()
        normal, uniform, _ = variates
        for t in range(len(y)):
            seen = y[t] == y[t]
            mixing = draw_mixing(y[t] - path[t], b, sigma[t], normal[t], uniform[t])
            precision = 1.0 / (b * sigma[t] * mixing)
            sites[t, 0] = select(seen, precision, 0.0)
            sites[t, 1] = select(seen, precision * (y[t] - a * mixing), 0.0)
