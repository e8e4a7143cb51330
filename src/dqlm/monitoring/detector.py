"""The detector: forecast a series' new steps, chart them, and choose what the model learns.

Every chart's limit stands for one value of the series, so it can be shown as a threshold. While an
incident is young, its breaches are withheld from the forecaster.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.batch import last_seen
from dqlm.forecasting.distribution import normal_scores
from dqlm.forecasting.forecaster import Forecaster
from dqlm.monitoring import endemic, plans, rules
from dqlm.monitoring.charts import Charts, joined_verdicts
from dqlm.monitoring.findings import Findings, Lines, read_verdicts
from dqlm.monitoring.profiles import Profile, steps_a_day
from dqlm.monitoring.rules import SIGNS, Rule
from dqlm.monitoring.sources import (
    ABSENT,
    BOUND,
    SCALE_QUANTILES,
    SD,
    Kind,
    Source,
    error_source,
    scaled,
)
from dqlm.monitoring.static_baseline import History, StaticBaseline, fit_baseline
from dqlm.results.fit_results import FitResults
from dqlm.series import Calendar
from dqlm.spec.automatic import Automatic
from dqlm.spec.response import Scaling, Support, jitter
from dqlm.storage.schema import register
from dqlm.tracking.filtering import PreparedSteps, advanced, rate_divisor
from dqlm.tracking.state import TrackerState

_RESTS = 200
"""An incident ends after the budget over this many calm values, so little time is in one."""
_LEARNING_DAYS = (15, 22, 36)
"""The first weekends surprise the forecaster. Those errors are forgotten, or they would hide an
outage for months."""
_FAR = 3.3 * SD
_FIRST_CALM, _FIRST_WITHHELD, _MOST_AHEAD = 128, 8, 2048
"""Steps are forecast in stretches that grow, until a step has to be treated differently. A calm
step costs a hundredth of what a stretch does to begin, and most incidents are short."""


@dataclass(frozen=True)
class DetectorState:
    charts: Charts
    scaling: Scaling
    """The first fit's. A refit may change the forecaster's, but the charts' past stays."""
    baseline: StaticBaseline | None
    profile: Profile | None
    spreads: Floats
    """As `error_source` takes them."""
    kind: str | None = None
    """That of the alert which is open."""
    held: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """As `_held_lines` takes them."""

    @classmethod
    def empty(
        cls, rule: Rule, calendar: Calendar, scaling: Scaling, baseline: StaticBaseline | None,
        usual_limits: tuple[float, ...],
    ) -> "DetectorState":  # fmt: skip
        budget = rules.budget_steps(rule, calendar)
        day = steps_a_day(calendar)
        hold = rules.hold_steps(rule, day)
        if rule.is_stated:
            planned = plans.stated_charts(rule, usual_limits)
            first = rules.first_held(rule)
            charts = Charts.empty(planned, budget, rule.sustained, hold, first_held=first)
            held = np.full((rule.sustained - 1, 2), np.inf)
            return cls(charts, scaling, baseline, None, np.zeros(2), held=held)
        own = budget * rule.shares
        planned = plans.budget_charts(rule, own, day, baseline is not None)
        starts = tuple(day * n for n in _LEARNING_DAYS if day)
        charts = Charts.empty(planned, own, rest_of(budget), hold, starts)
        return cls(charts, scaling, baseline, Profile.empty(calendar) if day else None, np.zeros(2))


register("budget-monitor", DetectorState, "charts scaling baseline profile spreads kind held")


