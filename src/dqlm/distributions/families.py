"""The three public families: their parameters, and whatever they have in closed form."""

from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dqlm.arrays import Floats
from dqlm.distributions import convolution
from dqlm.distributions.base import Distribution
from dqlm.distributions.law import Law, gamma_rates
from dqlm.distributions.parameters import compatible, finite, level, non_negative, positive
from dqlm.errors import InputError

Route = Literal["inversion", "convolution"]


class AL(Distribution):
    """The asymmetric Laplace distribution, which is the model's likelihood.

    Its density is τ(1 − τ)/scale · exp(−ρ_τ((y − loc)/scale)), where ρ_τ is the pinball loss.

    Args:
        tau: τ, strictly between 0 and 1.
        loc: The τ quantile.
        scale: σ, which is the mean pinball loss.
    """

    def __init__(self, tau: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        tau = level(tau)
        loc, scale = finite("loc", loc), positive("scale", scale)
        parameters = compatible(tau=tau, loc=loc, scale=scale)
        law = Law(tau / scale, (1 - tau) / scale, np.ones(()), np.zeros(()))
        super().__init__(loc, law, parameters)

    @staticmethod
    def _log_density(law: Law, x: Floats) -> Floats:
        alpha, beta, _, _ = law
        return np.asarray(-np.log(1 / alpha + 1 / beta) - np.maximum(alpha * x, -beta * x))

    @staticmethod
    def _log_survival(law: Law, x: Floats) -> Floats:
        alpha, beta, _, _ = law
        below = alpha / (alpha + beta) * np.exp(beta * np.minimum(x, 0))
        return np.where(x < 0, np.log1p(-below), -np.log1p(alpha / beta) - alpha * x)

    def _quantile(self, q: Floats) -> Floats:
        tau = self._parameters["tau"]
        alpha, beta, _, _ = self._law
        return np.where(q < tau, np.log(q / tau) / beta, (np.log1p(-tau) - np.log1p(-q)) / alpha)


class GAL(Distribution):
    """The generalised asymmetric Laplace distribution, also called variance gamma.

    It is the law of loc + drift·w + sigma·√w·z, with w ~ Gamma(shape, 1) and z ~ N(0, 1).

    Args:
        loc: The paper's θ. The density is infinite there when shape ≤ 1/2.
        drift: The paper's μ.
        sigma: The paper's σ, and not its square.
        shape: The paper's ρ. At 1, the law is an `AL`.
    """

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        drift: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        shape: ArrayLike = 1.0,
    ) -> None:
        loc, drift = finite("loc", loc), finite("drift", drift)
        sigma, shape = positive("sigma", sigma), positive("shape", shape)
        parameters = compatible(loc=loc, drift=drift, sigma=sigma, shape=shape)
        super().__init__(loc, Law(*gamma_rates(drift, sigma**2), shape, np.zeros(())), parameters)

    @staticmethod
    def _log_density(law: Law, x: Floats) -> Floats:
        return law.evaluate(convolution.gal_log_density, x, at_infinity=-np.inf)


class NGAL(Distribution):
    """The sum of a normal and an independent `GAL` variable, in Reed's parameters.

    It is the one-step forecast of the paper's filter. Its characteristic function is
    [αβ exp(iδs − γs²/2) / ((α − is)(β + is))]^ρ.

    Args:
        delta: The normal part has the mean ρδ.
        gamma: The normal part has the variance ργ.
        alpha: The rate at which the upper tail decays.
        beta: That of the lower tail.
        rho: The shape.
    """

    def __init__(
        self, delta: ArrayLike, gamma: ArrayLike, alpha: ArrayLike, beta: ArrayLike, rho: ArrayLike
    ) -> None:
        delta, gamma = finite("delta", delta), non_negative("gamma", gamma)
        alpha, beta, rho = positive("alpha", alpha), positive("beta", beta), positive("rho", rho)
        parameters = compatible(delta=delta, gamma=gamma, alpha=alpha, beta=beta, rho=rho)
        super().__init__(rho * delta, Law(alpha, beta, rho, rho * gamma), parameters)

    @classmethod
    def from_gal(cls, gal: GAL | AL, normal_variance: ArrayLike) -> Self:
        """The law of `gal` plus independent N(0, normal_variance): the paper's Theorem 3.3."""
        if not isinstance(gal, GAL | AL):
            raise InputError(f"gal must be a GAL or an AL, not {gal!r}.")
        variance = non_negative("normal_variance", normal_variance)
        compatible(gal=gal._loc, normal_variance=variance)
        alpha, beta, rho, _ = gal._law
        ngal = cls(gal._loc / rho, variance / rho, alpha, beta, rho)
        # ρ · (loc/ρ) can round away from loc, which matters when the density has a spike there.
        ngal._loc = np.broadcast_to(gal._loc, ngal._loc.shape)
        return ngal

    def pdf(self, x: ArrayLike, *, method: Route = "inversion") -> Floats:
        """The density, by either of the paper's routes.

        For shapes from 0.05 to 10⁶, and up to 100 standard deviations out, the log density of both
        is within 2·10⁻⁸ of the mixture integral's.

        Args:
            x: The values.
            method: `"inversion"` inverts the characteristic function along a hyperbola through the
                saddle point, which avoids cancellation in the tails. `"convolution"` integrates
                the normal's density against the GAL's. It is about 200 times slower, serves as a
                check, and misses part of the spike at smaller shapes.
        """
        return np.exp(self.logpdf(x, method=method))

    def logpdf(self, x: ArrayLike, *, method: Route = "inversion") -> Floats:
        """The log density, by either route of `pdf`, accurate where the density underflows."""
        if method == "inversion":
            return super().logpdf(x)
        if method == "convolution":
            return self._law.evaluate(
                convolution.log_density,
                self._centred(x),
                at_infinity=-np.inf,
                batch=convolution.BATCH,
            )[()]
        raise InputError(f"method must be 'inversion' or 'convolution', not {method!r}.")
