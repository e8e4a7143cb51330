"""Far quantiles of values that are seen exactly, which come from their own excesses.

A mixture of normals ends as a normal, so it has neither a power law nor an end point. Beyond the
level `EDGE` on either side, the quantile is the law's at that edge plus a multiple of the edge's
distance from the median. The multiples are the data's, and generalised Pareto far out. They rise
with the level, so the quantiles stay in order.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dqlm import pareto
from dqlm.arrays import Floats

EDGE = 0.05
KNOTS = np.array([EDGE, 0.5, 1 - EDGE])
"""The levels that the law must give."""
_FEWEST = 100
"""With fewer values, too few lie beyond the edge to say more than the law does."""
_LOG_CHANCES = np.log(ndtr(np.linspace(-6, ndtri(EDGE), 45)))


class Tails(NamedTuple):
    multiples: Floats
    """(2, `_LOG_CHANCES`): below the median, and above it."""
    values: int

    @classmethod
    def of(cls, y: Floats, knots: Floats) -> "Tails | None":
        """`knots`, (3, T), has the law's quantiles at `KNOTS`."""
        count = int(np.count_nonzero(~np.isnan(y)))
        if count < _FEWEST:
            return None
        excesses = ((y - edge) / (edge - knots[1]) for edge in knots[::2])
        found = [pareto.top_quantiles(each, np.exp(_LOG_CHANCES)) for each in excesses]
        return cls(np.maximum(found, 0), count)

    def quantile(self, tau: float, knots: Floats, error: Floats | float = 0.0) -> Floats:
        """At a level beyond the edge. `error` is standard normal, for a draw of it.

        The number of values beyond a quantile is Poisson, which sets the error of the log level.
        """
        side = int(tau > 0.5)
        chance = min(tau, 1 - tau)
        log_chance = np.log(chance) + error / np.sqrt(self.values * chance + 1)
        multiple = np.interp(log_chance, _LOG_CHANCES, self.multiples[side])
        edge = knots[2 * side]
        return np.asarray(edge + multiple * (edge - knots[1]))


def is_far(tau: float) -> bool:
    return min(tau, 1 - tau) < EDGE - 1e-9
