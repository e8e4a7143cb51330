"""A monitor's rule, and what one more value does to a run of breaches and to a Bayes factor."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.forecasting.distribution import normal_scores
from dqlm.monitoring.false_alarms import independent_rate
from dqlm.series import Calendar, cycles
from dqlm.series.grid import parse_step
from dqlm.spec import checks

HOLD = 26
SIDES = ("above", "below", "both")
CHANGES = ("shift-up", "shift-down", "spread")
SCALE_QUANTILES = (0.1, 0.5, 0.9)
"""The quantiles that turn a value into a standard normal error."""
_SCALE_SCORE = float(normal_scores(SCALE_QUANTILES)[-1])
_SHIFT = 2.0
"""The rival models move the standardised error by this much, or stretch it by `_STRETCH`."""
_STRETCH = 2.5
_FURTHEST = 3.0
"""An error counts as at most this, so that a lone outlier is not a change."""
_FALSE_CHANGES = 0.75
"""On standard normal errors, changes signal about this often in `bayes_factor` steps."""
_LEAST_BUDGET, _MOST_BUDGET = 10, 10**9
_QUANTILE_RULE = (
    "above_quantile", "below_quantile", "usual_quantile", "sustained", "bayes_factor", "widen",
)  # fmt: skip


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
    """Steps, or a time as `parse_step` reads it. With one, the quantiles are not used."""
    side: str | None = None
    min_count: int | None = None


@dataclass(frozen=True)
class Episode:
    """The current run of breaches of one threshold."""

    breaches: int = 0
    """In a row."""
    calm: int = 0
    """Steps in a row without a breach."""
    age: int = 0
    """Observations since the first breach."""
    span: int = 0
    """Steps since the first breach, missing ones included."""
    alerting: bool = False
    released: bool = False
    """Whether its values are taken in as they are, because the state has been widened."""


class Evidence(NamedTuple):
    """For each of `CHANGES`, its cumulative log Bayes factor and the steps that gathered it."""

    log_factors: tuple[float, ...] = (0.0, 0.0, 0.0)
    runs: tuple[int, ...] = (0, 0, 0)
    changing: bool = False
    """Whether a change has been reported and has not died down."""


class Change(NamedTuple):
    kind: str
    run: int
    bayes_factor: float


class Side(NamedTuple):
    name: str
    quantile: float
    sign: int

    @property
    def usual_name(self) -> str:
        """The kind of alert on the same side of the usual range."""
        return "high" if self.sign > 0 else "low"

    @property
    def chance(self) -> float:
        return 1 - self.quantile if self.sign > 0 else self.quantile


def make_rule(**stated: Any) -> Rule:
    rule = Rule(**stated)
    hold = None if rule.hold is None else checks.whole(rule.hold, "hold", least=0, most=10**9)
    least = None if rule.min_count is None else checks.whole(rule.min_count, "min_count")
    if rule.budget is None:
        if rule.side is not None:
            raise InputError("side goes with a budget. Add one, such as budget=5000 (--budget).")
        return replace(_quantile_rule(rule), hold=hold, min_count=least)
    if other := next((name for name in _QUANTILE_RULE if name in stated), None):
        raise InputError(f"A budget sets the thresholds itself. Leave out {other}, or the budget.")
    checks.one_of(side := rule.side or "above", "side", SIDES)
    return Rule(hold=hold, budget=_budget(rule.budget), side=side, min_count=least)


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
    if not isinstance(rule.budget, str):
        assert rule.budget is not None
        return rule.budget
    time, per_year = parse_step(rule.budget), calendar.steps_per_year
    if calendar.style.kind == "duration":
        per_year = cycles.steps_per_year(calendar.grid.step)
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
    above, below, usual_quantile = rule.above_quantile, rule.below_quantile, rule.usual_quantile
    bayes_factor, widen = rule.bayes_factor, rule.widen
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


def sides(rule: Rule) -> list[Side]:
    levels = ("above", rule.above_quantile, 1), ("below", rule.below_quantile, -1)
    return [Side(name, level, sign) for name, level, sign in levels if level is not None]


def nominal_rate(rule: Rule) -> float:
    """False alerts a step from stated quantiles, if errors are independent and normal."""
    breaches = sum(independent_rate(side.chance, rule.sustained) for side in sides(rule))
    return breaches + change_rate(np.zeros(0), rule.bayes_factor)


def change_rate(errors: Floats, bayes_factor: float) -> float:
    """False changes a step: those in a history's errors, with a prior worth two of the normal's."""
    if bayes_factor == math.inf:
        return 0.0
    evidence, count = Evidence(), 0
    for error in errors.tolist():
        was_changing, (evidence, change) = (
            evidence.changing,
            next_evidence(evidence, error, bayes_factor),
        )
        count += change is not None and not was_changing
    return (count + 2) / (len(errors) + 2 * bayes_factor / _FALSE_CHANGES)


def with_hold(rule: Rule, day: int) -> Rule:
    """A series' own rule. `day` is its steps in a day, or 0."""
    return replace(rule, hold=max(HOLD, day)) if rule.hold is None else rule


