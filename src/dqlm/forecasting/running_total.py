"""A series that has never fallen is forecast as the sum of increments that are not negative."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.distribution import PredictiveDistribution, SampledDistribution
from dqlm.selection.ensemble import Ensemble
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.layout import Layout
from dqlm.spec.response import Scaling, Support, jitter


def is_running_total(values: Floats, settings: Settings) -> bool:
    changes = np.diff(values[values == values])
    return bool((changes >= 0).all() and np.count_nonzero(changes) >= settings.total_rises)


@dataclass(frozen=True)
class RunningTotal:
    layout: Layout
    of_values: AutomaticModel
    """It forecasts across a missing value, and for good once the series has fallen."""
    of_increments: AutomaticModel | None
    support: Support
    """That of the increments."""
    is_discrete: bool
    """Whether the totals come jittered."""
    last: float
    is_current: bool
    """Whether `last` is the value of the step before."""

    @property
    def scaling(self) -> Scaling:
        return self.of_values.scaling

    @property
    def ensemble(self) -> Ensemble:
        return self.of_values.ensemble

    def advance(self, window: Window, continuous: Floats) -> tuple["RunningTotal", Floats]:
        of_values, one_step = replace(self.of_values, layout=self.layout).advance(
            window, continuous
        )
        after = replace(self, of_values=of_values)
        if self.of_increments is None:
            return after, one_step
        totals = np.append(self.last, np.floor(continuous) if self.is_discrete else continuous)
        seen = np.append(self.is_current, continuous == continuous)
        latest = totals[np.maximum.accumulate(seen * np.arange(len(seen)))]
        falls = np.diff(latest) < 0
        increments = np.where(seen[:-1] & ~falls, np.diff(totals), np.nan)
        noise = jitter(len(increments), self.of_increments.ensemble.steps)
        smoothed = self.support.smooth(increments, noise, None)
        of_increments, rises = self.of_increments.advance(window, smoothed)

        floor = latest[:-1, None] + self.is_discrete / 2
        own = np.where(
            seen[:-1, None], floor + self.support.restrict(rises), np.fmax(one_step, floor)
        )
        holds = np.cumsum(falls) == falls
        kept = None if falls.any() else of_increments
        after = replace(after, of_increments=kept, last=latest[-1], is_current=bool(seen[-1]))
        return after, np.where(holds[:, None], own, one_step)

    def predict(self, window: Window) -> PredictiveDistribution:
        floor = self.last + self.is_discrete / 2
        if self.of_increments is not None and self.is_current:
            rises = self.of_increments.predict(window)
            first = partial(_first_total, floor, self.support, rises)
            return SampledDistribution.of(partial(_totals, floor, self.support, rises), first)
        ahead = replace(self.of_values, layout=self.layout).predict(window)
        if self.of_increments is None:
            return ahead
        return replace(ahead, quantiles=partial(_at_least, floor, ahead))

    def widened(self, factor: float) -> "RunningTotal":
        of_increments = self.of_increments and self.of_increments.widened(factor)
        return replace(self, of_values=self.of_values.widened(factor), of_increments=of_increments)


def _totals(
    last: float,
    support: Support,
    rises: PredictiveDistribution,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    return last + support.restrict(rises.paths(count, rng)).cumsum(axis=1)


def _first_total(last: float, support: Support, rises: PredictiveDistribution, z: Floats) -> Floats:
    return np.asarray(last + support.restrict(rises.quantiles(z)[0]))


def _at_least(floor: float, ahead: PredictiveDistribution, z: Floats) -> Floats:
    return np.maximum(ahead.quantiles(z), floor)
