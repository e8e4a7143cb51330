"""Run every candidate over a series, and keep the best as an `Ensemble`."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.forecasting import candidates as sample
from dqlm.forecasting.candidates import LEVEL, Backbone, Candidates
from dqlm.forecasting.ensemble import Ensemble, add_jacobian, log_weights, pack_members, run
from dqlm.forecasting.shape import measure_shape
from dqlm.kernels import members as kernel
from dqlm.kernels.batch import VECTOR, pack_rows, unpack_rows
from dqlm.series import Series
from dqlm.spec import transforms
from dqlm.spec.automatic import Automatic
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Inputs
from dqlm.spec.components import Seasonal, Term
from dqlm.spec.interventions import Intervention, Shock
from dqlm.spec.layout import Layout, lay_out, shock_variance
from dqlm.spec.response import Response
from dqlm.spec.statement import Statement
from dqlm.spec.transforms import BoxCox

KEPT = 32
SCALE = 0.93
"""The Student-t's scale, as a share of the errors' running standard deviation."""
_JUDGED = 12_000
"""Candidates are compared on at most this many of the latest steps."""
_SHOCK = 50.0**2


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


def _layout(terms: list[Term], window: Window, series: Series) -> Layout:
    (automatic,) = (term for term in terms if isinstance(term, Automatic))
    rest = [term for term in terms if term is not automatic]
    stated = {term.period for term in rest if isinstance(term, Seasonal)}
    periods = tuple(p for p in candidate_periods(automatic, series) if p not in stated)
    return lay_out([Backbone(name="trend"), *sample.seasonals(periods, len(series)), *rest], window)


def _trimmed_range(values: Floats) -> tuple[float, float]:
    ordered, trim = np.sort(values), min(len(values) // 5, 1 + len(values) // 200)
    return ordered[trim], ordered[-1 - trim]


def _far_out(y: Floats, opening: int) -> Bools:
    """Lone values far beyond the rest, and a first value far from those that follow it."""
    seen, far = np.flatnonzero(~np.isnan(y)), np.zeros(len(y), dtype=bool)
    low, high = _trimmed_range(y[seen])
    beyond = np.abs(y[seen] - (low + high) / 2) > 5 * (high - low) + 5
    far[seen] = beyond & (np.convolve(beyond, [1, 0, 1])[1:-1] == 0)
    low, high = _trimmed_range(y[seen[:opening]])
    far[seen[0]] |= abs(y[seen[0]] - (low + high) / 2) > 2 * (high - low) + 2
    return far


def _first_scale(y: Floats, lag: int) -> Floats:
    """A guess at the variance of a one-step error for each row of y, from the opening values."""
    y = y[:, ~np.isnan(y[0])][:, : max(3 * lag, 24)]
    lags = [1, lag] if y.shape[1] >= 2 * lag else [1]
    if y.shape[1] < 2:
        return np.ones(len(y))
    sizes = np.min([np.abs(y[:, n:] - y[:, :-n]).mean(axis=1) for n in lags], axis=0)
    return np.maximum(0.8 * sizes, 1e-3) ** 2


def _start(
    layout: Layout, C0: Floats, y: Floats, lag: int, responses: list[Response]
) -> tuple[Floats, Floats, Floats]:
    """m and the running sums for each transform, and each candidate's diagonal of C."""
    m, running, C0 = np.zeros((len(y), layout.size)), np.zeros((len(y), 6)), C0.copy()
    running[:, kernel.LONG_RUN] = running[:, kernel.RECENT] = scale = _first_scale(y, lag)
    for part in layout.parts:
        if isinstance(part.component, Intervention) and (prior := part.component._prior):
            unit = responses[0].unit  # Stated numbers settle the transform, so there is only one.
            m[:, part.states] = np.asarray(prior.mean) / unit
            C0[:, part.states] = np.ravel(prior.variance) / unit**2 / scale[0]
    m[:, LEVEL] = y[:, np.argmax(~np.isnan(y[0]))]
    return m, C0, running


