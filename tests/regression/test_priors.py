"""The horseshoe and the extended asymmetric Laplace, in the sampler and the default engine."""

import numpy as np
import pandas as pd
import pytest
from fitting import paths, quiet_fit, wandering
from scipy import integrate, stats

import dqlm
from dqlm import InverseGamma, Model, Normal, Regression, Trend
from dqlm.distributions import AL, ExAL
from dqlm.engines import ep, variates
from dqlm.engines.horseshoe import prior_variances
from dqlm.engines.mcmc import Chains
from dqlm.engines.tuning import Hyperparameters
from dqlm.kernels.batch import Batch
from dqlm.kernels.extended_laplace import ExtendedLaplace
from dqlm.kernels.lanes import LANES, WIDTH
from dqlm.kernels.likelihood import tilt_each
from dqlm.scores import pinball
from dqlm.series import as_series
from dqlm.spec.compiler import compile_model, gather

HORSESHOE = Regression(static=True, shrinkage="horseshoe")
REPLICATES, SWEEPS = 8_000, 6
PATTERN = np.array([0.0, 1.0, np.nan, 0.0, -1.0, 0.0, 1.0])
COLUMNS = {"a": [1.0, -2, 0, 1, 3, -1, 0], "b": [0.0, 1, 1, 0, 1, 0, 1], "c": np.arange(7.0)}
FAMILIES = {
    "horseshoe": (HORSESHOE, {"scale": 0.1}),
    "horseshoe on movement": (Regression("a", "b", shrinkage="horseshoe"), {"scale": 0.05}),
    "extended": (None, {"likelihood": "exal", "scale": InverseGamma(3, 1)}),
    "extended, a fixed scale, an upper tail": (
        None,
        {"likelihood": "exal", "scale": 0.2, "quantiles": 0.9},
    ),
}


def from_prior(system, tau, rng):
    """The unknowns, in plain NumPy, with the data that follow from them."""
    count, steps = REPLICATES, len(PATTERN)
    first, W = (
        np.tile(np.diag(system.C0), (count, 1)),
        np.tile(np.diag(system.evolution.fixed), (count, 1)),
    )
    scales = [np.zeros((count, 0))]
    for each in system.evolution.horseshoes:
        scales.append(rng.standard_cauchy((count, len(each.states) + 1)) ** 2)
        variances = each.units**2 * scales[-1][:, :-1] * scales[-1][:, -1:]
        if each.of_movement:
            W[:, each.states] = variances * rng.standard_normal(variances.shape) ** 2
        else:
            first[:, each.states] = variances
    moves = np.sqrt(W)[:, None] * rng.standard_normal((count, steps, system.size))
    states = (system.m0 + np.sqrt(first) * rng.standard_normal(first.shape))[
        :, None
    ] + moves.cumsum(1)
    prior, (lower, upper) = system.scale, ExAL.gamma_range(tau)
    sigma = (
        prior + np.zeros(count)
        if isinstance(prior, float)
        else prior.scale / rng.gamma(prior.shape, size=count)
    )
    gamma = (lower + (upper - lower) * rng.beta(2, 2, count)) * system.extended
    # Yan and Kottas's own formulas
    p = (gamma < 0) + (tau - (gamma < 0)) / (2 * stats.norm.cdf(-abs(gamma)) * np.exp(gamma**2 / 2))
    noise = rng.standard_exponential((steps, count)) / p - rng.standard_exponential(
        (steps, count)
    ) / (1 - p)
    noise += abs(gamma) / ((gamma > 0) - p) * np.abs(rng.standard_normal((steps, count)))
    y = (states * system.design.F).sum(axis=2) + (sigma * noise).T + 0 * PATTERN
    return (
        {"states": states, "W": W, "scales": np.hstack(scales), "sigma": sigma, "gamma": gamma},
        first,
        y,
    )


