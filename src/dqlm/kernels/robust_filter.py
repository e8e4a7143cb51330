"""The Kalman filter that the automatic model runs on each of its candidates.

Variances are in units of a scale that is learned as the data arrive, so a candidate is only a set
of ratios and needs no search. The update has Huber's weights, and a level shift moves the level
alone. Each prediction is scored by a Student-t density.
"""

from typing import Any, NamedTuple

from dqlm.arrays import Bools, Floats, Ints
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import Number, Numbers, absolute, maximum, minimum, numbers, select, sqrt
from dqlm.kernels.linear import at, clear, copy, dot, mirror, transform
from dqlm.kernels.shifts import is_level_shift
from dqlm.kernels.special import log
from dqlm.kernels.steps import Belief, Dynamics, Scratch, observe, predict, update

# Columns of `Members.noise`, of `State.running`, and of the record.
NOISE, MEMORY, WEIGHT = range(3)
LONG_RUN, RECENT, COUNT, LAST, TOTAL_SCORE = range(5)
SCORE, VARIANCE, SCALE, MEAN = range(4)
# The first states.
LEVEL, SLOPE, DRIFT, CORRELATED = range(4)

LEAST_VARIANCE = 1e-12


class Members(NamedTuple):
    """Candidates, eight to a row."""

    places: Any  # (n,): the entries of G that differ among them
    G: Numbers  # (rows, n)
    W: Numbers  # (rows, p): the diagonal
    noise: Numbers  # (rows, 3)
    C0: Numbers  # (0 or rows, p): the diagonal
    is_long_run: Numbers  # (rows,): 1 for the member that gives the long-run mean


class State(NamedTuple):
    m: Numbers  # (rows, p)
    C: Numbers  # (rows, p, p)
    running: Numbers  # (rows, 5)
    lagged: Numbers  # (rows, bands, p): m as of each band's origin, carried forward unchanged


class Runs(NamedTuple):
    """Each run takes one row of candidates over one row of y."""

    y: Floats  # (series, T)
    stuck: Bools  # As y: the values that move the state, but say nothing of the noise
    rows: Ints  # (runs, 3): the row of y, its length, and the row of candidates
    start: Floats  # (0 or series, p + 1): m and the scale to start from, in place of the state
    origins: Ints  # (0 or T,): after each step, how many bands take a new origin


class Constants(NamedTuple):
    """The fields of `dqlm.settings.Settings` that the filter uses."""

    huber_limit: float
    run_factor: float
    shift_limit: float
    error_cap: float
    score_df: float
    score_weight: float
    memory: float


@inlined
def bounded_square(z: Number, cap: float) -> Number:
    """z², bent to stay under cap + 1. It is 1 at z = 1."""
    return z * z * (1.0 + 1.0 / cap) / (1.0 + z * z / cap)


@inlined
def _add_drift(belief: Belief) -> None:
    """level += drift. Taken out of G, this leaves it in 2 × 2 blocks, which are much faster."""
    m, C = belief
    m[LEVEL] += m[DRIFT]
    C[LEVEL, LEVEL] += 2.0 * C[DRIFT, LEVEL] + C[DRIFT, DRIFT]
    C[SLOPE, LEVEL] += C[DRIFT, SLOPE]
    for i in range(DRIFT, len(m)):
        C[i, LEVEL] += C[i, DRIFT]


@inlined
def _update(
    e: Number, z: Number, variance: Number, last: Number, belief: Belief, k: Numbers, c: Constants
) -> tuple[Number, Number]:
    """Take in the error e, which is z when standardised. Return the level's shift, and what is
    left of z."""
    before = select(z * last > 0.0, absolute(last), 0.0)
    weight = minimum(maximum(c.huber_limit, c.run_factor * before) / absolute(z), 1.0)
    shifted = is_level_shift(z, last, c.shift_limit)
    h = select(shifted, 0.0, weight / variance)
    update(belief, k, e * h, h)
    shift = select(shifted, weight * e, 0.0)
    belief.m[LEVEL] += shift
    belief.C[LEVEL, LEVEL] += select(shifted, variance, 0.0)
    return shift, select(shifted, (1.0 - weight) * z, z)