def _with_shocks(layout: Layout, terms: list[Term], window: Window, unit: float) -> Layout:
    vague = np.full(layout.size, _SHOCK)
    shocks = [
        (window.calendar.position(term.at), shock_variance(term, layout, vague, unit))
        for term in terms
        if isinstance(term, Shock)
    ]
    return replace(layout, shocks=tuple(shocks))


def _judge(
    layout: Layout, window: Window, candidates: Candidates, start: kernel.State, y: Floats
) -> kernel.State:
    """Run all the candidates. Their rows take the transforms in turn, in equal runs."""
    rows = len(candidates.W) // VECTOR.stop
    source = np.arange(rows) * len(y) // rows
    m, running = (
        pack_rows(values[source].repeat(VECTOR.stop, axis=0)) for values in (start.m, start.running)
    )
    state = kernel.State(m, VECTOR.zeros(rows, layout.size, layout.size), running)
    diagonal = np.arange(layout.size)
    state.C[:, diagonal, diagonal] = pack_rows(start.C)
    packed = pack_rows(y.repeat(VECTOR.stop, axis=0))
    run(layout.design(window), pack_members(candidates, source), packed, state, record=False)
    return state


def hold_contest(statement: Statement, inputs: Inputs) -> Contest:
    series, window, stated = inputs.series, inputs.window, _transforms(statement, inputs)
    responses = [inputs.response(transforms.resolve(name), centred=True) for name in stated]
    layout = _layout(inputs.terms, window, series)
    periods = [p.component.period for p in layout.parts if isinstance(p.component, Seasonal)]
    lag = round(min(periods, default=1))
    observed = np.array([response.values for response in responses])
    y = np.where(_far_out(observed[len(stated) // 2], max(lag, 10)), np.nan, observed)
    seen = np.flatnonzero(~np.isnan(y[0]))
    # Steps longer than a month move further, and shorter ones keep the monthly ranges.
    per_year = series.calendar.steps_per_year or (periods or [12])[0]
    candidates, C0 = sample.draw(layout, window, pace=np.sqrt(12 / np.clip(per_year, 3, 12)))

    first = int(seen[-_JUDGED:][0])
    m, C0, running = _start(layout, C0, y[:, first:], lag, responses)
    unit = responses[0].unit * np.sqrt(running[0, kernel.LONG_RUN])
    layout = _with_shocks(layout, inputs.terms, window, unit)
    start = kernel.State(m, C0, running)
    scores = unpack_rows(
        _judge(layout, window.part(first), candidates, start, y[:, first:]).running
    )
    rows = len(scores) // VECTOR.stop
    kind = (np.arange(rows) * len(stated) // rows).repeat(VECTOR.stop)
    slopes = np.zeros((len(stated), len(series) - first))
    scored = seen[seen > first]
    slopes[:, scored - first] = [response.log_slope[scored] for response in responses]
    jacobian = np.zeros((len(stated), 6))
    add_jacobian(jacobian, slopes)
    scores = scores + jacobian[kind]
    best = np.argsort(-log_weights(scores), kind="stable")[:KEPT]

    # The best run again from the start, this time keeping their predictions.
    first, kind = int(seen[0]), kind[best]
    m, C0, running = _start(layout, C0[best], y, lag, responses)
    ensemble = Ensemble(
        layout,
        tuple(response.scaling for response in responses),
        kind,
        candidates.select(best),
        m[kind],
        C0[:, None] * np.eye(layout.size),
        running[kind],
        measure_shape(np.zeros(0)),
    )
    recorded = max(first, len(series) - _JUDGED)
    if recorded > first:
        early = window.part(first, recorded)
        ensemble = ensemble.run(layout.design(early), y[:, first:recorded], record=False)[0]
    ensemble, record = ensemble.run(layout.design(window.part(recorded)), y[:, recorded:], True)
    ensemble.running[:, kernel.SCORE :] = scores[best, kernel.SCORE :]
    sd = np.sqrt(record[..., kernel.VARIANCE] * record[..., kernel.SCALE])
    errors = ensemble.weights @ ((observed[kind, recorded:] - record[..., kernel.MEAN]) / sd)
    shape = measure_shape(errors[min(lag + 2, len(errors) // 3) :], SCALE)
    return Contest(replace(ensemble, shape=shape), stated)
