"""Small panels for the tests of panels and of the command line."""

import numpy as np
import pandas as pd


def sales(lengths, seed=1):
    """Monthly counts in Nixtla's columns. The ids are 001, 002 and so on."""
    rng = np.random.default_rng(seed)
    frames = [
        pd.DataFrame(
            {
                "unique_id": f"{n:03}",
                "ds": pd.date_range("2015-01-01", periods=length, freq="MS", unit="us"),
                "y": rng.poisson(4 * n, length),
            }
        )
        for n, length in enumerate(lengths, start=1)
    ]
    return pd.concat(frames, ignore_index=True)


def series_of(frame, id):
    return frame[frame["unique_id"] == id].set_index("ds")["y"]


def rows_of(frame, id):
    return frame[frame["id"] == id].drop(columns="id").reset_index(drop=True)
