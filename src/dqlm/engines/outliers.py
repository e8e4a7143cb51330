"""Which residuals are outliers, where the level shifts, and where a value is stuck."""

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints, median
from dqlm.kernels.shifts import mark_level_shifts
from dqlm.settings import Settings

_NEIGHBOURS = np.array([0, 1, 2, 4, 5, 6])


def outlier_size(sizes: Floats, settings: Settings) -> float:
    """`outlier_limit` times the 0.9 quantile of some absolute residuals, short of the largest."""
    rank = min(int(0.9 * len(sizes)), len(sizes) - 2)
    return settings.outlier_limit * float(np.partition(sizes, rank)[rank])


def find_outliers(residuals: Floats, settings: Settings) -> Bools:
    """Residuals over `outlier_size`, and over `outlier_limit` times the second largest of their
    six neighbours. So a run of three is a change, and not three outliers.

    If over 4% qualify, they are the noise's own tail and none is marked. NaN is missing.
    """
    seen = np.flatnonzero(~np.isnan(residuals))
    sizes, outliers = np.abs(residuals[seen]), np.zeros(len(residuals), dtype=bool)
    if len(seen) < 5:
        return outliers
    limit, suspects = settings.outlier_limit, np.flatnonzero(sizes > outlier_size(sizes, settings))
    if len(suspects):
        around = np.pad(sizes, 3)[suspects[:, None] + _NEIGHBOURS]
        suspects = suspects[sizes[suspects] > limit * np.sort(around, axis=1)[:, -2]]
    outliers[seen[suspects]] = len(suspects) <= max(2, len(seen) // 25)
    return outliers


def lone_shift(y: Floats, errors: Floats, window: int, settings: Settings) -> int | None:
    """The step at which a filter's one-step `errors` show a level shift, if the medians of the
    `window` values on each side differ three times as much there as anywhere else, and most of
    that difference came in the one step."""
    seen = np.flatnonzero(~np.isnan(y))
    sd, marks = median(np.abs(errors[seen])) / 0.6745, np.zeros(len(seen), dtype=bool)
    if len(seen) < 5 * window or not sd:
        return None
    mark_level_shifts(errors[seen] / sd, settings.shift_limit, marks)
    starts = np.flatnonzero((marks[1:] & ~marks[:-1])[window - 1 : 1 - window])
    if not len(starts):
        return None
    medians = pd.Series(y[seen]).rolling(window).median().to_numpy()[window - 1 :]
    changes = medians[window:] - medians[:-window]
    changes = np.abs(changes - np.median(changes))  # Less any steady slope
    start = starts[changes[starts].argmax()]
    others = changes[np.abs(np.arange(len(changes)) - start) >= window]
    before, step = seen[start + window - 1 : start + window + 1]
    is_sudden = abs(errors[step] - errors[before]) > changes[start] / 2
    return int(step) if is_sudden and changes[start] > 3 * others.max() else None


def run_lengths(flags: Bools, before: int = 0) -> Ints:
    """How many flags in a row are set, up to each one. `before` were set before the first."""
    places = np.arange(len(flags))
    return places - np.maximum.accumulate(np.where(flags, -1 - before, places))
