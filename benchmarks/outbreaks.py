"""The monitor on simulated outbreaks, and on two real series.

    python benchmarks/outbreaks.py [--series N] [--dengue FILE] [--latency FILE]

The files are InfoDengue's weekly table for Fortaleza, and ec2_request_latency_system_failure.csv
from the Numenta Anomaly Benchmark.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import dqlm

TRAIN, QUIET, LENGTH, SLOW = 260, 260, 12, 40
WEEKS = pd.date_range("2010-01-03", periods=TRAIN + QUIET + LENGTH, freq="W")
PEAKS = (2, 4, 8)
"""In standard deviations of the baseline."""
RULES = {
    "0.95, twice": {"above_quantile": 0.95, "sustained": 2},
    "0.99, once": {"above_quantile": 0.99, "sustained": 1},
    "0.95, twice, hold 0": {"above_quantile": 0.95, "sustained": 2, "hold": 0},
}
BREACHES = ["above", "high"]
BASELINES = {"seasonal, mean 100": (100, 0.4), "flat, mean 3": (3, 0.0)}
DENGUE_EPIDEMICS = [("2015-03", "2015-08"), ("2016-03", "2016-08"), ("2017-02", "2017-07")]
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
        during = found.time[(found.time >= onset) & found.kind.isin(BREACHES)]
        delays.append((during.min() - onset).days / 7 if len(during) else np.nan)
    false = found.kind[found.time < onset].isin(BREACHES)
    return false.sum(), (~false).sum(), alerts.false_alarm_rate, *delays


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


def wandering(correlation, rng):
    """Counts around a seasonal mean whose log wanders, with an epidemic that takes 40 weeks."""
    steps, walk = TRAIN + QUIET + SLOW, [0.0]
    size = 0.35 * np.sqrt(1 - correlation**2) if correlation < 1 else 0.04
    for shock in rng.normal(0, size, steps + 99):
        walk.append(correlation * walk[-1] + shock)
    log_mean = 0.6 * np.sin(2 * np.pi * np.arange(steps) / 52.18 + rng.random() * 7) + walk[100:]
    log_mean[-SLOW:] += np.log(4) * np.sin(np.pi * np.arange(1, SLOW + 1) / (SLOW + 1)) ** 2
    weeks = pd.date_range(WEEKS[0], periods=steps, freq="W")
    return pd.Series(rng.poisson(150 * np.exp(log_mean)), weeks)


def slow_score(y, **rule):
    """False and stated alerts in 1,000 weeks, the delay, and whether one is open at the peak."""
    alerts, onset = dqlm.monitor(y, train=TRAIN, **rule), y.index[-SLOW]
    times = alerts.to_frame().query("kind in @BREACHES").time
    delay = (times[times >= onset].min() - onset).days / 7 if (times >= onset).any() else np.nan
    is_open = alerts.steps().iloc[-SLOW // 2][["alert", "usual_alert"]].any()
    return 1000 * (times < onset).sum() / QUIET, 1000 * alerts.false_alarm_rate, delay, is_open


def slow(count):
    print(
        f"\nA wandering baseline, then {SLOW} weeks of an epidemic that peaks at four times it.\n"
    )
    print(
        "| Weekly correlation | Usual range | False alerts in 1,000 weeks | Stated "
        "| Found, median weeks | Open at the peak |"
    )
    print("|---" * 6 + "|")
    for correlation in 0.6, 0.9, 1:
        rng = np.random.default_rng(2)
        every = [wandering(correlation, rng) for _ in range(count)]
        for label, usual in ("On", None), ("Off", 1):
            scores = [slow_score(y, usual_quantile=usual) for y in every]
            false, stated, delay, is_open = np.array(scores, dtype=float).T
            error = false.std() / np.sqrt(count)
            print(
                f"| {correlation} | {label} | {false.mean():.1f} ± {error:.1f} "
                f"| {stated.mean():.1f} | {np.isfinite(delay).mean():.0%}, {np.nanmedian(delay):g} "
                f"| {is_open.mean():.0%} |",
                flush=True,
            )


def dengue(path):
    y = dqlm.read(path, time="SE", value="casos").single().to_pandas()
    endemic = dqlm.Model(exclude=DENGUE_EPIDEMICS)
    runs = {"Default": dqlm.monitor(y, train="2018")}
    for level in 0.9, 0.75:
        rule = {"model": endemic, "usual_quantile": level}
        runs[f"Epidemics excluded, usual range to {level}"] = dqlm.monitor(y, train="2018", **rule)
    print("\nFortaleza, fitted to 2018. * marks a one-step alert; the rest are high.\n")
    print(f"| Year | Cases | Peak week | Peak | {' | '.join(runs)} |")
    print("|---" * (4 + len(runs)) + "|")
    for year, cases in y["2019":].groupby(lambda week: week.year):
        cells = [f"{year}", f"{cases.sum():,.0f}", f"{cases.idxmax():%m-%d}", f"{cases.max():,.0f}"]
        for alerts in (run.to_frame() for run in runs.values()):
            own = alerts[(alerts.time.dt.year == year) & alerts.kind.isin(BREACHES)]
            cells.append(
                ", ".join(f"{a.time:%m-%d}{'*' * (a.kind == 'above')}" for a in own.itertuples())
            )
        print(f"| {' | '.join(cells)} |")
    due = (f"{run.false_alarm_rate * len(run.steps()):.1f}" for run in runs.values())
    print(f"| Due by chance | | | | {' | '.join(due)} |")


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
        slow(arguments.series)
    if arguments.dengue:
        dengue(arguments.dengue)
    if arguments.latency:
        latency(arguments.latency)


if __name__ == "__main__":
    main()
