"""The automatic model: many candidates filtered at once, and averaged by how well they predict."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.space import StateSpace
from dqlm.forecasting.distribution import PredictiveDistribution, Source, View
from dqlm.forecasting.error_quantiles import ErrorQuantiles
from dqlm.kernels import robust_filter as kernel
from dqlm.kernels.batch import VECTOR, pack_rows, unpack_rows
from dqlm.kernels.lanes import Numbers
from dqlm.kernels.steps import Dynamics
from dqlm.selection.candidates import OWN_ENTRIES, Candidates
from dqlm.spec.blocks import Sparse, Window
from dqlm.spec.layout import Design, Layout
from dqlm.spec.response import Scaling
from dqlm.turns import stepping_aside

TEMPER = (0.3, 0.35)
"""Weights of the whole and the recent log score. Every candidate is wrong, so both are low."""
_LEAST_WEIGHT = 0.02
"""A transform with less weight than this is left out of the average."""
_SOURCES = 6


def pack_members(candidates: Candidates) -> kernel.Members:
    G, W, noise = map(pack_rows, (candidates.G, candidates.W, candidates.noise))
    return kernel.Members(OWN_ENTRIES, G, W, noise, W[:0])


def kernel_dynamics(design: Design) -> Dynamics:
    """The kernel fills in G and W."""
    p, G = design.size, VECTOR.zeros(1, len(design.G.rows) + 1)
    absent = _absent(p)
    return Dynamics(design.F, G, *design.patterns, VECTOR.zeros(p, p), 0, *absent, design.shock)


@cache
def _absent(p: int) -> tuple[Numbers, Floats, Floats, Numbers, Numbers]:
    """No held or live discount, and no stretch."""
    group = np.zeros(p, np.uint32)
    return VECTOR.zeros(0, p, p), np.zeros((0, p)), np.zeros(p), VECTOR.zeros(0, 1), group


def add_jacobian(running: Floats, log_slope: Floats) -> None:
    """Turn the scores of working values into those of the user's. `log_slope` is (members, T)."""
    running[:, kernel.SCORE] += log_slope.sum(axis=1)
    running[:, kernel.RECENT_SCORE] += log_slope @ forgetting(log_slope.shape[1])


@lru_cache(maxsize=8)
def forgetting(steps: int) -> Floats:
    return kernel.FORGETTING ** np.minimum(np.arange(steps)[::-1], 5_000.0)


@dataclass(frozen=True)
class Ensemble:
    """The candidates that predicted best, one row each, after the last observation."""

    layout: Layout
    scalings: tuple[Scaling, ...]
    kind: Ints  # Which scaling each works in
    candidates: Candidates
    m: Floats
    C: Floats
    running: Floats
    shape: ErrorQuantiles

    @cached_property
    def weights(self) -> Floats:
        scores = self.running[:, kernel.SCORE :] @ TEMPER
        scores = np.where(np.isfinite(scores), scores, -np.inf)
        weights = np.exp(scores - scores.max())
        return np.asarray(weights / weights.sum())

    @property
    def scaling_weights(self) -> Floats:
        """Each scaling's total, up to the last that has a member."""
        return np.bincount(self.kind, self.weights).astype(float)

    def run(self, design: Design, y: Floats, record: bool) -> tuple["Ensemble", Floats]:
        """Advance over y, (scalings, T), leaving the scores in working units."""
        members = pack_members(self.candidates)
        state = kernel.State(*map(pack_rows, (self.m, self.C, self.running)))
        rows, steps, work = len(members.W), design.steps, VECTOR.scratch(design.size)
        recorded = VECTOR.empty(rows * record, steps, 4 * record)
        dynamics, values = kernel_dynamics(design), pack_rows(y[self.kind])
        with stepping_aside(rows * steps, design.size):
            kernel.advance(dynamics, design.G.values, members, values, steps, state, recorded, work)
        m, C, running = (unpack_rows(packed)[: len(self.kind)] for packed in state)
        return replace(self, m=m, C=C, running=running), unpack_rows(recorded)[: len(self.kind)]

    def advance(self, window: Window, continuous: Floats) -> "Ensemble":
        """Take in the window's values: in the user's units, jittered, and NaN where left out."""
        y = np.array([scaling.scale(continuous) for scaling in self.scalings])
        y[:, np.isnan(y).any(axis=0)] = np.nan  # Scores must stay on the same steps.
        advanced = self.run(self.layout.design(window), y, record=False)[0]
        usable = np.where(np.isnan(y[0]), np.nan, continuous)
        # A root's slope at zero must not depend on which values happen to arrive with it.
        usable[usable == 0] = self.scalings[0].unit / 2
        slopes = np.nan_to_num([scaling.slope(usable) for scaling in self.scalings])
        add_jacobian(advanced.running, slopes[self.kind] * ~np.isnan(usable))
        return advanced

    def predict(self, window: Window) -> PredictiveDistribution[View]:
        """One view for each transform, with the mean and variance of its members' mixture."""
        design = self.layout.design(window)
        record = self.run(design, np.full((len(self.scalings), design.steps), np.nan), True)[1]
        means, variances = record[..., kernel.MEAN], record[..., kernel.VARIANCE]
        sds = np.sqrt(variances * record[..., kernel.SCALE])
        freshness = self.weights @ np.sqrt(np.minimum(variances[:, :1] / variances, 1.0))
        views = []
        for kind, scaling in enumerate(self.scalings):
            weights = self.weights * (self.kind == kind)
            if (weight := float(weights.sum())) >= _LEAST_WEIGHT:
                mean = weights @ means / weight
                sd = np.sqrt((weights @ sds / weight) ** 2 + weights @ (means - mean) ** 2 / weight)
                views.append(View(weight, scaling, mean, sd, self.shape, freshness))
        return PredictiveDistribution(tuple(views), partial(self._sources, design))

    def _sources(self, design: Design) -> list[Source]:
        rows, columns = (
            np.append(design.G.rows, kernel.LEVEL),
            np.append(design.G.columns, kernel.DRIFT),
        )
        drift, sources = np.ones((len(design.G.values), 1)), []
        for n in np.argsort(-self.weights)[:_SOURCES]:
            values = design.G.values.copy()
            values[:, OWN_ENTRIES] = self.candidates.G[n]
            own = replace(design, G=Sparse(rows, columns, np.hstack([values, drift])))
            space = StateSpace(
                own, self.m[n, None], self.C[n, None], np.diag(self.candidates.W[n])[None]
            )
            sources.append(Source(self.weights[n], space, self.candidates.noise[n, :1]))
        return sources
