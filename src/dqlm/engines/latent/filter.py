"""The processes' filters at one value of the unknowns, for one-step quantiles and forecasts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from dqlm.arrays import Floats, Ints
from dqlm.engines.latent.laws import Law
from dqlm.engines.latent.observations import Observations
from dqlm.engines.latent.sites import Likelihood
from dqlm.engines.latent.tails import KNOTS, Tails, is_far
from dqlm.engines.passes import Passes
from dqlm.engines.sampled import matrix_root
from dqlm.engines.space import StateSpace, discounted, restrict
from dqlm.spec.layout import Design

_LONGEST_MOVE = 4.0
"""In sds. The law's tails end as normals, so a wild value would carry the state all the way."""


@dataclass(frozen=True)
class LatentFilter:
    """m, C and W have an array for each process."""

    law: Law
    values: Floats
    shared: Ints
    m: tuple[Floats, ...]
    C: tuple[Floats, ...]
    W: tuple[Floats, ...]
    discount: Floats | None
    ceiling: Floats | float
    taus: Floats
    tails: Tails | None = None
    """Those of the one-step errors."""

    def _designs(self, design: Design) -> list[Design]:
        return [design, *(restrict(design, self.shared) for _ in self.m[1:])]

    def advance(
        self, design: Design, observations: Observations, record: list[Any] | None = None
    ) -> tuple["LatentFilter", Floats, Floats]:
        """Also return the one-step f and q, (2, processes, 1, T), and the log densities.

        `record` gets each step's m and C, for each process.
        """
        designs = self._designs(design)
        m = list(self.m)
        C = list(self.C)
        moments = np.empty((2, len(m), 1, design.steps))
        log_density = np.zeros(design.steps)
        for t in range(design.steps):
            gains = []
            for n, own in enumerate(designs):
                G = own.transition(t)
                F = own.F[min(t, len(own.F) - 1)]
                m[n] = G @ m[n]
                R = G @ C[n] @ G.T
                if n == 0 and self.discount is not None:
                    R += discounted(R, self.discount, self.ceiling)
                C[n] = R + self.W[n] + (np.diag(own.shock[t]) if len(own.shock) else 0)
                gains.append(C[n] @ F)
                moments[:, n, 0, t] = m[n] @ F, max(gains[n] @ F, 0)
            f, q = moments[..., t : t + 1]
            update = Likelihood(observations[:, t : t + 1], self.law, self.values).update(f, q)
            log_density[t] = update.log_density.item()
            for n, k in enumerate(gains):
                g = update.g[n].item()
                h = update.h[n].item()
                variance = max(q[n].item(), 1e-300)
                limit = _LONGEST_MOVE / variance**0.5
                m[n] = m[n] + k * min(max(g, -limit), limit)
                C[n] = C[n] - np.outer(k, k) * (max(h, -1 / variance) if abs(g) < limit else 0)
            if record is not None:
                record.append([*zip(m, C, strict=True)])
        return replace(self, m=tuple(m), C=tuple(C)), moments, log_density

    def quantiles(
        self, observations: Observations, moments: Floats, z: Floats, share: Floats | float = 1.0
    ) -> Floats:
        """(T, len(z)), at normal scores. `share` is how much of each step's error is one step's,
        and so has the `tails`: what later steps add is normal."""
        likelihood = Likelihood(observations, self.law, self.values)
        if self.tails is None:
            return likelihood.quantiles(moments[0], moments[1], z)
        every = likelihood.quantiles(moments[0], moments[1], np.append(z, ndtri(KNOTS))).T
        for found, tau in zip(every, ndtr(z), strict=False):
            if is_far(tau):
                found += share * (self.tails.quantile(tau, every[len(z) :]) - found)
        return every[: len(z)].T

    def draws(self, design: Design, observations: Observations, count: int) -> list[Floats]:
        """Of each process's state at each step, given the values up to it: (1, count, T, p)."""
        steps: list[list[tuple[Floats, Floats]]] = []
        self.advance(design, observations, steps)
        rng = np.random.default_rng(0)
        found = []
        for each in zip(*steps, strict=True):
            m, C = map(np.array, zip(*each, strict=True))
            half = rng.standard_normal((count // 2, m.shape[1]))
            found.append(
                m + np.einsum("tij,dj->dti", matrix_root(C), np.vstack([half, -half]))[None]
            )
        return found

    def spaces(self, design: Design) -> list[StateSpace]:
        """Those of the steps ahead. A discount's W stays at its next value."""
        each = zip(self._designs(design), self.m, self.C, self.W, strict=True)
        first, *rest = (StateSpace(own, m[None], C[None], W[None]) for own, m, C, W in each)
        live = replace(first, design=design.head(1), discount=self.discount, ceiling=self.ceiling)
        return [replace(first, W=live.next_W(first.C0)), *rest]

    def ahead(self, design: Design) -> Floats:
        """f and q, as `advance` gives them."""
        empty = np.zeros((1, design.steps, 2))
        each = [Passes(space).smooth(space, empty)[:2] for space in self.spaces(design)]
        return np.array(each).swapaxes(0, 1)

    def shifted(self, level: int, F: Floats, value: float, variance: float) -> "LatentFilter":
        """As `Predictor.shifted`."""
        m, C = self.m[0].copy(), self.C[0].copy()
        m[level] += value - m @ F
        C[level, level] += variance
        return replace(self, m=(m, *self.m[1:]), C=(C, *self.C[1:]))

    def widened(self, factor: float) -> "LatentFilter":
        return replace(self, C=(self.C[0] * factor, *self.C[1:]))
