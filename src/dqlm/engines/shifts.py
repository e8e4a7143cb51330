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
_VALUES_A_SHIFT = 100
"""Shifts that come more often than this are how the level moves, and W must allow for them."""
_APART = 1.5
"""A shift is so many times any change that is not one."""
_SD_FACTORS = 4 * 2.0 ** -np.arange(8)
"""The sizes of the level's innovations that are tried, over σ."""


def with_level_shifts(system: System, y: Floats) -> System:
    """With a shock at each clear shift, if the level's W is calibrated."""
    evolution, level = system.evolution, system.calibrated_level
    (seen,) = (y == y).nonzero()
    if level is None or evolution.jumps or evolution.learned or len(seen) < 4 * _WINDOW:
        return system
    adjusted = (y - _seasons_and_effects(system, y))[seen]
    starts, sizes = _largest_changes(adjusted)
    counts = np.flatnonzero(sizes[:-1] > _APART * sizes[1:]) + 1
    if not len(counts):
        return system
    sigma = max(median(np.abs(np.diff(adjusted))) / 2.4, least_sigma(system))  # If it is normal
    choices = [system, *(_shocked(system, level, seen[starts[:n]], sizes[:n]) for n in counts)]
    evidence = np.array([_evidence(choice, y, level, sigma) for choice in choices])
    # Schwarz's price is for a date and a size. A leap that leaves W as large is the level's tail.
    best = (evidence.max(axis=1) - 2 * np.append(0, counts) * np.log(len(seen))).argmax()
    return choices[best] if evidence[best].argmax() > evidence[0].argmax() else system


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


def _largest_changes(values: Floats) -> tuple[Ints, Floats]:
    """The places and sizes of the largest changes of the running median, largest first."""
    medians = pd.Series(values).rolling(_WINDOW).median().to_numpy()[_WINDOW - 1 :]
    changes = medians[_WINDOW:] - medians[:-_WINDOW]
    slope = median(changes) / _WINDOW
    left = np.abs(changes - slope * _WINDOW)
    places, sizes = [], []
    for _ in range(min(max(len(values) // _VALUES_A_SHIFT, 1), 10) + 1):
        place = int(left.argmax())
        places.append(place)
        sizes.append(left[place])
        left[max(place - 3 * _WINDOW // 2, 0) : place + 3 * _WINDOW // 2] = 0
    line = slope * np.arange(2 * _WINDOW)
    starts = [n + _best_split(values[n : n + 2 * _WINDOW] - line) for n in places]
    return np.array(starts, np.int64), np.array(sizes)


def _best_split(values: Floats) -> int:
    """Where the values stop lying nearer their first half's median than their second half's."""
    before, after = (np.abs(values - median(half)) for half in np.split(values, 2))
    return int(np.cumsum(before - after).argmin()) + 1


def _evidence(system: System, y: Floats, level: int, sigma: float) -> Floats:
    """The median's log likelihood at each of `_SD_FACTORS`."""
    W = np.tile(usual_W(system, sigma), (len(_SD_FACTORS), 1, 1))
    W[:, level, level] = (sigma * _SD_FACTORS) ** 2
    problem = Hyperparameters(np.full(len(W), sigma), W).problem(system, y, 0.5)
    return filtering.run(problem, record=False).evidence
