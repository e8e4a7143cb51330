"""What a tracker's or a monitor's file holds for all of its series: `StateStore.shared`.

    model, gaps, provisional    as the first run stated them
    columns                     the regressors and other columns that the model names
    formats                     the decimal mark and the order of dates, as last read
    pool                        whether a panel's forecasts are pooled
    labels, attributes          each id's text in some columns, and which say what is alike
    keys                        each id's parts, if it was joined from several columns
    upcoming                    the future rows of series that have no values yet
    rule, panel                 a monitor's rule, and the charts of a panel's summed errors

`resolve_` functions settle a setting that the first run fixes. `kept_` functions give the entries
that an update adds, for the caller to store once it has succeeded.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.atomic import AnyPath
from dqlm.files.labels import with_keys
from dqlm.files.table import formats_of, upcoming
from dqlm.panel.sources import Source
from dqlm.panel.status import Status
from dqlm.pooling.groups import Groups
from dqlm.pooling.sample import place_of
from dqlm.pooling.siblings import at_origin
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.automatic import Automatic
from dqlm.spec.model_spec import ModelSpec
from dqlm.storage.archive import StateStore, real_path
from dqlm.tracking.provisional import checked_steps
from dqlm.tracking.state import TrackerState

_Result = TypeVar("_Result")


def shared_record(model: ModelSpec, gaps: str | None, columns: Iterable[str]) -> dict[str, Any]:
    """What a file holds for all of its series: enough to read the next rows and start new ids."""
    return {"model": model, "gaps": gaps, "columns": tuple(columns), "formats": {}}


def open_store(path: AnyPath | None, kind: str, shared: dict[str, Any], stated: bool) -> StateStore:
    """The saved state, or else a new one with `shared`. A `stated` model must be the saved one."""
    if path is None or not real_path(path).exists():
        return StateStore(kind, shared)
    store = StateStore.load(path, kind, f"panel {kind}")
    saved = store.shared["model"]
    model = shared["model"]
    if stated and _spelled(model) != _spelled(saved):
        raise InputError(
            f"{path} was started with {saved!r}, not {model!r}. "
            "Leave the model out, or start another state."
        )
    return store


def resolve_gaps(store: StateStore, given: str | None) -> str | None:
    """The saved meaning of a step with no row. If it is given again, it must agree."""
    if not store:
        return given
    gaps: str = store.shared["gaps"] or first_tracker_state(store).gaps
    if given not in (None, gaps):
        raise InputError(f"The state was started with --gaps {gaps}. Leave --gaps (gaps=) out.")
    return gaps


def resolve_provisional(store: StateStore, given: int | None) -> int:
    """The saved count of steps that may be revised. If it is given again, it must agree."""
    steps = checked_steps(given)
    if not store and steps:
        store.shared["provisional"] = steps
    saved: int = store.shared.get("provisional", 0)
    if given is not None and steps != saved:
        raise InputError(
            f"The state was started with provisional={saved}, not {steps}. "
            "Leave that out, or start another state."
        )
    return saved


def resolve_pool(store: StateStore, given: bool) -> None:
    """Once it is asked for, pooling stays on. It changes forecasts, and no series' state."""
    checks.one_of(given, "pool", (True, False))
    if given:
        store.shared["pool"] = True


def kept_keys(store: StateStore, keys: pd.DataFrame | None) -> dict[str, Any]:
    """What the shared record gains, where the ids were joined from several columns."""
    if keys is None:
        return {}
    known = store.shared.get("keys", {})
    given = keys.astype(object).where(keys.notna(), None).to_dict()
    return {"keys": {name: {**known.get(name, {}), **own} for name, own in given.items()}}


def with_kept_keys(store: StateStore, frame: pd.DataFrame) -> pd.DataFrame:
    keys = store.shared.get("keys")
    return with_keys(frame, pd.DataFrame(keys).convert_dtypes() if keys else None)


def result_or_error(step: Callable[..., _Result], **arguments: Any) -> _Result | InputError:
    try:
        return step(**arguments)
    except InputError as error:
        return error


def read_as_before(read: Callable[..., Table], saved: Mapping[str, str]) -> Table:
    """Read with a state's `decimal` and `dates`, since a few rows such as 1.204 may not show them.

    A saved format gives way only if more series can be read without it.
    """

    def readable(table: Table | InputError) -> int:
        series = table.attempts() if isinstance(table, Table) else ()
        return sum(isinstance(each, Series) for _, each in series)

    best = result_or_error(read)
    shown = formats_of(best).items() if isinstance(best, Table) else None
    if saved and (shown is None or any(saved.get(name, x) != x for name, x in shown)):
        choices = [saved, *({name: saved[name]} for name in saved if len(saved) > 1)]
        best = max(chain((result_or_error(read, **each) for each in choices), [best]), key=readable)
    if isinstance(best, InputError):
        raise best
    return best


def first_tracker_state(store: StateStore) -> TrackerState:
    state = next(iter(store.values()))
    return state if isinstance(state, TrackerState) else state.tracker  # A monitor's


def _spelled(model: ModelSpec) -> str:
    return repr(replace(model, components=model.components or Automatic()))


def kept_upcoming(store: StateStore, source: Source, statuses: list[Status]) -> dict[str, Any]:
    """For the shared record: the rows of series that have no values yet. If they run on past the
    others' values, they have not failed."""
    found = upcoming(source) if isinstance(source, Table) else {}
    new = {id: rows for id, rows in found.items() if np.isnan(rows.values).all()}
    if new and isinstance(source, Table):
        others = (each for _, each in source.attempts() if isinstance(each, Series))
        ends = [place_of(each.calendar, len(each)) for each in others]
        if end := max(ends, key=lambda end: end[1], default=None):
            new = {id: rows for id, rows in new.items() if at_origin(rows, end, 1)}
    statuses[:] = [Status(each.id, "ok") if each.id in new else each for each in statuses]
    earlier = store.shared.get("upcoming", {})
    taken = {each.id for each in statuses} - new.keys()
    kept = {id: rows for id, rows in (earlier | new).items() if id not in store and id not in taken}
    return {"upcoming": kept} if kept or earlier else {}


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


def labels_of(store: StateStore, columns: Iterable[str]) -> Groups:
    """Each id's, from those that the updates were told to keep."""
    kept: Mapping[str, Mapping[str, str]] = store.shared.get("labels", {})
    if lacking := [name for name in columns if name not in kept]:
        raise InputError(
            f"The tracker does not keep the column {lacking[0]!r}. Name it in an update: "
            f"labels={lacking[0]!r}."
        )
    ids = [*store, *store.shared.get("upcoming", ())]
    return {id: tuple(kept[name].get(id, "") for name in columns) for id in ids}
