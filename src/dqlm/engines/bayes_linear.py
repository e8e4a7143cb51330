"""The paper's approximate method, section 3.2: Bayes linear filtering, with φ at its mode.

The state gains u = log U, with prior N(−1/2, 1), which stands for U ~ Gamma(1, 1). u has no unit,
so φ does not scale it. W and C0 are in the data's units, as for the other engines.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.filter import CONSTANT, FilterState
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.marginal import EVERY, Gaussian, Steps
from dqlm.engines.mixture import scores
from dqlm.engines.posterior import Estimate
from dqlm.engines.prediction import OneStep, Predictor, normal_predictions, sd_over_sigma
from dqlm.engines.space import StateSpace
from dqlm.engines.tuning import Unknowns, least_sigma, maximise
from dqlm.errors import InputError
from dqlm.kernels import bayes_linear as kernel
from dqlm.kernels.batch import SCALAR
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design
from dqlm.spec.system import ScalePrior, System

DISCOUNT = 0.95
"""The paper's discount, for the states whose evolution is not stated."""


def _pad(values: Floats, axes: int = 1, corner: float = 0.0) -> Floats:
    """Make room for u on the last axes."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - axes) + [(0, 1)] * axes)
    padded[(..., -1, -1) if axes == 2 else (..., -1)] = corner
    return padded


def _augment(design: Design) -> Design:
    rows, columns, values = design.G
    G = Sparse(np.append(rows, design.size), np.append(columns, design.size), _pad(values, 1, 1.0))
    F = _pad(np.broadcast_to(design.F, (design.steps, design.size)))
    return Design(design.steps, F, G, _pad(design.shock))


@dataclass(frozen=True)
class AugmentedPosterior:
    """The states' posterior, with u left out."""

    augmented: GaussianPosterior
    F: Floats

    def path(self, steps: Steps = EVERY) -> Gaussian:
        return self.marginals(self.F[:, None])[:, 0][steps]

    def marginals(self, loadings: Floats, steps: slice = EVERY) -> Gaussian:
        return self.augmented.marginals(_pad(loadings), steps)

    def project(self, future: Design, gain: Floats | None = None) -> Gaussian:
        return self.augmented.project(_augment(future), gain)

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        states = self.augmented.states(count, seed)[..., :-1]
        if not np.isfinite(states).all():
            raise InputError(
                "The paper's filter has no draws here: its moments are those of no joint "
                "distribution. Use method='ep'."
            )
        return states


def _filter(
    system: System, y: Floats, tau: float, sigma: float, W: Floats, mixing_variance: float
) -> tuple[StateSpace, Floats, Floats]:
    """The augmented state space, the kernel's record, and each step's NGAL log density."""
    from dqlm.distributions.mixture import ngal_logpdf  # SciPy is slow to import.

    discount = system.evolution.discounts
    space = StateSpace(
        _augment(system.design),
        _pad(system.m0[None], 1, -0.5),
        _pad(system.C0[None], 2, 1.0),
        _pad(W[None], 2, mixing_variance),
        _pad(discount, 2) if discount.any() else None,
        ceiling=_pad(system.ceiling, 1, 1.0),
    )
    record = np.empty((len(y), 6))
    work = SCALAR.scratch(space.size)
    likelihood = system.likelihood(np.array([tau]))
    belief = space.belief(SCALAR)
    kernel.assimilate(space.dynamics(SCALAR), y, likelihood, sigma, belief, record, work)
    f, q, shape, rate = record[:, :4].T
    a, b = likelihood.mixture()
    with np.errstate(all="ignore"):  # A far-off σ can send u out of range; the search moves on.
        drift = a * sigma / rate
        variance = b * sigma**2 / rate
        log_density = ngal_logpdf(y - f, drift, variance, shape, np.maximum(q, 0))
    return space, record, np.where(np.isnan(y), 0.0, log_density)


