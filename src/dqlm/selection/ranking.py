"""Find the best candidates for many series at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.kernels import ranking
from dqlm.kernels.batch import VECTOR
from dqlm.kernels.ranking import Leaders
from dqlm.kernels.robust_filter import Members, State
from dqlm.selection.ensemble import TEMPER, kernel_dynamics
from dqlm.spec.layout import Design
from dqlm.turns import stepping_aside

KEPT = 32


class Start(NamedTuple):
    """One series, with a row for each transform."""

    y: Floats
    m: Floats
    running: Floats
    jacobian: Floats


def _stacked(parts: Sequence[Floats]) -> Floats:
    """The padding is never read."""
    whole = np.empty((len(parts), *np.max([part.shape for part in parts], axis=0)))
    for row, part in zip(whole, parts, strict=True):
        row[: part.shape[0], : part.shape[1]] = part
    return whole


def judge(design: Design, members: Members, starts: Sequence[Start]) -> list[Leaders]:
    """Each series' leaders. `design` must serve every one of them."""
    kinds, steps = np.array([start.y.shape for start in starts]).T.copy()
    count, longest, p = len(starts), int(steps.max()), design.size
    index, kind = np.empty((2, count, KEPT), np.int64)
    shapes = (KEPT, p), (KEPT, p, p), (KEPT, 6), (longest,)
    leaders = Leaders(index, kind, *(np.empty((count, *shape)) for shape in shapes))
    bench = ranking.Bench(
        VECTOR.empty(1, longest),
        State(VECTOR.empty(1, p), VECTOR.empty(1, p, p), VECTOR.empty(1, 6)),
        VECTOR.empty(1, longest, 1),
        np.empty(KEPT),
        np.empty((KEPT, longest)),
    )
    stacked = ranking.Starts(kinds, steps, *map(_stacked, zip(*starts, strict=True)))
    dynamics, work = kernel_dynamics(design), VECTOR.scratch(p)
    with stepping_aside(len(members.W) * int(steps.sum()), p):
        ranking.rank(dynamics, design.G.values, members, TEMPER, stacked, leaders, bench, work)
    each = map(Leaders._make, zip(*leaders, strict=True))
    return [own._replace(errors=own.errors[:n]) for own, n in zip(each, steps, strict=True)]
