"""How often 95% bands cover the true quantiles of a rate behind counts, and of one law's values.

python benchmarks/rates.py [--replications 100]
"""

import argparse
import re
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import dqlm

LEVELS, STEPS, SPREAD = np.array([0.1, 0.5, 0.9]), 200, 0.5
NOISES = {"normal": stats.norm(), "t(3)": stats.t(3), "gamma(2)": stats.gamma(2)}


def scores(fit, truth):
    """The share of steps covered, at each level and for the range; then the mean error."""
    paths, gap = fit.to_frame(), fit.interquantile(0.1, 0.9)
    covered = (paths["lower"] < truth.ravel()) & (truth.ravel() < paths["upper"])
    width = truth[:, -1] - truth[:, 0]
    in_range = (gap["lower"] < width) & (width < gap["upper"])
    error = np.abs(paths["estimate"] - truth.ravel()).mean() / width.mean()
    return [*covered.to_numpy().reshape(-1, 3).mean(axis=0), in_range.mean(), error]


def counts(rng, mean, drift, **stated):
    """The log rate is a random walk plus normal noise."""
    level = np.cumsum(drift * rng.standard_normal(STEPS))
    level += np.log(mean) - level.mean() - SPREAD**2 / 2
    y = rng.poisson(np.exp(level + SPREAD * rng.standard_normal(STEPS)))
    model = dqlm.Model(dqlm.Trend(evolution=None if drift else 0), family="poisson", **stated)
    return scores(model.fit(y), np.exp(level[:, None] + SPREAD * stats.norm.ppf(LEVELS)))


def values(rng, noise, joint):
    """A random walk plus noise whose size halves."""
    level, size = np.cumsum(0.05 * rng.standard_normal(STEPS)), np.linspace(1, 0.5, STEPS)
    y = level + size * (noise.rvs(STEPS, random_state=rng) - noise.median())
    truth = level[:, None] + np.outer(size, noise.ppf(LEVELS) - noise.median())
    return scores(dqlm.Model(dqlm.Trend(), joint=joint).fit(y), truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--only", default="", help="Only the cases whose name has this pattern.")
    options, cases, rows = parser.parse_args(), {}, {}
    for mean in 1, 5, 50:
        cases[f"Poisson {mean}, constant"] = counts, {"mean": mean, "drift": 0}
        cases[f"Poisson {mean}, moving"] = counts, {"mean": mean, "drift": 0.03}
        cases[f"Poisson {mean}, constant, AL"] = counts, {"mean": mean, "drift": 0, "joint": False}
    for name, noise in NOISES.items():
        cases[f"{name}, joint=True"] = values, {"noise": noise, "joint": True}
        cases[f"{name}, the default"] = values, {"noise": noise, "joint": None}
    warnings.simplefilter("ignore", dqlm.FitWarning)
    for name, (simulate, settings) in cases.items():
        if re.search(options.only, name):
            start, seeds = time.process_time(), range(options.replications)
            found = [simulate(np.random.default_rng(seed), **settings) for seed in seeds]
            rows[name] = [*np.mean(found, axis=0), (time.process_time() - start) / len(seeds)]
    columns = [*LEVELS, "range", "error over range", "CPU seconds"]
    print(pd.DataFrame.from_dict(rows, "index", columns=columns).round(3).to_string())


if __name__ == "__main__":
    main()
