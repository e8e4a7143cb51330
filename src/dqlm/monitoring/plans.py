"""Which charts a rule asks for."""

import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

from dqlm.monitoring import rules
from dqlm.monitoring.charts import NEVER, Chart
from dqlm.monitoring.rules import Rule
from dqlm.monitoring.sources import SD, Kind

_MARGIN = 0.15
"""A value alerts if it passes a record by this share of the range, whatever the budget."""
_SHIFT_SPAN = 16
EPIDEMIC = Chart(Kind.ENDEMIC, 1, (True, False), limit=0.0, run=3)
"""Its limit is not learned, so an epidemic that comes every year does not become usual."""
_DEGREES = 5
"""Until a chart has peaks to learn from, errors are taken as Student's t."""
Sides = tuple[bool, bool]


def learned(source: Kind, span: int, share: float, budget: int, sides: Sides, **more: Any) -> Chart:
    # With few of its spans in the budget, a chart's false alerts would last too long.
    share *= min(budget / (25 * span), 1.0)
    return Chart(source, span, sides, share, more.pop("warmup", 4 * span + 20), **more)


def error_charts(budget: int, sides: Sides) -> list[Chart]:
    """Of the last two errors, and of many small ones."""
    prior = -SD * float(stdtrit(_DEGREES, 0.5 / budget / sum(sides)))
    spans = (Kind.ERROR, 2, 1.0), (Kind.BOUNDED_ERROR, _SHIFT_SPAN, 0.5)
    return [
        learned(source, span, share, budget, sides, floor=span**-0.5, limit=prior / span**0.5)
        for source, span, share in spans
    ]


def budget_charts(rule: Rule, budget: int, day: int, has_baseline: bool) -> list[Chart]:
    """`day` is the steps in one, or 0. A record counts only once a day's cycle has been seen."""
    sides = rules.watched(rule)

    def record(
        source: Kind, span: int, share: float = 0.0, sides: Sides = sides, **more: Any
    ) -> Chart:
        warmup = max(4 * span + 20, span + day)
        return learned(source, span, share, budget, sides, warmup=warmup, margin=_MARGIN, **more)

    charts = error_charts(budget, sides)
    if day:  # Two values of an incident may set the record, so it learns a spike and no outage.
        charts += [record(Kind.USUAL, 16, 0.5, impression=2)]
    if has_baseline:
        charts += [learned(Kind.USUAL, 2, 1.0, budget, sides)]
    charts += [record(Kind.VALUE, 1), record(Kind.VALUE, 4), record(Kind.SCALED_VALUE, 64)]
    if all(sides):
        charts += [record(Kind.CHANGE, 32, sides=(True, False))]
    if rule.budget_for == "panel":  # Among many series, records are broken all the time.
        charts = [chart._replace(margin=np.inf) for chart in charts if chart.share]
    elif sides[0]:
        charts += [EPIDEMIC]
    return [chart for chart in charts if chart.span <= max(budget / 6, 2)]


def stated_charts(rule: Rule, usual_limits: tuple[float, ...]) -> list[Chart]:
    """`usual_limits` has one for each watched side, if there is a static baseline."""
    sides = rules.watched(rule)
    each_side = [own for own, on in zip([(True, False), (False, True)], sides, strict=True) if on]
    stated: dict[str, Any] = {"run": rule.sustained, "hold": NEVER}
    charts = [
        Chart(Kind.ABOVE if own[0] else Kind.BELOW, 1, own, limit=0.0, **stated)
        for own in each_side
    ]
    if rule.bayes_factor < math.inf:
        # The best shift's log Bayes factor is span · mean² / 2, in standard deviations.
        limit = SD * math.sqrt(2 * math.log(rule.bayes_factor) / _SHIFT_SPAN)
        shift = Chart(Kind.BOUNDED_ERROR, _SHIFT_SPAN, (True, True), floor=limit, limit=limit)
        charts += [shift._replace(hold=0)]  # A shift is reported once, and the model follows it.
    for own, limit in zip(each_side, usual_limits, strict=False):
        charts += [Chart(Kind.USUAL, 1, own, limit=abs(limit), **stated)]
    return charts
