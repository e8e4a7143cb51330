"""The Gibbs sampler: quantiles and chains as lanes, and batches of lanes on threads."""

import math
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.gaussian import simulation_space
from dqlm.engines.metropolis import StructureSteps
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.space import Problem, StateSpace
from dqlm.engines.variates import VariateBuffer, gamma_shapes, kernel_priors
from dqlm.errors import InputError
from dqlm.kernels import gibbs
from dqlm.kernels.batch import Batch, batches
from dqlm.machine import cores, progress_bar, require_memory
from dqlm.spec.evolution import EvolutionSpec
from dqlm.spec.system import ScalePrior
from dqlm.turns import stepping_aside


@dataclass(frozen=True)
class Sampling:
    draws: int = 2000
    warmup: int = 1000
    chains: int = 4
    thin: int = 1
    seed: int | None = None
    threads: int | None = None
    progress: bool | None = None

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def check_memory(self, quantiles: int, steps: int, size: int) -> None:
        kept = float(quantiles) * self.chains * self.draws
        require_memory(
            kept * (steps * (size + 4) + size**2),
            f"Keeping {kept:,.0f} draws of {steps:,} steps and {size} states",
            "Keep fewer draws and raise thin, or use method='ep'.",
        )

    def streams(self, tau: float) -> list[np.random.Generator]:
        """One for each chain."""
        seeds = (self.seeds(tau, chain) for chain in range(self.chains))
        return [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]

    def seeds(self, tau: float, stream: int) -> np.random.SeedSequence:
        """Keyed by the quantile, so its draws do not depend on which others are fitted."""
        return np.random.SeedSequence(self.seed, spawn_key=(round(tau * 1e10), stream))


def _horseshoe_scales(space: StateSpace, evolution: EvolutionSpec, lanes: int) -> Floats:
    """λ² and κ² that give the variances which the problem starts with."""
    scales = [np.zeros((lanes, 0))]
    for each in evolution.horseshoes:
        variances = (space.W if each.of_movement else space.C0)[:, each.states, each.states]
        products = np.broadcast_to(variances / each.units**2, (lanes, len(each.states)))
        common = np.median(products, axis=1, keepdims=True)
        scales += [products / common, common]
    return np.hstack(scales)


class Chains:
    """One batch of chains, and the state that they carry from one run of sweeps to the next."""

    def __init__(
        self,
        problem: Problem,
        evolution: EvolutionSpec,
        scale: ScalePrior | None,
        path: Floats,
        batch: Batch,
        streams: list[np.random.Generator],
    ) -> None:
        space = problem.space
        steps = problem.space.design.steps
        p = problem.space.size
        if evolution.jumps and space.group is None:
            space = space.with_jumps(evolution)
        self.batch = batch
        self.done = 0
        self.dynamics = space.dynamics(batch, coupled=bool(evolution.wisharts))
        self._priors = kernel_priors(evolution, scale)
        if evolution.learned_names:
            self._priors = self._priors._replace(df=np.zeros(0))
        self.draw = simulation_space(space, batch, evolution.moving)
        self.draw.path[:] = batch.pack(path)
        scales = batch.pack(_horseshoe_scales(space, evolution, len(problem.tau)))
        self.chain = gibbs.Chain(*problem.pack(batch), batch.zeros(steps, 2), scales)
        shapes = gamma_shapes(evolution, scale, ~np.isnan(problem.y[0]))
        moving = len(evolution.moving)
        more = problem.likelihood.uniforms(steps)
        self.buffer = VariateBuffer(
            batch, self.dynamics, self._priors, moving, shapes, streams, steps, more
        )
        random_W = evolution.has_prior or space.discount is not None
        self.shapes: tuple[tuple[int, ...], ...] = (
            (steps, p), shapes[0].shape, (p * random_W, p), (steps, len(evolution.jumps)),
            (min(more, 1),),
        )  # fmt: skip
        self.kept = gibbs.Kept(*(batch.zeros(self.buffer.sweeps, *s) for s in self.shapes))
        self.shapes += ((len(evolution.learned_names),),)
        self._learned = batch.zeros(self.buffer.sweeps, *self.shapes[-1])
        self.structure = None
        if evolution.learned_names:
            state = self.dynamics, self.draw, self.chain.sites
            self.structure = StructureSteps(space, evolution, batch, state, streams)

    def sweep(self, rows: Ints) -> None:
        """At most `buffer.sweeps` sweeps. Sweep n goes to kept[rows[n]], unless negative."""
        if len(rows):
            self.buffer.refill()
        state = self.dynamics, self._priors, self.chain, self.draw
        noise = self.buffer.noise
        variates = self.buffer.variates
        if self.structure is None or not len(rows):
            gibbs.sweep(*state, noise, variates, rows, self.kept)
        else:
            for n, kept_at in enumerate(rows):
                rest = (type(each)(*(part[n:] for part in each)) for each in (noise, variates))
                gibbs.sweep(*state, *rest, rows[n : n + 1], self.kept)  # type: ignore[call-arg,arg-type]
                if kept_at >= 0:
                    self.batch.unpack(self._learned)[:, kept_at] = self.structure.values
                self.structure.run()
        self.done += len(rows)

    def run(self, options: Sampling, results: list[Floats], stop: Event) -> None:
        filled = 0
        while self.done < options.sweeps and not stop.is_set():
            count = np.arange(self.done, min(self.done + self.buffer.sweeps, options.sweeps)) + 1
            keep = (count > options.warmup) & ((count - options.warmup) % options.thin == 0)
            self.sweep(np.where(keep, np.cumsum(keep) - 1, -1))
            new = int(keep.sum())
            for result, kept in zip(results, (*self.kept, self._learned), strict=True):
                result[self.batch.lanes, filled : filled + new] = self.batch.unpack(kept[:new])
            filled += new


