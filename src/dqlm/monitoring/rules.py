"""A monitor's rule: a budget of false alerts, or stated quantiles."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.series import Calendar, cycles
from dqlm.series.grid import parse_step
from dqlm.spec import checks
from dqlm.storage.schema import register

HOLD = 26
SIDES = ("above", "below")
SIGNS = np.array([1.0, -1.0])
_LEAST_BUDGET = 10
_MOST_BUDGET = 10**9
_FALSE_SHIFTS = 0.15
"""On normal errors, about so many shifts signal in `bayes_factor` steps."""
_USUAL_BUDGET = 100
"""Steps, or a week if that is more."""
_STATED = (
    "above_quantile",
    "below_quantile",
    "usual_quantile",
    "sustained",
    "bayes_factor",
    "widen",
)


@dataclass(frozen=True)
class Rule:
    """When a monitor raises an alert. See `dqlm.monitor`."""

    above_quantile: float | None = None
    below_quantile: float | None = None
    sustained: int = 2
    hold: int | None = None
    bayes_factor: float = 400.0
    widen: float = 1.0
    usual_quantile: float | None = None
    budget: int | str | None = None
    """Steps, or a time as `parse_step` reads it."""
    side: str | None = None
    min_count: int | None = None
    budget_for: str = "series"
    series: int = 1
    """How many a panel's budget is for."""

    @property
    def is_stated(self) -> bool:
        return self.above_quantile is not None or self.below_quantile is not None

    @property
    def shares(self) -> int:
        """How many times a series' own budget is as long as the stated one."""
        return 2 * self.series if self.budget_for == "panel" else 1


register(
    "rule",
    Rule,
    "above=above_quantile below=below_quantile sustained hold evidence=bayes_factor widen "
    "usual_quantile budget side min_count budget_for series",
)


def make_rule(**stated: Any) -> Rule:
    rule = Rule(**stated)
    hold = None if rule.hold is None else checks.whole(rule.hold, "hold", least=0, most=10**9)
    least = None if rule.min_count is None else checks.whole(rule.min_count, "min_count")
    checks.one_of(rule.budget_for, "budget_for", ("series", "panel"))
    if own := next((name for name in _STATED if name in stated), None):
        if rule.budget is not None or rule.budget_for == "panel":
            raise InputError(
                f"A budget sets the thresholds itself. Leave out {own}, or the budget."
            )
        if rule.side is not None:
            raise InputError(f"side goes with a budget, and {own} with stated quantiles. Give one.")
        return replace(_quantile_rule(rule), hold=hold, min_count=least)
    checks.one_of(side := rule.side or "above", "side", (*SIDES, "both"))
    budget = None if rule.budget is None else _budget(rule.budget)
    return replace(rule, hold=hold, budget=budget, side=side, min_count=least)


def _budget(stated: Any) -> int | str:
    if not isinstance(stated, str):
        return checks.whole(stated, "budget", _LEAST_BUDGET, _MOST_BUDGET)
    text = re.sub(r"^(1 ?/|(one|once|1)[ -](a|an|per|in|every)\b|per\b)[ -]?", "", stated.strip())
    if text.isascii() and text.isdigit():
        return _budget(int(text))
    try:
        parse_step(text)
    except InputError:
        raise InputError(
            f"budget is the steps or the time for one false alert, such as 5000, 'month' or "
            f"'2weeks', not {stated!r}."
        ) from None
    return text


def budget_steps(rule: Rule, calendar: Calendar) -> int:
    """For stated quantiles, the wait between alerts if breaches were independent."""
    if rule.is_stated:
        return min(math.ceil(1 / nominal_rate(rule)), _MOST_BUDGET)
    if isinstance(rule.budget, int):
        return rule.budget
    time = parse_step(rule.budget or "week")
    per_year = calendar.steps_per_year
    if calendar.style.kind == "duration":
        per_year = cycles.steps_per_year(calendar.grid.step)
    if rule.budget is None:
        week = round((per_year or 0) / cycles.steps_per_year(time))
        return min(max(week, _USUAL_BUDGET), _MOST_BUDGET)
    if per_year is None:
        raise InputError(
            f"The series has no dates, so the budget {rule.budget!r} has no length in it. "
            "Give a number of steps."
        )
    steps = round(per_year / cycles.steps_per_year(time))
    if steps < _LEAST_BUDGET:
        raise InputError(
            f"The budget {rule.budget!r} allows a false alert in every {max(steps, 1)} of these "
            f"steps ({calendar.describe()}). Give a time of at least {_LEAST_BUDGET} steps."
        )
    return min(steps, _MOST_BUDGET)


