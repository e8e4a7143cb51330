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


def sample_each(study, components, y, evolution, **changes):
    stated = {"evolution": evolution, **VAGUE}
    return [study.sample(dqlm.Model(components, tau, **stated), y, **changes) for tau in QUANTILES]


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


def panels(fit):
    """The frames of the level, the season and the quantile."""
    return [
        *(part for _, part in fit.components().groupby("component", sort=False)),
        fit.to_frame(),
    ]


def draw_components(study, name, x, filtered, sampled):
    methods = [("filter", BLUE, filtered), ("sampler", INK, sampled)]
    limits = [[], [], []]
    with study.figure(name, (11, 7), 3, 3, sharex=True, sharey="row") as axes:
        for label, colour, fits in methods:
            for column, fit in zip(axes.T, fits, strict=True):
                for ax, frame, shown in zip(column, panels(fit), limits, strict=True):
                    draw_band(ax, x, frame, colour, f"{label}, with its 95% band")
                    # Discounting a vague prior makes the first bands too wide to show whole.
                    shown += [
                        *frame["estimate"],
                        *frame["lower"].iloc[12:],
                        *frame["upper"].iloc[12:],
                    ]
        observed = sampled[0].to_frame()["observed"]
        limits[2] += list(observed)
        for column, tau in zip(axes.T, QUANTILES, strict=True):
            column[0].set_title(f"τ = {tau:g}")
            column[2].plot(x, observed, ".", color=GREY, markersize=3, label="observed")
        for ax, label, shown in zip(
            axes[:, 0], ("level", "season", "quantile"), limits, strict=True
        ):
            margin = 0.05 * np.ptp(shown)
            ax.set(ylabel=label, ylim=(min(shown) - margin, max(shown) + margin))
        legend_below(axes[2, 0])
