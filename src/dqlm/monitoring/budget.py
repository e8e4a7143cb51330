"""The budget rule: one rate of false alerts for every kind of evidence together.

Each value gives several numbers, the sources, such as its forecast error and its distance from what
is usual. Control charts average those over short and long spans. Every chart's limit stands for one
value of the series, so on each side the nearest of them is the step's threshold.

While an incident is young, its breaches are withheld from the forecaster.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.forecaster import Forecaster
from dqlm.kernels.control_charts import Verdicts
from dqlm.monitoring import rules
from dqlm.monitoring.charts import Chart, Charts
from dqlm.monitoring.findings import Alert, Findings, OpenStep
from dqlm.monitoring.profiles import Profile, empty_profiles, local_clock, steps_a_day
from dqlm.monitoring.rules import Rule
from dqlm.monitoring.static_baseline import StaticBaseline, fit_baseline
from dqlm.results.fit_results import FitResults
from dqlm.spec.response import Scaling, Support, jitter
from dqlm.storage.schema import register
from dqlm.tracking.filtering import PreparedSteps, advanced, rate_divisor
from dqlm.tracking.state import TrackerState

_ERROR, _BOUNDED_ERROR, _VALUE, _SCALED_VALUE, _USUAL = range(5)
"""The sources. Errors against what is usual come last: the static baseline's, or each profile's."""
_BOUND = 2.3
"""About three standard deviations. With errors cut to this, a lone outlier is not a shift."""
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
    profiles: tuple[Profile, ...]
    kind: str | None = None
    """That of the alert which is open."""


register("budget-monitor", BudgetState, "charts scaling baseline profiles kind")


def _charts(budget: int, day: int, usual: int) -> list[Chart]:
    """A chart's share is small if few of its spans fit in the budget, since its alerts last."""
    rows = [(_ERROR, 1, 0.25), (_ERROR, 2, 1.0), (_BOUNDED_ERROR, 16, 0.5)]
    rows += [(_USUAL + n, 16 if day else 2, 0.5) for n in range(usual)]
    rows += [(_VALUE, 1, 0.0), (_VALUE, 4, 0.0), (_SCALED_VALUE, 64, 0.0)]
    charts = []
    for source, span, share in rows:
        # The forecast knows its own cycle and noise. The rest must first see every time of day.
        cycle, floor = (0, span**-0.5) if source < _VALUE else (day, -np.inf)
        warmup = max(4 * span + 20, cycle + span)
        if span <= max(budget / 6, 2):
            charts.append(
                Chart(source, span, share * min(budget / (25 * span), 1.0), warmup, floor)
            )
    return charts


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
        gap = np.where(np.isclose(y, self.centre, rtol=1e-12, atol=0), 0.0, y - self.centre)
        return np.clip(gap / self.unit, -self.bound, self.bound)

    def value_at(self, x: Floats) -> Floats:
        """NaN where no value reaches x."""
        y = self.centre + self.unit * np.where(np.abs(x) < self.bound, x, np.nan)
        return y if self.scaling is None else self.scaling.unscale(y)


def _sources(scaling: Scaling, quantiles: Floats, usual: list[_Source]) -> list[_Source]:
    """`quantiles` are the one-step ones, at `rules.SCALE_QUANTILES`."""
    low, median, high = _scaled(scaling, quantiles).T
    error = _Source(scaling, median, np.maximum((high - low) / 2, 1e-3))
    return [error, error._replace(bound=_BOUND), _Source(None), _Source(scaling), *usual]


def _smoothed(support: Support, values: Floats, divisor: Floats, first: int) -> Floats:
    """With jitter if they are counts, so that peaks do not tie, and none left out."""
    return support.smooth(values, jitter(len(values), first) if support.counts else 0, divisor)


