"""SciPy's methods for a frozen distribution, written once for a location plus a `Law`.

A family supplies those, and overrides the private methods where it has a closed form.
"""

import math
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqlm.arrays import Floats
from dqlm.distributions import inversion
from dqlm.distributions.law import Law
from dqlm.distributions.parameters import checked
from dqlm.errors import InputError

Complexes: TypeAlias = NDArray[np.complex128]


class Distribution:
    """The methods of SciPy's frozen distributions.

    Parameters and arguments broadcast, and scalars in give a scalar out. A bad parameter raises
    `InputError`, which is a `ValueError`.
    """

    def __init__(self, loc: Floats, law: Law, parameters: dict[str, Floats]) -> None:
        loc, *rest = np.broadcast_arrays(loc, *law)
        self._loc: Floats = loc
        self._law = Law(*rest)
        self._parameters = parameters

    def __repr__(self) -> str:
        shown = (
            f"{name}={np.array2string(value, separator=', ') if value.ndim else value.item()}"
            for name, value in self._parameters.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def pdf(self, x: ArrayLike) -> Floats:
        """The density."""
        return np.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> Floats:
        """The log density, accurate even where the density underflows."""
        return self._log_density(self._law, self._centred(x))[()]

    def cdf(self, x: ArrayLike) -> Floats:
        """P(Y ≤ x)."""
        return -np.expm1(self._log_survival(self._law, self._centred(x))) + 0.0  # never −0.0

    def sf(self, x: ArrayLike) -> Floats:
        """P(Y > x), accurate even where 1 − cdf(x) rounds to zero."""
        return np.exp(self._log_survival(self._law, self._centred(x)))

    def ppf(self, q: ArrayLike) -> Floats:
        """The quantile function. As in SciPy, it is NaN outside [0, 1]."""
        q = np.asarray(q, dtype=float)
        inner = self._loc + self._quantile(np.where((q > 0) & (q < 1), q, np.nan))
        return np.select([q == 0, q == 1], [-np.inf, np.inf], inner)[()]

    def interval(self, confidence: ArrayLike) -> tuple[Floats, Floats]:
        """The equal-tailed interval that holds this share of the probability."""
        share = checked("confidence", confidence, "from 0 to 1", lambda p: (p >= 0) & (p <= 1))
        return self.ppf((1 - share) / 2), self.ppf((1 + share) / 2)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> Floats:
        """Random draws.

        Args:
            size: The shape of the result. Left out, it is the parameters'.
            random_state: A seed, a `Generator` or a `RandomState`.
        """
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng: Any = random_state if is_legacy else np.random.default_rng(random_state)
        try:
            alpha, beta, shape, normal_variance = (
                np.broadcast_to(parameter, self._loc.shape if size is None else size)
                for parameter in self._law
            )
        except ValueError:
            raise InputError(
                f"size {size} cannot hold parameters of shape {self._loc.shape}."
            ) from None
        gammas = rng.standard_gamma(shape) / alpha - rng.standard_gamma(shape) / beta
        draws = self._loc + gammas + rng.normal(0, np.sqrt(normal_variance))
        return self._with_other_parts(draws, rng)

    def _with_other_parts(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """For a family that adds a variable to its law."""
        return draws

    def cf(self, s: ArrayLike) -> Complexes:
        """The characteristic function, E exp(isY), for real s."""
        t = 1j * np.asarray(s, dtype=float)
        alpha, beta, shape, normal_variance = self._law
        gammas = np.log(1 - t / alpha) + np.log(1 + t / beta)
        exponent: Complexes = t * (self._loc + normal_variance * t / 2) - shape * gammas
        return np.exp(exponent)

    def mean(self) -> Floats:
        """The mean."""
        return self._loc + self._cumulant(1)

    def var(self) -> Floats:
        """The variance."""
        return self._cumulant(2)

    def std(self) -> Floats:
        """The standard deviation."""
        return np.sqrt(self.var())

    def stats(self, moments: str = "mv") -> Floats | tuple[Floats, ...]:
        """Any of the mean (m), variance (v), skewness (s) and excess kurtosis (k).

        As in SciPy, they come in that order, and one alone is not put in a tuple.
        """
        if not moments or set(moments) - set("mvsk"):
            raise InputError(f"moments must be letters from 'mvsk', not {moments!r}.")
        values = {
            "m": self.mean(),
            "v": self.var(),
            "s": self._cumulant(3) / self.std() ** 3,
            "k": self._cumulant(4) / self.var() ** 2,
        }
        chosen = tuple(value for letter, value in values.items() if letter in moments)
        return chosen[0] if len(chosen) == 1 else chosen

    def moment(self, order: int) -> Floats:
        """The raw moment E Yⁿ of this order."""
        if not isinstance(order, Integral) or order < 0:
            raise InputError(f"order must be a whole number, 0 or more, not {order!r}.")
        cumulants = [self.mean(), *(self._cumulant(n) for n in range(2, order + 1))]
        raw: list[Floats] = [np.ones(self._loc.shape)]
        for n in range(order):
            terms = [float(math.comb(n, k)) * cumulants[k] * raw[n - k] for k in range(n + 1)]
            raw.append(np.sum(terms, axis=0))
        return raw[order][()]

    def _cumulant(self, order: int) -> Floats:
        return self._law.cumulant(order)

    def _centred(self, x: ArrayLike) -> Floats:
        points: Floats = np.asarray(x, dtype=float)
        return points - self._loc

    @staticmethod
    def _log_density(law: Law, x: Floats) -> Floats:
        return law.evaluate(inversion.log_density, x, at_infinity=-np.inf)

    @staticmethod
    def _log_survival(law: Law, x: Floats) -> Floats:
        value = law.evaluate(inversion.log_survival, x, at_infinity=-np.inf)
        return np.where(x == -np.inf, 0.0, value)

    def _quantile(self, q: Floats) -> Floats:
        return self._law.evaluate(_bisect_quantile, q, at_infinity=np.nan)


def _bisect_quantile(law: Law, q: Floats) -> Floats:
    """Bisect on a signed log scale, which resolves both a far tail and a spike at zero."""
    target = np.log1p(-q)
    unit = 1e-100 * np.sqrt(law.cumulant(2))
    v, jump = np.zeros_like(q), 128.0  # unit · sinh(256) is 1e11 standard deviations
    for _ in range(54):
        v += jump * np.sign(inversion.log_survival(law, unit * np.sinh(v)) - target)
        jump /= 2
    return unit * np.sinh(v)
