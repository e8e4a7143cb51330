"""Forecasts from trackers' states. They take the same way as a panel's."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dqlm.engines.solve import Engine
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.panel import runner
from dqlm.panel.forecasts import ForecastRequest, Ready
from dqlm.panel.origins import with_origin_warnings
from dqlm.panel.runner import Workers
from dqlm.panel.sharing import with_pools, with_totals
from dqlm.panel.sources import with_total_rows
from dqlm.panel.status import Status
from dqlm.pooling.pool import Pools, Task, learn_pools, predict_all
from dqlm.pooling.sample import Sample, id_hash, take_sample
from dqlm.results.forecast import Forecast, Prediction, future_window
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.storage.archive import StateStore
from dqlm.storage.records import Record, unpack
from dqlm.tracking.state import REMEMBERED, TrackerState
from dqlm.tracking.updating import current


def _history(state: TrackerState) -> Series:
    """The steps that the state or its automatic model remembers, with their columns."""
    count, forecaster, spec = min(state.steps, REMEMBERED), state.forecaster, state.model
    values, columns = state.values[-count:], {n: x[-count:] for n, x in state.columns.items()}
    if isinstance(model := forecaster.model, AutomaticModel) and len(model.values) > count:
        older = len(model.values) - count
        own = {name: x[:older] for name, x in model.past.columns.items()}
        earlier = model.values[:older]
        if spec.exposure is not None:  # Older rates are kept, but not their exposure.
            own[spec.exposure] = np.full(older, np.nanmean(columns[spec.exposure]))
            earlier = earlier * own[spec.exposure] / spec.per
            earlier = earlier.round() if model.support.counts else earlier
        values = np.append(earlier, values)
        columns = {name: np.append(own[name], x) for name, x in columns.items()}
    known = pd.DataFrame({name: pd.Series(x) for name, x in state.future_columns.items()})
    future = {str(name): x.to_numpy() for name, x in known.items()}
    calendar = forecaster.calendar.shifted(forecaster.position - len(values))
    return Series(values, calendar, state.name, columns, future=future)


def _sample(store: StateStore) -> Sample:
    return take_sample((id, _history(current(store[id]))) for id in sorted(store, key=id_hash))


def pools_of(store: StateStore, horizon: int) -> Pools:
    return learn_pools(store.shared["model"], _sample(store), horizon)


def prediction(state: TrackerState, horizon: int, X: Any, pools: Pools) -> Prediction:
    state = current(state)
    forecaster, series = state.forecaster, _history(state)
    place, X = (forecaster.calendar, forecaster.position), series.future if X is None else X
    task = Task(forecaster, future_window(*place, horizon, forecaster.columns, X), series)
    if not task.pool_in(pools):
        return Prediction.of(forecaster, task.window)
    return Prediction.of(forecaster, task.window, *predict_all(state.model, [task], pools))


def _ready(request: ForecastRequest, record: Record) -> Ready:
    state = current(unpack(record))
    return Ready(request.task(state.forecaster, _history(state)), ())


def forecasts(
    store: StateStore, horizon: int, quantiles: Any, workers: Workers, statuses: list[Status],
    totals: bool = False,
) -> Iterator[pd.DataFrame]:  # fmt: skip
    """The forecast of each series in a tracker's store."""
    model, is_pooled = store.shared["model"], bool(store.shared.get("pool"))
    model = model if quantiles is None else replace(model, quantiles=quantiles)
    if store.kind == "tracker":
        found = (prediction(store[id], checks.horizon(horizon), None, {}) for id in store)
        return (
            Forecast(model.quantiles, each.checked(model.quantiles)).to_frame() for each in found
        )
    request = ForecastRequest(model, Engine("filter"), horizon)
    if totals:
        request = with_totals(
            request, _sample(store), workers, is_pooled, (), dict.fromkeys(store, ())
        )
    elif is_pooled:
        request = with_pools(request, _sample(store))
    job, records = request.job(partial(_ready, request)), ((id, store.record(id)) for id in store)
    chunks = runner.run(
        records, len(store), job.work, job.gather, workers, title=job.title, most=job.most
    )
    return runner.values(with_origin_warnings(with_total_rows(chunks, job, None)), statuses)
