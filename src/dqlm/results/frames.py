"""Build the frames that results return, in the user's units."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.marginal import Marginal
from dqlm.errors import InputError
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec, exposure_divisor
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


def as_observed(model: ModelSpec, series: Series) -> Series:
    """The data in the units of the model's results, with a name that says what those are."""
    divisor = exposure_divisor(model, series)
    if divisor is None:
        return Series(series.values, series.calendar, series.name)
    per = "per" if model.per == 1 else f"per {model.per:,.10g}"
    return Series(series.values / divisor, series.calendar, f"{series.name} {per} {model.exposure}")


def recent_steps(series: Series, ahead: int, last: int | None) -> int:
    """How many past steps to draw before `ahead` future ones: `last`, or about two seasons."""
    if last is None:
        seasons = [round(2 * p) for p in series.calendar.periods if 2 * p <= max(8 * ahead, 110)]
        last = max(4 * ahead, 30, *seasons)
    return min(checks.whole(last, "last"), len(series))


def joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate frames. Empty ones are left out, since their types may differ."""
    frames = list(frames)
    return pd.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True)


def stack(frames: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """The series' frames as one, with the id first."""
    whole = joined(frame for _, frame in frames)
    whole.insert(0, "id", id_column([id for id, _ in frames], [len(f) for _, f in frames]))
    return whole


def id_column(ids: Sequence[str], rows: Sequence[int] | int) -> Any:
    return pd.Index(ids).array.take(np.repeat(np.arange(len(ids)), rows))
