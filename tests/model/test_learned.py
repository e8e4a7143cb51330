"""Learned autoregressions, decays and degrees of freedom, against exact filters on a grid."""

import numpy as np
import pandas as pd
import pytest
from fitting import paths, quiet_fit
from scipy import stats
from scipy.signal import lfilter

import dqlm
from dqlm import Autoregressive, Model, Normal, Transfer, Trend
from dqlm.cli import main

TAU, SIGMA = 0.3, 0.3
RUN = {"chains": 8, "thin": 4}


def laplace(errors):
    return np.exp(-np.maximum(TAU * errors, (TAU - 1) * errors) / SIGMA)


def noise(rng, steps):
    return SIGMA * (rng.exponential(size=steps) / TAU - rng.exponential(size=steps) / (1 - TAU))


def grid_likelihood(y, grid, transition):
    """Of a scalar state that starts standard normal. `transition` has a column for each origin."""
    belief, total = stats.norm.pdf(grid), 0.0
    for value in y:
        belief = transition @ belief * laplace(value - grid)
        total += np.log(belief.sum())
        belief /= belief.sum()
    return total


def moments(values, log_weights):
    weights = np.exp(log_weights - np.max(log_weights))
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def assert_agrees(fit, name, mean, sd):
    row = fit.parameters(level=0.6827).set_index("parameter").loc[name]
    assert row["estimate"] == pytest.approx(mean, abs=0.15 * sd)
    assert (row["upper"] - row["lower"]) / 2 == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_a_learned_coefficient_has_the_exact_posterior(method):
    rng, grid = np.random.default_rng(0), np.linspace(-8, 8, 241)
    y = lfilter([1], [1, -0.5], rng.normal(size=60)) + noise(rng, 60)
    values = np.linspace(-0.98, 0.98, 50)
    logs = [grid_likelihood(y, grid, stats.norm.pdf(grid[:, None] - a * grid)) for a in values]
    model = Model(Autoregressive(), TAU, evolution=1.0, scale=SIGMA, initial=Normal(0, 1))
    fit = quiet_fit(model, y, method=method, **(RUN if method == "mcmc" else {}))
    assert_agrees(fit, "autoregressive.lag_1", *moments(values, np.array(logs)))


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_a_learned_decay_and_its_gain_have_the_exact_posterior(method):
    rng = np.random.default_rng(1)
    x = rng.exponential(size=80) * (rng.random(80) < 0.4)
    y = lfilter([1.5], [1, -0.6], x) + noise(rng, 80)
    decays, gains = np.linspace(0.2, 0.9, 141), np.linspace(0.3, 2.7, 161)
    effects = np.array([lfilter([1], [1, -decay], x) for decay in decays])
    logs = np.log(laplace(y - gains[:, None, None] * effects)).sum(axis=2) - gains[:, None] ** 2 / 8
    model = Model(Transfer("x", static=True), TAU, scale=SIGMA, initial=Normal(0, [0, 4]))
    fit = quiet_fit(model, y, {"x": x}, method, **(RUN if method == "mcmc" else {}))
    decay, gain = np.meshgrid(decays, gains)
    assert_agrees(fit, "transfer_x.decay", *moments(decay, logs))
    row, (mean, sd) = fit.coefficients(level=0.6827).iloc[-1], moments(gain, logs)
    assert row["estimate"] == pytest.approx(mean, abs=0.15 * sd)
    assert (row["upper"] - row["lower"]) / 2 == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_learned_degrees_of_freedom_have_the_exact_posterior(method):
    rng, grid = np.random.default_rng(2), np.linspace(-14, 14, 281)
    y = np.cumsum(0.4 * rng.standard_t(3, 40)) + 4 * (np.arange(40) > 20) + noise(rng, 40)
    scores = np.linspace(-3.5, 3.5, 36)
    steps = (stats.t.pdf((grid[:, None] - grid) / 0.4, 1 + 4 * np.exp(1.3 * z)) for z in scores)
    logs = np.array([grid_likelihood(y, grid, each) for each in steps]) - scores**2 / 2
    mean, sd = moments(scores, logs)
    model = Model(
        Trend(), TAU, evolution=0.16, evolution_df="learn", scale=SIGMA, initial=Normal(0, 1)
    )
    fit = quiet_fit(model, y, method=method, **(RUN if method == "mcmc" else {}))
    assert fit.method == method
    ends = fit.parameters(level=0.6827).iloc[-1]
    low, high = np.log((np.array([ends["lower"], ends["upper"]]) - 1) / 4) / 1.3
    assert (low + high) / 2 == pytest.approx(mean, abs=0.2 * sd)
    assert (high - low) / 2 == pytest.approx(sd, rel=0.15)


def test_a_second_order_cycle_is_learned_forecast_and_saved(tmp_path):
    rng = np.random.default_rng(3)
    y = 10 + lfilter([1], [1, -1.4, 0.8], rng.normal(size=400)) + 0.3 * rng.laplace(size=400)
    fit = quiet_fit(Model(Trend(evolution=0) + Autoregressive(order=2)), y)
    rows = fit.parameters().query("quantile == 0.5").tail(2)
    assert ((rows["lower"] < [1.4, -0.8]) & (rows["upper"] > [1.4, -0.8])).all()
    stated = quiet_fit(Model(Trend(evolution=0) + Autoregressive(list(rows["estimate"]))), y)
    assert paths(fit) == pytest.approx(paths(stated))
    fit.save(tmp_path / "fit")
    loaded = dqlm.Fit.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())
    pd.testing.assert_frame_equal(loaded.forecast(6).to_frame(), stated.forecast(6).to_frame())


def test_the_command_learns_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(4)
    rain = rng.exponential(2, 200) * (rng.random(200) < 0.3)
    flow = 5 + lfilter([1.5], [1, -0.7], rain) + rng.normal(size=200)
    pd.DataFrame({"step": range(200), "flow": flow, "rain": rain}).to_csv("in.csv", index=False)
    options = "--trend 1 --transfer rain --static --autoregressive learn:2 --table parameters"
    assert main(f"fit in.csv --value flow {options} -o out.csv".split()) == 0
    found = pd.read_csv("out.csv").groupby("parameter")["estimate"].first()
    assert found["transfer_rain.decay"] == pytest.approx(0.7, abs=0.05)
    assert "autoregressive.lag_2" in found


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Autoregressive([0.7, 0.5]), "stationary"),
        (lambda: Autoregressive(0.5, order=2), "each lag"),
        (lambda: Autoregressive(order=0), "order"),
        (lambda: Model(evolution_df="auto"), "learn"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(dqlm.InputError, match=message):
        make()
