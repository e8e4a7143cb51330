"""One model's scores. `observed` is (origins, horizons), and `values` has quantiles last."""

import math

import numpy as np

from dqlm import scores
from dqlm.arrays import Floats

LOSSES = ("pinball", "wis", "dispersion", "overprediction", "underprediction", "crps")


def mean(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan


def losses(observed: Floats, values: Floats, levels: tuple[float, ...]) -> dict[str, float]:
    wis = scores.weighted_interval_score(observed, values, levels)
    each = (wis.total / 2, *wis, scores.crps(observed, values, levels))
    return dict(zip(LOSSES, map(mean, each), strict=True))


def intervals(levels: tuple[float, ...]) -> dict[float, tuple[int, int]]:
    """By the probability inside: the central intervals, and that of the outermost quantiles."""
    pairs = [
        (n, levels.index(m)) for n, tau in enumerate(levels) if (m := round(1 - tau, 10)) in levels
    ]
    pairs.append((0, len(levels) - 1))
    return {round(levels[b] - levels[a], 10): (a, b) for a, b in sorted(pairs)[::-1] if a < b}


def breach_tests(observed: Floats, values: Floats, tau: float, apart: int) -> dict[str, float]:
    """One quantile at one horizon. Origins that are `apart` make forecasts that do not overlap."""
    passed, rate = (observed < values, tau) if tau <= 0.5 else (observed > values, 1 - tau)
    breaches = np.where(np.isnan(observed), np.nan, passed)
    serial = scores.christoffersen(breaches[::apart], rate)
    return {
        "pinball": mean(scores.pinball(observed, values, tau)),
        "expected": round(rate, 10),
        "breached": mean(breaches),
        "kupiec": scores.kupiec(breaches[::apart], rate).pvalue,
        "independence": serial.independence.pvalue,
        "christoffersen": serial.conditional_coverage.pvalue,
    }
