"""The cost of a day's forecast on hourly data with a regressor, beside statsmodels' MSTL.

python benchmarks/hours.py
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from statsmodels.tsa.seasonal import MSTL

import dqlm


def simulated_load(years):
    """With one more day, whose load is missing."""
    index = pd.date_range("2010", periods=8760 * years + 24, freq="h", name="time")
    weather, noise = lfilter([1], [1, -0.98], np.random.default_rng(0).normal(size=(2, len(index))))
    day = np.sin(np.pi * index.hour / 24) ** 2
    heat = 10 - 10 * np.cos(2 * np.pi * index.day_of_year / 365) + 4 * day + weather
    load = 3000 + 900 * day * (1 - 0.4 * (index.day_of_week > 4)) + 30 * abs(heat - 15) + 12 * noise
    table = pd.DataFrame({"load": load, "temperature": heat}, index)
    table.iloc[-24:, 0] = np.nan
    return table


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def fit_and_forecast(table):
    X = table[["temperature"]]
    dqlm.Model().fit(table.load[:-24], X[:-24]).forecast(24, X[-24:]).to_frame()


def command(table):
    """Its CPU seconds, from the start of Python."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(source := Path(folder, "load.csv"))
        words = ["forecast", source, "--horizon", "24", "--regressor", "temperature"]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        call = [sys.executable, "-m", "dqlm", *words, "--value", "load"]
        subprocess.run(call, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    warnings.simplefilter("ignore")
    year, decade = simulated_load(1), simulated_load(10)
    fit_and_forecast(year)
    times = {
        "MSTL, a year": seconds(MSTL(year.load[:-24], periods=(24, 168)).fit),
        "`fit` and `forecast`, a year": seconds(lambda: fit_and_forecast(year)),
        "`fit` and `forecast`, ten years": seconds(lambda: fit_and_forecast(decade)),
        "`dqlm forecast`, a year": command(year),
        "`dqlm forecast`, ten years": command(decade),
    }
    print("| Work | CPU seconds |\n|---|---|")
    for name, value in times.items():
        print(f"| {name} | {value:.1f} |")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:,.0f} MB")


if __name__ == "__main__":
    main()
