"""From a system and its values to each quantile's estimate, by the engine that was asked for."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats, central
from dqlm.engines.bayes_linear import fit_bayes_linear
from dqlm.engines.calibration import (
    MEDIAN,
    Calibration,
    RoughFit,
    calibrate_shrunk,
    fit_opening_roughly,
    fit_roughly,
)
from dqlm.engines.joint.departures import choose_departures, with_departures
from dqlm.engines.joint.fitting import fit_jointly
from dqlm.engines.latent.filter import LatentFilter
from dqlm.engines.learning import Learning, learn
from dqlm.engines.posterior import Estimate
from dqlm.engines.prediction import CENTRAL, OneStep, Predictor, centre_and_width
from dqlm.engines.separate import fit_separately
from dqlm.engines.shifts import with_level_shifts
from dqlm.engines.solve import Engine
from dqlm.engines.tuning import least_sigma
from dqlm.errors import InputError
from dqlm.spec.system import System

METHODS = ("ep", "mcmc", "filter", "bayes-linear")


@dataclass(frozen=True)
class Inference:
    engine: Engine
    estimates: tuple[Estimate, ...]
    joint: bool
    rough: RoughFit
    calibration: Calibration | None
    predictor: Predictor | None = None
    """None in a fit from format 1, which keeps its forecaster beside it."""
    learning: Learning | None = None
    latent: LatentFilter | None = None
    """In place of the predictor, after a fit of one law."""


def _refuse_what_cannot_be_fitted(method: str, system: System) -> None:
    evolution = system.evolution
    prior = system.scale_prior
    for is_present, feature, methods in (
        (evolution.jumps, "Student-t evolution (evolution_df)", ("ep", "mcmc")),
        (system.extended, "likelihood='exal'", ("ep", "mcmc", "filter")),
        (evolution.horseshoes, "shrinkage", ("ep", "mcmc", "filter")),
        (prior and prior.discount < 1, "a DiscountedScale", ("mcmc",)),
        (
            evolution.per_sweep.any() and method == "ep",
            "a discount recomputed in each sweep",
            ("mcmc",),
        ),
    ):
        if is_present and method not in methods:
            remedy = "'ep' or 'mcmc'" if "ep" in methods else "method='mcmc'"
            raise InputError(f"method={method!r} cannot fit {feature}. Use {remedy}.")


def _refuse_lost_digits(system: System) -> None:
    """In working units a usual change is 1, and σ is seldom below a twentieth of that."""
    for name, x in system.window.columns.items():
        if 0 < 1000 * x.std() < abs(x.mean()) and least_sigma(system) > 0.05:
            raise InputError(
                f"{name!r} lies {abs(x.mean()) / x.std():.2g} standard deviations from zero, which "
                "leaves the arithmetic no digits. Subtract its mean."
            )
    sigma = system.scale if isinstance(system.scale, float) else 0.05
    stated = system.stated_initial or isinstance(system.scale, float)
    if stated and least_sigma(system, floor=0.0) > sigma:
        raise InputError(
            "The initial variance is over 1e13 times the noise's, which leaves the arithmetic no "
            "digits. State a smaller initial variance or a larger scale, or leave them out."
        )


def _is_joint(joint: bool | None, method: str, system: System) -> bool:
    obstacles = {
        "a Trend": system.layout.trend is None,
        "a scale that is fixed or left out": system.scale_prior is not None,
        "the asymmetric Laplace likelihood": system.extended,
        "a method other than 'bayes-linear'": method == "bayes-linear",
    }
    for need, lacking in obstacles.items():
        if lacking and joint:
            raise InputError(f"Joint quantiles need {need}. Leave out joint=True.")
    return system.scale is None and not any(obstacles.values()) if joint is None else joint


def _learn_entries(
    engine: Engine, system: System, y: Floats, quantiles: tuple[float, ...]
) -> tuple[System, Learning | None]:
    """Settle the unknown entries of G, unless the sampler will draw them.

    Beside a calibrated σ they are calibrated too: found at the median, and held.
    """
    if not system.evolution.learned:
        return system, None
    tau = 0.5 if system.scale is None else central(quantiles)
    system, learning = learn(system, y, tau, engine.settings)
    if engine.method == "mcmc" and system.scale is not None:
        return system, None
    return replace(system, evolution=replace(system.evolution, learned=None)), learning


def _with_priors_on_W(system: System, rough: RoughFit) -> System:
    """Calibration's priors. A W that was tuned for normal innovations leaves no room to jump."""
    variances = [
        each._replace(half_cauchy=each.half_cauchy or 2 * rough.sigma * each.usual[0])
        for each in system.evolution.variances
    ]
    return replace(system, evolution=replace(system.evolution, variances=variances))


