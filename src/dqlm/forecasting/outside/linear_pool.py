"""The linear pool: the law whose distribution function is a weighted mean of others'.

    F(y) = Σ_k w_k · F_k(y)

Unlike a mean of quantiles, it is wider where the forecasts disagree.
"""

import numpy as np

from dqlm.arrays import Floats

_LEAST_GAP = 1e-9
"""Of the whole range. Tied quantiles are parted by this, so that every density is finite."""
_LEAST_DENSITY = 1e-5
"""This puts the median halfway between two models that do not overlap."""


def linear_pool(tables: Floats, weights: Floats, levels: Floats) -> Floats:
    """From quantiles (…, models, levels) and weights (…, models) to quantiles (…, levels).

    Each F_k is linear between its quantiles, and goes on so to 0 and 1. F is then linear between
    all of theirs, and its slope changes at each by that model's change of density.
    """
    edges = np.concatenate([[0.0], levels, [1.0]])
    shares = np.diff(edges)
    low = tables.min((-2, -1))[..., None]
    span = tables.max((-2, -1))[..., None] - low
    inner = (tables - low[..., None]) / np.where(span > 0, span, 1)[..., None]
    gaps = np.diff(inner)
    below, above = (gaps[..., [n]] * shares[n] / shares[m] for n, m in ((0, 1), (-1, -2)))
    knots = np.concatenate([inner[..., :1] - below, inner, inner[..., -1:] + above], -1)
    knots += _LEAST_GAP * edges

    density = weights[..., None] * shares / np.diff(knots)
    turns = np.diff(density, prepend=0.0, append=0.0).reshape(*weights.shape[:-1], -1)
    knots = knots.reshape(turns.shape)
    order = knots.argsort(-1)
    knots, turns = (np.take_along_axis(each, order, -1) for each in (knots, turns))
    slopes = turns.cumsum(-1)[..., :-1] + _LEAST_DENSITY
    heights = (slopes * np.diff(knots)).cumsum(-1)
    wanted = levels * heights[..., -1:]
    place = (heights[..., None, :-1] < wanted[..., None]).sum(-1)
    end, height, slope = (
        np.take_along_axis(x, place, -1) for x in (knots[..., 1:], heights, slopes)
    )
    pooled = low + span * (end - (height - wanted) / slope - _LEAST_GAP)
    # It lies among the models' own, which is exact where they agree.
    return np.asarray(pooled.clip(tables.min(-2), tables.max(-2)))
