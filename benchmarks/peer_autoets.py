"""AutoETS on the competition sets. It runs in its own environment: statsforecast needs pandas 2.

python benchmarks/peer_autoets.py SET OUT.npz
"""

import sys
import time

import numpy as np
from competition_data import QUANTILES, load
from statsforecast.models import AutoETS


def forecast(series):
    result = AutoETS(season_length=series["period"]).forecast(
        np.asarray(series["x"], dtype=float), series["h"], level=[50, 80, 90]
    )
    names = ["lo-90", "lo-80", "lo-50", "mean", "hi-50", "hi-80", "hi-90"]
    assert len(names) == len(QUANTILES)
    return np.column_stack([result[name] for name in names])


def main():
    name, out = sys.argv[1:]
    every = load(name)
    forecast(every[0])  # Leave any compile time out.
    start = time.process_time()
    forecasts = [forecast(series) for series in every]
    np.savez(out, forecasts=forecasts, seconds=time.process_time() - start)


if __name__ == "__main__":
    main()
