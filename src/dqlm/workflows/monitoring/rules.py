"""What one more observation does to a run of breaches, and to the evidence of a change."""

import math
from dataclasses import replace
from typing import NamedTuple

from dqlm.errors import InputError
from dqlm.spec import checks
from dqlm.storage.states import Episode, Rule

CHANGES = ("shift-up", "shift-down", "spread")
_SHIFT = 2.0
"""The rival models move the standardised error by this much, or stretch it by `_STRETCH`."""
_STRETCH = 2.5
_FURTHEST = 3.0
"""An error counts as at most this, so that a lone outlier is not a change."""


class Side(NamedTuple):
    name: str
    quantile: float
    sign: int

    @property
    def chance(self) -> float:
        return 1 - self.quantile if self.sign > 0 else self.quantile


def make_rule(
    above_quantile: float | None = None,
    below_quantile: float | None = None,
    sustained: int = 2,
    hold: int = 26,
    bayes_factor: float = 400.0,
    widen: float = 1.0,
) -> Rule:
    above, below = above_quantile, below_quantile
    above = 0.95 if above is None and below is None else above
    if above is not None and not 0.5 < checks.number(above, "above_quantile") < 1:
        raise InputError(f"above_quantile must be between 0.5 and 1, such as 0.95, not {above:g}.")
    if below is not None and not 0 < checks.number(below, "below_quantile") < 0.5:
        raise InputError(f"below_quantile must be between 0 and 0.5, such as 0.05, not {below:g}.")
    if bayes_factor != math.inf and checks.number(bayes_factor, "bayes_factor") <= 1:
        raise InputError(f"bayes_factor must be above 1, such as 400, not {bayes_factor:g}.")
    if not 1 <= checks.number(widen, "widen") <= 1e6:
        raise InputError(f"widen multiplies a variance by 1 to 1e6, such as 10, not {widen:g}.")
    return Rule(
        None if above is None else checks.quantiles(above)[0],
        None if below is None else checks.quantiles(below)[0],
        checks.whole(sustained, "sustained", most=100),
        checks.whole(hold, "hold", least=0),
        float(bayes_factor),
        float(widen),
    )


def sides(rule: Rule) -> list[Side]:
    levels = ("above", rule.above_quantile, 1), ("below", rule.below_quantile, -1)
    return [Side(name, level, sign) for name, level, sign in levels if level is not None]


def false_alarm_rate(rule: Rule) -> float:
    """Breach alerts a step, if each step breaches independently with its nominal chance.

    A cycle is the wait for k breaches in a row, and then for k steps in a row without one.
    """

    def wait(chance: float) -> float:
        run = max(chance**rule.sustained, 1e-300)
        return (1 - run) / ((1 - chance) * run)

    return sum(1 / (wait(side.chance) + wait(1 - side.chance)) for side in sides(rule))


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
    return 0 < episode.age <= rule.hold and not episode.released


def log_bayes_factors(z: float) -> tuple[float, float, float]:
    """For each of `CHANGES` against the model, given one standard normal error."""
    z = max(-_FURTHEST, min(z, _FURTHEST))
    spread = z * z / 2 * (1 - _STRETCH**-2) - math.log(_STRETCH)
    return _SHIFT * (z - _SHIFT / 2), _SHIFT * (-z - _SHIFT / 2), spread
