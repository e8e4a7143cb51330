"""How close expectation propagation comes to the sampler, and the sampler to exdqlm.

    python benchmarks/accuracy.py [--thin 10] [--reference DIR]

Every run of the sampler keeps 8 chains of 2,500 draws, one in `--thin`. DIR holds the median's
posterior from the R package exdqlm: exdqlm_nile_q50.csv and exdqlm_log_ukgas_q50.csv, with the
columns y, mean and sd. reproduce.py sets the sampler beside the paper and its filter.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import paper
from paper.comparison import AGREEMENT, agreement
from paper.study import markdown

import dqlm


def table(title, header, rows):
    print(markdown(title, header, rows), flush=True)


def expectation_propagation(sampling):
    y, rows = paper.seasonal_series(seed=1), []
    for tau in (0.01, *np.arange(1, 10) / 10):
        model = paper.fixed_seasonal_model(tau)
        sampled = model.fit(y, method="mcmc", **sampling)
        rows.append([f"{tau:g}", *agreement(model.fit(y), sampled)])
    table("EP against the sampler: section 4.1.1, W and σ fixed", ["τ", *AGREEMENT], rows)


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
    if args.reference:
        exdqlm(args.reference, sampling)


if __name__ == "__main__":
    main()
