"""The last value, and discounted means: for random walks, new levels, and noise about a level."""

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import Label, Working, discounted

_HALF_LIVES = np.array([0, 1, 3, 10, 40, 400])


class Means:
    def __init__(self, working: Working) -> None:
        self.labels = [Label("mean" if n else "last value", f"mean {n}") for n in _HALF_LIVES]
        self._means = discounted(working.z, _HALF_LIVES)

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        return self._means.take(origins, axis=1)
