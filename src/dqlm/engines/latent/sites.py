"""The likelihood of the processes' paths, and the Gaussian sites that stand for it.

Arrays are (processes, lanes, T). The processes are the centre, and then the moving parts of h
and a, if there are any.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.latent.laws import Components, Law, bent
from dqlm.engines.latent.observations import Observations, Update

_CROSS = math.sqrt(3) * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None, None]
_CROSS_WEIGHTS = np.array([2, 1, 1, 1, 1])[:, None, None] / 6
"""Gauss–Hermite's three points, along h and along a."""
_DIFFERENCE = 0.005
_IN_CACHE = 1_600
"""Steps times nodes that are worked on at once."""


def _mixed(weight: Floats, each: Update) -> Update:
    top = each.log_density.max(axis=0)
    shares = weight * np.exp(each.log_density - top)
    mass = shares.sum(axis=0)
    shares /= mass
    g = (shares * each.g).sum(axis=0)
    return Update(top + np.log(mass), g, (shares * (each.h - (each.g - g) ** 2)).sum(axis=0))


@dataclass(frozen=True)
class Likelihood:
    observations: Observations  # (1 or lanes, T)
    law: Law
    values: Floats
    """(lanes, 3 + the family's parameters): h, a and b come first. If h moves, its linearity is
    one more, and last."""

    @property
    def own(self) -> list[Floats]:
        """The family's parameters, each (lanes, 1)."""
        return list(self.values.T[3 : 3 + len(self.observations.parameters), :, None])

    def effect(self, moves: Floats) -> Components:
        """Given what the processes add to h and a, (2, ..., lanes, T), or nothing."""
        h, a, b = self.values.T[:3, :, None]
        if len(moves):
            h = h + bent(moves[0], self.values[:, -1:])
            a = a + moves[1]
        weight, mean, sd = self.law.components(a, b)
        scale = np.exp(np.clip(h, -12, 40))
        return Components(weight, scale * mean, scale * sd)

    def excess_over(self, other: "Likelihood", moves: Floats) -> Floats:
        """What to take from the moves, (2, lanes, T), to leave h and a as another's are at them."""
        h, a = (self.values - other.values).T[:2, :, None]
        own = bent(moves[0], self.values[:, -1:])
        slope = (bent(moves[0] + _DIFFERENCE, self.values[:, -1:]) - own) / _DIFFERENCE
        h = (h + own - bent(moves[0], other.values[:, -1:])) / slope
        return np.array(np.broadcast_arrays(h, a))

    def given(self, f: Floats, q: Floats | float, moves: Floats) -> Update:
        """Of the centre's N(f, q), given the other processes. It is 0 at a missing value."""
        weight, mean, sd = self.effect(moves)
        found = _mixed(weight, self.observations.update(f + mean, q + sd * sd, self.own))
        return Update(*(np.where(np.isnan(self.observations.y), 0, each) for each in found))

    def _at_nodes(self, f: Floats, q: Floats) -> tuple[Floats, Floats]:
        """h's and a's values at the cross's nodes, and their sds. A vague one is probed nearby."""
        sd = np.sqrt(np.clip(q[1:], 1e-6, 0.5))
        return f[1:, None] + _CROSS * sd[:, None], sd

    def _update(self, f: Floats, q: Floats) -> Update:
        if len(f) == 1:
            found = self.given(f[0], q[0], f[1:])
            return Update(found.log_density, found.g[None], found.h[None])
        nodes, sd = self._at_nodes(f, q)
        each = self.given(f[0], q[0], nodes)
        centre = _mixed(_CROSS_WEIGHTS, each)
        logs = each.log_density[[[0, 0], [1, 3], [2, 4]]]
        pulls = math.sqrt(3) * np.array([0, 1, -1])[:, None, None, None] / sd
        along = _mixed(np.array([4, 1, 1])[:, None, None, None] / 6, Update(logs, pulls, pulls))
        # Three points would understate a variance, so it is that of the parabola through them.
        curvature = np.clip((2 * logs[0] - logs[1] - logs[2]) / 3, -0.25, 8) / sd**2
        h = curvature / (1 + curvature * np.where(curvature > 0, q[1:], sd**2))
        g = np.vstack([[centre.g], along.g])
        h = np.vstack([[centre.h], h])
        return Update(centre.log_density, g, h)

    def _part(self, lanes: slice, steps: slice) -> "Likelihood":
        index: Any = lanes if len(self.observations.y) > 1 else slice(None), steps
        values = self.values[lanes] if len(self.values) > 1 else self.values
        return replace(self, observations=self.observations[index], values=values)

    def update(self, f: Floats, q: Floats) -> Update:
        """Of each process's N(f, q). The log density is (lanes, T), and 0 at a missing value."""
        found = Update(np.empty(f.shape[1:]), np.empty(f.shape), np.empty(f.shape))
        width = _IN_CACHE // (1 if len(f) == 1 else len(_CROSS_WEIGHTS))
        height = max(width // f.shape[2], 1)
        for i in range(0, f.shape[1], height):
            for t in range(0, f.shape[2], width):
                lanes, steps = slice(i, i + height), slice(t, t + width)
                own = Likelihood._update(
                    self._part(lanes, steps), f[:, lanes, steps], q[:, lanes, steps]
                )
                for target, values in zip(found, own, strict=True):
                    target[..., lanes, steps] = values
        return found

    def quantiles(self, f: Floats, q: Floats, z: Floats) -> Floats:
        """Those of the observations at normal scores, (T, len(z)), for one lane."""
        pieces = []
        for t in range(0, f.shape[2], 100):
            steps = slice(t, t + 100)
            mean, variance = f[..., steps], q[..., steps]
            moves = self._at_nodes(mean, variance)[0] if len(f) > 1 else mean[1:]
            weight, centre, sd = self.effect(moves)
            weight = weight * (_CROSS_WEIGHTS if len(f) > 1 else 1.0)
            arrays = np.broadcast_arrays(weight, mean[0] + centre, np.sqrt(variance[0] + sd**2))
            eta = Components(*(each.reshape(-1, mean.shape[2]) for each in arrays))
            pieces.append(self.observations[0, steps].quantiles(eta, z, self.own).T)
        return np.vstack(pieces)


def matching_sites(f: Floats, q: Floats, update: Update) -> Floats:
    """Those that give the updated means, (..., T, 2).

    A heavy tail asks for a negative precision, which no draw can have. So it is 0, and the lane's
    other sites give up as much.
    """
    precision = update.h / np.maximum(1 - q * update.h, 1e-12)
    positive = np.maximum(precision, 0)
    share = precision.sum(axis=-1).clip(0) / np.maximum(positive.sum(axis=-1), 1e-300)
    precision = positive * np.maximum(share, 0.3)[..., None]
    return np.stack([precision, precision * f + update.g * (1 + precision * q)], axis=-1)


def cavities(mean: Floats, variance: Floats, sites: Floats) -> tuple[Floats, Floats]:
    """The marginals, each without its own site."""
    q = variance / np.maximum(1 - sites[..., 0] * variance, 1e-9)
    return mean - q * (sites[..., 1] - sites[..., 0] * mean), q
