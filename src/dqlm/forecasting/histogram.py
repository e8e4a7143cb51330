"""A series' own discounted history, as a second forecast of one that has zeros.

A location and a scale describe such data badly: the zeros do not move, and the rest is one long
tail. The histogram's weight grows with the share of zeros, and with how much lower its loss is.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints, median
from dqlm.engines.outliers import run_lengths
from dqlm.kernels import histogram as kernel
from dqlm.settings import Settings, kernel_constants

SIZES = np.concatenate([np.arange(25.0), np.ceil(24 * 1.25 ** np.arange(1, 73))])
"""Bin n holds the values above SIZES[n − 1] bin widths, up to SIZES[n]. Bin 0 holds the zeros."""
SCORED_LEVELS = (0.25, 0.5, 0.75, 0.9, 0.97)


@dataclass(frozen=True)
class DiscountedHistogram:
    unit: float
    """The width of the first bins. 0 stands for counts, whose bins run from each to the next."""
    counts: Floats
    """(2, bins): with a short memory and with a long one."""
    running: Floats
    """The other forecast's discounted pinball loss, this one's, and the short memory's share."""
    run: int = 0
    """The latest values in a row that were not zero."""

    @classmethod
    def empty(cls, continuous: Floats, discrete: bool, settings: Settings) -> "DiscountedHistogram":
        unit = 0.0 if discrete else median(continuous[continuous > 0]) / 6
        return cls(unit, np.zeros((2, len(SIZES))), np.array([0, 0, settings.histogram_share]))

    def advance(
        self,
        continuous: Floats,
        levels: tuple[float, ...],
        other: Floats,
        scored: Bools,
        settings: Settings,
    ) -> tuple["DiscountedHistogram", Floats]:
        """Take in the values. `other` is their one-step quantiles at `SCORED_LEVELS` and then at
        `levels`, and the losses count the `scored` steps. Also return the average at `levels`."""
        seen = continuous == continuous
        above = continuous[seen] > (0.0 if self.unit else 1.0)
        runs = np.append(self.run, run_lengths(above, self.run))
        after = replace(
            self, counts=self.counts.copy(), running=self.running.copy(), run=int(runs[-1])
        )
        average, count = other.copy(), len(SCORED_LEVELS)
        every, runs = np.array(SCORED_LEVELS + levels), runs[np.cumsum(seen) - seen]
        after.blend(continuous, every, count * scored, runs, average, settings)
        return after, average[:, count:]

    def predict(self, levels: Floats, settings: Settings) -> tuple[float, Floats]:
        """The histogram's weight, and its quantiles times that weight, at every step ahead."""
        weighted = np.zeros((1, len(levels)))
        step = np.full(1, np.nan), levels, np.zeros(1, np.int64), np.full(1, self.run)
        return self.blend(*step, weighted, settings), weighted

    def blend(
        self, y: Floats, levels: Floats, scored: Ints, runs: Ints, Q: Floats, settings: Settings
    ) -> float:
        edges = np.append(0.0, SIZES * self.unit if self.unit else SIZES + 1)
        constants, state = kernel_constants(kernel.Constants, settings), (self.counts, self.running)
        return kernel.blend(
            y, levels, scored, runs, edges, SIZES, constants, *state, Q, np.empty(len(SIZES))
        )
