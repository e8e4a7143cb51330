"""Learn a panel's shared model from a sample of its series."""

from dataclasses import replace
from itertools import compress

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.pooling.dependence import Groups, measure_dependence
from dqlm.pooling.dynamics import Horizon, Index, Inputs, fit_horizon
from dqlm.pooling.factor import Factor, Scale
from dqlm.pooling.pool import Pool, Pools
from dqlm.pooling.sample import Frame, Place, Sample, commonest_ends, place_of
from dqlm.pooling.summaries import changes, known_mean
from dqlm.series import Series
from dqlm.settings import Settings
from dqlm.spec.model_spec import ModelSpec

_LEAST_SERIES = 2
_MOST_ROWS = 40_000
"""Of a horizon's regression. They come from the first series of the sample."""
_KNOTS = np.array([1, 2, 3, 4, 6, 9, 13, 20, 30, 45, 70, 110, 170, 260, 400])
"""The horizons that are learned."""
_MOST_ENDS = 3
_UNRULY = 6.0
"""A series is not learned from if its changes are this many times the upper quartile's."""
_NON_NEGATIVE = 0.9
"""A panel with this share of non-negative series is compared on a root, without the others."""


def learn_pool(
    spec: ModelSpec, sample: Sample, end: Place, horizon: int, settings: Settings,
    groups: Groups | None = None, before: Pool | None = None,
) -> Pool | None:  # fmt: skip
    """From the sample's values before `end`. None if they are too few.

    Given the pool of an origin shortly `before`, its regressions are kept.
    """
    starts = {id: place_of(series.calendar, 0) for id, series in sample.items()}
    sample = {id: sample[id] for id, (step, n) in starts.items() if step == end[0] and n < end[1]}
    if len(sample) < _LEAST_SERIES:
        return None
    frame = Frame.of(spec, sample, end, horizon)
    rows = {id: y for id, series in sample.items() if (y := _values(frame, series)) is not None}
    signed = {id for id, y in rows.items() if (y < 0).any()}
    power = 1.0 if len(signed) > (1 - _NON_NEGATIVE) * len(rows) else settings.pooled_power
    ids = [id for id in rows if power == 1 or id not in signed]
    if len(ids) < _LEAST_SERIES:
        return None
    y = np.array([rows[id] for id in ids])
    sizes = known_mean(changes(Scale.of(y, power).forward(y)))[:, 0]
    orderly = sizes <= _UNRULY * np.quantile(sizes, 0.75, method="lower")
    y, ids = y[orderly], [*compress(ids, orderly)]
    X = np.array([frame.inputs(sample[id]) for id in ids])
    factor = Factor.of(y, X, power)
    index = Index(factor.index, frame.periods)
    if before and (before.frame.periods, before.factor.power) == (frame.periods, power):
        return replace(before, frame=frame, factor=factor, index=index, ids=tuple(ids))

    used = max(_MOST_ROWS // frame.steps, 60)
    parts = factor.decompose(y[:used], X[:used])
    known = parts.rest[parts.rest == parts.rest]
    swing = 1.25 * float(np.abs(known).mean()) + 1e-3 if len(known) else 1.0
    inputs, fits = Inputs(parts, index, swing), []
    for steps in _KNOTS[: np.searchsorted(_KNOTS, max(horizon, 2)) + 1].tolist():
        if (fit := fit_horizon(inputs, steps, settings)) is None:
            break
        fits.append(fit)
    if not fits:
        return None
    horizons, residuals = zip(*fits, strict=True)
    labels = [groups.get(id, ()) for id in ids[:used]] if groups else []
    dependence = measure_dependence(residuals, _KNOTS[: len(fits)], labels)
    stacked = Horizon(*map(np.array, zip(*horizons, strict=True)))
    return Pool(frame, factor, index, swing, stacked, dependence, tuple(ids), settings)


def learn_pools(
    spec: ModelSpec, sample: Sample, horizon: int, settings: Settings, groups: Groups | None = None
) -> Pools:
    """One for each of the commonest origins, so that no series learns from after its own."""
    ends = commonest_ends(sample, _MOST_ENDS)
    pools = {end: learn_pool(spec, sample, end, horizon, settings, groups) for end in ends}
    return {end: pool for end, pool in pools.items() if pool is not None}


def _values(frame: Frame, series: Series) -> Floats | None:
    """None for a series that has no movement to learn from, or whose own forecast will fail."""
    try:
        y = frame.values(series)
    except InputError:
        return None
    return y if np.fmin.reduce(y) < np.fmax.reduce(y) else None
