"""Small models of one law, and draws from their priors in plain NumPy."""

from dataclasses import replace

import numpy as np

import dqlm
from dqlm.engines.latent.fitting import RATE_LAW, observations_of
from dqlm.engines.latent.laws import FlexibleLaw, LaplaceLaw, bent
from dqlm.engines.latent.model import LatentProblem, Shape
from dqlm.series import as_series
from dqlm.spec.compiler import compile_model, gather
from dqlm.spec.system import ScalePrior

CASES = "poisson", "binomial", "gamma", "poisson, AL", "joint", "poisson, joint"
TRIALS = 12.0


def problem_of(case, y):
    """Its priors are stated for η itself, so only `y`'s length reaches them."""
    family, steps = None if case == "joint" else case.split(",")[0], len(y)
    model = dqlm.Model(
        dqlm.Trend(evolution=dqlm.HalfCauchy(0.05)),
        family=family,
        initial=dqlm.Normal(-1 if family else 0, 0.25),
        exposure=family and "n",
    )
    series = as_series(np.arange(1.0, steps + 1) % 2 + 1, {"n": np.full(steps, TRIALS)})
    compiled = compile_model(model, gather(model, series))
    observations = replace(observations_of(compiled), y=y[None])
    law = RATE_LAW if family else FlexibleLaw(0.5, 0.4)
    if "AL" in case:
        law = LaplaceLaw(0.75, 1.0, ScalePrior(4.0, 0.4))
    shape = Shape.of(compiled.system) if "joint" in case else None
    return LatentProblem(compiled.system, observations, law, 0.15, shape)


def draw_unknowns(problem, count, rng):
    """They are independent beforehand, so each comes from a fine table of its own density."""
    grid, size = np.linspace(-12, 9, 8001), problem.starts().shape[1]
    columns = []
    for axis in np.eye(size):
        logs = problem.decode(np.outer(grid, axis)).log_prior
        cumulative = np.exp(logs - logs.max()).cumsum()
        columns.append(np.interp(rng.random(count), cumulative / cumulative[-1], grid))
    return np.column_stack(columns)


def draw_paths(problem, x, rng):
    """Each process's random walk, (processes, draws, T), and the likelihood given the unknowns."""
    spaces, likelihood, _ = problem.decode(x)
    paths = []
    for space in spaces:
        first = space.m0 + np.sqrt(space.C0[:, 0]) * rng.standard_normal((len(x), 1))
        steps = np.sqrt(space.W[:, 0]) * rng.standard_normal((len(x), space.design.steps))
        paths.append(first + steps.cumsum(axis=1))
    return np.array(paths), likelihood


def draw_effects(likelihood, paths, rng):
    """η, (draws, T), in working units."""
    return paths[0] + likelihood.effect(paths[1:]).draw(rng, paths[0].shape)


def quantile_paths(problem, x, paths, tau):
    values = problem.decode(x).likelihood.values
    h, a, b = values.T[:3, :, None]
    if len(paths) > 1:
        h, a = h + bent(paths[1], values[:, -1:]), a + paths[2]
    return paths[0] + np.exp(h) * problem.law.quantile(tau, a, b)