def hold_of(rule: Rule) -> int:
    return HOLD if rule.hold is None else rule.hold


def direction(kind: str) -> int:
    return -1 if kind in ("below", "low", "shift-down") else 1


def scale_columns(levels: Sequence[float]) -> list[int]:
    return [levels.index(level) for level in SCALE_QUANTILES]


def least_thresholds(rule: Rule, median: Floats, divisor: Floats | float) -> Floats:
    """(steps, sides): what `min_count` asks of each threshold, with the lower one negated.

    A rise needs that count, and a fall needs it to have been expected.
    """
    floors = np.full((len(median), 2), -np.inf)
    if rule.min_count is not None:
        floors[:, 0] = (rule.min_count - 1) / divisor
        floors[median * divisor < rule.min_count, 1] = np.inf
    return floors


def next_episode(episode: Episode, breach: bool | None, sustained: int) -> Episode:
    """`breach` is None at a missing step, which neither extends a run nor ends it."""
    if breach is None:
        return replace(episode, span=episode.span + 1) if episode.age else episode
    if not breach and (not episode.alerting or episode.calm + 1 >= sustained):
        return Episode()
    breaches, calm = (episode.breaches + 1, 0) if breach else (0, episode.calm + 1)
    alerting = episode.alerting or breaches >= sustained
    return Episode(breaches, calm, episode.age + 1, episode.span + 1, alerting, episode.released)


def is_held(episode: Episode, rule: Rule) -> bool:
    """Whether the episode's breaches are still kept from the filters."""
    return 0 < episode.age <= hold_of(rule) and not episode.released


def normal_errors(values: Floats, quantiles: Floats) -> Floats:
    """(y − median) / sd, where each side's sd comes from its 0.1 or 0.9 quantile."""
    low, median, high = quantiles.T
    distance = values - median
    scale = np.where(distance > 0, high - median, median - low) / _SCALE_SCORE
    return distance / np.maximum(scale, 1e-12)


def log_bayes_factors(z: float) -> tuple[float, float, float]:
    """For each of `CHANGES` against the model, given one standard normal error."""
    z = max(-_FURTHEST, min(z, _FURTHEST))
    spread = z * z / 2 * (1 - _STRETCH**-2) - math.log(_STRETCH)
    return _SHIFT * (z - _SHIFT / 2), _SHIFT * (-z - _SHIFT / 2), spread


def next_evidence(before: Evidence, z: float, limit: float) -> tuple[Evidence, Change | None]:
    """Also return the change whose Bayes factor has passed the limit, if one has."""
    if math.isnan(z):
        return before._replace(runs=tuple(run + (run > 0) for run in before.runs)), None
    gains = zip(before.log_factors, log_bayes_factors(z), strict=True)
    factors = tuple(max(factor + gain, 0.0) for factor, gain in gains)
    runs = tuple(run + 1 if on else 0 for run, on in zip(before.runs, factors, strict=True))
    if (most := max(factors)) < math.log(limit):
        return Evidence(factors, runs, before.changing and most > 0), None
    n = factors.index(most)
    return Evidence(changing=True), Change(CHANGES[n], runs[n], math.exp(min(most, 700)))
