"""Learn what a panel's series share, from a sample of them.

Each series is taken as its effects, a multiple of the panel's index, and a rest of its own. They
share a prior for their scale and their effects, the lag regression's parent, and a track record.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import Batch, changes, known_mean, sample_quantiles
from dqlm.forecasting.pipeline import Pipeline, Pool
from dqlm.forecasting.tuning import (
    Common,
    Shape,
    entering,
    fit_effects,
    fit_scale,
    found_periods,
    learn_basis,
    offered_periods,
    shapes_of,
    tune,
)
from dqlm.forecasting.wrappers import events, indicators
from dqlm.forecasting.wrappers.basis import follow_day_counts
from dqlm.forecasting.wrappers.effects import parent_of
from dqlm.forecasting.wrappers.scale import POWERS, ScalePrior
from dqlm.forecasting.wrappers.wild_values import limits_of, tamed

_JUDGED_VALUES, _FEWEST_JUDGED, _MOST_JUDGED = 20_000, 8, 100
"""The regression's parent and the track record come from the first series, with so many values."""
_SIGNED_POWERS = -5.0 * (POWERS != 1)
"""Log prior odds: beside signed series, one that is positive needs evidence for a transform."""
SPARE_STEPS = 4
"""A series whose last values are left out looks further ahead than the rest."""


def common_movement(x: Floats) -> Floats:
    """I in x_it = a_i + I_t + noise, by alternating means. A noisy series counts for less."""
    x = tamed(x, limits_of(x))
    sizes = known_mean(np.abs(changes(x)))
    weights = (x == x) / np.maximum(sizes, np.median(sizes) + 1e-100) ** 2
    totals = weights.sum(axis=0)
    own = known_mean(x)
    for _ in range(4):
        index = (weights * np.nan_to_num(x - own)).sum(axis=0) / np.where(totals, totals, np.nan)
        own = known_mean(x - index)
    return np.asarray(index)


def _plain(batch: Batch, shapes: list[Shape]) -> Batch:
    """With running totals as their increments, and closed times missing."""
    y = batch.y.copy()
    stated = events.stated_effects(batch)
    for n, shape in enumerate(shapes):
        if shape.is_total or shape.closed:
            y[n] = events.shifted(batch, entering(batch.rows(np.array([n])), shape)[0], stated)
    return replace(batch, y=y)


def _scale_prior(batch: Batch, y: Floats, lag: int) -> ScalePrior:
    scale, powers, traits = fit_scale(batch, y, lag, None)
    is_signed = np.isinf(traits.floor)
    units = scale.unit[:, 0]
    if is_signed.mean() > 0.5:
        signed_unit = np.median(units * scale.size[:, 0])
        return ScalePrior(_SIGNED_POWERS, np.median(units), signed_unit, True)
    unit = float(np.median(units[~is_signed]))
    return ScalePrior(powers[~is_signed].mean(axis=0), unit, unit * np.median(scale.size), False)


def learn(batch: Batch, horizon: int) -> tuple[Pool, Pipeline, Ints] | None:
    """Also return the pipeline of the series that were judged, and the rows that were learned from.

    None if fewer than two series move.
    """
    shapes = shapes_of(batch)
    counts = Counter(slot for shape in shapes for slot in shape.closed)
    closed = tuple(sorted(slot for slot in counts if 2 * counts[slot] > len(shapes)))
    batch = _plain(batch, shapes)
    y = entering(batch, Shape())
    (moving,) = (np.fmin.reduce(y, axis=1) < np.fmax.reduce(y, axis=1)).nonzero()
    if len(moving) < 2:
        return None
    batch, y, window, steps = batch.rows(moving), y[moving], batch.window, y.shape[1]
    rough = common_movement(y / known_mean(np.abs(y)))[None]
    (periods,) = found_periods(batch, rough, offered_periods(batch))
    shape = Shape(periods, has_day_counts=follow_day_counts(rough, window)[0])
    seasons = shape.seasons(window)
    lag = seasons[0].lag(steps) if seasons else 1
    prior = _scale_prior(batch, y, lag)
    scale, _, traits = fit_scale(batch, y, lag, prior)
    z = scale.forward(y)
    relative = traits.relative[:, None]

    usual = np.median(relative)
    scaled = indicators.rescaled(batch, indicators.scales_of(batch, y, scale.power))
    basis = learn_basis(scaled, shape, z, usual * common_movement(z / relative))
    parent = None
    if basis:
        fits, z = fit_effects(scaled, shape, [basis] * len(z), scale, [None] * len(z))
        parent = parent_of(fits, traits.relative)
    index = common_movement(z / relative)[None]
    unit = float(np.nan_to_num(sample_quantiles(np.abs(changes(index)), 0.7))[0, 0]) or 1 / usual
    pool = Pool(steps, Common(periods, prior, basis, parent, closed), index / unit, unit)

    count = min(max(_JUDGED_VALUES // steps, _FEWEST_JUDGED), _MOST_JUDGED, len(z))
    judged = batch.rows(np.arange(count))
    tuning = tune(judged, shape, pool.common)
    pipeline = Pipeline(judged, tuning, steps, pool, horizon + SPARE_STEPS)
    pool = replace(pool, parent=pipeline.judge.ensemble.regression.as_parent(horizon + SPARE_STEPS))
    pipeline = Pipeline(judged, tuning, steps, pool, horizon + SPARE_STEPS)
    return (
        replace(pool, record=pipeline.judge.panel_record(horizon + SPARE_STEPS)),
        pipeline,
        moving,
    )