def rest_of(budget: int) -> int:
    return max(budget // _RESTS, 1)


class _Evidence(NamedTuple):
    """Steps that have been forecast, as the charts take them."""

    sources: list[Source]
    x: Floats
    tested: Floats
    floors: Floats
    """(steps, sources, sides): what a value must pass to breach, whatever the limit."""
    median: Floats
    errors: Floats
    """Without jitter, which all of a panel's series share."""
    spreads: Floats
    held: Floats

    def state_after(self, state: DetectorState, steps: int) -> DetectorState:
        held = self.held[steps : steps + len(state.held)]
        return replace(state, spreads=self.spreads[steps - 1], held=held)


class _Values(NamedTuple):
    """Some steps, and their sources that need no forecast."""

    observed: Floats
    smoothed: Floats
    """With jitter if they are counts, so that peaks do not tie."""
    divisor: Floats
    previous: Floats
    """The last value before each."""
    usual: Source = ABSENT
    ceiling: Source = ABSENT

    @classmethod
    def of(
        cls, support: Support, values: Floats, divisor: Floats, first: int, past: Floats
    ) -> "_Values":
        noise = jitter(len(values), first) if support.counts else 0
        smoothed = support.smooth(values, noise, divisor)
        divisor = np.broadcast_to(divisor, len(values))
        every = np.concatenate([[np.nan], past, values / divisor]) + 0.5 * support.is_discrete
        previous = every[last_seen(every).clip(0)][len(past) : -1]
        return cls(values / divisor, smoothed, divisor, previous)

    def part(self, rows: slice) -> "_Values":
        arrays = (each[rows] for each in self[:4])
        return _Values._make([*arrays, self.usual.part(rows), self.ceiling.part(rows)])


def _held_lines(quantiles: Floats, errors: Floats, held: Floats) -> tuple[Floats, Floats]:
    """The stated thresholds, (steps, sides). A far value would widen the next forecasts and so
    hide the rest of its run, so its own threshold holds for them.

    `held` has those of the steps before, negated below, and is returned with these steps' added.
    """
    lines = quantiles * SIGNS
    every = np.vstack([held, np.where(errors[:, None] * SIGNS > _FAR, lines, np.inf)])
    for back in range(len(held)):
        lines = np.minimum(lines, every[back : back + len(lines)])
    return lines * SIGNS, every


def _evidence(
    state: DetectorState, rule: Rule, forecaster: Forecaster, values: _Values, quantiles: Floats
) -> _Evidence:
    support = forecaster.support
    levels = forecaster.quantiles
    columns = [levels.index(level) for level in SCALE_QUANTILES]
    error, spreads = error_source(state.scaling, quantiles[:, columns], state.spreads)
    # A count is tested without its jitter, so that a threshold is a whole number.
    shown = support.restrict(quantiles)
    half = 0.5 * support.is_discrete
    median = shown[:, columns[1]]
    stated = [
        shown[:, levels.index(level)] if level else np.nan * median
        for level in (rule.above_quantile, rule.below_quantile)
    ]
    errors = error.of(values.observed + half)
    lines, held = _held_lines(np.column_stack(stated), errors, state.held)
    above, below = (Source(centre=line + half) for line in lines.T)
    own = error, error._replace(bound=BOUND), Source(), Source(state.scaling)
    change = Source(state.scaling, scaled(state.scaling, values.previous), is_absolute=True)
    sources = [*own, values.usual, above, below, values.ceiling, change]
    x = np.column_stack([source.of(values.smoothed) for source in sources])
    tested = np.column_stack([source.of(values.observed + half) for source in sources])
    tested = tested[..., None] * SIGNS

    least = rules.least_thresholds(rule, median, values.divisor)
    floors = np.repeat(least[:, None], len(sources), axis=1)
    # Whatever the errors before it, a value must be past its forecast, by more than jitter.
    slack = 0.5 * (support.counts and support.rate) / values.divisor
    floors[:, : Kind.VALUE] = np.maximum(least, median[:, None] * SIGNS + slack[:, None])[:, None]
    tested[values.observed[:, None, None] * SIGNS <= floors] = -np.inf
    return _Evidence(sources, x, tested, floors, median, errors, spreads, held)


def start_detector(fit: FitResults, rule: Rule) -> tuple[DetectorState, Floats, Floats]:
    """Chart the history. Also return its medians and its errors."""
    series = fit.series
    response = fit.response
    calendar = fit.series.calendar
    history = _baseline(fit, rule)
    scaling = fit.forecaster.model.scaling
    limits = () if history is None else _usual_limits(history, rule)
    baseline = None if history is None else history.usual
    state = DetectorState.empty(rule, calendar, scaling, baseline, limits)

    kept = np.where(np.isnan(response.values), np.nan, series.values)
    divisor = rate_divisor(fit.model, series.columns)
    values = _Values.of(response.support, kept, divisor, 0, kept[:0])
    if state.profile is not None:
        profile, centre = state.profile.advance(calendar, 0, values.smoothed)
        state = replace(state, profile=profile)
        values = values._replace(usual=Source(scaling, scaled(scaling, centre)))
    elif history is not None:
        errors = np.r_[np.full(len(series) - len(history.errors), np.nan), history.errors]
        own = history.usual.scaling
        values = values._replace(usual=Source(own, scaled(own, values.smoothed) - errors))
    quantiles = fit.unrounded_one_step().copy()
    quantiles[: min(fit.system.size + 2, len(series) // 4)] = np.nan  # These are the prior's.
    found = _evidence(state, rule, fit.forecaster, values, quantiles)
    charts = state.charts.after_history(found.x, found.tested if rule.is_stated else None)
    state = replace(found.state_after(state, len(series)), charts=charts)
    return state, found.median, found.errors


def _baseline(fit: FitResults, rule: Rule) -> History | None:
    is_asked = rule.usual_quantile is not None
    if rule.is_stated:  # A series that is expected to shift for good has no range to return to.
        is_off = rule.usual_quantile == 1 or (rule.widen > 1 and not is_asked)
    else:
        is_off = bool(steps_a_day(fit.series.calendar))
    always = is_asked or not rule.is_stated
    return None if is_off else fit_baseline(fit.compiled, fit.choice, always)


def _usual_limits(history: History, rule: Rule) -> tuple[float, ...]:
    """Its breaches come in runs, so twice as many raise about as few alerts as the quantiles do."""
    level = rule.usual_quantile or 1 - rules.nominal_rate(rule) * 2 / sum(rules.watched(rule))
    score = float(normal_scores([max(level, 0.8)])[0])
    return tuple(history.limit(sign * score) for sign in SIGNS[np.array(rules.watched(rule))])


class Detector:
    """Judges the new steps of one update, and collects what it finds."""

    def __init__(self, state: DetectorState, rule: Rule, forecaster: Forecaster) -> None:
        self.state = state
        self._rule = rule
        self.findings = Findings.empty(forecaster.calendar, forecaster.position, rule)

    def is_calm(self) -> bool:
        return not self.state.charts.age

    def take(self, tracker: TrackerState, steps: PreparedSteps) -> TrackerState:
        forecaster = tracker.forecaster
        divisor = rate_divisor(tracker.model, steps.columns)
        past = tracker.values / rate_divisor(tracker.model, tracker.columns)
        values = _Values.of(forecaster.support, steps.values, divisor, tracker.steps, past)
        ceiling = _ceiling(tracker, past, values)
        values = values._replace(usual=self._advance_usual(steps), ceiling=ceiling)
        found = [self.findings]
        done = alike = 0
        while done < len(steps):
            withheld = self.state.charts.is_holding
            part = _stretch(forecaster, steps.part(done, done + _MOST_AHEAD), withheld, alike)
            shown = np.full(len(part), np.nan) if withheld else part.continuous.copy()
            after, quantiles = forecaster.advance(part.window, shown)
            own = values.part(slice(done, done + len(part)))
            found.append(self._judge(forecaster, own, quantiles, withheld))
            count = len(found[-1].observed)
            charts = self.state.charts
            alerts = found[-1].alerts
            alike += count
            if charts.is_holding != withheld:
                shown[count - 1] = part.continuous[count - 1] if withheld else np.nan
                after = forecaster.taking(part.part(0, count).window, shown[:count])
                alike = 0
            if charts.is_holding and not withheld and charts.age == charts.design.first_held:
                run = alerts[-1].run if alerts and charts.age == 1 else self._rule.sustained
                after = self._at_alert(after, run + charts.age - 1)
            forecaster = after
            done += count
        self.findings = Findings.joined(found)
        return advanced(tracker, steps, forecaster)

    def _at_alert(self, forecaster: Forecaster, run: int) -> Forecaster:
        """An automatic model's state is its history, so it can forget the breaches that led up."""
        model = forecaster.model
        if run > 1 and isinstance(model, AutomaticModel):
            model = model.without_last(run)
        if self._rule.widen > 1:
            model = model.widened(self._rule.widen)
        return replace(forecaster, model=model)

    def _advance_usual(self, steps: PreparedSteps) -> Source:
        """These baselines resist far values on their own, so they see every step."""
        state = self.state
        window = steps.window
        if state.baseline is not None:
            hold = state.charts.design.hold
            baseline, moments = state.baseline.advance(window, steps.continuous, hold)
            self.state = replace(state, baseline=baseline)
            return Source(baseline.scaling, moments[:, 0], np.sqrt(moments[:, 1]))
        if state.profile is not None:
            profile, centre = state.profile.advance(window.calendar, window.start, steps.continuous)
            self.state = replace(state, profile=profile)
            return Source(state.scaling, scaled(state.scaling, centre))
        return ABSENT

    def _judge(
        self, forecaster: Forecaster, values: _Values, quantiles: Floats, withheld: bool
    ) -> Findings:
        """Up to the first step that `withheld` is wrong for."""
        state = self.state
        support = forecaster.support
        found = _evidence(state, self._rule, forecaster, values, quantiles)
        charts = state.charts
        pieces = []
        rates = list[float]()
        while len(rates) < len(found.x) and charts.is_holding == withheld:
            rate = charts.rate if self._rule.is_stated else 1 / charts.budget
            done = len(rates)
            charts, out = charts.advance(found.x[done:], found.tested[done:], withheld)
            pieces.append(out)
            rates += [rate] * len(out.ages)
        rows = slice(len(rates))
        verdicts = joined_verdicts(pieces)
        usual = support.restrict(values.usual.part(rows).value_at(np.zeros(len(rates))))
        thresholds = _thresholds(support, charts, found, verdicts.lines)
        lines = Lines(values.observed[rows], found.median[rows], usual, thresholds)
        findings, kind = read_verdicts(self.findings, charts, verdicts, lines, state.kind)
        self.state = replace(found.state_after(state, len(rates)), charts=charts, kind=kind)
        return replace(findings, errors=found.errors[rows], rates=np.array(rates))


def _stretch(
    forecaster: Forecaster, steps: PreparedSteps, withheld: bool, alike: int
) -> PreparedSteps:
    """The steps to forecast at once, after so many in a row were treated `alike`.

    They end at an automatic model's next tuning, which an alert before it would waste.
    """
    count = max(3 * alike, _FIRST_WITHHELD if withheld else _FIRST_CALM)
    if isinstance(model := forecaster.model, AutomaticModel):
        is_unseen = withheld | np.isnan(steps.continuous)
        count = min(count, model.steps_until_tuning(np.where(is_unseen, np.nan, steps.observed)))
    return steps.part(0, count)


def epidemic_year(tracker: TrackerState) -> int:
    """The steps in a year, for weekly or monthly counts whose model has no terms that may explain a
    surge. Otherwise 0."""
    year = round(tracker.forecaster.calendar.steps_per_year or 0)
    is_plain = all(isinstance(term, Automatic) for term in tracker.model.components or ())
    return year if is_plain and tracker.forecaster.support.counts and 12 <= year <= 53 else 0


def _ceiling(tracker: TrackerState, past: Floats, values: _Values) -> Source:
    if not (year := epidemic_year(tracker)):
        return ABSENT
    support = tracker.forecaster.support
    ceilings = endemic.running_ceiling(past, values.observed, values.divisor, year)
    return Source(centre=support.restrict(ceilings) + 0.5 * support.is_discrete)


def _thresholds(support: Support, charts: Charts, found: _Evidence, lines: Floats) -> Floats:
    """(steps, charts, sides): each chart's line in the user's units, negated on the lower side."""
    rows = slice(len(lines))
    outward = np.empty(lines.shape)
    for chart, source in enumerate(charts.design.sources):
        line = found.sources[source].part(rows).value_at((lines[:, chart] * SIGNS).T).T * SIGNS
        line = np.floor(line - 0.5 * SIGNS) if support.is_discrete else line
        outward[:, chart] = np.maximum(line, found.floors[rows, source])
    return np.clip(outward * SIGNS, support.lower, support.upper) * SIGNS
