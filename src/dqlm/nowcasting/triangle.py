"""Reports on a calendar: the count for each time, as it stood after each delay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.nowcasting.level import LOOKBACK
from dqlm.nowcasting.model import SCORED, period_of
from dqlm.nowcasting.reading import Reports
from dqlm.series import Calendar
from dqlm.series.civil import Hints
from dqlm.series.grid import DAY, Frequency, Grid
from dqlm.series.inference import MOST, align, distinct, infer_step
from dqlm.series.stamps import Style
from dqlm.series.times import parse_times
from dqlm.series.wording import counted

MOST_DELAY = 366
_HISTORY = 500
"""The steps that are modelled, besides the longest delay."""
_MOST_CELLS = 20_000_000
"""Strata times origins times steps back. The model's arrays are of that size."""
_LEFT_TO_COME = 0.01
_LONGEST_GUESS = {1: 52, 7: 120}
_STALE = 8
_BY_CHANCE = 0.001
_BUSY = 15
"""After a release of so many cases, one with none is taken not to have been made."""


@dataclass(frozen=True)
class Triangle:
    reports: Reports
    """Those that were used."""
    calendar: Calendar
    as_of: str
    latest: Floats
    """(strata, times): all that has been reported, however late. The last time is the present."""
    counts: Floats
    """(strata, the last of those times, delays), as `model.estimate` takes it."""
    too_late: float
    """How much came after the longest delay."""

    @property
    def period(self) -> int:
        return period_of(self.calendar)

    @property
    def max_delay(self) -> int:
        return self.counts.shape[2] - 1


def build(reports: Reports, as_of: Any, max_delay: int | None, step: Frequency | None) -> Triangle:
    now = _last_report(reports) if as_of is None else _tick(as_of, reports.times.style)
    if not (is_known := reports.reported <= now).any():
        raise InputError(f"Nothing had been reported by {as_of}. Give a later --as-of (as_of=).")
    label = replace(reports.times, wall=np.array([now])).label(0)
    reports = reports.take(is_known).without_empty_strata()
    reports = reports.take(~np.isnan(reports.values))
    own, grid = _grids(reports, step)
    lead = _lead(reports, own)
    is_early = own.holding(reports.reported + lead) < own.holding(reports.times.wall)
    if is_early.mean() > 0.5:
        raise InputError(
            "Most reports come before their events. Are --time and --reported swapped?"
        )
    reports = reports.without(is_early, "was reported before its event")
    reports = reports.without(_is_ancient(reports), "is dated long before the others")

    # A step that is made of finer ones counts once they have all passed.
    next_step = own.ticks(own.holding(np.array([now + lead])) + 1)
    present = int(grid.holding(next_step)[0]) - 1
    times = grid.holding(reports.times.wall)
    if reports.are_snapshots:  # They may stop a step or two before their own dates.
        present -= int((grid.holding(reports.reported + lead) - times).min())
    if unfinished := reports.values[times > present].sum():
        note = f"The step under way has {unfinished:,.10g} so far. It is nowcast once it is over."
        reports = replace(reports, notes=(*reports.notes, note))
    is_whole = times <= present
    if grid != own and _begins_midway(reports, own, grid):
        count = reports.values[times == times.min()].sum()
        note = f"The events begin partway through a step. It has {count:,.10g}, and is left out."
        reports = replace(reports, notes=(*reports.notes, note))
        is_whole &= times > times.min()
    reports = reports.take(is_whole)
    times = times[is_whole]
    first = int(times.min(initial=present))
    releases = _releases(reports.reported, grid, now, present) - first
    if len(distinct(releases)) < 2:
        raise InputError(
            "A nowcast learns from earlier reports, and these all came in one step. "
            "It needs the date of each report, or several snapshots."
        )
    times = times - first
    length = present - first + 1
    style = reports.times.style if grid == own else Style(resolution=reports.times.style.resolution)
    calendar = Calendar(grid.shifted(first), reports.times.style if style.is_numeric else style)
    table = _Table(reports, times, np.maximum(releases, times), length, period_of(calendar))
    longest = table.usual_delay() if max_delay is None else min(max_delay, length - 1)
    _check_size(table.strata, longest, table.period)
    counts = table.counts(max(longest, 1), _HISTORY + longest)
    if np.isnan(counts[:, -max(longest, _STALE) :]).all():
        last = replace(reports.times, wall=reports.reported).label(reports.reported.argmax())
        raise InputError(f"The reports stop on {last}, too long before {label} for a nowcast.")
    too_late = 0.0 if reports.are_snapshots else reports.values[table.delays > longest].sum()
    return Triangle(reports, calendar, label, table.latest(), counts, float(too_late))


