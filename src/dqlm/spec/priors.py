"""Priors for the initial state, the evolution variance and the noise scale.

Stated numbers are in the units of the transformed data.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dqlm.errors import InputError
from dqlm.spec import checks
from dqlm.spec.stated import Stated


@dataclass(frozen=True, repr=False, eq=False)
class Normal(Stated):
    """A normal prior, for `initial` or an event's `effect`.

    Args:
        mean: One number for all states, or one for each.
        variance: One number for all states, one for each, or their matrix.
    """

    mean: ArrayLike
    variance: ArrayLike

    def __post_init__(self) -> None:
        self._set(
            mean=checks.array(self.mean, "A Normal's mean"),
            variance=checks.variance(self.variance, "A Normal's variance"),
        )


@dataclass(frozen=True, repr=False)
class Discount(Stated):
    """Evolution that keeps a share of the state's precision at each step.

    W_t comes from one pass of the filter and is then held, so that every engine fits one model.
    Where the data are silent for long, it fades once a state is far vaguer than a vague prior.

    Args:
        factor: That share, above 0 and at most 1, such as 0.95.
        per_sweep: Whether the sampler recomputes W_t inside each sweep, as the paper does.
    """

    factor: float
    per_sweep: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._set(factor=checks.fraction(self.factor, "A discount factor"))


@dataclass(frozen=True, repr=False, eq=False)
class InverseWishart(Stated):
    """An inverse Wishart prior on one constant W, with the mean scale / (df − states − 1).

    Args:
        df: The degrees of freedom, above the number of states less one.
        scale: A variance, a diagonal or a positive definite matrix.
    """

    df: float
    scale: ArrayLike

    def __post_init__(self) -> None:
        scale = checks.variance(self.scale, "An InverseWishart's scale")
        if (np.linalg.eigvalsh(scale) if scale.ndim == 2 else scale).min() <= 0:
            raise InputError("An InverseWishart's scale must be positive definite.")
        self._set(df=checks.positive(self.df, "An InverseWishart's df"), scale=scale)


@dataclass(frozen=True, repr=False)
class HalfCauchy(Stated):
    """A half-Cauchy prior on the standard deviation of each moving state's innovations.

    W is diagonal, and a Fourier season's states share one variance.

    Args:
        scale: The prior's median, in the units of the transformed data.
    """

    scale: float

    def __post_init__(self) -> None:
        self._set(scale=checks.positive(self.scale, "A HalfCauchy's scale"))


@dataclass(frozen=True, repr=False)
class InverseGamma(Stated):
    """An inverse gamma prior on a constant σ.

    Args:
        shape: Half the paper's n_φ.
        scale: Half the paper's s_φ, in the units of the transformed data.
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        self._set(
            shape=checks.positive(self.shape, "An InverseGamma's shape"),
            scale=checks.positive(self.scale, "An InverseGamma's scale"),
        )


@dataclass(frozen=True, repr=False)
class DiscountedScale(Stated):
    """A σ that varies with time, by West and Harrison's gamma-beta model for 1/σ.

    Only `method="mcmc"` fits it. σ does not move at a missing step.

    Args:
        factor: The share of what is known of σ that each step keeps, such as 0.95.
        initial: The prior on σ before the first step. Left out, it is vague.
    """

    factor: float
    initial: InverseGamma | None = None

    def __post_init__(self) -> None:
        self._set(factor=checks.fraction(self.factor, "A DiscountedScale's factor"))
        if not isinstance(self.initial, InverseGamma | None):
            raise InputError(f"initial must be an InverseGamma, not {self.initial!r}.")


Evolution: TypeAlias = ArrayLike | Discount | InverseWishart | HalfCauchy
Degrees: TypeAlias = float | Literal["learn"]
Scale: TypeAlias = float | InverseGamma | DiscountedScale


def state_priors(evolution: Any, evolution_df: Any, initial: Any) -> dict[str, Any]:
    """Check the three arguments that a model and a component share."""
    if isinstance(evolution, Stated | str) and not isinstance(
        evolution, Discount | InverseWishart | HalfCauchy
    ):
        raise InputError(
            "evolution must be a variance, a Discount, an InverseWishart or a HalfCauchy, "
            f"not {evolution!r}."
        )
    if not isinstance(evolution, Stated | None):
        evolution = checks.variance(evolution, "The evolution variance W")
    if evolution_df is not None and not (isinstance(evolution_df, str) and evolution_df == "learn"):
        evolution_df = checks.positive(evolution_df, "evolution_df, unless it is 'learn',")
    if not isinstance(initial, Normal | None):
        raise InputError(f"initial must be a Normal(mean, variance), not {initial!r}.")
    return {"evolution": evolution, "evolution_df": evolution_df, "initial": initial}


def checked_scale(scale: Any) -> Scale | None:
    if isinstance(scale, InverseGamma | DiscountedScale | None):
        return scale
    return checks.positive(scale, "scale, unless it is an InverseGamma or a DiscountedScale,")
