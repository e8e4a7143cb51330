"""Start a tracker's state from a fit, and filter the next steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.errors import InputError
from dqlm.forecasting.assumptions import refusals
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.stated import StatedModel
from dqlm.series import Calendar, Series
from dqlm.series.placing import held
from dqlm.series.wording import counted, listed
from dqlm.spec.blocks import Window
from dqlm.spec.custom import without_rows
from dqlm.spec.interventions import Shock
from dqlm.spec.layout import Layout, Part
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.past_columns import marks
from dqlm.spec.response import jitter
from dqlm.tracking.checksums import extended
from dqlm.tracking.state import REMEMBERED, TrackerState


def start_state(
    model: ModelSpec, series: Series, forecaster: Forecaster, gaps: str
) -> TrackerState:
    if isinstance(forecaster.model, StatedModel) and forecaster.model.method == "bayes-linear":
        raise InputError("A fit by method='bayes-linear' cannot be continued. Use 'ep'.")
    names = dict.fromkeys([*forecaster.columns, *filter(None, [model.exposure])])
    columns = with_marks(model, {name: series.columns[name] for name in names})
    state = TrackerState(
        model,
        without_history(forecaster),
        series.name,
        gaps,
        len(series),
        _latest(series.values),
        {name: _latest(column) for name, column in columns.items()},
        {name: float(columns[name][~np.isnan(columns[name])][-1]) for name in forecaster.columns},
        {name: series.future[name] for name in names if name in series.future},
        checksums=extended(None, series.calendar, 0, series.values[:-REMEMBERED]),
        fitted=len(series),
    )
    return trimmed(state)


def with_marks(model: ModelSpec, columns: dict[str, Floats]) -> dict[str, Floats]:
    name = model.censored
    return columns | {name: marks(columns[name], name)} if name in columns else columns


def _latest(*parts: Floats) -> Floats:
    """The last `REMEMBERED` values of the joined parts, with NaN in front if there are fewer."""
    tails = [part[-REMEMBERED:] for part in parts]
    return np.concatenate([np.full(REMEMBERED, np.nan), *tails])[-REMEMBERED:].copy()


def remembered(state: TrackerState) -> Series:
    """The steps that the state or its automatic model remembers, with their columns."""
    recent = state.recent
    model = state.forecaster.model
    spec = state.model
    if not isinstance(model, AutomaticModel) or (older := len(model.values) - len(recent)) <= 0:
        return recent
    own = {name: x[:older] for name, x in model.past.columns.items()}
    earlier = model.values[:older]
    if spec.exposure is not None:  # Older rates are kept, but not their exposure.
        own[spec.exposure] = np.full(older, np.nanmean(recent.columns[spec.exposure]))
        earlier = earlier * own[spec.exposure] / spec.per
        earlier = earlier.round() if model.support.counts else earlier
    values = np.append(earlier, recent.values)
    columns = {name: np.append(own[name], x) for name, x in recent.columns.items()}
    calendar = state.forecaster.calendar.shifted(state.forecaster.position - len(values))
    return Series(values, calendar, state.name, columns)


def without_history(forecaster: Forecaster) -> Forecaster:
    """Drop a stated model's rows of F and G for the fitted steps, so that its size is constant."""

    def first_row(part: Part) -> Part:
        F = part.block.F[:1].copy()
        G = part.block.G
        block = replace(part.block, F=F, G=G._replace(values=G.values[:1].copy()))
        return replace(part, block=block)

    if not isinstance(model := forecaster.model, StatedModel):
        return forecaster
    layout = replace(model.layout, parts=tuple(map(first_row, model.layout.parts)))
    return replace(forecaster, model=replace(model, layout=layout))


def on_calendar(state: TrackerState, calendar: Calendar, dropped: int = 0) -> TrackerState:
    """Move to another calendar, which starts `dropped` steps later."""
    forecaster = state.forecaster
    model = state.forecaster.model
    if isinstance(model, AutomaticModel):
        model = model.on_calendar(calendar, dropped)
    elif isinstance(model, StatedModel):
        shocks = [term for term in state.model.components or () if isinstance(term, Shock)]
        pairs = zip(shocks, model.layout.shocks, strict=True)
        placed = tuple((calendar.position(shock.at), variance) for shock, (_, variance) in pairs)
        parts = [
            replace(p, component=without_rows(p.component, dropped)) for p in model.layout.parts
        ]
        model = replace(model, layout=Layout(tuple(parts), placed))
    moved = replace(forecaster, calendar=calendar, position=forecaster.position - dropped)
    return replace(state, forecaster=replace(moved, model=model))


def trimmed(state: TrackerState) -> TrackerState:
    """From a calendar that skips gaps, drop the times of the steps that are not remembered."""
    model = state.forecaster.model
    kept = max(REMEMBERED, len(model.values) if isinstance(model, AutomaticModel) else 0)
    dropped = state.forecaster.position - kept
    if state.gaps != "skip" or dropped <= 0:
        return state
    return on_calendar(state, state.forecaster.calendar.shifted(dropped), dropped)


