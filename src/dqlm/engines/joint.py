"""Quantiles fitted together: each is the median plus the spread times its own departure."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import Calibration, Screen, with_spread
from dqlm.engines.filter import Noise
from dqlm.engines.marginal import EVERY, Gaussian, Marginal, Steps, doubts
from dqlm.engines.posterior import Estimate, Posterior
from dqlm.engines.predictions import Predictions, predict_jointly
from dqlm.engines.residuals import blur_bias, spread_doubt, widening
from dqlm.engines.solve import Engine, solve
from dqlm.engines.space import restrict
from dqlm.spec.evolution import Motions
from dqlm.spec.layout import Design
from dqlm.spec.system import System

_LEAST_NOISE = 0.6
"""The least share of a one-step error's size that the paths treat as noise. A river's flow or a
price is nearly all movement, and without this its quantiles would all lie on the data."""


@dataclass(frozen=True)
class Spread:
    """The noise's size at each step, relative to its long-run size."""

    values: Floats
    doubt: Floats
    """The relative variance of each value."""
    noise: Noise
    recent: Floats

    def ahead(self, steps: int) -> Floats:
        return self.noise.ahead(self.recent, steps)[:, 0]


def _add(median: Marginal, departure: Marginal, spread: Floats, doubt: Floats) -> Marginal:
    return median.plus(departure, spread, doubt)  # type: ignore[arg-type]  # One engine made both.


@dataclass(frozen=True)
class JointPosterior:
    median: Posterior
    departure: Posterior
    shared: Ints
    """The median's states that the departure's stand for."""
    spread: Spread

    def path(self, steps: Steps = EVERY) -> Marginal:
        values, doubt = self.spread.values[steps], self.spread.doubt[steps]
        return _add(self.median.path(steps), self.departure.path(steps), values, doubt)

    def marginals(self, loadings: Floats) -> Marginal:
        departure = self.departure.marginals(loadings[..., self.shared])
        values, doubt = self.spread.values[:, None], self.spread.doubt[:, None]
        return _add(self.median.marginals(loadings), departure, values, doubt)

    def project(self, future: Design) -> Marginal:
        departure = self.departure.project(restrict(future, self.shared))
        values, doubt = self.spread.ahead(future.steps), self.spread.doubt[-1:]
        return _add(self.median.project(future), departure, values, doubt)

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """The median's part comes from the seed's entropy alone, so all quantiles share it."""
        states = self.median.states(count, np.random.SeedSequence(seed.entropy)).copy()
        departure = self.departure.states(count, seed)
        factor = self.spread.values[:, None] * doubts(departure, self.spread.doubt[:, None])
        states[..., self.shared] += factor * departure
        return states


def path_covariance(first: Posterior, second: Posterior) -> Floats | float:
    """The covariance of two quantiles' Gaussian paths. Joint ones share the median and spread."""
    joints = [p for p in (first, second) if isinstance(p, JointPosterior)]
    if not joints:
        return 0.0
    median, spread = joints[0].median.path(), joints[0].spread
    assert isinstance(median, Gaussian)
    departures = (first.path().mean - median.mean) * (second.path().mean - median.mean)
    return median.variance + spread.doubt * departures


def _fixed_motions(W: Floats) -> Motions:
    return Motions(W.max(axis=0), np.zeros_like(W[0]), np.zeros_like(W[0]), [], [], [])


def fit_jointly(
    engine: Engine,
    system: System,
    y: Floats,
    taus: Floats,
    screened: Screen,
    calibration: Calibration,
) -> tuple[list[Estimate], Predictions]:
    predictions, problem, filtered = predict_jointly(system, y, taus, screened, calibration)
    noise, typical, departures = calibration.settings.noise, calibration.typical, predictions.chosen
    assert departures is not None
    smoothing = not engine.filters_only
    s = calibration.spread if smoothing else filtered.spread[0].copy()
    doubt = spread_doubt(calibration.residuals * calibration.spread, s, noise, smoothing)
    spread = Spread(s, doubt, noise, filtered.recent)
    raised = max(
        _LEAST_NOISE * float(np.median((predictions.width / filtered.spread[0])[~np.isnan(y)])), 1.0
    )
    if smoothing and system.scale is None:
        problem, typical = replace(problem, sigma=raised * problem.sigma), raised * typical
    (median,) = solve(engine, with_spread(problem, noise, s), filtered, system.motions)
    del filtered

    residuals, width = raised * predictions.residuals, predictions.width / raised
    if median.leave_one_out is not None:
        width = s * widening(typical * s, median.leave_one_out[:, 1])
        residuals = (y - median.leave_one_out[:, 0]) / width
    estimates = [median] * len(taus)
    tails = np.flatnonzero(taus != 0.5)
    if len(tails):
        tame = screened.for_tuning(residuals)
        offsets = departures.select(tails).problem(residuals, tame, weight=1.0)
        blurred = 1 - min(float(np.median((s / width)[~np.isnan(y)])), 1.0) ** 2
        bias = blur_bias(tame, blurred, offsets.tau)
        offsets = replace(offsets, y=offsets.y - bias[:, None])
        solved = solve(engine, offsets, filtering.run(offsets), _fixed_motions(offsets.space.W))
        for n, offset in zip(tails.tolist(), solved, strict=True):
            posterior = JointPosterior(
                median.posterior, offset.posterior, departures.states, spread
            )
            estimates[n] = _combine(median, offset, posterior, departures.describe(n))
    scored = zip(estimates, predictions.one_step, predictions.log_score, strict=True)
    return [
        replace(estimate, one_step=one_step, log_score=score, evidence=float(score.sum()))
        for estimate, one_step, score in scored
    ], predictions


def _combine(
    median: Estimate, offset: Estimate, posterior: JointPosterior, departures: tuple[str, ...]
) -> Estimate:
    cavity, spread = None, posterior.spread.values
    if median.leave_one_out is not None and offset.leave_one_out is not None:
        cavity = median.leave_one_out + offset.leave_one_out * np.column_stack([spread, spread**2])
    return replace(
        median,
        tau=offset.tau,
        posterior=posterior,
        sigma=offset.sigma * (spread if np.any(posterior.spread.noise.weight) else 1.0),
        leave_one_out=cavity,
        departures=departures,
        warnings=median.warnings + offset.warnings,
    )
