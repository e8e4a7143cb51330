"""Run every candidate over a series, and keep the best as an `Ensemble`.

The candidates are shared out among the transforms, and scored in the user's units. The ensemble
then works on one scale: the Box-Cox transform whose power is the weighted mean of its members'.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.engines.outliers import opening_repeats, repeats, stuck_start
from dqlm.kernels import robust_filter as kernel
from dqlm.kernels.batch import VECTOR
from dqlm.kernels.lanes import WIDTH
from dqlm.selection.ensemble import (
    BANDS,
    Ensemble,
    hold_last_still,
    hold_still,
    run_filters,
    softmax,
)
from dqlm.selection.grid import CandidateGrid, every_period, grid_for, with_events
from dqlm.selection.wild_values import WildValues, usual_change, with_wide_priors
from dqlm.series.clock import Clock
from dqlm.settings import Settings
from dqlm.spec import transforms
from dqlm.spec.compiler import Inputs
from dqlm.spec.interventions import Shock
from dqlm.spec.layout import Layout
from dqlm.spec.model_spec import ModelSpec, has_numbers
from dqlm.spec.response import Scaling
from dqlm.spec.transforms import BoxCox, Transform

_RANKED_STEPS = 1_200
"""Candidates are compared on at most this many of the latest values, which bounds the cost."""
_STEADY = 12
"""A line is steady once it has this many values, and a slope of as many sds of its changes."""
_ROOTS = "none", "sqrt", BoxCox(0.25)


@dataclass(frozen=True)
class CandidateSelection:
    """What was tried, and how each transform fared."""

    layout: Layout
    transforms: tuple[str | BoxCox, ...]
    """As a user would state them."""
    scalings: tuple[Scaling, ...]
    weights: Floats


@dataclass(frozen=True)
class Selected:
    """The best candidates, ready to run over the series from its first step."""

    selection: CandidateSelection
    scaling: Scaling
    ensemble: Ensemble
    outliers: Bools


@dataclass(frozen=True)
class Trial:
    """A series on each transform that the candidates will try."""

    inputs: Inputs
    settings: Settings
    grid: CandidateGrid
    transforms: tuple[str | BoxCox, ...]
    scalings: tuple[Scaling, ...]
    outliers: Bools
    first: int
    """The first step that is scored."""
    y: Floats  # (transforms, steps from `first`), in working units
    start: Floats  # (transforms, p + 1): the first state's mean, and the scale
    jacobian: Floats  # (transforms,): what turns a score into that of the user's values
    effects: Floats  # (p,): the means of stated effects, in working units
    has_events: bool


def _transforms(spec: ModelSpec, inputs: Inputs) -> tuple[str | BoxCox, ...]:
    if spec.transform is not None:
        return (spec.transform,)
    values = inputs.series.values
    lowest = np.fmin.reduce(values)
    if lowest < 0 or lowest == np.fmax.reduce(values) or has_numbers(spec):
        return ("none",)
    if lowest > 0:
        return (*_ROOTS, "log")
    return (*_ROOTS, "log1p") if inputs.support.counts and not inputs.support.rate else _ROOTS


def _kinds(candidates: int, transforms: int) -> Ints:
    """Each candidate's transform. Row r of them takes transform ⌊r · transforms / rows⌋."""
    return np.arange(candidates) // WIDTH * transforms // (candidates // WIDTH)