@dataclass(frozen=True)
class PreparedSteps:
    """The next steps, ready for the filters."""

    window: Window
    values: Floats
    columns: Mapping[str, Floats]
    observed: Floats
    """Rates, if there is an exposure."""
    continuous: Floats
    """The same, jittered if they are counts, and NaN where they are left out."""
    faults: Mapping[str, Bools]
    """The values that the model cannot take, by the reason."""

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> "PreparedSteps":
        rows = slice(start, stop)
        first = self.window.start
        return PreparedSteps(
            self.window.part(first + start, first + min(stop, len(self))),
            self.values[rows],
            {name: column[rows] for name, column in self.columns.items()},
            self.observed[rows],
            self.continuous[rows],
            {reason: which[rows] for reason, which in self.faults.items()},
        )


def rate_divisor(model: ModelSpec, columns: Mapping[str, Floats]) -> Any:
    """What turns values into rates: 1 if there is no exposure, and NaN where it is not positive."""
    if model.exposure is None:
        return 1.0
    return np.where(columns[model.exposure] > 0, columns[model.exposure], np.nan) / model.per


def prepare(state: TrackerState, values: Floats, columns: Mapping[str, Floats]) -> PreparedSteps:
    """Turn new values into rates, jitter counts, and leave out what the model cannot take."""
    forecaster = state.forecaster
    model = state.model
    count = len(values)
    calendar = forecaster.calendar
    start = forecaster.position
    support = forecaster.support
    columns = with_marks(model, {name: column[:count] for name, column in columns.items()})
    divisor = rate_divisor(model, columns)
    observed = values / divisor
    noise = jitter(count, state.steps) if support.counts else 0
    continuous = support.smooth(values, noise, divisor)
    faults = refusals(model, support, values, observed)
    transform = forecaster.model.scaling.transform
    reason = f"outside the transform {transform.name}"
    faults[reason] = faults.get(reason, False) | transform.outside(continuous)
    for name in (
        n for n in state.last_regressors if n not in (model.censored, *model.past_regressors)
    ):
        faults[f"with no {name!r}"] = np.isnan(columns[name]) & ~np.isnan(values)
    faults = {reason: which for reason, which in faults.items() if which.any()}
    left_out = np.any([np.zeros(count, dtype=bool), *faults.values()], axis=0)
    for first, last in model.exclude:
        begin, end = calendar.span(first, last)
        left_out[max(begin - start, 0) : max(end - start, 0)] = True
    filled = {name: held(columns[name], last) for name, last in state.last_regressors.items()}
    window = Window(
        calendar, start, start + count, filled, None if model.exposure is None else divisor
    )
    continuous = np.where(left_out, np.nan, continuous)
    return PreparedSteps(window, values, columns, observed, continuous, faults)


def describe_faults(steps: PreparedSteps) -> list[str]:
    """A warning for each reason that values were left out. No value is named twice."""
    warnings = []
    named = np.zeros(len(steps), dtype=bool)
    for reason, which in steps.faults.items():
        rows = np.flatnonzero(which & ~named).tolist()
        named |= which
        label = steps.window.calendar.label
        start = steps.window.start
        where = (f"{steps.values[row]:g} at {label(start + row)}" for row in rows)
        if rows:
            warnings.append(
                f"Took {counted(len(rows), 'value')} {reason} as missing: "
                f"{listed(where, len(rows))}. If the data are right, fit again with a model "
                "that allows for them."
            )
    return warnings


def advanced(state: TrackerState, steps: PreparedSteps, forecaster: Forecaster) -> TrackerState:
    """The state once `forecaster` has taken in the steps."""
    kept = min(state.steps, REMEMBERED)
    leaving = np.concatenate([state.values[REMEMBERED - kept :], steps.values])[:-REMEMBERED]
    calendar = steps.window.calendar
    oldest = steps.window.start - kept
    return replace(
        state,
        forecaster=forecaster,
        steps=state.steps + len(steps),
        values=_latest(state.values, steps.values),
        columns={name: _latest(x, steps.columns[name]) for name, x in state.columns.items()},
        last_regressors={name: float(x[-1]) for name, x in steps.window.columns.items()},
        stray=None,
        checksums=extended(state.checksums, calendar, oldest, leaving),
    )


def with_future_columns(state: TrackerState, columns: Mapping[str, Floats]) -> TrackerState:
    """Keep the regressors that are known past the last step, up to each one's last value."""
    ends = {name: np.flatnonzero(~np.isnan(column))[-1:] for name, column in columns.items()}
    known = {name: columns[name][: end[0] + 1].copy() for name, end in ends.items() if len(end)}
    return replace(state, future_columns=known)
