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
from dqlm.engines.solve import Engine
from dqlm.engines.tuning import least_sigma
from dqlm.errors import InputError
from dqlm.spec.system import ScalePrior, System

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
    needs_sampler = {
        "Student-t evolution (evolution_df)": bool(system.evolution.jumps),
        "a DiscountedScale": isinstance(system.scale, ScalePrior) and system.scale.discount < 1,
        "a discount recomputed in each sweep": method == "ep" and system.evolution.per_sweep.any(),
    }
    if method == "bayes-linear" and (system.extended or system.evolution.horseshoes):
        feature = "likelihood='exal'" if system.extended else "shrinkage"
        raise InputError(f"method='bayes-linear' cannot fit {feature}. Use 'ep' or 'mcmc'.")
    for feature, present in needs_sampler.items():
        if present and method != "mcmc":
            raise InputError(f"method={method!r} cannot fit {feature}. Use method='mcmc'.")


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
        "a scale that is fixed or left out": isinstance(system.scale, ScalePrior),
        "the asymmetric Laplace likelihood": system.extended,
        "a method other than 'bayes-linear'": method == "bayes-linear",
    }
    for need, lacking in obstacles.items():
        if lacking and joint:
            raise InputError(f"Joint quantiles need {need}. Leave out joint=True.")
    return system.scale is None and not any(obstacles.values()) if joint is None else joint


def learn_structure(
    engine: Engine, system: System, y: Floats, quantiles: tuple[float, ...]
) -> tuple[Engine, System, Learning | None]:
    """Settle what the components leave to learn, as far as the engine will not sample it.

    Beside a calibrated σ, the entries of G are calibrated too: found at the median, and held.
    """
    learning, evolution = None, system.evolution
    if evolution.learned:
        tau = 0.5 if system.scale is None else central(quantiles)
        system, learning = learn(system, y, tau, engine.settings)
        evolution = system.evolution
        if engine.method == "mcmc" and system.scale is not None:
            learning = None
        else:
            evolution = replace(evolution, learned=None)
    if any(jump.is_learned for jump in evolution.jumps):
        # A W that was calibrated for normal innovations would leave no room for a jump.
        size = 2 * fit_roughly(system, y, engine.settings).sigma
        priors = (
            v._replace(half_cauchy=v.half_cauchy or size * v.usual[0]) for v in evolution.variances
        )
        evolution = replace(evolution, variances=list(priors))
        if engine.method == "ep":  # No Gaussian site stands for a jump that may or may not be.
            engine = replace(
                engine, method="mcmc", sampling=replace(engine.sampling, seed=0, thin=3)
            )
    return engine, replace(system, evolution=evolution), learning


def infer(
    engine: Engine, system: System, y: Floats, quantiles: tuple[float, ...], joint: bool | None
) -> Inference:
    _refuse_what_cannot_be_fitted(engine.method, system)
    _refuse_lost_digits(system)
    joint, taus = _is_joint(joint, engine.method, system), np.array(quantiles)
    if engine.method == "mcmc":
        engine.sampling.check_memory(len(taus) + joint, len(y), system.size)
    settled = isinstance(system.scale, float) and not joint
    settled &= not (system.evolution.has_free or system.evolution.has_prior or system.extended)
    rough = (fit_opening_roughly if settled else fit_roughly)(system, y, engine.settings)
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
    return Inference(engine, tuple(estimates), joint, rough, calibration, predictor)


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
        _, predictor, one_step = fit(replace(engine, smooth=False), MEDIAN)
    centre, width = centre_and_width(one_step(CENTRAL), predictor.noise_sd[0])
    errors, slopes = (y - centre) / width, calibration.slopes if calibration else None
    chosen = choose_departures(system, slopes, rough.for_tuning(errors), taus, engine.settings)
    predictor, departed = with_departures(predictor, chosen, errors, rough, engine.settings)
    rows = zip(estimates, centre + width * departed.mean, strict=True)
    return [replace(estimate, one_step=row) for estimate, row in rows], predictor
