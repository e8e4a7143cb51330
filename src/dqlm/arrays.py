"""Names for the array types used throughout, and a few short cuts."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


@lru_cache(maxsize=4)
def _scattered(count: int) -> Floats:
    return np.sort(np.arange(count) * (5**0.5 - 1) / 2 % 1)


def thinned(values: NDArray[Any], most: int = 4_000) -> NDArray[Any]:
    """At most so many values, in order, scattered by the golden ratio so as to follow no season."""
    return (
        values[(_scattered(most) * len(values)).astype(np.int64)] if len(values) > most else values
    )


def evenly(count: int, most: int) -> list[int]:
    """At most so many of `count` positions, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def central(levels: Iterable[float]) -> float:
    """The quantile nearest the median."""
    return min(levels, key=lambda tau: abs(tau - 0.5))


def median(values: Floats) -> float:
    """Of values without NaN. On a short series, np.median spends ten times as long on set-up."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
