"""How much of the past to show before a forecast."""

from dqlm.series import Series
from dqlm.spec import checks


def recent_steps(series: Series, ahead: int, last: int | None) -> int:
    """`last`, if given. Otherwise enough to judge `ahead` steps by, with two seasons if it can."""
    if last is None:
        seasons = [round(2 * p) for p in series.calendar.periods if 2 * p <= max(12 * ahead, 110)]
        last = max(4 * ahead, 30, *seasons)
    return min(checks.whole(last, "last"), len(series))
