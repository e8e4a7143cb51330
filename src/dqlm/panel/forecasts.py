"""Forecast tables for one series or many. Each series gives an array, and each chunk one frame."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.choices import ForecastFormat
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.fitting import (
    PreparedSeries,
    begin,
    begin_alone,
    finish_forecaster,
    fit_series,
    hold_contests,
)
from dqlm.panel.jobs import Job
from dqlm.panel.runner import CHUNK_SERIES, Staged
from dqlm.results.fit_results import FitResults
from dqlm.results.forecast import HUB_QUANTILES, Prediction, hub_frame, predict
from dqlm.results.frames import id_column
from dqlm.series import Calendar, Series
from dqlm.series.calendar import ticks_at
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec, quantile_levels
from dqlm.spec.stated import Stated

_CHUNK_ROWS = 200_000


class SeriesForecast(NamedTuple):
    """One series' rows of a forecast table."""

    name: str
    calendar: Calendar
    start: int
    values: Floats
    """(horizon, quantiles), (horizon, paths), or (horizon, 2) for probabilities."""


@dataclass(frozen=True)
class ForecastRequest(Stated):
    """Which forecast table is wanted. See `Panel.forecast`."""

    model: ModelSpec
    engine: Engine
    horizon: int
    format: ForecastFormat = "long"
    target: str | None = None
    total: bool = False
    above: float | None = None
    below: float | None = None
    paths: int | None = None

    def __post_init__(self) -> None:
        self._set(horizon=checks.horizon(self.horizon))
        checks.one_of(self.format, "format", get_args(ForecastFormat))
        asked = [name for name in ("above", "below", "paths") if getattr(self, name) is not None]
        for name in asked:
            check = checks.whole if name == "paths" else checks.number
            self._set(**{name: check(getattr(self, name), name)})
        checks.one_of(self.total, "total", (True, False))
        asked += ["total"] * bool(self.total)
        if len(asked) > 1:
            raise InputError(f"{asked[0]} and {asked[1]} give different tables. Ask for one.")
        if asked and self.format != "long" and (asked, self.format) != (["total"], "wide"):
            raise InputError(f"The table for {asked[0]} has no {self.format} format. Drop either.")
        if self.target is not None and self.format != "hub":
            raise InputError("target names a column of the hub format. Add --format hub.")
        if self.model.joint and self.engine.method == "bayes-linear":  # No engine may get to run.
            raise InputError("method='bayes-linear' has no joint quantiles. Leave out joint=True.")

    @property
    def levels(self) -> tuple[float, ...]:
        return HUB_QUANTILES if self.format == "hub" else quantile_levels(self.model)

    @property
    def is_chance(self) -> bool:
        return self.above is not None or self.below is not None

    @property
    def has_quantile_rows(self) -> bool:
        return self.format == "long" and not self.is_chance and self.paths is None

    def job(self) -> Job:
        rows = self.horizon * (self.paths or len(self.levels))
        most = min(CHUNK_SERIES, _CHUNK_ROWS // rows)
        work = Staged(partial(begin, self.model), hold_contests, self._series_forecast)
        return Job("Forecasting", work, self._panel_frame, most, is_forecast=True)

    def forecast(self, series: Series) -> tuple[Prediction, Sequence[str]]:
        """The forecast, and its warnings."""
        return self._finish(begin_alone(self.model, series))

    def explained(self, series: Series) -> tuple[Prediction, Sequence[str], ModelSpec]:
        """The forecast, its warnings, and the model with any automatic choices stated."""
        fit = FitResults(fit_series(self.model, series, replace(self.engine, smooth=False)))
        doubts = fit.compiled.warnings + self._extrapolation(series)
        return predict(fit.forecaster, self.horizon, series.future), doubts, fit.model

    def frame(self, forecast: Prediction, series: Series, location: str | None) -> pd.DataFrame:
        """The table of a series that has no id."""
        part = SeriesForecast(
            series.name, series.calendar, len(series), self._values(forecast, None)
        )
        frame = pd.DataFrame(self._columns([part]))
        return hub_frame(frame, self.target or series.name, location) if self._hub else frame

    def _finish(self, begun: PreparedSeries) -> tuple[Prediction, Sequence[str]]:
        series = begun.inputs.series
        forecaster, warnings = finish_forecaster(self.model, begun, self.engine)
        forecast = predict(forecaster, self.horizon, series.future)
        return forecast, warnings + self._extrapolation(series)

    def _series_forecast(
        self, id: str, begun: PreparedSeries
    ) -> tuple[SeriesForecast, Sequence[str]]:
        (forecast, warnings), series = self._finish(begun), begun.inputs.series
        values = self._values(forecast, id)
        return SeriesForecast(series.name, series.calendar, len(series), values), warnings

    @property
    def _hub(self) -> bool:
        return self.format == "hub"

    def _extrapolation(self, series: Series) -> tuple[str, ...]:
        count = int(np.count_nonzero(series.values == series.values))
        levels = quantile_levels(self.model)
        tau = levels[0] if levels[0] < 1 - levels[-1] else levels[-1]
        if count * min(tau, 1 - tau) > 1 - 1e-9:
            return ()
        few = "One observation is" if count == 1 else f"{count:,} observations are"
        return (
            f"{few} too few to expect one beyond quantile {tau:g}, so its forecast is an "
            "extrapolation.",
        )

    def _values(self, forecast: Prediction, id: str | None) -> Floats:
        if self.paths is not None:
            # Each id has its own stream, so that its paths depend on no other series or chunk.
            seed = self.engine.sampling.seed or 0
            seed = seed if id is None else (seed + zlib.crc32(id.encode())) % 2**32
            return forecast.paths(self.paths, seed=seed).T
        if self.is_chance:
            return np.column_stack(forecast.probabilities(self.above, self.below))
        return (forecast.totals if self.total else forecast.quantiles)(self.levels)

    def _panel_frame(self, results: list[tuple[str, SeriesForecast]]) -> pd.DataFrame:
        ids, parts = zip(*results, strict=True)
        columns = self._columns(parts)
        rows = id_column(ids, len(columns["horizon"]) // len(ids))
        frame = pd.DataFrame({"id": rows, **columns}, copy=False)
        return hub_frame(frame, self.target or parts[0].name, rows) if self._hub else frame

    def _columns(self, parts: Sequence[SeriesForecast]) -> dict[str, Any]:
        values = np.concatenate([part.values for part in parts])
        if self.is_chance:
            each, columns = 1, dict(zip(("probability", "ever"), values.T, strict=True))
        elif self.format == "wide":
            names = [f"q{level:.10g}" for level in self.levels]
            each, columns = 1, dict(zip(names, values.T, strict=True))
        else:
            each = values.shape[1]
            key, labels = ("path", range(1, each + 1)) if self.paths else ("quantile", self.levels)
            columns = {key: np.tile(labels, len(values)), "value": values.ravel()}
        times = _times(parts, self.horizon)
        origin = np.repeat(np.arange(len(parts)) * (self.horizon + 1), self.horizon * each)
        horizon = np.tile(np.repeat(np.arange(1, self.horizon + 1), each), len(parts))
        keys = {"origin": times.take(origin), "time": times.take(origin + horizon)}
        return keys | {"horizon": horizon} | columns


def _times(parts: Sequence[SeriesForecast], horizon: int) -> pd.Index:
    """The origin and the steps ahead of each series in turn. Shared times are computed once."""
    known: dict[tuple[Calendar, int], Ints] = {}

    def ticks(part: SeriesForecast) -> Ints:
        found = known.get(key := (part.calendar, part.start))
        if found is None:
            found = known[key] = ticks_at(part.calendar, part.start + np.arange(-1, horizon))
        return found

    runs = groupby(parts, lambda part: (part.calendar.style, part.calendar.grid.utc))
    first, *rest = (
        style.index(np.concatenate([*map(ticks, run)]), utc=utc) for (style, utc), run in runs
    )
    return first.append(rest) if rest else first
