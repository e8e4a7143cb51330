"""Tail coefficients, trends, the horseshoe and the extended likelihood, against known truths.

    python benchmarks/regression.py [--parts coverage,far,holiday,...] [--runs 200]

`QuantReg` is statsmodels'. Times are CPU seconds on one thread.
"""

import argparse
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

import dqlm
from dqlm import Model, Regression, Trend
from dqlm.scores import pinball

TAUS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
NOISES = {"normal": stats.norm(), "exponential": stats.expon(-1), "t3": stats.t(3)}
STATIC = Trend(evolution=0) + Regression(static=True)


def last(frame):
    return frame[frame["time"] == frame["time"].iloc[-1]]


def covers(fit, truth):
    rows = last(fit.coefficients())
    return (rows["lower"].to_numpy() < truth) & (truth < rows["upper"].to_numpy())


def is_clear(rows):
    return ((rows["lower"] > 0) | (rows["upper"] < 0)).to_numpy()


def coverage(runs):
    """y = 2 − x + (1 + 0.3x) · noise. A what-if width is from 0.05 to 0.95, over the truth."""
    models, records = {"static": Model(STATIC, TAUS), "automatic": Model(quantiles=TAUS)}, []
    for (noise, law), n in product(NOISES.items(), (100, 300, 1000)):
        rng, truth = np.random.default_rng(2020 + n), -1 + 0.3 * law.ppf(TAUS)
        for run in range(runs):
            x = rng.uniform(0, 10, n)
            y = 2 - x + (1 + 0.3 * x) * law.rvs(n, random_state=rng)
            peer = [sm.QuantReg(y, sm.add_constant(x)).fit(q, p_tol=1e-4).params[1] for q in TAUS]
            for name in list(models)[: 2 if run < runs // 2 else 1]:
                fit = models[name].fit(y, {"x": x})
                rows = last(fit.coefficients())
                ahead = fit.forecast(2, {"x": [1.0, 9.0]}).to_frame()["value"].to_numpy()
                widths = (ahead[4::5] - ahead[::5]) / np.ptp(law.ppf(TAUS)) / [1.3, 3.7]
                records.append(pd.DataFrame({
                    "model": name, "noise": noise, "n": n, "tau": TAUS,
                    "covered": (rows["lower"].to_numpy() < truth) & (truth < rows["upper"]),
                    "ours": (rows["estimate"] - truth) ** 2, "peer": (peer - truth) ** 2,
                    "width at x = 1": widths[0], "width at x = 9": widths[1],
                }))  # fmt: skip
    frame = pd.concat(records)
    for keys in ["model", "noise", "n", "tau"], ["model", "tau"]:
        means = frame.groupby(keys, sort=False).mean(numeric_only=True)
        means["error over QuantReg's"] = np.sqrt(means["ours"] / means["peer"])
        print(
            means[["covered", "error over QuantReg's"]].unstack("tau").sort_index().round(3), "\n"
        )
    print(frame.groupby(["model", "n"])[["width at x = 1", "width at x = 9"]].mean().round(2))


def far(runs):
    """The same design at 0.01 and 0.99: the coverage of the static slope's band."""
    taus, rows = np.array([0.01, 0.99]), {}
    for (noise, law), n in product(NOISES.items(), (300, 1000)):
        rng, truth, covered = np.random.default_rng(2020 + n), -1 + 0.3 * law.ppf(taus), []
        for _ in range(runs):
            x = rng.uniform(0, 10, n)
            y = 2 - x + (1 + 0.3 * x) * law.rvs(n, random_state=rng)
            covered.append(covers(Model(STATIC, taus).fit(y, {"x": x}), truth))
        rows[noise, n] = np.mean(covered, axis=0)
    print(pd.DataFrame(rows, taus).T)


def one_sided(runs):
    """As `far`, but only the upper half of normal noise grows with x. The prior is centred on
    noise that grows on both sides, so here it is wrong."""
    taus, rows = np.array([0.01, 0.99]), {}
    truth = -1 + 0.3 * stats.norm.ppf(taus).clip(0)
    for n in 300, 1000:
        rng, covered = np.random.default_rng(2020 + n), []
        for _ in range(runs):
            x, noise = rng.uniform(0, 10, n), rng.standard_normal(n)
            y = 2 - x + noise * np.where(noise > 0, 1 + 0.3 * x, 2.5)
            covered.append(covers(Model(STATIC, taus).fit(y, {"x": x}), truth))
        rows[n] = np.mean(covered, axis=0)
    print(pd.DataFrame(rows, taus).T)


def holiday(runs):
    """The coverage of its effect's band, where its noise is five times that of 1,500 other days."""
    taus, days, rows = np.array([0.1, 0.5, 0.9]), pd.date_range("2015", periods=1500), {}
    for apart in 37, 150:
        rng, is_on, covered = np.random.default_rng(apart), np.arange(1500) % apart == 20, []
        model = Model(Trend() + dqlm.Holidays(list(days[is_on].date), before=0, after=0), taus)
        for _ in range(runs):
            noise = rng.standard_normal(1500)
            y = pd.Series(100 + np.where(is_on, 5 * noise - 20, noise), days)
            covered.append(covers(model.fit(y), 4 * stats.norm.ppf(taus) - 20))
        rows[f"seen {is_on.sum()} times"] = np.mean(covered, axis=0)
    print(pd.DataFrame(rows, taus).T)


def engel(runs):
    data, taus = sm.datasets.engel.load_pandas().data, [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
    peers = [sm.QuantReg(data["foodexp"], sm.add_constant(data["income"])).fit(q) for q in taus]
    slopes, errors = np.array([(peer.params["income"], peer.bse["income"]) for peer in peers]).T
    models = {
        "static": Model(STATIC, taus),
        "static, joint=False": Model(STATIC, taus, joint=False),
        "a moving level": Model(Trend() + Regression(static=True), taus),
    }
    fits = {name: model.fit(data["foodexp"], data[["income"]]) for name, model in models.items()}
    gaps = {
        name: (last(f.coefficients())["estimate"].to_numpy() - slopes) / errors
        for name, f in fits.items()
    }
    print("Slopes less QuantReg's, in its standard errors")
    print(pd.DataFrame(gaps, taus).T.round(2))


def trends(runs):
    """The share of runs whose band excludes zero. The noise is AR(0.8), with an sd of 1."""
    taus, rows = TAUS[::2], {}
    timed = Model(Trend() + Regression(static=True), taus, evolution=0, joint=False)
    for n in 100, 300, 1000:
        rng, t, found = np.random.default_rng(n), np.linspace(0, 1, n), []
        for _ in range(runs):
            y = 0.6 * lfilter([1], [1, -0.8], rng.standard_normal(n + 50))[50:]
            fit = timed.fit(y, {"t": t})
            rising = Model(Trend(), taus, evolution=0.1, scale=1.0).fit(y + 2 * t, method="filter")
            tests = fit.long_run_trend(), rising.long_run_trend(), last(fit.coefficients())
            found.append([*map(is_clear, tests)])
        names = "long_run_trend, no trend", "long_run_trend, a rise of 2", "time as a regressor"
        rows |= {(name, n): row for name, row in zip(names, np.mean(found, axis=0), strict=True)}
    print(pd.DataFrame(rows, taus).T.sort_index().round(3))


def horseshoe(runs):
    """Pinball loss on 200 new steps, after 150 with 2 real and 38 noise covariates."""
    losses = []
    for seed, static in product(range(runs // 4), (True, False)):
        rng = np.random.default_rng(1000 + seed)
        X = rng.standard_normal((350, 40))
        y = 1 + 2 * X[:, 0] - X[:, 1] + rng.standard_normal(350)
        regressions = {
            "the two": Regression("x0", "x1", static=static),
            "horseshoe": Regression(static=static, shrinkage="horseshoe"),
            "all 40": Regression(static=static),
        }
        for name, regression in regressions.items():
            fit = Model(Trend() + regression).fit(y[:150], X[:150])
            frame = fit.forecast(200, X[150:]).to_frame()
            loss = pinball(y[150:].repeat(3), frame["value"], frame["quantile"]).mean()
            losses.append((static, name, loss))
    means = pd.DataFrame(losses, columns=["static", "model", "loss"]).groupby(["static", "model"])
    table = means["loss"].mean().unstack()
    print(table.div(table["the two"], axis=0).round(3))


def timed_fit(model, *data, **settings):
    start = time.process_time()
    fit = model.fit(*data, **settings)
    return fit, time.process_time() - start


def speed(runs):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 200))
    y = 1 + 2 * X[:, 0] - X[:, 1] + rng.standard_normal(2000)
    for static, shrinkage in product((True, False), (None, "horseshoe")):
        model = Model(Trend() + Regression(static=static, shrinkage=shrinkage))
        model.fit(y[:100], X[:100, :3])
        seconds = timed_fit(model, y, X)[1]
        print(f"200 covariates, 2,000 steps, static={static}, {shrinkage}: {seconds:.1f} s")
    for tau in 0.05, 0.5, 0.95:
        model, nile = Model(Trend(), tau, likelihood="exal"), dqlm.datasets.nile()
        model.fit(nile, method="mcmc", draws=10, warmup=0)
        fit, seconds = timed_fit(model, nile, method="mcmc", seed=1, threads=1)
        draws = fit.diagnostics().set_index("parameter")["ess"]["gamma"]
        print(f"The Nile at {tau}: {draws / seconds:,.0f} effective draws of γ a second")


def main():
    every = coverage, far, one_sided, holiday, engel, trends, horseshoe, speed
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", default=",".join(parts))
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    pd.set_option("display.width", 120, "display.max_columns", 20)
    for name in options.parts.split(","):
        parts[name](options.runs)
        print(flush=True)


if __name__ == "__main__":
    main()
