"""The extended asymmetric Laplace likelihood (Yan and Kottas; Barata, Prado and Sansó).

y = μ + σ(as + ε), where s is half-normal and ε is AL at the level p. With g = 2Φ(−|γ|)exp(γ²/2),

    p = 1[γ < 0] + (τ − 1[γ < 0])/g        a = |γ|/(1[γ > 0] − p)

which keeps μ the τ quantile. γ = 0 is the AL. A negative γ is the mirror image of a positive one.
"""

import math
from typing import Any, NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import inlined
from dqlm.kernels.lanes import Number, Numbers, absolute, maximum, minimum, select, sqrt
from dqlm.kernels.laplace import draw_mixing, tilt
from dqlm.kernels.special import exp, log, normal_tail

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# Weight, mean and sd of the normals whose mixture has the half-normal's cdf to within 0.002.
_HALF_NORMAL = (
    (0.013383, 0.011220, 0.007071), (0.031624, 0.042977, 0.018733), (0.063172, 0.108313, 0.040201),
    (0.113144, 0.229052, 0.076941), (0.182826, 0.435767, 0.136665), (0.251453, 0.766583, 0.229867),
    (0.244324, 1.253145, 0.370845), (0.100074, 1.848776, 0.582562),
)  # fmt: skip
PROPOSALS = 2
"""Metropolis steps in a sweep: for γ and for the noise's sd in turn."""


@inlined
def _mirrored(tau: Number, gamma: Number) -> tuple[Number, Number, Number]:
    """γ's sign, then p and a of the image in which γ is positive."""
    sign = select(gamma < 0.0, -1.0, 1.0)
    size = absolute(gamma)
    g = normal_tail(size)[0] * math.sqrt(2 / math.pi)
    p = minimum((0.5 + sign * (tau - 0.5)) / g, 1.0 - 1e-12)
    return sign, p, size / (1.0 - p)


@inlined
def _sd(p: Number, a: Number) -> Number:
    return sqrt(1.0 / (p * p) + 1.0 / ((1.0 - p) * (1.0 - p)) + a * a * (1 - 2 / math.pi))


@inlined
def _log_tail(x: Number) -> Number:
    """log Φ(−x)."""
    smaller = log(normal_tail(absolute(x))[0]) - 0.5 * x * x - _LOG_ROOT_TWO_PI
    return select(x < 0.0, log(1.0 - exp(smaller)), smaller)


@inlined
def _tail_point(log_tail: Number) -> Number:
    """The x at which log Φ(−x) has this value, by Newton's method from above."""
    upper = log_tail < -math.log(2)
    target = select(upper, log_tail, log(maximum(1.0 - exp(log_tail), 1e-17)))
    x = sqrt(-2.0 * (target + math.log(2)) + 1e-12)
    for _ in range(5):
        mills = normal_tail(x)[0]
        x = maximum(x + mills * (log(mills) - 0.5 * x * x - _LOG_ROOT_TWO_PI - target), 0.0)
    return select(upper, x, -x)


@inlined
def _pieces(z: Number, p: Number, a: Number) -> tuple[Number, Number, Number, Number, Number]:
    """Given z = as + ε, s is N(pa, 1) below the kink at z/a, and N(−(1 − p)a, 1) above it.

    Return the log mass of each piece; log Φ(kink − pa) and the share of it that lies above s = 0;
    and log Φ(−kink − (1 − p)a).
    """
    below, above = p * a, (1.0 - p) * a
    kink = minimum(maximum(z, 0.0) / maximum(a, 1e-30), below + 40.0)
    first, second = _log_tail(below - kink), _log_tail(above + kink)
    inside = maximum(1.0 - exp(minimum(_log_tail(below) - first, 0.0)), 1e-300)
    lower = select(z > 0.0, 0.5 * below * below - p * z + first + log(inside), -1e300)
    upper = select(kink < below + 40.0, 0.5 * above * above + (1.0 - p) * z + second, -1e300)
    return lower, upper, first, inside, second


@inlined
def _log_likelihood(y: Numbers, path: Numbers, tau: Number, gamma: Number, sigma: Number) -> Number:
    sign, p, a = _mirrored(tau, gamma)
    constant = log(2.0 * p * (1.0 - p) / sigma)
    total = 0.0 * p
    for t in range(len(y)):
        lower, upper, _, _, _ = _pieces(sign * (y[t] - path[t]) / sigma, p, a)
        term = maximum(lower, upper) + log(1.0 + exp(-absolute(lower - upper)))
        total += select(y[t] == y[t], constant + term, 0.0)
    return total


