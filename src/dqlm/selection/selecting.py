"""Run every candidate over a series, and keep the best as an `Ensemble`.

`enter` prepares one series, and `decide` runs any number of them together.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.forecasting.error_quantiles import fit_error_quantiles
from dqlm.kernels import robust_filter as kernel
from dqlm.kernels.ranking import Leaders
from dqlm.selection.ensemble import Ensemble, add_jacobian
from dqlm.selection.grid import CandidateGrid, field_for, with_events
from dqlm.selection.ranking import Start, judge
from dqlm.spec import transforms
from dqlm.spec.compiler import Inputs
from dqlm.spec.model_spec import ModelSpec, has_numbers
from dqlm.spec.response import Scaling
from dqlm.spec.transforms import BoxCox

SCALE = 0.93
"""The Student-t's scale, as a share of the errors' running standard deviation."""
_JUDGED = 12_000
"""Candidates are compared on at most this many of the latest steps."""
_ROOTS = "none", "sqrt", BoxCox(0.25)


@dataclass(frozen=True)
class CandidateSelection:
    ensemble: Ensemble
    transforms: tuple[str | BoxCox, ...]
    """As a user would state each of the ensemble's scalings."""


@dataclass(frozen=True)
class Entry:
    """A series that is ready for its contest."""

    inputs: Inputs
    field: CandidateGrid
    transforms: tuple[str | BoxCox, ...]
    scalings: tuple[Scaling, ...]
    y: Floats
    """(transforms, steps), in working units."""
    begins: int
    """The step of the first value."""
    start: Start
    """The latest steps, on which the candidates are compared."""

    @property
    def first_judged(self) -> int:
        return int(self.y.shape[1] - self.start.y.shape[1])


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


def enter(spec: ModelSpec, inputs: Inputs) -> Entry:
    entry = _enter(spec, inputs, None)
    if len(inputs.terms) > 1 and has_numbers(spec):
        # Stated variances enter in units of the errors', which only a first run can tell.
        ensemble = decide([entry])[0].ensemble
        scale = float(ensemble.weights @ ensemble.running[:, kernel.LONG_RUN])
        return _enter(spec, inputs, scale)
    return entry


def _enter(spec: ModelSpec, inputs: Inputs, scale: float | None) -> Entry:
    stated, field = _transforms(spec, inputs), field_for(inputs)
    responses = [inputs.response(transforms.resolve(name), centred=True) for name in stated]
    y = np.array([response.values for response in responses])
    (seen,) = (y[0] == y[0]).nonzero()
    far = _far_out(y[len(y) // 2], seen, max(field.lag, 10))
    y[:, seen[far]], seen = np.nan, seen[~far]
    judged, opening = seen[-_JUDGED:], max(3 * field.lag, 24)

    first = int(judged[0])
    m, running = _start(y[:, judged[:opening]], field.lag, field.layout.size)
    if len(inputs.terms) > 1:
        scale = scale or running[0, kernel.LONG_RUN]
        field = with_events(field, inputs, m, responses[0].unit, scale)
    slopes, jacobian = np.zeros((len(y), y.shape[1] - first)), np.zeros((len(y), 6))
    scored = inputs.continuous[judged[1:]]
    slopes[:, judged[1:] - first] = [response.slope(scored) for response in responses]
    add_jacobian(jacobian, slopes)
    scalings = tuple(response.scaling for response in responses)
    start = Start(y[:, first:], m, running, jacobian)
    return Entry(inputs, field, stated, scalings, y, int(seen[0]), start)


def decide(entries: Sequence[Entry]) -> list[CandidateSelection]:
    """Each entry's result, which does not depend on the others."""
    heats: dict[CandidateGrid, list[int]] = defaultdict(list)
    for n, entry in enumerate(entries):
        heats[entry.field].append(n)  # Only a field that is the same at every step is shared.
    leaders: dict[int, Leaders] = {}
    for field, heat in heats.items():
        one = entries[heat[0]]
        design = field.layout.design(one.inputs.window.part(one.first_judged))
        found = judge(design, field.members, [entries[n].start for n in heat])
        leaders.update(zip(heat, found, strict=True))
    return [
        CandidateSelection(_ensemble(e, leaders[n]), e.transforms) for n, e in enumerate(entries)
    ]


def _ensemble(entry: Entry, leaders: Leaders) -> Ensemble:
    field, (best, kind, m, C, running, errors) = entry.field, leaders
    shape = fit_error_quantiles(errors[min(field.lag + 2, len(errors) // 3) :], SCALE)
    candidates = field.candidates.select(best)
    ensemble = Ensemble(field.layout, entry.scalings, kind, candidates, m, C, running, shape)
    if entry.first_judged == entry.begins:
        return ensemble
    # The best run again over all of a long series, for its slow parts.
    m, C = entry.start.m[kind], field.C0[best, None] * np.eye(field.layout.size)
    m[:, kernel.LEVEL] = entry.y[kind, entry.begins]
    ensemble = replace(ensemble, m=m, C=C, running=entry.start.running[kind])
    design = field.layout.design(entry.inputs.window.part(entry.begins))
    ensemble = ensemble.run(design, entry.y[:, entry.begins :], False)[0]
    ensemble.running[:, kernel.SCORE :] = running[:, kernel.SCORE :]
    return ensemble
