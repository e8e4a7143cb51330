"""Discounted quantiles of the values themselves: of all, or of those near the target's phase.

They need no location and scale, so they serve spikes, zeros, and bounded or two-state series.
"""

import numpy as np
from scipy.special import ndtr

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import sample_quantiles
from dqlm.forecasting.experts.protocol import LEVELS, MEDIAN, TAILS, Label, Working
from dqlm.forecasting.seasons import Season
from dqlm.kernels.experts import run_histograms

_EDGES = ndtr(np.sinh(np.linspace(-1.85, 1.85, 47)))
"""The shares of the tuned values below each bin's upper edge. A run of one value counts once."""
_MOST_CELLS = 48
_CYCLES = 16.0
"""The half-life of a phase's histogram."""


class Histogram:
    def __init__(self, working: Working, half_life: float, season: Season | None = None) -> None:
        """The half-life is in steps, or with a season in cycles."""
        z = np.ascontiguousarray(working.z)
        steps = working.z.shape[1]
        cells = np.zeros(steps, np.int64)
        count = 1
        spill = np.ones(1)
        self.labels = [Label("histogram", f"histogram {half_life:g}")]
        if season is not None:
            self.labels = [Label(f"histogram {season.name}", "phase histogram", season.period)]
            count = min(season.length, _MOST_CELLS)
            cells = season.cells(steps, count)
            spill = np.array([0.5, 1.0, 0.5]) if season.length > 24 else spill
            half_life *= spill.sum() * season.length / count
        self._season = season
        self._table = np.full((len(z), steps + 1, len(LEVELS)), np.nan)
        # Rounding must not decide on which side of an edge a repeated value falls.
        moved = np.where(np.diff(z, prepend=np.nan) == 0, np.nan, z)[:, : working.tuned]
        edges = sample_quantiles(moved, _EDGES) + 1e-7
        weights, sums = np.empty((2, cells.max() // count + 1, count, len(_EDGES) + 1))
        rate = 1 - 0.5 ** (1 / half_life)
        run_histograms(z, edges, cells, spill, rate, LEVELS, weights, sums, self._table)
        self._medians = self._table[..., MEDIAN, None].copy()
        self._tails = np.ascontiguousarray(self._table[..., TAILS])

    def _steps(self, origins: Ints, targets: Ints) -> Ints:
        return origins if self._season is None else self._season.latest(origins, targets)

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        return self._medians.take(self._steps(origins, targets), axis=1)

    def quantiles(self, origins: Ints, targets: Ints, only_tails: bool) -> Floats:
        """(series, pairs, `LEVELS` or `TAILS`)."""
        table = self._tails if only_tails else self._table
        return table.take(self._steps(origins, targets), axis=1)


def histograms(working: Working) -> list[Histogram]:
    by_phase = [Histogram(working, _CYCLES, season) for season in working.seasons]
    return [Histogram(working, 12), Histogram(working, 500), *by_phase]
