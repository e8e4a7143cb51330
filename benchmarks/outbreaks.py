"""The monitor on simulated outbreaks.

python benchmarks/outbreaks.py [--series N] [--panels N]
"""

import argparse
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import dqlm

TRAIN, QUIET, LENGTH, SLOW = 260, 260, 12, 40
WEEKS = pd.date_range("2010-01-03", periods=TRAIN + QUIET + LENGTH, freq="W")
PEAKS = (2, 4, 8)
"""In standard deviations of the baseline."""
RULES = {
    "Budget 200": {"budget": 200},
    "0.95, twice": {"above_quantile": 0.95, "sustained": 2},
    "0.99, once": {"above_quantile": 0.99, "sustained": 1},
}
SLOW_RULES = {
    "Budget 200": {"budget": 200},
    "0.95, twice": {"above_quantile": 0.95},
    "0.95, twice, no usual range": {"usual_quantile": 1},
}
UPWARD = ["above", "high", "shift-up"]
BASELINES = {"seasonal, mean 100": (100, 0.4), "flat, mean 3": (3, 0.0)}


def simulate(level, swing, rng):
    """Negative binomial counts with twice the Poisson variance, and an outbreak of each size."""
    mean = level * np.exp(
        swing * np.sin(2 * np.pi * np.arange(len(WEEKS)) / 52.18 + rng.random() * 7)
    )
    baseline, shape = rng.negative_binomial(mean, 0.5), np.zeros(len(WEEKS))
    shape[-LENGTH:] = np.sin(np.pi * np.arange(1, LENGTH + 1) / (LENGTH + 1)) ** 2
    return [baseline + rng.poisson(peak * np.sqrt(2 * mean) * shape) for peak in PEAKS]


def score(series, rule):
    """Alerts of any kind before the outbreak, the stated rate, and each outbreak's delay."""
    onset, delays = WEEKS[-LENGTH], []
    with TemporaryDirectory() as folder:  # The series share their quiet weeks.
        state = Path(folder, "state")
        quiet = dqlm.monitor(
            pd.Series(series[0], WEEKS)[:-LENGTH], train=TRAIN, state=state, **rule
        )
        saved = state.read_bytes()
        for y in series:
            state.write_bytes(saved)
            found = dqlm.monitor(pd.Series(y, WEEKS)[-LENGTH:], state=state).to_frame()
            during = found.time[found.kind.isin(UPWARD)]
            delays.append((during.min() - onset).days / 7 if len(during) else np.nan)
    return len(quiet), quiet.false_alarm_rate, *delays


def simulated(count):
    print(
        f"{count} series a row: {TRAIN} weeks fitted, {QUIET} quiet, then {LENGTH} of outbreak.\n"
    )
    sizes = " | ".join(f"Peak {peak} sd: found, median weeks" for peak in PEAKS)
    print(f"| Baseline | Rule | False alerts in 1,000 weeks | Stated | {sizes} |")
    print("|---" * 7 + "|")
    for name, baseline in BASELINES.items():
        rng = np.random.default_rng(1)
        every = [simulate(*baseline, rng) for _ in range(count)]
        for label, rule in RULES.items():
            false, stated, *delays = np.array([score(each, rule) for each in every]).T
            false = 1000 * false / QUIET
            cells = [f"{false.mean():.1f} ± {false.std() / np.sqrt(count):.1f}"]
            cells += [f"{1000 * stated.mean():.1f}"]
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
    found = alerts.to_frame()
    times = found.time[found.kind.isin(UPWARD)]
    delay = (times[times >= onset].min() - onset).days / 7 if (times >= onset).any() else np.nan
    is_open = alerts.steps().iloc[-SLOW // 2][["alert", "usual_alert"]].any()
    return 1000 * (found.time < onset).sum() / QUIET, 1000 * alerts.false_alarm_rate, delay, is_open


def slow(count):
    print(
        f"\nA wandering baseline, then {SLOW} weeks of an epidemic that peaks at four times it.\n"
    )
    print(
        "| Weekly correlation | Rule | False alerts in 1,000 weeks | Stated "
        "| Found, median weeks | Open at the peak |"
    )
    print("|---" * 6 + "|")
    for correlation in 0.6, 0.9, 1:
        rng = np.random.default_rng(2)
        every = [wandering(correlation, rng) for _ in range(count)]
        for label, rule in SLOW_RULES.items():
            scores = [slow_score(y, **rule) for y in every]
            false, stated, delay, is_open = np.array(scores, dtype=float).T
            error = false.std() / np.sqrt(count)
            print(
                f"| {correlation} | {label} | {false.mean():.1f} ± {error:.1f} "
                f"| {stated.mean():.1f} | {np.isfinite(delay).mean():.0%}, {np.nanmedian(delay):g} "
                f"| {is_open.mean():.0%} |",
                flush=True,
            )


def districts(rng):
    """Ten, with means from 5 to 50, one season, and a rise of a third in the last weeks."""
    weeks = WEEKS[: TRAIN + 104 + LENGTH]
    season = np.exp(0.3 * np.sin(2 * np.pi * np.arange(len(weeks)) / 52.18 + rng.random() * 7))
    season[-LENGTH:] *= 4 / 3
    counts = rng.negative_binomial(2 * np.outer(season, np.geomspace(5, 50, 10)), 2 / 3)
    wide = pd.DataFrame(counts, weeks.rename("week")).add_prefix("d")
    return dqlm.read(wide, value="*"), weeks[-LENGTH]


def together(count):
    print(f"\n{count} panels of ten districts: 104 quiet weeks, then all rise by a third.\n")
    print("| Rule | False alerts in 100 weeks | Found | Mean weeks, with a miss as 12 |")
    print("|---" * 4 + "|")
    rng = np.random.default_rng(3)
    panels = [districts(rng) for _ in range(count)]
    rules = {
        "Budget 100 for the panel": {"budget": 100, "budget_for": "panel"},
        "Budget 1,000 for each": {"budget": 1000},
    }
    for label, rule in rules.items():
        false, delays = 0, []
        for panel, onset in panels:
            times = (
                dqlm.monitor(panel, train=TRAIN, threads=1, progress=False, **rule).to_frame().time
            )
            false += (times < onset).sum()
            delays.append(min([*(times[times >= onset] - onset).dt.days / 7, LENGTH]))
        cells = f"{np.mean(np.less(delays, LENGTH)):.0%} | {np.mean(delays):.1f}"
        print(f"| {label} | {100 * false / 104 / count:.2f} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--panels", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    if arguments.series:
        simulated(arguments.series)
        slow(arguments.series)
    if arguments.panels:
        together(arguments.panels)


if __name__ == "__main__":
    main()
