"""A panel report's figures: a forecast of every series, and calibration on a sample of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import evenly
from dqlm.engines.solve import Engine
from dqlm.files import Table
from dqlm.model import fit_series
from dqlm.panel.forecasts import ForecastRequest
from dqlm.panel.origins import unusual_origins, warned
from dqlm.panel.runner import Result, Workers, run, values
from dqlm.panel.status import Status, require_results
from dqlm.reporting import words
from dqlm.reporting.words import forecast_levels, spoken_range, usual_horizon
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import as_observed
from dqlm.series import Series
from dqlm.spec.model_spec import ModelSpec

_CHECKED = 60
"""Calibration needs whole fits, which take longer than forecasts."""
RECENT = 52


class SeriesSummary(NamedTuple):
    """A series' recent mean and latest value, and three quantiles at the horizon."""

    id: str
    recent: float
    latest: float
    latest_at: str
    origin: Any
    ahead_at: str
    low: float
    middle: float
    high: float


@dataclass(frozen=True)
class PanelOverview:
    source: Table
    request: ForecastRequest
    workers: Workers
    ahead: str
    """The horizon, in words."""
    summaries: list[SeriesSummary]
    """Largest first, and those that stopped early last."""
    statuses: list[Status]
    stopped: int = 0

    @property
    def range(self) -> tuple[float, float]:
        return spoken_range(forecast_levels(self.request.levels))

    def fit(self, id: str) -> FitResults:
        return fit_series(self.request.model, self.source[id], self.request.engine)

    def calibration(self) -> pd.DataFrame | None:
        """quantile, share_below, observations, series: pooled. None if no series varies."""
        ids = [self.summaries[n].id for n in evenly(len(self.summaries), _CHECKED)]
        items = ((id, self.source[id]) for id in ids)
        chunks = run(items, len(ids), self._check, _results, self.workers, title="Checking", most=4)
        frames = [frame for frame in chain.from_iterable(values(chunks, [])) if frame is not None]
        if not frames:
            return None
        counts = np.array([frame["observations"].iloc[0] for frame in frames])
        shares = np.average([frame["share_below"] for frame in frames], axis=0, weights=counts)
        pooled = {"share_below": shares, "observations": counts.sum(), "series": len(frames)}
        return pd.DataFrame({"quantile": self.request.levels} | pooled)

    def _check(self, id: str, series: Series) -> tuple[pd.DataFrame | None, Sequence[str]]:
        varies = np.nanmin(series.values) < np.nanmax(series.values)
        return self.fit(id).calibration() if varies else None, ()


def panel_overview(
    source: Table, model: ModelSpec, engine: Engine, horizon: int | None, workers: Workers
) -> PanelOverview:
    readable = (each for _, each in source.attempts() if isinstance(each, Series))
    typical = max(islice(readable, _CHECKED), key=len, default=Series(np.zeros(1)))
    steps = usual_horizon(typical, list(typical.future)) if horizon is None else horizon
    request = ForecastRequest(model, engine, steps)
    blank = PanelOverview(source, request, workers, words.steps(typical.calendar, steps), [], [])
    work, statuses = partial(_summarise, request, blank.range), list[Status]()
    chunks = run(source.attempts(), len(source), work, _results, workers, title="Forecasting")
    summaries = list(chain.from_iterable(values(chunks, statuses)))
    require_results(statuses)
    unusual = unusual_origins({each.id: each.origin for each in summaries})
    stopped = {id for id, origin in unusual.items() if origin.is_early}
    if 2 * len(stopped) >= len(summaries):  # The panel has no common end to have stopped before.
        stopped = set()
    summaries.sort(key=lambda each: (each.id in stopped, -abs(each.recent)))
    return replace(
        blank, summaries=summaries, statuses=warned(statuses, unusual), stopped=len(stopped)
    )


def _results(pairs: list[tuple[str, Result]]) -> list[Result]:
    return [result for _, result in pairs]


def _summarise(
    request: ForecastRequest, ends: tuple[float, float], id: str, series: Series
) -> tuple[SeriesSummary, Sequence[str]]:
    forecast, warnings = request.forecast(series)
    observed = as_observed(request.model, series).values
    known = np.flatnonzero(~np.isnan(observed))
    summary = SeriesSummary(
        id,
        float(observed[known[-RECENT:]].mean()),
        float(observed[known[-1]]),
        series.calendar.label(int(known[-1])),
        forecast.times[0],
        series.calendar.label(len(series) + request.horizon - 1),
        *forecast.quantiles((ends[0], 0.5, ends[1]))[-1],
    )
    return summary, warnings
