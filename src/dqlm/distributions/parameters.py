"""Checks on the distributions' parameters, which are arrays."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dqlm.arrays import Bools, Floats
from dqlm.errors import InputError


def checked(name: str, value: ArrayLike, rule: str, obeys: Callable[[Floats], Bools]) -> Floats:
    """A private copy of `value` as floats, all finite and obeying the rule."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of them, not {value!r}.") from None
    bad = array[~(np.isfinite(array) & obeys(array))]
    if bad.size:
        raise InputError(f"{name} must be {rule}, not {bad[0]:g}.")
    return array


def level(tau: ArrayLike) -> Floats:
    return checked("tau", tau, "strictly between 0 and 1", lambda p: (p > 0) & (p < 1))


def finite(name: str, value: ArrayLike) -> Floats:
    return checked(name, value, "finite", np.isfinite)


def positive(name: str, value: ArrayLike) -> Floats:
    return checked(name, value, "positive and finite", lambda x: x > 0)


def non_negative(name: str, value: ArrayLike) -> Floats:
    return checked(name, value, "finite and not negative", lambda x: x >= 0)


def compatible(**parameters: Floats) -> dict[str, Floats]:
    try:
        np.broadcast_shapes(*(value.shape for value in parameters.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in parameters.items())
        raise InputError(f"These parameters do not broadcast together: {shapes}.") from None
    return parameters
