"""How close the fast engines come to the sampler, and the sampler to published results.

    python benchmarks/accuracy.py [--thin 10] [--reference DIR]

Every run of the sampler keeps 8 chains of 2,500 draws, one in `--thin`. DIR holds the median's
posterior from the R package exdqlm: exdqlm_nile_q50.csv and exdqlm_log_ukgas_q50.csv, with the
columns y, mean and sd.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import paper

import dqlm


def table(title, header, rows):
    print(f"### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)


def agreement(approximate, sampled):
    gap, ratio = paper.gaps(approximate, sampled)
    sizes = f"{np.abs(gap).mean():.3f}", f"{np.abs(gap).max():.3f}"
    return [*sizes, f"{ratio.min():.2f} to {ratio.max():.2f}"]


AGREEMENT = ["Mean gap (sd)", "Largest gap (sd)", "Band width ratio"]


def expectation_propagation(sampling):
    y, rows = paper.seasonal_series(seed=1), []
    for tau in (0.01, *np.arange(1, 10) / 10):
        model = paper.fixed_seasonal_model(tau)
        sampled = model.fit(y, method="mcmc", **sampling)
        rows.append([f"{tau:g}", *agreement(model.fit(y), sampled)])
    table("EP against the sampler: section 4.1.1, W and σ fixed", ["τ", *AGREEMENT], rows)


def bayes_linear(sampling):
    seasonal, gas = paper.seasonal_series(seed=1), np.log(dqlm.datasets.uk_gas())
    discount = dqlm.Discount(0.95, per_sweep=True)
    studies = [
        ("Section 4.1.1", seasonal, paper.SEASONAL, "discount", discount),
        ("Section 4.1.1", seasonal, paper.SEASONAL, "inverse Wishart", dqlm.InverseWishart(8, 0.1)),
        ("log UK gas", gas, paper.GAS, "discount", discount),
    ]
    rows = []
    for name, y, components, kind, evolution in studies:
        for tau in (0.1, 0.5, 0.9):
            model = dqlm.Model(components, tau, evolution=dqlm.Discount(0.95), **paper.VAGUE)
            filtered = model.fit(y, method="bayes-linear")
            model = dqlm.Model(components, tau, evolution=evolution, **paper.VAGUE)
            sampled = model.fit(y, method="mcmc", **sampling)
            frames = filtered.to_frame(), sampled.to_frame()
            below = [f"{(f['observed'] < f['estimate']).mean():.0%}" for f in frames]
            rows.append([name, kind, f"{tau:g}", *agreement(filtered, sampled), *below])
    header = ["Data", "Sampler's W", "τ", *AGREEMENT, "Below filter", "Below sampler"]
    table("The paper's filter, with a discount of 0.95, against its sampler", header, rows)


def nile(sampling):
    gaps = pd.concat(
        [paper.nile_gaps(paper.fit_nile(df, **sampling)) for df in (2.5, None)], axis=1
    )
    header = [f"{name} {tau}" for name in ("Student-t", "Normal") for tau in paper.NILE_QUANTILES]
    rows = [[str(year), *(f"{gap:+.1f}" for gap in row)] for year, row in gaps.iterrows()]
    table("The Nile: posterior means less the paper's Table 1", ["Year", *header], rows)


def exdqlm(folder, sampling):
    rows = []
    for name, components in (("nile", dqlm.Trend()), ("log_ukgas", paper.GAS)):
        theirs = pd.read_csv(folder / f"exdqlm_{name}_q50.csv")
        discount = dqlm.Discount(0.95, per_sweep=True)
        model = dqlm.Model(components, 0.5, evolution=discount, **paper.VAGUE)
        draws = model.fit(theirs["y"], method="mcmc", **sampling).draws(0.5)
        gap = np.abs(draws.mean(axis=(0, 1)) - theirs["mean"]) / theirs["sd"]
        ratio = draws.std(axis=(0, 1)) / theirs["sd"]
        sizes = f"{gap.mean():.3f}", f"{gap.max():.3f}"
        rows.append([name, *sizes, f"{ratio.min():.2f} to {ratio.max():.2f}"])
    table("The sampler against exdqlm", ["Data", *AGREEMENT[:2], "sd ratio"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--thin", type=int, default=10)
    parser.add_argument("--reference", type=Path, metavar="DIR")
    args = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    sampling = {"chains": 8, "draws": 2_500, "thin": args.thin, "seed": 1, "progress": False}
    expectation_propagation(sampling)
    bayes_linear(sampling)
    nile(sampling)
    if args.reference:
        exdqlm(args.reference, sampling)


if __name__ == "__main__":
    main()
