"""Random variates for a run of sweeps, each lane from its own stream."""

import math

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.engines.gaussian import noise_shapes
from dqlm.kernels.batch import Batch
from dqlm.kernels.gibbs import Priors, Variates, box_muller
from dqlm.kernels.simulation import Noise
from dqlm.kernels.steps import Dynamics
from dqlm.spec.evolution import EvolutionSpec
from dqlm.spec.system import ScalePrior

_CHUNK = 24_000
"""Variates a lane for each call of the kernel: they stay in cache, and Ctrl-C is prompt."""
_MOST_SWEEPS = 500


def kernel_priors(evolution: EvolutionSpec, scale: ScalePrior | None) -> Priors:
    half_cauchy = [variance for variance in evolution.variances if variance.half_cauchy]
    blocks = [block.states for block in half_cauchy + evolution.wisharts]
    wishart = np.zeros_like(evolution.fixed)
    horseshoes = evolution.horseshoes
    for block in evolution.wisharts:
        wishart[np.ix_(block.states, block.states)] = block.scale
    return Priors(
        np.array([scale.scale, scale.discount, scale.shape] if scale else [0.0, 1.0, 0.0]),
        np.array([jump.df for jump in evolution.jumps], dtype=np.float64),
        np.cumsum([0, *map(len, blocks)]),
        np.concatenate([[], *blocks]).astype(np.uint32),
        np.array([v.half_cauchy for v in half_cauchy] + [0.0] * len(evolution.wisharts)),
        wishart,
        np.cumsum([0, *(len(each.states) for each in horseshoes)]),
        np.concatenate([[], *(each.states for each in horseshoes)]).astype(np.uint32),
        np.concatenate([[], *(each.units for each in horseshoes)]),
        np.array([each.of_movement for each in horseshoes], dtype=np.int64),
    )


def _scale_shapes(scale: ScalePrior | None, seen: Bools) -> Floats:
    if scale is None:
        return np.zeros(0)
    if scale.discount == 1:
        return np.array([scale.shape + seen.sum()])
    shapes = np.empty(len(seen))
    shape = scale.shape
    for t, is_seen in enumerate(seen):
        shapes[t] = shape = scale.discount * shape + 1 if is_seen else shape
    shapes[:-1] *= 1 - scale.discount
    return shapes


def gamma_shapes(evolution: EvolutionSpec, scale: ScalePrior | None, seen: Bools) -> list[Floats]:
    """For the scale, the Student-t weights and the blocks of W, as the conditionals ask."""
    steps = len(seen)
    stretch = np.tile([(jump.df + len(jump.states)) / 2 for jump in evolution.jumps], steps)
    blocks: list[float] = []
    for variance in evolution.variances:
        if variance.half_cauchy:
            blocks += [1.0, (1 + len(variance.states) * steps) / 2, 1.0]
    for wishart in evolution.wisharts:
        blocks += [(wishart.df + steps - i) / 2 for i in range(len(wishart.states))]
    for each in evolution.horseshoes:
        count = len(each.states)
        blocks += [(steps - 1) / 2, 1.0] * (count * each.of_movement)
        blocks += [1.0] * (2 * count + 1) + [(1 + count) / 2]
    return [_scale_shapes(scale, seen), stretch, np.array(blocks)]


class VariateBuffer:
    """The variates of one batch. `refill` draws the next `sweeps` sweeps' worth."""

    def __init__(
        self,
        batch: Batch,
        dynamics: Dynamics,
        priors: Priors,
        moving: int,
        shapes: list[Floats],
        streams: list[np.random.Generator],
        steps: int,
        more_uniforms: int,
    ) -> None:
        sizes = np.diff(priors.starts)
        block_normals = int(np.where(priors.half_cauchy > 0, 1, sizes * (sizes - 1) // 2).sum())
        block_normals += int(np.diff(priors.shrunk_starts) @ priors.of_movement)
        normals = [*noise_shapes(dynamics, steps, moving), (steps,), (block_normals,)]
        self.sweeps = min(max(_CHUNK // sum(map(math.prod, normals)), 1), _MOST_SWEEPS)
        self._streams = streams
        self._shapes = np.concatenate([np.tile(shape, self.sweeps) for shape in shapes])
        # One flat array holds the normals (after a spare, if odd in number), uniforms, then gammas.
        count = self.sweeps * sum(map(math.prod, normals))
        odd = count % 2
        every = [*normals, (steps,), (more_uniforms,), *(shape.shape for shape in shapes)]
        counts = [self.sweeps * math.prod(shape) for shape in every]
        packed = batch.zeros(odd + sum(counts))
        self._normals = packed[: odd + count]
        self._lanes = batch.unpack(packed)
        self._rows = np.empty(self._lanes.shape)
        pieces = zip(np.split(packed[odd:], np.cumsum(counts)[:-1]), every, strict=True)
        arrays = [piece.reshape(self.sweeps, *shape) for piece, shape in pieces]
        *noise, mixing, block, uniform, more, scale, stretch, block_gamma = arrays
        self.noise = Noise(*noise)
        self.variates = Variates(mixing, uniform, scale, stretch, block, block_gamma, more)

    def refill(self) -> None:
        uniforms = len(self._rows[0]) - len(self._shapes)
        for row, stream in zip(self._rows, self._streams, strict=True):
            stream.random(out=row[:uniforms])
            if len(self._shapes):
                stream.standard_gamma(self._shapes, out=row[uniforms:])
        self._lanes.T[:] = self._rows.T
        box_muller(self._normals)