def statistics(unknowns, y, system):
    states, W, scales, sigma, gamma = unknowns.values()
    errors = ((y - (states * system.design.F).sum(axis=2)) / sigma[:, None])[
        :, ~np.isnan(PATTERN)
    ] / 4
    moving = system.evolution.moving
    steps = np.diff(states, axis=1)[..., moving] / np.sqrt(W[:, None, moving])
    columns = [states, np.log(np.abs(states)) / 3, errors, np.abs(errors), np.abs(steps)]
    columns += [np.log(W[:, moving]) / 5, np.log(scales) / 4, sigma, gamma, np.abs(gamma)]
    columns += [gamma * np.tanh(errors).mean(axis=1), np.log(sigma) * gamma]
    shrunk = np.log(np.abs(states[:, 0, 1:]))
    columns += [shrunk * np.log(scales[:, : shrunk.shape[1]]) / 20]
    return np.tanh(np.hstack([column.reshape(REPLICATES, -1) for column in columns]))


@pytest.mark.parametrize("family", FAMILIES)
def test_sweeps_keep_the_joint_distribution(family, monkeypatch):
    """Geweke's test: a few sweeps from a draw of the prior must keep every function's mean."""
    regression, stated = FAMILIES[family]
    level = Trend(evolution=0.05, initial=Normal(0.3, 0.8))
    model = Model(level + regression if regression else level, **{"quantiles": 0.3} | stated)
    system = compile_model(model, gather(model, as_series(PATTERN, COLUMNS))).system
    (tau,), rng, diagonal = model.quantiles, np.random.default_rng(1), np.arange(system.size)
    start, first, y = from_prior(system, tau, rng)

    skewness = np.zeros(1) if system.extended else None
    tuned = Hyperparameters(np.ones(1), np.eye(system.size)[None], skewness=skewness)
    monkeypatch.setattr(variates, "_MOST_SWEEPS", SWEEPS)
    batch, scale = Batch(0, WIDTH, LANES), None if isinstance(system.scale, float) else system.scale
    problem = tuned.problem(system, PATTERN, tau)
    chains = Chains(problem, system.evolution, scale, y[:1], batch, rng.spawn(WIDTH))
    chain, draw = chains.chain, chains.draw
    data, path, sigma, scales, W, C0, states = map(
        batch.unpack,
        (
            chain.y,
            draw.path,
            chain.sigma,
            chain.scales,
            chains.dynamics.W,
            draw.initial.C,
            chains.kept.states,
        ),
    )
    gamma = batch.unpack(chain.likelihood.gamma) if system.extended else np.zeros((WIDTH, 1))
    end = {name: np.empty_like(values) for name, values in start.items()}
    for lanes in np.arange(REPLICATES).reshape(-1, WIDTH):
        data[:], path[:] = y[lanes], (start["states"][lanes] * system.design.F).sum(axis=2)
        sigma[:], gamma[:, 0] = start["sigma"][lanes, None], start["gamma"][lanes]
        scales[:], W[:, diagonal, diagonal] = start["scales"][lanes], start["W"][lanes]
        C0[:, diagonal, diagonal] = first[lanes]
        chains.sweep(np.array([-1] * (SWEEPS - 1) + [0]))
        after = states[:, 0], W[:, diagonal, diagonal], scales, sigma[:, 0], gamma[:, 0]
        for values, new in zip(end.values(), after, strict=True):
            values[lanes] = new

    change = statistics(end, y, system) - statistics(start, y, system)
    change = change[:, change.std(axis=0) > 1e-9]
    # Over about 350 statistics, chance passes this once in 100 seeds.
    assert np.abs(change.mean(axis=0) / change.std(axis=0)).max() * np.sqrt(REPLICATES) < 4.2
    for before, after in zip(start.values(), end.values(), strict=True):  # It must not stand still.
        moved = (before != after)[:, np.ptp(before, axis=0) > 0]
        assert not moved.size or moved.mean() > 0.9


def test_the_approximate_horseshoe_has_the_posterior_mean_of_importance_sampling():
    rng, estimates = np.random.default_rng(0), np.array([0.3, -1.2, 2.5, 6.0])
    variances = (rng.standard_cauchy((400_000, 4)) * rng.standard_cauchy((400_000, 1))) ** 2
    weights = stats.norm.pdf(estimates, 0, np.sqrt(1 + variances)).prod(axis=1)
    exact = np.average(variances / (1 + variances), axis=0, weights=weights)
    ours = prior_variances(np.eye(4), estimates, 1.0)
    assert ours / (1 + ours) == pytest.approx(exact, abs=0.02)


def sparse(seed, steps=150):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((steps + 200, 40))).add_prefix("x")
    return 1 + 2 * X["x0"] - X["x1"] + rng.standard_normal(steps + 200), X


