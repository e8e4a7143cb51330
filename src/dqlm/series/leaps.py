"""A last row that lies far ahead of all the others, as one with a mistyped year does."""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.series.calendar import Calendar, ticks_at
from dqlm.series.grid import DAY
from dqlm.series.stamps import Stamps
from dqlm.series.wording import RowNamer

_MOST = 5
_SHORT_YEAR = 360 * DAY


class Leap(NamedTuple):
    """One of a table's latest values, with no other row just before it."""

    time: Stamps
    gap: float
    """Ticks since the row before it, in any series and with or without a value."""
    where: str


def find_leaps(stamps: Stamps, observed: Bools, where: RowNamer) -> dict[int, Leap]:
    """By row, the latest first. Whether they are too far depends on the series' steps."""
    ticks, left, found = stamps.wall, observed.copy(), dict[int, Leap]()
    while left.any() and len(found) < _MOST:
        row = int(np.where(left, ticks, ticks.min() - 1).argmax())
        earlier = ticks <= ticks[row]
        earlier[row] = left[row] = False
        gap = float(ticks[row] - ticks[earlier].max()) if earlier.any() else np.inf
        if gap <= (1 if stamps.style.is_numeric else DAY):
            break
        found[row] = Leap(stamps.take(slice(row, row + 1)), gap, where(row))
    return found


def longest_wait(calendar: Calendar, stop: int, values: Floats, gaps: str | None) -> float:
    """The ticks after which a row is too far ahead of these values, which end before `stop`.

    That is four weeks, within 10 to 1,000 steps, or twice the longest wait so far. A wrong year
    is always too far, unless the series has waited that long before.
    """
    had_row = ~np.isnan(values)
    if gaps in ("zero", "hold"):
        had_row &= values != (0 if gaps == "zero" else np.r_[np.nan, values[:-1]])
    had_row[[0, -1]] = True
    longest = np.diff(ticks_at(calendar, stop - len(values) + np.flatnonzero(had_row))).max(
        initial=0
    )
    step = calendar.grid.step.length
    if calendar.style.is_numeric:
        return float(max((9 if calendar.style.kind == "year" else 28) * step, 2 * longest))
    wait = max(min(28 * DAY, max(1000 * step, DAY)), 10 * step, 2 * longest)
    return float(min(wait, _SHORT_YEAR) if max(longest, step) < _SHORT_YEAR else wait)
