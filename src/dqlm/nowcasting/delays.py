"""How complete a report of each age is.

At delay d a count grows by the factor (1 + a_d) / (1 + w_d), where a is the odds that a case came
at d and not before, and w the odds that it was withdrawn at d. That is the reverse-time hazard,
which cases that are yet to be reported do not bias.

The odds start as the chain ladder's, from all strata. Each effect in turn then multiplies them by
a Mantel–Haenszel odds ratio, which a gamma prior draws towards 1.
"""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats

_STRATA, _PHASES = 1, 2
"""Axes of the sums, which are (added or withdrawn, strata, weekdays of the report, delays)."""
_HALF_LIVES = {1: (12.0, 3.0), 7: (35.0, 7.0)}
"""By the period, in releases: for the lasting pattern, and for its drift."""
_SMALL = 1e-3


class _Effect(NamedTuple):
    shared: tuple[int, ...]
    """The axes along which it is constant."""
    reach: float
    """How far in log delay it is smoothed."""
    cases: float
    doubt: float
    """Its prior weighs so many cases, plus this share of those expected, for overdispersion."""
    is_drift: bool = False


_EFFECTS = (
    _Effect((_STRATA,), np.inf, 5, 0.0),  # The weekday of the report
    _Effect((_STRATA,), 0.0, 15, 0.0),  # and of the event, which a delay then fixes
    _Effect((_PHASES,), 0.7, 20, 0.0),  # The stratum
    _Effect((), 0.0, 60, 0.5),
    _Effect((_STRATA, _PHASES), 0.7, 30, 0.3, is_drift=True),
    _Effect((_PHASES,), 0.7, 100, 1.0, is_drift=True),
)


def neighbours(count: int, reach: float) -> Floats:
    """(count, count): how much each delay says of each other. Long ones are more alike."""
    logs = np.log1p(np.arange(count))
    return np.exp(-0.5 * ((logs - logs[:, None]) / max(reach, 1e-9)) ** 2)


class Delays:
    """Discounted sums of the reports so far, by stratum, weekday and delay."""

    def __init__(self, strata: int, period: int, longest: int) -> None:
        self._sums = np.zeros((2, 2, 2, strata, period, longest))
        self._discounts = 0.5 ** (1 / np.reshape(_HALF_LIVES[period], (2, 1, 1, 1, 1, 1)))
        is_flat = {_STRATA: strata == 1, _PHASES: period == 1}
        self._effects = [
            (effect, neighbours(longest, effect.reach))
            for effect in _EFFECTS
            if not any(is_flat[axis] for axis in is_flat if axis not in effect.shared)
        ]

    def learn(self, origin: int, before: Floats, after: Floats) -> None:
        """Take in one release: the counts (strata, delays from 1) before it and after it."""
        is_known = ~np.isnan(before + after)
        kept = np.where(is_known, [before, after], 0.0)
        self._sums *= self._discounts
        self._sums[..., origin % self._sums.shape[-2], :] += [kept.max(axis=0) - kept, kept]

    def odds(self) -> Floats:
        """(added or withdrawn, strata, weekdays of the report, delays from 1)."""
        moved, kept = self._sums[0].sum(axis=(2, 3), keepdims=True)
        odds = moved / (kept + _SMALL)
        for effect, weights in self._effects:
            moved, kept = self._sums[int(effect.is_drift)]
            seen, due = (
                (each / (1 + odds)).sum(axis=effect.shared, keepdims=True) @ weights
                for each in (moved, kept * odds)
            )
            prior = effect.cases + effect.doubt * due
            odds = odds * (prior + seen) / (prior + due)
        return np.broadcast_to(odds, self._sums.shape[2:])


def to_come(odds: Floats, origin: int, ages: Floats) -> Floats:
    """(added or withdrawn, strata, steps back): the log factors that each report has yet to gain
    and to lose. `ages`, (strata, steps back), is the delay at which each was last reported."""
    delays = np.arange(1, odds.shape[-1] + 1)
    phases = (origin - np.arange(ages.shape[1])[:, None] + delays) % odds.shape[-2]
    return (np.log1p(odds)[:, :, phases, delays - 1] * (delays > ages[..., None])).sum(axis=-1)


def shares_reported(odds: Floats) -> Floats:
    """(strata, delays from 0): the share of the final count, in the mean over events' weekdays."""
    delays = np.arange(1, odds.shape[-1] + 1)
    phases = (np.arange(odds.shape[-2])[:, None] + delays) % odds.shape[-2]
    gains, losses = np.log1p(odds)[:, :, phases, delays - 1]
    to_gain = (gains - losses)[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return np.pad(np.exp(-to_gain).mean(axis=1), [(0, 0), (0, 1)], constant_values=1.0)
