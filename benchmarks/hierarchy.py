"""The dynamic hierarchical model on simulated small areas: its error, its bands and its time.

python benchmarks/hierarchy.py accuracy [--replications 5] [--drift 0.02]
python benchmarks/hierarchy.py time [--series 500 5000]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import dqlm

LEVELS, STEPS = np.array([0.1, 0.5, 0.9]), 200
MODELS = {
    "normal": dqlm.Model(dqlm.Trend()),
    "normal, joint": dqlm.Model(dqlm.Trend(), joint=True),
    "poisson": dqlm.Model(dqlm.Trend(), family="poisson", exposure="people"),
}


def areas(kind, count, rng, drift=0.02):
    """A panel, and its true quantiles: for counts, those of the log rate.

    The shared random walk has steps of 0.1 noise sds, and each area's own has steps of `drift`.
    """
    centre = np.cumsum(0.1 * rng.standard_normal(STEPS)) + rng.normal(0, 0.6, (count, 1))
    centre += np.cumsum(drift * rng.standard_normal((count, STEPS)), axis=1)
    y, truth = (
        centre + rng.standard_normal(centre.shape),
        centre[..., None] + stats.norm.ppf(LEVELS),
    )
    people = np.exp(rng.normal(1, 0.7, (count, 1))) + np.zeros(STEPS)
    if kind == "poisson":
        y, truth = rng.poisson(people * np.exp(0.4 * y)), 0.4 * truth
    ids, steps = np.divmod(np.arange(y.size), STEPS)
    frame = pd.DataFrame({"id": ids, "time": steps, "y": y.ravel(), "people": people.ravel()})
    return dqlm.Panel(
        frame, id="id", time="time", value="y", regressors="people", threads=1
    ), truth.ravel()


def fitted(kind, panel, pool):
    start, rows = time.process_time(), panel.fit(MODELS[kind], pool=pool).to_frame()
    bands = rows[["estimate", "lower", "upper"]].to_numpy().T
    return np.log(bands) if kind == "poisson" else bands, time.process_time() - start


def least_ratio(drift):
    """The ratio of errors that exact smoothers of the mean would have, knowing every variance."""
    walk = np.minimum.outer(*[np.arange(1.0, STEPS + 1)] * 2)

    def error(prior, noise):
        return np.trace(noise * np.linalg.solve(prior + noise * np.eye(STEPS), prior))

    shared, own = 100 + 0.01 * walk, 0.36 + drift**2 * walk
    pooled = 0.98 * error(own, 1) + error(shared + own / 50, 1 / 50)
    return np.sqrt(pooled / error(shared + own, 1))


def accuracy(options):
    rows = []
    for kind in options.models:
        for seed in range(options.replications):
            panel, truth = areas(kind, 50, np.random.default_rng(seed), options.drift)
            for pool in False, True:
                (estimate, lower, upper), seconds = fitted(kind, panel, pool)
                error = np.sqrt(np.mean((estimate - truth) ** 2))
                rows.append(
                    (kind, pool, error, np.mean((lower < truth) & (truth < upper)), seconds)
                )
    frame = pd.DataFrame(rows, columns=["model", "pool", "rmse", "covered", "CPU seconds"])
    print(frame.groupby(["model", "pool"]).mean().round(3).to_string())
    print(f"For normal values, the least ratio is {least_ratio(options.drift):.2f}.")


def timing(options):
    for kind in options.models:
        fitted(kind, areas(kind, 3, np.random.default_rng(0))[0], True)  # Loads the kernels.
        for count in options.series:
            seconds = fitted(kind, areas(kind, count, np.random.default_rng(0))[0], True)[1]
            print(
                f"{kind}, {count:,} series of {STEPS} steps: {seconds:.1f} CPU seconds", flush=True
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "time"])
    parser.add_argument("--replications", type=int, default=5)
    parser.add_argument("--drift", type=float, default=0.02)
    parser.add_argument("--series", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=[*MODELS])
    options = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    (accuracy if options.what == "accuracy" else timing)(options)


if __name__ == "__main__":
    main()