def _tick(when: Any, style: Style) -> int:
    try:
        stamps = parse_times(pd.Index([when]), Hints("number" if style.is_numeric else None))
    except (InputError, TypeError):
        stamps = None
    if stamps is None or stamps.style.is_numeric != style.is_numeric:
        spelling = "a number, as the table's times are" if style.is_numeric else "YYYY-MM-DD"
        raise InputError(f"Write as_of as {spelling}, not {when!r}.")
    return int(stamps.wall[0] if style.is_numeric else stamps.wall[0] // DAY * DAY)


def _last_report(reports: Reports) -> int:
    """A mistyped date must not become the present. It shows as a few reports after a silence that
    is either vast, or longer than any lately and in place of many reports."""
    dates = distinct(reports.reported)
    gaps = np.diff(dates)
    sizes = np.abs(reports.values)
    if len(gaps) > 3 and not reports.are_snapshots:
        for n in range(len(gaps) - 3, len(gaps)):
            later = np.flatnonzero(reports.reported > dates[n])
            is_lone = len(later) <= max(3, len(reports.rows) // 1000)
            is_vast = gaps[n] > 30 * np.median(gaps) and gaps[n] > 3 * gaps[:n].max()
            due = sizes[reports.reported > dates[n] - gaps[n]].sum() - sizes[later].sum()
            is_odd = gaps[n] > gaps[:n][-LOOKBACK:].max() and due > _BUSY * sizes[later].sum()
            if is_lone and (is_vast or is_odd):
                usual, far = (replace(reports.times, wall=dates).label(k) for k in (n, n + 1))
                raise InputError(
                    f"The reports run to {usual}, but that in "
                    f"{reports.where(reports.rows[later[0]])} is dated {far}. Correct it, or state "
                    "the present with --as-of (as_of=)."
                )
    return int(dates[-1])


def _is_ancient(reports: Reports) -> Bools:
    """Such as a date of birth, or last year's number in January. The steps between it and the rest
    would pass for steps without cases."""
    times = reports.times.wall
    start = min(np.quantile(times, 0.02, method="higher"), reports.reported.min())
    longest = np.quantile((reports.reported - times)[times >= start], 0.99)
    return np.asarray(times < start - max(2 * longest, _LONGEST_GUESS[7] * DAY))


def _grids(reports: Reports, step: Frequency | None) -> tuple[Grid, Grid]:
    """That of the events' own dates, and that of the nowcast."""
    stamps = reports.times
    inferred = infer_step(stamps)
    is_coarse = inferred.unit in ("month", "number") or inferred == Frequency("day", 7)
    own = align(stamps, inferred)
    # A rare disease's days may be a month apart by chance.
    if not (is_coarse and (own.ticks(own.holding(stamps.wall)) == stamps.wall).mean() > MOST):
        own = align(stamps, Frequency("day"))
    if step is None or step == own.step:
        return own, own
    is_whole = step.unit in (("number",) if stamps.style.is_numeric else ("day", "month"))
    if not is_whole or step.length < own.step.length:
        usual = Calendar(own, stamps.style).describe()
        raise InputError(f"The events are {usual}, so --step must be that or a coarser one.")
    if reports.are_snapshots:
        raise InputError("Snapshots keep their own step. Leave out --step, and use totals.")
    is_weeks = step.unit == "day" and step.size % 7 == 0
    return own, Grid(step, origin=4 * is_weeks)  # Weeks start on Mondays, as `dqlm.read` has them.


def _begins_midway(reports: Reports, own: Grid, grid: Grid) -> bool:
    """Whether chance would hardly put all of the first week's or month's cases so late in it.

    A rare disease's first case, or an outbreak's, may fall on any day of a step that is whole.
    """
    events = reports.times.wall
    steps = grid.holding(events)
    start, stop = own.holding(grid.ticks(steps.min() + np.arange(2)))
    covered = (stop - own.holding(events).min()) / (stop - start)
    return bool(covered ** np.abs(reports.values[steps == steps.min()]).sum() < _BY_CHANCE)


def _lead(reports: Reports, grid: Grid) -> int:
    """A week that is dated by its last day can have reports up to six days earlier."""
    ahead = (reports.times.wall - reports.reported) // DAY
    is_by_end = grid.step == Frequency("day", 7) and ((ahead > 0) & (ahead < 7)).mean() > 0.02
    return 6 * DAY * bool(is_by_end)


def _releases(reported: Ints, grid: Grid, now: int, present: int) -> Ints:
    """The step in which each report counts. If they come all through a step, each step's end on
    the same day of it as the present does, so that past nowcasts are like this one."""
    dates = distinct(reported)
    if len(dates) <= 1.2 * len(distinct(grid.holding(dates))):
        return grid.holding(reported) - grid.holding(np.array([now])) + present
    first, last = grid.holding(np.array([dates[0], now]))
    steps = np.arange(present - (last - first) - 2, present + 1)
    ends = grid.ticks(steps)
    return np.asarray(steps[(ends + now - ends[-1]).searchsorted(reported)])


def _check_size(strata: int, longest: int, period: int) -> None:
    if strata * (longest + LOOKBACK) * (longest + SCORED[period]) > _MOST_CELLS:
        raise InputError(
            f"{counted(strata, 'id')} with delays of up to {longest} steps are too many for one "
            "nowcast. Split the table, lower --max-delay, or use --step week."
        )


class _Table:
    """Reports by the positions of their events and their releases."""

    def __init__(self, reports: Reports, times: Ints, releases: Ints, length: int, period: int):
        order = np.argsort(reports.reported, kind="stable")
        self.delays = releases - times
        self.strata = len(reports.ids or [""])
        self.period = period
        self._rows = reports.strata[order], times[order], self.delays[order], reports.values[order]
        self._length = length
        self._are_snapshots = reports.are_snapshots
        sizes = np.full(len(times), np.inf) if self._are_snapshots else np.abs(reports.values)
        self._is_missed = _missed(releases, sizes, length, period)

    def latest(self) -> Floats:
        strata, times, _, values = self._rows
        latest = np.full((self.strata, self._length), np.nan if self._are_snapshots else 0.0)
        if self._are_snapshots:
            latest[strata, times] = values
        else:
            np.add.at(latest, (strata, times), values)
        return latest

    def counts(self, longest: int, steps: int) -> Floats:
        """For the last so many steps."""
        first = max(self._length - steps, 0)
        strata, times, delays, values = self._rows
        shape = self.strata, self._length - first, longest + 1
        due = first + np.arange(shape[1])[:, None] + np.arange(shape[2])
        # What a missed release would have shown at the longest delay, the next one shows.
        made = np.append(np.flatnonzero(~self._is_missed), self._length)
        last = made[made.searchsorted(due[:, -1].clip(max=self._length))]
        kept = (times >= first) & (times + delays <= last[(times - first).clip(0)])
        cells = strata[kept], times[kept] - first, delays[kept].clip(max=longest)
        if self._are_snapshots:
            counts = np.full(shape, np.nan)
            counts[cells] = values[kept]
            seen = np.maximum.accumulate(np.where(np.isnan(counts), 0, np.arange(shape[2])), axis=2)
            counts = np.take_along_axis(counts, seen, axis=2)
        else:
            counts = np.zeros(shape)
            np.add.at(counts, cells, values[kept])
            counts = counts.cumsum(axis=2)
        due[:, -1] = last
        counts[:, np.append(self._is_missed, True)[due.clip(max=self._length)]] = np.nan
        return counts

    def usual_delay(self) -> int:
        """That after which counts change by under 1%, by the chain ladder of all strata."""
        made = np.flatnonzero(~self._is_missed)
        longest = int(np.clip((made[-1] - made[0]) // 2, 1, _LONGEST_GUESS[self.period]))
        counts = np.abs(self.counts(longest + 1, 2 * _LONGEST_GUESS[self.period]))[..., :-1]
        changes = np.abs(np.diff(counts))
        sizes = np.where(np.isnan(changes), 0, np.maximum(counts[..., 1:], counts[..., :-1]))
        shares = np.nansum(changes, axis=(0, 1)) / (sizes.sum(axis=(0, 1)) + 1e-300)
        return max(int((shares[::-1].cumsum() > _LEFT_TO_COME).sum()), 1)


def _missed(releases: Ints, sizes: Floats, length: int, period: int) -> Bools:
    """The steps whose silence says nothing: those before the first release, and those without one
    where releases are busy and regular. A weekend that never has reports is no missed release."""
    is_made = np.bincount(releases, minlength=length) > 0
    totals = np.bincount(releases, sizes, minlength=length)
    is_missed = np.arange(length) < releases.min()
    for phase in range(period):
        made = is_made[phase::period]
        if 2 * (made[1:] & made[:-1]).sum() >= made.sum() > 0:
            before = np.maximum.accumulate(np.where(made, np.arange(len(made)), 0))
            is_missed[phase::period] |= ~made & (totals[phase::period][before] >= _BUSY)
    return is_missed
