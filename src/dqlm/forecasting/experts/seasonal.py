"""Discounted means at the target's phase, with and without the present departure from them.

    z[t+h] = profile(t + h) + departure_t        departure = a discounted mean of z − profile

They draw any shape, however sharp: rush hours, paydays, a batch job's cycle.
"""

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import Label, Working, discounted
from dqlm.forecasting.seasons import Season
from dqlm.series.profiles import moving_mean

_LAST, _RECENT, _LONG, _SMOOTH = range(4)
_HALF_LIVES = 0.0, 2.0, 12.0, 12.0
"""Of the profiles, in cycles."""
_REACHES = 0.0, 0.008, 0.0, 0.035
"""A profile is of the values' mean over this share of the cycle on each side."""
_PLAIN = [_LAST, _RECENT, _SMOOTH]
_DEPARTING = [_LAST, _RECENT, _RECENT, _LONG, _LONG, _SMOOTH, _SMOOTH]
_KINDS = [
    *("last cycle", "recent profile", "smooth profile"),
    *("last cycle now", "recent profile now", "recent profile lately"),
    *("long profile now", "long profile this cycle", "smooth profile lately"),
    "smooth profile this cycle",
]


class SeasonalMeans:
    def __init__(self, working: Working, season: Season) -> None:
        z, steps = working.z, working.z.shape[1]
        self.labels = [Label(f"season {season.name}", kind, season.period) for kind in _KINDS]
        self._season, self._shorter, self._shape = season, working.seasons[0], None
        now = np.arange(steps)
        # A year's dates fall on any weekday, so the week's shape is taken out, and put back.
        if season.length > self._shorter.length and season.length % self._shorter.length:
            level = moving_mean(z.T, self._shorter.length - 1).T
            self._shape = discounted(z - level, np.array([8.0]), self._shorter.previous[:steps])
            z = z - np.nan_to_num(self._shape[:, self._shorter.previous[:steps], 0])

        self._reaches = [round(share * season.length) for share in _REACHES]
        means = {n: moving_mean(z.T, n, n).T if n else z for n in set(self._reaches)}
        self._means = [
            discounted(means[reach], np.array([half_life]), season.previous[:steps])[..., 0]
            for reach, half_life in zip(self._reaches, _HALF_LIVES, strict=True)
        ]
        departures = z[..., None] - self._profiles(now - 1, now)[..., _DEPARTING]
        lately, cycle = 1 + season.length**0.5 / 3, season.length / 2
        half_lives = np.array([0, 0, lately, 0, cycle, lately, cycle])
        self._departures = discounted(
            np.nan_to_num(departures) + 0 * departures[..., :1], half_lives
        )

    def _profiles(self, origins: Ints, targets: Ints) -> Floats:
        # A centred mean is known only when the steps after its centre are.
        steps = {n: self._season.latest(origins - n, targets) for n in set(self._reaches)}
        pairs = zip(self._means, self._reaches, strict=True)
        return np.stack([means.take(steps[reach], axis=1) for means, reach in pairs], axis=2)

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        found = self._profiles(origins, targets).take(_PLAIN + _DEPARTING, axis=2)
        found[..., len(_PLAIN) :] += self._departures.take(origins, axis=1)
        if self._shape is not None:
            found += np.nan_to_num(self._shape.take(self._shorter.latest(origins, targets), axis=1))
        return found
