"""Discounted means at the target's phase, with and without the present departure from them.

    z[t+h] = profile(t + h) + departure_t        departure = a discounted mean of z − profile

They draw any shape, however sharp: rush hours, paydays, a batch job's cycle.
"""

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import Label, Working, discounted
from dqlm.forecasting.seasons import Season
from dqlm.kernels.experts import add_profiles
from dqlm.series.profiles import moving_mean

_LAST, _RECENT, _LONG, _SMOOTH = range(4)
_HALF_LIVES = 0.0, 2.0, 12.0, 12.0
"""Of the profiles, in cycles."""
_REACHES = 0.0, 0.008, 0.0, 0.035
"""A profile is of the values' mean over this share of the cycle on each side."""
_PROFILES = np.array(
    [_LAST, _RECENT, _SMOOTH, _LAST, _RECENT, _RECENT, _LONG, _LONG, _SMOOTH, _SMOOTH]
)
_PLAIN = 3
"""So many of those forecasts have no departure."""
_KINDS = [
    *("last cycle", "recent profile", "smooth profile"),
    *("last cycle now", "recent profile now", "recent profile lately"),
    *("long profile now", "long profile this cycle", "smooth profile lately"),
    "smooth profile this cycle",
]


class SeasonalMeans:
    def __init__(self, working: Working, season: Season) -> None:
        z = working.z
        steps = working.z.shape[1]
        self.labels = [Label(f"season {season.name}", kind, season.period) for kind in _KINDS]
        self._season = season
        self._shorter = working.seasons[0]
        self._shape = None
        now = np.arange(steps)
        # A year's dates fall on any weekday, so the week's shape is taken out, and put back.
        if season.length > 4 * self._shorter.length and season.length % self._shorter.length:
            level = moving_mean(z.T, self._shorter.length - 1).T
            self._shape = discounted(z - level, np.array([8.0]), self._shorter.previous[:steps])
            z = z - np.nan_to_num(self._shape[:, self._shorter.previous[:steps], 0])

        self._reaches = [round(share * season.length) for share in _REACHES]
        means = {n: moving_mean(z.T, n, n).T if n else z for n in set(self._reaches)}
        pairs = zip(self._reaches, _HALF_LIVES, strict=True)
        previous = season.previous[:steps]
        self._means = np.array(
            [discounted(means[n], np.array([half]), previous)[..., 0] for n, half in pairs]
        )
        self._departures = np.zeros((*z.shape, len(_PROFILES)))
        departures = z[..., None] - self._add(np.maximum(now - 1, 0), now)[..., _PLAIN:]
        departures[:, 0] = np.nan
        lately = 1 + season.length**0.5 / 3
        cycle = season.length / 2
        half_lives = np.array([0, 0, lately, 0, cycle, lately, cycle])
        np.copyto(departures, 0 * departures[..., :1], where=np.isnan(departures))
        self._departures[..., _PLAIN:] = discounted(departures, half_lives)[:, :-1]

    def _add(self, origins: Ints, targets: Ints) -> Floats:
        # A centred mean is known only when the steps after its centre are.
        latest = {n: self._season.latest(origins - n, targets) for n in set(self._reaches)}
        steps = np.array([latest[reach] for reach in self._reaches])
        found = np.empty((len(self._departures), len(origins), len(_PROFILES)))
        add_profiles(self._means, steps, _PROFILES, self._departures, origins, found)
        return found

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        found = self._add(origins, targets)
        if self._shape is not None:
            found += np.nan_to_num(self._shape.take(self._shorter.latest(origins, targets), axis=1))
        return found
