"""The posterior of a few unknowns, by importance sampling on a fixed set of points.

The proposal starts from Laplace's normal. Each of its axes is then stretched so that the signed
root of the deviance along it is standard normal (Sweeting), which follows a skewed posterior such
as that of a log variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.tuning import maximise

LogDensity: TypeAlias = Callable[[Floats], Floats]
"""From points (n, d) to n log densities."""

_DIFFERENCE = 0.1
_LEAST_CURVATURE = 0.1
"""The unknowns are logs or probits, whose priors allow an sd of about 3 at most."""
_REACH = np.array([0.75, 1.5, 2.75, 5.0])
"""Where each side of an axis is probed, in Laplace's standard deviations."""
_LEAST_EFFECTIVE = 0.05
"""As a share of the points."""
_WIDER = 1.1
"""A proposal that is too narrow costs more than one that is too wide."""
_POINTS_AN_UNKNOWN = 64
MOST_STEPS = 200_000
"""Points times steps. A long series has a nearly normal posterior, which needs few points."""
_MOST_DRAWS = 1024
_MOST_NUMBERS = 20_000_000


def point_count(unknowns: int, steps: int) -> int:
    return max(min(MOST_STEPS // steps, _POINTS_AN_UNKNOWN * unknowns), _POINTS_AN_UNKNOWN)


def draw_count(steps: int, states: int) -> int:
    """How many draws of the states a fast engine keeps."""
    return int(np.clip(_MOST_NUMBERS // (steps * states), 128, _MOST_DRAWS))


def log_half_cauchy(x: Floats) -> Floats:
    """The log density of the log of a standard half-Cauchy, up to a constant."""
    return np.asarray(x - np.logaddexp(0, 2 * x))


def best_within(density: LogDensity, starts: Floats, radius: float) -> Floats:
    """The mode near the first start, for a density that rests on sites which were made there."""

    def penalised(x: Floats) -> Floats:
        inside = np.clip(x, starts[0] - radius, starts[0] + radius)
        return np.asarray(density(inside) - ((x - inside) ** 2).sum(axis=1))

    found = maximise(penalised, starts, tolerance=0.05)[0]
    return np.clip(found, starts[0] - radius, starts[0] + radius)


def _covariance(density: LogDensity, mode: Floats) -> tuple[Floats, float]:
    """Laplace's, and the log density at the mode."""
    size = len(mode)
    rows, columns = np.triu_indices(size, 1)
    axes = np.eye(size)
    steps = _DIFFERENCE * np.vstack([axes, axes[rows] + axes[columns]])
    values = density(mode + np.vstack([steps, -steps, np.zeros(size)]))
    curvatures = (2 * values[-1] - values[:-1].reshape(2, -1).sum(axis=0)) / _DIFFERENCE**2
    hessian = np.diag(curvatures[:size])
    mixed = (curvatures[size:] - curvatures[rows] - curvatures[columns]) / 2
    hessian[rows, columns] = hessian[columns, rows] = mixed
    roots, vectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))
    return vectors / np.clip(roots, _LEAST_CURVATURE, 1e9) @ vectors.T, float(values[-1])


@dataclass(frozen=True)
class Transport:
    """A map from standard normal scores to points that roughly follow the posterior."""

    mode: Floats
    root: Floats  # (d, d): the axes, as columns
    scores: Floats  # (d, knots): those that lead to −_REACH, 0 and _REACH along each axis
    shift: Floats
    factor: Floats
    """They move and turn the scores first, to follow what lies between the axes."""

    @classmethod
    def around(cls, density: LogDensity, mode: Floats, points: int) -> "Transport":
        """`points` are spent on the shift and the factor."""
        covariance, top = _covariance(density, mode)
        root: Floats = np.asarray(np.linalg.cholesky(covariance))
        probes = mode + np.einsum("s,r,ij->sjri", [-1.0, 1.0], _REACH, root)
        drops = top - density(probes.reshape(-1, len(mode))).reshape(probes.shape[:3])
        roots = np.sqrt(2 * np.clip(np.nan_to_num(drops, nan=np.inf), 0, 50))
        rises = np.maximum(np.diff(roots, prepend=0), 0.3 * np.diff(_REACH, prepend=0))
        below, above = rises.cumsum(axis=2)
        scores = np.hstack([-below[:, ::-1], np.zeros((len(mode), 1)), above])
        first = cls(mode, root, scores, np.zeros(len(mode)), np.eye(len(mode)))
        u = _WIDER * even_scores(points, len(mode))
        x, proposal = first.points(points, _WIDER)
        weights = normalised(density(x) - proposal)
        # Their moments count as far as there are effective points for each axis.
        trust = 1 / (1 + 2 * len(mode) * (weights @ weights))
        shift = trust * weights @ u
        covariance = trust * ((u - shift).T * weights) @ (u - shift) + (1 - trust) * first.factor
        return replace(first, shift=shift, factor=_WIDER * np.linalg.cholesky(covariance))

    def points(self, count: int, wider: float = 1.0) -> tuple[Floats, Floats]:
        """As `__call__`, at even scores whose sd is `wider`."""
        u = even_scores(count, len(self.mode))
        x, proposal = self(wider * u)
        return x, proposal + (wider**2 - 1) * (u * u).sum(axis=1) / 2

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """The points, and the log of the proposal's density at them."""
        places = np.concatenate([-_REACH[::-1], [0], _REACH])
        axes = np.arange(len(self.mode))
        log_density = -(u * u).sum(axis=1) / 2 - np.log(np.diag(self.factor)).sum()
        u = self.shift + u @ self.factor.T
        piece = (u[..., None] > self.scores[:, 1:-1]).sum(axis=2)
        slope = (np.diff(places) / np.diff(self.scores))[axes, piece]
        along = places[piece] + slope * (u - self.scores[axes, piece])
        log_density -= np.log(slope * np.diag(self.root) * np.sqrt(2 * np.pi)).sum(axis=1)
        return self.mode + along @ self.root.T, log_density


def laplace_points(density: LogDensity, mode: Floats, count: int) -> Floats:
    """Even points of Laplace's normal, for a posterior that rests on many values."""
    root = np.linalg.cholesky(_covariance(density, mode)[0])
    return np.asarray(mode + even_scores(count, len(mode)) @ root.T)


def even_scores(count: int, size: int) -> Floats:
    """Points in opposite pairs, from Roberts's sequence, with a standard normal's covariance."""
    from scipy.special import ndtri

    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    steps = np.outer(
        np.arange(1, max(count // 2, 2 * size) + 1), ratio ** -np.arange(1.0, size + 1)
    )
    half = ndtri((0.5 + steps) % 1)
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half])


def normalised(log_weights: Floats) -> Floats:
    """If a few points have all the weight, it is flattened: wide bands are the safer error."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -1e300)
    for power in 0.8 ** np.arange(40):
        weights = np.exp(power * (log_weights - log_weights.max()))
        weights /= weights.sum()
        if len(weights) * (weights @ weights) < 1 / _LEAST_EFFECTIVE:
            break
    return np.asarray(weights)


def resampled(weights: Floats, count: int) -> Ints:
    """Each index about as often as its weight asks."""
    return np.searchsorted(weights.cumsum()[:-1], (np.arange(count) + 0.5) / count)
