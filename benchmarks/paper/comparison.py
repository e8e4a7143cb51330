"""The paper's filter beside its sampler. Each quantile is fitted alone, so none is sorted."""

import numpy as np

import dqlm
from paper import QUANTILES, VAGUE, gaps
from paper.study import BLUE, GREY, INK, draw_band, legend_below

AGREEMENT = ["Mean gap (sd)", "Largest gap (sd)", "Band width ratio"]
DISCOUNT = dqlm.Discount(0.95, per_sweep=True)


def agreement(approximate, sampled):
    gap, ratio = gaps(approximate, sampled)
    sizes = f"{np.abs(gap).mean():.3f}", f"{np.abs(gap).max():.3f}"
    return [*sizes, f"{ratio.min():.2f} to {ratio.max():.2f}"]


def share_below(frame):
    return f"{(frame['observed'] < frame['estimate']).mean():.0%}"


def filter_each(components, y):
    stated = {"evolution": dqlm.Discount(0.95), **VAGUE}
    return [dqlm.Model(components, q, **stated).fit(y, method="bayes-linear") for q in QUANTILES]


def sample_each(study, components, y, evolution):
    stated = {"evolution": evolution, **VAGUE}
    return [study.sample(dqlm.Model(components, tau, **stated), y) for tau in QUANTILES]


def tabulate(study, filtered, samplers):
    """`samplers` has a list of fits for each treatment of W."""
    rows = [
        [kind, f"{tau:g}", *agreement(*pair), *(share_below(fit.to_frame()) for fit in pair)]
        for kind, sampled in samplers.items()
        for tau, *pair in zip(QUANTILES, filtered, sampled, strict=True)
    ]
    header = ["Sampler's W", "τ", *AGREEMENT, "Below filter", "Below sampler"]
    study.table("The filter, with a discount of 0.95, against the sampler", header, rows)
    for kind, sampled in samplers.items():
        study.doubts(f"Sampler, {kind}", *sampled)


def draw_components(study, name, x, filtered, sampled):
    with study.figure(name, (11, 7), 3, 3, sharex=True, sharey="row") as axes:
        for column, tau, *pair in zip(axes.T, QUANTILES, filtered, sampled, strict=True):
            column[0].set_title(f"τ = {tau:g}")
            for fit, colour, label in zip(pair, (BLUE, INK), ("filter", "sampler"), strict=True):
                parts = [part for _, part in fit.components().groupby("component", sort=False)]
                for ax, frame in zip(column, [*parts, fit.to_frame()], strict=True):
                    draw_band(ax, x, frame, colour, f"{label}, with its 95% band")
            column[2].plot(x, frame["observed"], ".", color=GREY, markersize=3, label="observed")
        for ax, label in zip(axes[:, 0], ("level", "season", "quantile"), strict=True):
            ax.set_ylabel(label)
        legend_below(axes[2, 0])