def _quantile_rule(rule: Rule) -> Rule:
    above = rule.above_quantile
    below = rule.below_quantile
    usual_quantile = rule.usual_quantile
    bayes_factor = rule.bayes_factor
    widen = rule.widen
    above = 0.95 if above is None and below is None else above
    if above is not None and not 0.5 < checks.number(above, "above_quantile") < 1:
        raise InputError(f"above_quantile must be between 0.5 and 1, such as 0.95, not {above:g}.")
    if below is not None and not 0 < checks.number(below, "below_quantile") < 0.5:
        raise InputError(f"below_quantile must be between 0 and 0.5, such as 0.05, not {below:g}.")
    if bayes_factor != math.inf and checks.number(bayes_factor, "bayes_factor") <= 1:
        raise InputError(f"bayes_factor must be above 1, such as 400, not {bayes_factor:g}.")
    if not 1 <= checks.number(widen, "widen") <= 1e6:
        raise InputError(f"widen multiplies a variance by 1 to 1e6, such as 10, not {widen:g}.")
    usual = None if usual_quantile is None else checks.number(usual_quantile, "usual_quantile")
    if usual is not None and not 0.5 < usual <= 1:
        raise InputError(
            f"usual_quantile must be between 0.5 and 1, such as 0.9, not {usual:g}. "
            "A lower side takes one minus it."
        )
    return Rule(
        None if above is None else checks.quantiles(above)[0],
        None if below is None else checks.quantiles(below)[0],
        checks.whole(rule.sustained, "sustained", most=100),
        None,
        float(bayes_factor),
        float(widen),
        usual,
    )


def watched(rule: Rule) -> tuple[bool, bool]:
    """Above, and below."""
    if rule.is_stated:
        return rule.above_quantile is not None, rule.below_quantile is not None
    return rule.side != "below", rule.side != "above"


def nominal_rate(rule: Rule) -> float:
    """Alerts a step from stated quantiles, were errors independent. A cycle is the wait for
    `sustained` breaches in a row, and then for as many steps without one."""

    def wait(chance: float) -> float:
        run = max(chance**rule.sustained, 1e-300)
        return (1 - run) / ((1 - chance) * run)

    levels = filter(None, (rule.above_quantile, rule.below_quantile))
    rate = sum(1 / (wait(level) + wait(1 - level)) for level in levels)
    return max(rate + _FALSE_SHIFTS / rule.bayes_factor, 1 / _MOST_BUDGET)


def hold_steps(rule: Rule, day: int) -> int:
    """`day` is the steps in one, or 0. A model that is widened at an alert is to catch up."""
    if rule.widen > 1:
        return 1
    return max(HOLD, day) if rule.hold is None else rule.hold


def first_held(rule: Rule) -> int:
    """The age from which an incident is withheld: once chance makes a run as long less than once in
    200 steps. Shorter runs are the law's own tail, and without them its spread keeps shrinking."""
    tails = [min(q, 1 - q) for q in (rule.above_quantile, rule.below_quantile) if q]
    chance = sum(tail**rule.sustained for tail in tails)
    age = 1
    while chance > 1 / 200 and rule.widen == 1 and age < HOLD:
        chance = chance * sum(tails)
        age = age + 1
    return age


def direction(kind: str) -> int:
    return -1 if kind in ("below", "low", "shift-down") else 1


def least_thresholds(rule: Rule, median: Floats, divisor: Floats | float) -> Floats:
    """(steps, sides): what `min_count` asks of each threshold, with the lower one negated.

    A rise needs that count, and a fall needs it to have been expected.
    """
    floors = np.full((len(median), 2), -np.inf)
    if rule.min_count is not None:
        floors[:, 0] = (rule.min_count - 1) / divisor
        floors[median * divisor < rule.min_count, 1] = np.inf
    return floors
