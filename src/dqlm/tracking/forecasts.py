"""Forecasts from trackers' states. They take the same way as a panel's."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from dqlm.model import make_engine
from dqlm.panel import runner
from dqlm.panel.forecasts import ForecastRequest, Ready
from dqlm.panel.origins import with_origin_warnings
from dqlm.panel.runner import Workers
from dqlm.panel.sharing import check_totals, group_samples, shared, with_launches
from dqlm.panel.sources import with_total_rows
from dqlm.panel.status import Status
from dqlm.pooling.groups import Groups
from dqlm.pooling.pool import Pools, Task, learn_pools, pools_for, predict_all
from dqlm.pooling.sample import Place, Sample, id_hash, place_of, take_sample
from dqlm.results.prediction import Prediction, window_ahead
from dqlm.series import Series
from dqlm.series.placing import fill_column, fill_gaps, held
from dqlm.storage.archive import StateStore
from dqlm.storage.records import Record, unpack
from dqlm.tracking.filtering import remembered
from dqlm.tracking.shared_record import labels_of
from dqlm.tracking.state import TrackerState
from dqlm.tracking.updating import current


def _history(state: TrackerState, end: Place | None = None) -> Series:
    """Given an `end`, the steps up to it had no row, and are filled as the state fills gaps."""
    series = replace(remembered(state), future=state.future_columns)
    step, own = place_of(series.calendar, len(series))
    if end is None or end[0] != step or end[1] <= own:
        return series
    count = end[1] - own
    stated = np.zeros(0, np.int64)
    columns = {}
    for name, x in series.columns.items():
        known = np.append(series.future.get(name, ()), np.full(count, np.nan))[:count]
        columns[name] = np.append(x, fill_column(known, stated, state.gaps, x))
    filled = fill_gaps(np.full(count, np.nan), stated, state.gaps, held(series.values)[-1])
    future = {name: x[count:] for name, x in series.future.items()}
    return replace(series, values=np.append(series.values, filled), columns=columns, future=future)


def _end(store: StateStore) -> Place | None:
    """The panel's, if gaps are filled. A series that has had no rows lately runs on to it."""
    if store.shared["gaps"] not in ("zero", "hold"):
        return None
    forecasters = (current(state).forecaster for state in store.values())
    return max((place_of(f.calendar, f.position) for f in forecasters), key=lambda end: end[1])


def _sample(store: StateStore, end: Place | None) -> Sample:
    return take_sample((id, _history(current(store[id]), end)) for id in sorted(store, key=id_hash))


def _fetched(store: StateStore, end: Place | None, ids: Collection[str]) -> Sample:
    return {id: _history(current(store[id]), end) for id in ids if id in store}


def _attributes(store: StateStore) -> Groups:
    return labels_of(store, names) if (names := store.shared.get("attributes")) else {}


def pools_of(store: StateStore, id: str, horizon: int) -> Pools:
    attributes, end = _attributes(store), _end(store)
    labels = attributes.get(id, ())
    samples = group_samples(attributes, partial(_fetched, store, end))
    samples = {group: own for group, own in samples.items() if group == labels[: len(group)]}
    samples[()] = _sample(store, end)
    pools = {g: learn_pools(store.shared["model"], own, horizon) for g, own in samples.items()}
    return pools_for(pools, labels)


def prediction(state: TrackerState, horizon: int, X: Any, pools: Pools) -> Prediction:
    state = current(state)
    forecaster = state.forecaster
    series = _history(state)
    X = series.future if X is None else X
    task = Task(forecaster, window_ahead(forecaster, horizon, X), series, pools)
    if not task.pool:
        return Prediction.of(forecaster, task.window)
    return Prediction.of(forecaster, task.window, *predict_all(state.model, [task]))


def _ready(request: ForecastRequest, end: Place | None, id: str, item: Record | Series) -> Ready:
    if isinstance(item, Series):
        return request.begin(id, item)
    state = current(unpack(item))
    series = _history(state, end)
    forecaster = state.forecaster
    if place_of(series.calendar, len(series)) != place_of(forecaster.calendar, forecaster.position):
        return request.begin(id, series)
    return Ready(request.task(id, forecaster, series), ())


def forecasts(
    store: StateStore, horizon: int, quantiles: Any, workers: Workers, statuses: list[Status],
    totals: tuple[str, ...] | None = None, total: bool | str = False, seed: int | None = None,
    **wanted: Any,
) -> Iterator[pd.DataFrame]:  # fmt: skip
    """The forecast of each series in a tracker's store. `wanted` are a `ForecastRequest`'s."""
    model = store.shared["model"]
    is_pooled = bool(store.shared.get("pool"))
    model = model if quantiles is None else replace(model, quantiles=quantiles)
    request = ForecastRequest(
        model, make_engine("filter", seed=seed), horizon, total=isinstance(total, str) or total,
        lead_times=labels_of(store, [total]) if isinstance(total, str) else None,
        attributes=_attributes(store), **wanted,
    )  # fmt: skip
    if store.kind == "tracker":
        (state,) = store.values()
        ahead = prediction(state, request.horizon, None, {}).checked(request.levels)
        return iter([request.frame(ahead, _history(current(state)), None)[0]])
    if totals is not None:
        check_totals(request)
    end = _end(store)
    new = store.shared.get("upcoming", {})
    if is_pooled or new or totals is not None:
        sample = _sample(store, end)
        fetch = partial(_fetched, store, end)
        request = with_launches(request, new, sample, fetch)
        groups = None if totals is None else labels_of(store, totals)
        request = shared(request, sample, fetch, workers, is_pooled, totals, groups)
    job = request.job(partial(_ready, request, end))
    items = chain(((id, store.record(id)) for id in store), job.upcoming.items())
    count = len(store) + len(job.upcoming)
    chunks = runner.run(items, count, job.work, job.gather, workers, title=job.title, most=job.most)
    return runner.values(with_origin_warnings(with_total_rows(chunks, job, None)), statuses)
