"""The times of the week at which a series is always zero: nights, Sundays, a solar panel's dark.

Each time has a CUSUM of the log likelihood ratio of "closed" against "zero as often as the times
that do open". So zeros in a series that is mostly zeros prove little, and a stock-out nothing.
"""

import numpy as np

from dqlm.arrays import Bools, Ints
from dqlm.series.clock import Clock
from dqlm.spec.blocks import Window

_CYCLES = 60
_EVIDENCE = 8.0
"""The log likelihood ratio at which a time counts as closed."""
_EXCEPTION = 0.03
"""The chance of a value at a time that is closed."""


def _closed(zero: Bools, other: Bools, period: int, end: int) -> Bools:
    count = min(len(zero) // period, _CYCLES)
    zero, other = (each[len(each) - count * period :].reshape(-1, period) for each in (zero, other))
    opens, values = other.any(axis=0), other.sum(axis=1)
    zeros = zero[:, opens].sum(axis=1)
    overall = zero.sum() / max(zero.sum() + other.sum(), 1)
    chance = np.clip((zeros + 2 * overall) / (zeros + values + 2), _EXCEPTION, 1 - _EXCEPTION)
    ratios = zero * np.log((1 - _EXCEPTION) / chance)[:, None]
    ratios += other * np.log(_EXCEPTION / (1 - chance))[:, None]
    score = np.zeros(period)
    for row in ratios[values > 0]:
        score = np.clip(score + row, 0, _EVIDENCE - 1.5 * np.log(_EXCEPTION))  # Two values reopen.
    return np.roll(score > _EVIDENCE, end)


def find_closures(
    zero: Bools, seen: Bools, clock: Clock, slots: Ints, usual: tuple[int, ...] = ()
) -> tuple[int, ...]:
    """The slots of the week that are closed, from flags for the steps at these slots.

    Those that are `usual` in its panel are closed until the series has opened at them.
    """
    closed = np.zeros(clock.per_week, dtype=bool)
    end = int(slots[-1]) + 1
    flags = np.zeros((2, end - slots[0]), dtype=bool)
    flags[:, slots - slots[0]] = zero, seen & ~zero
    for period in dict.fromkeys([clock.cycle, clock.per_week]):
        zeros, others = flags & ~closed[np.arange(slots[0], end) % clock.per_week]
        closed |= np.resize(_closed(zeros, others, period, end), len(closed))
    if len(opened := slots[: len(seen)][seen & ~zero] % clock.per_week):
        closed[np.setdiff1d(np.array(usual, np.int64), opened)] = True
    return tuple(np.flatnonzero(closed).tolist())


def closed_steps(closed: tuple[int, ...], window: Window) -> Bools:
    if not closed or (clock := Clock.of(window.calendar)) is None:
        return np.zeros(window.stop - window.start, dtype=bool)
    return np.isin(clock.slots(window.calendar, window.start, window.stop) % clock.per_week, closed)
