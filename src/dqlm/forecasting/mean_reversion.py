"""The range that a long series keeps returning to, which bounds how far a forecast can wander.

One step ahead, a river is hard to tell from a random walk, so that is what one-step scores choose.
A year ahead, the walk has left every flow on record behind. Where the record shows no lasting
change of level, the walk is bent into the mean-reverting process that has the same innovations and
the record's own mean, seasons and variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats, Ints, thinned
from dqlm.forecasting.distribution import View
from dqlm.spec.blocks import Window
from dqlm.spec.components import Seasonal
from dqlm.spec.layout import Layout
from dqlm.spec.response import Scaling

_BLOCKS = 8
_LASTING = 0.3
"""The largest share of the variance that may lie between blocks. A random walk has about 0.87."""
_OUTSIDE = 4.0
"""Standard deviations from the record at which a series is taken to have left it."""


def _waves(frequencies: Floats, steps: Ints) -> Floats:
    angles = 2 * np.pi * np.outer(steps, frequencies)
    return np.hstack([np.ones((len(steps), 1)), np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class MeanReversion:
    scalings: tuple[Scaling, ...]
    frequencies: Floats
    coefficients: Floats  # (scalings, 1 + 2 · frequencies)
    variances: Floats

    def bend(self, view: View, window: Window) -> View:
        kinds = [scaling.transform for scaling in self.scalings]
        kind = kinds.index(view.scaling.transform)
        usual = _waves(self.frequencies, window.steps) @ self.coefficients[kind]
        first, variance = view.sd[0] ** 2, self.variances[kind]
        room = variance - first
        if room <= 0 or (view.mean[0] - usual[0]) ** 2 > _OUTSIDE**2 * variance:
            return view
        growth = view.sd**2 - first
        kept = np.exp(-np.maximum(growth, 0) / room)
        sd = np.sqrt(first + np.minimum(room * (1 - kept), growth))
        return replace(view, mean=usual + np.sqrt(kept) * (view.mean - usual), sd=sd)


def measure_climate(
    continuous: Floats, layout: Layout, scalings: tuple[Scaling, ...]
) -> MeanReversion | None:
    """None if the level has moved for good. `continuous` is NaN where left out."""
    seasons = [part.component for part in layout.parts if isinstance(part.component, Seasonal)]
    frequencies = [(n + 1) / s.period for s in seasons for n in range(s.harmonics or 0)]
    steps = thinned(np.flatnonzero(~np.isnan(continuous)))
    y = np.column_stack([scaling.scale(continuous[steps]) for scaling in scalings])
    low, high = np.quantile(y, [0.005, 0.995], axis=0)  # A wild value would hide a lasting change.
    y, waves = np.clip(y, low, high), _waves(np.array(frequencies), steps)
    coefficients = np.asarray(np.linalg.lstsq(waves, y, rcond=1e-6)[0], dtype=np.float64)
    residuals = y - waves @ coefficients
    variances = residuals.var(axis=0)
    between = np.var([block.mean(axis=0) for block in np.array_split(residuals, _BLOCKS)], axis=0)
    if not (between < _LASTING * variances).all():
        return None
    return MeanReversion(scalings, np.array(frequencies), coefficients.T, variances)
