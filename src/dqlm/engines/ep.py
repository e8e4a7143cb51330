"""Expectation propagation.

Smooth; take each site out of its marginal; update that cavity exactly by the observation; move the
site towards the one that would give the same moments; repeat. The cavities are leave-one-out
predictions.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.gaussian import GaussianPosterior, Smoother
from dqlm.engines.marginal import Gaussian
from dqlm.engines.passes import weakened
from dqlm.engines.sampled import matrix_root
from dqlm.engines.space import Problem, StateSpace, row
from dqlm.engines.student import StudentSites
from dqlm.kernels.batch import Batch, batches
from dqlm.kernels.lanes import Numbers
from dqlm.kernels.likelihood import refine_sites

TOLERANCE = 1e-3
"""The largest gap left between exact and fitted moments at any step, in standard deviations."""
MOST_PASSES = 300
_FAR = 0.05
_PLENTY = 10
"""From this level outwards, with fewer values beyond it for each free state, bands are widened."""
_MANY_STATES = 32
"""From this size, matrix products beat a Kalman pass over states that never move."""


@dataclass(frozen=True)
class Propagated:
    """One lane's result."""

    posterior: GaussianPosterior
    cavity: Floats  # (T, 2): mean and variance
    evidence: float
    mismatch: float


def _gaussian_evidence(sites: Floats, one_step: Floats, smoothed: Floats) -> Floats:
    """The log integral of prior times sites, with each site scaled to 1 at its smoothed mean."""
    precision = sites[..., 0]
    shift = sites[..., 1]
    f = one_step[..., 0]
    q = one_step[..., 1]
    widening = 1 + precision * np.maximum(q, 0)
    g = (shift - precision * f) / widening
    filtered = f + q * g
    terms = (filtered - smoothed) * (shift - precision * (filtered + smoothed) / 2)
    return np.asarray((terms - (np.log(widening) + g * g * q) / 2).sum(axis=1))


def _static_marginals(space: StateSpace, batch: Batch, sites: Floats) -> Floats:
    """The path's moments, (lanes, T, 2), by weighted least squares, if no state moves."""
    F = np.broadcast_to(space.design.F, (sites.shape[1], space.size))
    moments = []
    for lane, (precision, shift) in enumerate(sites.transpose(0, 2, 1), start=batch.start):
        Z = F @ matrix_root(row(space.C0, lane)[0])
        prior = F @ row(space.m0, lane)[0]
        Z = Z @ np.linalg.inv(np.linalg.cholesky(np.eye(space.size) + (Z.T * precision) @ Z)).T
        moments.append([prior + Z @ ((shift - precision * prior) @ Z), (Z * Z).sum(axis=1)])
    return np.array(moments).transpose(0, 2, 1)


