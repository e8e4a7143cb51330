"""Numbers, chances and times in words, and the horizon and quantiles that a report quotes."""

import math
from calendar import month_name
from collections.abc import Sequence

from dqlm.series import Calendar, Series
from dqlm.series.grid import DAY, HOUR, MINUTE, SECOND
from dqlm.series.wording import counted

_STEPS = {
    "yearly": "year",
    "quarterly": "quarter",
    "monthly": "month",
    "weekly": "week",
    "daily": "day",
    "weekdays": "weekday",
    "hourly": "hour",
    "every minute": "minute",
}
_QUARTERS = ("-01", "-03", "-04", "-06", "-07", "-09", "-10", "-12")
"""The first and last month of each."""
_HORIZONS = {"year": 10, "quarter": 8, "month": 12, "week": 8, "day": 14, "weekday": 10, "hour": 24}
_FEW = 5
_TABLED = (0, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 1)
_LIKELIHOODS = (
    (0.1, "very unlikely"),
    (1 / 3, "unlikely"),
    (2 / 3, "about as likely as not"),
    (0.9, "likely"),
    (math.inf, "very likely"),
)


def amount(value: float, gap: float = 0.0) -> str:
    """Three significant digits or a whole number, or enough to show a tenth of a range's `gap`."""
    if math.isnan(value):
        return "–"
    size = abs(value)
    digits = 3
    if 1e-9 * size < gap < size:
        digits = max(math.floor(math.log10(size)) - math.floor(math.log10(gap)) + 2, 3)
    whole = 10 ** (digits - 1) <= size < 1e15
    return (f"{value:,.0f}" if whole else f"{value + 0.0:,.{digits}g}").replace("-", "−")


def amounts(*values: float) -> list[str]:
    """Amounts that are read together, so must not round to the same figure."""
    return [amount(value, max(values) - min(values)) for value in values]


def share(value: float) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:.0%}" if 0.095 <= value <= 0.905 or value > 1 else f"{value:.1%}"


def chance(probability: float) -> str:
    """No model is sure enough of itself to say more than this near 0 or 1."""
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def likelihood(probability: float) -> str:
    return next(words for limit, words in _LIKELIHOODS if probability < limit)


def compared(now: float, before: float) -> str:
    """Such as "12% higher than". Only positive amounts have percentages."""
    side = "higher than" if now > before else "lower than"
    if min(now, before) <= 0:
        return f"{amount(abs(now - before))} {side}"
    if now >= 3 * before:
        return f"{amount(float(f'{now / before:.2g}'))} times as high as"
    return f"{share(abs(now / before - 1))} {side}"


def step(calendar: Calendar) -> str:
    return _STEPS.get(calendar.describe().split(",")[0], "step")


def steps(calendar: Calendar, count: int) -> str:
    """Such as "12 months". Steps shorter than a day add up to the largest unit that is whole."""
    if calendar.grid.step.unit == "microsecond" and not calendar.kept:
        length = count * calendar.grid.step.size
        for name, unit in ("day", DAY), ("hour", HOUR), ("minute", MINUTE), ("second", SECOND):
            if length % unit == 0:
                return counted(length // unit, name)
    return counted(count, step(calendar))


def when(calendar: Calendar, position: int) -> str:
    label = calendar.label(position)
    if step(calendar) == "month":
        year, month = label.split("-")[:2]
        return f"{month_name[int(month)]} {year}"
    if step(calendar) == "quarter" and label[-3:] in _QUARTERS:
        return f"{label[:-3]} Q{_QUARTERS.index(label[-3:]) // 2 + 1}"
    return f"step {label}" if calendar.style.kind == "number" else label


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
