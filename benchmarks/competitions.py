"""The automatic forecast against statsforecast's AutoETS, which this script runs itself.

    python benchmarks/competitions.py [SET ...]

The loss is the pinball loss at seven quantiles over the seasonal naive error, averaged over all of
a set's series. The defaults were developed on the three default sets; others, such as m1-monthly or
tourism-quarterly, show how they carry over.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from accuracy import table
from competition_data import QUANTILES, coverage, load, scaled_pinball
from peers import run_peer

import dqlm

SETS = ["m3-monthly", "m3-quarterly", "tourism-monthly"]


def forecast_panel(every):
    """The forecasts, (series, horizon, quantiles), and their CPU time from a long table."""
    months = 12 // every[0]["period"]
    dates = pd.date_range("1800-01-01", periods=400, freq=f"{months}MS")
    long = pd.concat(
        pd.DataFrame({"unique_id": n, "ds": dates[: len(s["x"])], "y": np.asarray(s["x"], float)})
        for n, s in enumerate(every)
    )
    model, horizon = dqlm.Model(quantiles=QUANTILES), every[0]["h"]
    dqlm.Panel(long[long["unique_id"] == 0], threads=1).forecast(model, horizon)  # Compile.
    start = time.process_time()
    frame = dqlm.Panel(long, threads=1, progress=False).forecast(model, horizon).to_frame()
    seconds = time.process_time() - start
    return frame["value"].to_numpy().reshape(len(every), horizon, -1), seconds


def compare(name):
    every, peer = load(name), run_peer("autoets", name)
    ours, seconds = forecast_panel(every)
    loss, peer_loss, covered, peer_covered = (
        np.array([measure(series, forecast) for series, forecast in zip(every, all_, strict=True)])
        for measure in (scaled_pinball, coverage)
        for all_ in (ours, peer["forecasts"])
    )
    return {
        "Set": name,
        "Series": f"{len(every):,}",
        "Loss / AutoETS": f"{loss.mean() / peer_loss.mean():.3f}",
        "Series won": f"{np.mean(loss < peer_loss):.0%}",
        "90% covers": f"{covered.mean():.1%}",
        "AutoETS covers": f"{peer_covered.mean():.1%}",
        "ms a series": f"{1e3 * seconds / len(every):.1f}",
        "Times faster": f"{peer['seconds'] / seconds:.1f}",
    }


def main():
    warnings.simplefilter("ignore", dqlm.FitWarning)  # The series end at different dates.
    rows = [compare(name) for name in sys.argv[1:] or SETS]
    table("Against AutoETS", list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
