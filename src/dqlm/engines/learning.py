"""Autoregressive coefficients and decays, learned with σ and W from the filter's likelihood.

Their posterior means then go into G, so the engines and the forecasts see a stated model.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import fit_roughly
from dqlm.engines.importance import Transport, normalised, resampled
from dqlm.engines.marginal import Gaussian, Marginal, Sampled
from dqlm.engines.passes import Passes
from dqlm.engines.space import Problem
from dqlm.engines.tuning import Unknowns, least_sigma, maximise
from dqlm.settings import Settings
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import Inputs, compile_model
from dqlm.spec.components import Seasonal, Transfer, Trend
from dqlm.spec.learned import LearnedEntries
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.system import System
from dqlm.spec.terms import Structure, Term
from dqlm.spec.transforms import BoxCox

_POINTS = 512


@dataclass(frozen=True)
class Learning:
    """The posterior of the entries of G that an engine then held at their means."""

    draws: Mapping[str, Floats]
    """Each (1, draws)."""
    shifts: Floats
    """(entries, T, p): how far one sd of each independent direction moves the states."""

    def widened(self, marginal: Marginal, loadings: Floats, steps: slice) -> Marginal:
        """With the error that they add to z'θ, for loadings (1 or steps, n, p)."""
        added = ((self.shifts[:, steps, None] * loadings).sum(axis=3) ** 2).sum(axis=0)
        if isinstance(marginal, Gaussian):
            return Gaussian(marginal.mean, marginal.variance + added)
        noise = np.random.default_rng(0).standard_normal((*marginal.draws.shape[:2], 1, 1))
        return Sampled(marginal.draws + np.sqrt(added) * (noise - noise.mean()))


def with_values(system: System, entries: LearnedEntries, values: Floats) -> System:
    layout = entries.stated(system.layout, system.window, values)
    design = layout.design(system.window, [part.block for part in layout.parts])
    return replace(system, layout=layout, design=replace(design, shock=system.design.shock))


def with_decays(terms: list[Term], inputs: Inputs, transform: str | BoxCox | None) -> list[Term]:
    """For the automatic forecast: each unknown decay is learned beside a level and the inputs."""
    if not any(isinstance(term, Transfer) and term.decay is None for term in terms):
        return terms
    others = [term for term in terms if not isinstance(term, Automatic)]
    periods = [
        period for period in inputs.window.calendar.periods if 2 * period < len(inputs.series)
    ]
    seasons = [Seasonal(period, 1 + (period >= 4), name=f"{period}") for period in periods]
    spec = ModelSpec(Structure((Trend(), *seasons, *others)), transform=transform)
    compiled = compile_model(spec, replace(inputs, terms=[*(spec.components or ())], raw=None))
    system = learn(compiled.system, compiled.response.values, 0.5, Settings())[0]
    found = [part.component for part in system.layout.parts]
    decays = {term.column: term.decay for term in found if isinstance(term, Transfer)}
    return [replace(t, decay=decays[t.column]) if isinstance(t, Transfer) else t for t in terms]


def learn(system: System, y: Floats, tau: float, settings: Settings) -> tuple[System, Learning]:
    """The system at their posterior means, and with their scores' moments for a sampler."""
    entries = system.evolution.learned
    assert entries is not None
    count = len(entries.names)
    rough = fit_roughly(system, y, settings)
    unknowns = Unknowns(
        system, rough.sigma, system.scale if isinstance(system.scale, float) else None
    )
    clean = rough.for_tuning(y)
    floor = least_sigma(system)

    def problem_at(x: Floats) -> tuple[Problem, Floats]:
        tuned, log_prior = unknowns.decode(x[:, count:], floor)
        problem = tuned.problem(system, clean, tau)
        scores = x[:, :count]
        space = replace(problem.space, entries=entries.entries, learned=entries.values(scores))
        return replace(problem, space=space), log_prior - (scores**2).sum(axis=1) / 2

    def density(x: Floats) -> Floats:
        problem, log_prior = problem_at(x)
        return filtering.run(problem, record=False).evidence + log_prior

    starts = np.array([[*own, *rest] for own in entries.starts() for rest in unknowns.starts()])
    mode = maximise(density, starts)[0]
    x, proposal = Transport.around(density, mode, _POINTS).points(_POINTS)
    x = x[resampled(normalised(density(x) - proposal), 4 * _POINTS)]
    draws = entries.values(x[:, :count])
    centre = x.mean(axis=0)

    # σ and W move with the scores, as they do in the posterior.
    covariance = np.atleast_2d(np.cov(x.T)) + 1e-10 * np.eye(len(mode))
    directions = np.linalg.cholesky(covariance)[:, :count].T
    ends = problem_at(centre + np.vstack([directions, -directions]))[0]
    states = Passes(ends.space).states(ends.space, filtering.run(ends).sites)
    learning = Learning(
        dict(zip(entries.names, draws.T[:, None], strict=True)),
        (states[:count] - states[count:]) / 2,
    )
    known = entries._replace(scores=centre[:count], root=np.asarray(directions[:, :count].T))
    system = replace(system, evolution=replace(system.evolution, learned=known))
    return with_values(system, entries, draws.mean(axis=0)), learning
