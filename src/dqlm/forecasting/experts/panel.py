"""The forecast of a panel's index, carried over to one of its series.

    z[t+h] = λ · I[t+h] + a discounted mean of z − λ I

The index is far less noisy than a series, and may be far longer. So it lends its season and its
latest turn to a series that is too young or too noisy to show them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import Label, Working, discounted

SOURCES = "lag regression", "filters", "long profile this cycle", "mean 0"
"""The kinds of the index's own forecasts that are used."""
_USES = np.array([(0, 0), (0, 2), (0, 10), (1, 2), (1, 20), (2, 2), (2, 20), (3, 5)])
"""For each forecast, its source and the half-life of the series' departure."""
FALLBACK = "index long profile this cycle 2"
_LEVEL = np.array([10.0])
_LOADING_SD = 0.4
"""λ's prior sd, over its prior mean."""


class Index(NamedTuple):
    values: Floats  # (T,)
    predict: Callable[[Ints, Ints], Floats]
    """From origins and targets to (1, pairs, `SOURCES`)."""


def fit_loadings(z: Floats, index: Floats, prior: Floats) -> Floats:
    """λ, by regression on the errors from a slow level."""
    both = np.stack([np.broadcast_to(index, z.shape), z + 0 * index], axis=2)
    errors = both[:, 1:] - discounted(both, _LEVEL.repeat(2))[:, :-2]
    counts = (errors[..., 1] == errors[..., 1]).sum(axis=1)
    x, y = np.moveaxis(np.where(np.isnan(errors[..., 1:]), 0.0, errors), 2, 0).copy()
    noise = 3 * (((y - prior[:, None] * x) ** 2).sum(axis=1) + 4) / (counts + 4)
    precision = noise / (_LOADING_SD * prior) ** 2
    return np.asarray(((x * y).sum(axis=1) + precision * prior) / ((x * x).sum(axis=1) + precision))


class PanelIndex:
    def __init__(self, working: Working, index: Index, loadings: Floats) -> None:
        """`loadings` are λ's prior means."""
        self.labels = [Label("panel", f"index {SOURCES[n]} {half}") for n, half in _USES]
        values = index.values[: working.z.shape[1]]
        self._index = index
        self._loadings = fit_loadings(working.z, values, loadings)[:, None]
        self._departures = discounted(working.z - self._loadings * values, _USES[:, 1])

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        shared = self._index.predict(origins, targets)[..., _USES[:, 0]]
        return self._loadings[..., None] * shared + self._departures.take(origins, axis=1)
