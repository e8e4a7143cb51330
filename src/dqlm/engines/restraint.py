"""A check on the moving spread from the tails, which the median's likelihood cannot see.

Floods and outbreaks start in calm spells, so they are many times the spread. That multiple of the
large spread after one is absurd, all the more so once a logarithm is undone.
"""

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import filter as filtering
from dqlm.engines.filter import Filtered, MovingSpread
from dqlm.engines.residuals import widening
from dqlm.engines.space import Problem

_ALLOWED = 0.5
"""How far outside the record a one-step 0.01 or 0.99 quantile may get, over the record's range."""
_LEAST_BEYOND = 4
"""A short series is judged at milder quantiles, which have this many values beyond them."""
_WEAKENING = 0.7
_MOST_WEAKENINGS = 8


def _overshoot(filtered: Filtered, noise: MovingSpread, y: Floats) -> float:
    seen = ~np.isnan(y)
    y, mean, spread = y[seen], filtered.mean[0, seen], filtered.spread[0, seen]
    wider = widening(noise.typical * spread, filtered.variance[0, seen])
    tail = max(0.01, _LEAST_BEYOND / len(y))
    low, high = np.quantile((y - mean) / (spread * wider), [tail, 1 - tail])
    # The first steps, and those after a gap, are wide for another reason.
    width, least, most = spread * np.median(wider), y.min(), y.max()
    mean = np.clip(mean, least, most)
    beyond = max((mean + high * width).max() - most, least - (mean + low * width).min())
    return float(beyond / (most - least or 1.0))


def restrain(problem: Problem, noise: MovingSpread, y: Floats) -> tuple[MovingSpread, Filtered]:
    """Lower the spread's weight until the tails stay near the record y, wild values included.

    `problem` is the median's. Also return the filter's pass over it.
    """
    filtered = filtering.run(problem, noise)
    for _ in range(_MOST_WEAKENINGS):
        if not np.any(noise.weight) or _overshoot(filtered, noise, y) < _ALLOWED:
            break
        noise = noise._replace(weight=_WEAKENING * noise.weight)
        filtered = filtering.run(problem, noise)
    return noise, filtered
