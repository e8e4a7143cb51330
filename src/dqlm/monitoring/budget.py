"""The budget rule: one rate of false alerts for every kind of evidence together.

Each value gives several numbers, the sources, such as its forecast error and its distance from what
is usual. Control charts average those over short and long spans. Every chart's limit stands for one
value of the series, so on each side the nearest of them is the step's threshold.

While an incident is young, its breaches are withheld from the forecaster.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.forecaster import Forecaster
from dqlm.kernels.control_charts import Verdicts
from dqlm.monitoring import rules
from dqlm.monitoring.charts import Chart, Charts
from dqlm.monitoring.findings import Alert, Findings, OpenStep
from dqlm.monitoring.profiles import Profile, steps_a_day
from dqlm.monitoring.rules import Rule
from dqlm.monitoring.static_baseline import StaticBaseline, fit_baseline
from dqlm.results.fit_results import FitResults
from dqlm.spec.response import Scaling, Support, jitter
from dqlm.storage.schema import register
from dqlm.tracking.filtering import PreparedSteps, advanced, rate_divisor
from dqlm.tracking.state import TrackerState

_ERROR, _BOUNDED_ERROR, _VALUE, _SCALED_VALUE, _USUAL = range(5)
"""The sources. The last is the error from the daily profile or the static baseline, if any."""
_BOUND = 2.3
"""About three standard deviations. With errors cut to this, a lone outlier is not a shift."""
_MARGIN = 0.15
"""A value alerts if it passes a record by this share of the range, whatever the budget."""
_LEARNING_DAYS = (15, 22, 36)
"""The first weekends surprise the forecaster. Those errors are forgotten, or they would hide an
outage for months."""
_KINDS = ("above", "below"), ("shift-up", "shift-down"), ("high", "low")
_SIGNS = np.array([1.0, -1.0])
_FEWEST_AHEAD, _MOST_AHEAD = 8, 2048
"""Steps are forecast in stretches that double, until a step has to be treated differently."""


@dataclass(frozen=True)
class BudgetState:
    charts: Charts
    scaling: Scaling
    """The first fit's. A refit may change the forecaster's, but the charts' past stays."""
    baseline: StaticBaseline | None
    profile: Profile | None
    spreads: Floats
    """The sum of the forecasts' spreads, and their number."""
    kind: str | None = None
    """That of the alert which is open."""


register("budget-monitor", BudgetState, "charts scaling baseline profile spreads kind")


def _charts(budget: int, day: int, has_baseline: bool) -> list[Chart]:
    """A record counts only once a day's cycle has been seen. Two values of an incident may set the
    profile's, so that it learns a spike and not an outage."""

    def chart(source: int, span: int, share: float, **more: Any) -> Chart:
        warmup = max(4 * span + 20, span + day * ("margin" in more))
        # With few of its spans in the budget, a chart's false alerts would last too long.
        return Chart(source, span, share * min(budget / (25 * span), 1.0), warmup, **more)

    charts = [chart(_ERROR, 2, 1.0, floor=2**-0.5), chart(_BOUNDED_ERROR, 16, 0.5, floor=16**-0.5)]
    charts += [chart(_USUAL, 16, 0.5, margin=_MARGIN, impression=2)] * bool(day)
    charts += [chart(_USUAL, 2, 0.5)] * has_baseline
    records = (_VALUE, 1), (_VALUE, 4), (_SCALED_VALUE, 64)
    charts += [chart(source, span, 0.0, margin=_MARGIN) for source, span in records]
    return [each for each in charts if each.span <= max(budget / 6, 2)]


def _scaled(scaling: Scaling, values: Floats) -> Floats:
    """What the transform cannot take, such as an outage's zero under a log, is simply far down."""
    transform = scaling.transform
    typical = 0.0 if transform.power > 0 else scaling.unscale(np.zeros(1)) + transform.shift
    lowest = 1e-3 * typical - transform.shift
    return scaling.scale(np.where(transform.outside(values), lowest, values))


class _Source(NamedTuple):
    """x = (y − centre) / unit, where y is scaled first if there is a scaling."""

    scaling: Scaling | None
    centre: Floats | float = 0.0
    unit: Floats | float = 1.0
    bound: float = np.inf

    def of(self, values: Floats) -> Floats:
        y = values if self.scaling is None else _scaled(self.scaling, values)
        gap = y - self.centre
        gap = gap * (np.abs(gap) > 1e-12 * np.abs(y))  # Rounding is no error.
        return np.clip(gap / self.unit, -self.bound, self.bound)

    def value_at(self, x: Floats) -> Floats:
        """NaN where no value reaches x."""
        y = self.centre + self.unit * np.where(np.abs(x) < self.bound, x, np.nan)
        return y if self.scaling is None else self.scaling.unscale(y)


