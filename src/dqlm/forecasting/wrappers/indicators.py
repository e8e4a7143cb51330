"""Leading indicators: regressors whose future is not known.

    z_t = … + Σ_L β_L x_(t−L)

The effects hold these terms with the x that was seen. A forecast from origin o replaces each x
after o by its own forecast from o, so that the past errors at each horizon include that doubt.
"""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import Batch, known_mean
from dqlm.forecasting.experts.ensemble import Ensemble
from dqlm.forecasting.experts.protocol import Working
from dqlm.forecasting.wrappers.scale import Scale

_LONGEST_LAG = 200
_MOST_LAGS = 6
_SIGNIFICANT = 3.5


def scales_of(batch: Batch, y: Floats, power: Floats) -> dict[str, Scale]:
    """Each indicator takes its series' transform, so that y = a + bx stays a straight line. For
    that it is lifted until it varies by no larger a share than y does."""
    found = {}
    level = known_mean(y)
    share = known_mean(np.abs(y - level)) / (np.abs(level) + 1e-300) + 1e-6
    for name in batch.indicators:
        x = batch.column(name)
        mean = known_mean(x)
        own = np.where((x < 0).any(axis=1, keepdims=True), 1.0, power)
        size = np.maximum(known_mean(np.abs(x - mean)) / share, 1.02 * mean) + 1e-300
        found[name] = Scale(own, size - mean, size, np.ones(size.shape))
    return found


def rescaled(batch: Batch, scales: dict[str, Scale]) -> Batch:
    for name, scale in scales.items():
        pairs = zip(batch.windows, scale.forward(batch.column(name)), strict=True)
        batch = replace(
            batch, windows=[replace(w, columns={**w.columns, name: x}) for w, x in pairs]
        )
    return batch


def lagged(x: Floats, lag: int) -> Floats:
    """Along the last axis. The first value stands for earlier ones."""
    return x[..., (np.arange(x.shape[-1]) - lag).clip(0)]


def find_lags(x: Floats, z: Floats) -> list[int]:
    """Those whose changes best explain z's, by matching pursuit. The arrays are (series, steps)."""
    lags = range(1, min(x.shape[1] // 4, _LONGEST_LAG) + 1)
    dx = np.nan_to_num(np.diff(x))
    left = np.diff(z)
    known = left == left
    left = np.nan_to_num(left)
    dx, left = (a / (np.sqrt((a * a).mean(1, keepdims=True)) + 1e-300) for a in (dx, left))
    found: list[int] = []
    while lags and len(found) < _MOST_LAGS:
        products = np.array([np.vdot(dx[:, :-lag], left[:, lag:]) for lag in lags])
        lag = lags[int(np.abs(products).argmax())]
        column = known * np.pad(dx[:, :-lag], [(0, 0), (lag, 0)])
        size = np.vdot(column, column) + 1e-300
        left = left - products[lag - 1] / size * column
        # Changes of noise are correlated, which adds half to the slope's variance.
        variance = 1.5 * np.vdot(left, left) / max(known.sum() - len(found) - 1, 1)
        if lag in found or products[lag - 1] ** 2 <= _SIGNIFICANT**2 * size * variance:
            break
        found.append(lag)
    return sorted(found)


class Indicator:
    """Its arrays are (series, steps), from the first step that the experts see."""

    def __init__(self, x: Floats, slopes: dict[int, Floats], working: Working) -> None:
        """`x` is as the effects hold it, and `slopes` has β at each step, for each lag."""
        self._x = x
        self._slopes = slopes
        self._unit = known_mean(np.abs(np.diff(x[:, : working.tuned]))) + 1e-12
        self._ensemble = Ensemble(replace(working, z=x[:, : working.z.shape[1]] / self._unit))

    def offsets(self, origins: Ints, targets: Ints) -> Floats:
        """(series, pairs): its effect as it was expected at the origins, less the one held."""
        total = np.zeros((len(self._x), len(origins)))
        for lag, beta in self._slopes.items():
            if len(late := np.flatnonzero(targets - lag > origins)):
                steps = targets[late] - lag
                expected = self._unit * self._ensemble.regressed(origins[late], steps)
                error = expected - self._x.take(steps, 1, mode="clip")
                total[:, late] += error * beta.take(targets[late], 1, mode="clip")
        return total
