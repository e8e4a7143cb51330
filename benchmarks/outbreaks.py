"""The monitor on simulated outbreaks, and on two real series.

    python benchmarks/outbreaks.py [--series N] [--dengue FILE] [--latency FILE]

The files are InfoDengue's weekly table for Fortaleza, and ec2_request_latency_system_failure.csv
from the Numenta Anomaly Benchmark.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import dqlm

TRAIN, QUIET, LENGTH = 260, 260, 12
WEEKS = pd.date_range("2010-01-03", periods=TRAIN + QUIET + LENGTH, freq="W")
PEAKS = (2, 4, 8)
"""In standard deviations of the baseline."""
RULES = {
    "0.95, twice": {"above": 0.95, "sustained": 2},
    "0.99, once": {"above": 0.99, "sustained": 1},
    "0.95, twice, hold 0": {"above": 0.95, "sustained": 2, "hold": 0},
}
BASELINES = {"seasonal, mean 100": (100, 0.4), "flat, mean 3": (3, 0.0)}
LATENCY_LABELS = pd.to_datetime(["2014-03-14 09:06", "2014-03-18 22:41", "2014-03-21 03:01"])
"""Numenta's."""


def simulate(level, swing, rng):
    """Negative binomial counts with twice the Poisson variance, and an outbreak of each size."""
    mean = level * np.exp(
        swing * np.sin(2 * np.pi * np.arange(len(WEEKS)) / 52.18 + rng.random() * 7)
    )
    baseline, shape = rng.negative_binomial(mean, 0.5), np.zeros(len(WEEKS))
    shape[-LENGTH:] = np.sin(np.pi * np.arange(1, LENGTH + 1) / (LENGTH + 1)) ** 2
    return [baseline + rng.poisson(peak * np.sqrt(2 * mean) * shape) for peak in PEAKS]


def score(series, rule):
    """Breach and change alerts before the outbreak, the stated rate, and each outbreak's delay."""
    onset, delays = WEEKS[-LENGTH], []
    for y in series:
        alerts = dqlm.monitor(pd.Series(y, WEEKS), train=TRAIN, **rule)
        found = alerts.to_frame()
        during = found.time[(found.time >= onset) & (found.kind == "above")]
        delays.append((during.min() - onset).days / 7 if len(during) else np.nan)
    false = found.kind[found.time < onset]
    return (false == "above").sum(), (false != "above").sum(), alerts.false_alarm_rate, *delays


def simulated(count):
    print(
        f"{count} series a row: {TRAIN} weeks fitted, {QUIET} quiet, then {LENGTH} of outbreak.\n"
    )
    sizes = " | ".join(f"Peak {peak} sd: found, median weeks" for peak in PEAKS)
    print(f"| Baseline | Rule | False alerts in 1,000 weeks | Stated | False changes | {sizes} |")
    print("|---" * 8 + "|")
    for name, baseline in BASELINES.items():
        rng = np.random.default_rng(1)
        every = [simulate(*baseline, rng) for _ in range(count)]
        for label, rule in RULES.items():
            false, changes, stated, *delays = np.array([score(each, rule) for each in every]).T
            false, changes = 1000 * false / QUIET, 1000 * changes / QUIET
            cells = [f"{false.mean():.1f} ± {false.std() / np.sqrt(count):.1f}"]
            cells += [f"{1000 * stated[0]:.1f}", f"{changes.mean():.1f}"]
            cells += [f"{np.isfinite(d).mean():.0%}, {np.nanmedian(d):g}" for d in delays]
            print(f"| {name} | {label} | {' | '.join(cells)} |", flush=True)


def dengue(path):
    y = dqlm.read(path, time="SE", value="casos").single().to_pandas()
    slow = dqlm.Model(
        dqlm.Trend(evolution=dqlm.Discount(0.99)) + dqlm.Seasonal(52.18, 2, evolution=0.0),
        transform="log",
        exclude=[("2015-03", "2015-08"), ("2016-03", "2016-08"), ("2017-02", "2017-07")],
    )
    fixed = replace(
        slow, components=dqlm.Trend() + dqlm.Seasonal(52.18, 2), evolution=0.0, joint=False
    )
    models = None, slow, fixed
    found = [dqlm.monitor(y, model=model, train="2018").to_frame() for model in models]
    print("\nFortaleza, fitted to 2018. Alerts above the 0.95 quantile; * marks a shift up.")
    print("The slow and the fixed baseline leave out the epidemics of 2015 to 2017.\n")
    print("| Year | Cases | Peak week | Peak | Automatic | Slow baseline | Fixed baseline |")
    print("|---" * 7 + "|")
    for year, cases in y["2019":].groupby(lambda week: week.year):
        cells = [f"{year}", f"{cases.sum():,.0f}", f"{cases.idxmax():%m-%d}", f"{cases.max():,.0f}"]
        for alerts in found:
            own = alerts[(alerts.time.dt.year == year) & alerts.kind.isin(["above", "shift-up"])]
            cells.append(
                ", ".join(f"{a.time:%m-%d}{'*' * (a.kind != 'above')}" for a in own.itertuples())
            )
        print(f"| {' | '.join(cells)} |")


def latency(path):
    y = dqlm.read(path, combine="mean")
    print("\nLatency, fitted to 1,000 steps. Minutes from each label to the nearest alert.\n")
    labels = " | ".join(f"{label:%m-%d %H:%M}" for label in LATENCY_LABELS)
    print(f"| Rule | {labels} | Alerts over 2 hours from any label | Breach alerts due by chance |")
    print("|---" * 6 + "|")
    for above, sustained in (0.99, 2), (0.999, 1):
        alerts = dqlm.monitor(
            y, train=1000, above_quantile=above, below_quantile=1 - above, sustained=sustained
        )
        found = alerts.to_frame()
        minutes = np.array(
            [(found.time - label) / pd.Timedelta("1min") for label in LATENCY_LABELS]
        )
        nearest = np.abs(minutes).argmin(axis=1)
        cells = [f"{minutes[n, row]:+.0f} ({found.kind[row]})" for n, row in enumerate(nearest)]
        others = found.kind[(np.abs(minutes) > 120).all(axis=0)].value_counts()
        cells.append(", ".join(f"{count} {kind}" for kind, count in others.items()) or "0")
        cells.append(f"{alerts.false_alarm_rate * len(alerts.steps()) / 2:.1f}")
        print(f"| {above}, both sides, {sustained} in a row | {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--dengue")
    parser.add_argument("--latency")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    if arguments.series:
        simulated(arguments.series)
    if arguments.dengue:
        dengue(arguments.dengue)
    if arguments.latency:
        latency(arguments.latency)


if __name__ == "__main__":
    main()
