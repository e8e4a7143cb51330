"""Each quantile fitted on its own, as in the paper."""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import MEDIAN, Calibration, RoughFit
from dqlm.engines.error_law import ErrorLaw
from dqlm.engines.filter import Filtered, FilterState, with_spread
from dqlm.engines.gaussian_sum import from_draws
from dqlm.engines.mixture import scores
from dqlm.engines.posterior import Estimate
from dqlm.engines.prediction import CENTRAL, OneStep, Predictor, normal_predictions, sd_over_sigma
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.sandwich import sandwich
from dqlm.engines.shrinkage import shrunk
from dqlm.engines.solve import Engine, solve
from dqlm.engines.space import Problem
from dqlm.engines.tuning import Hyperparameters, Unknowns, tune
from dqlm.scores import pinball
from dqlm.spec.system import System

_FACTORS = np.array([1.0, 1 / 16, 1 / 4, 4.0, 16.0])
"""What a quantile may multiply the median's calibrated variances by."""


def _supported_W(system: System, problem: Problem, errors: float) -> Floats:
    """The problem's W, unless another factor on its calibrated part predicts clearly better."""
    free = np.zeros(system.size, dtype=bool)
    for variance in system.evolution.variances:
        free[variance.states] = not variance.half_cauchy
    W = problem.space.W * _FACTORS[:, None, None] ** np.diag(free)
    lanes = problem.select(np.zeros(len(W), dtype=np.int64))
    filtered = filtering.run(replace(lanes, space=replace(problem.space, W=W)))
    losses = pinball(problem.y, filtered.mean, problem.tau[0])
    gains = (losses[0] - losses)[:, np.isfinite(losses[0])][:, system.size :]
    if gains.shape[1] < 10 or errors == np.inf:
        return W[0]
    margin = gains.mean(axis=1) - errors * gains.std(axis=1) / np.sqrt(gains.shape[1])
    return W[margin.argmax()]


def _shrunk_lanes(problem: Problem, clean: Floats, system: System) -> Problem:
    """Each quantile keeps its own coefficients: one may matter in a tail alone."""
    spaces = []
    for n in range(len(problem.tau)):
        lane = replace(problem.select(n), y=clean[None])
        for _ in range(2):
            lane = shrunk(lane, system.evolution.horseshoes)
        spaces.append(lane.space)
    C0, W = np.vstack([each.C0 for each in spaces]), np.vstack([each.W for each in spaces])
    return replace(problem, space=replace(problem.space, C0=C0, W=W))


def _extended_noise(estimates: list[Estimate], skewness: Floats) -> tuple[Floats, list[Estimate]]:
    """The noise's sd over σ at this γ, which the filters go on with. Also the estimates, with each
    draw of σ changed so that it gives the same sd there."""
    from dqlm.distributions import ExAL

    ratio = ExAL([each.tau for each in estimates], gamma=skewness).std()
    held = []
    for each, own in zip(estimates, ratio, strict=True):
        if isinstance(drawn := each.posterior, SampledPosterior) and drawn.skewness is not None:
            sd = ExAL(each.tau, gamma=drawn.skewness[..., None]).std()
            each = replace(each, posterior=replace(drawn, sigma=drawn.sigma * sd / own))
        held.append(each)
    return ratio, held


def _rescaled(
    estimates: list[Estimate], problem: Problem, system: System, calibration: Calibration
) -> list[Estimate]:
    if calibration.slopes is None and not len(calibration.correlations):
        return estimates
    constant = np.union1d(system.levels, system.regressors)
    noise = calibration.sizes, calibration.correlations
    return [
        replace(each, posterior=sandwich(each.posterior, problem.select(n), constant, *noise))
        for n, each in enumerate(estimates)
    ]


def _error_law(
    y: Floats, filtered: Filtered, sd: Floats, spread: Floats, offset: Floats, taus: Floats
) -> ErrorLaw:
    """From the errors of the lane that is nearest the median."""
    predicted = normal_predictions(offset, filtered.mean, filtered.variance, np.outer(sd, spread))
    centre, low, high = predicted.lane(int(np.abs(taus - 0.5).argmin())).quantiles(CENTRAL)
    z = scores(taus)
    width = (high - low) / 2
    return ErrorLaw.of((y - centre) / width, z, (predicted.quantiles(z) - centre) / width)


