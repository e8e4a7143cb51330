"""Section 4.1.2: gamma data, fitted as they are and on the log scale."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import gamma

import dqlm
from paper import QUANTILES, VAGUE
from paper.study import BLUE, GREY, INK, RED, draw_band, legend_below

SCALES = {"raw": "none", "log": "log"}
SIZES = (100, 250)
# The paper states neither the first state nor the three skewnesses.
FIRST_STATE = (1.0, 0.5)
SKEWNESSES = (2.0, 1.0, 0.25)


def run(study):
    study.write("## Gamma data (section 4.1.2)\n")
    regression(study)
    results = coverage_study(study)
    draw_coverage(study, results)
    tabulate_coverage(study, results)
    link_study(study)


def scores(frame, truth):
    """Whether each 95% interval covers, and each mean's relative absolute error."""
    covered = (frame["lower"] <= truth) & (truth <= frame["upper"])
    return frame.assign(coverage=covered, error=(frame["estimate"] / truth - 1).abs())


def regression_sample(seed, steps=100, shape=50):
    """y, x and the true quantiles, (steps, 3)."""
    rng = np.random.default_rng(seed)
    x, states = rng.uniform(2, 4, steps), FIRST_STATE + rng.normal(0, 0.1, (steps, 2)).cumsum(0)
    scale = np.exp(states[:, 0] + states[:, 1] * x) / shape
    return rng.gamma(shape, scale), x, gamma.ppf(QUANTILES, shape, scale=scale[:, None])


def regression(study):
    (y, x, truth), rows = regression_sample(seed=1), []
    stated = {"evolution": dqlm.InverseWishart(8, 0.1), **VAGUE}
    with study.figure("gamma-regression", (11, 6), 2, 3, sharex=True, sharey=True) as axes:
        for row, (name, transform) in zip(axes, SCALES.items(), strict=True):
            components, cells = dqlm.Trend() + dqlm.Regression("x"), []
            for ax, tau, true in zip(row, QUANTILES, truth.T, strict=True):
                model = dqlm.Model(components, tau, transform=transform, **stated)
                fit = study.sample(model, y, {"x": x})
                frame = scores(fit.to_frame(), true)
                draw_band(ax, frame["time"] + 1, frame, BLUE, "posterior mean, with its 95% band")
                ax.plot(
                    frame["time"] + 1, true, ".", color=RED, markersize=3, label="true quantile"
                )
                ax.set(title=f"{name}, τ = {tau:g}", yscale="log", ylim=(y.min() / 3, y.max() * 3))
                cells.append(f"{frame['error'].mean():.1%} ({frame['coverage'].mean():.0%})")
                study.doubts(f"Regression, {name}", fit)
            rows.append([name, *cells])
        ax.figure.suptitle("Gamma regression. Negative estimates run off the log axis.")
        legend_below(ax)
    title = "The dynamic regression: relative mean absolute error (and coverage)"
    study.table(title, ["Scale", *(f"τ = {tau:g}" for tau in QUANTILES)], rows)


def static_fits(study, y, seed):
    for scale, transform in SCALES.items():
        static = {"transform": transform, "evolution": 0.0}
        model = dqlm.Model(dqlm.Trend(), QUANTILES, **static, **VAGUE)
        yield "paper", scale, study.sample(model, y, chains=2, draws=1000, thin=1, seed=seed)
        yield "defaults", scale, dqlm.Model(dqlm.Trend(), QUANTILES, **static).fit(y)


def coverage_study(study):
    """Coverage and error by method, scale, size, skewness and quantile."""
    frames, replications = [], 2 if study.quick else 50
    for seed, (size, skewness, _) in enumerate(product(SIZES, SKEWNESSES, range(replications))):
        law = gamma(4 / skewness**2, scale=skewness**2 / 4)
        for method, scale, fit in static_fits(study, law.rvs(size, random_state=seed), seed):
            frame = scores(fit.to_frame().tail(len(QUANTILES)), law.ppf(QUANTILES))
            frames.append(frame.assign(method=method, scale=scale, size=size, skewness=skewness))
    keys = ["method", "scale", "size", "skewness", "quantile"]
    results = pd.concat(frames).groupby(keys)[["coverage", "error"]].mean()
    results.to_csv(study.folder / "gamma-coverage.csv")
    return results


