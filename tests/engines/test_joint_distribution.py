"""Geweke's test that the sampler leaves the joint distribution of unknowns and data unchanged.

Each replicate draws the unknowns from the prior and the data from them, in plain NumPy, then runs
a few sweeps from there. Any function of the unknowns and the data must keep its mean. Restarting
makes the replicates independent, so the Monte Carlo errors are exact even under heavy tails.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import dqlm
from dqlm import HalfCauchy, InverseGamma, InverseWishart, Seasonal, Shock, Trend
from dqlm.engines import filter as filtering
from dqlm.engines import variates
from dqlm.engines.mcmc import Chains
from dqlm.engines.tuning import Hyperparameters
from dqlm.kernels.batch import Batch
from dqlm.kernels.lanes import LANES, WIDTH
from dqlm.series import as_series
from dqlm.spec.compiler import compile_model, gather

REPLICATES, SWEEPS, TAU = 12_000, 8, 0.3
PATTERN = np.array([0.0, 1.0, np.nan, 0.0, -1.0, 0.0, np.nan])
"""Which steps are missing. These values also make the working units the user's."""
STEPS, SEEN = len(PATTERN), ~np.isnan(PATTERN)
MOST_ERRORS = 4.5
"""Over about 2,000 statistics, chance passes this once in 70 seeds."""

S = np.array([[1.0, 0.4, -0.2], [0.4, 0.6, 0.1], [-0.2, 0.1, 0.8]])
FAMILIES = {
    "fixed W": (Trend(2), {"evolution": S[:2, :2]}),
    "singular W": (Trend() + Seasonal(3, form="dummy"), {"evolution": 0.4}),
    "held discount": (Trend(2), {"evolution": dqlm.Discount(0.8)}),
    "inverse Wishart": (Trend() + Seasonal(3), {"evolution": InverseWishart(5, S)}),
    "half-Cauchy": (Trend(), {"evolution": HalfCauchy(0.5)}),
    "half-Cauchy, shared": (Trend(2) + Seasonal(4) + Shock(3, 2.0), {"evolution": HalfCauchy(0.3)}),
    "two priors": (
        Trend(evolution=HalfCauchy(0.5)) + Seasonal(3, evolution=InverseWishart(4, S[:2, :2])),
        {},
    ),
    "Student-t": (Trend(2), {"evolution": InverseWishart(4, S[:2, :2]), "evolution_df": 3}),
    "Student-t, a component": (
        Trend(evolution=HalfCauchy(0.5), evolution_df=2.5) + Seasonal(3) + Shock(4, 1.0),
        {"evolution": 0.2, "scale": InverseGamma(3, 1)},
    ),
    "Student-t, two groups": (
        Trend(evolution=0.5, evolution_df=2.5) + Seasonal(3, evolution=dqlm.Discount(0.8)),
        {"evolution_df": 5},
    ),
    "inverse gamma": (Trend(), {"evolution": 0.3, "scale": InverseGamma(2, 1)}),
    "discounted scale": (
        Trend(),
        {"evolution": 0.3, "scale": dqlm.DiscountedScale(0.8, InverseGamma(6, 2))},
    ),
}


class Unknowns(NamedTuple):
    """Replicates first."""

    states: np.ndarray
    sigma: np.ndarray
    W: np.ndarray
    stretch: np.ndarray


def draw_sigma(scale, rng):
    if isinstance(scale, float):
        return np.full((REPLICATES, STEPS), scale)
    shape, discount = scale.shape, scale.discount
    precision, every = rng.gamma(shape, 1 / scale.scale, REPLICATES), []
    for seen in SEEN:
        if discount < 1 and seen:
            kept = rng.beta(discount * shape, (1 - discount) * shape, REPLICATES)
            precision, shape = precision * kept / discount, discount * shape + 1
        every.append(1 / precision)
    return np.column_stack(every)


def draw_prior(system, held, rng):
    evolution, p, design = system.evolution, system.size, system.design
    W = np.repeat(evolution.fixed[None], REPLICATES, axis=0)
    for variance in evolution.variances:
        sd = variance.half_cauchy * rng.standard_cauchy((REPLICATES, 1))
        W[:, variance.states, variance.states] = sd**2
    for block in evolution.wisharts:
        prior = stats.invwishart(block.df, block.scale)
        W[:, block.states[:, None], block.states] = prior.rvs(REPLICATES, random_state=rng)
    stretch, factor = np.ones((REPLICATES, STEPS, 0)), np.ones((REPLICATES, STEPS, p))
    for tail in evolution.jumps:
        weight = tail.df / rng.chisquare(tail.df, (REPLICATES, STEPS, 1))
        stretch, factor[..., tail.states] = np.dstack([stretch, weight]), np.sqrt(weight)
    state, states = rng.multivariate_normal(system.m0, system.C0, REPLICATES), []
    for t in range(STEPS):
        if t == 0 or held.any():
            values, vectors = np.linalg.eigh(W + held[t])
        normal = np.sqrt(np.maximum(values, 0)) * rng.standard_normal(state.shape)
        state = state @ design.transition(t).T
        state += factor[:, t] * np.einsum("rij,rj->ri", vectors, normal)
        if len(design.shock):
            state += np.sqrt(design.shock[t]) * rng.standard_normal(state.shape)
        states.append(state)
    return Unknowns(np.stack(states, axis=1), draw_sigma(system.scale, rng), W, stretch)


