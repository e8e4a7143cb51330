"""`dqlm.combine` on simulated forecasters, and on a hub's members beside its own ensemble.

    python benchmarks/combining.py [--runs 20] [--history 12]
    python benchmarks/combining.py --hub MEMBERS.parquet OBSERVED.parquet

MEMBERS has model, id, origin, time and a column for each quantile, such as q0.025. The hub's own
ensemble is the model "hub". OBSERVED has id, time and observed.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import dqlm
from dqlm.scores import pinball

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
ORIGINS = 100
KEYS = ["id", "origin", "time"]


def world(seed, history=12):
    """A mean that wanders, which a good forecaster knows, and values with an sd of 1 around it.
    So many values come before the first forecast."""
    rng = np.random.default_rng(seed)
    mean = 100 + rng.normal(0, 0.7, history + ORIGINS).cumsum()
    return rng, mean[history:], mean + rng.normal(size=len(mean))


def combined(y, **models):
    """Each model is its medians and its sd, which is None for points."""
    frames = []
    for name, (median, sd) in models.items():
        columns = (
            {f"q{tau}": median + sd * ndtri(tau) for tau in LEVELS} if sd else {"q0.5": median}
        )
        frames.append(
            pd.DataFrame({"model": name, "time": np.arange(len(y))[-ORIGINS:], **columns})
        )
    result = dqlm.combine(pd.concat(frames, ignore_index=True), y, LEVELS)
    return result.to_frame()["value"].to_numpy().reshape(ORIGINS, -1), result


def expected_loss(Q, mean):
    """The pinball loss under the true law, which leaves no noise from the outcomes."""
    z = Q - mean[:, None]
    return (z * (ndtr(z) - LEVELS) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)).mean()


def calibration(runs):
    columns = "Loss over the truth's | Below the median | 80% covers | 95% covers"
    print(f"| One forecaster, at origins 41 to 50 | {columns} |")
    print("|---" * 5 + "|")
    cases = {
        "Calibrated": (0, 1),
        "Too high by 1 sd": (1, 1),
        "Too high by 5 sd": (5, 1),
        "A third as wide as it should be": (0, 1 / 3),
        "Too high by 2 sd, and half as wide": (2, 0.5),
        "A point, too high by 2 sd": (2, None),
    }
    for name, (bias, sd) in cases.items():
        errors = []
        for seed in range(runs):
            _, mean, y = world(seed)
            errors.append((combined(y, one=(mean + bias, sd))[0] - mean[:, None])[40:50])
        z = np.concatenate(errors)
        ratio = expected_loss(z, 0 * z[:, 0]) / expected_loss(ndtri(LEVELS)[None], np.zeros(1))
        p = ndtr(z).mean(axis=0)
        print(f"| {name} | {ratio:.2f} | {p[3]:.0%} | {p[5] - p[1]:.0%} | {p[6] - p[0]:.0%} |")


def useless(runs, history):
    print(
        f"\n| Beside a good forecaster, over {ORIGINS} origins | It adds to the loss |\n|---|---|"
    )
    cases = {
        "The long-run mean and spread": lambda rng, mean: (100 + 0 * mean, 5),
        "Noise, with narrow quantiles": lambda rng, mean: (rng.normal(100, 5, ORIGINS), 1),
        "Noise, as points": lambda rng, mean: (rng.normal(100, 5, ORIGINS), None),
        "Noise far from the values": lambda rng, mean: (rng.normal(130, 20, ORIGINS), 5),
        "The good one in the wrong units": lambda rng, mean: (1000 * mean, 1000),
    }
    losses = np.zeros(len(cases) + 1)
    for seed in range(runs):
        rng, mean, y = world(seed, history)
        others = [{}, *({"other": make(rng, mean)} for make in cases.values())]
        losses += [expected_loss(combined(y, good=(mean, 1), **each)[0], mean) for each in others]
    for name, loss in zip(cases, losses[1:], strict=True):
        print(f"| {name} | {loss / losses[0] - 1:.1%} |")


def change(runs):
    """Two forecasters swap halfway: one knows the mean, and the other is out by 2 sd."""
    weights, is_late = [], np.arange(ORIGINS) >= ORIGINS // 2
    for seed in range(runs):
        rng, mean, y = world(seed)
        noise = rng.normal(0, 2, ORIGINS)
        result = combined(y, a=(mean + noise * is_late, 1), b=(mean + noise * ~is_late, 1))[1]
        weights.append(result.weights().query("model == 'b'")["weight"])
    after = np.mean(weights, axis=0)[ORIGINS // 2 :]
    shares = ", ".join(f"{after[n]:.0%} after {n}" for n in (0, 10, 20, 30, 40))
    print(f"\nThe weight of a forecaster that has become the better: {shares} origins.")


def hub(members, observed):
    wide = pd.read_parquet(members)
    y = pd.read_parquet(observed)[["id", "time", "observed"]].drop_duplicates(["id", "time"])
    own = wide[wide.model != "hub"]
    start = time.process_time()
    found = dqlm.combine(own, y).to_frame()
    seconds = time.process_time() - start
    levels = found["quantile"].unique()
    columns = [f"q{tau:g}" for tau in levels]
    tables = {
        "The hub's ensemble": wide[wide.model == "hub"].set_index(KEYS)[columns],
        "The members' median": own.groupby(KEYS)[columns].median(),
        "dqlm": found.pivot(index=KEYS, columns="quantile", values="value"),
    }
    cases = pd.concat(tables.values(), axis=1, join="inner").index.to_frame(index=False).merge(y)
    cases, truth = pd.MultiIndex.from_frame(cases[KEYS]), cases["observed"].to_numpy()
    print("| | Loss over the hub's ensemble | The widest interval covers |\n|---|---|---|")
    reference = None
    for name, table in tables.items():
        Q = table.loc[cases].to_numpy()
        loss = np.nanmean(pinball(truth[:, None], Q, levels))
        reference = reference or loss
        covered = dqlm.scores.coverage(truth, Q[:, 0], Q[:, -1])
        print(f"| {name} | {loss / reference:.3f} | {covered:.1%} |")
    print(f"\nCombining took {seconds:.1f} s of CPU.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hub", nargs=2)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--history", type=int, default=12, help="beside a useless model")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    if options.hub:
        hub(*options.hub)
    else:
        calibration(options.runs)
        useless(options.runs, options.history)
        change(options.runs)


if __name__ == "__main__":
    main()
