"""Random variates for a run of sweeps, each lane from its own stream."""

import math

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.engines.gaussian import noise_shapes
from dqlm.kernels.batch import Batch
from dqlm.kernels.gibbs import Priors, Variates
from dqlm.kernels.lanes import Numbers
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
    for block in evolution.wisharts:
        wishart[np.ix_(block.states, block.states)] = block.scale
    return Priors(
        np.array([scale.scale, scale.discount] if scale else [0.0, 1.0]),
        np.array([tail.df for tail in evolution.tails], dtype=np.float64),
        np.cumsum([0, *map(len, blocks)]),
        np.concatenate([[], *blocks]).astype(np.uint32),
        np.array([v.half_cauchy for v in half_cauchy] + [0.0] * len(evolution.wisharts)),
        wishart,
    )


def _scale_shapes(scale: ScalePrior | None, seen: Bools) -> Floats:
    if scale is None:
        return np.zeros(0)
    if scale.discount == 1:
        return np.array([scale.shape + seen.sum()])
    shapes, shape = np.empty(len(seen)), scale.shape
    for t, is_seen in enumerate(seen):
        shapes[t] = shape = scale.discount * shape + 1 if is_seen else shape
    shapes[:-1] *= 1 - scale.discount
    return shapes


def gamma_shapes(evolution: EvolutionSpec, scale: ScalePrior | None, seen: Bools) -> list[Floats]:
    """For the scale, the Student-t weights and the blocks of W, as the conditionals ask."""
    steps = len(seen)
    stretch = np.tile([(tail.df + len(tail.states)) / 2 for tail in evolution.tails], steps)
    blocks: list[float] = []
    for variance in evolution.variances:
        if variance.half_cauchy:
            blocks += [1.0, (1 + len(variance.states) * steps) / 2, 1.0]
    for wishart in evolution.wisharts:
        blocks += [(wishart.df + steps - i) / 2 for i in range(len(wishart.states))]
    return [_scale_shapes(scale, seen), stretch, np.array(blocks)]


class _Buffer:
    """Packed arrays, each with a row for each sweep, over one flat array that is filled at once."""

    def __init__(self, batch: Batch, sweeps: int, shapes: list[tuple[int, ...]]) -> None:
        ends = np.cumsum([sweeps * math.prod(shape) for shape in shapes])
        flat = batch.zeros(int(ends[-1]))
        pieces = zip(np.split(flat, ends[:-1]), shapes, strict=True)
        self.arrays: list[Numbers] = [piece.reshape(sweeps, *shape) for piece, shape in pieces]
        self._lanes = batch.unpack(flat)
        self.rows = self._lanes if self._lanes.flags.c_contiguous else np.empty(self._lanes.shape)

    def flush(self) -> None:
        if self.rows is not self._lanes:
            self._lanes.T[:] = self.rows.T


class Supply:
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
    ) -> None:
        sizes = np.diff(priors.starts)
        block_normals = int(np.where(priors.half_cauchy > 0, 1, sizes * (sizes - 1) // 2).sum())
        normals = [*noise_shapes(dynamics, steps, moving), (steps,), (block_normals,)]
        self.sweeps = min(max(_CHUNK // sum(map(math.prod, normals)), 1), _MOST_SWEEPS)
        self._streams = streams
        self._normal = _Buffer(batch, self.sweeps, normals)
        self._uniform = _Buffer(batch, self.sweeps, [(steps,)])
        self._gamma = _Buffer(batch, self.sweeps, [shape.shape for shape in shapes])
        self._shapes = np.concatenate([np.tile(shape, self.sweeps) for shape in shapes])
        *noise, mixing, block = self._normal.arrays
        scale, stretch, block_gamma = self._gamma.arrays
        self.noise = Noise(*noise)
        self.variates = Variates(
            mixing, self._uniform.arrays[0], scale, stretch, block, block_gamma
        )

    def refill(self) -> None:
        for lane, stream in enumerate(self._streams):
            stream.standard_normal(out=self._normal.rows[lane])
            stream.random(out=self._uniform.rows[lane])
            if len(self._shapes):
                stream.standard_gamma(self._shapes, out=self._gamma.rows[lane])
        for buffer in (self._normal, self._uniform, self._gamma):
            buffer.flush()
