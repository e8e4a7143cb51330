"""Which residuals are outliers, and how long runs are."""

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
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
    sizes = np.abs(residuals[seen])
    outliers = np.zeros(len(residuals), dtype=bool)
    if len(seen) < 5:
        return outliers
    limit = settings.outlier_limit
    suspects = np.flatnonzero(sizes > outlier_size(sizes, settings))
    if len(suspects):
        around = np.pad(sizes, 3)[suspects[:, None] + _NEIGHBOURS]
        suspects = suspects[sizes[suspects] > limit * np.sort(around, axis=1)[:, -2]]
    outliers[seen[suspects]] = len(suspects) <= max(2, len(seen) // 25)
    return outliers


def lies_among(outliers: Bools, residuals: Floats, tau: float, settings: Settings) -> bool:
    """Whether a quantile is one of several outliers that lie far beyond the ordinary residuals,
    which then say nothing of it."""
    if not outliers.any():
        return False
    seen = residuals == residuals
    sign = np.sign(tau - 0.5)
    largest = np.abs(residuals[seen & ~outliers]).max()
    largest = min(largest, outlier_size(np.abs(residuals[seen]), settings))  # A run is not marked.
    far = np.count_nonzero(sign * residuals[outliers] > settings.outlier_limit * largest)
    return bool(far > max(2, min(tau, 1 - tau) * seen.sum()))


def run_lengths(flags: Bools, before: int = 0) -> Ints:
    """How many flags in a row are set, up to each one. `before` were set before the first."""
    places = np.arange(len(flags))
    return places - np.maximum.accumulate(np.where(flags, -1 - before, places))
