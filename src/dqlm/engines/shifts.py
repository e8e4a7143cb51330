"""Level shifts that the user did not state, which a calibrated level takes as shocks.

A calibrated W has one size for the whole series. One large shift would make it large, and every
later band and forecast wide. A later shift is still followed at once, by the forecaster's own rule.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints, median
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import rough_problem
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.tuning import Hyperparameters, least_sigma, usual_W
from dqlm.spec.components import Autoregressive, Trend
from dqlm.spec.system import System

_WINDOW = 12
"""The values on each side of a shift that measure it."""
_SHORT_WINDOW = 3
"""For a short series, and for the two ends of a short excursion, such as an outage."""
_VALUES_A_SHIFT = 100
"""Shifts that come more often than this are how the level moves, and W must allow for them."""
_APART = {_WINDOW: 1.5, _SHORT_WINDOW: 3.0}
"""A shift is so many times any change that is not one."""
_SD_FACTORS = 4 * 2.0 ** -np.arange(8)
"""The sizes of the level's innovations that are tried, over σ."""


def with_level_shifts(
    system: System, y: Floats, robust: bool = True, sampling_sd: float = 0.0
) -> System:
    """With a shock at each clear shift, if the level's W is calibrated.

    A likelihood that is not `robust` would put a short excursion or a lone leap into W too.
    `sampling_sd` is the least noise that y can have, which tied counts would hide.
    """
    evolution = system.evolution
    level = system.calibrated_level
    (seen,) = (y == y).nonzero()
    if level is None or evolution.jumps or evolution.learned or len(seen) < 4 * _SHORT_WINDOW:
        return system
    adjusted = (y - _seasons_and_effects(system, y))[seen]
    # If the noise is normal
    sigma = max(median(np.abs(np.diff(adjusted))) / 2.4, sampling_sd / 2.5, least_sigma(system))
    most = min(max(len(seen) // _VALUES_A_SHIFT, 1), 10)
    is_long = len(seen) >= 4 * _WINDOW
    found = _candidates(adjusted, _WINDOW, most, 0.0) if is_long else []
    if not (is_long and robust):  # A few changes can all be small by chance.
        found += _candidates(adjusted, _SHORT_WINDOW, most if robust else 3 * most, 5 * sigma)
    if not found:
        return system
    choices = [system, *(_shocked(system, level, seen[starts], sizes) for starts, sizes in found)]
    counts = np.array([0, *(len(starts) for starts, _ in found)])
    evidence = np.array([_evidence(choice, y, level, sigma) for choice in choices])
    # Schwarz's price is for a date and a size. A leap that leaves W as large is the level's tail.
    best = int((evidence.max(axis=1) - 2 * counts * np.log(len(seen))).argmax())
    return system if robust and evidence[best].argmax() <= evidence[0].argmax() else choices[best]


def _candidates(values: Floats, window: int, most: int, noise: float) -> list[tuple[Ints, Floats]]:
    """The starts and sizes of each set of changes that stands apart from the rest and `noise`."""
    starts, sizes = _largest_changes(values, window, most + 1)
    counts = np.flatnonzero(sizes[:-1] > _APART[window] * np.maximum(sizes[1:], noise)) + 1
    # Fewer values at the end may be outliers.
    return [
        (starts[:n], sizes[:n]) for n in counts if starts[:n].max() <= len(values) - _SHORT_WINDOW
    ]


def _shocked(system: System, level: int, steps: Ints, sizes: Floats) -> System:
    design = system.design
    shock = design.shock.copy() if len(design.shock) else np.zeros((design.steps, system.size))
    shock[steps, level] += sizes**2
    return replace(system, design=replace(design, shock=shock))


def found_shifts(system: System) -> Ints:
    """The steps of the shocks that `with_level_shifts` added."""
    stated = [step for step, _ in system.layout.shocks]
    return np.setdiff1d(np.flatnonzero(system.design.shock.any(axis=1)), stated).astype(np.int64)


def _seasons_and_effects(system: System, y: Floats) -> Floats | float:
    """Their sum at each step, from a rough fit."""
    loadings = system.design.F.copy()
    for part in system.layout.parts:
        if isinstance(part.component, Trend | Autoregressive):
            loadings[:, part.states] = 0
    if not loadings.any():
        return 0.0
    problem = rough_problem(system, y)
    posterior = GaussianPosterior(problem.space, filtering.run(problem).sites[0])
    return posterior.marginals(loadings[:, None]).mean[:, 0]


def _largest_changes(values: Floats, window: int, count: int) -> tuple[Ints, Floats]:
    """The places and sizes of the largest changes of the running median, largest first."""
    medians = pd.Series(values).rolling(window).median().to_numpy()[window - 1 :]
    changes = medians[window:] - medians[:-window]
    slope = median(changes) / window
    left = np.abs(changes - slope * window)
    reach = 3 * (window // 2)
    places, sizes = [], []
    for _ in range(count):
        place = int(left.argmax())
        places.append(place)
        sizes.append(left[place])
        left[max(place - reach + window % 2, 0) : place + reach] = 0
    line = slope * np.arange(2 * window)
    starts = [n + _best_split(values[n : n + 2 * window] - line) for n in places]
    return np.array(starts, np.int64), np.array(sizes)


def _best_split(values: Floats) -> int:
    """Where the values stop lying nearer their first half's median than their second half's."""
    before, after = (np.abs(values - median(half)) for half in np.split(values, 2))
    return int(np.cumsum(before - after)[:-1].argmin()) + 1


def _evidence(system: System, y: Floats, level: int, sigma: float) -> Floats:
    """The median's log likelihood at each of `_SD_FACTORS`."""
    W = np.tile(usual_W(system, sigma), (len(_SD_FACTORS), 1, 1))
    W[:, level, level] = (sigma * _SD_FACTORS) ** 2
    problem = Hyperparameters(np.full(len(W), sigma), W).problem(system, y, 0.5)
    return filtering.run(problem, record=False).evidence
