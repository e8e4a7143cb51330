"""What a series' values up to an origin say of its next forecasts, and which of those are wild."""

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.forecasting.batch import sample_quantiles
from dqlm.forecasting.outside.mixture import Guide

FACTOR = 5
"""A forecast is wild if it is so many times all the recent values and the other models', or so
small a part of them."""
_RECENT = 8
_HALF_LIFE = 20
_TELLING = 20
"""After so many values with no negative one, no quantile is negative either."""
_WHOLE = 5
"""After so many whole numbers, quantiles are rounded."""


class Past:
    """Each array is (steps + 1, series), and a row sums up the steps before it."""

    def __init__(self, values: Floats, first: int) -> None:
        """`values`, (series, steps), start at the position `first`."""
        y = pd.DataFrame(np.pad(values.T, [(1, 0), (0, 0)], constant_values=np.nan))
        held = y.ffill()
        self._first = first
        self._count = y.notna().cumsum().to_numpy()
        self._is_signed = (y < 0).cummax().to_numpy()
        self._is_whole = ~(y % 1 > 0).cummax().to_numpy() & (self._count >= _WHOLE)
        self._level, self._change = (
            each.abs().ewm(halflife=_HALF_LIFE, ignore_na=True).mean().to_numpy()
            for each in (y, y - held.shift())
        )
        self._last = held.to_numpy()
        self._lowest = held.rolling(_RECENT, 1).min().to_numpy()
        self._highest = held.abs().rolling(_RECENT, 1).max().to_numpy()

    def _row(self, last_known: int) -> int:
        return min(max(last_known + 1 - self._first, 0), len(self._count) - 1)

    def is_whole(self, last_known: int) -> Bools:
        return np.asarray(self._is_whole[self._row(last_known)])

    def recent_range(self, last_known: int) -> tuple[Floats, Floats]:
        """Each series' lowest value, and its largest size."""
        return self._lowest[self._row(last_known)], self._highest[self._row(last_known)]

    def guide(self, last_known: int, tables: Floats, horizons: Ints) -> Guide:
        """`tables`, (models, series, horizons, levels), stand in where there are no values yet."""
        row = self._row(last_known)
        middle, lowest = (_typical(tables[..., n]) for n in (tables.shape[-1] // 2, 0))
        level = _first_positive(self._level[row], np.fmax.reduce(np.abs(middle), axis=1), 1.0)
        change = _first_positive(self._change[row], level / 10, 1.0)
        least = np.where(self._count[row, :, None] >= _TELLING, middle, lowest)
        is_signed = self._is_signed[row] | (least < 0).any(axis=1)
        change = change[:, None] * np.sqrt(horizons - horizons[0] + 1)
        floor = np.where(is_signed, -np.inf, 0.0)
        return Guide(self._last[row, :, None], level[:, None], change, floor[:, None])


def _typical(values: Floats) -> Floats:
    """Over the models."""
    return sample_quantiles(np.moveaxis(values, 0, -1), 0.5)[..., 0]


def _first_positive(first: Floats, second: Floats, last: float) -> Floats:
    return np.where(first > 0, first, np.where(second > 0, second, last))


class Screen:
    """Finds forecasts that seem to be in the wrong units, one origin after another.

    A planner may know of a promotion that no other model does. So once a model has been right so
    far out, it may go twice as far in that series.
    """

    def __init__(self, models: int, series: int) -> None:
        self._limits = np.full((models, series), float(FACTOR))
        self._pending: list[tuple[int, int, int, float]] = []

    def wild(
        self, tables: Floats, past: Past, last_known: int, times: Ints, outcomes: Floats
    ) -> tuple[Bools, Bools]:
        """(models, series, horizons): which are wild, and which of those to tell the user of.

        In a hub, a few are merely poor. Wrong units show in most of an origin's, or are far out.
        """
        for time, model, series, ratio in self._pending:
            if time <= last_known:
                self._limits[model, series] = max(self._limits[model, series], 2 * ratio)
        self._pending = [each for each in self._pending if each[0] > last_known]

        sizes = np.sort(np.abs(tables))[..., tables.shape[-1] // 2]
        unit = 1.0 * past.is_whole(last_known)[:, None]  # A count of 1 is not five times 0.2.
        low, high = _others(sizes)
        lowest, highest = past.recent_range(last_known)
        low, high = np.fmin(low, lowest[:, None]) + unit, np.fmax(high, highest[:, None]) + unit
        with np.errstate(divide="ignore", invalid="ignore"):
            above, below = (sizes + unit) / high, low / (sizes + unit) * (sizes > 0)
        above = np.where(high > 0, above, np.nan)  # Zeros give no scale.
        # Of two models and no values, the lower can do the less harm.
        below[:, np.isnan(lowest)[:, None] & ((sizes == sizes).sum(axis=0) == 2)] = np.nan
        ratios = np.fmax(above, below)
        is_wild = ratios > self._limits[..., None]
        # The outcome lies nearer the model than the rest, on the log scale.
        between = np.sqrt((sizes + unit) * np.where(above > 1, high, low).clip(0))
        gaps = np.abs(outcomes) + unit - between
        is_right = is_wild & np.where(above > 1, gaps > 0, gaps < 0)
        for model, series, step in np.argwhere(is_right).tolist():
            self._pending.append((times[step], model, series, ratios[model, series, step]))
        is_wrong = is_wild & ~is_right
        is_most = 2 * is_wrong.sum((1, 2)) >= (sizes == sizes).sum((1, 2))
        return is_wild, is_wrong & (is_most[:, None, None] | (ratios > 2 * FACTOR**2))


def _others(sizes: Floats) -> tuple[Floats, Floats]:
    """For each model, the lower and the upper median of the others', or NaN if it is alone."""
    count = (sizes == sizes).sum(axis=0) - 1
    ordered = np.pad(np.sort(sizes, axis=0), [(0, 1), (0, 0), (0, 0)], constant_values=np.nan)
    ranks = sizes.argsort(axis=0).argsort(axis=0)
    lower, upper = (place.clip(0) for place in ((count - 1) // 2, count // 2))
    return (
        np.take_along_axis(ordered, lower + (lower >= ranks), 0),
        np.take_along_axis(ordered, upper + (upper >= ranks), 0),
    )
