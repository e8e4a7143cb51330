"""The filter that the automatic model runs on each of its candidates.

Variances are kept in units of the noise's, which is learned as the data arrive, so a candidate is
only a set of ratios and needs no search. The update is the median filter's in spirit: a residual's
pull is bounded, unless the one before went the same way, which is the mark of a level shift.
"""

from typing import Any, NamedTuple

from dqlm.arrays import Floats
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import Number, Numbers, absolute, maximum, minimum, numbers, select, sqrt
from dqlm.kernels.linear import at, clear, copy, mirror
from dqlm.kernels.special import log
from dqlm.kernels.steps import Belief, Dynamics, Scratch, observe, predict, update

# Columns of `Members.noise`, of `State.running`, and of the record.
NOISE, MEMORY, WEIGHT = range(3)
LONG_RUN, RECENT, COUNT, LAST, SCORE, RECENT_SCORE = range(6)
ERROR, MEAN, VARIANCE, SCALE = range(4)
# The first states.
LEVEL, SLOPE, DRIFT, CORRELATED = range(4)

FORGETTING = 0.98
"""The discount of the recent score."""
_BOUND = 2.0
"""Standard deviations past which a lone residual pulls no harder."""
_VOUCHED = 2.5
_SHIFT = 4.0
"""Standard deviations that two residuals in a row must pass to move the level at once."""
_DF = 5.0
"""Degrees of freedom of the Student-t density that scores a prediction."""
_CAP = 10.0
"""About the most that one squared residual counts towards the noise's variance."""
_LONGEST_RUN = 2_000.0
_LEAST_VARIANCE = 1e-12


class Members(NamedTuple):
    """Candidates, eight to a row."""

    places: Any  # (n,): the entries of G that differ among them
    G: Numbers  # (rows, n)
    W: Numbers  # (rows, p): the diagonal
    noise: Numbers  # (rows, 3)
    C0: Numbers  # (0 or rows, p): a diagonal to start from, in place of the state's C


class State(NamedTuple):
    m: Numbers  # (rows, p)
    C: Numbers  # (rows, p, p)
    running: Numbers  # (rows, 6)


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
def _assimilate(
    e: Number, z: Number, variance: Number, s2: Number, running: Numbers, belief: Belief, k: Numbers
) -> Number:
    """Update on the residual e, if there is one. Return what it says the noise's variance is."""
    seen = e == e
    e, z = select(seen, e, 0.0), select(seen, z, 0.0)
    before = select(z * running[LAST] > 0.0, absolute(running[LAST]), 0.0)
    # The residual before vouches for one a few times its own size, and no more.
    pull = minimum(maximum(_BOUND, _VOUCHED * before) / absolute(z), 1.0)
    shifted = minimum(before, absolute(z)) > _SHIFT
    h = select(seen, select(shifted, 0.0, pull / variance), 0.0)
    update(belief, k, e * h, h)
    belief.m[LEVEL] += select(shifted, pull * e, 0.0)
    belief.C[LEVEL, LEVEL] += select(shifted, variance, 0.0)
    running[LAST] = select(seen, select(shifted, (1.0 - pull) * z, z), running[LAST])

    # The first observation only locates the level.
    scored = select(seen, minimum(running[COUNT], 1.0), 0.0)
    df = 1.0 / (1.0 / _DF + 1.0 / maximum(running[COUNT], 1.0))
    score = -0.5 * scored * (log(variance * s2) + (df + 1.0) * log(1.0 + z * z / df))
    running[SCORE] += score
    running[RECENT_SCORE] = FORGETTING * running[RECENT_SCORE] + score
    running[COUNT] = minimum(running[COUNT] + select(seen, 1.0, 0.0), _LONGEST_RUN)
    size = maximum(s2 * z * z * (_CAP + 1.0) / (_CAP + z * z), _LEAST_VARIANCE)
    running[LONG_RUN] += scored * (size - running[LONG_RUN]) / maximum(running[COUNT], 1.0)
    return select(scored > 0.0, size, s2)


@kernel
def advance(
    dynamics: Dynamics,
    shared: Floats,
    members: Members,
    y: Numbers,
    steps: int,
    state: State,
    record: Numbers,
    work: Scratch,
) -> None:
    """Advance `state` over the first `steps` of y, (rows, T), in place.

    `shared` (1 or T, entries) is G before each candidate's own entries; `dynamics.G` and
    `dynamics.W` are work space. `record` is (0 or rows, T, 1 or 4): each step's standardised error
    and, if there is room, its prediction, its variance in units of the scale, and the scale.
    """
    dynamics, members, y, state = numbers((dynamics, members, y, state))
    record, work = numbers((record, work))
    for row in range(len(members.W)):
        belief, running = Belief(state.m[row], state.C[row]), state.running[row]
        noise, values = members.noise[row], y[row]
        for i in range(len(belief.m)):
            dynamics.W[i, i] = members.W[row, i]
            if len(members.C0):
                clear(belief.C[i])
                belief.C[i, i] = members.C0[row, i]
        for t in range(steps):
            if t < len(shared):
                copy(shared[t], dynamics.G[0])
                for n in range(len(members.places)):
                    dynamics.G[0, members.places[n]] = members.G[row, n]
            _add_drift(belief)
            predict(dynamics, t, belief, work, 1.0)
            f, q = observe(at(dynamics.F, t), belief, work.k)
            variance = maximum(q, 0.0) + noise[NOISE]
            s2 = running[LONG_RUN] + noise[WEIGHT] * (running[RECENT] - running[LONG_RUN])
            z = (values[t] - f) / sqrt(variance * s2)
            if len(record):
                record[row, t, ERROR] = z
                if record.shape[2] > 1:
                    record[row, t, MEAN], record[row, t, VARIANCE] = f, variance
                    record[row, t, SCALE] = s2
            size = _assimilate(values[t] - f, z, variance, s2, running, belief, work.k)
            rate = select(z == z, 1.0 / maximum(running[COUNT], 1.0), 0.0)
            running[RECENT] += maximum(1.0 - noise[MEMORY], rate) * (size - running[RECENT])
        mirror(belief.C)
