"""Quantiles fitted together: each is the median plus the spread times its own departure."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import ep
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import MEDIAN, Calibration, RoughFit
from dqlm.engines.filter import FilterState, with_spread
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.gaussian_sum import from_draws
from dqlm.engines.joint.departures import (
    FILTER_PRIOR,
    Departures,
    choose_departures,
    with_departures,
)
from dqlm.engines.joint.posterior import JointPosterior, SpreadEstimate, paired
from dqlm.engines.marginal import LAST, Sampled
from dqlm.engines.posterior import Estimate, Posterior
from dqlm.engines.prediction import CENTRAL, Predictor, centre_and_width
from dqlm.engines.residuals import convolution_bias, spread_variance, widening
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.sandwich import Sandwich, sandwich
from dqlm.engines.solve import Engine, solve
from dqlm.engines.space import Problem
from dqlm.spec.system import System

_AS_STATED = np.ones(1), np.zeros(0)
"""The sizes and autocorrelation of the noise that a stated σ stands for."""


def fit_jointly(
    engine: Engine,
    system: System,
    y: Floats,
    taus: Floats,
    rough: RoughFit,
    calibration: Calibration,
) -> tuple[list[Estimate], Predictor]:
    tuned = calibration.tuned
    mean_absolute = calibration.mean_absolute
    volatility = tuned.volatility
    settings = engine.settings
    calibrated = system.scale is None
    smoothing = not engine.filters_only

    # The median's filter. `past` is the spread from past errors alone.
    if calibrated:
        tuned = replace(tuned, sigma=calibration.sigma(MEDIAN))
    problem = tuned.problem(system, y, 0.5)
    start = rough.for_filtering(y)
    filtered = filtering.run(replace(problem, y=start[None]), volatility)
    sd = np.array([math.sqrt(math.pi / 2) * mean_absolute])
    past = filtered.spread[0].copy()
    predictor = Predictor(FilterState.after(problem, filtered, volatility), None, sd, np.zeros(1))
    centre = filtered.mean[0].copy()
    width = past * widening(mean_absolute * past, filtered.variance[0])

    # The median's posterior. If the series is nearly all movement, σ is inflated.
    s = calibration.spread if smoothing else past
    variance = spread_variance(calibration.residuals * calibration.spread, s, volatility, smoothing)
    spread = SpreadEstimate(s, settings.spread_variance * variance, volatility, filtered.recent)
    inflation = max(settings.least_noise * float(np.median((width / past)[~np.isnan(y)])), 1.0)
    if smoothing and calibrated:
        # The smoothed spread has mean 1. Data without noise would take the filter's towards 0.
        size = inflation * max(float(past[~np.isnan(y)].mean()), 0.25)
        problem = replace(problem, sigma=size * problem.sigma)
        mean_absolute = size * mean_absolute
    weighted = with_spread(problem, volatility, s)
    (median,) = solve(engine, rough.for_smoothing(weighted, system), filtered, system)
    del filtered

    # One-step quantiles: each departure's filter, on the median's standardised one-step errors
    if isinstance(median.posterior, SampledPosterior):
        first, last = from_draws(system, problem, [median], (sd / problem.sigma[0], np.zeros(1)))
        central = first.advance(system.design, start, (past, volatility.gain(past)), CENTRAL)[1]
        predictor = replace(predictor, own=last)
        centre, width = centre_and_width(central, sd[0])
    errors = (y - centre) / width
    departures = choose_departures(
        system, calibration.slopes, rough.for_tuning(errors), taus, settings
    )
    predictor, own = with_departures(predictor, departures, errors, rough, settings)
    one_step = centre + width * own.mean
    log_scores = own.log_density - np.where(np.isnan(start), 0.0, np.log(width))
    del own

    # Paths: each departure's posterior, on the median's residuals
    if median.leave_one_out is None:
        residuals = MedianResiduals(inflation * errors, width / inflation)
    else:
        width = s * widening(mean_absolute * s * calibration.sizes, median.leave_one_out[:, 1])
        residuals = MedianResiduals((y - median.leave_one_out[:, 0]) / width, width)
        weight = settings.in_sample_weight * _in_sample_weight(inflation, y, system.size)
        if calibrated and weight:
            fitted = (y - median.posterior.path().mean) / s
            residuals = replace(residuals, in_sample=fitted, weight=weight)
    if smoothing:  # A filter's departure has seen only the median's past errors: nothing cancels.
        noise = (calibration.sizes, calibration.correlations) if calibrated else _AS_STATED
        posterior = sandwich(median.posterior, weighted, departures.constant, *noise)
        median = replace(median, posterior=posterior)
    estimates = _fit_departures(engine, median, departures, residuals, spread, rough, calibration)
    return [
        replace(estimate, one_step=row, log_score=score, evidence=float(score.sum()))
        for estimate, row, score in zip(estimates, one_step, log_scores, strict=True)
    ], predictor


def _in_sample_weight(inflation: float, y: Floats, states: int) -> float:
    """0 while the noise is measured, and near 1 once its size is all assumption.

    A short series does not count: there the prior's width inflates σ, and the states overfit.
    """
    enough = np.clip(np.count_nonzero(~np.isnan(y)) / (5 * states + 25) - 1, 0, 1)
    return float(enough * (1 - inflation**-4))


@dataclass(frozen=True)
class MedianResiduals:
    """The median's standardised residuals, to which each quantile's departure is fitted."""

    held_out: Floats
    """(y − f)/width, where the prediction f did not see y."""
    width: Floats
    in_sample: Floats | None = None
    """(y − the fitted median)/spread."""
    weight: float = 0.0
    """That of `in_sample`. Where noise cannot be told from movement, no true distance is there to
    estimate, and the paths are placed so that the right share of the data lies below them."""

    def problem(
        self, engine: Engine, departures: Departures, rough: RoughFit, spread: Floats
    ) -> tuple[Problem, Floats]:
        """Also return how far each quantile of `held_out` lies above that of the problem's data."""
        taus = departures.taus
        residuals = self.held_out
        seen = ~np.isnan(self.held_out)
        share = 1 - min(float(np.median((spread / self.width)[seen])), 1.0) ** 2
        bias = convolution_bias(rough.for_tuning(residuals), share, taus)
        bias *= engine.settings.deconvolution * (1 - self.weight)
        if self.in_sample is not None:
            residuals = residuals + self.weight * (self.in_sample - residuals)
        # A filter has only its prior to go on in the first steps.
        prior = FILTER_PRIOR if engine.filters_only else 1.0
        problem = departures.problem(residuals, rough.for_tuning(residuals), prior, spread)
        gaps = bias.copy()
        if self.in_sample is not None:
            # A posterior mean misses the share in sharply skewed noise. A quick fit shows how far.
            quick = ep.run(problem, filtering.run(problem).sites, tolerance=0.05, most=20)
            for n, (tau, fit) in enumerate(zip(taus, quick, strict=True)):
                bias[n] -= self.weight * np.nanquantile(residuals - fit.posterior.path().mean, tau)
                gaps[n] = bias[n] + np.nanquantile(self.held_out - fit.cavity[:, 0], tau)
        return replace(problem, y=problem.y - bias[:, None]), gaps