def infer(
    engine: Engine, system: System, y: Floats, quantiles: tuple[float, ...], joint: bool | None
) -> tuple[System, Inference]:
    """The system that is returned has what was learned of its structure."""
    _refuse_what_cannot_be_fitted(engine.method, system)
    _refuse_lost_digits(system)
    joint = _is_joint(joint, engine.method, system)
    taus = np.array(quantiles)
    if engine.method == "mcmc":
        engine.sampling.check_memory(len(taus) + joint, len(y), system.size)
    system, learning = _learn_entries(engine, system, y, quantiles)
    if system.evolution.jumps:
        system = _with_priors_on_W(system, fit_roughly(system, y, engine.settings))
        engine = replace(engine, smooth=True)  # The forecast is made from the draws.
    structure = system = with_level_shifts(system, y)
    settled = isinstance(system.scale, float) and not joint
    settled &= not (system.evolution.has_free or system.evolution.has_prior or system.extended)
    if settled:
        rough = fit_opening_roughly(system, y, engine.settings)
    else:
        rough = fit_roughly(system, y, engine.settings, quantiles)
    calibration = None
    if engine.method != "bayes-linear" and (
        joint or system.scale is None or system.evolution.has_free
    ):
        system, calibration = calibrate_shrunk(system, y, rough, engine.settings)
    if joint:
        assert calibration is not None
        estimates, predictor = fit_jointly(engine, system, y, taus, rough, calibration)
    else:
        estimates, predictor = _separately(engine, system, y, taus, rough, calibration)
    inference = Inference(engine, tuple(estimates), joint, rough, calibration, predictor, learning)
    return structure, inference


def _separately(
    engine: Engine,
    system: System,
    y: Floats,
    taus: Floats,
    rough: RoughFit,
    calibration: Calibration | None,
) -> tuple[list[Estimate], Predictor]:
    """A separate path lies at the noise's quantile only if the model has a constant to put it
    there. Otherwise the paths all meet where F is zero, so the median predicts, with departures."""

    def fit(engine: Engine, taus: Floats) -> tuple[list[Estimate], Predictor, OneStep]:
        if engine.method == "bayes-linear":
            return fit_bayes_linear(system, y, taus, rough.sigma, engine.mixing_variance)
        return fit_separately(engine, system, y, taus, rough, calibration)

    estimates, predictor, one_step = fit(engine, taus)
    if system.has_constant:
        return estimates, predictor
    if not np.array_equal(taus, MEDIAN):
        _, predictor, one_step = fit(replace(engine, smooth=bool(system.evolution.jumps)), MEDIAN)
    centre, width = centre_and_width(one_step(CENTRAL), predictor.noise_sd[0])
    errors = (y - centre) / width
    slopes = calibration.slopes if calibration else None
    chosen = choose_departures(system, slopes, rough.for_tuning(errors), taus, engine.settings)
    predictor, departed = with_departures(predictor, chosen, errors, rough, engine.settings)
    rows = zip(estimates, centre + width * departed.mean, strict=True)
    return [replace(estimate, one_step=row) for estimate, row in rows], predictor
