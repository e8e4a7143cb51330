"""What the engines ask of a likelihood, and the site updates that hold for any.

A likelihood is a NamedTuple of arrays, with a value for each lane. Packed, it is a kernel's
argument: Numba compiles the kernel for its class, with the methods inlined. So a new likelihood is
one new class, like `laplace.AsymmetricLaplace`.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, Protocol, TypeVar

from numba import types
from numba.extending import overload_method

from dqlm.arrays import Floats
from dqlm.kernels.compiler import OPTIONS, kernel
from dqlm.kernels.lanes import Number, Numbers, absolute, maximum, numbers, sqrt
from dqlm.kernels.special import log


class Likelihood(Protocol):
    """p(y | μ, σ), whose τ quantile is μ."""

    @property
    def tau(self) -> Numbers: ...

    def __iter__(self) -> Iterator[Numbers]: ...

    def tilt(self, e: Number, q: Number, sigma: Number) -> tuple[Number, Number, Number, Number]:
        """Update μ ~ N(f, q) on e = y − f. Return g, h, 1 − qh and log p(y).

        The posterior has mean f + qg and variance q(1 − qh). A missing e changes nothing.
        """

    def mixture(self) -> tuple[Number, Number]:
        """a and b of y ~ N(μ + aU, bσU), where U is exponential with mean σ."""

    def draw_scale(
        self, y: Numbers, path: Numbers, prior: Floats, gamma: Numbers, sigma: Numbers
    ) -> None:
        """Fill `sigma` with a draw given the path of μ."""

    def draw_skewness(
        self, y: Numbers, path: Numbers, prior: Floats, uniform: Numbers, sigma: Numbers
    ) -> Number:
        """Update any parameter of its shape, in place, and return it."""

    @staticmethod
    def uniforms(steps: int) -> int:
        """How many uniform variates a sweep takes for it, beyond one for each step."""

    def draw_sites(
        self, y: Numbers, path: Numbers, sigma: Numbers, variates: Any, sites: Numbers
    ) -> None:
        """Draw the mixing variables, given which each observation is a Gaussian site."""


def _compile_method(name: str) -> None:
    @wraps(getattr(Likelihood, name))  # Numba reads the arguments' names from the signature.
    def choose(likelihood: Any, *arguments: Any) -> Any:
        return getattr(likelihood.instance_class, name, None)

    options = {"forceinline": True, **OPTIONS}
    overload_method(types.BaseNamedTuple, name, strict=False, jit_options=options)(choose)


for _name in ("tilt", "mixture", "draw_scale", "draw_skewness", "draw_sites"):
    _compile_method(_name)

Kind = TypeVar("Kind", bound=Likelihood)


def each_parameter(likelihood: Kind, change: Callable[[Floats], Numbers]) -> Kind:
    """The same kind of likelihood, with its lanes picked, repeated or packed by `change`."""
    return type(likelihood)(*map(change, likelihood))


@kernel
def refine_sites(
    y: Numbers,
    likelihood: Likelihood,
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
    y, likelihood, sigma, damping = numbers((y, likelihood, sigma, damping))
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
        g, h, kept, log_density = likelihood.tilt(y[t] - f, q, sigma[t])
        worst = maximum(worst, absolute(g - pull) * q / sqrt(variance))
        worst = maximum(worst, 0.5 * absolute(kept / share - 1.0))
        sites[t, 0] += damping[0] * (h / kept - precision)
        sites[t, 1] += damping[0] * ((g + f * h) / kept - shift)
        cavities[t, 0], cavities[t, 1] = f, q
        cavities[t, 2] = log_density - 0.5 * (log(share) - pull * pull * q)
    mismatch[0] = worst


@kernel
def tilt_each(likelihood: Likelihood, values: Floats) -> None:
    """Turn each column (e, q, σ) of `values` into (g, h, log p(y)), for one lane."""
    for n in range(values.shape[1]):
        g, h, _, log_density = likelihood.tilt(values[0, n], values[1, n], values[2, n])
        values[0, n], values[1, n], values[2, n] = g, h, log_density
