"""From a compiled model to each quantile's estimate, by one law or by the paper's for each."""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Bools, Floats, central
from dqlm.engines.calibration import RoughFit, calibrate_shrunk, fit_roughly
from dqlm.engines.inference import Inference
from dqlm.engines.latent import propagation
from dqlm.engines.latent.filter import LatentFilter
from dqlm.engines.latent.laws import FlexibleLaw, LaplaceLaw, bent
from dqlm.engines.latent.model import Decoded, LatentProblem, Shape
from dqlm.engines.latent.observations import Exact, Linked, Observations
from dqlm.engines.latent.posterior import LatentDraws, LatentPosterior
from dqlm.engines.latent.propagation import Approximation, Drawn
from dqlm.engines.latent.sampler import sample
from dqlm.engines.latent.tails import KNOTS, Tails
from dqlm.engines.learning import learn, with_values
from dqlm.engines.mixture import scores
from dqlm.engines.posterior import Estimate, unsettled
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.shifts import with_level_shifts
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.spec.compiler import Compiled
from dqlm.spec.model_spec import ModelSpec, has_jumps, quantile_levels
from dqlm.spec.system import System

RATE_LAW = FlexibleLaw(size=0.5, shape_sd=0.1)
"""For a rate on the link's scale, where sampling noise leaves the law's shape hard to see."""
RATE_SIZE = 0.15
"""What stands for σ in the priors on a rate's W."""
_SHAPE_SD = 0.5
_UNSETTLED = 0.3


def value_law(sigma: float) -> FlexibleLaw:
    """For the values themselves, given the median's rough σ, which is 0.4 of a normal's sd."""
    return FlexibleLaw(5 * sigma, _SHAPE_SD)


def has_one_law(spec: ModelSpec, system: System, engine: Engine) -> bool:
    """Whether this engine fits the model. A family and censored values have no other."""
    if spec.family or spec.censored:
        what = "a family" if spec.family else "censored values"
        if engine.method == "bayes-linear":
            raise InputError(f"method='bayes-linear' cannot fit {what}. Use 'ep' or 'mcmc'.")
        if system.layout.trend is None:
            raise InputError(f"A model with {what} needs a Trend, if only Trend(evolution=0).")
        return True
    is_plain = system.scale is None and system.layout.trend is not None and not has_jumps(spec)
    return bool(spec.joint and is_plain and engine.method != "bayes-linear")


def observations_of(compiled: Compiled, censored: Bools | None = None) -> Observations:
    spec = compiled.spec
    response = compiled.response
    divisor = compiled.system.window.divisor
    if spec.family is None:
        return Exact(response.values[None], None if censored is None else censored[None])
    y = np.where(np.isnan(response.values), np.nan, compiled.series.values)
    divisor = np.ones(len(y)) if divisor is None else np.nan_to_num(divisor, nan=np.nanmax(divisor))
    return Linked(y[None], spec.family, divisor[None], spec.per, response.centre, response.support)


def _with_shifts(system: System, y: Floats, observations: Observations) -> System:
    """They are found with G's learned entries held. A censored value shows none."""
    if isinstance(observations, Exact) and observations.censored is not None:
        y = np.where(observations.censored[0], np.nan, y)
    sd = 0.0
    if not observations.parameters:  # Otherwise the noise's size is yet to be learned.
        sd = float(np.nanmedian(observations.rough(())[1])) ** 0.5
    held = replace(system, evolution=replace(system.evolution, learned=None))
    return replace(system, design=with_level_shifts(held, y, robust=False, sampling_sd=sd).design)


def fit_latent(
    engine: Engine, compiled: Compiled, censored: Bools | None
) -> tuple[System, Inference]:
    """The system has G's learned entries at their posterior means."""
    spec = compiled.spec
    system = compiled.system
    y = compiled.response.values
    taus = quantile_levels(spec)
    observations = observations_of(compiled, censored)
    if engine.method == "mcmc":
        engine.sampling.check_memory(3, len(y), system.size)
    if system.evolution.learned:
        system = learn(system, y, 0.5, engine.settings)[0]
    system = _with_shifts(system, y, observations)
    rough = fit_roughly(system, y, engine.settings)
    if system.evolution.horseshoes:
        system = calibrate_shrunk(system, y, rough, engine.settings)[0]
    is_joint = spec.joint is not False and system.scale is None
    whole = y if is_joint and not (spec.family or spec.censored) else None
    if isinstance(observations, Exact):
        observations = replace(observations, y=rough.for_tuning(y)[None])
        law = value_law(rough.sigma)
        size = rough.sigma
    else:
        law, size = RATE_LAW, RATE_SIZE
        rough = RoughFit(size, *np.zeros((2, len(y)), dtype=bool))
    if is_joint:
        shape = Shape.of(system) if spec.joint else None
        shape = shape if shape and (shape.C0.any() or shape.W.any()) else None
        problem = LatentProblem(system, observations, law, size, shape)
        fits = {taus: _fit(engine, problem, taus, whole)}
    else:
        laws = (LaplaceLaw(tau, 2 * law.size, system.scale) for tau in taus)
        problems = {(own.tau,): LatentProblem(system, observations, own, size) for own in laws}
        fits = {own: _fit(engine, problem, own, None) for own, problem in problems.items()}
    estimates = [estimate for fit in fits.values() for estimate in fit[1]]

    # The law of the central quantile forecasts them all.
    system, _, first, last = next(fit for own, fit in fits.items() if central(taus) in own)
    _, moments, log_score = first.advance(system.design, observations)
    if whole is not None:
        knots = first.quantiles(observations, moments, scores(KNOTS)).T
        last = replace(last, tails=Tails.of(rough.for_filtering(whole), knots))
    one_step = last.quantiles(observations, moments, scores(np.array(taus)))
    scored = (
        replace(each, one_step=row, log_score=log_score, evidence=float(log_score.sum()))
        for each, row in zip(estimates, one_step.T, strict=True)
    )
    last = replace(last, taus=np.array(taus))
    return system, Inference(engine, tuple(scored), is_joint, rough, None, latent=last)