def fit_separately(
    engine: Engine,
    system: System,
    y: Floats,
    taus: Floats,
    rough: RoughFit,
    calibration: Calibration | None,
) -> tuple[list[Estimate], Predictor, OneStep]:
    clean = rough.for_tuning(y)
    stated = system.scale
    sigmas: list[float | None] = [stated if isinstance(stated, float) else None] * len(taus)
    free_W = None
    median = None
    volatility = filtering.CONSTANT
    spread = np.ones(1)
    if calibration is not None:
        free_W = calibration.tuned.W[0]
        volatility = calibration.tuned.volatility
        if stated is None:
            sigmas = calibration.sigma(taus).tolist()
        if calibration.moving:  # One-step results may use only the past.
            calibrated = replace(calibration.tuned, sigma=calibration.sigma(MEDIAN))
            problem = calibrated.problem(system, rough.for_filtering(y), 0.5)
            filtered = filtering.run(problem, volatility)
            median = FilterState.after(problem, filtered, volatility)
            spread = filtered.spread[0]

    chosen = []
    for tau, sigma in zip(taus, sigmas, strict=True):
        unknowns = Unknowns(
            system, rough.sigma, sigma, free_W, skewed_at=tau if system.extended else None
        )
        tuned = tune(unknowns, clean, tau, engine.settings)
        if system.evolution.has_free and tau != 0.5:
            problem = with_spread(tuned.problem(system, clean, tau), volatility, spread)
            tuned = replace(
                tuned,
                W=_supported_W(system, problem, engine.settings.own_evolution_errors)[None],
            )
        chosen.append(tuned)
    tuned = Hyperparameters(np.hstack([s.sigma for s in chosen]), np.vstack([s.W for s in chosen]))
    if system.extended:
        tuned = replace(tuned, skewness=np.ravel([each.skewness for each in chosen]))
    plain = tuned.problem(system, y, taus)
    start = rough.for_filtering(y)
    if system.evolution.horseshoes:
        plain = _shrunk_lanes(plain, clean, system)
    problem = with_spread(plain, volatility, spread)
    filtered = filtering.run(replace(problem, y=start[None]))
    estimates = solve(engine, rough.for_smoothing(problem, system), filtered, system)

    ratio = sd_over_sigma(taus, calibrated=stated is None)
    for_filters = estimates
    if tuned.skewness is not None:
        ratio, for_filters = _extended_noise(estimates, tuned.skewness)
    sd = ratio * tuned.sigma
    offset = scores(taus)
    if stated is None:  # At a calibrated σ, f is a quantile of the usual one-step errors already.
        offset *= np.sqrt(
            1 + np.median((filtered.variance / spread**2)[:, ~np.isnan(y)], 1) / sd**2
        )
    predictor = Predictor(median, FilterState.after(plain, filtered), sd, offset)
    is_drawn = isinstance(estimates[0].posterior, SampledPosterior)
    if is_drawn:
        first, last = from_draws(system, plain, for_filters, (ratio, offset))
        spread = np.broadcast_to(spread, len(y))
        given = spread, volatility.gain(spread)
        _, one_step, log_scores = first.advance(system.design, start, given, scores(taus))

        def at(z: Floats) -> Floats:
            return first.advance(system.design, start, given, z)[1]

        predictor = replace(predictor, own=last)
        if last.m.shape[1] > 1:  # Otherwise only the states were sampled, and EP's is closer.
            estimates = [
                replace(estimate, log_score=score, evidence=float(score.sum()))
                for estimate, score in zip(estimates, log_scores, strict=True)
            ]
    else:
        noise = np.outer(sd, spread)
        at = normal_predictions(offset, filtered.mean, filtered.variance, noise).quantiles
        one_step = at(scores(taus))
    if not is_drawn:  # Its errors are those of other filters.
        predictor = replace(predictor, law=_error_law(start, filtered, sd, spread, offset, taus))
    if stated is None and calibration is not None and not engine.filters_only:
        estimates = _rescaled(estimates, problem, system, calibration)
    estimates = [replace(e, one_step=row) for e, row in zip(estimates, one_step, strict=True)]
    return estimates, predictor, at
