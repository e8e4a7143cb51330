"""Long frames with a row for each time and quantile."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.marginal import Marginal
from dqlm.errors import InputError
from dqlm.spec import checks
from dqlm.spec.response import Response


class Bands(NamedTuple):
    """Each (T, quantiles, ...)."""

    estimate: Floats
    lower: Floats
    upper: Floats


def checked_level(level: float) -> float:
    if not 0 < checks.number(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level:g}.")
    return level


def bands(marginals: Sequence[Marginal], level: float) -> Bands:
    columns = [(marginal.mean, *marginal.band(checked_level(level))) for marginal in marginals]
    return Bands(*(np.stack(column, axis=1) for column in zip(*columns, strict=True)))


def ordered(working: Floats, response: Response) -> Floats:
    """Quantiles (T, quantiles) in the user's units, sorted at each time so that none cross."""
    return response.restore(np.sort(working, axis=1))


def long_frame(keys: Mapping[str, Any], columns: Mapping[str, Any]) -> pd.DataFrame:
    """Each key is one axis of the columns, the last varying fastest. Columns broadcast."""
    shape = tuple(map(len, keys.values()))
    data: dict[str, Any] = {}
    for axis, (name, values) in enumerate(keys.items()):
        along = np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1))
        labels = values.array if isinstance(values, pd.Index) else np.asarray(values)
        if isinstance(labels, pd.arrays.NumpyExtensionArray):
            labels = labels.to_numpy()
        data[name] = labels.take(np.broadcast_to(along, shape).ravel())
    for name, values in columns.items():
        data[name] = np.broadcast_to(values, shape).flatten()
    return pd.DataFrame(data, copy=False)
