"""Run every candidate over a series, and keep the best as an `Ensemble`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import starmap

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.forecasting import candidates as sample
from dqlm.forecasting.candidates import Backbone, Candidates
from dqlm.forecasting.ensemble import (
    Ensemble,
    add_jacobian,
    log_weights,
    pack_members,
    run,
    to_weights,
)
from dqlm.forecasting.shape import measure_shape
from dqlm.kernels import members as kernel
from dqlm.kernels.batch import VECTOR, pack_rows, spread_rows, take_lanes, unpack_rows
from dqlm.kernels.lanes import WIDTH, Numbers
from dqlm.series import Calendar, Series
from dqlm.spec import transforms
from dqlm.spec.automatic import Automatic
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Inputs
from dqlm.spec.components import Seasonal, Term
from dqlm.spec.interventions import Intervention, Shock
from dqlm.spec.layout import Layout, lay_out, shock_variance
from dqlm.spec.statement import Statement
from dqlm.spec.transforms import BoxCox

KEPT = 32
SCALE = 0.93
"""The Student-t's scale, as a share of the errors' running standard deviation."""
_JUDGED = 12_000
"""Candidates are compared on at most this many of the latest steps."""
_SHOCK = 50.0**2

Seasons = tuple[tuple[float, int], ...]
"""Each one's period and harmonics."""


@dataclass(frozen=True)
class Contest:
    ensemble: Ensemble
    transforms: tuple[str | BoxCox, ...]
    """As a user would state each of the ensemble's scalings."""


def _transforms(statement: Statement, inputs: Inputs) -> tuple[str | BoxCox, ...]:
    if statement.transform is not None:
        return (statement.transform,)
    values = inputs.series.values
    lowest = np.nanmin(values)
    if lowest < 0 or lowest == np.nanmax(values) or statement._has_numbers:
        return ("none",)
    roots = "none", "sqrt", BoxCox(0.25)
    if lowest > 0:
        return (*roots, "log")
    return (*roots, "log1p") if inputs.support.counts and not inputs.support.rate else roots


def candidate_periods(term: Automatic, series: Series) -> tuple[float, ...]:
    return series.calendar.periods if term.periods is None else tuple(term.periods)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Field:
    """The candidates for one structure, packed for the kernel as well."""

    layout: Layout
    candidates: Candidates
    C0: Floats  # (candidates, p): the diagonal

    @cached_property
    def members(self) -> kernel.Members:
        members = pack_members(self.candidates, np.zeros(0, np.int64))
        return members._replace(C0=pack_rows(self.C0))


def _draw_field(seasons: Seasons, rest: list[Term], window: Window, pace: float) -> Field:
    layout = lay_out([Backbone(name="trend"), *starmap(Seasonal, seasons), *rest], window)
    return Field(layout, *sample.draw(layout, window, pace))


@lru_cache(maxsize=8)
def _plain_field(seasons: Seasons, pace: float) -> Field:
    """Every series of a panel shares this one."""
    return _draw_field(seasons, [], Window(Calendar(), 0, 1, {}), pace)


def _field(inputs: Inputs) -> Field:
    (automatic,) = (term for term in inputs.terms if isinstance(term, Automatic))
    rest, series = [term for term in inputs.terms if term is not automatic], inputs.series
    stated = {term.period for term in rest if isinstance(term, Seasonal)}
    offered = candidate_periods(automatic, series)
    periods = tuple(p for p in offered if p not in stated and sample.has_come_round(p, len(series)))
    seasons = tuple((period, sample.harmonics(period, len(series))) for period in periods)
    # Steps longer than a month move further, and shorter ones keep the monthly ranges.
    per_year = series.calendar.steps_per_year or min([*offered, *stated], default=12)
    pace = math.sqrt(12 / min(max(per_year, 3), 12))
    return _draw_field(seasons, rest, inputs.window, pace) if rest else _plain_field(seasons, pace)


