"""Last rows whose times lie far ahead of the others, as those with a mistyped year do.

A long wait is believed if a second row follows closely, since a slip seldom comes twice. The year
is the exception, as it is copied down a column. So a wait of whole years needs over `_RUN` rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.series.calendar import Calendar, ticks_at
from dqlm.series.grid import DAY, YEAR
from dqlm.series.stamps import Stamps
from dqlm.series.wording import RowNamer

_RUN = 5
_SHORT_YEAR = 360 * DAY


class LastRow(NamedTuple):
    """One of a table's latest values."""

    time: Stamps
    gap: float
    """Ticks since the row before it, in any series and with or without a value."""
    where: str


def find_last_rows(stamps: Stamps, observed: Bools, where: RowNamer) -> dict[int, LastRow]:
    """By row, the latest first, back to the earliest that may have been waited for too long.

    Whether it was depends on the series' steps. Rows that share a time bear each other out.
    """
    ticks = stamps.wall
    left = observed.copy()
    gaps: dict[int, float] = {}
    while left.any() and len(gaps) < _RUN and all(gaps.values()):
        row = int(np.flatnonzero(left)[ticks[left].argmax()])
        earlier = ticks <= ticks[row]
        earlier[row] = left[row] = False
        gaps[row] = float(ticks[row] - ticks[earlier].max()) if earlier.any() else np.inf
    while gaps and gaps[next(reversed(gaps))] <= (1 if stamps.style.is_numeric else DAY):
        gaps.popitem()
    return {row: LastRow(stamps.take(slice(row, row + 1)), gaps[row], where(row)) for row in gaps}


def count_mistyped(gaps: Sequence[float], wait: float, calendar: Calendar) -> int:
    """How many of the last rows not to believe, from the gap before each, the latest first."""
    count = 0
    for n, gap in enumerate(gaps):
        if gap > wait and (n == count or is_whole_years(gap, calendar)):
            count = n + 1
    return count


def is_whole_years(gap: float, calendar: Calendar) -> bool:
    """Whether a time so far ahead would be among the next few steps, or the last month's, but for
    its year."""
    if calendar.style.kind != "date" or np.isinf(gap) or not (years := round(gap / YEAR)):
        return False
    return -31 * DAY <= gap - years * YEAR <= DAY + _RUN * calendar.grid.step.length


def time_to_believe(gap: float, calendar: Calendar) -> int:
    """In a live stream, the ticks for which rows must go on after such a gap."""
    return (_RUN if is_whole_years(gap, calendar) else 0) * calendar.grid.step.length


def longest_wait(calendar: Calendar, stop: int, values: Floats, gaps: str | None) -> float:
    """The ticks after which a row is too far ahead of these values, which end before `stop`.

    That is four weeks, within 10 to 1,000 steps, or twice the longest wait so far. A wrong year
    is always too far, unless the series has waited that long before.
    """
    had_row = ~np.isnan(values)
    if gaps in ("zero", "hold"):
        had_row &= values != (0 if gaps == "zero" else np.r_[np.nan, values[:-1]])
    had_row[[0, -1]] = True
    ticks = ticks_at(calendar, stop - len(values) + np.flatnonzero(had_row))
    longest = np.diff(ticks).max(initial=0)
    step = calendar.grid.step.length
    if calendar.style.is_numeric:
        return float(max((9 if calendar.style.kind == "year" else 28) * step, 2 * longest))
    wait = max(min(28 * DAY, max(1000 * step, DAY)), 10 * step, 2 * longest)
    return float(min(wait, _SHORT_YEAR) if max(longest, step) < _SHORT_YEAR else wait)