def _propagate(
    problem: Problem, start: Floats, core_batch: Batch, tolerance: float, most: int,
    tilts: Floats | None = None,
) -> list[Propagated]:  # fmt: skip
    """`tilts`, (lanes, T), multiply the prior by exp(Σ tilt_t μ_t)."""
    batch, wide = core_batch.narrow(), core_batch.is_wide  # Only the smoother needs wide numbers.
    core = Smoother(problem.space, core_batch)
    data = problem.pack(batch)
    sites = batch.pack(start)
    cavities = batch.zeros(start.shape[1], 3)
    packed_damping, packed_mismatch = batch.zeros(1), batch.zeros(1)
    damping, mismatch = batch.unpack(packed_damping)[:, 0], batch.unpack(packed_mismatch)[:, 0]

    student = None
    if problem.df is not None:
        student = StudentSites(core, batch, problem.space.stretch, problem.df)
    direct = not wide and problem.space.size >= _MANY_STATES and problem.space.static.all()

    def tilted() -> Floats:
        own = batch.unpack(sites)
        return own if tilts is None else own + tilts[batch.lanes, :, None] * [0, 1]

    def core_sites() -> Numbers:
        if tilts is None and not wide:
            return sites
        return replace(core_batch, start=0, stop=len(damping)).pack(tilted())

    def refine() -> None:
        if direct and damping.any():
            marginals = batch.pack(_static_marginals(problem.space, batch, tilted()))
        else:
            core.forward(core_sites())
            marginals = core.backward()
        if wide:
            marginals = np.ascontiguousarray(core.moments[0, :, 0])
        refine_sites(*data, packed_damping, marginals, sites, cavities, packed_mismatch)
        if student:
            student.refine(packed_damping, packed_mismatch)

    damping[:], before = 0.7, np.full(len(damping), np.inf)
    for _ in range(most):
        refine()
        # Lanes stop one by one, so that none depends on its neighbours.
        adapted = np.clip(damping * np.where(mismatch > before, 0.6, 1.1), 0.05, 0.8)
        damping[:] = np.where((mismatch < tolerance) | (damping == 0), 0.0, adapted)
        before = mismatch.copy()
        if not damping.any():
            break
    unsettled = damping > 0
    damping[:] = 0
    refine()
    smoothed = core.moments[:, :, 0].copy()
    final, cavity = batch.unpack(sites), batch.unpack(cavities)
    core.forward(core_sites())
    evidence = _gaussian_evidence(final, core.moments[:, :, 0], smoothed[..., 0])
    evidence += cavity[..., 2].sum(axis=1) + (student.evidence if student else 0)
    results = []
    for n, lane in enumerate(range(batch.start, batch.stop)):
        space = problem.space.select(lane)
        path = Gaussian(*smoothed[n].T)
        if student:
            space = replace(space, stretch=student.stretch[[n]])
        posterior = GaussianPosterior(space, final[n].copy(), wide, known_path=path)
        gap = float(mismatch[n] * unsettled[n])
        left_out = cavity[n, :, :2].copy()
        results.append(Propagated(posterior, left_out, float(evidence[n]), gap))
    return results


def run(
    problem: Problem, start: Floats, tolerance: float = TOLERANCE, most: int | None = None
) -> list[Propagated]:
    """Refine the sites `start`, (lanes, T, 2). `mismatch` is 0 where a lane has converged."""
    wide = problem.space.needs_wide(problem.sigma)
    return [
        result
        for batch in batches(len(problem.tau), problem.space.footprint(), wide)
        for result in _propagate(problem, start, batch, tolerance, most or MOST_PASSES)
    ]


def widened(problem: Problem, results: list[Propagated]) -> list[Propagated]:
    """With the variances that far quantiles' skewed posteriors have. Means do not change.

    Each site is fitted with the others held, which leaves out how they move together. The exact
    variance is the mean's response to a tilt, and the fitted mean responds well (Opper and Winther,
    Variational linear response, 2003). So the sites are weakened by the ratio of its response to
    the one that they give, over a few fixed small tilts.
    """
    return [_widened(problem.select(n), result) for n, result in enumerate(results)]


def _widened(problem: Problem, result: Propagated) -> Propagated:
    posterior = result.posterior
    chance = min(problem.tau[0], 1 - problem.tau[0])
    if chance > _FAR + 1e-9:
        return result
    precision = posterior.sites[:, 0].clip(0)
    path = posterior.path()
    if chance * np.count_nonzero(problem.y == problem.y) > _PLENTY * (precision @ path.variance):
        return result
    pairs = 4 if len(precision) < 20_000 else 1
    tilts = (
        np.random.default_rng(0).choice([-1, 1], (pairs, len(precision))) * np.sqrt(precision) / 5
    )
    lanes = problem.select(np.zeros(2 * pairs, np.int64))
    both = np.vstack([tilts, -tilts])

    def response(passes: int) -> float:
        return sum(
            float((fit.posterior.path().mean - path.mean) @ tilt)
            for batch in batches(len(both), problem.space.footprint(), posterior.wide)
            for fit, tilt in zip(
                _propagate(lanes, posterior.sites[None], batch, 0.004, passes, both),
                both[batch.lanes],
                strict=True,
            )
        )

    ratio = np.clip(response(60) / max(response(0), 1e-300), 1, 3)
    wider = replace(
        posterior, sites=weakened(posterior.sites, path.mean, 1 / ratio), known_path=None
    )
    known = Gaussian(path.mean, wider.path().variance)
    return replace(result, posterior=replace(wider, known_path=known))
