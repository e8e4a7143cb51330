"""The fast engine for Student-t evolution, against a grid, a dense solution and the sampler."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fitting import paths, quiet_fit
from scipy import special, stats

import dqlm
from dqlm import HalfCauchy, Model, Normal, Seasonal, Trend
from dqlm.engines import ep
from dqlm.engines.gaussian import Smoother
from dqlm.engines.space import Problem, StateSpace
from dqlm.kernels.batch import VECTOR
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.model import fit_forecaster, make_engine
from dqlm.results.fit import results_of
from dqlm.series import as_series
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design

TAU, SIGMA = 0.3, 0.3
GRID = np.linspace(-6, 12, 361)


def stepped(steps=50):
    """It jumps by way of one value that could belong to either level."""
    y = 0.6 * np.random.default_rng(0).standard_normal(steps) + 4 * (np.arange(steps) > steps // 2)
    y[steps // 2], y[10] = 1.3, np.nan
    return y


def exact(y, sd, df):
    """The log evidence and the smoothed moments of a level that starts standard normal."""
    edges = np.arange(-len(GRID) + 0.5, len(GRID)) * (GRID[1] - GRID[0])
    places = np.arange(len(GRID))
    move = np.diff(stats.t.cdf(edges / sd, df))[np.subtract.outer(places, places) + len(GRID) - 1]
    errors = (y[:, None] - GRID) / SIGMA
    density = TAU * (1 - TAU) / SIGMA * np.exp(-np.maximum(TAU * errors, (TAU - 1) * errors))
    density = np.nan_to_num(density, nan=1.0)
    forward, backward = [stats.norm.pdf(GRID) * (GRID[1] - GRID[0])], [np.ones(len(GRID))]
    for early, late in zip(density, density[::-1], strict=True):
        forward.append(move @ forward[-1] * early)
        backward.append(move @ (backward[-1] * late))
    smoothed = np.array(forward[1:]) * backward[-2::-1] / forward[-1].sum()
    return np.log(forward[-1].sum()), smoothed @ GRID, smoothed @ GRID**2


def test_the_evidence_is_that_of_a_grid():
    y, one = stepped(), np.ones((1, 1, 1))
    sds, dfs = np.array([[0.1, 0.1, 0.3, 0.6], [1.5, 3.0, 2.0, 30.0]])
    design = Design(len(y), one[0], Sparse.of(one), np.zeros((0, 1)))
    stretch, W = np.ones((1, len(y), 2)), sds[:, None, None] ** 2
    space = StateSpace(design, 0 * one[0], one, W, stretch=stretch, group=np.ones(1))
    likelihood = AsymmetricLaplace(np.full(4, TAU))
    problem = Problem(space, y[None], likelihood, SIGMA * one[0], dfs[:, None])
    fits = ep.run(problem, np.zeros((1, len(y), 2)))
    assert not any(fit.mismatch for fit in fits)
    # A site settles on one of the two steps that the jump may fall on, which loses up to log 2.
    wanted = [exact(y, *each)[0] for each in zip(sds, dfs, strict=True)]
    assert [fit.evidence for fit in fits] == pytest.approx(wanted, abs=0.7)


def test_a_groups_signals_are_the_dense_evidences_derivatives():
    rng, steps, at = np.random.default_rng(1), 6, 3
    G, F = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 0.5]]), np.array([1.0, 0, 1])
    W = np.array([[0.5, 0.1, 0], [0.1, 0.2, 0], [0, 0, 0.3]])
    design = Design(steps, F[None], Sparse.of(G[None]), np.zeros((0, 3)))
    stretch, group = np.ones((1, steps, 2)), np.array([1, 1, 0])
    space = StateSpace(
        design, np.zeros((1, 3)), np.eye(3)[None], W[None], stretch=stretch, group=group
    )
    y = rng.normal(size=steps)
    core = Smoother(space, VECTOR)
    core.forward(VECTOR.pack(np.c_[np.ones(steps), y][None]))
    found = VECTOR.unpack(core.innovation_signals())[0, at, 1]

    def reach(start):
        """How the values follow what is added to the state at a step."""
        powers = (np.linalg.matrix_power(G, max(t - start, 0)) for t in range(steps))
        return np.array([F @ power * (t >= start) for t, power in enumerate(powers)])

    V = np.eye(steps) + reach(-1) @ reach(-1).T
    V += sum(reach(t) @ W @ reach(t).T for t in range(steps))
    Z = reach(at)[:, :2] @ np.linalg.cholesky(W[:2, :2])
    N, r = Z.T @ np.linalg.solve(V, Z), Z.T @ np.linalg.solve(V, y)
    assert found == pytest.approx([N.trace(), (N * N).sum(), r @ r, r @ N @ r])


def test_the_path_W_and_df_are_those_of_a_grid():
    y, scores, logs = stepped(), np.linspace(-3, 2, 11), np.linspace(-4.5, 0, 10)
    each = [[exact(y, np.exp(x), 1 + 4 * np.exp(1.3 * z)) for x in logs] for z in scores]
    evidence, first, second = (
        np.array([[own[n] for own in row] for row in each]) for n in range(3)
    )
    prior = logs - np.log1p(np.exp(2 * logs) / 0.25) - scores[:, None] ** 2 / 2
    weights = special.softmax(evidence + prior)
    mean = np.tensordot(weights, first, 2)
    sd = np.sqrt(np.tensordot(weights, second, 2) - mean**2)

    stated = {"evolution": HalfCauchy(0.5), "scale": SIGMA, "initial": Normal(0, 1)}
    fit = Model(Trend(), TAU, evolution_df="learn", **stated).fit(y)
    gaps = np.abs((paths(fit)[:, 0] - mean) / sd)
    assert gaps.mean() < 0.05
    assert gaps.max() < 0.2  # Beside the doubtful value. The draws' own error is about 0.04.
    assert fit.draws(TAU).std(axis=(0, 1)) == pytest.approx(sd, rel=0.15)
    assert np.log(fit.draws(TAU, "W")).mean() / 2 == pytest.approx(weights.sum(0) @ logs, abs=0.2)
    df = fit.parameters().set_index("parameter").loc["df[state]", "estimate"]
    assert df == pytest.approx(weights.sum(1) @ (1 + 4 * np.exp(1.3 * scores)), rel=0.15)
    assert fit.jumps().nlargest(1, "estimate")["time"].item() in (25, 26)


def test_joint_quantiles_with_a_season_and_a_vague_start_are_the_samplers(tmp_path):
    y = stepped(80) + np.sin(np.arange(80) * np.pi / 2)
    components = Trend(2, evolution=[0.01, 1e-4], evolution_df=2) + Seasonal(4, evolution=1e-4)
    model = Model(components, initial=Normal(0, 1e7))
    fit = model.fit(y)
    sampled = quiet_fit(model, y, method="mcmc", chains=16, thin=40)
    sd = np.array([sampled.draws(tau).std(axis=(0, 1)) for tau in fit.quantiles]).T
    assert np.abs((paths(fit) - paths(sampled)) / sd).max() < 0.15
    widths = [paths(own, "upper") - paths(own, "lower") for own in (fit, sampled)]
    assert widths[0] == pytest.approx(widths[1], rel=0.2)

    fit.save(tmp_path / "fit")
    forecast = fit.forecast(3).to_frame()
    pd.testing.assert_frame_equal(dqlm.Fit.load(tmp_path / "fit").forecast(3).to_frame(), forecast)
    alone = fit_forecaster(model, as_series(y), make_engine())[0]  # As panels and commands do
    assert np.array_equal(alone.model.predictor.own.m, results_of(fit).inference.predictor.own.m)


def test_a_calibrated_W_leaves_the_jump_to_the_tails():
    y = stepped(200)
    fit = Model(Trend(), 0.5, evolution_df=2).fit(y)
    steps = np.abs(np.diff(paths(fit)[:, 0]))
    assert steps[98:102].sum() > 3.5
    assert np.sqrt(fit.draws(0.5, "W")).mean() < 0.06


def test_unsettled_sites_cannot_take_the_weight(monkeypatch):
    """As happens on the Nile, with a small W and light tails."""
    run = ep.run

    def spoiled(problem, *settings, **named):
        fits = run(problem, *settings, **named)
        is_light = np.zeros(len(fits)) if problem.df is None else problem.df[:, 0] > 15
        pairs = zip(fits, is_light, strict=True)
        return [replace(fit, evidence=50.0, mismatch=100.0) if bad else fit for fit, bad in pairs]

    monkeypatch.setattr(ep, "run", spoiled)
    fit = Model(Trend(), 0.5, evolution_df="learn").fit(stepped())
    assert fit.parameters().set_index("parameter").loc["df[state]", "upper"] < 15


@pytest.mark.parametrize("joint", [None, False])
def test_a_wild_value_is_not_two_jumps(joint):
    y = stepped() + 1e9 * (np.arange(50) == 15)
    fit = Model(Trend(), 0.5, evolution_df=2, joint=joint).fit(y)
    assert np.abs(paths(fit)[:22]).max() < 1
    assert np.abs(paths(fit, "one_step")[20:]).max() < 6
