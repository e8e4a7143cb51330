"""The median, fitted with calibrated σ and W. Other quantiles take their settings from it.

The asymmetric Laplace likelihood is wrong on purpose. At the median it still separates noise from
movement, but in the tails it takes noise for movement. So W is fitted at the median, and σ is not
fitted but set: to the value at which the posterior's variance is the estimator's.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.engines import ep
from dqlm.engines import filter as filtering
from dqlm.engines.filter import with_spread
from dqlm.engines.residuals import find_wild, learning_rates, smoothed_spread, widening
from dqlm.engines.restraint import restrain
from dqlm.engines.tuning import Hyperparameters, Unknowns, least_sigma, tune, usual_W
from dqlm.spec.system import System

MEDIAN = np.array([0.5])


@dataclass(frozen=True)
class Screen:
    """What a rough, untuned fit of the median shows."""

    size: float
    """Roughly σ."""
    wild: Bools
    """Values that tuning leaves out."""
    misleading: Bools
    """Values so early and so far out that a filter, knowing nothing yet, would follow them."""

    def for_tuning(self, y: Floats) -> Floats:
        left_out = self.wild | self.misleading
        return np.where(left_out, np.nan, y) if left_out.any() else y

    def for_filtering(self, y: Floats) -> Floats:
        return np.where(self.misleading, np.nan, y) if self.misleading.any() else y


def screen_opening(system: System, y: Floats) -> Screen:
    """Enough for a model with nothing to tune: only its first steps can mislead the filter."""
    steps = int(np.flatnonzero(~np.isnan(y))[: 10 * system.size + 200][-1]) + 1
    found = screen(replace(system, design=system.design.head(steps)), y[:steps])
    nothing = np.zeros(len(y), dtype=bool)
    return Screen(found.size, nothing, np.concatenate([found.misleading, nothing[steps:]]))


def screen(system: System, y: Floats) -> Screen:
    seen = np.flatnonzero(~np.isnan(y))
    # Values beyond all the rest cannot help to find the path, and could lead the start astray.
    ordered, trim = np.sort(y[seen]), min(len(seen) // 5, 1 + len(seen) // 100)
    low, high = ordered[trim], ordered[-1 - trim]
    tame = np.where((y < 2 * low - high - 3) | (y > 2 * high - low + 3), np.nan, y)
    sigma = max(0.3, least_sigma(system))
    problem = Hyperparameters(np.array([sigma]), usual_W(system, sigma)[None]).problem(
        system, tame, 0.5
    )
    sites = filtering.run(problem).sites
    (rough,) = ep.run(replace(problem, y=y[None]), sites, tolerance=0.1, most=20)
    residuals = (y - rough.cavity[:, 0]) / widening(2 * sigma, rough.cavity[:, 1])
    opening = np.arange(len(y)) <= seen[min(2 * system.size + 5, len(seen) - 1)]
    size = 0.6 * float(np.median(np.abs(residuals[seen])))
    return Screen(max(size, 0.01), find_wild(residuals, 6.0), opening & find_wild(residuals, 3.0))


@dataclass(frozen=True)
class Calibration:
    settings: Hyperparameters
    """Those of highest likelihood at the median, as one lane."""
    spread: Floats
    """(T,), from both sides of each step; 1 throughout if it does not move."""
    residuals: Floats
    """Leave-one-out residuals, at the size of the noise when the spread is 1."""

    @property
    def typical(self) -> float:
        """The mean absolute noise."""
        return 2 * float(self.settings.sigma[0])

    @property
    def moving(self) -> bool:
        return bool(np.any(self.settings.noise.weight))

    def gain_ahead(self, steps: int) -> Floats | None:
        """What multiplies W at each step after the last, as the spread returns to its mean."""
        if not self.moving:
            return None
        noise = self.settings.noise
        recent = 1 + (self.spread[-1:] - 1) / noise.weight
        return noise.gain(noise.ahead(recent, steps)[:, 0])

    def sigma(self, taus: Floats) -> Floats:
        return self.typical * learning_rates(self.residuals, taus)


def calibrate(system: System, y: Floats, screened: Screen, spread: bool) -> Calibration:
    tame = screened.for_tuning(y)
    stated = system.scale if isinstance(system.scale, float) else None
    settings = tune(Unknowns(system, screened.size, stated, spread=spread), tame, 0.5)
    problem = settings.problem(system, tame, 0.5)
    restrained, filtered = restrain(problem, settings.noise, y)
    settings = replace(settings, noise=restrained)
    s, typical = filtered.spread[0].copy(), 2 * float(settings.sigma[0])
    problem = with_spread(problem, settings.noise, s)
    problem = replace(problem, space=filtering.hold(problem, system.evolution.discounts))
    (median,) = ep.run(problem, filtered.sites, tolerance=0.03, most=40)
    noise = (tame - median.cavity[:, 0]) / widening(typical * s, median.cavity[:, 1])
    if np.any(settings.noise.weight):
        memory, weight = np.ravel(settings.noise.memory)[0], np.ravel(settings.noise.weight)[0]
        s = smoothed_spread(noise / typical, s, memory, (1 + weight) / 2)
    return Calibration(settings, s, noise / s)
