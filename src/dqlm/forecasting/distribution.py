"""The distribution of the steps ahead: each step's quantile function, and how the steps covary.

Levels τ are passed as normal scores z = Φ⁻¹(τ), in which a quantile function is nearly straight.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
from scipy.special import ndtr, ndtri

from dqlm import pareto
from dqlm.arrays import Floats
from dqlm.engines.sampled import carry_forward, matrix_root
from dqlm.engines.space import StateSpace
from dqlm.forecasting.explanation import Parts, Ranges

Draw = Callable[[int, np.random.Generator], Floats]
"""From a count and a generator to joint samples, (count, steps)."""

_SAMPLE = 4_000
FEWEST_EVEN = 200
"""Fewer paths than this would lose their tails by being evenly spread."""
FINE = np.concatenate(
    [[-6.0, -5.0, -4.5, -4.0, -3.5], np.linspace(-3.25, 3.25, 261), [3.5, 4.0, 4.5, 5.0, 6.0]]
)
"""Normal scores at which the quantile function is tabled, to invert it or to draw from it."""
CHANCES = np.append(
    [0.5, 0.35, 0.2, 0.1, 0.05, 0.025, 0.01], [0.005, 0.002, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-8]
)
"""Those of passing each tabled quantile of one side, from the median outwards."""
TABLED = np.append(CHANCES[:0:-1], 1 - CHANCES)
"""The levels of a finished forecast's table."""


def heaviest_tail(chances: Floats) -> Floats:
    """A prior: the most that a quantile can be, over the larger of the record and the median.

    A series' own errors say nothing of what lies far beyond its record, and on a log scale they
    would multiply there without limit. Real series level off. This is a generalised Pareto with
    ξ = 0.3, which allows 4 times at 0.9, 12 at 0.99 and 28 at 0.999. `benchmarks/envelope.py` sets
    it against real series, epidemics among them.
    """
    return 1 + 1.5 * pareto.excess_at(-np.log(np.clip(2 * chances, 1e-300, 1)), 0.3)


def normal_scores(levels: Iterable[float]) -> Floats:
    return ndtri(np.fromiter(levels, np.float64))


@lru_cache(maxsize=4)
def even_scores(count: int) -> Floats:
    return ndtri((np.arange(count) + 0.5) / count)


def in_order_of(errors: Floats, increasing: Floats) -> Floats:
    """(count, steps): each step's `increasing` values, ranked as its errors are.

    Values at `even_scores` leave no sampling error in a step's quantiles.
    """
    placed = np.empty(errors.shape[::-1])
    np.put_along_axis(placed, errors.T.argsort(axis=1), increasing, axis=1)
    return placed.T


@lru_cache(maxsize=32)
def tail_nodes(level: float) -> tuple[Floats, Floats]:
    """Increasing normal scores beyond the level, and weights that average over that tail.

    They are the middles of equal steps in z, each with its step's probability.
    """
    start = ndtri(min(level, 1 - level))
    edges = np.linspace(min(FINE[0], start - 2), start, 201)
    weights = np.diff(ndtr(edges))
    z = (edges[1:] + edges[:-1]) / 2
    weights /= weights.sum()
    return (z, weights) if level <= 0.5 else (-z[::-1], weights[::-1])


@dataclass(frozen=True)
class GaussianErrors:
    """A state-space model, Gaussian given its spread, for how the errors depend across steps."""

    space: StateSpace  # One lane
    noise: Floats  # (1 or steps,)
    memory: float = 1.0
    recent_weight: float = 0.0
    """A path's variance has this weight on its mean squared noise, discounted by `memory`."""

    def _spreads(self, noise: Floats) -> Floats:
        """What each path's spread comes to, over the expected one, as its noise unfolds."""
        variances = np.ones(noise.shape)
        recent = np.ones(len(noise))
        for t in range(1, noise.shape[1] if self.recent_weight else 0):
            recent += (1 - self.memory) * (variances[:, t - 1] * noise[:, t - 1] ** 2 - recent)
            variances[:, t] += self.recent_weight * (recent - 1)
        return np.sqrt(variances)

    def errors(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, steps), before they are standardised."""
        space = self.space
        design = self.space.design
        state = rng.standard_normal((count, space.size)) @ matrix_root(space.C0[0]).T
        root = matrix_root(space.W[0]).T
        root = root[root.any(axis=1)]
        # A moving spread stretches W as well as the noise.
        sizes = np.sqrt(space.stretch[0, :, 0]) if space.stretch.size else np.ones(design.steps)

        noise = rng.standard_normal((count, design.steps))
        spreads = self._spreads(noise)

        def innovations(t: int) -> Floats:
            return np.asarray(rng.standard_normal((count, len(root))) @ (sizes[t] * root))

        errors = carry_forward(design, state, innovations, rng)
        errors += np.sqrt(self.noise) * spreads * noise
        return errors / errors.std(axis=0) if count > 1 else errors


@dataclass(frozen=True)
class PredictiveDistribution:
    """In the user's units, before rounding and bounds. The functions must pickle, so that a
    process can return a forecast."""

    quantiles: Callable[[Floats], Floats]
    """From increasing normal scores to values in order, (steps, scores)."""
    errors: Draw
    """Joint samples that have the steps' rank correlation."""
    parts: Callable[[Ranges], Parts] | None = field(default=None, kw_only=True)
    """The median's seasons and effects."""
    weights: tuple[Sequence[str], Floats] | None = field(default=None, kw_only=True)
    """The experts' names, which may repeat, and their weights at each step."""

    def scores(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, steps): evenly spread normal scores, with the copula's rank correlation."""
        errors = self.errors(max(count, FEWEST_EVEN), rng)
        return in_order_of(errors, even_scores(len(errors)))[:count]

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, steps): each step has its own quantiles, and the copula's rank correlation."""
        errors = self.errors(max(count, FEWEST_EVEN), rng)
        z = even_scores(len(errors))
        values = np.array([np.interp(z, FINE, row) for row in self.quantiles(FINE)])
        return np.ascontiguousarray(in_order_of(errors, values)[:count])


@dataclass(frozen=True)
class SampledDistribution(PredictiveDistribution):
    """That of sums of another's steps. Its `errors` are the paths themselves."""

    @classmethod
    def of(cls, draw: Draw) -> "SampledDistribution":
        """With the quantiles of its paths."""
        ordered = np.sort(draw(_SAMPLE, np.random.default_rng(0)), axis=0)
        return cls(partial(_sample_quantiles, ordered), draw)

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        return self.errors(count, rng)


def _sample_quantiles(ordered: Floats, z: Floats) -> Floats:
    return np.array([np.interp(z, even_scores(len(ordered)), step) for step in ordered.T])
