"""Each quantile fitted on its own, as in the paper."""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import MEDIAN, Calibration, Screen
from dqlm.engines.filter import FilterState, with_spread
from dqlm.engines.mixture import from_draws, scores
from dqlm.engines.posterior import Estimate
from dqlm.engines.prediction import Predictor, normal_predictions, sd_over_sigma
from dqlm.engines.solve import Engine, solve
from dqlm.engines.space import Problem
from dqlm.engines.tuning import Hyperparameters, Unknowns, tune
from dqlm.scores import pinball
from dqlm.spec.system import ScalePrior, System

_FACTORS = np.array([1.0, 1 / 16, 1 / 4, 4.0, 16.0])
"""What a quantile may multiply the median's calibrated variances by."""
_ERRORS = 2.0
"""The standard errors by which a factor must lower the one-step pinball loss."""


def _supported_W(system: System, problem: Problem) -> Floats:
    """The problem's W, unless another factor on its calibrated part predicts clearly better."""
    free = np.zeros(system.size, dtype=bool)
    for variance in system.evolution.variances:
        free[variance.states] = not variance.half_cauchy
    W = problem.space.W * _FACTORS[:, None, None] ** np.diag(free)
    lanes = problem.select(np.zeros(len(W), dtype=np.int64))
    filtered = filtering.run(replace(lanes, space=replace(problem.space, W=W)))
    losses = pinball(problem.y, filtered.mean, problem.tau[0])
    gains = (losses[0] - losses)[:, np.isfinite(losses[0])][:, system.size :]
    if gains.shape[1] < 10:
        return W[0]
    margin = gains.mean(axis=1) - _ERRORS * gains.std(axis=1) / np.sqrt(gains.shape[1])
    return W[margin.argmax()]


def fit_separately(
    engine: Engine,
    system: System,
    y: Floats,
    taus: Floats,
    screened: Screen,
    calibration: Calibration | None,
) -> tuple[list[Estimate], Predictor]:
    tame, stated = screened.for_tuning(y), system.scale
    sigmas: list[float | None] = [stated if isinstance(stated, float) else None] * len(taus)
    free_W, median, noise, spread = None, None, filtering.CONSTANT, np.ones(len(y))
    if calibration is not None:
        free_W, noise = calibration.settings.W[0], calibration.settings.noise
        if stated is None:
            sigmas = calibration.sigma(taus).tolist()
        if calibration.moving:  # One-step results may use only the past.
            calibrated = replace(calibration.settings, sigma=calibration.sigma(MEDIAN))
            problem = calibrated.problem(system, screened.for_filtering(y), 0.5)
            filtered = filtering.run(problem, noise)
            median, spread = FilterState.after(problem, filtered, noise), filtered.spread[0]

    chosen = []
    for tau, sigma in zip(taus, sigmas, strict=True):
        settings = tune(Unknowns(system, screened.size, sigma, free_W), tame, tau)
        if system.evolution.has_free and tau != 0.5:
            problem = with_spread(settings.problem(system, tame, tau), noise, spread)
            settings = replace(settings, W=_supported_W(system, problem)[None])
        chosen.append(settings)
    settings = Hyperparameters(
        np.hstack([s.sigma for s in chosen]), np.vstack([s.W for s in chosen])
    )
    plain, start = settings.problem(system, y, taus), screened.for_filtering(y)
    problem = with_spread(plain, noise, spread)
    filtered = filtering.run(replace(problem, y=start[None]))
    scale = stated if isinstance(stated, ScalePrior) else None
    estimates = solve(engine, problem, filtered, system.evolution, scale)

    ratio = sd_over_sigma(taus, calibrated=stated is None)
    sd, offset = ratio * settings.sigma, scores(taus)
    if stated is None:  # At a calibrated σ, f is a quantile of the usual one-step errors already.
        offset *= np.sqrt(
            1 + np.median((filtered.variance / spread**2)[:, ~np.isnan(y)], 1) / sd**2
        )
    predictor = Predictor(median, FilterState.after(plain, filtered), sd, offset)
    if engine.method == "mcmc":
        first, last = from_draws(system, plain, estimates, (ratio, offset))
        given = spread, noise.gain(spread)
        _, one_step, log_scores = first.advance(system.design, start, given, scores(taus))
        predictor = replace(predictor, own=last)
        if last.m.shape[1] > 1:  # Otherwise only the states were sampled, and EP's is closer.
            estimates = [
                replace(estimate, log_score=score, evidence=float(score.sum()))
                for estimate, score in zip(estimates, log_scores, strict=True)
            ]
    else:
        predicted = normal_predictions(
            offset, filtered.mean, filtered.variance, np.outer(sd, spread)
        )
        one_step = predicted.quantiles(scores(taus))
    return [replace(e, one_step=row) for e, row in zip(estimates, one_step, strict=True)], predictor