def test_the_horseshoe_forecasts_nearly_as_well_as_knowing_the_real_covariates():
    def loss(regression, y, X):
        frame = (
            quiet_fit(Model(Trend() + regression), y[:150], X[:150])
            .forecast(200, X[150:])
            .to_frame()
        )
        return pinball(y[150:].to_numpy().repeat(3), frame["value"], frame["quantile"]).mean()

    data = [sparse(seed) for seed in range(5)]
    known = sum(loss(Regression("x0", "x1", static=True), *each) for each in data)
    assert sum(loss(HORSESHOE, *each) for each in data) < 1.05 * known


@pytest.mark.parametrize("joint", [None, False])
def test_the_summary_lists_what_survived_and_what_moves(joint, tmp_path):
    y, X = sparse(1, 100)
    y += np.linspace(0, 3, len(y)) * X["x1"] * -1
    model = Model(Trend() + Regression(shrinkage="horseshoe"), joint=joint)
    quiet_fit(model, y, X.iloc[:, :12]).save(tmp_path / "fit")
    summary = " ".join(dqlm.Fit.load(tmp_path / "fit").summary().split())
    assert "a horseshoe on 12 coefficients; clear of zero: x0, x1; moving: x1 " in summary


def test_a_covariate_of_the_tails_alone_survives_there():
    y, X = sparse(2, 400)
    y += 3 * (X["x2"] > 0) * np.random.default_rng(9).standard_normal(len(y))
    fit = quiet_fit(Model(Trend() + HORSESHOE), y, X.assign(x2=X["x2"] > 0).iloc[:, :15])
    assert "x0, x1, x2 (at 0.1, 0.9)" in " ".join(fit.summary().split())


def test_the_default_engines_horseshoe_is_near_the_samplers():
    y, X = sparse(3, -80)
    model, X = Model(Trend(evolution=0) + HORSESHOE, 0.5, scale=0.5), X.iloc[:, :8]
    quick = quiet_fit(model, y, X).coefficients().tail(8)
    exact = quiet_fit(model, y, X, "mcmc", chains=8, thin=4).coefficients().tail(8)
    for column in "estimate", "lower", "upper":
        assert quick[column].to_numpy() == pytest.approx(exact[column], abs=0.08)


def test_many_static_states_are_solved_as_by_the_smoother(monkeypatch):
    model, (y, X) = Model(Trend(evolution=0) + Regression(static=True), scale=0.5), sparse(4, 0)
    direct = paths(quiet_fit(model, y, X, warns="are off|collapsed"))
    monkeypatch.setattr(ep, "_MANY_STATES", 1000)
    assert direct == pytest.approx(
        paths(quiet_fit(model, y, X, warns="are off|collapsed")), abs=1e-6
    )


SHAPES = [(0.5, 0.7), (0.05, 6.0), (0.9, -3.0), (0.9, 0.1), (0.25, -0.3)]


@pytest.mark.parametrize(("tau", "gamma"), SHAPES)
def test_the_distribution_is_its_defining_mixture(tau, gamma):
    law = ExAL(tau, 1.0, 2.0, gamma)
    p = (gamma < 0) + (tau - (gamma < 0)) / (2 * stats.norm.cdf(-abs(gamma)) * np.exp(gamma**2 / 2))
    s, q = (np.arange(20_000) + 0.5) / 2_500, np.array([1e-4, 0.1, 0.6, 0.999])
    given, x = AL(p, 1 + 2 * abs(gamma) / ((gamma > 0) - p) * s[:, None], 2.0), law.ppf(q)
    weights = stats.halfnorm.pdf(s) / 2_500
    assert law.pdf(x) == pytest.approx(weights @ given.pdf(x), rel=1e-4)
    assert weights @ given.cdf(x) == pytest.approx(q, rel=1e-4)
    assert law.sf(x) == pytest.approx(1 - q)
    assert law.cdf(1.0) == pytest.approx(tau)
    assert law.moment(4) == pytest.approx(weights @ given.moment(4)[:, 0], rel=1e-5)
    assert law.cf(0.3) == pytest.approx(weights @ given.cf(0.3)[:, 0], abs=1e-6)
    assert stats.kstest(law.rvs(5_000, 0), law.cdf).pvalue > 0.001