def sweep_from(start, y, problem, system, rng):
    batch = Batch(0, WIDTH, LANES)
    scale = None if isinstance(system.scale, float) else system.scale
    chains = Chains(problem, system.evolution, scale, y[:1], batch, rng.spawn(WIDTH))
    path, rows = start.states @ system.design.F[0], np.array([-1] * (SWEEPS - 1) + [0])
    end = Unknowns(*(np.empty_like(values) for values in start))
    stretch = batch.unpack(chains.dynamics.stretch)[..., 1:]
    sigma, W = batch.unpack(chains.chain.sigma), batch.unpack(chains.dynamics.W)
    data, current = batch.unpack(chains.chain.y), batch.unpack(chains.draw.path)
    states = batch.unpack(chains.kept.states)[:, 0]
    for lanes in np.arange(REPLICATES).reshape(-1, WIDTH):
        data[:], current[:], W[:] = y[lanes], path[lanes], start.W[lanes]
        if stretch.size:
            stretch[:] = start.stretch[lanes]
        chains.sweep(rows)
        end.states[lanes], end.sigma[lanes], end.W[lanes] = states, sigma, W
        if stretch.size:
            end.stretch[lanes] = stretch
    return end


def statistics(unknowns, y, system, held):
    """Bounded functions of each unknown, and of the ways in which they depend on each other."""
    states, sigma, W, stretch = unknowns
    moving, G = system.evolution.moving, system.design.transition(0)
    residuals = ((y - states @ system.design.F[0]) / sigma)[:, SEEN]
    variances = np.diagonal(W[:, None] + held[1:STEPS], axis1=2, axis2=3).copy()
    for n, tail in enumerate(system.evolution.jumps):
        variances[..., tail.states] *= stretch[:, 1:, n, None]
    steps = (states[:, 1:] - states[:, :-1] @ G.T)[..., moving] / np.sqrt(variances[..., moving])
    sds = np.sqrt(np.diagonal(W + held[0], axis1=1, axis2=2)[:, moving])
    correlations = W[:, moving[:, None], moving] / sds[:, None] / sds[..., None]
    sizes = [np.abs(residuals) / 4, np.abs(steps), stretch, sigma, sigma[:, 1:] / sigma[:, :-1]]
    pooled = [np.tanh(size).mean(axis=1) for size in sizes]
    columns = [states / 2, states**2 / 4, residuals / 4, np.log(sds), correlations, correlations**2]
    columns += [*sizes, *pooled, (steps * np.roll(steps, 1, axis=2)).mean(axis=1)]
    return np.tanh(np.hstack([column.reshape(REPLICATES, -1) for column in columns]))


@pytest.mark.parametrize("family", FAMILIES)
def test_sweeps_keep_the_joint_distribution(family, monkeypatch):
    components, stated = FAMILIES[family]
    defaults = {"scale": 0.4, "initial": dqlm.Normal(0.3, 0.8)}
    model = dqlm.Model(components, TAU, **(defaults | stated))
    system, rng = (
        compile_model(model, gather(model, as_series(PATTERN))).system,
        np.random.default_rng(1),
    )
    problem = Hyperparameters(np.array([0.4]), system.evolution.fixed[None]).problem(
        system, PATTERN, TAU
    )
    space = filtering.hold(problem, system.evolution.held)
    problem = replace(problem, space=space)
    held = np.zeros((STEPS, system.size, system.size)) if space.held is None else space.held[0]
    monkeypatch.setattr(variates, "_MOST_SWEEPS", SWEEPS)  # Draw only the variates that are used.

    start = draw_prior(system, held, rng)
    above, below = rng.standard_exponential((2, REPLICATES, STEPS))
    noise = start.sigma * (above / TAU - below / (1 - TAU))
    y = np.where(SEEN, start.states @ system.design.F[0] + noise, np.nan)
    end = sweep_from(start, y, problem, system, rng)

    change = statistics(end, y, system, held) - statistics(start, y, system, held)
    change = change[:, change.std(axis=0) > 1e-9]
    errors = change.mean(axis=0) / change.std(axis=0) * np.sqrt(REPLICATES)
    assert np.isfinite(end.states).all()
    assert np.abs(errors).max() < MOST_ERRORS
    # A sampler that stood still would pass the above.
    for before, after in zip(start, end, strict=True):
        assert (before != after)[:, np.ptp(before, axis=0) > 0].all()
