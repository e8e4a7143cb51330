"""The exact-moment (assumed density) filter, with a noise scale that may follow the residuals."""

import math
from typing import NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import (
    WIDTH,
    Number,
    Numbers,
    absolute,
    lane,
    maximum,
    minimum,
    numbers,
    select,
    sqrt,
    with_lane,
)
from dqlm.kernels.likelihood import Likelihood
from dqlm.kernels.linear import at, copy, mirror
from dqlm.kernels.steps import (
    Belief,
    Dynamics,
    Scratch,
    evolution_variance,
    observe,
    predict,
    update,
)

# Columns of the record.
MEAN, VARIANCE, LOG_DENSITY, SPREAD, PRECISION, SHIFT = range(6)

FIRST_WEIGHT = 5.0
"""The long-run spread starts with the weight of this many residuals."""


class Scale(NamedTuple):
    """σ, of shape (1 or T,), and the settings of the spread, each of shape (1,).

    The spread s = 1 + weight · (recent − 1) multiplies σ, where `recent` is a discounted mean of
    absolute one-step residuals over their long-run size. It uses only the past.
    """

    sigma: Numbers
    mean_absolute: Numbers  # Mean absolute noise, at s = 1
    memory: Numbers  # The discount of `recent`
    weight: Numbers
    follow: Numbers  # W is multiplied by 1 + follow · (s² − 1)
    limit: Numbers  # A residual counts as at most this many times its expected size


class Running(NamedTuple):
    """What the filter carries beside its belief, each of shape (1,)."""

    recent: Numbers
    count: Numbers
    evidence: Numbers


@inlined
def _track_spread(scale: Scale, running: Running, e: Number, q: Number, s: Number) -> None:
    seen = e == e
    size = scale.mean_absolute[0] * s
    ratio = minimum(absolute(e) / sqrt(size * size + (2 / math.pi) * q), scale.limit[0])
    running.count[0] += select(seen, 1.0, 0.0)
    rate = maximum(1.0 - scale.memory[0], 1.0 / (running.count[0] + FIRST_WEIGHT))
    running.recent[0] += select(seen, rate * (s * ratio - running.recent[0]), 0.0)


@kernel
def assimilate(
    dynamics: Dynamics,
    likelihood: Likelihood,
    scale: Scale,
    y: Floats,
    belief: Belief,
    running: Running,
    record: Floats,
    evolutions: Numbers,
    work: Scratch,
) -> None:
    """Advance `belief` and `running` over y, in place.

    y (1 or lanes, T) and `record` (0 or lanes, T, 6) are not packed, which spares a long series
    two copies. `record` gets each step's one-step moments, log density, spread and site, and
    `evolutions` (0 or T, p, p) each W_t.
    """
    dynamics, likelihood, scale, belief = numbers((dynamics, likelihood, scale, belief))
    running, evolutions, work = numbers((running, evolutions, work))
    moving = False
    for n in range(WIDTH):
        moving |= lane(scale.weight[0], n) != 0.0
    for t in range(y.shape[1]):
        value = 0.0 * scale.weight[0] + y[0, t]
        for n in range(1, len(y)):
            value = with_lane(value, n, y[n, t])
        s = 1.0 + scale.weight[0] * (running.recent[0] - 1.0)
        predict(dynamics, t, belief, work, 1.0 + scale.follow[0] * (s * s - 1.0))
        f, q = observe(at(dynamics.F, t), belief, work.k)
        q = maximum(q, 0.0)
        g, h, kept, log_density = likelihood.tilt(value - f, q, at(scale.sigma, t) * s)
        update(belief, work.k, g, h)
        if moving:
            _track_spread(scale, running, value - f, q, s)
        running.evidence[0] += log_density
        precision = h / kept
        shift = (g + f * h) / kept
        for n in range(len(record)):
            row = record[n, t]
            row[MEAN], row[VARIANCE], row[SPREAD] = lane(f, n), lane(q, n), lane(s, n)
            row[PRECISION], row[SHIFT] = lane(precision, n), lane(shift, n)
            row[LOG_DENSITY] = lane(log_density, n)
        if len(evolutions):
            W = evolution_variance(dynamics, work)
            for i in range(len(W)):
                copy(W[i], evolutions[t, i])
            mirror(evolutions[t])
    mirror(belief.C)
