"""Bounded forms of ratios and distances, as the prior's network takes them."""

import numpy as np

from dqlm.arrays import Floats


def log_ratio(ratio: Floats) -> Floats:
    return np.log(np.clip(ratio, 1e-4, 1e4))


def signed_log(x: Floats) -> Floats:
    return np.copysign(np.log1p(np.minimum(np.abs(x), 1e3)), x)


def columns(*parts: Floats | float, shape: tuple[int, ...]) -> Floats:
    """Side by side. A part with one more axis than `shape` has several columns."""
    arrays = [np.asarray(part) for part in parts]
    arrays = [each if each.ndim > len(shape) else each[..., None] for each in arrays]
    found = np.empty((*shape, sum(each.shape[-1] for each in arrays)))
    start = 0
    for each in arrays:
        found[..., start : start + each.shape[-1]] = each
        start += each.shape[-1]
    return found
