"""The latest stretch that moved as the series does now, repeated: for cycles whose length drifts.

    z[t+h] = z[t + h − kL]        L has the least discounted |Δz_t − Δz_(t−L)|

k is the fewest cycles that reach back to the origin. The second forecast adds z_t − z_(t−L).
"""

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import Label, Working
from dqlm.kernels.experts import match_lags

LONGEST_LAG = 200
HALF_LIFE = 36.0


class Analogue:
    def __init__(self, working: Working) -> None:
        self.labels = [Label("analogue", "analogue"), Label("analogue", "analogue now")]
        self._z = z = working.z
        self.lags = np.empty(z.shape, np.int64)
        """L at each step, or 0 where none beats no change at all."""
        losses = np.empty(min(z.shape[1], LONGEST_LAG + 1))
        moves = np.nan_to_num(np.diff(z, prepend=np.nan))
        match_lags(moves, 0.5 ** (1 / HALF_LIFE), losses, self.lags)
        earlier = np.take_along_axis(z, np.arange(z.shape[1]) - self.lags, 1)
        self._departures = z - earlier

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        lags = self.lags.take(origins, axis=1)
        steps = origins - (origins - targets) % np.maximum(lags, 1)
        values = np.where(lags > 0, np.take_along_axis(self._z, steps, 1), np.nan)
        return np.stack([values, values + self._departures.take(origins, axis=1)], axis=2)