class ExtendedLaplace(NamedTuple):
    """A `Likelihood` whose skewness γ is free, with a Beta(2, 2) prior from `lower` to `upper`.

    At either limit the law has a sharp edge, which a uniform prior would let a chain stick to.
    """

    tau: Numbers
    gamma: Numbers
    lower: Numbers
    upper: Numbers

    def tilt(self, e: Number, q: Number, sigma: Number) -> tuple[Number, Number, Number, Number]:
        """Each normal of the mixture for s joins μ's own, which leaves the AL's exact update."""
        sign, p, a = _mirrored(self.tau[0], self.gamma[0])
        q = maximum(q, 1e-14 * sigma * sigma)
        shift = a * sigma
        mass = mean = squares = curvature = share = 0.0 * shift
        top = mass - 1e300
        for n in range(len(_HALF_NORMAL)):
            weight, centre, sd = _HALF_NORMAL[n]
            added = shift * shift * sd * sd
            g, h, kept, log_density = tilt(sign * e - shift * centre, q + added, p, sigma)
            higher = maximum(top, log_density)
            old = exp(top - higher)
            new = weight * exp(log_density - higher)
            top = higher
            mass = old * mass + new
            gap = g - mean
            mean += gap * new / mass
            squares = old * squares + new * gap * (g - mean)
            curvature = old * curvature + new * h
            share = old * share + new * (kept * q + added) / (q + added)
        h = (curvature - squares) / mass
        kept = (share + q * squares) / mass
        log_density = select(e == e, top + log(mass), 0.0)
        return sign * mean, maximum(h, 0.0), select(h > 0.0, minimum(kept, 1.0), 1.0), log_density

    def mixture(self) -> tuple[Number, Number]:
        """Given s."""
        sign, p, _ = _mirrored(self.tau[0], self.gamma[0])
        b = 2.0 / (p * (1.0 - p))
        return sign * (0.5 - p) * b, b

    def draw_scale(
        self, y: Numbers, path: Numbers, prior: Floats, gamma: Numbers, sigma: Numbers
    ) -> None:
        """σ has no conjugate draw, so `draw_skewness` moves it."""

    def draw_skewness(
        self, y: Numbers, path: Numbers, prior: Floats, uniform: Numbers, sigma: Numbers
    ) -> Number:
        """Metropolis steps for γ and σ, with s and U integrated out.

        γ moves on the logit of its range. An unknown σ moves with it so as to keep the noise's sd,
        which the data fix well, and then moves alone. Heavy-tailed steps suit any posterior.
        """
        tau = self.tau[0]
        lower = self.lower[0]
        span = self.upper[0] - self.lower[0]
        gamma = self.gamma[0]
        scale = sigma[0]
        density = 0.0 * tau
        scale_moves = 1.0 if prior[2] > 0.0 else 0.0
        for n in range(PROPOSALS + 1):  # The first pass only finds the present density.
            u = uniform[2 * max(n - 1, 0)]
            chance = 1.0 - uniform[2 * max(n - 1, 0) + 1]
            step = min(n, 1) * (u - 0.5) / sqrt((u * (1.0 - u) + 1e-3) * len(y))
            odds = (gamma - lower) / (lower + span - gamma) * exp(5.0 * step * (n % 2))
            place = minimum(maximum(odds / (1.0 + odds), 1e-9), 1.0 - 1e-9)
            new_gamma = lower + span * place
            _, p, a = _mirrored(tau, gamma)
            _, new_p, new_a = _mirrored(tau, new_gamma)
            change = log(_sd(p, a) / _sd(new_p, new_a)) + 1.5 * step * (1 - n % 2)
            new_scale = scale * exp(scale_moves * change)
            new = _log_likelihood(y, path, tau, new_gamma, new_scale)
            new += 2.0 * log(place * (1.0 - place))
            new -= prior[2] * log(new_scale) + prior[0] / new_scale
            accept = log(chance) < new - density + (1e300 if n == 0 else 0.0)
            gamma, scale = select(accept, new_gamma, gamma), select(accept, new_scale, scale)
            density = select(accept, new, density)
        self.gamma[0] = gamma
        for t in range(len(y)):
            sigma[t] = scale
        return gamma

    def draw_sites(
        self, y: Numbers, path: Numbers, sigma: Numbers, variates: Any, sites: Numbers
    ) -> None:
        """Each s_t with U_t integrated out, by inversion. Given s_t the site is the AL's."""
        sign, p, a = _mirrored(self.tau[0], self.gamma[0])
        drift, b = self.mixture()
        normal, uniform, more = variates
        for t in range(len(y)):
            e = sign * (y[t] - path[t])
            seen = y[t] == y[t]
            lower, upper, first, inside, second = _pieces(e / sigma[t], p, a)
            pick = more[2 * (PROPOSALS + t)]
            u = more[2 * (PROPOSALS + t) + 1]
            is_lower = pick * (1.0 + exp(minimum(upper - lower, 300.0))) < 1.0
            x = _tail_point(
                select(is_lower, first, second) + log(1.0 - u * select(is_lower, inside, 1.0))
            )
            shift = a * sigma[t] * select(is_lower, p * a - x, x - (1.0 - p) * a)
            mixing = draw_mixing(e - shift, b, sigma[t], normal[t], uniform[t])
            precision = 1.0 / (b * sigma[t] * mixing)
            centre = y[t] - sign * shift - drift * mixing
            sites[t, 0] = select(seen, precision, 0.0)
            sites[t, 1] = select(seen, precision * centre, 0.0)

    @staticmethod
    def uniforms(steps: int) -> int:
        return 2 * (PROPOSALS + steps)
