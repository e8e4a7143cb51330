"""A series' highest events, each counted once, and how many years were watched for them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dqlm.arrays import Floats, Ints

_CAUTION = 0.8
"""On θ. Two events that count as one seldom change a high level, but one that counts twice does."""
_PHASES = 52
_SMOOTHING = 1 / 24
"""The sd of the kernel that smooths the season of the high values, in years."""


class Peaks(NamedTuple):
    steps: Ints
    """In falling order of height."""
    exposure: Floats
    """The share of a year's events that each step stands for. It is 0 where a value is missing, so
    a gap in the dry season costs next to nothing."""
    separation: int
    """So many lower steps in a row end an event."""


def _season(is_high: Floats, seen: Floats, per_year: float) -> Floats:
    """How often a value is high at each step's time of year, with a mean of 1 over a year."""
    count = min(round(per_year), _PHASES) or 1
    phases = ((np.arange(len(seen)) + 0.5) / per_year % 1 * count).astype(int)
    high, watched = (
        gaussian_filter1d(np.bincount(phases, each, count), _SMOOTHING * count, mode="wrap")
        for each in (is_high, seen)
    )
    # A time of year that is never watched adds no events, so it must not dilute the others.
    shares = high / (watched + 0.01 * watched.mean())
    return np.asarray(shares[phases] / shares.mean())


def _separation(high: Ints, season: Floats, most: int) -> int:
    """By Ferro and Segers' intervals estimator of the extremal index θ (JRSS B 65, 2003).

    θN of the N high values start an event, so the longest θN gaps lie between events. Time runs in
    proportion to the season, or one wet season would pass for one flood.
    """
    clock = np.append(0, season.cumsum())
    waits = clock[high[1:]] - clock[high[:-1] + 1]
    if not waits.any():
        return most
    index = min(2 * waits.sum() ** 2 / (len(waits) * (waits @ waits)), 1)
    gaps = np.sort(np.diff(high) - 1)
    return int(min(max(gaps[-max(int(_CAUTION * index * len(gaps)), 1)], 1), most))


def find_peaks(y: Floats, per_year: float, wanted: int) -> Peaks:
    """The threshold falls until it shows over `wanted` events, or as many as it can."""
    seen = y == y
    most = int(per_year / 2)
    falling = -np.sort(-y[seen])
    best = Peaks(np.zeros(0, np.int64), seen / per_year, 0)
    # Where a step is a year, every value is an event.
    largest = len(falling) // 2 if most else len(falling) - 1
    count = min(2 * wanted, largest) if most else largest
    while True:
        is_high = y > falling[count]
        if len(high := np.flatnonzero(is_high)) > 1:
            season = _season(1.0 * is_high, 1.0 * seen, per_year) * seen
            separation = _separation(high, season, most)
            events = np.split(high, np.flatnonzero(np.diff(high) > separation) + 1)
            steps = np.array([event[y[event].argmax()] for event in events])
            if len(steps) > len(best.steps):
                order = np.argsort(-y[steps], kind="stable")
                best = Peaks(steps[order], season / per_year, separation)
        if len(best.steps) > wanted or count == largest:
            return best
        count = min(3 * count // 2, largest)
