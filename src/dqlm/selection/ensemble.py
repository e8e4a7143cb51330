"""The candidates that were selected, filtered together and averaged by how well they predict."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.engines.outliers import repeats, run_lengths
from dqlm.engines.space import StateSpace
from dqlm.kernels import robust_filter as kernel
from dqlm.kernels.batch import VECTOR, pack_rows, unpack_rows
from dqlm.kernels.lanes import Numbers
from dqlm.kernels.robust_filter import CORRELATED, DRIFT, LEVEL, MEAN, SLOPE
from dqlm.kernels.steps import Dynamics
from dqlm.selection.candidates import OWN_ENTRIES, Candidates
from dqlm.settings import Settings, kernel_constants
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design
from dqlm.turns import stepping_aside

BAND_ENDS = 3 ** np.arange(7)
"""Band j holds the horizons above BAND_ENDS[j], up to BAND_ENDS[j + 1]. It takes a new origin
whenever it reaches that end, so its forecasts do not overlap."""
BANDS = len(BAND_ENDS) - 1


def run_filters(
    design: Design,
    members: kernel.Members,
    runs: kernel.Runs,
    settings: Settings,
    state: kernel.State,
    record: Numbers,
) -> Floats:
    """Call the kernel, which fills in G and W. Return each candidate's score."""
    p, scores = design.size, VECTOR.empty(len(runs.rows))
    G, W = VECTOR.zeros(1, len(design.G.rows) + 1), VECTOR.zeros(p, p)
    dynamics = Dynamics(design.F, G, *design.patterns, W, 0, *_no_discount(p), design.shock)
    constants, work = kernel_constants(kernel.Constants, settings), VECTOR.scratch(p)
    with stepping_aside(int(runs.rows[:, 1].sum()), p):
        kernel.advance(
            dynamics, design.G.values, members, runs, constants, state, record, scores, work
        )
    return unpack_rows(scores)


@cache
def _no_discount(p: int) -> tuple[Numbers, Floats, Floats, Numbers, Numbers]:
    group = np.zeros(p, np.uint32)
    return VECTOR.zeros(0, p, p), np.zeros((0, p)), np.zeros(p), VECTOR.zeros(0, 1), group


def softmax(scores: Floats) -> Floats:
    """Weights along the first axis. A score that is not a number gets none."""
    weights = np.exp(np.fmax(scores - np.fmax.reduce(scores), -700.0))
    return np.asarray(weights / weights.sum(axis=0))


class Predictions(NamedTuple):
    """The ensemble's, for each step from before its value. Working units."""

    mean: Floats  # (T, 1 + bands): one step ahead, then from each band's origin
    long_run_mean: Floats  # The same, from the last member, whose states never move
    sd: Floats  # (T,): one step ahead, at the errors' long-run scale
    precision: Floats  # (T,): that scale over sd², which is near 0 while the state is vague
    long_run_sd: Floats  # (T,): that of the last member's errors
    missing: Ints  # (T,): the steps in a row that had no value, up to the one before
    highest: Floats  # (T,): the largest value so far
    stuck: Bools  # (T,): whether the step's own value turned out to be stuck


