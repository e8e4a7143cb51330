"""A series that has never fallen is forecast by its increments, which are then added up."""

import numpy as np
from scipy.special import ndtri

from dqlm.arrays import Bools, Floats
from dqlm.forecasting.batch import changes
from dqlm.forecasting.copula import Copula
from dqlm.forecasting.distribution import TABLED

_RISES = 24
_SHARES = np.diff([0, *(TABLED[1:] + TABLED[:-1]) / 2, 1])
"""The probability that each level stands for."""


def are_running_totals(y: Floats) -> Bools:
    return ~(changes(y) < 0).any(axis=1) & ((np.diff(y) > 0).sum(axis=1) >= _RISES)


def increments(y: Floats) -> Floats:
    return np.diff(y, prepend=np.nan)


def added_up(table: Floats, copula: Copula) -> Floats:
    """From each step's quantiles at `TABLED` to those of the sums of the first 1, 2, … steps.

    If the steps moved as one, their quantiles would add. The sum has that shape, narrowed to the sd
    that the copula gives it, and nearer the normal the more it is narrowed.
    """
    means = (table * _SHARES).sum(axis=1, keepdims=True)
    sd = np.sqrt(((table - means) ** 2 * _SHARES).sum(axis=1)) + 1e-300
    total_sd = copula.sd_of_sums(sd)[:, None]
    share = np.minimum(total_sd / sd.cumsum()[:, None], 1)
    shape = share * share * (table - means).cumsum(axis=0) + (1 - share) * total_sd * ndtri(TABLED)
    sums = np.vstack([table[:1], (means.cumsum(axis=0) + shape)[1:]])
    return np.maximum.accumulate(sums.clip(0))
