"""Alerts under a budget: on noise, beside Farrington's method, and on Numenta's benchmark.

    python benchmarks/budgets.py [--noise SERIES] [--outbreaks FILE] [--numenta FILE]
                                 [--streams FILE]

The files are Parquet, with id, time and y. The first has weekly counts, with `outbreak` for weeks
that had added cases, and `farrington` for that method's alarms in the last 52. The others have the
Numenta Anomaly Benchmark, with `window` numbering each labelled anomaly's rows, and 0 elsewhere.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd

import dqlm

TRAIN = 1000
LENGTHS = {100: 2_000, 1_000: 15_000, 10_000: 60_000}
"""For each budget, the steps that are judged in a series."""
NOISES = {
    "Normal": lambda rng, n: rng.normal(size=n),
    "Lognormal": lambda rng, n: rng.lognormal(size=n),
    "Student-t, 3": lambda rng, n: rng.standard_t(3, n),
    "Poisson, 20": lambda rng, n: rng.poisson(20, n),
    "Poisson, 0.5": lambda rng, n: rng.poisson(0.5, n),
    "AR(0.9)": lambda rng, n: list(
        itertools.accumulate(rng.normal(size=n), lambda a, b: 0.9 * a + b)
    ),
}


def noise(count):
    print(f"False alerts over those due. {count} series a cell, half watched on both sides.\n")
    heads = (f"Budget {budget:,}: {count * n // budget} due" for budget, n in LENGTHS.items())
    print(f"| Noise | {' | '.join(heads)} |\n{'|---' * (1 + len(LENGTHS))}|")
    for name, draw in NOISES.items():
        rng, cells = np.random.default_rng(17), []
        for budget, n in LENGTHS.items():
            rules = ({"budget": budget, "side": ("above", "both")[k % 2]} for k in range(count))
            found = sum(len(dqlm.monitor(draw(rng, TRAIN + n), train=TRAIN, **r)) for r in rules)
            cells.append(f"{found * budget / (count * n):.2f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def outbreaks(path):
    table = pd.read_parquet(path)
    weeks = np.sort(table.time.unique())
    panel, last = dqlm.read(table, id="id", value="y"), table[table.time >= weeks[-52]]
    print("\n| Method | Outbreaks found | Quiet weeks in alert |\n|---|---|---|")
    flags = {"Farrington": last.set_index(["id", "time"]).farrington}
    for label, train in ("fitted to the last year", len(weeks) - 52), ("fitted to half", None):
        steps = dqlm.monitor(panel, train=train, budget=100, threads=1, progress=False).steps()
        flags[f"Budget 100, {label}"] = steps.set_index(["id", "time"]).alert
    for label, alert in flags.items():
        rows = last.join(alert.rename("alert"), on=["id", "time"])
        found = rows[rows.outbreak].groupby("id").alert.any().mean()
        print(f"| {label} | {found:.1%} | {rows[~rows.outbreak].alert.mean():.2%} |", flush=True)


def reward(position):
    """The benchmark's sigmoid: near 1 at a window's start (-1), 0 at its end, and then to -1."""
    return -np.tanh(2.5 * position) if position <= 3 else -1.0


def numenta(path):
    """By the standard profile: a miss costs 1, and a false alert up to 0.11."""
    gains, costs, judged = [], [], 0
    for _, rows in pd.read_parquet(path).groupby("id"):
        times = pd.date_range("2020", periods=len(rows), freq=rows.time.diff().median())
        train = min(int(0.15 * len(rows)), 750)
        alerts = dqlm.monitor(
            pd.Series(rows.y.to_numpy(), times), train=train, budget=5000, side="both"
        )
        at, labels = times.get_indexer(alerts.to_frame().time), rows.window.to_numpy()
        windows = [np.flatnonzero(labels == k) for k in np.unique(labels[labels > 0])]
        for window in windows:
            hits = np.intersect1d(at, window)
            early = reward((hits[0] - window[-1] - 1) / len(window)) if len(hits) else -reward(-1)
            gains.append(early / reward(-1))
        for row in at[labels[at] == 0]:
            past = [(row - w[-1]) / (len(w) - 1) for w in windows if w[-1] < row]
            costs.append(0.11 * reward(past[-1] if past else np.inf))
        judged += len(rows) - train
    score = 50 * (1 + (sum(gains) + sum(costs)) / len(gains))
    print("\n| Score | Windows found | Alerts outside them | Due |\n|---|---|---|---|")
    found = f"{sum(gain > 0 for gain in gains)} of {len(gains)}"
    print(f"| {score:.1f} | {found} | {len(costs)} | {judged / 5000:.0f} |")


def streams(path):
    """The real ones, each fitted to its first half."""
    table = pd.read_parquet(path)
    print("\n| Rule | Alerts outside the windows | Stated | Ratio |\n|---|---|---|---|")
    for rule in {}, {"above_quantile": 0.95}, {"above_quantile": 0.99}:
        found = stated = 0
        for _, rows in table[table.id.str.startswith("real")].groupby("id"):
            times = pd.date_range("2020", periods=len(rows), freq=rows.time.diff().median())
            is_quiet, train = rows.window.to_numpy() == 0, len(rows) // 2
            alerts = dqlm.monitor(pd.Series(rows.y.to_numpy(), times), train=train, **rule)
            found += is_quiet[times.get_indexer(alerts.to_frame().time)].sum()
            stated += alerts.false_alarm_rate * is_quiet[train:].sum()
        print(f"| {rule} | {found} | {stated:.0f} | {found / stated:.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=int, default=0)
    parser.add_argument("--outbreaks")
    parser.add_argument("--numenta")
    parser.add_argument("--streams")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    if arguments.noise:
        noise(arguments.noise)
    if arguments.outbreaks:
        outbreaks(arguments.outbreaks)
    if arguments.numenta:
        numenta(arguments.numenta)
    if arguments.streams:
        streams(arguments.streams)


if __name__ == "__main__":
    main()
