"""Run every candidate over each of many series, and keep each series' best.

One call covers a chunk of a panel, so that threads seldom meet at Python's lock. Candidates pass
through one row of work space and only the leaders are copied out, so all of it stays in the cache.
"""

import math
from typing import NamedTuple

from dqlm.arrays import Floats, Ints
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import WIDTH, Numbers, lane, numbers
from dqlm.kernels.robust_filter import ERROR, RECENT_SCORE, SCORE, Members, State, advance
from dqlm.kernels.special import exp
from dqlm.kernels.steps import Dynamics, Scratch


class Starts(NamedTuple):
    """A row for each series, padded to the most transforms and steps."""

    kinds: Ints  # (series,): how many transforms share out the candidates
    steps: Ints  # (series,)
    y: Floats  # (series, kinds, T)
    m: Floats  # (series, kinds, p)
    running: Floats  # (series, kinds, 6)
    jacobian: Floats  # (series, kinds, 6): added to the running sums at the end


class Leaders(NamedTuple):
    """Each series' best candidates after its last step, in no order."""

    candidate: Ints  # (series, kept)
    kind: Ints  # (series, kept)
    m: Floats  # (series, kept, p)
    C: Floats  # (series, kept, p, p)
    running: Floats  # (series, kept, 6)
    errors: Floats  # (series, T): their standardised errors, averaged by their weights


class Bench(NamedTuple):
    """Work space for one row of candidates, and for one series' leaders."""

    y: Numbers  # (1, T)
    state: State
    record: Numbers  # (1, T, 1)
    scores: Floats  # (kept,)
    errors: Floats  # (kept, T)


@inlined
def _set_up(starts: Starts, n: int, kind: int, bench: Bench) -> None:
    y, state = numbers((bench.y, bench.state))
    for t in range(starts.steps[n]):
        y[0, t] = starts.y[n, kind, t]
    for i in range(state.m.shape[1]):
        state.m[0, i] = starts.m[n, kind, i]
    for i in range(state.running.shape[1]):
        state.running[0, i] = starts.running[n, kind, i]


@inlined
def _weakest(scores: Floats, index: Ints) -> int:
    """Of equals, the later candidate."""
    worst = 0
    for seat in range(1, len(scores)):
        tied = scores[seat] == scores[worst] and index[seat] > index[worst]
        if scores[seat] < scores[worst] or tied:
            worst = seat
    return worst


@inlined
def _seat(starts: Starts, n: int, which: int, bench: Bench, leaders: Leaders, seat: int) -> None:
    """Copy one lane of the bench to a seat among the leaders."""
    state, record = numbers((bench.state, bench.record))
    for i in range(state.m.shape[1]):
        leaders.m[n, seat, i] = lane(state.m[0, i], which)
        for j in range(state.m.shape[1]):
            leaders.C[n, seat, i, j] = lane(state.C[0, i, j], which)
    for i in range(state.running.shape[1]):
        extra = starts.jacobian[n, leaders.kind[n, seat], i]
        leaders.running[n, seat, i] = lane(state.running[0, i], which) + extra
    for t in range(starts.steps[n]):
        bench.errors[seat, t] = lane(record[0, t, ERROR], which)


@inlined
def _average(bench: Bench, steps: int, errors: Floats) -> None:
    best, total = -math.inf, 0.0
    for score in bench.scores:
        best = score if score > best else best
    for score in bench.scores:
        total += exp(score - best)
    for t in range(steps):
        errors[t] = 0.0
    for seat in range(len(bench.scores)):
        if bench.scores[seat] > -math.inf:
            weight = exp(bench.scores[seat] - best) / total
            for t in range(steps):
                errors[t] += weight * bench.errors[seat, t]


@kernel
def rank(
    dynamics: Dynamics,
    shared: Floats,
    members: Members,
    temper: tuple[float, float],
    starts: Starts,
    leaders: Leaders,
    bench: Bench,
    work: Scratch,
) -> None:
    """Fill in `leaders`. `temper` weighs the whole and the recent score. See `advance`."""
    running = numbers(bench.state.running)
    places, G, W, noise, C0 = members
    rows, kept = len(W), len(bench.scores)
    for n in range(len(starts.steps)):
        worst = 0
        for row in range(rows):
            kind, own = row * starts.kinds[n] // rows, slice(row, row + 1)
            _set_up(starts, n, kind, bench)
            eight = Members(places, G[own], W[own], noise[own], C0[own])
            steps = starts.steps[n]
            advance(dynamics, shared, eight, bench.y, steps, bench.state, bench.record, work)
            whole = running[0, SCORE] + starts.jacobian[n, kind, SCORE]
            recent = running[0, RECENT_SCORE] + starts.jacobian[n, kind, RECENT_SCORE]
            scores = temper[0] * whole + temper[1] * recent
            for which in range(WIDTH):
                index, score = row * WIDTH + which, lane(scores, which)
                score = score if -math.inf < score < math.inf else -math.inf
                if index < kept or score > bench.scores[worst]:
                    seat = index if index < kept else worst
                    leaders.candidate[n, seat], leaders.kind[n, seat] = index, kind
                    bench.scores[seat] = score
                    _seat(starts, n, which, bench, leaders, seat)
                    if index + 1 >= kept:
                        worst = _weakest(bench.scores, leaders.candidate[n])
        _average(bench, starts.steps[n], leaders.errors[n])
