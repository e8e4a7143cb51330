"""Forecasts from trackers' states. They take the same way as a panel's."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from dqlm.errors import InputError
from dqlm.model import make_engine
from dqlm.panel import runner
from dqlm.panel.forecasts import ForecastRequest, Ready
from dqlm.panel.origins import with_origin_warnings
from dqlm.panel.runner import Workers
from dqlm.panel.sharing import check_totals, group_samples, shared
from dqlm.panel.sources import with_total_rows
from dqlm.panel.status import Status
from dqlm.pooling.groups import Groups
from dqlm.pooling.pool import Pools, Task, learn_pools, pools_for, predict_all
from dqlm.pooling.sample import Sample, id_hash, take_sample
from dqlm.results.forecast import Prediction, future_window
from dqlm.series import Series
from dqlm.storage.archive import StateStore
from dqlm.storage.records import Record, unpack
from dqlm.tracking.filtering import remembered
from dqlm.tracking.state import TrackerState
from dqlm.tracking.updating import current


def _history(state: TrackerState) -> Series:
    return replace(remembered(state), future=state.future_columns)


def _sample(store: StateStore) -> Sample:
    return take_sample((id, _history(current(store[id]))) for id in sorted(store, key=id_hash))


def _fetched(store: StateStore, ids: Collection[str]) -> Sample:
    return {id: _history(current(store[id])) for id in ids if id in store}


def kept_labels(
    store: StateStore, read: Callable[[Sequence[str]], Groups], attributes: tuple[str, ...],
    more: tuple[str, ...],
) -> dict[str, Any]:  # fmt: skip
    """What the store's shared record becomes. A label stays until a later one replaces it."""
    kept = {name: dict(own) for name, own in store.shared.get("labels", {}).items()}
    for name in dict.fromkeys([*attributes, *more, *kept]):
        try:
            found = read([name])
        except InputError:
            if name in (*attributes, *more):
                raise
            continue  # A later table need not have the column.
        kept.setdefault(name, {}).update({id: text for id, (text,) in found.items() if text})
    attributes = attributes or store.shared.get("attributes", ())
    return {"labels": kept, "attributes": attributes} if kept else {}


def _labels(store: StateStore, columns: Iterable[str]) -> Groups:
    """Each id's, from those that the updates were told to keep."""
    kept: Mapping[str, Mapping[str, str]] = store.shared.get("labels", {})
    if lacking := [name for name in columns if name not in kept]:
        raise InputError(
            f"The tracker does not keep the column {lacking[0]!r}. Name it in an update: "
            f"labels={lacking[0]!r}."
        )
    return {id: tuple(kept[name].get(id, "") for name in columns) for id in store}


def _attributes(store: StateStore) -> Groups:
    return _labels(store, names) if (names := store.shared.get("attributes")) else {}


def pools_of(store: StateStore, id: str, horizon: int) -> Pools:
    attributes = _attributes(store)
    labels, samples = attributes.get(id, ()), group_samples(attributes, partial(_fetched, store))
    samples = {group: own for group, own in samples.items() if group == labels[: len(group)]}
    samples[()] = _sample(store)
    pools = {g: learn_pools(store.shared["model"], own, horizon) for g, own in samples.items()}
    return pools_for(pools, labels)


def prediction(state: TrackerState, horizon: int, X: Any, pools: Pools) -> Prediction:
    state = current(state)
    forecaster, series = state.forecaster, _history(state)
    place, X = (forecaster.calendar, forecaster.position), series.future if X is None else X
    task = Task(forecaster, future_window(*place, horizon, forecaster.columns, X), series, pools)
    if not task.pool:
        return Prediction.of(forecaster, task.window)
    return Prediction.of(forecaster, task.window, *predict_all(state.model, [task]))


def _ready(request: ForecastRequest, id: str, record: Record) -> Ready:
    state = current(unpack(record))
    return Ready(request.task(id, state.forecaster, _history(state)), ())


def forecasts(
    store: StateStore, horizon: int, quantiles: Any, workers: Workers, statuses: list[Status],
    totals: tuple[str, ...] | None = None, total: bool | str = False, seed: int | None = None,
    **wanted: Any,
) -> Iterator[pd.DataFrame]:  # fmt: skip
    """The forecast of each series in a tracker's store. `wanted` are a `ForecastRequest`'s."""
    model, is_pooled = store.shared["model"], bool(store.shared.get("pool"))
    model = model if quantiles is None else replace(model, quantiles=quantiles)
    request = ForecastRequest(
        model, make_engine("filter", seed=seed), horizon, total=isinstance(total, str) or total,
        lead_times=_labels(store, [total]) if isinstance(total, str) else None,
        attributes=_attributes(store), **wanted,
    )  # fmt: skip
    if store.kind == "tracker":
        (state,) = store.values()
        ahead = prediction(state, request.horizon, None, {}).checked(request.levels)
        return iter([request.frame(ahead, _history(current(state)), None)[0]])
    if totals is not None:
        check_totals(request)
    if is_pooled or totals is not None:
        groups, fetch = None if totals is None else _labels(store, totals), partial(_fetched, store)
        request = shared(request, _sample(store), fetch, workers, is_pooled, totals, groups)
    job, records = request.job(partial(_ready, request)), ((id, store.record(id)) for id in store)
    chunks = runner.run(
        records, len(store), job.work, job.gather, workers, title=job.title, most=job.most
    )
    return runner.values(with_origin_warnings(with_total_rows(chunks, job, None)), statuses)
