"""What was learned from many other series: the coefficients of the combiner and the calibrator.

`training/train.py` makes `prior.npz`. It differentiates the same functions that forecast, so those
take their array library, NumPy or JAX, as `xp`.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Prior: TypeAlias = Mapping[str, Array]
PATH = Path(__file__).with_name("prior.npz")


@cache
def shipped() -> Prior:
    with np.load(PATH) as arrays:
        return {name: arrays[name].astype(np.float64) for name in arrays}


def affine(prior: Prior, name: str, x: Array) -> Array:
    return x @ prior[name][1:] + prior[name][0]


def softmax(x: Array, xp: Any) -> Array:
    """Along the last axis."""
    weights = xp.exp(x - xp.amax(x, -1)[..., None])
    return weights / weights.sum(-1)[..., None]
