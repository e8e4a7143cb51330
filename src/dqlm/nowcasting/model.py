"""From a reporting triangle to each recent count's moments, as they seemed at each past origin."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.nowcasting.delays import Delays, to_come
from dqlm.nowcasting.level import LOOKBACK, expected_counts
from dqlm.series import Calendar
from dqlm.series.grid import Frequency

SCORED = {1: 40, 7: 100}
"""By the period: how many complete past nowcasts say how large the errors are."""
_WARMUP = 150
"""Releases before the first origin that the delays learn from. Earlier ones have faded."""
_STILL_DUE = 0.5
_CASES = 1e4
"""Values that are no counts are scaled to about so many, at which sampling noise is slight."""


def period_of(calendar: Calendar) -> int:
    """7 if reports may depend on the weekday."""
    return 7 if calendar.grid.step == Frequency("day") and not calendar.kept else 1


class Moments(NamedTuple):
    """Each (strata, origins, steps back from the origin). They add up, over strata and steps."""

    reported: Floats
    mean: Floats
    withdrawn: Floats
    """What is expected to be taken back. The mean is net of it."""
    variance: Floats
    """From sampling alone."""

    @property
    def added(self) -> Floats:
        return np.maximum(self.mean - self.reported + self.withdrawn, 0.0)

    def total(self, axes: int | tuple[int, ...]) -> "Moments":
        return Moments(*(each.sum(axis=axes, keepdims=True) for each in self))


@dataclass(frozen=True)
class Estimates:
    """Values are in units of `unit`."""

    origins: Ints
    """The steps at which there was a release, and the last."""
    moments: Moments
    """For the steps that may still change."""
    finals: Floats
    """(strata, times): each one's count at the longest delay, or its last before that."""
    odds: Floats
    """As `Delays.odds`, at the last origin."""
    period: int
    unit: float
    is_count: bool
    least: float
    """What no value goes under."""

    def until(self, origins: int) -> "Estimates":
        """As they stood at the last of the first so many origins."""
        kept = slice(max(origins - SCORED[self.period] - self.moments.mean.shape[2], 0), origins)
        moments = Moments(*(each[:, kept] for each in self.moments))
        return replace(self, origins=self.origins[kept], moments=moments)

    def then_and_since(self, steps: int) -> tuple[Moments, Moments]:
        """Each origin's nowcasts for so many steps back, and the last origin's for those times."""
        width = self.moments.mean.shape[2]
        times = self.origins[:, None] - np.arange(steps)
        finals = np.where(times >= 0, self.finals[:, times.clip(0)], np.nan)

        def at(rows: Ints, back: Ints) -> Moments:
            complete = finals, finals, 0 * finals, 0 * finals
            pairs = zip(self.moments, complete, strict=True)
            inside = back.clip(max=width - 1)
            return Moments(*(np.where(back < width, x[:, rows, inside], end) for x, end in pairs))

        rows = np.arange(len(self.origins))[:, None]
        then = at(rows, self.origins[:, None] - times)
        return Moments(*map(np.nan_to_num, then)), at(0 * rows - 1, self.origins[-1] - times)


def estimate(triangle: Floats, period: int, earlier: int = 0) -> Estimates:
    """For the last origin, and so many `earlier` ones.

    `triangle`, (strata, times, delays), has the count for each time as it stood after each delay,
    and NaN where there was no release or is none yet. The last time is the present.
    """
    strata, times, width = triangle.shape
    known = np.append(triangle[~np.isnan(triangle)], 0.0)
    is_count = bool((known == known.round()).all())
    # Values of either sign are moved far from zero, where a ratio acts as a difference.
    is_signed = (known < 0).mean() > 0.05 * is_count
    shift = 4 * np.ptp(known) if is_signed else 0.0
    unit = 1.0 if is_count and not is_signed else float((known + shift).mean()) / _CASES
    depth = width + LOOKBACK
    padded = np.pad((triangle + shift) / unit, [(0, 0), (depth, 0), (0, 0)], constant_values=np.nan)
    delays = np.arange(width)
    last_known = np.maximum.accumulate(np.where(np.isnan(padded), -1, delays), axis=2)
    diagonals = padded[:, depth + np.arange(times)[:, None] - delays[:-1], delays[:-1]]
    releases = np.union1d(np.flatnonzero(~np.isnan(diagonals).all(axis=(0, 2))), [times - 1])
    origins = releases[-(SCORED[period] + width + earlier) :]

    model = Delays(strata, period, width - 1)
    reports, gains, losses = np.zeros((3, strata, len(origins), depth))
    back = np.arange(depth)
    for origin in releases[-len(origins) - _WARMUP :].tolist():
        rows = depth + origin - back
        before, after = (padded[:, rows[1:width], delays[1:] - lag].clip(0) for lag in (1, 0))
        model.learn(origin, before, after)
        if origin >= origins[0]:
            n = origins.searchsorted(origin)
            ages = last_known[:, rows, back.clip(max=width - 1)]
            reports[:, n] = padded[np.arange(strata)[:, None], rows, ages.clip(0)]
            odds = model.odds()
            gains[:, n, :width], losses[:, n, :width] = to_come(odds, origin, ages[:, :width])

    completeness = np.where(np.isnan(reports), 0.0, np.exp(losses - gains))
    reports = np.nan_to_num(reports)
    mean, variance = expected_counts(reports.clip(0), completeness, origins, period)
    withdrawn = -reports.clip(0) * np.expm1(-losses)
    is_settled = (gains + losses == 0) & (completeness > 0)
    # However high a report is beside the trend, more may come.
    least = reports - withdrawn - _STILL_DUE * mean * np.expm1(-gains)
    mean = np.where(is_settled, reports, np.maximum(mean, least))
    moments = reports - shift / unit, mean - shift / unit, withdrawn, variance * ~is_settled
    finals = np.take_along_axis(triangle, last_known[:, depth:, -1:].clip(0), axis=2)[..., 0]
    return Estimates(
        origins,
        Moments(*(each[..., : width - 1] for each in moments)),
        finals / unit,
        odds,
        period,
        unit,
        is_count,
        -np.inf if is_signed else 0.0,
    )
