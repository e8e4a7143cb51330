"""Memory, speed and accuracy of forecasts for a large panel of intermittent demand.

    python benchmarks/panel.py CARPARTS.csv [--series 50000] [--threads 1,2] [--rounds 3]

The file has a row for each car part and a column for each month. It is repeated to `--series`
series in a long CSV. Each timing is a fresh run of `dqlm forecast`, from start to written output.
As a control, two separate commands then forecast half of the series each, at the same time.
`--only pooling` times the command with and without `--pool` instead.
For accuracy, the last 12 months of each complete part are held out, up to `--series` parts.
"""

import argparse
import filecmp
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice, product
from pathlib import Path

import numpy as np
import pandas as pd

import dqlm

HORIZON = 12
LEVELS = np.array([0.5, 0.75, 0.9, 0.95, 0.99])


def write_repeated(table, count, path):
    """Line by line, since a child's peak memory starts from that of this process."""
    parts = [
        [f",{when:%Y-%m-%d},{value:g}\n" for when, value in series.to_pandas().dropna().items()]
        for series in islice(table.values(), count)
    ]
    with path.open("w") as file:
        file.write("unique_id,ds,y\n")
        for n, rows in zip(range(count), cycle(parts)):
            file.writelines(f"p{n}{row}" for row in rows)


def run_forecast(source, output, threads, *flags):
    """Wall seconds, CPU seconds and peak megabytes."""
    options = ["--horizon", str(HORIZON), "--threads", str(threads), "-o", output, *flags]
    start = time.perf_counter()
    command = [sys.executable, "-m", "dqlm", "forecast", source, *options]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def run_halves(half, folder):
    """The wall seconds of two one-thread commands at once: all that two cores can give."""
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda n: run_forecast(half, Path(folder, f"half{n}.csv"), 1), range(2))
        return statistics.harmonic_mean([wall for wall, *_ in runs])


def speed(table, count, thread_counts, rounds):
    """The thread counts alternate, so that a busy spell of the machine does not favour one."""
    print("| Round | Threads | Wall seconds | CPU seconds | Speed-up | Peak MB | Same output |")
    print("|---|---|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as name:
        source, half = Path(name, "parts.csv"), Path(name, "half.csv")
        write_repeated(table, min(count, 100), source)
        run_forecast(source, Path(name, "warm.csv"), 1)  # Fills the cache of compiled kernels.
        write_repeated(table, count, source)
        write_repeated(table, count // 2, half)
        for number in range(1, rounds + 1):
            first = None
            for threads in thread_counts:
                output = Path(name, f"{threads}.csv")
                wall, cpu, peak = run_forecast(source, output, threads)
                first = first or (wall, output)
                same = "yes" if filecmp.cmp(first[1], output, shallow=False) else "no"
                figures = f"{wall:.1f} | {cpu:.1f} | {first[0] / wall:.2f} | {peak:.0f}"
                print(f"| {number} | {threads} | {figures} | {same} |", flush=True)
            wall = run_halves(half, name)
            print(
                f"| {number} | 2 processes | {wall:.1f} | | {first[0] / wall:.2f} | | |", flush=True
            )


def pooling(table, count, threads, rounds):
    print("| Round | Pooled | Wall seconds | CPU seconds | Peak MB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        source, output = Path(name, "parts.csv"), Path(name, "forecasts.csv")
        write_repeated(table, min(count, 100), source)
        run_forecast(source, output, 1, "--pool")  # Fills the cache of compiled kernels.
        write_repeated(table, count, source)
        for number, flags in product(range(1, rounds + 1), ([], ["--pool"])):
            wall, cpu, peak = run_forecast(source, output, threads, *flags)
            print(f"| {number} | {bool(flags)} | {wall:.1f} | {cpu:.1f} | {peak:.0f} |", flush=True)


def accuracy(table, count):
    length = max(map(len, table.values()))
    complete = [s.to_pandas() for s in table.values() if np.isfinite(s.values).sum() == length]
    chosen = np.random.default_rng(0).permutation(len(complete))[:count]
    wide = pd.concat([complete[n].rename(f"p{n}") for n in chosen], axis=1)
    past, held = wide.iloc[:-HORIZON], wide.iloc[-HORIZON:].to_numpy().T[:, :, None]
    long = past.rename_axis(index="ds", columns="unique_id").unstack().rename("y")

    def forecast(pool):
        with warnings.catch_warnings(action="ignore", category=dqlm.FitWarning):
            result = dqlm.Panel(long).forecast(dqlm.Model(quantiles=LEVELS), HORIZON, pool=pool)
        frame = result.to_frame()
        assert list(frame["id"].unique()) == list(wide.columns)
        return frame["value"].to_numpy().reshape(len(chosen), HORIZON, len(LEVELS))

    def empirical(months):
        return np.quantile(past.iloc[-months:], LEVELS, axis=0, method="inverted_cdf").T[:, None]

    forecasts = {
        "dqlm": forecast(pool=False),
        "dqlm, pooled": forecast(pool=True),
        "Empirical quantiles": empirical(len(past)),
        "Those of the last 12 months": empirical(12),
    }
    print(f"\nMean pinball loss of {len(chosen):,} parts over the last {HORIZON} months\n")
    print("| Forecast |", *(f"{level:g} |" for level in LEVELS), "Mean |")
    print("|---" * (len(LEVELS) + 2) + "|")
    for name, values in forecasts.items():
        losses = ((held - values) * (LEVELS - (held < values))).mean(axis=(0, 1))
        print(f"| {name} |", *(f"{loss:.4f} |" for loss in (*losses, losses.mean())))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--series", type=int, default=50_000)
    parser.add_argument("--threads", default="1,2")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", choices=["speed", "accuracy", "pooling"])
    args = parser.parse_args()
    table = dqlm.read(args.file)
    threads = [int(n) for n in args.threads.split(",")]
    if args.only == "pooling":
        pooling(table, args.series, threads[-1], args.rounds)
    if args.only in (None, "speed"):
        speed(table, args.series, threads, args.rounds)
    if args.only in (None, "accuracy"):
        accuracy(table, args.series)


if __name__ == "__main__":
    main()