def _fit_departures(
    engine: Engine,
    median: Estimate,
    departures: Departures,
    residuals: MedianResiduals,
    spread: SpreadEstimate,
    rough: RoughFit,
    calibration: Calibration,
) -> list[Estimate]:
    """Each quantile's estimate, but for its one-step results."""
    estimates = [median] * len(departures.taus)
    lanes = np.flatnonzero((departures.taus != 0.5) | bool(residuals.weight))
    if not len(lanes):
        return estimates
    problem, gaps = residuals.problem(engine, departures.select(lanes), rough, spread.values)
    if 0.5 in problem.tau and (seed := engine.sampling.seed) is not None:
        # Streams are keyed by quantile, and the median has used this one.
        engine = replace(engine, sampling=replace(engine.sampling, seed=seed + 1))
    solved = solve(engine, problem, filtering.run(problem))
    if isinstance(path := median.posterior.path(LAST), Sampled):
        solved = [_as_draws(offset, path.draws.shape[1]) for offset in solved]
    factor = spread.values if np.any(spread.volatility.weight) else 1.0
    constant = np.searchsorted(departures.states, departures.constant)
    for lane, (n, offset, gap) in enumerate(zip(lanes.tolist(), solved, gaps, strict=True)):
        parts: tuple[Posterior, Posterior] = median.posterior, offset.posterior
        if isinstance(median.posterior, Sandwich) and engine.settings.own_mean:
            noise = calibration.sizes, calibration.correlations
            own = sandwich(offset.posterior, problem.select(lane), constant, *noise)
            parts = paired(median.posterior, own, offset.tau)
        estimates[n] = replace(
            median,
            tau=offset.tau,
            posterior=JointPosterior(*parts, departures.states, spread, departures.static),
            sigma=median.sigma if offset.tau == 0.5 else offset.sigma * factor,
            departures=departures.describe(n),
            warnings=median.warnings + offset.warnings,
            leave_one_out=_left_out(median, offset, residuals.width, gap),
        )
    return estimates


def _as_draws(offset: Estimate, count: int) -> Estimate:
    """To add to the median's, which the fast engine has too under Student-t evolution."""
    if not isinstance(offset.posterior, GaussianPosterior):
        return offset
    seed = np.random.SeedSequence(0, spawn_key=(round(offset.tau * 1e10),))
    return replace(offset, posterior=offset.posterior.sampled(count, seed))


def _left_out(median: Estimate, offset: Estimate, width: Floats, gap: float) -> Floats | None:
    """A prediction of the value that was left out, so as wide as the median's residuals are."""
    if median.leave_one_out is None or offset.leave_one_out is None:
        return None
    mean, variance = offset.leave_one_out.T
    return median.leave_one_out + np.column_stack([width * (mean + gap), width**2 * variance])
