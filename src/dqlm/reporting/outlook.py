"""How far ahead a report looks, and at which quantiles."""

from collections.abc import Sequence

from dqlm.reporting.words import step
from dqlm.series import Series

_HORIZONS = {"year": 10, "quarter": 8, "month": 12, "week": 8, "day": 14, "weekday": 10, "hour": 24}
_FEW = 5
_TABLED = (0, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 1)


def usual_horizon(series: Series, regressors: Sequence[str] = ()) -> int:
    """At most a quarter of the series' length, and no further than the regressors are known."""
    known = [len(series.future.get(name, ())) for name in regressors]
    return max(min(_HORIZONS.get(step(series.calendar), 12), len(series) // 4, *known), 1)


def forecast_levels(fitted: Sequence[float]) -> tuple[float, ...]:
    """Those that were fitted, with a middle and both ends of a range if they lack them."""
    added = [0.5, *[0.1] * (min(fitted) >= 0.5), *[0.9] * (max(fitted) <= 0.5)]
    return tuple(sorted({*fitted, *added}))


def tabled_levels(levels: Sequence[float]) -> tuple[float, ...]:
    """As many as fit across a page."""
    if len(levels) <= len(_TABLED):
        return tuple(levels)
    return tuple(sorted({min(levels, key=lambda tau: abs(tau - aim)) for aim in _TABLED}))


def spoken_range(levels: Sequence[float]) -> tuple[float, float]:
    """The two quantiles that sentences quote: the outermost of a few, or near 10% and 90%."""
    if len(levels) <= _FEW:
        return min(levels), max(levels)
    below = [tau for tau in levels if tau < 0.5] or [min(levels)]
    above = [tau for tau in levels if tau > 0.5] or [max(levels)]
    return min(below, key=lambda tau: abs(tau - 0.1)), min(above, key=lambda tau: abs(tau - 0.9))
