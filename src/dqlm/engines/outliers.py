"""The rule that says which residuals are outliers."""

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.settings import Settings

_NEIGHBOURS = np.array([0, 1, 2, 4, 5, 6])


def find_outliers(residuals: Floats, settings: Settings) -> Bools:
    """Residuals over `outlier_limit` times both the 0.9 quantile of all sizes and the second
    largest of their six neighbours'. So a run of three is a change, and not three outliers.

    If over 4% qualify, they are the noise's own tail and none is marked. NaN is missing.
    """
    seen = np.flatnonzero(~np.isnan(residuals))
    sizes, outliers = np.abs(residuals[seen]), np.zeros(len(residuals), dtype=bool)
    if len(seen) < 5:
        return outliers
    limit, rank = settings.outlier_limit, min(int(0.9 * len(seen)), len(seen) - 2)
    suspects = np.flatnonzero(sizes > limit * np.partition(sizes, rank)[rank])
    if len(suspects):
        around = np.pad(sizes, 3)[suspects[:, None] + _NEIGHBOURS]
        suspects = suspects[sizes[suspects] > limit * np.sort(around, axis=1)[:, -2]]
    outliers[seen[suspects]] = len(suspects) <= max(2, len(seen) // 25)
    return outliers
