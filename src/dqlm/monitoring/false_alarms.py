"""How often a rule raises an alert while nothing changes.

A cycle is the wait for k breaches in a row, which open an alert, and then for k steps in a row
without one, which close it. The rate is one over a cycle's mean length.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from dqlm.arrays import Floats

_NODES = np.linspace(-6.0, 6.0, 81)
_RAREST = 1e-9
"""Rarer alerts would leave the equations too few digits."""
_STRIDE = 0.2


def independent_rate(chance: float, sustained: int) -> float:
    """Alerts a step, if each step breaches independently with that chance."""

    def wait(chance: float) -> float:
        run = max(chance**sustained, 1e-300)
        return (1 - run) / ((1 - chance) * run)

    return 1 / (wait(chance) + wait(1 - chance))


def _wait(counted: Floats, other: Floats, sustained: int) -> tuple[Floats, Floats]:
    """From each node: where the first run of `sustained` counted steps ends, and its mean time.

    `counted` and `other` split the chain's transition matrix by the kind of step.
    """
    run, visits = np.eye(len(counted)), np.zeros_like(counted)
    for _ in range(sustained):
        visits, run = visits + run, run @ counted
    tries = np.eye(len(counted)) - visits @ other
    solved = np.linalg.solve(tries, np.column_stack([run, visits.sum(axis=1)])).astype(float)
    return solved[:, :-1], solved[:, -1]


@lru_cache(maxsize=4096)
def correlated_rate(z: float, correlation: float, share: float, sustained: int) -> float:
    """Alerts a step for a threshold z, on standard normal errors of which `share` is an AR(1).

    The autoregression is put on a grid, which makes it a Markov chain.
    """
    moves = np.exp(-0.5 * (_NODES - correlation * _NODES[:, None]) ** 2 / (1 - correlation**2))
    moves /= moves.sum(axis=1, keepdims=True)
    passes = ndtr((math.sqrt(share) * _NODES - z) / math.sqrt(1 - share))
    breach, calm = moves * passes, moves * (1 - passes)
    if np.exp(-0.5 * _NODES**2) @ np.linalg.matrix_power(breach, sustained).sum(axis=1) < _RAREST:
        return 0.0
    opens, rise = _wait(breach, calm, sustained)
    closes, fall = _wait(calm, breach, sustained)
    start = np.linalg.matrix_power(opens @ closes, 16)[len(_NODES) // 2]
    return float(1 / (start @ (rise + opens @ fall)))


def matching_score(
    rate: float, least: float, correlation: float, share: float, sustained: int
) -> float:
    """The z, at least `least`, at which `correlated_rate` is `rate`."""
    z, target, before = least, max(rate, 100 * _RAREST), None
    while (found := correlated_rate(z, correlation, share, sustained)) > target:
        z, before = z + _STRIDE, found
    if before is None or not found:
        return z
    return z - _STRIDE * math.log(target / found) / math.log(before / found)