@inlined
def _score(
    z: Number, variance: Number, s2: Number, memory: Number, running: Numbers, c: Constants
) -> None:
    """Add the tempered log density to the score, and the squared error to the scale's two means."""
    scored = minimum(running[COUNT], 1.0)  # The first value only locates the level.
    df = 1.0 / (1.0 / c.score_df + 1.0 / maximum(running[COUNT], 1.0))
    score = -0.5 * scored * (log(variance * s2) + (df + 1.0) * log(1.0 + z * z / df))
    running[TOTAL_SCORE] += c.score_weight * score
    running[COUNT] += 1.0
    size = maximum(s2 * bounded_square(z, c.error_cap), LEAST_VARIANCE)
    rate = 1.0 / minimum(running[COUNT], c.memory)
    running[LONG_RUN] += scored * rate * (size - running[LONG_RUN])
    running[RECENT] += scored * maximum(1.0 - memory, rate) * (size - running[RECENT])


@inlined
def _restart(start: Floats, C0: Numbers, belief: Belief, running: Numbers) -> None:
    for i in range(len(C0)):
        belief.m[i] = start[i]
        clear(belief.C[i])
        belief.C[i, i] = C0[i]
    clear(running)
    running[LONG_RUN] = running[RECENT] = start[len(C0)]


@kernel
def advance(
    dynamics: Dynamics,
    shared: Floats,
    members: Members,
    runs: Runs,
    constants: Constants,
    state: State,
    record: Numbers,
    scores: Numbers,
    work: Scratch,
) -> None:
    """Advance `state` in place, and put each run's final score in `scores`.

    Runs that have a start can share a state of one row, which then stays in the cache.
    `shared` (1 or T, entries) is G before each candidate's own entries; `dynamics.G` and
    `dynamics.W` are work space. `record`, (0 or runs, T, 4 + bands), gets what is known before each
    value: the score so far, the prediction's variance over the scale, the long-run scale, the
    prediction, and the prediction from each band's origin.
    """
    dynamics, members, state = numbers((dynamics, members, state))
    record, scores, work = numbers((record, scores, work))
    c = constants
    for run in range(len(runs.rows)):
        series, steps, row = runs.rows[run, 0], runs.rows[run, 1], runs.rows[run, 2]
        belief, running = Belief(at(state.m, run), at(state.C, run)), at(state.running, run)
        noise, lagged = members.noise[row], at(state.lagged, run)
        is_long_run = members.is_long_run[row] > 0.0
        if len(runs.start):
            _restart(runs.start[series], members.C0[row], belief, running)
        for i in range(len(belief.m)):
            dynamics.W[i, i] = members.W[row, i]
        for t in range(steps):
            if t < len(shared):
                copy(shared[t], dynamics.G[0])
                for n in range(len(members.places)):
                    dynamics.G[0, members.places[n]] = members.G[row, n]
            _add_drift(belief)
            predict(dynamics, t, belief, work, 1.0)
            F = at(dynamics.F, t)
            f, q = observe(F, belief, work.k)
            variance, shift = maximum(q, 0.0) + noise[NOISE], 0.0
            if len(record):
                now = record[run, t]
                now[SCORE] = running[TOTAL_SCORE]
                now[VARIANCE], now[SCALE], now[MEAN] = variance, running[LONG_RUN], f
            y = runs.y[series, t]
            if y == y:
                s2 = running[LONG_RUN] + noise[WEIGHT] * (running[RECENT] - running[LONG_RUN])
                z = (y - f) / sqrt(variance * s2)
                # The long-run mean ignores a calm spell, or the flood after it would be a shift.
                size = select(is_long_run, z * sqrt(minimum(s2 / running[LONG_RUN], 1.0)), z)
                last = running[LAST]
                shift, running[LAST] = _update(y - f, size, variance, last, belief, work.k, c)
                if not runs.stuck[series, t]:
                    _score(z, variance, s2, noise[MEMORY], running, c)
            for band in range(len(lagged)):
                old = lagged[band]
                old[LEVEL] += old[DRIFT]
                transform(dynamics.forward, dynamics.G[0], old, work.a)
                record[run, t, MEAN + 1 + band] = dot(F, old)
                # A shift is not an error that recurs. The long-run mean is a regressor for those
                # errors, so it must not see past its origin.
                old[LEVEL] += select(is_long_run, 0.0, shift)
                if band < runs.origins[t]:
                    copy(belief.m, old)
        mirror(belief.C)
        scores[run] = running[TOTAL_SCORE]