def _start(y: Floats, grid: CandidateGrid, effects: Floats, has_events: bool) -> Floats:
    """The first state's mean and the scale, (rows, p + 1), for each row of y. None is missing.

    The scale comes from the opening changes over one step or one season, whichever are smaller.
    A constant start says nothing of it, so the opening is longer by as much.
    """
    usual = [3 * usual_change(y)] if has_events else []  # An event among them is not noise.
    y = y[:, : opening_repeats(y[0]) + max(3 * grid.lag, 24)]
    start = np.empty((len(y), len(effects) + 1))
    start[:, :-1], count = effects, y.shape[1]
    start[:, kernel.LEVEL] += y[:, 0]
    # A slope that dwarfs the noise is beyond the drift's prior, so the drift starts there.
    if count >= _STEADY:
        changes = np.diff(y)
        slope = changes.mean(axis=1)
        slope *= np.abs(slope) > _STEADY * changes.std(axis=1)
        start[:, kernel.LEVEL] -= slope
        start[:, kernel.DRIFT], y = slope, y - slope[:, None] * np.arange(count)
    lags = {n for n in (1, grid.lag) if count >= 2 * n}
    sizes = [np.abs(y[:, n:] - y[:, :-n]).sum(axis=1) / (count - n) for n in lags]
    size = np.minimum.reduce(sizes + usual or [np.ones(len(y))])
    start[:, -1] = np.maximum(0.8 * size, 1e-3) ** 2
    return start


def prepare_trial(spec: ModelSpec, inputs: Inputs, settings: Settings) -> Trial:
    trial = _prepare(spec, inputs, settings, None)
    if len(inputs.terms) > 1 and has_numbers(spec):
        # Stated variances enter in units of the errors', which only a first run can tell.
        ensemble, design = select([trial])[0].ensemble, trial.grid.layout.design(inputs.window)
        y = np.r_[np.full(trial.first, np.nan), trial.y[0]]
        ensemble = ensemble.advance(design, y, settings)[0]
        return _prepare(spec, inputs, settings, ensemble.scale)
    return trial


