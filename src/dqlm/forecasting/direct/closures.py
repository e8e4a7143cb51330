"""The times of the week at which a series is always zero: nights, Sundays, a solar panel's dark.

Each time has a CUSUM of the log likelihood ratio of "closed" against "zero as often as the times
that do open". So zeros in a series that is mostly zeros prove little, and a stock-out nothing.
"""

import numpy as np

from dqlm.arrays import Bools
from dqlm.series.clock import Clock
from dqlm.settings import Settings

_CYCLES = 60
_EXCEPTION = 0.03
"""The chance of a value at a time that is closed."""


def _closed(zero: Bools, other: Bools, period: int, end: int, evidence: float) -> Bools:
    count = min(len(zero) // period, _CYCLES)
    zero, other = (each[len(each) - count * period :].reshape(-1, period) for each in (zero, other))
    opens, values = other.any(axis=0), other.sum(axis=1)
    zeros, overall = zero[:, opens].sum(axis=1), zero.sum() / max(zero.sum() + other.sum(), 1)
    chance = np.clip((zeros + 2 * overall) / (zeros + values + 2), _EXCEPTION, 1 - _EXCEPTION)
    ratios = zero * np.log((1 - _EXCEPTION) / chance)[:, None]
    ratios += other * np.log(_EXCEPTION / (1 - chance))[:, None]
    score = np.zeros(period)
    for row in ratios[values > 0]:
        score = np.clip(score + row, 0, evidence - 1.5 * np.log(_EXCEPTION))  # Two values reopen.
    return np.roll(score > evidence, end)


def find_closures(zero: Bools, seen: Bools, clock: Clock, end: int, settings: Settings) -> Bools:
    """For each slot of the week. The flags are those of the slots up to `end`."""
    closed = np.zeros(clock.per_week, dtype=bool)
    if zero.any():
        for period in {clock.cycle: None, clock.per_week: None}:
            left = seen & ~closed[np.arange(end - len(seen), end) % clock.per_week]
            found = _closed(zero & left, ~zero & left, period, end, settings.closure_evidence)
            closed |= np.resize(found, len(closed))
    return closed
