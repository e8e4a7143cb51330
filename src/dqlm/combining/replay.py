"""Go through the origins in order, and combine each one's forecasts from what was known by then."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dqlm.arrays import Bools, Floats, Ints
from dqlm.combining.forecasts import Faults, Forecasts, at_levels
from dqlm.combining.past import FACTOR, Past, Screen
from dqlm.combining.state import State
from dqlm.forecasting.calibrator import interpolate
from dqlm.forecasting.outside.mixture import Mixture
from dqlm.machine import progress_bar, require_memory
from dqlm.results.hub import HUB_QUANTILES
from dqlm.scores import pinball
from dqlm.series.calendar import ticks_at
from dqlm.series.wording import counted

COMBINATION = "combination"
_WILD = (
    f"it is over {FACTOR} times the recent values and the other models' forecasts, or under a "
    "fifth of them, as if in the wrong units. It was left out wherever another model remained."
)


class Replay:
    """Its arrays have axes for the `models`, `origins`, `ids` and `horizons`, in that order."""

    def __init__(self, state: State, quantiles: tuple[float, ...]) -> None:
        keys = state.forecasts.keys
        self.state = state
        self.quantiles = quantiles
        self.models = pd.Index(keys["model"].unique()).sort_values()
        self.ids = pd.Index(keys["id"].unique()).sort_values()
        self.origins: Ints = np.unique(keys["origin"])
        self.horizons: Ints = np.unique(keys["time"] - keys["origin"])
        self.ticks: Ints = keys.groupby("origin")["tick"].max().to_numpy()
        # The work is done at many levels, so that no result depends on which are asked for.
        self._levels = np.union1d(HUB_QUANTILES, state.forecasts.levels)
        shape = len(self.models), len(self.origins), len(self.ids), len(self.horizons)
        size = np.prod(shape[1:], dtype=float) * (12 * shape[0] + 4 * len(self._levels))
        require_memory(size, "This combination", "Use fewer series or origins at a time.")

        self.values, self.first = _by_step(state.observed, self.ids)
        """(ids, steps), and the position of the first step."""
        self._times = self.origins[:, None] + self.horizons
        steps = (self._times - self.first).clip(-1, self.values.shape[1] - 1)
        self.outcomes: Floats = self.values[:, steps].swapaxes(0, 1)
        self.weights = np.zeros(shape)
        self.tables = np.full((*shape[1:], len(quantiles)), np.nan)
        self.losses = np.full((shape[0] + 1, *shape[1:]), np.nan)
        """Mean pinball losses at the `quantiles`. The combination's come first."""
        self.is_inside = np.full(self.losses.shape, np.nan)
        self._issued = np.full((*shape[1:], len(self._levels)), np.nan)

    def run(self, faults: Faults, progress: bool | None = None) -> None:
        forecasts = self.state.forecasts
        levels = self._levels
        model, origin, series, step = self._cells(forecasts)
        given = forecasts.values.to_numpy()
        order = origin.argsort(kind="stable")
        past = Past(self.values, self.first)
        screen = Screen(len(self.models), len(self.ids))
        mixture = Mixture(len(self.models), levels, self.outcomes)
        if (issued := self.state.issued) is not None and len(issued.keys):
            kept = at_levels(issued.values.to_numpy(), issued.levels, levels)[0]
            self._issued[self._cells(issued)[1:]] = kept

        with progress_bar("Combining", len(self.origins), progress) as report:
            for n, rows in enumerate(np.split(order, np.bincount(origin).cumsum()[:-1])):
                cells = model[rows], series[rows], step[rows]
                tables, single_levels = self._spread(given[rows], cells)
                # A step that is being forecast is not known, whatever the origin is called.
                last = min(self.origins[n], self._times[n, step[rows].min()] - 1)
                is_wild, is_told = screen.wild(tables, past, last, self._times[n], self.outcomes[n])
                self._name(rows[is_told[cells]], faults)
                is_out = is_wild & (~is_wild & (tables[..., 0] == tables[..., 0])).any(axis=0)
                kept = np.where(is_out[..., None], np.nan, tables)
                mixed = mixture.step(
                    kept,
                    np.where(is_out, np.nan, single_levels),
                    past.guide(last, kept, self.horizons),
                    (self._times <= last)[:, None],
                )
                self.weights[:, n] = mixed.weights
                self._issue(n, mixed.table, past.is_whole(last))
                self._score(n, tables, single_levels == single_levels)
                report(n + 1)

    def _cells(self, forecasts: Forecasts) -> tuple[Ints, ...]:
        keys = forecasts.keys
        return (
            self.models.get_indexer(pd.Index(keys["model"])),
            self.origins.searchsorted(keys["origin"]),
            self.ids.get_indexer(pd.Index(keys["id"])),
            self.horizons.searchsorted(keys["time"] - keys["origin"]),
        )

    def _spread(self, given: Floats, cells: tuple[Ints, ...]) -> tuple[Floats, Floats]:
        """One origin's forecasts, as `Mixture.step` takes them."""
        shape = self.weights[:, 0].shape
        tables = np.full((*shape, len(self._levels)), np.nan)
        single_levels = np.full(shape, np.nan)
        found = at_levels(given, self.state.forecasts.levels, self._levels)
        tables[cells], single_levels[cells] = found
        # A model whose quantiles are all alike has given a point.
        is_flat = ~(np.ptp(tables, axis=3) > 0).any(axis=(1, 2), keepdims=True)
        single_levels[is_flat & np.isnan(single_levels) & (tables[..., 0] == tables[..., 0])] = 0.5
        return tables, single_levels

    def _name(self, wild: Ints, faults: Faults) -> None:
        if len(wild):
            keys = self.state.forecasts.keys.iloc[wild]
            for model, place in zip(keys["model"], keys["place"], strict=True):
                if place:  # Those of a saved state were named in their own run.
                    faults.add(model, _WILD, place)

    def _issue(self, n: int, table: Floats, is_whole: Bools) -> None:
        self._issued[n] = np.where(np.isnan(self._issued[n]), table, self._issued[n])
        wanted = self._at_quantiles(self._issued[n])
        # Levels past those that were worked out must keep to the same floor.
        wanted = np.where(self._issued[n, ..., :1] >= 0, wanted.clip(0), wanted)
        self.tables[n] = np.where(is_whole[:, None, None], wanted.round() + 0.0, wanted)

    def _at_quantiles(self, tables: Floats) -> Floats:
        return interpolate(tables, ndtri(self.quantiles), self._levels)

    def _score(self, n: int, tables: Floats, is_single: Bools) -> None:
        every = np.concatenate([self.tables[None, n], self._at_quantiles(tables)])
        y = self.outcomes[n]
        self.losses[:, n] = pinball(y[..., None], every, self.quantiles).mean(axis=3)
        slack = 1e-9 * np.abs(y)  # Reading a table at its own levels may cost the last digit.
        is_inside = (every[..., 0] <= y + slack) & (y - slack <= every[..., -1])
        is_scored = (self.losses[:, n] == self.losses[:, n]) & (len(self.quantiles) > 1)
        is_scored[1:] &= ~is_single
        self.is_inside[:, n] = np.where(is_scored, is_inside, np.nan)

    def times(self, positions: Ints) -> pd.Index:
        calendar = self.state.calendar
        return calendar.style.index(ticks_at(calendar, positions), utc=calendar.grid.utc)

    def history(self, id: str) -> "pd.Series[float]":
        """The series' values, from a little before the first origin."""
        steps = np.arange(self.values.shape[1] - 1)
        steps = steps[steps + self.first > self.origins[0] - max(8, 24 - len(self.origins))]
        return pd.Series(self.values[self.ids.get_loc(id), steps], self.times(steps + self.first))

    @property
    def largest_id(self) -> str:
        return str(self.ids[np.nansum(np.abs(self.tables), axis=(0, 2, 3)).argmax()])

    def describe(self) -> str:
        first, last = (self.state.calendar.label(int(self.origins[n])) for n in (0, -1))
        nearest, furthest = self.horizons[[0, -1]].tolist()
        ahead = f"{nearest} to " * (nearest < furthest) + counted(furthest, "step")
        series = f" of {len(self.ids):,} series" * (len(self.ids) > 1)
        return (
            f"{counted(len(self.models), 'model')}{series}, {ahead} ahead, from "
            f"{counted(len(self.origins), 'origin')}, {first}{f' to {last}' * (first != last)}"
        )

    @property
    def issued(self) -> Forecasts:
        origin, series, step = (self._issued[..., 0] == self._issued[..., 0]).nonzero()
        keys = {
            "model": COMBINATION,
            "id": self.ids.take(series),
            "origin": self.origins[origin],
            "time": self._times[origin, step],
            "tick": self.ticks[origin],
            "place": "",
        }
        values = pd.DataFrame(self._issued[origin, series, step], columns=self._levels)
        return Forecasts(pd.DataFrame(keys), values)


def _by_step(observed: pd.DataFrame, ids: pd.Index) -> tuple[Floats, int]:
    """The last column is NaN, and stands for any step outside them."""
    observed = observed[observed["id"].isin(ids)]
    times = observed["time"].to_numpy()
    first = int(times.min()) if len(times) else 0
    values = np.full((len(ids), times.max(initial=first) - first + 2), np.nan)
    values[ids.get_indexer(pd.Index(observed["id"])), times - first] = observed["value"]
    return values, first
