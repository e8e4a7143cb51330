"""What a monitor carries from one observation to the next, and how it starts from a history."""

from dataclasses import dataclass

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.distribution import normal_scores
from dqlm.monitoring import false_alarms, rules
from dqlm.monitoring.budget import BudgetState, start_budget
from dqlm.monitoring.findings import Incident
from dqlm.monitoring.profiles import steps_a_day
from dqlm.monitoring.rules import Episode, Rule
from dqlm.monitoring.static_baseline import (
    MOST_CORRELATED,
    Regressors,
    StaticBaseline,
    fit_baseline,
)
from dqlm.results.fit_results import FitResults
from dqlm.storage.schema import register
from dqlm.tracking.state import TrackerState

_CORRELATED = 0.05
_MOST_REPLAYED = 20_000
_NO_LIMITS = (
    "A budget sets its thresholds from the past, and the history is too short for that. "
    "No alert can be raised until the series has 30 to 40 values."
)
_NO_RANGE = (
    "There is no usual range, so usual_quantile has no effect. One needs 24 values that vary, "
    "each season seen twice, and a model without Transfer, Custom or Shock."
)


@dataclass(frozen=True)
class UsualRange:
    """The usual range, as a monitor watches it. Each side has a limit and an episode."""

    usual: StaticBaseline
    limits: Floats
    """In standard deviations."""
    episodes: tuple[Episode, ...]


@dataclass(frozen=True)
class MonitorState:
    """One monitored series."""

    tracker: TrackerState
    rule: Rule
    episodes: tuple[Episode, ...]
    """One for each side that is watched, the upper first."""
    log_factors: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The cumulative log Bayes factors for a shift up, a shift down and a wider spread."""
    runs: tuple[int, ...] = (0, 0, 0)
    """How many steps each of these has been gathering."""
    changing: bool = False
    """Whether a change has been reported and has not died down."""
    range: UsualRange | None = None
    rate: float | None = None
    """False alerts a step. None stands for the rule's own rate."""
    budget: BudgetState | None = None
    """Under a budget it takes the place of the episodes, the Bayes factors and the range."""
    incident: Incident | None = None
    """The one that is open at the tracker's last final step."""
    active: Incident | None = None
    """The one that is open now, with any provisional steps judged."""
    raised: tuple[tuple[int, str], ...] = ()
    """The step and kind of alerts that a revision could bring again. 0 is the first provisional."""


register(
    "monitor",
    MonitorState,
    "tracker rule episodes log_bayes_factors=log_factors run_lengths=runs changing "
    "usual_range=range false_alarm_rate=rate budget incident active raised",
)
register("usual-range", UsualRange, "baseline=usual limits episodes")
register(
    "fixed-baseline",
    StaticBaseline,
    "scaling regressors correlation correlated_share=share drift mean=m covariance=C steps "
    "far_run=run",
)
register("fixed-regressors", Regressors, "slope frequencies effects")
register(
    "rule",
    Rule,
    "above=above_quantile below=below_quantile sustained hold evidence=bayes_factor widen "
    "usual_quantile budget side min_count",
)
register("episode", Episode, "breaches calm age span alerting released")


def start_monitor(
    fit: FitResults, tracker: TrackerState, rule: Rule
) -> tuple[MonitorState, list[str]]:
    """A monitor's first state, and any warnings."""
    rule = rules.with_hold(rule, steps_a_day(fit.series.calendar))
    if rule.budget is not None:
        budget = start_budget(fit, rule)
        state = MonitorState(tracker, rule, (), rate=1 / budget.charts.budget, budget=budget)
        return state, [_NO_LIMITS] * (not np.isfinite(budget.charts.state.records).any())
    sides, errors = rules.sides(rule), _one_step_errors(fit)
    rate = sum(_one_step_rate(side, _correlation(errors), rule.sustained) for side in sides)
    rate += rules.change_rate(errors[-_MOST_REPLAYED:], rule.bayes_factor)
    usual, usual_rate = _usual_range(fit, rule)
    episodes = (Episode(),) * len(sides)
    state = MonitorState(tracker, rule, episodes, range=usual, rate=rate + usual_rate)
    return state, [_NO_RANGE] * (usual is None and rule.usual_quantile not in (None, 1))


def _score(side: rules.Side) -> float:
    return float(-normal_scores([side.chance])[0])


def _one_step_rate(side: rules.Side, correlation: float, sustained: int) -> float:
    """False alerts a step on one side. Correlated errors raise more, since they come in runs."""
    independent = false_alarms.independent_rate(side.chance, sustained)
    if not correlation:
        return independent
    rate = false_alarms.correlated_rate(_score(side), correlation, MOST_CORRELATED, sustained)
    return rate or independent


def _one_step_errors(fit: FitResults) -> Floats:
    """The history's, as standard normal ones."""
    predicted = fit.response.scale(fit.unrounded_one_step()[:, rules.scale_columns(fit.quantiles)])
    errors: Floats = rules.normal_errors(fit.response.values, predicted)
    return errors[~np.isnan(errors)][fit.system.size :]


def _correlation(errors: Floats) -> float:
    """The lag-one correlation of their normal scores, or 0 if it is slight."""
    if len(errors) < 10 or not errors.std():
        return 0.0
    scores = normal_scores((errors.argsort().argsort() + 0.5) / len(errors))
    correlation = float(scores[1:] @ scores[:-1] / (scores @ scores))
    return round(min(correlation, MOST_CORRELATED), 2) * (correlation > _CORRELATED)


def _usual_range(fit: FitResults, rule: Rule) -> tuple[UsualRange | None, float]:
    """The usual range, if the series has one, and its false alerts a step."""
    stated = rule.usual_quantile
    # A series that is expected to shift for good has no range to return to.
    if stated == 1 or (stated is None and rule.widen > 1):
        return None, 0.0
    history = fit_baseline(fit.compiled, fit.choice, always=stated is not None)
    if history is None:
        return None, 0.0
    errors = history.usual.correlation, history.usual.share, rule.sustained
    limits, rate = [], 0.0
    for side in rules.sides(rule):
        if stated is None:
            target = false_alarms.independent_rate(side.chance, rule.sustained)
            z = false_alarms.matching_score(target, _score(side), *errors)
        else:
            z = float(normal_scores([stated])[0])
        limits.append(history.limit(side.sign * z))
        rate += false_alarms.correlated_rate(z, *errors)
    return UsualRange(history.usual, np.array(limits), (Episode(),) * len(limits)), rate
