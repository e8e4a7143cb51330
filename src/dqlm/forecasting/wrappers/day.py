"""The times of day, each of which has its own level and its own coefficients."""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import discounted
from dqlm.forecasting.seasons import Season
from dqlm.forecasting.wrappers import ridge
from dqlm.series.clock import Clock
from dqlm.spec.blocks import Window


class Day(NamedTuple):
    """Each step's bin of the day, and the step before it at its time of day."""

    per_day: int
    bins: Ints
    previous: Ints

    @classmethod
    def of(cls, window: Window) -> "Day":
        clock = Clock.of(window.calendar)
        steps = window.stop - window.start
        if clock is None or clock.per_day == 1:
            return cls(1, np.zeros(steps, np.int64), np.arange(-1, steps - 1))
        day = Season.of(clock.per_day, window)
        bins = day.slots % day.length * ridge.bin_count(day.length) // day.length
        return cls(day.length, bins, day.previous)

    def errors(self, rows: Floats, half_life: float) -> Floats:
        """Each row less the level before it. A row that ends in NaN does not move the level."""
        half_lives = np.full(rows.shape[1], half_life)
        return rows - discounted(rows[None], half_lives, self.previous)[0, self.previous]

    def sums(self, rows: Floats, weights: Floats) -> Floats:
        members = (self.bins == n for n in range(ridge.bin_count(self.per_day)))
        return np.array([ridge.gram(rows[own], weights[own]) for own in members])

    def fitted(self, X: Floats, beta: Floats) -> Floats:
        return X @ beta[0] if len(beta) == 1 else np.einsum("tk,tk->t", X, beta[self.bins])
