"""Values far from their neighbours, and what accounts for them.

A wild value is an outlier only if nothing does. It may fall under a term of the model, or come at
the same point of each cycle, which gives it a term of its own.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.engines.outliers import find_outliers
from dqlm.kernels.robust_filter import LEVEL
from dqlm.selection.grid import CandidateGrid
from dqlm.series.grid import Frequency
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.components import Transfer
from dqlm.spec.interventions import Intervention, Peak, iso_weeks
from dqlm.spec.layout import Layout

_RECURS = 0.75
"""The share of the cycles in which a peak must show."""
_CHANCE = 0.02
"""The most likely that wild values may be to line up so by chance."""
_MOST_PEAKS = 12
_WIDEST = 1e5
"""The largest range, in usual changes, that leaves the filters enough digits."""


def from_running_median(y: Floats) -> Floats:
    """Each row less the median of the five around it. None is missing."""
    count = min(len(y), 5)
    windows = np.clip(np.arange(len(y)) - 2, 0, len(y) - count)[:, None] + np.arange(count)
    return np.asarray(y - np.sort(y[windows], axis=1)[:, count // 2])


def usual_change(y: Floats) -> Floats:
    """Each row's usual change in a step. A peak in every fourth step does not move it."""
    changes = np.sort(np.abs(np.diff(y, append=y[..., :1])))
    return np.maximum(changes[..., int(0.4 * y.shape[-1])], np.ptp(y, axis=-1) / _WIDEST + 1e-12)


def _lined_up(wild: Ints, seen: Ints, period: float) -> list[tuple[Peak, Ints]]:
    """The points of the cycle at which the steps `wild` recur beyond chance, each with its steps.

    A step is at the point a if (step − a) mod period < 1, so a period need not be whole.
    """
    phases = np.sort(wild % period)
    around = np.append(phases, phases + period)
    ends = np.searchsorted(around, phases + 1 - 1e-9)
    counts, found = ends - np.arange(len(phases)), []
    firsts = np.unique(phases, return_index=True)[1]
    for n in firsts[np.argsort(-counts[firsts], kind="stable")]:
        if counts[n] < max(2, _RECURS * (len(seen) // period)):
            break
        peak = Peak(period, float(phases[n] + around[ends[n] - 1] - 1) / 2)
        own, cycles = peak.holds(wild), int(peak.holds(seen).sum())
        if own.sum() >= max(2, _RECURS * cycles):
            found.append((peak, wild[own], cycles))
            wild = wild[~own]
    rate = (len(wild) + 1) / (len(seen) + 1)

    def chance(hits: int, cycles: int) -> float:
        """Chernoff's bound on the binomial tail, times the number of points."""
        share, rest = hits / cycles, cycles - hits
        misses = rest and rest * math.log((1 - rate) / (1 - share))
        return period * math.exp(hits * math.log(rate / share) + misses) if share > rate else 1.0

    return [(peak, own) for peak, own, cycles in found if chance(len(own), cycles) < _CHANCE]


def _by_week(peak: Peak, steps: Ints, window: Window) -> Peak:
    """A few years cannot show when the next 53rd week falls, but the calendar can."""
    if window.calendar.grid.step != Frequency("day", 7) or int(peak.period) != 52:
        return peak
    weeks = set(iso_weeks(window)[steps].tolist())
    return replace(peak, week=weeks.pop()) if len(weeks) == 1 else peak


@dataclass(frozen=True)
class WildValues:
    seen: Ints
    y: Floats
    """The values at those steps, in working units."""
    residuals: Floats
    limit: float
    """A residual or a change beyond this is wild."""

    @classmethod
    def of(cls, y: Floats, settings: Settings) -> "WildValues":
        (seen,) = (y == y).nonzero()
        limit = settings.outlier_limit * float(usual_change(y[seen]))
        return cls(seen, y[seen], from_running_median(y[seen]), limit)

    def peaks(self, periods: Iterable[float], window: Window) -> tuple[Peak, ...]:
        """Those that recur, upward or downward. A year of weeks may also be exactly 52."""
        peaks: list[Peak] = []
        for sign in 1, -1:
            wild = self.seen[sign * self.residuals > self.limit]
            for period in sorted(periods) if len(wild) > 1 else ():
                tried = [
                    _lined_up(wild, self.seen, p) for p in dict.fromkeys([period, int(period)])
                ]
                for peak, steps in max(tried, key=lambda each: sum(len(s) for _, s in each)):
                    peaks.append(_by_week(peak, steps, window))
                    wild = np.setdiff1d(wild, steps)
        return tuple(peaks[:_MOST_PEAKS])

    def events(self, layout: Layout, window: Window) -> dict[int, Floats]:
        """The input of each state that may take a wild effect: that of an event of unknown size,
        or one whose large changes mostly come with wild ones."""
        found = {}
        for part in layout.parts:
            term, inputs = part.component, part.block.F
            if isinstance(term, Transfer):
                inputs = np.outer(window.columns[term.column], [0, 1])
            if isinstance(term, Intervention | Peak):
                if isinstance(term, Peak) or term.effect is None:
                    found[part.states.start] = inputs[self.seen, 0]
            elif len(inputs) > 1 and len(self.seen) > 4:
                changes = np.abs(np.diff(inputs[self.seen], axis=0))
                large = changes > changes.max(axis=0) / 2
                wild = (np.abs(np.diff(self.y)) > self.limit) @ large.astype(float)
                for n in np.flatnonzero(wild > large.sum(axis=0) / 2).tolist():
                    found[part.states.start + n] = inputs[self.seen, n]
        return found

    def outliers(self, inputs: Iterable[Floats], settings: Settings) -> Bools:
        """Among the steps seen, the lone wild values at which none of the inputs stands out."""
        residuals = self.residuals.copy()
        for sizes in (np.abs(from_running_median(x)) for x in inputs):
            residuals[sizes > sizes.max() / 10] = 0.0
        # One unit is a usual change, so a series that is mostly constant has a scale too.
        found = find_outliers(np.abs(residuals) + 1, settings)
        if found[-2:].all() and residuals[-2:].prod() > 0:  # It has not come back: a new level.
            found[-2:] = False
        return found


def with_wide_priors(
    grid: CandidateGrid, events: dict[int, Floats], reach: Floats
) -> CandidateGrid:
    """Let the events' effects span `reach`: for each candidate, the data's range over the noise."""
    C0, W = grid.C0.copy(), grid.candidates.W.copy()
    first = np.concatenate([part.block.F[0] for part in grid.layout.parts])
    peaks = {part.states.start for part in grid.layout.parts if isinstance(part.component, Peak)}
    for state, x in events.items():
        variance = (reach / (np.ptp(x) or 1.0)) ** 2
        C0[:, state] += variance
        C0[:, LEVEL] += variance * first[state] ** 2  # The first value holds both.
        if state in peaks:  # Its height changes in proportion.
            W[:, state] *= variance
    return CandidateGrid(grid.layout, replace(grid.candidates, W=W), C0)
