"""Simulated values, and forecasts of them as long tables."""

import numpy as np
import pandas as pd
from scipy.stats import norm

LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
HISTORY = 12


class World:
    """Weekly values with an sd of 1, around a mean that wanders."""

    def __init__(self, origins=20, series=1, horizon=1, seed=0):
        self.rng = np.random.default_rng(seed)
        self.origins, self.horizon = origins, horizon
        self.ids = [f"{n + 1:02}" for n in range(series)]
        self.times = pd.date_range("2024-01-06", periods=HISTORY + origins + horizon, freq="7D")
        self.mean = 100 + self.rng.normal(0, 0.7, (series, len(self.times))).cumsum(axis=1)
        self.y = self.mean + self.rng.normal(size=self.mean.shape)

    @property
    def observed(self):
        index = pd.MultiIndex.from_product([self.ids, self.times], names=["id", "time"])
        return pd.DataFrame({"value": self.y.ravel()}, index).reset_index()

    def forecasts(self, name, median=None, sd=1.0, levels=LEVELS):
        """`median` is shaped as the values are. With no `sd` they are points."""
        median = self.mean if median is None else median
        levels = levels if sd else [np.nan]
        shape = len(self.ids), self.origins, self.horizon, len(levels)
        series, origin, step, level = np.indices(shape).reshape(4, -1)
        origin, taus = HISTORY + origin, np.take(levels, level)
        time = origin + step + 1
        columns = {
            "model": name,
            "id": np.take(self.ids, series),
            "origin": self.times[origin],
            "time": self.times[time],
            "quantile": taus,
            "value": median[series, time] + (sd * norm.ppf(taus) if sd else 0),
        }
        return pd.DataFrame(columns)

    def noisy(self, sd):
        return self.mean + self.rng.normal(0, sd, self.mean.shape)

    def errors(self, frame):
        """Each row's quantile less the true mean."""
        series = pd.Index(self.ids).get_indexer(frame["id"])
        return frame["value"] - self.mean[series, self.times.get_indexer(frame["time"])]

    def loss(self, frame):
        """The expected pinball loss."""
        z = self.errors(frame)
        return (z * (norm.cdf(z) - frame["quantile"]) + norm.pdf(z)).mean()


def joined(*frames):
    return pd.concat(frames, ignore_index=True)