@dataclass(frozen=True)
class Ensemble:
    """One row for each member. The last gives the long-run mean, and is not in the average.

    C is in units of the member's long-run scale.
    """

    candidates: Candidates
    m: Floats  # (members, p)
    C: Floats  # (members, p, p)
    running: Floats  # (members, 5): see `kernels.robust_filter`
    lagged: Floats  # (members, bands, p): m as of each band's origin, carried forward
    weights: Floats
    steps: int = 0
    last: float = np.nan
    """The last value, which has been repeated `repeats` times and has `missing` steps after it."""
    repeats: int = 0
    missing: int = 0
    highest: float = np.inf
    """The largest value. It is infinite in a state that was saved without it."""

    @property
    def count(self) -> float:
        """How many values have been taken in."""
        return float(self.running[0, kernel.COUNT])

    @property
    def scale(self) -> float:
        """The long-run variance of a one-step error."""
        return float(self.weights @ self.running[:, kernel.LONG_RUN])

    @property
    def stillness(self) -> float:
        """The weight that the last member's score would earn: the chance that nothing moves."""
        return float(softmax(self.running[:, kernel.TOTAL_SCORE])[-1])

    def advance(
        self, design: Design, y: Floats, settings: Settings
    ) -> tuple["Ensemble", Predictions]:
        state = kernel.State(*map(pack_rows, (self.m, self.C, self.running, self.lagged)))
        rows, count = len(state.m), len(self.m)
        index = np.array([(0, len(y), row) for row in range(rows)])
        origins = (self.ages(len(y)) == BAND_ENDS[1:]).sum(axis=1)
        repeated = repeats(y, self.last, self.repeats)
        stuck = repeated > settings.stuck_run
        runs = kernel.Runs(y[None], stuck[None], index, np.zeros((0, 0)), origins)
        packed = VECTOR.empty(rows, len(y), MEAN + 1 + BANDS)
        members = self.candidates.packed._replace(is_long_run=_mark_last(count))
        scores = run_filters(design, members, runs, settings, state, packed)
        m, C, running, lagged = (unpack_rows(each)[:count] for each in state)
        weights, steps = np.append(softmax(scores[: count - 1]), 0.0), self.steps + len(y)
        missing = np.append(self.missing, run_lengths(y != y, self.missing))
        highest = np.fmax.accumulate(np.append(self.highest, y))
        last = len(y) - 1 - missing[-1]
        run = (float(y[last]), int(repeated[last])) if last >= 0 else (self.last, self.repeats)
        latest = *run, int(missing[-1]), float(highest[-1])
        advanced = Ensemble(self.candidates, m, C, running, lagged, weights, steps, *latest)
        averages = _average(unpack_rows(packed)[:count])
        return advanced, Predictions(*averages, missing[:-1], highest[:-1], stuck)

    def ages(self, steps: int) -> Ints:
        """How far each of the next steps lies from each band's origin, (steps, bands)."""
        return np.arange(self.steps, self.steps + steps)[:, None] % BAND_ENDS[1:] + 1

    def trend_ahead(self, h: Floats) -> tuple[Floats, Floats]:
        """How far the slope and drift move the level in h steps, and the variance of the four trend
        states' sum there, over the scale. With damping φ, a slope b adds b(φ + … + φ^h)."""
        (phi, _, rho), W = self.candidates.G.T[..., None], self.candidates.W.T[..., None]
        reach, fading = phi / (1 - phi), phi**h
        a = np.empty((len(phi), len(h), 4))
        a[..., LEVEL], a[..., SLOPE] = 1.0, reach * (1 - fading)
        a[..., DRIFT], a[..., CORRELATED] = h, rho**h
        sums = h - 2 * (1 - fading) / (1 - phi) + (1 - fading**2) / (1 - phi**2)
        variance = ((a @ self.C[:, :4, :4]) * a).sum(axis=2) + W[LEVEL] * h
        variance += W[SLOPE] * reach**2 * sums
        variance += W[CORRELATED] * (1 - a[..., CORRELATED] ** 2) / (1 - rho**2)
        move = a[..., SLOPE] * self.m[:, SLOPE, None] + h * self.m[:, DRIFT, None]
        return self.weights @ move, self.weights @ variance

    def state_space(self, member: int, design: Design, kept: float = 1.0) -> StateSpace:
        """One member's model of the design's steps, with the drift put back into G. The level
        keeps the share `kept` of itself at each step."""
        values = np.hstack([design.G.values, np.ones((len(design.G.values), 1))])
        values[:, OWN_ENTRIES] = self.candidates.G[member]
        values[:, 0] = kept
        G = Sparse(np.append(design.G.rows, LEVEL), np.append(design.G.columns, DRIFT), values)
        m, C, W = self.m[member], self.C[member], np.diag(self.candidates.W[member])
        return StateSpace(replace(design, G=G), m[None], C[None], W[None])


@cache
def _mark_last(count: int) -> Numbers:
    return pack_rows(np.eye(count)[-1])


def hold_still(candidates: Candidates, m: Floats, C: Floats, member: int) -> None:
    """In place, leave a member only a level, seasons and effects, none of which moves."""
    moving = [SLOPE, DRIFT, CORRELATED]
    candidates.W[member], candidates.noise[member, kernel.NOISE] = 0.0, 1.0
    m[member, moving] = C[member, moving] = C[member, :, moving] = 0.0


hold_last_still = partial(hold_still, member=-1)


def _average(record: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The mixture's mean, and its variance: the members' own, plus that between their means."""
    record, last = record[:-1], record[-1]
    weights = softmax(record[..., kernel.SCORE])
    averages = np.einsum("kt,ktc->tc", weights, record)
    within = (weights * np.sqrt(record[..., kernel.VARIANCE] * record[..., kernel.SCALE])).sum(0)
    between = (weights * (record[..., MEAN] - averages[:, MEAN]) ** 2).sum(axis=0)
    sd = np.sqrt(within**2 + between)
    long_run_sd = np.sqrt(last[:, kernel.VARIANCE] * last[:, kernel.SCALE])
    precision = averages[:, kernel.SCALE] / sd**2
    return averages[:, MEAN:], last[:, MEAN:], sd, precision, long_run_sd