def _prepare(spec: ModelSpec, inputs: Inputs, settings: Settings, scale: float | None) -> Trial:
    stated = _transforms(spec, inputs)
    responses = [inputs.response(transforms.resolve(name), centred=True) for name in stated]
    y = np.array([response.values for response in responses])
    wild, calendar = WildValues.of(y[len(y) // 2], settings), inputs.series.calendar
    # A peak's phase counts positions, which a tracker renumbers on a calendar that skips gaps.
    # On a clock, the direct forecast finds the peaks, by their times and dates.
    periods = () if calendar.kept or Clock.of(calendar) else every_period(inputs)
    grid = grid_for(inputs, settings, wild.peaks(periods, inputs.window))
    events, seen = wild.events(grid.layout, inputs.window), wild.seen
    dates = [term.at for term in inputs.terms if isinstance(term, Shock)]
    shocks = [np.where(seen >= calendar.position(at), 1.0, 0.0) for at in dates]
    outliers = np.zeros(y.shape[1], dtype=bool)
    outliers[seen] = wild.outliers([*events.values(), *shocks], settings)
    y[:, outliers], seen = np.nan, seen[~outliers[seen]]

    has_events, reach = bool(events or shocks), np.zeros(len(y))
    if has_events:
        reach = np.ptp(y[:, seen], axis=1) / usual_change(y[:, seen])
        grid = with_wide_priors(grid, events, reach[_kinds(len(grid.C0), len(y))])
    seen = seen[-_RANKED_STEPS:]
    first, effects = int(seen[0]), np.zeros(grid.layout.size)
    if len(inputs.terms) > 1:
        scale = scale or _start(y[:1, seen], grid, effects, has_events)[0, -1]
        grid, effects = with_events(grid, inputs, responses[0].unit, scale, reach.max())
    slopes = np.array([response.slope(inputs.continuous[seen[1:]]) for response in responses])
    jacobian = settings.score_weight * slopes.sum(axis=1)
    scalings = tuple(response.scaling for response in responses)
    start = _start(y[:, seen], grid, effects, has_events)
    return Trial(
        inputs, settings, grid, stated, scalings, outliers, first, y[:, first:], start, jacobian,
        effects, has_events,
    )  # fmt: skip


def select(trials: Sequence[Trial]) -> list[Selected]:
    """Each trial's result, which does not depend on the others. Those that share a grid run in one
    call of the kernel, so that a panel's threads seldom meet at Python's lock."""
    groups: dict[CandidateGrid, list[int]] = defaultdict(list)
    for n, trial in enumerate(trials):
        groups[trial.grid].append(n)  # Only a grid that is the same at every step is shared.
    scores: dict[int, Floats] = {}
    for group in groups.values():
        scores.update(zip(group, score_candidates([trials[n] for n in group]), strict=True))
    return [_keep_best(trial, scores[n]) for n, trial in enumerate(trials)]


def score_candidates(trials: Sequence[Trial]) -> Floats:
    """(trials, candidates), in working units."""
    one = trials[0]
    members, design = one.grid.members, one.grid.layout.design(one.inputs.window.part(one.first))
    rows, p = np.arange(len(members.W)), design.size
    y = np.empty((sum(len(each.y) for each in trials), max(each.y.shape[1] for each in trials)))
    index, top = np.empty((len(trials), len(rows), 3), np.int64), 0
    stuck = np.zeros(y.shape, dtype=bool)
    for own, trial in zip(index, trials, strict=True):
        kinds, steps = trial.y.shape
        y[top : top + kinds, :steps] = trial.y
        repeated = repeats(trial.y[0], *stuck_start(trial.y[0], one.settings))
        stuck[top : top + kinds, :steps] = repeated > one.settings.stuck_run
        own[:, 0] = top + _kinds(WIDTH * len(rows), kinds)[::WIDTH]
        own[:, 1], own[:, 2] = steps, rows
        top += kinds
    start = np.concatenate([trial.start for trial in trials])
    runs = kernel.Runs(y, stuck, index.reshape(-1, 3), start, np.zeros(0, np.int64))
    state = kernel.State(*(VECTOR.empty(1, *shape) for shape in ((p,), (p, p), (5,), (0, p))))
    scores = run_filters(design, members, runs, one.settings, state, VECTOR.empty(0, 0, 0))
    return scores.reshape(len(trials), -1)


def _mean_transform(scalings: Sequence[Scaling], weights: Floats) -> Transform:
    if len(scalings) == 1:
        return scalings[0].transform
    pairs = [(scaling.transform.power, scaling.transform.shift) for scaling in scalings]
    power, shift = (weights @ pairs).round(2).tolist()
    return transforms.resolve("none" if power == 1 else BoxCox(power, shift))


def _keep_best(trial: Trial, scores: Floats) -> Selected:
    grid, kinds, settings = trial.grid, len(trial.y), trial.settings
    kind = _kinds(len(scores), kinds)
    scores = scores + trial.jacobian[kind]
    best = np.argsort(-scores, kind="stable")[: max(settings.members - 2, 1)]
    weights = np.bincount(kind[best], softmax(scores[best]), kinds).astype(float)
    selection = CandidateSelection(grid.layout, trial.transforms, trial.scalings, weights)

    response = trial.inputs.response(_mean_transform(trial.scalings, weights), centred=True)
    y = response.values[~(np.isnan(response.values) | trial.outliers)]
    (start,) = _start(y[None], grid, trial.effects, trial.has_events)
    rows = np.append(best, [best[0]] * 2)
    candidates, C0 = grid.candidates.select(rows), grid.C0[rows]
    m, running = np.tile(start[:-1], (len(rows), 1)), np.zeros((len(rows), 5))
    running[:, kernel.LONG_RUN] = running[:, kernel.RECENT] = start[-1]
    C, lagged = C0[:, None] * np.eye(m.shape[1]), np.repeat(m[:, None], BANDS, axis=1)
    # Two copies of the best, whose states never move. One is in the average, for a series that is
    # only noise of one size. The last gives the long-run mean.
    hold_still(candidates, m, C, -2)
    candidates.noise[-2, kernel.WEIGHT] = 0.0
    hold_last_still(candidates, m, C)
    even, run = np.full(len(m), 1 / len(m)), stuck_start(y, settings)
    ensemble = Ensemble(candidates, m, C, running, lagged, even, 0, *run, highest=-np.inf)
    return Selected(selection, response.scaling, ensemble, trial.outliers)
