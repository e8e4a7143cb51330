"""Forecast tables for one series or many. Each series gives an array, and each chunk one frame."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache, cached_property
from itertools import groupby
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.choices import ForecastFormat
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.panel.numbers import lead_time
from dqlm.pooling.groups import Groups
from dqlm.results.frames import id_column, stack
from dqlm.results.hub import HUB_QUANTILES, HubFormat, week_end
from dqlm.results.prediction import SHORTFALL_COLUMNS, Prediction
from dqlm.series import Calendar, Series
from dqlm.series.calendar import ticks_at
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec, quantile_levels
from dqlm.spec.stated import Stated


class SeriesForecast(NamedTuple):
    """One series' rows of a forecast table."""

    name: str
    calendar: Calendar
    start: int
    values: Floats
    """(horizon, quantiles), (horizon, paths), or a column for each of the table's own."""
    labels: tuple[str, ...] = ()
    """The columns' names, if they are components or experts, which differ among series."""
    sums: Mapping[str, Floats] | None = None
    """What it adds to each total."""


@dataclass(frozen=True)
class ForecastTable(Stated):
    """Which one is wanted. See `Panel.forecast`."""

    model: ModelSpec
    engine: Engine
    horizon: int
    format: ForecastFormat = "long"
    target: str | None = None
    total: bool = False
    above: float | None = None
    below: float | None = None
    paths: int | None = None
    reference_date: str | date | None = None
    first_horizon: int | None = None
    shortfall: float | None = None
    components: bool = False
    weights: bool = False
    mean: bool = False
    lead_times: Groups | None = field(default=None, repr=False)
    """With `total`, each id's, as it was written."""

    def __post_init__(self) -> None:
        self._set(horizon=checks.horizon(self.horizon))
        checks.one_of(self.format, "format", get_args(ForecastFormat))
        asked = [name for name in ("above", "below", "paths") if getattr(self, name) is not None]
        for name in asked:
            check = checks.whole if name == "paths" else checks.number
            self._set(**{name: check(getattr(self, name), name)})
        if not isinstance(self.total, bool | np.bool_):
            raise InputError(
                "total must be True, False or a column of lead times. For one lead time, give it "
                "as the horizon."
            )
        for name in "components", "weights", "mean":
            checks.one_of(getattr(self, name), name, (True, False))
        if self.shortfall is not None:
            self._set(shortfall=checks.quantiles(checks.number(self.shortfall, "shortfall"))[0])
        asked += [n for n in ("mean", "shortfall", "components", "weights") if getattr(self, n)]
        asked += ["total"] * (self.total and not self.mean)
        if len(asked) > 1:
            raise InputError(f"{asked[0]} and {asked[1]} give different tables. Ask for one.")
        if asked and self.format != "long" and (asked, self.format) != (["total"], "wide"):
            raise InputError(f"The table for {asked[0]} has no {self.format} format. Drop either.")
        for name in ("target", "reference_date", "first_horizon") if self.hub is None else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name} sets a column of the hub format. Add --format hub.")
        if self.model.joint and self.engine.method == "bayes-linear":  # No engine may get to run.
            raise InputError("method='bayes-linear' has no joint quantiles. Leave out joint=True.")

    @cached_property
    def hub(self) -> HubFormat | None:
        if self.format not in ("hub", "flusight"):
            return None
        name = None if self.format == "hub" else self.format
        return HubFormat.of(name, self.target, self.reference_date, self.first_horizon)

    @property
    def levels(self) -> tuple[float, ...]:
        if self.shortfall:
            return (self.shortfall,)
        return HUB_QUANTILES if self.hub else quantile_levels(self.model)

    @property
    def is_chance(self) -> bool:
        return self.above is not None or self.below is not None

    @property
    def has_quantile_rows(self) -> bool:
        others = (
            self.is_chance,
            self.paths,
            self.shortfall,
            self.components,
            self.weights,
            self.mean,
        )
        return self.format == "long" and not any(others)

    @property
    def is_by_step(self) -> bool:
        """Whether the table needs only each step's own distribution."""
        return self.mean or not (self.total or self.is_chance or self.paths or self.shortfall)

    def frame(
        self, forecast: Prediction, series: Series, location: str | None
    ) -> tuple[pd.DataFrame, list[str]]:
        """The table of a series that has no id, and any warnings about it."""
        part, warnings = self._part(forecast, series, None, location)
        frame = pd.DataFrame(self._columns([part]))
        return self.hub.table(frame, series.name, location) if self.hub else frame, warnings

    def _part(
        self, forecast: Prediction, series: Series, id: str | None, location: str | None,
        values: Floats | None = None,
    ) -> tuple[SeriesForecast, list[str]]:  # fmt: skip
        late = forecast.steps - self.horizon
        calendar = series.calendar
        steps = range(len(series) + late, len(series) + forecast.steps)
        warnings = self.hub.check(calendar, steps, location, series) if self.hub else []
        if late:
            last = week_end(calendar, len(series) - 1)
            warnings.append(f"Its last week ends {last}, so horizon 0 is {late + 1} weeks ahead.")
        if self.components or self.weights:
            parts = forecast.components() if self.components else forecast.weights()
            values = np.column_stack([*parts.values()])
            return SeriesForecast(series.name, calendar, steps.start, values, (*parts,)), warnings
        values = self._values(forecast, id)[late:] if values is None else values
        return SeriesForecast(series.name, calendar, steps.start, values), warnings

    def _lead_time(self, id: str) -> int | None:
        return None if self.lead_times is None else lead_time(self.lead_times, id, self.horizon)

    def _mean_column(self, means: Floats) -> Floats:
        return (means.cumsum() if self.total else means)[:, None]

    def _values(self, forecast: Prediction, id: str | None) -> Floats:
        if self.paths is not None:
            # Each id has its own stream, so that its paths depend on no other series or chunk.
            seed = self.engine.sampling.seed or 0
            seed = seed if id is None else (seed + zlib.crc32(id.encode())) % 2**32
            return forecast.paths(self.paths, seed=seed).T
        if self.mean:
            return self._mean_column(forecast.means())
        if self.is_chance:
            return np.column_stack(forecast.probabilities(self.above, self.below))
        if self.shortfall:
            return forecast.shortfall_table(self.levels)[:, 0]
        return (forecast.totals if self.total else forecast.quantiles)(self.levels)

    def _panel_frame(self, results: list[tuple[str, SeriesForecast]]) -> pd.DataFrame:
        ids, parts = zip(*results, strict=True)
        if self.components or self.weights:
            return stack([(id, pd.DataFrame(self._columns([part]))) for id, part in results])
        columns = self._columns(parts)
        rows = id_column(ids, len(columns["horizon"]) // len(ids))
        frame = pd.DataFrame({"id": rows, **columns}, copy=False)
        if self.lead_times is not None:
            leads = np.repeat([self._lead_time(id) for id in ids], len(frame) // len(ids))
            frame = frame[frame["horizon"] == leads].reset_index(drop=True)
        if self.hub is None:
            return frame
        # `origins.take_origins` reads the origin, and then drops it.
        return self.hub.table(frame, parts[0].name, rows).assign(origin=frame["origin"])

    def _columns(self, parts: Sequence[SeriesForecast]) -> dict[str, Any]:
        values = np.concatenate([part.values for part in parts])
        if self.is_chance:
            each = 1
            columns = dict(zip(("probability", "ever"), values.T, strict=True))
        elif self.mean:
            each = 1
            columns = {"mean": values[:, 0]}
        elif self.shortfall:
            each = 1
            columns = {"quantile": np.full(len(values), self.shortfall)}
            columns |= zip(SHORTFALL_COLUMNS, values.T, strict=True)
        elif self.format == "wide":
            names = [f"q{level:.10g}" for level in self.levels]
            each = 1
            columns = dict(zip(names, values.T, strict=True))
        else:
            each = values.shape[1]
            labels: Sequence[Any]
            key, labels = ("path", range(1, each + 1)) if self.paths else ("quantile", self.levels)
            key, labels = ("component", parts[0].labels) if self.components else (key, labels)
            key, labels = ("expert", parts[0].labels) if self.weights else (key, labels)
            columns = {key: np.tile(labels, len(values))}
            columns["weight" if self.weights else "value"] = values.ravel()
        times = _times(parts, self.horizon)
        origin = np.repeat(np.arange(len(parts)) * (self.horizon + 1), self.horizon * each)
        horizon = np.tile(np.repeat(np.arange(1, self.horizon + 1), each), len(parts))
        keys = {"origin": times.take(origin), "time": times.take(origin + horizon)}
        return keys | {"horizon": horizon} | columns


def _times(parts: Sequence[SeriesForecast], horizon: int) -> pd.Index:
    """The origin and the steps ahead of each series in turn. Shared times are computed once."""

    @cache
    def ticks(calendar: Calendar, start: int) -> Ints:
        return ticks_at(calendar, start + np.arange(-1, horizon))

    runs = groupby(parts, lambda part: (part.calendar.style, part.calendar.grid.utc))
    first, *rest = (
        style.index(np.concatenate([ticks(part.calendar, part.start) for part in run]), utc=utc)
        for (style, utc), run in runs
    )
    return first.append(rest) if rest else first