def _run_on_threads(every: list[Chains], options: Sampling, threads: int) -> list[Floats]:
    lanes = every[-1].batch.stop
    results = [np.empty((lanes, options.draws, *shape)) for shape in every[0].shapes]
    every[0].sweep(np.zeros(0, dtype=np.int64))  # Compile here, where Ctrl-C can interrupt.
    stop = Event()
    with (
        progress_bar("Sampling", options.sweeps * len(every), options.progress) as report,
        stepping_aside(math.inf, 1),
        ThreadPoolExecutor(threads) as pool,
    ):
        try:
            pending = {pool.submit(chains.run, options, results, stop) for chains in every}
            while pending:
                finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                report(sum(chains.done for chains in every))
        finally:
            stop.set()
    return results


def run(
    problem: Problem,
    evolution: EvolutionSpec,
    scale: ScalePrior | None,
    start: Floats,
    options: Sampling,
) -> list[SampledPosterior]:
    """Sample each lane of `problem`. `start`, (lanes, T, 2), has rough moments of the path."""
    count = len(problem.tau)
    chains = options.chains
    origin = np.repeat(np.arange(count), chains)
    streams = [stream for tau in problem.tau for stream in options.streams(tau)]
    # Chains start apart, so that R-hat can tell when they have not met.
    offset, log_factor = np.array([stream.standard_normal(2) for stream in streams]).T
    path = start[origin, :, 0] + offset[:, None] * np.sqrt(np.maximum(start[origin, :, 1], 0))
    lanes = problem.select(origin)
    W = lanes.space.W * np.exp(
        log_factor[:, None, None] * np.outer(evolution.sampled, evolution.sampled)
    )
    lanes = replace(lanes, space=replace(lanes.space, W=W))

    threads = options.threads or cores()
    every = [
        Chains(lanes, evolution, scale, path, batch, streams[batch.lanes])
        for batch in batches(len(origin), lanes.space.footprint(), least=threads)
    ]
    results = _run_on_threads(every, options, threads)
    by_quantile = (result.reshape(count, chains, *result.shape[1:]) for result in results)
    return [
        posterior_of(problem.select(n), evolution, own, options.seeds(problem.tau[n], chains))
        for n, own in enumerate(zip(*by_quantile, strict=True))
    ]


def posterior_of(
    problem: Problem, evolution: EvolutionSpec, kept: Sequence[Floats], seed: np.random.SeedSequence
) -> SampledPosterior:
    """From what the chains of a problem of one lane kept, each (chains, draws, ...)."""
    states, sigma, W, stretch, skewness, numbers = kept
    if not np.isfinite(states[:, -1, -1]).all():
        raise InputError(
            "The sampler's arithmetic has no digits left: the model fits the data with next to no "
            "noise. Use method='ep' without evolution_df, or state a scale."
        )
    learned = dict(zip(evolution.learned_names, np.moveaxis(numbers, 2, 0), strict=True))
    return SampledPosterior(
        problem.space.design,
        states,
        sigma if sigma.size else problem.sigma[None],
        W if W.size else problem.space.next_W(problem.space.C0)[None],
        stretch,
        evolution.jumps_at(learned),
        seed,
        skewness[..., 0] if skewness.size else None,
        learned,
    )
