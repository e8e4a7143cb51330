"""Find the grid that some times lie on, in spite of gaps and a few strays."""

import numpy as np

from dqlm.arrays import Ints
from dqlm.series import grid
from dqlm.series.grid import DAY, HOUR, MINUTE, SECOND, Frequency, Grid, month_of
from dqlm.series.stamps import Stamps, settled

MOST = 0.75
"""The share of times that must follow a pattern for the others to count as strays."""

_ROUND_DAYS = (7, 14)
_ROUND_TICKS = (
    *(size * 1000 for size in (1, 10, 20, 50, 100, 200, 250, 500)),
    *(size * unit for unit in (SECOND, MINUTE) for size in (1, 2, 5, 10, 15, 20, 30)),
    *(size * HOUR for size in (1, 2, 3, 4, 6, 8, 12)),
)


def infer_step(stamps: Stamps) -> Frequency:
    """The coarsest step that explains most of the times."""
    wall = distinct(stamps.wall)
    if stamps.style.is_numeric:
        # Two or three row numbers may share a divisor by chance.
        by_chance = stamps.style.kind == "number" and len(wall) < 4 and np.ptp(wall) < 10
        return Frequency("number", 1 if by_chance else max(1, int(np.gcd.reduce(np.diff(wall)))))
    if stamps.precision and len(wall) < 3:
        return stamps.precision
    if len(wall) < 2:
        return Frequency("day")
    if stamps.style.kind == "date" and _is_daily_or_longer(wall):
        step = _step_of_days(distinct(settled(wall) // DAY))
        too_fine = stamps.precision and step.length < stamps.precision.length
        return stamps.precision if stamps.precision and too_fine else step
    elapsed = wall if stamps.utc is None else distinct(stamps.utc)
    return Frequency("microsecond", _common_gap(elapsed, _ROUND_TICKS))


def align(stamps: Stamps, step: Frequency) -> Grid:
    """The grid of this step that passes through most of the times."""
    if step.unit in ("number", "microsecond"):
        utc = stamps.utc is not None and not _follows_local_clock(stamps, step.size)
        return Grid(step, _phase(stamps.ticks(step, utc=utc), step.size), utc=utc)
    ticks = settled(stamps.wall)
    day = _day_of_month(ticks // DAY)[0] if step.unit == "month" else 1
    usual = mode(ticks % DAY)
    latest = int(ticks.max() % DAY)
    # Daylight saving moves a daily stamp by an hour, and the future goes on from the latest.
    clock = latest if abs(latest - usual) == HOUR else usual
    return Grid(step, mode(grid.units_of(ticks, step) % step.size), day, clock)


def distinct(values: Ints) -> Ints:
    """Sorted and without repeats; quick for values that already are."""
    if (values[1:] > values[:-1]).all():
        return values
    ordered = np.sort(values)
    return np.compress(np.append(True, ordered[1:] != ordered[:-1]), ordered)


def mode(values: Ints) -> int:
    """The most common value, or the least of them."""
    if 2 * np.count_nonzero(values == values[0]) > len(values):
        return int(values[0])
    found, counts = np.unique(values, return_counts=True)
    return int(found[counts.argmax()])


def _share(flags: np.ndarray) -> float:
    return int(np.count_nonzero(flags)) / len(flags)


def _is_daily_or_longer(wall: Ints) -> bool:
    gaps = np.diff(wall)
    if (gaps == gaps[0]).all() and len(gaps) > 1:
        return bool(gaps[0] % DAY == 0)
    return _share(gaps >= 16 * HOUR) >= MOST and len(distinct(settled(wall) // DAY)) > 1


def _step_of_days(days: Ints) -> Frequency:
    gaps = np.diff(days)
    if _share(gaps >= 25) >= MOST and _is_monthly(days, gaps):
        months = distinct(month_of(days))
        return Frequency("month", _common_gap(months, ()))
    if monthmask := _monthmask(days, gaps):
        return Frequency("monthday", 1, monthmask)
    size = _common_gap(days, _ROUND_DAYS)
    weekmask = _weekmask(days) if size == 1 and gaps.max() > 1 else None
    return Frequency("weekday", 1, weekmask) if weekmask else Frequency("day", size)


def _is_monthly(days: Ints, gaps: Ints) -> bool:
    apart = np.diff(month_of(days))
    if not apart.any():
        return False
    if _day_of_month(days)[1] >= MOST:
        return True
    # One reading a month on a day that varies, such as the first Friday; but not every 28 days.
    fixed_gap = not (gaps % gaps.min()).any()
    return bool(not fixed_gap and apart.all() and _share(apart == mode(apart)) >= MOST)


def _day_of_month(days: Ints) -> tuple[int, float]:
    """The day of the month that fits best, and the share of dates that fall on it."""
    months = month_of(days)
    usual = mode(days - grid.first_day_of(months) + 1)
    late = (grid.MONTH_END, usual, grid.LAST_WEEKDAY) if usual > 1 else (1,)
    shares = {day: _share(grid.day_in(months, day) == days) for day in (*late, grid.FIRST_WEEKDAY)}
    return max(shares.items(), key=lambda item: item[1])


def _monthmask(days: Ints, gaps: Ints) -> str | None:
    """The days of the month in use, if the same few return each month, as in dekads."""
    if gaps.min() < 3 or not (gaps % 7).any() or (gaps == gaps[0]).all():
        return None
    months, places = grid.cycle_and_day(days, "monthday")
    seen = np.bincount(places, minlength=31) > 0
    full = seen.sum() * np.ptp(months) + 1
    recurs = seen.sum() > 1 and len(days) >= max(seen.sum() + 3, MOST * full)
    return "".join(str(int(flag)) for flag in seen) if recurs else None


def _weekmask(days: Ints) -> str | None:
    """The days of the week in use, if the absence of the others is more than chance."""
    seen = np.bincount(grid.weekday_of(days), minlength=7) > 0
    density = len(days) / (days[-1] - days[0] + 1)
    if not seen.all() and len(days) >= 20 and density * 7 / seen.sum() >= MOST:
        return "".join(str(int(flag)) for flag in seen)
    enough = len(days) >= 30 or (len(days) >= 5 and density >= 0.55)
    return grid.MONDAY_TO_FRIDAY if enough and not seen[5:].any() else None


def _common_gap(values: Ints, round_sizes: tuple[int, ...]) -> int:
    """The usual gap if most gaps are its multiples; else a round size near it, or their divisor."""
    gaps = np.diff(values)
    usual = mode(gaps)
    multiples = _share(gaps % usual == 0)
    if multiples == 1:
        return usual
    divisor = int(np.gcd.reduce(gaps))
    phases = values % usual
    agreement = max(multiples, _share(phases == mode(phases)))
    # Half of any values fit a step twice too long, so that needs more evidence.
    if agreement >= (0.9 if usual <= 3 * divisor else MOST):
        return usual
    for size in round_sizes:
        if _share(np.abs(gaps - size) <= 0.3 * size) >= MOST and (
            abs(np.median(gaps) - size) <= 0.08 * size
        ):
            return size
    return divisor


def _phase(ticks: Ints, size: int) -> int:
    phases = ticks % size
    usual = mode(phases)
    if _share(phases == usual) >= 0.5:
        return usual
    # A clock that jitters: centre the grid on it, at a round time if one is near.
    turn = np.angle(np.exp(2j * np.pi * phases / size).mean()) / (2 * np.pi)
    return 0 if abs(turn) < 0.2 else int(phases[np.abs(phases - turn % 1 * size).argmin()])


def _follows_local_clock(stamps: Stamps, size: int) -> bool:
    """Readings at 06:00 and 18:00 local time are not evenly spaced in elapsed time."""
    assert stamps.utc is not None
    return bool((np.diff(stamps.utc) % size).any() and not (np.diff(stamps.wall) % size).any())