def start_budget(fit: FitResults, rule: Rule) -> BudgetState:
    """Set the limits from the history's own sources."""
    series, response, calendar = fit.series, fit.response, fit.series.calendar
    budget, day = rules.budget_steps(rule, calendar), steps_a_day(calendar)
    values = _smoothed(response.support, series.values, rate_divisor(fit.model, series.columns), 0)
    values[np.isnan(response.values)] = np.nan
    profiles, usual = _advance_profiles(
        empty_profiles(calendar), local_clock(calendar, 0, len(series)), values
    )
    quantiles = fit.unrounded_one_step()[:, rules.scale_columns(fit.quantiles)]
    # The first forecasts come from the vague prior.
    quantiles[: min(fit.system.size + 2, len(series) // 4)] = np.nan
    scaling = fit.forecaster.model.scaling
    columns = [source.of(values) for source in _sources(scaling, quantiles, usual)]
    history = None if day else fit_baseline(fit.compiled, fit.selection, always=False)
    if history is not None:
        columns.append(np.r_[np.full(len(series) - len(history.errors), np.nan), history.errors])
    hold = max(rules.HOLD, day) if rule.hold is None else rule.hold
    watched = np.array([rule.side != "below", rule.side != "above"])
    charts = Charts.empty(_charts(budget, day, len(columns) - _USUAL), budget, watched, hold)
    charts = charts.after_history(np.column_stack(columns))
    return BudgetState(charts, scaling, history.usual if history else None, profiles)


def _advance_profiles(
    profiles: tuple[Profile, ...], clock: np.ndarray, values: Floats
) -> tuple[tuple[Profile, ...], list[_Source]]:
    results = [profile.advance(clock, values) for profile in profiles]
    return tuple(after for after, _ in results), [_Source(None, usual) for _, usual in results]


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
        clock = local_clock(window.calendar, window.start, window.stop)
        profiles, usual = _advance_profiles(state.profiles, clock, steps.continuous)
        self.state = replace(state, profiles=profiles)
        return usual

    def _judge(self, batch: "_Batch", usual: list[_Source], withheld: bool) -> tuple[int, bool]:
        """Judge up to the first step that `withheld` is wrong for. Count them; say if one was."""
        support, observed = batch.support, batch.steps.observed
        sources = _sources(self.state.scaling, batch.quantiles, usual)
        median = support.restrict(batch.quantiles[:, 1])
        # A count is tested without its jitter, so that a threshold is a whole number.
        plain = observed + 0.5 * support.is_discrete
        x = np.column_stack([source.of(batch.smoothed) for source in sources])
        tested = np.column_stack([source.of(plain) for source in sources])[..., None] * _SIGNS
        floors = rules.least_thresholds(self._rule, median, batch.divisor)
        tested[
            np.broadcast_to((observed[:, None] * _SIGNS <= floors)[:, None], tested.shape)
        ] = -np.inf
        if support.counts:  # Within half a count of the median, the error is jitter.
            tested[np.abs(observed - median) * batch.divisor <= 0.5, :_VALUE] = -np.inf
        charts, pieces, done, is_wrong = self.state.charts, [], 0, False
        while done < len(x) and not is_wrong:
            charts, out = charts.advance(x[done:], tested[done:], withheld)
            pieces.append(out)
            done += len(out.ages)
            is_seen = not np.isnan(observed[done - 1])
            is_wrong = is_seen and withheld != charts.withholds(out.severities[-1], out.ages[-1])
        self.state = replace(self.state, charts=charts)
        verdicts = Verdicts(*map(np.concatenate, zip(*pieces, strict=True)))
        thresholds = self._thresholds(support, sources, verdicts.lines, floors[:done])
        self._record(observed[:done], median[:done], thresholds, verdicts)
        return done, is_wrong

    def _thresholds(
        self, support: Support, sources: list[_Source], lines: Floats, floors: Floats
    ) -> Floats:
        """(steps, sides): the nearest of the charts' lines, in the user's units."""
        rows, nearest = slice(len(lines)), np.full((2, len(lines)), np.nan)
        for chart, source in enumerate(self.state.charts.design.sources):
            values = _part(sources[source], rows).value_at((lines[:, chart] * _SIGNS).T)
            nearest = np.fmin(nearest, values * _SIGNS[:, None])
        outward = nearest.T
        if support.is_discrete:
            outward = np.floor(outward - 0.5 * _SIGNS)
        outward = np.maximum(outward, floors)
        thresholds = np.clip(outward * _SIGNS, support.lower, support.upper) + 0.0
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
