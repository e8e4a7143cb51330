"""The automatic model's streaming step: forecast the next values, take them in, and tune when due.

Its state is the latest history, and how much of that was tuned on. Everything else is worked out
from those, so a saved state does not depend on the method, and chunks of any size give one answer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import Batch, changes, last_seen
from dqlm.forecasting.calibrator import interpolate
from dqlm.forecasting.distribution import TABLED, PredictiveDistribution, normal_scores
from dqlm.forecasting.experts.filters import FILTERS
from dqlm.forecasting.pipeline import Pipeline, Pool
from dqlm.forecasting.tuning import SPAN, Tuning, alike, entering, shapes_of, tune
from dqlm.forecasting.wrappers.closures import closed_steps
from dqlm.forecasting.wrappers.stuck_values import without_stuck
from dqlm.series import Calendar, levels
from dqlm.series.clock import Clock
from dqlm.series.regressors import MOST_FUTURE_STEPS, LaggedNames
from dqlm.spec import transforms
from dqlm.spec.blocks import Window
from dqlm.spec.components import Regression
from dqlm.spec.custom import without_rows
from dqlm.spec.formula import parse
from dqlm.spec.response import Scaling, Support
from dqlm.spec.terms import Component, Term, columns_of
from dqlm.spec.transforms import BoxCox, Transform
from dqlm.turns import stepping_aside

_GROWTH = 8
_MOST_UNTUNED = 512
"""It is tuned again when its steps, or its changes, have grown by an eighth, or after so many."""
_BATCH_STEPS = 8_000
"""Of all a batch's series. More would not fit in the processor's cache."""
_LEAD = 512
"""The earlier steps that a regressor's lags and means may need."""


def capacity(calendar: Calendar) -> int:
    clock = Clock.of(calendar)
    return max(SPAN, clock.capacity if clock else 0)


