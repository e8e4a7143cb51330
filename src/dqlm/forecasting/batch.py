"""Series that share a model and a calendar, as arrays. A single series is a batch of one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.spec.blocks import Window
from dqlm.spec.terms import Term
from dqlm.spec.transforms import Transform


@dataclass(frozen=True, eq=False)
class Batch:
    terms: tuple[Term, ...]
    transform: Transform | None
    """The stated one."""
    y: Floats
    """(series, T), in the user's units. NaN is missing."""
    is_signed: Bools
    is_discrete: Bools
    """Those two are (series, 1)."""
    windows: Sequence[Window]
    """Each series' regressors, on those steps and on any ahead. All have the same times."""
    bounds: Floats
    """(series, 2): the stated ones."""
    censored: str | None = None
    indicators: tuple[str, ...] = ()
    """Those two name columns that hold only a stand-in on the steps ahead."""

    @property
    def window(self) -> Window:
        return self.windows[0]

    def column(self, name: str) -> Floats:
        return np.array([window.columns[name] for window in self.windows])

    @cached_property
    def sides(self) -> Floats:
        """(series, T): 1 where y is only a lower bound, −1 where an upper one, and else 0."""
        sides = np.zeros(self.y.shape)
        if len(self.terms) > 1:  # Effects would leave a pattern in values that are held at a bound.
            sides += 1.0 * (self.y >= self.bounds[:, 1:]) - (self.y <= self.bounds[:, :1])
        if self.censored is not None:
            sides = np.where(self.column(self.censored)[:, : self.y.shape[1]], 1.0, sides)
        seen = self.y == self.y
        # With nothing but bounds, those are all that there is to go on.
        return np.asarray(sides * seen * (seen & (sides == 0)).any(axis=1, keepdims=True))

    def rows(self, index: Ints) -> "Batch":
        arrays = {n: getattr(self, n)[index] for n in ("y", "is_signed", "is_discrete", "bounds")}
        return replace(self, **arrays, windows=[self.windows[n] for n in index])

    def steps(self, start: int, stop: int) -> "Batch":
        """Only these steps, with none ahead."""
        windows = [each.part(each.start + start, each.start + stop) for each in self.windows]
        return replace(self, y=self.y[:, start:stop], windows=windows)


def known_mean(values: Floats) -> Floats:
    """Along the last axis, which is kept. It is 0 where every value is NaN."""
    seen = values == values
    counts = np.maximum(seen.sum(axis=-1, keepdims=True), 1)
    return np.asarray(np.where(seen, values, 0.0).sum(axis=-1, keepdims=True) / counts)


def last_seen(values: Floats) -> Ints:
    """For each step, the latest one up to it that has a value, or −1."""
    return np.maximum.accumulate(np.where(values == values, np.arange(values.shape[-1]), -1), -1)


def changes(values: Floats) -> Floats:
    """Each value less the one that was seen before it."""
    return values[:, 1:] - np.take_along_axis(values, last_seen(values)[:, :-1].clip(0), 1)


def sample_quantiles(values: Floats, levels: Floats | float) -> Floats:
    """Along the last axis, of the values that are not NaN: the one at each level's rank."""
    counts = (values == values).sum(axis=-1, keepdims=True)
    return np.take_along_axis(np.sort(values), (levels * counts).astype(np.int64), -1)
