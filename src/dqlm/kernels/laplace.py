"""A normal belief about a quantile, updated exactly by one asymmetric Laplace observation.

With prior μ ~ N(f, q), the posterior of (y − μ)/√q is a mixture of two truncated normals, one on
each side of the observation. Working with that mixture keeps full relative accuracy both far in
the tails and under a vague prior, where the textbook form of h subtracts nearly equal terms.
"""

import math

from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import Number, Numbers, absolute, maximum, minimum, numbers, select, sqrt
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
    """Update on the residual e = y − f. Return g, h, 1 − qh and log p(y).

    The posterior of μ has mean f + qg and variance q(1 − qh). A missing e changes nothing.
    """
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


@kernel
def refine_sites(
    y: Numbers,
    tau: Numbers,
    sigma: Numbers,
    damping: Numbers,
    marginals: Numbers,
    sites: Numbers,
    cavities: Numbers,
    mismatch: Numbers,
) -> None:
    """One pass of expectation propagation over all the sites (λ, η), in place.

    `marginals` (T, 2) holds the smoothed mean and variance of μ. Each row of `cavities` (T, 3)
    gets the mean and variance with that site removed, and the site's term of the log evidence.
    `mismatch` gets the largest gap between exact and current moments, in standard deviations.
    """
    y, tau, sigma, damping = numbers((y, tau, sigma, damping))
    marginals, sites, cavities, mismatch = numbers((marginals, sites, cavities, mismatch))
    worst = 0.0
    for t in range(len(y)):
        precision, shift = sites[t, 0], sites[t, 1]
        mean = marginals[t, 0]
        variance = maximum(marginals[t, 1], 1e-14 * sigma[t] * sigma[t])
        share = maximum(1.0 - precision * variance, 1e-14)
        q = variance / share
        pull = shift - precision * mean
        f = mean - q * pull
        g, h, kept, log_density = tilt(y[t] - f, q, tau[0], sigma[t])
        worst = maximum(worst, absolute(g - pull) * q / sqrt(variance))
        worst = maximum(worst, 0.5 * absolute(kept / share - 1.0))
        sites[t, 0] += damping[0] * (h / kept - precision)
        sites[t, 1] += damping[0] * ((g + f * h) / kept - shift)
        cavities[t, 0], cavities[t, 1] = f, q
        cavities[t, 2] = log_density - 0.5 * (log(share) - pull * pull * q)
    mismatch[0] = worst