@dataclass(frozen=True, eq=False)
class AutomaticModel:
    terms: tuple[Term, ...]
    transform: Transform | None
    """The stated one."""
    support: Support
    levels: tuple[float, ...]
    past: Window
    values: Floats
    """On those steps, in the user's units, and NaN where they are missing or left out."""
    tuned: int
    doubt: float = 0.0
    """The variance of the last value, over that of the next one's error."""
    texts: tuple[str, ...] = ()
    """The categories' levels, since the columns hold only their codes."""
    censored: str | None = None
    indicators: tuple[str, ...] = ()
    held: Tuning | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for text in self.texts:
            levels.code(text)

    @property
    def past_columns(self) -> tuple[str, ...]:
        """Those that are never read past an origin."""
        return (*self.indicators, *filter(None, [self.censored]))

    @property
    def columns(self) -> tuple[str, ...]:
        lags = [(name, MOST_FUTURE_STEPS) for name in self.past_columns]
        for term in self.terms:
            if isinstance(term, Regression) and term.formula:
                lags += [*parse(term.formula).lags(), *((name, 0) for name in term.columns)]
            elif isinstance(term, Component):
                lags += [(name, 0) for name in columns_of(term)]
        return LaggedNames(lags)

    @property
    def tuning(self) -> Tuning:
        if self.held is None:
            batch = batch_of([self]).steps(0, self.tuned)
            object.__setattr__(self, "held", tune(batch, shapes_of(batch)[0]))
        assert self.held is not None
        return self.held

    @property
    def scaling(self) -> Scaling:
        """The working scale, for those who judge errors on it."""
        power, shift, size, _ = (float(each[0, 0]) for each in self.tuning.scale)
        chosen = transforms.resolve(
            "none" if power == 1 or self.tuning.shape.is_total else BoxCox(power, shift)
        )
        transform = self.transform or chosen
        level = np.array([size - shift])
        unit = np.exp(transform.log_slope(level)) / self.tuning.scale.slope(level)
        return Scaling(transform, float(transform.forward(level)[0]), float(unit[0, 0]))

    @property
    def closed(self) -> tuple[int, ...]:
        """The slots of the week at which the values are always zero."""
        return () if self.tuning.shape.is_total else self.tuning.shape.closed

    def pipeline(self, ahead: Window | None = None) -> Pipeline:
        return Pipeline(batch_of([self], [ahead] if ahead else None), self.tuning, self.tuned)

    def _stretches(
        self, window: Window, continuous: Floats
    ) -> Iterator[tuple["AutomaticModel", "AutomaticModel"]]:
        """The model after each stretch of one tuning: with that tuning, and with any new one."""
        model = self
        y = self.support.unsmoothed(continuous, window.divisor)
        while len(y):
            count = model.steps_until_tuning(y)
            new = y[:count]
            y = y[count:]
            past = _joined(model.past, window.part(window.start, window.start + len(new)))
            window = window.part(past.stop)
            after = replace(model, past=past, values=np.append(model.values, new))
            model = replace(after, doubt=model.doubt * bool(np.isnan(new).all()))
            model = model.retuned() if len(new) == count else model
            yield after, model

    def advance(self, window: Window, continuous: Floats) -> tuple["AutomaticModel", Floats]:
        model = self
        tables = []
        for after, tuned in self._stretches(window, continuous):
            found = after.pipeline().forecasts(len(model.values), len(after.values), after.doubt)
            tables.append(found.table[0])
            model = tuned
        return model, interpolate(np.concatenate(tables), normal_scores(self.levels))

    def taking(self, window: Window, continuous: Floats) -> "AutomaticModel":
        """As `advance`, without the quantiles."""
        return [*self._stretches(window, continuous)][-1][1]

    def steps_until_tuning(self, y: Floats) -> int:
        """After how many more values it is tuned again, if they begin as y does."""
        due = self.tuned + min(max(self.tuned // _GROWTH, 1), _MOST_UNTUNED) - len(self.values)
        values = np.append(self.values, y[:due])
        tuning = self.tuning
        rises = np.nan_to_num(changes(values[None])[0])
        moves = np.append(0, rises != 0).cumsum()
        is_due = moves > moves[self.tuned - 1] * (1 + 1 / _GROWTH)
        # A total that falls, or a first zero, refutes the tuning.
        if tuning.shape.is_total:
            is_due[1:] |= rises < 0
        elif tuning.scale.power < 1 and not tuning.scale.shift:
            is_due |= (values == 0) & ~closed_steps(self.closed, self._window_of(len(values)))
        return int(np.flatnonzero(is_due[len(self.values) :]).min(initial=due - 1)) + 1

    def _window_of(self, steps: int) -> Window:
        return Window(self.past.calendar, self.past.start, self.past.start + steps, {})

    def retuned(self) -> "AutomaticModel":
        """With only the latest history, of which a gap at the end may take at most half."""
        most = capacity(self.past.calendar)
        past = self.past
        values = without_stuck(self.values)
        excess = len(values) - 1 - int(last_seen(values)[-1]) - SPAN // 2
        kept = np.arange(len(values) - max(excess, 0))[-most:]
        columns = {name: column[kept] for name, column in past.columns.items()}
        past = Window(past.calendar, past.stop - len(kept), past.stop, columns)
        texts = tuple(text for column in columns.values() for text in levels.texts(column))
        return replace(
            self, past=past, values=values[kept], tuned=len(kept), texts=texts, held=None
        )

    def predict(self, window: Window) -> PredictiveDistribution:
        return self.pipeline(window).distributions(self.doubt)[0]

    def weights(self, horizons: Ints) -> list[dict[str, float]]:
        """Each expert's at these horizons. They need no regressors."""
        pipeline = Pipeline(batch_of([self]), self.tuning, self.tuned, None, int(horizons.max()))
        return pipeline.weights(len(self.values) - 1 + horizons)

    def widened(self, factor: float) -> "AutomaticModel":
        return replace(self, doubt=self.doubt + factor - 1)

    def without_last(self, steps: int) -> "AutomaticModel":
        """As if those values had been left out."""
        values = self.values.copy()
        values[max(len(values) - steps, 1) :] = np.nan
        held = self.held if len(values) - steps >= self.tuned else None
        return replace(self, values=values, held=held)

    def on_calendar(self, calendar: Calendar, dropped: int) -> "AutomaticModel":
        past = Window(
            calendar, self.past.start - dropped, self.past.stop - dropped, self.past.columns
        )
        terms = tuple(without_rows(term, dropped) for term in self.terms)
        return replace(
            self, terms=terms, past=past, held=self.held if terms == self.terms else None
        )

    def one_step(self, past: Window, values: Floats) -> Floats:
        """The quantiles of each value of a series that ends in this history, from those before it.

        They use the present tuning. A long series is taken in stretches, each with half a span
        before it.
        """
        whole = batch_of([replace(self, past=past, values=values)])
        tuning = self.tuning
        span = tuning.shape.span
        stop = len(values)
        tables = list[Floats]()
        while stop > 0:
            first = max(stop - span, 0)
            start = first and span // 2
            part = whole.steps(max(first - _LEAD, 0), stop)
            lead = part.y.shape[1] - (stop - first)
            count = part.y.shape[1]
            if np.isnan(entering(part, tuning.shape)[:, lead:]).all():
                tables.append(np.full((count - lead - start, len(TABLED)), np.nan))
            else:
                pipeline = Pipeline(part, tuning, int(last_seen(part.y)[0, -1]) + 1)
                pipeline.outside = None  # They would be asked at every step of the history.
                tables.append(pipeline.forecasts(lead + start, count).table[0])
            stop = first + start
        return interpolate(np.concatenate(tables[::-1]), normal_scores(self.levels))


def _joined(past: Window, ahead: Window, steps: int | None = None) -> Window:
    """On the later one's calendar, with the past cut or stretched back to so many steps."""
    count = past.stop - past.start
    rows = np.arange(count - (steps or count), count).clip(0)
    columns = {name: np.append(x[rows], ahead.columns[name]) for name, x in past.columns.items()}
    return Window(ahead.calendar, ahead.start - len(rows), ahead.stop, columns)


def _blind(model: AutomaticModel, ahead: Window) -> Window:
    """With the last values in place of what cannot be known, which a backtest's window has."""
    steps = ahead.stop - ahead.start
    past = model.past.columns
    last = {name: past[name][-1:].repeat(steps) for name in model.past_columns}
    return replace(ahead, columns={**ahead.columns, **last}) if last else ahead


def batch_of(
    models: Sequence[AutomaticModel],
    ahead: Sequence[Window] | None = None,
    steps: int | None = None,
) -> Batch:
    """Their histories, cut or padded to so many steps, and the windows ahead."""
    one = models[0]
    y = np.full((len(models), steps or len(one.values)), np.nan)
    for row, model in zip(y, models, strict=True):
        row[-len(model.values) :] = model.values[-len(row) :]
    ahead = ahead or [model.past.part(model.past.stop) for model in models]
    windows = [_joined(m.past, _blind(m, w), steps) for m, w in zip(models, ahead, strict=True)]
    flags = np.array([(model.support.lower < 0, model.support.is_discrete) for model in models])
    # Zero is the bound of all data that are not negative, and the experts allow for it.
    bounds = np.array([(model.support.lower or -np.inf, model.support.upper) for model in models])
    known = windows, bounds, one.censored, one.indicators
    return Batch(one.terms, one.transform, y, flags[:, :1], flags[:, 1:], *known)


def predict_in_turn(
    models: Sequence[AutomaticModel], ahead: Sequence[Window]
) -> Iterator[PredictiveDistribution]:
    """Each one's `predict`, for one series at later and later origins, with one horizon.

    The experts run once for all the origins that share a tuning.
    """
    for _, run in groupby(zip(models, ahead, strict=True), lambda pair: pair[0].tuning):
        *_, (last, window) = pairs = list(run)
        pipeline = last.pipeline(window)
        for model, _ in pairs:
            yield pipeline.earlier(len(last.values) - len(model.values)).distributions()[0]


def predict_together(
    models: Sequence[AutomaticModel], ahead: Sequence[Window], pool: Pool | None = None
) -> list[PredictiveDistribution]:
    """Each one's `predict`, for models of one spec, or what it becomes in a pool. Those that are
    alike run as one batch, and no result depends on which they are."""
    groups: dict[object, list[int]] = {}
    for n, (model, window) in enumerate(zip(models, ahead, strict=True)):
        place = None if pool else (window.calendar, window.start, len(model.values), model.tuned)
        key = place, window.stop - window.start, model.doubt, tuple(model.past.columns)
        groups.setdefault(key, []).append(n)
    found: dict[int, PredictiveDistribution] = {}
    steps, common = (pool.steps, pool.common) if pool else (None, None)
    for members in groups.values():
        one = models[members[0]]
        batch = batch_of([models[n] for n in members], [ahead[n] for n in members], steps)
        tuned = steps or one.tuned
        for shape, rows in alike(batch, common, tuned):
            for part in np.array_split(rows, min(-(-len(rows) * tuned // _BATCH_STEPS), len(rows))):
                own = batch.rows(part)
                with stepping_aside(own.y.size, FILTERS):
                    tuning = tune(own.steps(0, tuned), shape, common)
                    done = Pipeline(own, tuning, tuned, pool).distributions(one.doubt)
                found.update(zip(np.take(members, part), done, strict=True))
    return [found[n] for n in range(len(models))]