def _fit(
    engine: Engine, problem: LatentProblem, taus: tuple[float, ...], whole: Floats | None
) -> tuple[System, list[Estimate], LatentFilter, LatentFilter]:
    """The estimates lack their one-step results. The filters are before and after the data.

    `whole` has the values with the wild ones left in, if the law takes its tails from them.
    """
    approximation = Approximation.of(problem)
    is_chain = engine.method == "mcmc"
    if is_chain:
        own = problem.law.tau if isinstance(problem.law, LaplaceLaw) else 0.5
        drawn = sample(approximation, engine.sampling, engine.sampling.seeds(own, 0))
        left_out = None
    else:
        drawn, left_out = propagation.draw(approximation)
    gap = approximation.base.gap
    warnings = (unsettled(gap),) if gap > _UNSETTLED and not is_chain else ()
    lead = drawn.x.shape[:2]
    decoded = problem.decode(drawn.x.reshape(lead[0] * lead[1], -1))
    values = decoded.likelihood.values.reshape(*lead, -1)
    system, learned = _learned(problem, decoded, lead)
    first, last = _filters(approximation, decoded, drawn, taus)
    states = drawn.states
    if engine.method == "filter":
        states = first.draws(system.design, problem.observations, lead[1])

    processes = []
    for n, space in enumerate(decoded.spaces):
        W = space.next_W(last.C[n][None])
        W = np.broadcast_to(W, (lead[0] * lead[1], *W.shape[1:])).reshape(*lead, *W.shape[1:])
        design = space.design if n else system.design
        nothing = np.zeros((1, 1, 0))
        seed = np.random.SeedSequence(engine.sampling.seed if is_chain else 0, spawn_key=(n,))
        processes.append(SampledPosterior(design, states[n], nothing, W, nothing, (), seed))
    level = int(system.levels[0])
    draws = LatentDraws(
        tuple(processes), first.shared, level, problem.law, values, problem.observations, is_chain
    )
    draws = draws if whole is None else draws.with_tails(whole)
    scale = np.exp(values[..., :1])
    if moves := draws.paths[1:]:
        learned["skew"] = learned["skew"] + moves[1][..., -1]
        scale = scale * np.exp(bent(moves[0], values[..., -1:]))
    estimates = [
        Estimate(
            tau, LatentPosterior(draws, tau), np.zeros(0), np.zeros(0), 0.0, scale, processes[0].W,
            _left_out(draws, tau, left_out), warnings=warnings, learned=learned,
        )
        for tau in taus
    ]  # fmt: skip
    return system, estimates, first, last


def _learned(
    problem: LatentProblem, decoded: Decoded, lead: tuple[int, ...]
) -> tuple[System, dict[str, Floats]]:
    """The system at the means of G's learned entries, and the draws of all that has a name."""
    system = problem.system
    columns = decoded.likelihood.values.T.reshape(-1, *lead)
    learned = dict(zip(problem.law.names, columns[1:], strict=False))
    learned |= dict(zip(problem.observations.parameters, columns[3:], strict=False))
    if entries := system.evolution.learned:
        drawn = decoded.spaces[0].learned
        assert drawn is not None
        learned |= dict(zip(entries.names, drawn.T.reshape(-1, *lead), strict=True))
        system = with_values(system, entries, drawn.mean(axis=0))
    return system, learned


def _filters(
    approximation: Approximation, decoded: Decoded, drawn: Drawn, taus: tuple[float, ...]
) -> tuple[LatentFilter, LatentFilter]:
    """Before the data, and at the moments of the last step's draws."""
    problem = approximation.problem
    spaces = decoded.spaces
    shared = problem.shape.states if problem.shape else problem.system.levels
    m0, C0, W = (
        tuple(getattr(each, name).mean(axis=0) for each in spaces) for name in ("m0", "C0", "W")
    )
    # The law's mean values may lie off a ridge, as a gamma's shape and the rate's spread make one.
    at_mode = problem.decode(approximation.transport.mode[None]).likelihood.values
    discount = spaces[0].discount, spaces[0].ceiling
    first = LatentFilter(problem.law, at_mode, shared, m0, C0, W, *discount, np.array(taus))
    ends = [each[:, :, -1].reshape(len(decoded.log_prior), -1).copy() for each in drawn.states]
    if problem.shape:  # The filter has one h and one a, which a draw's own are measured from.
        level = int(np.searchsorted(shared, problem.system.levels[0]))
        h, a = (decoded.likelihood.values - at_mode).T[:2]
        ends[1][:, level] += h * (1 + at_mode[0, -1] * ends[1][:, level].mean())
        ends[2][:, level] += a
    C = tuple(np.atleast_2d(np.cov(end.T, ddof=0)) for end in ends)
    return first, replace(first, m=tuple(end.mean(axis=0) for end in ends), C=C)


def _left_out(draws: LatentDraws, tau: float, centre: Floats | None) -> Floats | None:
    """The quantile's moments, changed as much as the centre's are by leaving the value out."""
    if centre is None:
        return None
    path = LatentPosterior(draws, tau).path()
    own = draws.paths[0][0]
    change = centre - np.column_stack([own.mean(axis=0), own.var(axis=0)])
    return np.column_stack([path.mean + change[:, 0], path.variance + change[:, 1].clip(0)])
