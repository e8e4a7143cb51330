"""Time dqlm.read against pandas.read_csv with date parsing: python benchmarks/reading.py

A panel's series are built when they are used, so that cost is shown apart.
Exits 1 if a million rows cost over 3 times pandas, or over 15 times a tenth of the rows.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from dqlm.files import read

ROWS = 1_000_000
REPEATS = 5


def one_series(rows: int) -> pd.DataFrame:
    values = np.random.default_rng(1).normal(100, 20, rows).round(2)
    return pd.DataFrame({"ds": pd.date_range("2020", periods=rows, freq="min"), "y": values})


def panel(rows: int) -> pd.DataFrame:
    months = pd.date_range("2020", periods=50, freq="MS")
    count = rows // len(months)
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"part{i}" for i in range(count)], len(months)),
            "ds": np.tile(months, count),
            "y": np.random.default_rng(1).poisson(3, rows),
        }
    )


def local_csv(path: Path) -> Path:
    """One series with day-first times and decimal commas."""
    frame = one_series(ROWS)
    frame.to_csv(path, index=False, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M")
    return path


def cpu_seconds(*tasks: Callable[[], object]) -> list[float]:
    """The best time of each task. They take turns, so that a busy moment slows them alike."""
    costs = np.empty((REPEATS, len(tasks)))
    for repeat, which in np.ndindex(costs.shape):
        start = time.process_time()
        tasks[which]()
        costs[repeat, which] = time.process_time() - start
    return costs.min(axis=0).tolist()


def measure(frame: pd.DataFrame, path: Path) -> list[float]:
    """Seconds for pandas, for dqlm.read, and then to build every series."""
    frame.to_csv(path, index=False)
    table = read(path)
    return cpu_seconds(
        lambda: pd.read_csv(path, parse_dates=["ds"]),
        lambda: read(path),
        lambda: sum(map(len, table.values())),
    )


def main() -> int:
    print(f"CPU seconds, best of {REPEATS}, pandas {pd.__version__}")
    print(f"{'file':<12}{'rows':>10}{'pandas':>8}{'dqlm':>8}{'ratio':>7}{'build':>8}")
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        for make in (one_series, panel):
            costs = []
            for rows in (ROWS // 10, ROWS):
                theirs, ours, build = measure(make(rows), Path(folder, "data.csv"))
                figures = f"{theirs:>8.3f}{ours:>8.3f}{ours / theirs:>7.1f}{build:>8.3f}"
                print(f"{make.__name__:<12}{rows:>10,}{figures}")
                costs.append(ours)
            print(f"Ten times the rows cost {costs[1] / costs[0]:.1f} times as much.")
            passed &= ours <= 3 * theirs and costs[1] <= 15 * costs[0]
        path = local_csv(Path(folder, "local.csv"))
        print(f"Day-first times and decimal commas: {cpu_seconds(lambda: read(path))[0]:.2f}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
