"""Section 4.2.2: the Nile, with normal and with Student-t evolution."""

import numpy as np
import pandas as pd

import dqlm
from paper import NILE_QUANTILES, NILE_TABLE, fit_nile, nile_gaps
from paper.study import GREY, INK, RED

EVOLUTIONS = {"Student-t": 2.5, "Normal": None}


def run(study):
    study.write("## The Nile (section 4.2.2)\n")
    with study.figure("nile-data", (8, 3.5)) as ax:
        ax.plot(dqlm.datasets.nile(), color=INK, linewidth=1)
        ax.set(title="Annual flow of the Nile at Aswan", ylabel="10⁸ m³")
    fits = {name: fit_nile(df, **study.sampling()) for name, df in EVOLUTIONS.items()}
    tabulate(study, fits)
    with study.figure("nile-paths", (9, 7), 2, 1) as axes:
        for ax, (name, fit) in zip(axes, fits.items(), strict=True):
            fit.plot(ax=ax)
            ax.set_ylabel(f"flow: {name} evolution")
    draw_jumps(study, fits["Student-t"])


def tabulate(study, fits):
    gaps = pd.concat([nile_gaps(fit) for fit in fits.values()], axis=1)
    printed = np.hstack([NILE_TABLE[df] for df in EVOLUTIONS.values()])
    rows = [
        [
            str(year),
            *(f"{cell + gap:.0f} ({gap:+.1f})" for cell, gap in zip(cells, row, strict=True)),
        ]
        for (year, row), cells in zip(gaps.iterrows(), printed, strict=True)
    ]
    header = [f"{name} {tau}" for name in fits for tau in NILE_QUANTILES]
    study.table("Table 1: posterior means (less the paper's)", ["Year", *header], rows)
    sizes = gaps.abs().to_numpy()
    study.write(f"The mean gap is {sizes.mean():.1f}, and the largest {sizes.max():.1f}.\n")
    widths = [fit.to_frame().eval("upper - lower").mean() for fit in fits.values()]
    study.write(
        "Bands are {:.0f} wide on average with Student-t, {:.0f} without.\n".format(*widths)
    )
    for name, fit in fits.items():
        study.doubts(name, fit)


def draw_jumps(study, fit):
    """The paper's box plots, with its rule: a year is marked if its box lies above zero."""
    years, rows = fit.times.to_numpy(), []
    with study.figure("nile-jumps", (10, 6), 3, 1, sharex=True, sharey=True) as axes:
        for ax, tau in zip(axes, NILE_QUANTILES, strict=True):
            logs = -np.log(fit.draws(tau, "lambda")).reshape(-1, len(years))
            low, first, median, third, high = np.quantile(logs, [0.025, 0.25, 0.5, 0.75, 0.975], 0)
            colours = np.where(first > 0, RED, GREY)
            ax.vlines(years, low, high, colours, linewidth=0.7)
            ax.vlines(years, first, third, colours, linewidth=4)
            ax.plot(years, median, "_", color=INK, markersize=4)
            ax.axhline(0, color=INK, linewidth=0.6)
            ax.set_ylabel(f"log(1/λ), τ = {tau:g}")
            chances = (logs > 0).mean(axis=0)
            marked = [f"{years[t]} ({chances[t]:.2f})" for t in np.flatnonzero(first > 0)]
            rows.append([f"{tau:g}", ", ".join(marked) or "none", str(years[median.argmax()])])
        axes[0].set_title("Posterior quartiles and 95% intervals. Red boxes lie above zero.")
    header = ["τ", "Boxes above zero (probability that 1/λ > 1)", "Largest median"]
    study.table("Jumps", header, rows)
