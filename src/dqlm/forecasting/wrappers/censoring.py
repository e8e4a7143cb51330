"""A value that is only a bound, such as sales in a stock-out, gives way to a draw from beyond it.

    z_t = m_t + s_t · logit u        u is uniform from expit((bound_t − m_t)/s_t) to 1

m_t is the one-step forecast, and s_t the scale of its recent errors. That is a step of stochastic
EM. It is slow where most values are bounds, so the censored likelihood first shifts m and widens s.
The mean beyond the bound would have no noise, and so would narrow the quantiles.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from dqlm.arrays import Floats
from dqlm.forecasting.experts.lag_regression import GOLDEN
from dqlm.forecasting.experts.protocol import discounted

_IDLE = 0.1
"""A bound that rules out less probability than this says too little, so its value stays missing."""
_HALF_LIFE = np.array([50.0])
_SHIFTS, _FACTORS = (
    each.ravel() for each in np.meshgrid([0, 0.25, 0.5, 1, 2, 3, 5, 8, 12], 1.4 ** np.arange(6))
)
"""In units of s, towards the bounds."""


class Bounds(NamedTuple):
    """(series, T), in working units."""

    sides: Floats
    """1 where the true value is at or above the one that was seen, −1 where below, and else 0."""
    seen: Floats
    edges: Floats
    """Where the possible values begin: half a count inside. At zero sales, −∞."""

    def less(self, effects: Floats) -> "Bounds":
        return Bounds(self.sides, self.seen - effects, self.edges - effects)


def _corrections(errors: Floats, sides: Floats) -> tuple[Floats, Floats]:
    """(series, 1): the posterior mode of the shift and the factor. `errors` are in units of s, and
    a censored value's is its bound's."""
    logs = np.tile(-_SHIFTS - np.log(_FACTORS), (len(errors), 1))
    towards = np.sign(sides.sum(axis=1, keepdims=True))
    for n, (shift, factor) in enumerate(zip(_SHIFTS, _FACTORS, strict=True)):
        x = (errors - towards * shift) / factor
        exact = log_expit(x) + log_expit(-x) - np.log(factor)
        logs[:, n] += np.nansum(np.where(sides, log_expit(-sides * x), exact), axis=1)
    best = logs.argmax(axis=1, keepdims=True)
    return towards * _SHIFTS[best], _FACTORS[best]


def drawn(z: Floats, bounds: Bounds, one_step: Callable[[Floats], Floats], tuned: int) -> Floats:
    """z with new draws, given the forecasts that its present ones lead to."""
    sides = bounds.sides
    m = one_step(z)
    sizes = np.ones(z.shape)
    sizes[:, 1:] = discounted(np.abs(z - m), _HALF_LIFE)[:, :-2, 0]
    # The logistic law's mean absolute error is s · log 4. A usual change is 1.
    s = np.nan_to_num(sizes, nan=1) / np.log(4) + 1e-9
    # A wild error counts as a large one.
    errors = ((np.where(sides, bounds.edges, z) - m) / s).clip(-8, 8)
    shift, factor = _corrections(errors[:, :tuned], sides[:, :tuned])
    m = m + shift * s
    s = factor * s
    with np.errstate(invalid="ignore"):
        x = np.nan_to_num(sides * (bounds.edges - m) / s, nan=-np.inf).clip(-30, 1e9)
    # Evenly spread numbers stand for random ones, so that a result repeats.
    v = 0.01 + 0.98 * ((0.5 + GOLDEN * ((sides != 0).cumsum(axis=1) - 1)) % 1)
    logits = np.log(expit(x) + expit(-x) * v) - log_expit(-x) - np.log1p(-v)
    beyond = sides * np.maximum(sides * m + s * logits, sides * bounds.seen)
    return np.where(sides == 0, z, np.where(expit(x) < _IDLE, np.nan, beyond))
