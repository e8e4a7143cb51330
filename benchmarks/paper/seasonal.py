"""Section 4.1.1 and Appendix C: a Gaussian series with a trend and one harmonic."""

import numpy as np
from scipy.stats import norm

import dqlm
from paper import NOISE_SD, QUANTILES, SEASONAL, F, W, comparison, seasonal_sample
from paper.study import BLUE, GREY, INK, RED, legend_below

STATES = ("level", "slope", "harmonic", "its conjugate")
COLOURS = (BLUE, INK, RED)
TRACED = (1, 10, 40, 80)


def run(study):
    study.write("## Trend and season (section 4.1.1, Appendix C)\n")
    states, y = seasonal_sample(seed=1)
    filtered = comparison.filter_each(SEASONAL, y)
    wishart, slow = dqlm.InverseWishart(8, 0.1), {"warmup": 20_000, "thin": 100}
    samplers = {
        "inverse Wishart": comparison.sample_each(study, SEASONAL, y, wishart, **slow),
        "discount": comparison.sample_each(study, SEASONAL, y, comparison.DISCOUNT),
    }
    sampled = samplers["inverse Wishart"]
    comparison.tabulate(study, filtered, samplers)
    methods = {f"Sampler, {kind}": fits for kind, fits in samplers.items()} | {"Filter": filtered}
    methods["dqlm's defaults"] = [dqlm.Model(SEASONAL, tau).fit(y) for tau in QUANTILES]
    tabulate_errors(study, methods, states @ F)
    comparison.draw_components(study, "seasonal-components", np.arange(1, 101), filtered, sampled)
    draw_agreement(study, filtered, sampled)
    draw_traces(study, sampled, states)
    draw_variances(study, sampled)


def tabulate_errors(study, methods, mean):
    rows = []
    for name, fits in methods.items():
        cells = []
        for tau, fit in zip(QUANTILES, fits, strict=True):
            frame, truth = fit.to_frame(), mean + NOISE_SD * norm.ppf(tau)
            covered = (frame["lower"] <= truth) & (truth <= frame["upper"])
            cells.append(f"{(frame['estimate'] - truth).abs().mean():.2f} ({covered.mean():.0%})")
        rows.append([name, *cells])
    title = "Mean absolute error against the true quantile (and the 95% band's coverage)"
    study.table(title, ["Method", *(f"τ = {tau:g}" for tau in QUANTILES)], rows)


def draw_agreement(study, filtered, sampled):
    with study.figure("seasonal-agreement", (11, 3.9), 1, 3) as axes:
        for ax, tau, *pair in zip(axes, QUANTILES, filtered, sampled, strict=True):
            x, frame = pair[0].to_frame()["estimate"], pair[1].to_frame()
            ax.vlines(x, frame["lower"], frame["upper"], GREY, linewidth=0.6, label="95% interval")
            ax.plot(x, frame["estimate"], ".", color=INK, label="posterior mean")
            ax.axline((x.mean(), x.mean()), slope=1, color=RED, linewidth=1, label="equality")
            ax.set(title=f"τ = {tau:g}", xlabel="filter", ylabel="sampler")
        legend_below(ax)


def draw_traces(study, sampled, states):
    with study.figure("seasonal-traces", (12, 9), 5, 4, sharex=True) as axes:
        for fit, tau, colour in zip(sampled, QUANTILES, COLOURS, strict=True):
            style = {"color": colour, "linewidth": 0.4, "alpha": 0.7}
            chain = fit.draws(tau, "state")[0]
            for (state, n), ax in np.ndenumerate(axes[:4]):
                ax.plot(chain[:, TRACED[n] - 1, state], **style)
            axes[4, 0].plot(fit.draws(tau, "scale")[0], **style)
            axes[4, 1].plot([], color=colour, label=f"τ = {tau:g}")
        truth = {"color": "black", "linestyle": "--"}
        for (state, n), ax in np.ndenumerate(axes[:4]):
            ax.axhline(states[TRACED[n] - 1, state], **truth)
            ax.set(title=f"t = {TRACED[n]}" * (state == 0), ylabel=STATES[state] * (n == 0))
        axes[4, 0].set(ylabel="σ", xlabel="draw of the first chain")
        axes[4, 1].plot([], label="true state", **truth)
        axes[4, 1].legend(loc="center", frameon=False)
        for above, ax in zip(axes[3, 1:], axes[4, 1:], strict=True):
            above.tick_params(labelbottom=True)
            ax.set_axis_off()


def draw_variances(study, sampled):
    rows = [["True", *(f"{value:g}" for value in np.diag(W))]]
    with study.figure("seasonal-variances", (11, 6.5), 3, 4, sharex="col") as axes:
        for row, tau, fit in zip(axes, QUANTILES, sampled, strict=True):
            draws = np.diagonal(fit.draws(tau, "W"), axis1=2, axis2=3).reshape(-1, 4)
            for ax, values, truth in zip(row, draws.T, np.diag(W), strict=True):
                ax.hist(values, np.geomspace(values.min(), values.max(), 40), color=BLUE)
                ax.axvline(truth, color=RED, linestyle="--", label="true value")
                ax.set(xscale="log", yticks=[])
                ax.tick_params(which="minor", labelbottom=False)
            row[0].set_ylabel(f"τ = {tau:g}")
            points = np.quantile(draws, [0.5, 0.025, 0.975], axis=0).T
            rows.append([f"τ = {tau:g}", *("{:.3f} ({:.3f} to {:.2f})".format(*p) for p in points)])
        for ax, state in zip(axes[0], STATES, strict=True):
            ax.set_title(f"W: {state}")
        legend_below(ax)
    study.table("The diagonal of W: posterior median (95% interval)", ["", *STATES], rows)
