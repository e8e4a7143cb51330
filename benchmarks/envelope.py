"""Is the prior on how far a forecast can pass its record true of real series?

    python benchmarks/envelope.py FILE ... [--origins 100] [--horizon 13]

Each file is a Parquet table with the columns id, time and y. Random series are cut at random times,
and forecast with and without `heaviest_tail`. The table is of the 0.99 quantiles that it lowers. If
it is a sound prior, at most 1% of the values pass them, and their pinball loss falls.
"""

import argparse
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
from accuracy import table

import dqlm

LEVEL = 0.99
MODELS = {
    "Automatic": dqlm.Model(quantiles=LEVEL),
    "Trend(2)": dqlm.Model(dqlm.Trend(2), LEVEL),
    "Trend(), log1p": dqlm.Model(dqlm.Trend(), LEVEL, transform="log1p"),
    "Trend(2), log1p": dqlm.Model(dqlm.Trend(2), LEVEL, transform="log1p"),
}


def cuts(path, origins, horizon):
    """(past, future) pairs of positive series, with 20 to 500 past values."""
    rng = np.random.default_rng(0)
    every = [y.dropna().to_numpy(float) for _, y in pd.read_parquet(path).groupby("id")["y"]]
    every = [y for y in every if len(y) > 20 + horizon and y.min() >= 0]
    for n in rng.integers(len(every), size=origins):
        cut = rng.integers(20, len(every[n]) - horizon + 1)
        if np.ptp(past := every[n][max(cut - 500, 0) : cut]):
            yield past, every[n][cut : cut + horizon]


def with_and_without(model, past, future):
    """The values and both quantiles, over the record: (steps, 3)."""
    fit = model.fit(past, method="filter")
    bounded = fit.forecast(len(future)).to_frame()["value"]
    with ExitStack() as stack:
        for module in "stated", "far_tails":
            name = f"dqlm.forecasting.{module}.heaviest_tail"
            stack.enter_context(patch(name, lambda chances: np.full(len(chances), np.inf)))
        free = fit.forecast(len(future)).to_frame()["value"]
    return np.column_stack([future, bounded, free]) / past.max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+")
    parser.add_argument("--origins", type=int, default=100)
    parser.add_argument("--horizon", type=int, default=13)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    cases = [c for path in options.files for c in cuts(path, options.origins, options.horizon)]
    rows = []
    for name, model in MODELS.items():
        every = np.vstack([with_and_without(model, *case) for case in cases])
        y, bounded, free = every[every[:, 1] < every[:, 2]].T
        if len(y):
            losses = [dqlm.scores.pinball(y, Q, LEVEL).mean() for Q in (bounded, free)]
            shares = len(y) / len(every), np.mean(y > bounded)
            rows.append([name, *(f"{s:.1%}" for s in shares), *(f"{x:.3g}" for x in losses)])
    header = ["Model", "Lowered", "Of those, passed", "Their loss", "Without the prior"]
    table(f"{len(every):,} forecasts of the 0.99 quantile", header, rows)
    for times in 4, 12:
        print(f"Values over {times} times their record: {np.mean(every[:, 0] > times):.2%}")


if __name__ == "__main__":
    main()
