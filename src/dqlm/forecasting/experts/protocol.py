"""What an expert is given, and what it gives."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.seasons import Season
from dqlm.kernels.experts import discount

LEVELS = np.array(
    [0.002, 0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.975, 0.99, 0.998]
)
"""The quantiles that are worked out. Any others are read off them."""
MEDIAN = len(LEVELS) // 2
TAILS = [3, 11]
"""The levels at which quantiles are judged, beside the median."""


@dataclass(frozen=True, eq=False)
class Working:
    """A batch of series inside its wrappers: transformed, and less what is known in advance."""

    z: Floats
    """(series, T), in units of a usual change. NaN is missing."""
    seasons: tuple[Season, ...]
    """They also cover the steps ahead."""
    tuned: int
    """What is fitted, and does not run step by step, sees only so many of the first steps."""


class Label(NamedTuple):
    """What one of an expert's forecasts is."""

    family: str
    """As `Forecast.weights` names it."""
    kind: str
    """As the combiner's prior knows it."""
    period: float = 0.0


def in_words(family: str) -> str:
    name, _, cycle = family.partition(" ")
    if name in ("season", "histogram") and cycle:
        cycle = f"{cycle} steps" if cycle[0].isdigit() else "a working day or a weekend"
        return f"the {'means' if name == 'season' else 'quantiles'} at the same point of {cycle}"
    words = {"mean": "recent means", "histogram": "recent quantiles", "analogue": "a like stretch"}
    return words.get(family, f"the {family}")


class Expert(Protocol):
    """It runs over a `Working` once, and records its state at each step. So it can forecast from
    any step as it would have then, which is how the combiner learns its worth."""

    @property
    def labels(self) -> list[Label]: ...

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        """(series, pairs, labels): the median at each target, from the values up to its origin.

        It is NaN where the expert has nothing to go on.
        """


def discounted(values: Floats, half_lives: Floats, previous: Ints | None = None) -> Floats:
    """Discounted means up to each step, (series, T + 1, half-lives). The last step is NaN.

    `values` is (series, T), or has a column for each half-life. With `previous`, each step goes on
    from the one that it names, and not from the one before.
    """
    values = np.ascontiguousarray(values if values.ndim == 3 else values[..., None])
    steps = values.shape[1]
    means = np.empty((len(values), steps + 1, len(half_lives)))
    means[:, -1] = np.nan
    previous = np.arange(-1, steps - 1) if previous is None else previous
    rates = 1 - 0.5 ** (1 / np.maximum(half_lives, 1e-3))
    discount(values, previous, rates, np.empty(steps + 1), means)
    return means
