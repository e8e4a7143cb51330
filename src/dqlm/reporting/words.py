"""Numbers, chances and times as a person would say them."""

import math
from calendar import month_name

from dqlm.series import Calendar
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
# The scale of the Intergovernmental Panel on Climate Change, without its extremes.
_LIKELIHOODS = (
    (0.1, "very unlikely"),
    (1 / 3, "unlikely"),
    (2 / 3, "about as likely as not"),
    (0.9, "likely"),
    (math.inf, "very likely"),
)


def amount(value: float) -> str:
    """Whole numbers from 100 up, and three significant digits below."""
    if math.isnan(value):
        return "–"
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value + 0.0:.3g}"
    return text.replace("-", "−")


def share(value: float) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:.0%}" if 0.095 <= value <= 0.905 or value > 1 else f"{value:.1%}"


def level(value: float) -> str:
    return f"{100 * value:.8g}%"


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
    return counted(count, step(calendar))


def when(calendar: Calendar, position: int) -> str:
    label = calendar.label(position)
    if step(calendar) == "month":
        year, month = label.split("-")[:2]
        return f"{month_name[int(month)]} {year}"
    return f"step {label}" if calendar.style.kind == "number" else label


def span(calendar: Calendar, count: int) -> str:
    return f"{when(calendar, 0)} to {when(calendar, count - 1)}"