def draw_coverage(study, results):
    places = np.arange(len(SKEWNESSES))
    with study.figure("gamma-coverage", (10, 5.5), 2, 3, sharex=True, sharey="row") as axes:
        for column, tau in zip(axes.T, QUANTILES, strict=True):
            for n, (scale, size) in enumerate(product(SCALES, SIZES)):
                cells = results.loc["paper", scale, size].xs(tau, level="quantile")
                style = {"marker": "o^"[n % 2], "linestyle": "", "label": f"{scale}, T = {size}"}
                style |= {"color": INK, "fillstyle": "none"} if scale == "raw" else {"color": BLUE}
                for ax, (_, values) in zip(column, cells.loc[[*SKEWNESSES]].items(), strict=True):
                    ax.plot(places + 0.12 * (n - 1.5), 100 * values, **style)
            column[0].axhline(95, color=GREY, linestyle="--")
            column[0].set_title(f"τ = {tau:g}")
            column[1].set_xticks(places, [f"{skewness:g}" for skewness in SKEWNESSES])
            column[1].set_xlabel("skewness")
        axes[0, 0].set_ylabel("coverage (%)")
        axes[1, 0].set_ylabel("relative error (%)")
        legend_below(axes[0, 0])


def tabulate_coverage(study, results):
    for key, name in (("quantile", "τ ="), ("skewness", "Skewness"), ("size", "T =")):
        means = results.groupby(["method", "scale", key]).mean()
        cells = means.apply(lambda row: f"{row['coverage']:.0%} ({row['error']:.1%})", axis=1)
        cells = cells.unstack().sort_index(ascending=False)
        rows = [[f"{method}, {scale}", *row] for (method, scale), row in cells.iterrows()]
        header = ["Method", *(f"{name} {value:g}" for value in cells.columns)]
        study.table(f"The static study by {key}: coverage (and relative error)", header, rows)


def link_study(study):
    """The paper's next step: the quantiles in the link of a gamma family."""
    (y, x, truth), rows = regression_sample(seed=1), []
    mean = truth[:, 1] / gamma.median(50, scale=1 / 50)
    components, prior = dqlm.Trend() + dqlm.Regression("x"), dqlm.InverseWishart(8, 0.1)
    model = dqlm.Model(components, QUANTILES, family="gamma", evolution=prior)
    fits = {"fast engine": model.fit(y, {"x": x})}
    fits["sampler"] = study.sample(model, y, {"x": x}, chains=4, draws=1000, thin=1)
    for name, fit in fits.items():
        frame = scores(fit.to_frame().query("quantile == 0.5"), mean)
        shape = fit.parameters().query("parameter == 'shape'").iloc[0]
        cells = f"{frame['error'].mean():.1%} ({frame['coverage'].mean():.0%})"
        rows.append([name, cells, f"{shape['lower']:.0f} to {shape['upper']:.0f}"])
    title = "The dynamic regression in the link: the median rate against the true mean"
    study.table(title, ["Method", "Relative error (and coverage)", "Shape, truly 50"], rows)

    model = dqlm.Model(dqlm.Trend(evolution=0), QUANTILES, family="gamma")
    errors, replications = [], 1 if study.quick else 50
    for seed, (size, skewness, _) in enumerate(product(SIZES, SKEWNESSES, range(replications))):
        law = gamma(4 / skewness**2, scale=skewness**2 / 4)
        ahead = model.fit(law.rvs(size, random_state=seed)).forecast(1).to_frame()
        errors.append(np.abs(ahead["value"] / law.ppf(QUANTILES) - 1))
    row = ["family", *(f"{error:.1%}" for error in np.mean(errors, axis=0))]
    title = "The static study in the link: relative error of the forecast's quantiles"
    study.table(title, ["Method", *(f"τ = {tau:g}" for tau in QUANTILES)], [row])
