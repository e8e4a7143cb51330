"""CPU time and peak memory of the default fit and its frame, on long series with four states.

    python benchmarks/scale.py [--sizes 1e4,1e5,1e6]

Each row comes from a fresh process. Its time leaves out importing and loading the kernels, and
its memory is that of the whole process.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import dqlm

QUANTILES = {"one": [0.9], "three": [0.1, 0.5, 0.9]}


def simulate(steps):
    rng = np.random.default_rng(1)
    level = np.cumsum(0.05 * rng.standard_normal(steps))
    return level + 3 * np.sin(np.pi / 6 * np.arange(steps)) + rng.standard_normal(steps)


def measure(steps, quantiles):
    warnings.simplefilter("ignore", dqlm.FitWarning)
    model = dqlm.Model(dqlm.Trend(2) + dqlm.Seasonal(12, harmonics=1), quantiles)
    model.fit(simulate(3_000))  # Long enough to load both the vector and the scalar kernels
    y, start = simulate(steps), time.process_time()
    model.fit(y).to_frame()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    cells = f"{steps:,}", len(quantiles), f"{seconds:.2f}", f"{1e6 * seconds / steps:.1f}"
    print("|", *(f"{cell} |" for cell in cells), f"{megabytes:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", default="1e4,1e5,1e6")
    parser.add_argument("--row", choices=QUANTILES, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.row:
        measure(int(float(args.sizes)), QUANTILES[args.row])
        return
    # Compiling takes memory of its own, so fill the cache first.
    row = [sys.executable, __file__, "--row"]
    subprocess.run([*row, "three", "--sizes", "3000"], check=True, stdout=subprocess.DEVNULL)
    print("| Points | Quantiles | CPU seconds | µs a point | Peak MB |")
    print("|---|---|---|---|---|", flush=True)
    for name in QUANTILES:
        for size in args.sizes.split(","):
            subprocess.run([*row, name, "--sizes", size], check=True)


if __name__ == "__main__":
    main()
