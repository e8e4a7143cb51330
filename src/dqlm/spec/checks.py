"""Checks on stated numbers. Each returns the value in its working type."""

import math
import numbers
from typing import Any

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError

_MOST_STEPS_AHEAD = 100_000


def number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, what: str) -> float:
    if number(value, what) <= 0:
        raise InputError(f"{what} must be positive, not {value!r}.")
    return float(value)


def fraction(value: Any, what: str) -> float:
    if not 0 < number(value, what) <= 1:
        raise InputError(f"{what} must be above 0 and at most 1, not {value!r}.")
    return float(value)


def whole(value: Any, what: str, least: int = 1, most: float = math.inf) -> int:
    if number(value, what) != int(value) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise InputError(f"{what} must be at most {most:,}, not {int(value):,}.")
    return int(value)


def horizon(value: Any) -> int:
    return whole(value, "The horizon", most=_MOST_STEPS_AHEAD)


def one_of(value: Any, what: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise InputError(f"{what} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def array(value: Any, what: str) -> Floats:
    """A read-only copy, so that a model cannot change after it is made."""
    try:
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of them, not {value!r}.") from None
    if result.size == 0 or not np.isfinite(result).all():
        raise InputError(f"{what} must hold finite numbers.")
    result.setflags(write=False)
    return result


def variance(value: Any, what: str) -> Floats:
    """A variance, the diagonal of a variance matrix, or the whole matrix."""
    result = array(value, what)
    if result.ndim > 2 or (result.ndim == 2 and result.shape[0] != result.shape[1]):
        raise InputError(f"{what} must be a number, a diagonal or a square matrix.")
    diagonal = np.diag(result) if result.ndim == 2 else result
    if (diagonal < 0).any():
        raise InputError(f"{what} must be positive semi-definite, but has a negative variance.")
    if result.ndim == 2:
        # Judged as correlations, because states can differ in size by many orders.
        sd = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        correlation = result / np.outer(sd, sd)
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-9):
            raise InputError(f"{what} must be symmetric and positive semi-definite.")
        if np.linalg.eigvalsh(correlation)[0] < -1e-9 or result[diagonal == 0].any():
            raise InputError(
                f"{what} must be positive semi-definite, but its covariances are too large "
                "for its variances."
            )
        result = array((result + result.T) / 2, what)
    return result


def quantiles(levels: Any) -> tuple[float, ...]:
    """Sorted, distinct levels, rounded so that 0.15000000000000002 is 0.15."""
    try:
        values = np.array(levels, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise InputError(f"Quantiles must be numbers between 0 and 1, not {levels!r}.") from None
    if values.size == 0:
        raise InputError("State at least one quantile, such as 0.5 for the median.")
    for level in values.round(10):
        if not 0 < level < 1:
            hint = f" For {level:g}%, write {level / 100:g}." if 1 < level < 100 else ""
            raise InputError(f"A quantile must lie strictly between 0 and 1, not {level:g}.{hint}")
    return tuple(sorted(set(values.round(10).tolist())))


def seed(value: Any) -> int | None:
    if value is not None and (not isinstance(value, numbers.Integral) or int(value) < 0):
        raise InputError(f"A seed must be a whole number of at least 0, not {value!r}.")
    return None if value is None else int(value)