def _trimmed_range(values: Floats) -> tuple[float, float]:
    ordered, trim = np.sort(values), min(len(values) // 5, 1 + len(values) // 200)
    return ordered[trim], ordered[-1 - trim]


def _far_out(y: Floats, seen: Ints, opening: int) -> Bools:
    """Lone values far beyond the rest, and a first value far from those that follow it."""
    values = y[seen]
    low, high = _trimmed_range(values)
    far = np.abs(values - (low + high) / 2) > 5 * (high - low) + 5
    if far.any():
        far &= np.convolve(far, [1, 0, 1])[1:-1] == 0
    low, high = _trimmed_range(values[:opening])
    far[0] |= abs(values[0] - (low + high) / 2) > 2 * (high - low) + 2
    return far


def _start(y: Floats, lag: int, size: int) -> tuple[Floats, Floats]:
    """m and the running sums for each row of y, which holds the opening values, none missing."""
    m, running = np.zeros((len(y), size)), np.zeros((len(y), 6))
    m[:, kernel.LEVEL], count = y[:, 0], y.shape[1]
    lags = {n for n in (1, lag) if count >= 2 * n}
    sizes = [np.abs(y[:, n:] - y[:, :-n]).sum(axis=1) / (count - n) for n in lags]
    scale = np.maximum(0.8 * np.minimum.reduce(sizes or [np.ones(len(y))]), 1e-3)
    running[:, kernel.LONG_RUN] = running[:, kernel.RECENT] = scale**2
    return m, running


def _with_events(field: Field, inputs: Inputs, m: Floats, unit: float, scale: float) -> Field:
    """Add shocks, and stated effects, whose means go into m. Numbers leave only one transform."""
    layout, C0, sd = field.layout, field.C0.copy(), unit * math.sqrt(scale)
    for part in layout.parts:
        if isinstance(part.component, Intervention) and (prior := part.component._prior):
            m[:, part.states] = np.asarray(prior.mean) / unit
            C0[:, part.states] = np.ravel(prior.variance) / sd**2
            m[:, kernel.LEVEL] -= m[:, part.states] @ part.block.F[0]
    vague, calendar = np.full(layout.size, _SHOCK), inputs.series.calendar
    shocks = [
        (calendar.position(term.at), shock_variance(term, layout, vague, sd))
        for term in inputs.terms
        if isinstance(term, Shock)
    ]
    return Field(replace(layout, shocks=tuple(shocks)), field.candidates, C0)


def _judge(
    field: Field, window: Window, y: Floats, m: Floats, running: Floats
) -> tuple[Ints, kernel.State, Numbers]:
    """Run all the candidates. Return the transform that each row took, its state and its errors."""
    rows = len(field.C0) // WIDTH
    source = np.arange(rows) * len(y) // rows
    C = VECTOR.empty(rows, field.layout.size, field.layout.size)
    state = kernel.State(spread_rows(m[source]), C, spread_rows(running[source]))
    members = field.members._replace(source=source)
    return source, state, run(field.layout.design(window), members, spread_rows(y), state, 1)


def hold_contest(statement: Statement, inputs: Inputs) -> Contest:
    contest = _contest(statement, inputs, None)
    if statement._has_numbers and len(inputs.terms) > 1:
        # Stated variances enter in units of the errors', which only a first run can tell.
        ensemble = contest.ensemble
        scale = float(ensemble.weights @ ensemble.running[:, kernel.LONG_RUN])
        return _contest(statement, inputs, scale)
    return contest


def _contest(statement: Statement, inputs: Inputs, scale: float | None) -> Contest:
    window, stated, field = inputs.window, _transforms(statement, inputs), _field(inputs)
    responses = [inputs.response(transforms.resolve(name), centred=True) for name in stated]
    components = [part.component for part in field.layout.parts]
    lag = round(min((c.period for c in components if isinstance(c, Seasonal)), default=1))
    y = np.array([response.values for response in responses])
    seen = np.flatnonzero(~np.isnan(y[0]))
    far = _far_out(y[len(y) // 2], seen, max(lag, 10))
    y[:, seen[far]], seen = np.nan, seen[~far]
    judged, opening = seen[-_JUDGED:], max(3 * lag, 24)

    first = int(judged[0])
    m, running = _start(y[:, judged[:opening]], lag, field.layout.size)
    if len(inputs.terms) > 1:
        field = _with_events(
            field, inputs, m, responses[0].unit, scale or running[0, kernel.LONG_RUN]
        )
    source, state, record = _judge(field, window.part(first), y[:, first:], m, running)
    slopes, jacobian = np.zeros((len(y), y.shape[1] - first)), np.zeros((len(y), 6))
    scored = inputs.continuous[judged[1:]]
    slopes[:, judged[1:] - first] = [response.slope(scored) for response in responses]
    add_jacobian(jacobian, slopes)
    kind = source.repeat(WIDTH)
    scores = unpack_rows(state.running) + jacobian[kind]
    best = np.argsort(-log_weights(scores), kind="stable")[:KEPT]

    last = take_lanes(state.m, best), take_lanes(state.C, best), scores[best]
    errors = to_weights(scores[best]) @ take_lanes(record, best)[..., kernel.ERROR]
    shape = measure_shape(errors[min(lag + 2, len(errors) // 3) :], SCALE)
    scalings = tuple(response.scaling for response in responses)
    ensemble = Ensemble(
        field.layout, scalings, kind[best], field.candidates.select(best), *last, shape
    )
    if first > seen[0]:  # The best run again over all of a long series, for its slow parts.
        m[:, kernel.LEVEL], first = y[:, seen[0]], int(seen[0])
        C = field.C0[best, None] * np.eye(field.layout.size)
        ensemble = replace(ensemble, m=m[ensemble.kind], C=C, running=running[ensemble.kind])
        ensemble = ensemble.run(field.layout.design(window.part(first)), y[:, first:], False)[0]
        ensemble.running[:, kernel.SCORE :] = scores[best, kernel.SCORE :]
    return Contest(ensemble, stated)
