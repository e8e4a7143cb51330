"""CPU time and peak memory as the length, the state and the panel grow.

    python benchmarks/scale.py [length states panel]

Each row comes from a fresh process. Its time leaves out importing and loading the kernels, and
its memory is that of the whole process. A fit is the default one, with its frame.
"""

import os
import resource
import subprocess
import sys
import time
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import dqlm

ROWS = {
    "length": [("fit", steps, 4) for steps in (100, 1_000, 10_000, 100_000, 1_000_000)],
    "states": [(work, 2_000, p) for work in ("filter", "fit") for p in (4, 13, 53, 201)],
    "panel": [("panel", count, 15) for count in (100, 1_000, 10_000)],
}
SEASONS = {4: dqlm.Seasonal(12, 1), 13: dqlm.Seasonal(12), 53: dqlm.Seasonal(52, 26)}


def simulate(steps, states, rng):
    level = np.cumsum(0.05 * rng.standard_normal(steps))
    y = level + 3 * np.sin(np.pi / 6 * np.arange(steps)) + rng.standard_normal(steps)
    if states in SEASONS:
        return dqlm.Trend(2) + SEASONS[states], y, None
    X = rng.standard_normal((steps, states - 1))
    return dqlm.Trend() + dqlm.Regression(), y + X @ rng.normal(0, 0.3, states - 1), X


def prepare(work, size, states):
    """The work to be timed. `size` counts steps or, for a panel, 100-month series."""
    rng = np.random.default_rng(1)
    if work == "panel":
        months = pd.date_range("2000-01", periods=100, freq="MS")
        y = np.concatenate([50 + simulate(100, 13, rng)[1] for _ in range(size)])
        long = pd.DataFrame({"unique_id": np.arange(size).repeat(100), "ds": np.tile(months, size)})
        return lambda: dqlm.Panel(long.assign(y=y), threads=1).forecast(dqlm.Model(), 12).to_frame()
    components, y, X = simulate(size, states, rng)
    if work == "filter":
        model = dqlm.Model(components, evolution=1e-4, scale=0.5)
        return lambda: model.fit(y, X, method="filter")
    return lambda: dqlm.Model(components).fit(y, X).to_frame()


def measure(work, size, states):
    warnings.simplefilter("ignore", dqlm.FitWarning)
    for small in (2, 3_000) if work != "panel" else (2,):  # Load the vector and scalar kernels.
        prepare(work, max(small, 50), 4)()
    run, start = prepare(work, size, states), time.process_time()
    run()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(f"| {work} | {size:,} | {states} | {seconds:.3g} | {megabytes:.0f} |")


def main():
    row = [sys.executable, __file__, "--row"]
    for work in ("fit", "panel"):  # Compiling takes memory of its own, so fill the cache first.
        subprocess.run([*row, work, "100", "4"], check=True, stdout=subprocess.DEVNULL)
    print(
        "| Work | Steps or series | p | CPU seconds | Peak MB |\n|---|---|---|---|---|", flush=True
    )
    for name in sys.argv[1:] or ROWS:
        for settings in ROWS[name]:
            subprocess.run([*row, *map(str, settings)], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--row"]:
        measure(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
    else:
        main()
