"""Kalman passes over given Gaussian sites, for any number of lanes that share a design.

Engines that make their sites in NumPy call these many times, so the work space is kept.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.gaussian import Smoother, noise_shapes, simulation_space
from dqlm.engines.space import StateSpace
from dqlm.kernels import simulation
from dqlm.kernels.batch import VECTOR, Batch
from dqlm.kernels.lanes import LANES, WIDTH, Numbers


def site_evidence(sites: Floats, one_step: Floats) -> Floats:
    """The log integral of the prior times the sites exp(ημ − λμ²/2), from one-step moments."""
    precision, shift = sites[..., 0], sites[..., 1]
    f, q = one_step[..., 0], np.maximum(one_step[..., 1], 0)
    widening = 1 + precision * q
    pull = shift - precision * f
    terms = f * (shift + pull) + q * pull * pull / widening - np.log(widening)
    return np.asarray(terms.sum(axis=-1) / 2)


def log_sites(sites: Floats, path: Floats) -> Floats:
    """The log of the sites' product along a path."""
    return np.asarray((path * (sites[..., 1] - sites[..., 0] * path / 2)).sum(axis=-1))


def shifted(sites: Floats, known: Floats) -> Floats:
    """The sites on what is added to a known part of the path."""
    shift = sites[..., 1] - sites[..., 0] * known
    return np.stack([np.broadcast_to(sites[..., 0], shift.shape), shift], axis=-1)


def weakened(sites: Floats, mean: Floats, share: float) -> Floats:
    """With that share of their precision, and the same posterior mean."""
    taken = (1 - share) * sites[..., 0].clip(0)
    return np.asarray(sites - np.stack([taken, taken * mean], axis=-1))


class Smoothed(NamedTuple):
    mean: Floats  # (lanes, T)
    variance: Floats
    evidence: Floats  # (lanes,)


class Passes:
    """Each method takes lanes that differ from `template` only in F, m0, C0, W and learned
    entries of G, and sites (lanes, T, 2)."""

    def __init__(self, template: StateSpace, moving: Numbers | None = None) -> None:
        """`moving` lists the states that have innovations, if not all do."""
        design = replace(template.design, F=template.design.F.copy())
        self._template = template = replace(template.select(0), design=design)
        self._moving = np.arange(template.size) if moving is None else moving
        self._dynamics = template.dynamics(VECTOR, coupled=True)
        self._initial = template.belief(VECTOR)
        self._sites = VECTOR.zeros(template.design.steps, 2)
        self._smoother = Smoother(template, VECTOR, shared=(self._dynamics, self._initial))
        self._shapes = noise_shapes(self._dynamics, template.design.steps, len(self._moving))
        self._ends = np.cumsum([0, *(np.prod(shape) for shape in self._shapes)]).astype(np.int64)

    @property
    def variates(self) -> int:
        """How many standard normal variates one draw takes."""
        return int(self._ends[-1])

    def _batches(self, space: StateSpace, sites: Floats) -> Iterator[Batch]:
        """Load eight lanes at a time. Idle lanes keep what they held, which is finite."""
        targets = self._initial.m, self._initial.C, self._dynamics.W, self._sites
        pairs = [
            *zip(map(VECTOR.unpack, targets), (space.m0, space.C0, space.W, sites), strict=True)
        ]
        G = VECTOR.unpack(self._dynamics.G)
        self._dynamics.F[:] = space.design.F
        for start in range(0, len(sites), WIDTH):
            batch = Batch(start, min(start + WIDTH, len(sites)), LANES)
            count = batch.stop - start
            for target, values in pairs:
                target[:count] = values if len(values) == 1 else values[batch.lanes]
            if space.learned is not None:
                G[:count, :, space.entries] = space.learned[batch.lanes, None]
            yield batch

    def evidence(self, space: StateSpace, sites: Floats) -> Floats:
        one_step = np.empty(sites.shape)
        for batch in self._batches(space, sites):
            self._smoother.forward(self._sites)
            one_step[batch.lanes] = self._smoother.moments[: batch.stop - batch.start, :, 0]
        return site_evidence(sites, one_step)

    def smooth(self, space: StateSpace, sites: Floats) -> Smoothed:
        one_step, smoothed = np.empty((2, *sites.shape))
        for batch in self._batches(space, sites):
            moments = self._smoother.moments[: batch.stop - batch.start, :, 0]
            self._smoother.forward(self._sites)
            one_step[batch.lanes] = moments
            self._smoother.backward()
            smoothed[batch.lanes] = moments
        variance = np.maximum(smoothed[..., 1], 0)
        return Smoothed(smoothed[..., 0], variance, site_evidence(sites, one_step))

    @cached_property
    def _simulation(self) -> tuple[simulation.Simulation, Numbers, simulation.Noise, Numbers]:
        template = self._template
        flat = VECTOR.zeros(self.variates)
        draw = simulation_space(template, VECTOR, self._moving)._replace(initial=self._initial)
        pieces = zip(self._ends, self._ends[1:], self._shapes, strict=False)
        noise = simulation.Noise(*(flat[a:b].reshape(1, *shape) for a, b, shape in pieces))
        return draw, flat, noise, VECTOR.zeros(1, template.design.steps, template.size)

    def states(self, space: StateSpace, sites: Floats, variates: Floats | None = None) -> Floats:
        """(lanes, T, p): a draw that is linear in the (lanes, variates), or the mean if none."""
        draw, flat, noise, packed = self._simulation
        states = np.empty((*sites.shape[:2], space.size))
        for batch in self._batches(space, sites):
            VECTOR.unpack(flat)[:] = 0
            if variates is not None:
                batch.unpack(flat)[:] = variates[batch.lanes]
            simulation.simulate(self._dynamics, self._sites, noise, draw, packed)
            states[batch.lanes] = batch.unpack(packed)[:, 0]
        return states