def _sources(
    scaling: Scaling, quantiles: Floats, spreads: Floats, usual: list[_Source]
) -> tuple[list[_Source], Floats]:
    """`quantiles` are the one-step ones, at `rules.SCALE_QUANTILES`. Also return each step's
    `spreads`. An error's unit is at least half their mean, or every lull would end in an alert."""
    low, median, high = _scaled(scaling, quantiles).T
    spread = (high - low) / 2
    added = np.column_stack([np.nan_to_num(spread), spread == spread])
    totals = np.cumsum(np.vstack([spreads, added]), axis=0)[1:]
    least = np.maximum(0.5 * totals[:, 0] / np.maximum(totals[:, 1], 1), 1e-3)
    error = _Source(scaling, median, np.maximum(spread, least))
    return [error, error._replace(bound=_BOUND), _Source(None), _Source(scaling), *usual], totals


def _smoothed(support: Support, values: Floats, divisor: Floats, first: int) -> Floats:
    """With jitter if they are counts, so that peaks do not tie, and none left out."""
    return support.smooth(values, jitter(len(values), first) if support.counts else 0, divisor)


def start_budget(fit: FitResults, rule: Rule) -> BudgetState:
    """Set the limits from the history's own sources."""
    series, response, calendar = fit.series, fit.response, fit.series.calendar
    budget, day = rules.budget_steps(rule, calendar), steps_a_day(calendar)
    values = _smoothed(response.support, series.values, rate_divisor(fit.model, series.columns), 0)
    values[np.isnan(response.values)] = np.nan
    scaling, profile, usual = fit.forecaster.model.scaling, None, []
    if day:
        profile, centre = Profile.empty(calendar).advance(calendar, 0, values)
        usual = [_Source(scaling, _scaled(scaling, centre))]
    quantiles = fit.unrounded_one_step()[:, rules.scale_columns(fit.quantiles)]
    # The first forecasts come from the vague prior.
    quantiles[: min(fit.system.size + 2, len(series) // 4)] = np.nan
    sources, spreads = _sources(scaling, quantiles, np.zeros(2), usual)
    columns = [source.of(values) for source in sources]
    history = None if day else fit_baseline(fit.compiled, fit.choice, always=False)
    if history is not None:
        columns.append(np.r_[np.full(len(series) - len(history.errors), np.nan), history.errors])
    hold, fresh_starts = rules.hold_of(rule), tuple(day * n for n in _LEARNING_DAYS if day)
    watched = np.array([rule.side != "below", rule.side != "above"])
    charts = Charts.empty(
        _charts(budget, day, history is not None), budget, watched, hold, fresh_starts
    )
    charts = charts.after_history(np.column_stack(columns))
    return BudgetState(charts, scaling, history.usual if history else None, profile, spreads[-1])


class BudgetDetector:
    """Judges the new steps of one update, and collects what it finds."""

    def __init__(self, state: BudgetState, rule: Rule, forecaster: Forecaster) -> None:
        self.state, self._rule = state, rule
        self._calendar, self._start = forecaster.calendar, forecaster.position
        self._watched = state.charts.design.watched
        self._observed, self._steps = [np.zeros(0)], [np.zeros((0, self._watched.sum(), 8))]
        self._count = 0
        self._alerts: list[Alert] = []
        self._open: dict[int, OpenStep] = {}

    def is_calm(self) -> bool:
        return not self.state.charts.is_alerting

    def findings(self) -> Findings:
        sides = [name for name, on in zip(_KINDS[0], self._watched, strict=True) if on]
        observed, steps = np.concatenate(self._observed), np.concatenate(self._steps)
        return Findings(
            self._calendar, self._start, sides, observed, steps, self._alerts, self._open
        )

    def take(self, tracker: TrackerState, steps: PreparedSteps) -> TrackerState:
        forecaster, usual = tracker.forecaster, self._advance_usual(steps)
        divisor = np.broadcast_to(rate_divisor(tracker.model, steps.columns), len(steps))
        smoothed = _smoothed(forecaster.support, steps.values, divisor, tracker.steps)
        done, ahead, withheld = 0, _MOST_AHEAD // 8, False
        while done < len(steps):
            part, rows = steps.part(done, done + ahead), slice(done, done + ahead)
            shown = np.full(len(part), np.nan) if withheld else part.continuous.copy()
            after, quantiles = forecaster.advance(part.window, shown)
            own = [_part(source, rows) for source in usual]
            quantiles = quantiles[:, rules.scale_columns(forecaster.quantiles)]
            batch = _Batch(forecaster.support, part, smoothed[rows], divisor[rows], quantiles)
            count, is_wrong = self._judge(batch, own, withheld)
            if is_wrong:
                withheld = not withheld
                shown[count - 1] = np.nan if withheld else part.continuous[count - 1]
                after = forecaster.advance(part.part(0, count).window, shown[:count])[0]
            forecaster, done = after, done + count
            ahead = min(max(2 * count, _FEWEST_AHEAD), _MOST_AHEAD)
        return advanced(tracker, steps, forecaster)

    def _advance_usual(self, steps: PreparedSteps) -> list[_Source]:
        """These baselines resist far values on their own, so they see every step."""
        state, window = self.state, steps.window
        if state.baseline is not None:
            hold = state.charts.design.hold
            baseline, moments = state.baseline.advance(window, steps.continuous, hold)
            self.state = replace(state, baseline=baseline)
            return [_Source(baseline.scaling, moments[:, 0], np.sqrt(moments[:, 1]))]
        if state.profile is not None:
            profile, centre = state.profile.advance(window.calendar, window.start, steps.continuous)
            self.state = replace(state, profile=profile)
            return [_Source(state.scaling, _scaled(state.scaling, centre))]
        return []

    def _judge(self, batch: "_Batch", usual: list[_Source], withheld: bool) -> tuple[int, bool]:
        """Judge up to the first step that `withheld` is wrong for. Count them; say if one was."""
        support, observed = batch.support, batch.steps.observed
        sources, spreads = _sources(self.state.scaling, batch.quantiles, self.state.spreads, usual)
        median = support.restrict(batch.quantiles[:, 1])
        # A count is tested without its jitter, so that a threshold is a whole number.
        plain = observed + 0.5 * support.is_discrete
        x = np.column_stack([source.of(batch.smoothed) for source in sources])
        tested = np.column_stack([source.of(plain) for source in sources])[..., None] * _SIGNS
        least = rules.least_thresholds(self._rule, median, batch.divisor)
        floors = np.repeat(least[:, None], len(sources), axis=1)
        # Whatever the errors before it, a value must be past its forecast, by more than jitter.
        slack = 0.5 * (support.counts and support.rate) / batch.divisor
        past = median[:, None] * _SIGNS + slack[:, None]
        floors[:, :_VALUE] = np.maximum(least, past)[:, None]
        tested[observed[:, None, None] * _SIGNS <= floors] = -np.inf
        charts, pieces, done, is_wrong = self.state.charts, [], 0, False
        while done < len(x) and not is_wrong:
            charts, out = charts.advance(x[done:], tested[done:], withheld)
            pieces.append(out)
            done += len(out.ages)
            is_seen = not np.isnan(observed[done - 1])
            is_wrong = is_seen and withheld != charts.withholds(out.severities[-1], out.ages[-1])
        self.state = replace(self.state, charts=charts, spreads=spreads[done - 1])
        verdicts = Verdicts(*map(np.concatenate, zip(*pieces, strict=True)))
        thresholds = self._thresholds(support, sources, verdicts.lines, floors[:done])
        self._record(observed[:done], median[:done], thresholds, verdicts)
        return done, is_wrong

    def _thresholds(
        self, support: Support, sources: list[_Source], lines: Floats, floors: Floats
    ) -> Floats:
        """(steps, sides): the nearest of the charts' lines, in the user's units."""
        rows, nearest = slice(len(lines)), np.full((len(lines), 2), np.nan)
        for chart, source in enumerate(self.state.charts.design.sources):
            outward = _part(sources[source], rows).value_at((lines[:, chart] * _SIGNS).T).T * _SIGNS
            outward = np.floor(outward - 0.5 * _SIGNS) if support.is_discrete else outward
            nearest = np.fmin(nearest, np.maximum(outward, floors[:, source]))
        thresholds = np.clip(nearest * _SIGNS, support.lower, support.upper) + 0.0
        return np.where(np.isfinite(thresholds), thresholds, np.nan)

    def _record(self, observed: Floats, median: Floats, thresholds: Floats, out: Verdicts) -> None:
        table = np.full((len(observed), 2, 8), np.nan)
        table[..., 0], table[..., 1] = median[:, None], thresholds
        table[..., 2] = out.severities.any(axis=1)
        kind, last = self.state.kind, -1
        for row in np.flatnonzero(out.ages).tolist():
            step = self._count + row
            if kind is None or row > last + 1:
                # The charts are in order of how plain their kind is to a reader.
                chart, side = np.argwhere(out.severities[row])[0]
                kind = _KINDS[min(self.state.charts.design.sources[chart], _VALUE)][side]
                numbers = observed[row], median[row], thresholds[row, side]
                self._alerts.append(Alert(step, kind, step, *numbers))
            table[row, int(rules.direction(kind) < 0), 3] = True
            self._open[step], last = OpenStep(kind, float(out.severities[row].max())), row
        self.state = replace(self.state, kind=kind if out.ages[-1] else None)
        self._observed.append(observed)
        self._steps.append(table[:, self._watched])
        self._count += len(observed)


class _Batch(NamedTuple):
    """Steps that have been forecast, and wait to be judged."""

    support: Support
    steps: PreparedSteps
    smoothed: Floats
    divisor: Floats
    quantiles: Floats


def _part(source: _Source, rows: slice) -> _Source:
    centre, unit = (x[rows] if isinstance(x, np.ndarray) else x for x in source[1:3])
    return source._replace(centre=centre, unit=unit)
