"""The distribution of the steps ahead: each step's quantile function, and how the steps covary."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.sampled import carry_forward, matrix_root
from dqlm.engines.space import StateSpace
from dqlm.forecasting.error_quantiles import GRID, ErrorQuantiles, normal_scores
from dqlm.spec.response import Scaling


class Quantiles(Protocol):
    @property
    def weight(self) -> float: ...

    def quantiles(self, z: Floats) -> Floats:
        """(steps, len(z)), at the normal scores z."""


Kind = TypeVar("Kind", bound=Quantiles, covariant=True)


@dataclass(frozen=True)
class View:
    """One model's prediction of each step ahead, in its own working units."""

    weight: float
    scaling: Scaling
    mean: Floats
    sd: Floats
    shape: ErrorQuantiles
    freshness: Floats
    """The share of each step's sd that one step ahead would leave."""
    own: tuple[Floats, Floats] | None = None
    """Normal scores (n,), and how far the quantiles there depart from `shape`, (steps, n)."""

    def quantiles(self, z: Floats) -> Floats:
        errors = self.shape.at(z, self.freshness[:, None])
        if self.own is not None:
            scores, departures = self.own
            weights = np.array([np.interp(z, scores, unit) for unit in np.eye(len(scores))])
            errors = errors + self.freshness[:, None] * (departures @ weights)
        return self.scaling.unscale(self.mean[:, None] + self.sd[:, None] * errors)


@dataclass(frozen=True)
class Source:
    """A Gaussian state-space model, for the correlation of the errors across steps."""

    weight: float
    space: StateSpace  # One lane
    noise: Floats  # (1 or steps,)

    def errors(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, steps), before they are standardised."""
        space, design = self.space, self.space.design
        state = rng.standard_normal((count, space.size)) @ matrix_root(space.C0[0]).T
        root = matrix_root(space.W[0]).T
        root = root[root.any(axis=1)]
        # A moving spread stretches W as well as the noise.
        sizes = np.sqrt(space.stretch[0, :, 0]) if space.stretch.size else np.ones(design.steps)

        def innovations(t: int) -> Floats:
            return np.asarray(rng.standard_normal((count, len(root))) @ (sizes[t] * root))

        errors = carry_forward(design, state, innovations, rng)
        errors += np.sqrt(self.noise) * rng.standard_normal(errors.shape)
        return errors / errors.std(axis=0) if count > 1 else errors


FINE = np.concatenate(
    [[-6.0, -5.0, -4.5, -4.0, -3.5], np.linspace(GRID[0], GRID[-1], 261), [3.5, 4.0, 4.5, 5.0, 6.0]]
)
"""Normal scores at which the quantile function is tabled, to invert it or to draw from it."""


@dataclass(frozen=True)
class PredictiveDistribution(Generic[Kind]):
    """Values are in the user's units, before rounding and bounds."""

    views: tuple[Kind, ...]
    sources: Callable[[], list[Source]]
    """Built only for sample paths. It must pickle, so that a process can return a forecast."""

    def quantiles(self, z: Floats) -> Floats:
        """(steps, len(z)) for increasing z: the views' quantiles, averaged and put in order."""
        if len(self.views) == 1:
            return np.sort(self.views[0].quantiles(z), axis=1)
        # Averaging roots stops one view's explosive upper tail from carrying the rest.
        total = np.zeros(1)
        for view in self.views:
            values = view.quantiles(z)
            total = total + view.weight * np.copysign(np.sqrt(np.abs(values)), values)
        total /= sum(view.weight for view in self.views)
        return np.sort(total * np.abs(total), axis=1)

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, steps): each step has its own quantiles, and the sources' rank correlation."""
        sources = self.sources()
        weights = np.array([source.weight for source in sources])
        drawn = max(count, 200)
        ends = np.round(np.cumsum(weights) / weights.sum() * drawn).astype(int)
        shares = zip(sources, np.diff(ends, prepend=0), strict=True)
        errors = np.vstack([source.errors(int(n), rng) for source, n in shares if n > 1])
        # Evenly spread scores, in the errors' order, leave no sampling error in a step's quantiles.
        errors = errors[np.resize(rng.permutation(len(errors)), drawn)]
        ranks = errors.argsort(axis=0).argsort(axis=0)[:count]
        z = normal_scores((np.arange(drawn) + 0.5) / drawn)[ranks]
        table = self.quantiles(FINE)
        return np.column_stack([np.interp(z[:, t], FINE, row) for t, row in enumerate(table)])
