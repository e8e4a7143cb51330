"""A lone level shift, which a calibrated W takes for a restless level.

It is pointed out and not absorbed: a small W gives better forecasts if the shift was a one-off, but
leaves a tracker far behind at the next one. Only the user knows which to expect.
"""

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.spec.components import Autoregressive, Seasonal, Trend
from dqlm.spec.system import System

_WINDOW = 8
"""Values on each side whose medians are compared, unless a season is longer."""
_LEAST = 4.0
"""In working units, which are usual changes from one step to the next."""
_LONE = 3.0
"""How many times any other change of the median a shift must be."""


def lone_shift(y: Floats, window: int) -> int | None:
    """The first step after an abrupt, lasting change that dwarfs all the others."""
    seen = np.flatnonzero(~np.isnan(y))
    if len(seen) < 5 * window:
        return None
    y = y[seen]
    jumps = np.diff(y)[window - 1 : 1 - window]
    large = np.flatnonzero(np.abs(jumps) > _LEAST)
    # Wild values jump too, so several are tried. Most series end here, at little cost.
    large = large[np.argsort(-np.abs(jumps[large]))[:10]]
    around = y[large[:, None] + np.arange(2 * window)].reshape(-1, 2, window)
    lasting = np.diff(np.median(around, axis=2))[:, 0] / jumps[large]
    large = large[(lasting > 0.6) & (lasting < 1.6)]
    if not len(large):
        return None
    medians = pd.Series(y).rolling(window).median().to_numpy()[window - 1 :]
    changes = medians[window:] - medians[:-window]
    changes = np.abs(changes - np.median(changes))  # Less any steady slope
    others = changes[np.abs(np.arange(len(changes)) - large[0]) >= window]
    is_lone = changes[large[0]] > max(_LONE * others.max(), _LEAST)
    return int(seen[large[0] + window]) if is_lone else None


def shift_warnings(system: System, y: Floats) -> tuple[str, ...]:
    """For a model whose level is calibrated, and that has no term to explain a shift."""
    layout, terms = system.layout, [part.component for part in system.layout.parts]
    plain = all(isinstance(term, Trend | Seasonal | Autoregressive) for term in terms)
    if layout.trend is None or layout.shocks or not plain or system.evolution.tails:
        return ()
    level = layout.trend.states.start
    if not any(level in v.states and not v.half_cauchy for v in system.evolution.variances):
        return ()
    periods = [round(term.period) for term in terms if isinstance(term, Seasonal)]
    if (step := lone_shift(y, max([_WINDOW, *periods]))) is None:
        return ()
    return (
        f"The level shifts once, at {system.window.calendar.label(step)}. The fit takes that for "
        "a restless level, which widens its bands and forecasts. If it was a one-off, state a "
        "Shock there (--shock-at).",
    )
