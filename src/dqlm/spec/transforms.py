"""Increasing transforms of the data. Quantiles pass through them exactly."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.errors import InputError
from dqlm.spec import checks
from dqlm.spec.stated import Stated

_LARGEST_LOG = 690.0


@dataclass(frozen=True, repr=False)
class BoxCox(Stated):
    """The transform ((y + shift)^power − 1) / power.

    Args:
        power: At 0, the transform is log(y + shift).
        shift: What is added first, so that every value is positive.
    """

    power: float
    shift: float = 0.0

    def __post_init__(self) -> None:
        self._set(
            power=checks.number(self.power, "A BoxCox's power"),
            shift=checks.number(self.shift, "A BoxCox's shift"),
        )


@dataclass(frozen=True)
class Transform:
    """(y + shift)^power / divisor, or its log at power 0. A Box-Cox also subtracts `offset`."""

    name: str
    power: float = 1.0
    shift: float = 0.0
    divisor: float = 1.0
    offset: float = 0.0
    ceiling: float = math.inf
    """Below infinity, a log becomes the log odds of y's share of this."""

    @property
    def is_identity(self) -> bool:
        return self.name == "none"

    def outside(self, y: Floats) -> Bools:
        if self.is_identity:
            return np.zeros(y.shape, dtype=bool)
        return y + self.shift < 0 if self.power > 0 else y + self.shift <= 0

    def forward(self, y: Floats) -> Floats:
        """The transform, less its constant offset: subtracting it here would lose digits."""
        if self.is_identity:
            return y
        if self.ceiling < math.inf:
            return np.log(y / np.maximum(self.ceiling - y, 1e-9 * self.ceiling))
        if self.power == 0:
            return np.log1p(y) if self.shift == 1 else np.log(y + self.shift)
        return np.asarray((y + self.shift) ** self.power / self.divisor)

    def inverse(self, x: Floats) -> Floats:
        """Values past the transform's range map to the end of the data's."""
        if self.is_identity:
            return x
        if self.ceiling < math.inf:
            return np.asarray(self.ceiling * np.exp(-np.logaddexp(0, -x)))
        if self.power != 0:
            with np.errstate(divide="ignore"):
                x = np.log(np.maximum(x * self.divisor, 0.0)) / self.power
        x = np.minimum(x, _LARGEST_LOG)
        return np.expm1(x) if self.shift == 1 else np.exp(x) - self.shift

    def log_slope(self, y: Floats) -> Floats:
        if self.is_identity:
            return np.zeros(y.shape)
        base = y + self.shift
        # A root is infinitely steep at zero: use its slope halfway to the next value.
        least = np.min(base, where=base > 0, initial=np.inf)
        base = np.where(base == 0, least / 2 if np.isfinite(least) else 1.0, base)
        factor = self.power / self.divisor if self.power else 1.0
        return np.asarray((self.power - 1) * np.log(base) + np.log(factor))


_NAMED = {
    "none": Transform("none"),
    "log": Transform("log", power=0.0),
    "log1p": Transform("log1p", power=0.0, shift=1.0),
    "sqrt": Transform("sqrt", power=0.5),
}


def resolve(stated: Any) -> Transform:
    if isinstance(stated, BoxCox):
        power = stated.power
        return Transform(repr(stated), power, stated.shift, power or 1.0, power and 1 / power)
    if stated is None or (isinstance(stated, str) and stated in _NAMED):
        return _NAMED[stated or "none"]
    raise InputError(
        f"transform must be 'none', 'log', 'log1p', 'sqrt' or a BoxCox(power), not {stated!r}."
    )
