"""What one more observation does to a run of breaches, and to the evidence of a change."""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.forecasting.distribution import normal_scores
from dqlm.monitoring.false_alarms import independent_rate
from dqlm.spec import checks

CHANGES = ("shift-up", "shift-down", "spread")
SCALE_QUANTILES = (0.1, 0.5, 0.9)
"""The quantiles that turn a value into a standard normal error."""
_SCALE_SCORE = float(normal_scores(SCALE_QUANTILES)[-1])
_SHIFT = 2.0
"""The rival models move the standardised error by this much, or stretch it by `_STRETCH`."""
_STRETCH = 2.5
_FURTHEST = 3.0
"""An error counts as at most this, so that a lone outlier is not a change."""


@dataclass(frozen=True)
class Rule:
    """When a monitor raises an alert. See `dqlm.monitor`."""

    above_quantile: float | None = None
    below_quantile: float | None = None
    sustained: int = 2
    hold: int = 26
    bayes_factor: float = 400.0
    widen: float = 1.0
    usual_quantile: float | None = None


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
    above, below, sustained, hold, bayes_factor, widen, usual_quantile = astuple(Rule(**stated))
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
        checks.whole(sustained, "sustained", most=100),
        checks.whole(hold, "hold", least=0),
        float(bayes_factor),
        float(widen),
        usual,
    )


def sides(rule: Rule) -> list[Side]:
    levels = ("above", rule.above_quantile, 1), ("below", rule.below_quantile, -1)
    return [Side(name, level, sign) for name, level, sign in levels if level is not None]


def nominal_rate(rule: Rule) -> float:
    """False one-step alerts a step, if breaches are independent."""
    return sum(independent_rate(side.chance, rule.sustained) for side in sides(rule))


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
    return 0 < episode.age <= rule.hold and not episode.released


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