def _with_default_discount(system: System) -> System:
    evolution = system.evolution
    free = np.zeros(system.size, dtype=bool)
    for part in system.layout.parts:
        states = np.arange(system.size)[part.states]
        free[states] = any(not v.half_cauchy and v.states[0] in states for v in evolution.variances)
    held = evolution.held + np.outer(free, free) * (1 / DISCOUNT - 1)
    variances = [variance for variance in evolution.variances if variance.half_cauchy]
    return replace(system, evolution=replace(evolution, held=held, variances=variances))


def _fit_one(
    system: System, y: Floats, tau: float, size: float, mixing_variance: float
) -> tuple[Estimate, Floats, Floats, float, Floats]:
    """Also return the last m and C, the next step's noise sd, and each step's f, q and sd."""
    stated = system.scale if isinstance(system.scale, float) else None
    unknowns = Unknowns(system, 4 * tau * (1 - tau) * size, stated)
    floor = least_sigma(system)

    def log_posterior(x: Floats) -> Floats:
        tuned, log_prior = unknowns.decode(x, floor)
        for n, (sigma, W) in enumerate(zip(tuned.sigma, tuned.W, strict=True)):
            log_prior[n] += _filter(system, y, tau, sigma, W, mixing_variance)[2].sum()
        return log_prior

    starts = unknowns.starts()
    if stated is None:
        # `size` ignores rare large values, but under too small a σ they make exp(u) overflow.
        lift = np.log1p(np.ptp(y[~np.isnan(y)]) / size) * np.eye(1, starts.shape[1])
        starts = np.vstack([starts, starts + lift / 2, starts + lift])
    tuned = unknowns.decode(maximise(log_posterior, starts)[0][None], floor)[0]
    sigma = tuned.sigma
    W = tuned.W[0]
    space, record, log_density = _filter(system, y, tau, sigma[0], W, mixing_variance)
    if not np.isfinite(record).all():
        raise InputError(
            f"The paper's filter overflows at quantile {tau:g}: a value lies too far out for the "
            "scale. State a larger scale, or use method='ep'."
        )
    space = space.with_peak(record[:, kernel.VARIANCE], y, sigma)
    posterior = GaussianPosterior(space, record[:, kernel.PRECISION :], space.needs_wide(sigma))
    m, C = posterior.last
    # σ times U's mean stands for the scale.
    next_U = np.exp(m[0, -1] + (C[0, -1, -1] + mixing_variance) / 2)
    mean_U = np.append(record[:, kernel.SHAPE] / record[:, kernel.RATE], next_U)
    taus = np.array([tau])
    noise = sd_over_sigma(taus, calibrated=False) * sigma * mean_U[None]
    f, q = record[None, :, kernel.MEAN], np.maximum(record[None, :, kernel.VARIANCE], 0)
    estimate = Estimate(
        tau,
        AugmentedPosterior(posterior, system.design.F),
        normal_predictions(scores(taus), f, q, noise[:, :-1]).quantiles(scores(taus))[0],
        log_density,
        float(log_density.sum()),
        sigma[None, None],
        space.next_W(C)[None, :, :-1, :-1],
    )
    return estimate, m[0, :-1], C[0, :-1, :-1], noise[0, -1], np.vstack([f, q, noise[:, :-1]])


def fit_bayes_linear(
    system: System, y: Floats, taus: Floats, size: float, mixing_variance: float
) -> tuple[list[Estimate], Predictor, OneStep]:
    system = _with_default_discount(system)
    if system.scale is None:
        system = replace(system, scale=ScalePrior(0.0005, 0.0005))
    fitted = [_fit_one(system, y, float(tau), size, mixing_variance) for tau in taus]
    estimates, m, C, noise, moments = zip(*fitted, strict=True)
    # It can only predict, so its W is that of the next step.
    W, sigma = np.vstack([e.W[0] for e in estimates]), np.vstack([e.sigma[0] for e in estimates])
    last = FilterState(
        system.likelihood(taus), sigma, np.array(m), np.array(C), W, None, system.ceiling,
        CONSTANT, np.zeros((len(taus), 3)),
    )  # fmt: skip
    at = normal_predictions(scores(taus), *np.stack(moments, axis=1)).quantiles
    return list(estimates), Predictor(None, last, np.array(noise), scores(taus)), at