def test_the_distribution_at_its_edges():
    law, x = ExAL(0.2, gamma=[0.0, 1.0, -0.2]), np.array([[-np.inf], [np.inf], [np.nan]])
    np.testing.assert_array_equal(law.cdf(x), np.repeat([[0], [1], [np.nan]], 3, axis=1))
    np.testing.assert_array_equal(law.pdf(x), np.repeat([[0], [0], [np.nan]], 3, axis=1))
    with pytest.raises(dqlm.InputError, match=r"between -1\.088 and 1\.088, not 2"):
        ExAL(0.5, gamma=2)


def tilted(likelihood, e, q):
    values = np.array([e, q, np.full(len(e), 0.7)])
    tilt_each(likelihood, values)
    return values


def extended(tau, gamma):
    return ExtendedLaplace(*np.array([[tau], [gamma], *np.c_[list(ExAL.gamma_range(tau))]]))


def test_a_gamma_of_zero_is_the_asymmetric_laplace():
    from dqlm.kernels.laplace import AsymmetricLaplace

    x, q = np.array([-40, -1.0, 0, 0.2, 90, np.nan]), np.array([1e-6, 1, 3, 1e5, 2, 1])
    for method in "logpdf", "cdf", "sf":
        ours, theirs = (getattr(law(0.2, 1, 2), method)(x) for law in (ExAL, AL))
        assert ours == pytest.approx(theirs, rel=1e-9, nan_ok=True)
    plain = tilted(AsymmetricLaplace(np.array([0.2])), x, q)
    assert tilted(extended(0.2, 0.0), x, q) == pytest.approx(plain, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(("tau", "gamma"), SHAPES)
def test_the_update_is_that_of_quadrature(tau, gamma):
    law = ExAL(tau, 0, 0.7, gamma)
    errors, variances = law.ppf([0.02, 0.5, 0.9]), np.array([0.05, 0.5, 2.0]) * law.var()
    for e, q, (g, h, log_density) in zip(
        errors, variances, tilted(extended(tau, gamma), errors, variances).T, strict=True
    ):
        mu = np.linspace(-9, 9, 4001) * np.sqrt(q)
        density = stats.norm.pdf(mu, 0, np.sqrt(q)) * law.pdf(e - mu)
        mean = np.average(mu, weights=density)
        assert log_density == pytest.approx(np.log(integrate.trapezoid(density, mu)), abs=0.02)
        assert q * g == pytest.approx(mean, abs=0.01 * np.sqrt(q))
        assert q * (1 - q * h) == pytest.approx(
            np.average((mu - mean) ** 2, weights=density), rel=0.02
        )


def test_both_engines_recover_the_skewness_and_go_on_after_saving(tmp_path):
    level, law = wandering(400, movement=0.1)[0], ExAL(0.1, 0, 0.3, 2.5)
    model = Model(Trend(), 0.1, likelihood="exal", evolution=0.01)
    y = level + law.rvs(400, 1)
    quick, exact = quiet_fit(model, y), quiet_fit(model, y, method="mcmc", chains=8, thin=2)
    gamma = exact.draws(0.1, "gamma")
    assert abs(gamma.mean() - 2.5) < 3 * gamma.std() < 1.5
    assert quick.draws(0.1, "gamma").item() == pytest.approx(gamma.mean(), abs=gamma.std())
    assert np.abs(paths(quick) - paths(exact)).max() < 0.15
    for fit in quick, exact:
        fit.save(tmp_path / "fit")
        tracker = dqlm.Tracker.from_fit(dqlm.Fit.load(tmp_path / "fit"))
        expected = fit.forecast(1).to_frame()["value"].item()
        assert tracker.update([0.0])["one_step"].item() == pytest.approx(expected)
        assert fit.predictive_checks()["probability"].between(0.005, 0.995).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model(likelihood="normal"), "likelihood"),
        (lambda: Model(likelihood="exal", joint=True), "on its own"),
        (lambda: Regression(shrinkage="lasso"), "horseshoe"),
        (lambda: Regression(shrinkage="horseshoe", initial=Normal(0, 1)), "leave out initial"),
        (lambda: Model(likelihood="exal").fit([1.5, 2], method="bayes-linear"), "cannot fit"),
    ],
)
def test_what_cannot_go_together_is_refused(make, message):
    with pytest.raises(dqlm.InputError, match=message):
        make()
