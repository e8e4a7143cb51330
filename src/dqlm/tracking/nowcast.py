"""What a fresh report will come to, from how earlier reports of the same age were revised."""

import math

import numpy as np

from dqlm.arrays import Floats

REVISIONS = 16
"""How many are kept for each age. Reporting habits change, so older ones mislead."""
_FEWEST = 3
_BAND = (0.1, 0.9)


def nowcast(report: float, revisions: Floats) -> tuple[float, float, float]:
    """The estimate, and an 80% band. `revisions` has rows of a report and its final value.

    The estimate takes the median ratio of the two, weighted to the larger counts, and moved up to a
    standard error towards no change. Until revisions have been seen, a report is a lower bound.
    """
    known = revisions[~np.isnan(revisions).any(axis=1)]
    if math.isnan(report) or len(known) < _FEWEST:
        return report, report, report + math.inf
    every = np.append(known, report)
    is_whole = bool((every == np.round(every)).all())
    shift = 0.5 * is_whole
    is_ratio = bool((every + shift > 0).all())
    if is_ratio:
        changes, weights = (
            np.diff(np.log(known + shift))[:, 0],
            np.sqrt((known + shift).sum(axis=1)),
        )
    else:
        changes, weights = np.diff(known)[:, 0], np.ones(len(known))
    order, error = np.argsort(changes), 0.5 / math.sqrt(len(known))
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    change = np.clip(0.0, *np.interp([0.5 - error, 0.5 + error], shares, changes[order]))
    low, high = np.quantile(changes, _BAND, method="weibull")
    moves = np.array([change, min(low, change), max(high, change)])
    values = report + ((report + shift) * np.expm1(moves) if is_ratio else moves)
    estimate, lower, upper = (np.round(values) + 0.0 if is_whole else values).tolist()
    return estimate, lower, upper
