"""How often the far quantiles of a forecast are truly passed, over how often they say.

    python benchmarks/tails.py [--replications 100] [--lengths 200 1000 ...] [--model automatic]

Each series is independent noise of a known law, so the chance beyond each quantile is exact. A
level is shown where the history is at least 1/(1 − τ) values long. The target is 0.6 to 1.5.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from accuracy import table
from scipy import stats

import dqlm

LEVELS = np.array([0.001, 0.01, 0.99, 0.999])
CHANCES = np.minimum(LEVELS, 1 - LEVELS)
NOISES = {
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "uniform": stats.uniform(),
    "lognormal": stats.lognorm(1.0),
    "t₃": stats.t(3),
    "Pareto, index 2": stats.pareto(2),
}
MODELS = {"automatic": None, "trend": dqlm.Trend()}


def ratios(components, noise, length, replications):
    """(replications, levels), one step ahead."""
    values = noise.rvs((replications, length), random_state=length)
    ids, times = np.indices(values.shape).reshape(2, -1)
    long = pd.DataFrame({"id": ids, "time": times, "y": values.ravel()})
    panel = dqlm.Panel(long, id="id", time="time", value="y", threads=1)
    frame = panel.forecast(dqlm.Model(components, LEVELS), 1).to_frame()
    Q = frame["value"].to_numpy().reshape(replications, -1)
    return np.where(LEVELS < 0.5, noise.cdf(Q), noise.sf(Q)) / CHANCES


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--lengths", type=int, nargs="*", default=[200, 1_000, 5_000, 20_000])
    parser.add_argument("--model", choices=list(MODELS), default="automatic")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    rows, errors = [], []
    for name, noise in NOISES.items():
        rows.append([name])
        for length in options.lengths:
            # A short history's chances vary more, and it is quicker.
            count = options.replications * (4 if length <= 1_000 else 1)
            found = ratios(MODELS[options.model], noise, length, count)[:, length * CHANCES > 0.999]
            rows[-1].append(" ".join(f"{mean:.2f}" for mean in found.mean(axis=0)))
            errors += [*found.std(axis=0) / count**0.5]
    header = ["Noise", *(f"{length:,} values" for length in options.lengths)]
    table(f"True over stated chance, at {', '.join(map(str, LEVELS))}", header, rows)
    print(f"Standard errors: median {np.median(errors):.2f}, largest {max(errors):.2f}.")


if __name__ == "__main__":
    main()
