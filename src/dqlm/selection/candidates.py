"""The automatic model's candidates: one wide structure, and a fixed sample of its settings.

Every candidate has a level, a damped slope, a drift, serially correlated noise and the seasons.
They differ in how large each is and how fast it moves, so a part that is not needed is in effect
absent from the candidates that predict best. Sizes are in standard deviations of a one-step error.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.kernels.batch import VECTOR, pack_rows
from dqlm.kernels.robust_filter import CORRELATED, DRIFT, LEVEL, SLOPE, Members
from dqlm.machine import require_memory
from dqlm.settings import Settings
from dqlm.spec.blocks import UNIT_EFFECT, Block, Sparse, Window
from dqlm.spec.components import Seasonal, Trend, vague_sd
from dqlm.spec.interventions import Intervention
from dqlm.spec.layout import Layout, Part

_SMOOTH, _DETAILED = 8, 24
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67, 71, 73, 79)

_RANGES = {
    "level": (0.02, 4.0),  # The level's innovations, over the noise
    "slope": (0.01, 0.6),
    "fading": (0.6, 0.1),  # 1 − the slope's damping
    "drift": (0.01, 0.5),
    "correlated": (0.5, 3.0),  # Its innovations, over the noise
    "season": (0.08, 8.0),
    "season_change": (0.02, 0.55),
    "effect": (0.3, 30.0),  # Of one standard deviation of a regressor
    "effect_change": (0.001, 0.2),
    "spread_rate": (0.15, 0.04),
}
"""Each setting is log-uniform over its range."""


class Backbone(Trend):
    """Level, damped slope, drift and correlated noise. Candidates fill in G's three rates.

    The kernel adds the drift to the level itself, so that entry is not in G.
    """

    def _block(self, window: Window) -> Block:
        G = np.diag([1.0, 0.5, 1.0, 0.5])
        G[LEVEL, SLOPE] = 0.5
        return Block(np.array([[1.0, 0.0, 0.0, 1.0]]), Sparse.of(G[None]))


OWN_ENTRIES = np.array([1, 2, 4])
"""The places in `Backbone`'s G of the damping, twice, and of the noise's correlation."""


def has_come_round(period: float, steps: int) -> bool:
    return steps >= (period + 2 if period <= 24 else 1.25 * period)


def harmonics(period: float, steps: int) -> int:
    """A day or a week seen many times can show sharp detail. A year of short steps is smooth."""
    detailed = period <= 24 or (period == int(period) and steps >= 4 * period)
    return min(int(period // 2), _DETAILED if detailed else _SMOOTH)


@cache
def _uniforms(count: int) -> Floats:
    """Halton's evenly spread points, with scrambled digits, one row for each setting."""
    rng, rows = np.random.Generator(np.random.PCG64(2020)), []
    for base in _PRIMES:
        index, value, place = np.arange(count), np.zeros(count), 1.0
        while place > 1e-4:
            place /= base
            value += place * rng.random(base).argsort()[index % base]
            index = index // base
        rows.append(value)
    return np.array(rows)


@dataclass(frozen=True)
class Candidates:
    """One row each."""

    G: Floats  # (n, 3), for `OWN_ENTRIES`
    W: Floats  # (n, p): the diagonal
    noise: Floats  # (n, 3), as the kernel takes it

    def select(self, index: Ints) -> "Candidates":
        return Candidates(self.G[index], self.W[index], self.noise[index])

    @cached_property
    def packed(self) -> Members:
        G, W, noise = map(pack_rows, (self.G, self.W, self.noise))
        return Members(OWN_ENTRIES, G, W, noise, W[:0], VECTOR.zeros(len(W)))


def _between(u: Floats, name: str) -> Floats:
    low, high = _RANGES[name]
    return low * (high / low) ** u


def _season(part: Part, size: Floats, change: Floats, decay: Floats) -> tuple[Floats, Floats]:
    """Initial and evolution variances. Higher harmonics get less, at the rate `decay`."""
    assert isinstance(part.component, Seasonal)
    harmonic = 1 + np.arange(part.block.size) // 2 * (part.component.form == "fourier")
    if part.component.period > 24 and part.block.size <= 2 * _SMOOTH:
        decay = decay + 1
    elif part.component.period > 24:  # Short steps have small errors beside the whole cycle.
        size = size * part.component.period / 12
    shares = harmonic ** (-2 * decay[:, None])
    shares /= shares[:, ::2].sum(axis=1, keepdims=True)
    rate = (change * np.minimum(size, 1)) ** 2 * 12 / part.component.period
    return size[:, None] ** 2 * shares, rate[:, None] * shares


def _effects(part: Part, window: Window, size: Floats, change: Floats) -> tuple[Floats, Floats]:
    unit = vague_sd(part.component, part.block, window, UNIT_EFFECT) ** 2
    if isinstance(part.component, Intervention):
        return np.outer(np.full(len(size), 50.0**2), unit), np.zeros((len(size), 1))
    moves = np.zeros(part.block.size)
    for motion in part.block.innovations:
        moves[list(motion.states)] = (motion.usual / 0.1) ** 2
    return np.outer(size**2, unit), np.outer(change**2, moves)


def draw(
    layout: Layout, window: Window, pace: float, settings: Settings
) -> tuple[Candidates, Floats]:
    """The candidates and their initial variances, (n, p). `pace` is larger for longer steps."""
    count = settings.candidates // (1 if layout.size <= 56 else 2)  # Each costs p².
    require_memory(3.0 * count * layout.size**2, "The automatic model", "State a Trend instead.")
    rows = iter(np.resize(_uniforms(count), (14 + 3 * len(layout.parts), count)))
    level, first_season, first_change = _between(next(rows), "level"), next(rows), next(rows)
    slope = pace * _between(next(rows), "slope")
    drift = pace * _between(next(rows), "drift")
    slope = slope * (next(rows) < settings.slope_share)
    share = next(rows) / max(settings.correlated_share, 1e-9)
    correlated = (share < 1) * _between(np.minimum(share, 1), "correlated")
    decay, damping = 1.5 * next(rows), 1 - _between(next(rows), "fading")
    correlation, weight = 0.4 + 0.55 * next(rows), 0.2 + 0.78 * next(rows)
    memory = 1 - _between(next(rows), "spread_rate")

    total = 1 + level**2 + correlated**2
    C0, W = np.zeros((2, count, layout.size))
    W[:, LEVEL], W[:, SLOPE], W[:, CORRELATED] = level**2 / total, slope**2, correlated**2 / total
    C0[:, SLOPE], C0[:, DRIFT] = W[:, SLOPE] / (1 - damping**2), drift**2
    C0[:, CORRELATED] = W[:, CORRELATED] / (1 - correlation**2)
    lift = np.zeros(layout.size)
    for n, part in enumerate(layout.parts[1:]):
        size, change = (next(rows), next(rows)) if n else (first_season, first_change)
        if isinstance(part.component, Seasonal):
            size, change = _between(size, "season"), _between(change, "season_change")
            C0[:, part.states], W[:, part.states] = _season(part, size, change, decay)
        else:
            size, change = _between(size, "effect"), _between(change, "effect_change")
            C0[:, part.states], W[:, part.states] = _effects(part, window, size, change)
            lift[part.states] = part.block.F[0]
    C0[:, LEVEL] = 1e4 + 100 * C0 @ lift**2
    G = np.column_stack([damping, damping, correlation])
    return Candidates(G, W, np.column_stack([1 / total, memory, weight])), C0
