"""A sudden collapse at the end of a series, which may be a lack of stock and not of demand."""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.outliers import run_lengths

RECENT = 200
"""The values that are looked at: more than a week of hours."""
_USUAL = 26
"""The values before a collapse that set the usual level."""
_SURPRISE = 10.0
"""Small counts give a few zeros by chance, so at least so many units must be lacking."""


class Collapse(NamedTuple):
    steps: int
    level: float
    usual: float


def find_collapse(values: Floats, are_counts: bool) -> Collapse | None:
    """A fall by half in one step, to under a quarter of the usual lower decile, which has lasted
    over twice as long as any spell so low before it. Missing values are passed over."""
    y = values[values == values][-RECENT:]
    if not len(y) or y.min() < 0:
        return None
    y = y[(y > 0).argmax() :]  # Zeros before a launch say nothing of demand.
    highest = np.maximum.accumulate(y[::-1])[::-1]
    for start in np.flatnonzero(y[:-2] > 2 * highest[1:-1])[::-1] + 1:
        steps = len(y) - start
        before = y[:start][-_USUAL:]
        limit = np.sort(before)[len(before) // 10] / 4
        usual = float(before.mean())
        if highest[start] > limit or 2 * steps > start or y[start - 1] < usual / 4:
            continue
        is_low = y[:start] <= limit
        longest = run_lengths(is_low[is_low.argmin() :], 0).max()
        if steps > 2 * longest and not (are_counts and usual * (steps - 1) < _SURPRISE):
            return Collapse(int(steps), float(y[start:].mean()), usual)
    return None
