"""Special functions without branches or library calls, so that they run in lanes."""

import math

from dqlm.arrays import Floats
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import (
    Number,
    exponent,
    mantissa,
    maximum,
    minimum,
    polynomial,
    power_of_two,
    select,
)

_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52
_EXP = tuple(1 / math.factorial(n) for n in range(14))
_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(10))
_ATANH = tuple(2 / (2 * n + 1) for n in range(10))

# A rational fit to 2/(x + 3/(x + 4/(x + ...))) on [0, ∞), with relative error below 3e-15.
_TAIL_NUMERATOR = (
    3194798.356153327, 3738166.2675040476, 2239088.0423956686, 877750.1532343886,
    245145.23839393427, 50298.867636177194, 7575.41950971375, 810.6929559635266,
    56.50701201692657, 2.0,
)  # fmt: skip
_TAIL_DENOMINATOR = (
    2549080.2832531184, 3855570.398910861, 2926427.5589503115, 1444857.431934297,
    509567.3404420893, 133596.7033278667, 26353.473303327926, 3872.4702723713463,
    408.3464779843134, 28.253506008458906, 1.0, 0.0,
)  # fmt: skip


@inlined
def exp(x: Number) -> Number:
    """e^x for x ≤ 700. It stops falling at e^-300, so that products stay clear of subnormals."""
    x = maximum(x, -300.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    n = shifted - _ROUNDER
    return polynomial(_EXP, x - n * _LN2_HIGH - n * _LN2_LOW) * power_of_two(shifted)


@inlined
def log(x: Number) -> Number:
    """The natural logarithm of a positive, normal number."""
    n = exponent(x) - (2.0**52 + 1023)
    m = mantissa(x)
    high = m > math.sqrt(2)
    m = select(high, 0.5 * m, m)
    z = (m - 1.0) / (m + 1.0)
    return select(high, n + 1.0, n) * math.log(2) + z * polynomial(_ATANH, z * z)


@inlined
def circle(u: Number) -> tuple[Number, Number]:
    """The cosine and sine of 2π(u − 1/2) for u in [0, 1], from those of half that angle."""
    x = math.pi * (u - 0.5)
    sin = x * polynomial(_SIN, x * x)
    cos = polynomial(_COS, x * x)
    return 1.0 - 2.0 * sin * sin, 2.0 * sin * cos


@inlined
def normal_tail(x: Number) -> tuple[Number, Number, Number]:
    """The Mills ratio Φ(−x)/φ(x), and the mean and variance of Z − x given Z > x, for x ≥ 0.

    All three come from the tail of the ratio's continued fraction, so none cancels digits.
    """
    x = minimum(x, 1e20)
    top, bottom = polynomial(_TAIL_NUMERATOR, x), polynomial(_TAIL_DENOMINATOR, x)
    both = x * bottom + top
    mean = bottom / both
    return both / (x * both + bottom), mean, mean * (top / bottom - mean)


@kernel
def mixture_quantiles(z: Floats, each: Floats, weight: Floats, sd: Floats, result: Floats) -> None:
    """The quantile at the normal score z[n] of each normal mixture [n, t], by Newton's method.

    `each` has the components' own quantiles, (n, t, components), which bracket the mixture's.
    """
    for n in range(result.shape[0]):
        level = _normal(z[n])[0]
        for t in range(result.shape[1]):
            own = each[n, t]
            low = math.inf
            high = -math.inf
            x = 0.0
            precision = 0.0
            for c in range(len(own)):
                low, high = minimum(low, own[c]), maximum(high, own[c])
                x += own[c] * weight[n, t, c] / sd[n, t, c]
                precision += weight[n, t, c] / sd[n, t, c]
            x /= precision
            for _ in range(100):
                excess = -level
                density = 0.0
                for c in range(len(own)):
                    below, height = _normal(z[n] + (x - own[c]) / sd[n, t, c])
                    excess += weight[n, t, c] * below
                    density += weight[n, t, c] * height / sd[n, t, c]
                low, high = (low, x) if excess > 0.0 else (x, high)
                step = excess / density
                if not abs(step) * precision > 1e-6:  # The error left is about its square.
                    x -= step
                    break
                x = x - step if low < x - step < high else 0.5 * (low + high)
            result[n, t] = x


@inlined
def _normal(x: float) -> tuple[float, float]:
    """Φ(x) and φ(x)."""
    density = exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
    tail = density * normal_tail(abs(x))[0]
    return (1.0 - tail if x > 0.0 else tail), density
