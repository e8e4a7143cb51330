"""Quantiles fitted together: each is the median plus the spread times its own departure."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import MEDIAN, Calibration, Screen
from dqlm.engines.filter import FilterState, MovingSpread, with_spread
from dqlm.engines.joint.departures import choose_departures, filter_departures
from dqlm.engines.joint.height import Exchange, Height
from dqlm.engines.joint.residuals import MedianResiduals
from dqlm.engines.marginal import EVERY, Gaussian, Marginal, Steps, doubts
from dqlm.engines.mixture import from_draws
from dqlm.engines.posterior import Estimate, Posterior
from dqlm.engines.prediction import CENTRAL, Predictor, centre_and_width
from dqlm.engines.residuals import spread_doubt, widening
from dqlm.engines.solve import Engine, solve
from dqlm.engines.space import restrict
from dqlm.spec.evolution import EvolutionSpec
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
    noise: MovingSpread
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

    @cached_property
    def exchange(self) -> Exchange:
        return Exchange(Height(self.median), Height(self.departure))

    def path(self, steps: Steps = EVERY) -> Marginal:
        parts = self.exchange.apply(self.median.path(steps), self.departure.path(steps))
        return _add(*parts, self.spread.values[steps], self.spread.doubt[steps])

    def marginals(self, loadings: Floats) -> Marginal:
        departure = self.departure.marginals(loadings[..., self.shared])
        level = loadings[..., self.exchange.median.level]
        parts = self.exchange.apply(self.median.marginals(loadings), departure, level)
        return _add(*parts, self.spread.values[:, None], self.spread.doubt[:, None])

    def project(self, future: Design, gain: Floats | None = None) -> Marginal:
        departure = self.departure.project(restrict(future, self.shared))
        parts = self.exchange.apply(self.median.project(future, gain), departure)
        return _add(*parts, self.spread.ahead(future.steps), self.spread.doubt[-1:])

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """The median's part comes from the seed's entropy alone, so all quantiles share it."""
        states = self.median.states(count, np.random.SeedSequence(seed.entropy)).copy()
        departure = self.departure.states(count, seed).copy()
        first, second = self.exchange.median, self.exchange.departure
        shifts = self.exchange.shifts(first.errors(states), second.errors(departure))
        states[..., first.level] += shifts[0][..., None]
        departure[..., second.level] += shifts[1][..., None]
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
    height = joints[0].exchange.median.variance
    # Each path's loading on the median's height, when that has a variance of 1
    loadings: list[Floats | float] = [math.sqrt(height)] * (2 - len(joints))
    for exchange in (joint.exchange for joint in joints):
        loadings += [spread.values * exchange.correlation * math.sqrt(exchange.departure.variance)]
    departures = (first.path().mean - median.mean) * (second.path().mean - median.mean)
    shape = np.maximum(median.variance - height, 0)
    return shape + loadings[0] * loadings[1] + spread.doubt * departures


def _fixed_evolution(W: Floats) -> EvolutionSpec:
    return EvolutionSpec(W.max(axis=0), np.zeros_like(W[0]), np.zeros_like(W[0]), [], [], [])


def fit_jointly(
    engine: Engine,
    system: System,
    y: Floats,
    taus: Floats,
    screened: Screen,
    calibration: Calibration,
) -> tuple[list[Estimate], Predictor]:
    tuned, noise, typical = calibration.settings, calibration.settings.noise, calibration.typical
    if system.scale is None:
        tuned = replace(tuned, sigma=calibration.sigma(MEDIAN))
    problem, start = tuned.problem(system, y, 0.5), screened.for_filtering(y)
    filtered = filtering.run(replace(problem, y=start[None]), noise)
    sd, past = math.sqrt(math.pi / 2) * typical, filtered.spread[0].copy()
    predictor = Predictor(
        FilterState.after(problem, filtered, noise), None, np.array([sd]), np.zeros(1)
    )
    centre, width = filtered.mean[0].copy(), past * widening(typical * past, filtered.variance[0])

    smoothing = not engine.filters_only
    s = calibration.spread if smoothing else past
    doubt = spread_doubt(calibration.residuals * calibration.spread, s, noise, smoothing)
    spread = Spread(s, doubt, noise, filtered.recent)
    raised = max(_LEAST_NOISE * float(np.median((width / past)[~np.isnan(y)])), 1.0)
    if smoothing and system.scale is None:
        problem, typical = replace(problem, sigma=raised * problem.sigma), raised * typical
    (median,) = solve(engine, with_spread(problem, noise, s), filtered, system.evolution)
    del filtered

    if engine.method == "mcmc":
        first, last = from_draws(system, problem, [median], (sd / problem.sigma[0], np.zeros(1)))
        central = first.advance(system.design, start, (past, noise.gain(past)), CENTRAL)[1]
        predictor, (centre, width) = replace(predictor, own=last), centre_and_width(central, sd)
    errors = (y - centre) / width
    departures = choose_departures(system, screened.for_tuning(errors), taus)
    distances, own = filter_departures(departures, errors, screened, sd, engine.settings)
    stopped = FilterState.after(distances, own)
    predictor = replace(predictor, departures=stopped, shared=departures.states)
    one_step = centre + width * own.mean
    log_scores = own.log_density - np.where(np.isnan(start), 0.0, np.log(width))
    del own

    if median.leave_one_out is None:
        targets = MedianResiduals(raised * errors, width / raised)
    else:
        width = s * widening(typical * s, median.leave_one_out[:, 1])
        targets = MedianResiduals((y - median.leave_one_out[:, 0]) / width, width)
        if system.scale is None and (trust := _in_sample_trust(raised, y, system.size)):
            targets = replace(targets, own=(y - median.posterior.path().mean) / s, trust=trust)
    estimates = [median] * len(taus)
    tails = np.flatnonzero((taus != 0.5) | bool(targets.trust))
    if len(tails):
        # A filter has only its prior to go on in the first steps.
        weight = 1.0 if smoothing else 10.0
        offsets, gaps = targets.problem(departures.select(tails), screened, s, weight)
        if 0.5 in offsets.tau and engine.sampling.seed is not None:
            # Streams are keyed by quantile, and the median has used this one.
            engine = replace(
                engine, sampling=replace(engine.sampling, seed=engine.sampling.seed + 1)
            )
        solved = solve(engine, offsets, filtering.run(offsets), _fixed_evolution(offsets.space.W))
        for n, offset, gap in zip(tails.tolist(), solved, gaps, strict=True):
            posterior = JointPosterior(
                median.posterior, offset.posterior, departures.states, spread
            )
            estimates[n] = replace(
                _combine(median, offset, posterior, departures.describe(n)),
                leave_one_out=_left_out(median, offset, targets.width, gap),
            )
    scored = zip(estimates, one_step, log_scores, strict=True)
    return [
        replace(estimate, one_step=row, log_score=score, evidence=float(score.sum()))
        for estimate, row, score in scored
    ], predictor


def _in_sample_trust(raised: float, y: Floats, states: int) -> float:
    """0 while the noise is measured, and near 1 once its size is all assumption.

    A short series does not count: there the prior's width raises σ, and the states overfit.
    """
    enough = np.clip(np.count_nonzero(~np.isnan(y)) / (5 * states + 25) - 1, 0, 1)
    return float(enough * (1 - raised**-4))


def _left_out(median: Estimate, offset: Estimate, width: Floats, gap: float) -> Floats | None:
    """A prediction of the value that was left out, so as wide as the median's residuals are."""
    if median.leave_one_out is None or offset.leave_one_out is None:
        return None
    mean, variance = offset.leave_one_out.T
    return median.leave_one_out + np.column_stack([width * (mean + gap), width**2 * variance])


def _combine(
    median: Estimate, offset: Estimate, posterior: JointPosterior, departures: tuple[str, ...]
) -> Estimate:
    spread = posterior.spread.values if np.any(posterior.spread.noise.weight) else 1.0
    return replace(
        median,
        tau=offset.tau,
        posterior=posterior,
        sigma=median.sigma if offset.tau == 0.5 else offset.sigma * spread,
        departures=departures,
        warnings=median.warnings + offset.warnings,
    )
