"""Start or update the state of each series in a `StateStore`, for trackers and monitors alike."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.atomic import AnyPath
from dqlm.files.labels import with_keys
from dqlm.files.lines import PipeChunk
from dqlm.files.table import formats_of
from dqlm.panel import runner
from dqlm.panel.runner import CHUNK_SERIES, Chunk, Result, Workers, run_chunk, run_task
from dqlm.panel.sources import Source
from dqlm.panel.status import Status
from dqlm.results.frames import stack
from dqlm.series import Calendar, Series
from dqlm.series.limits import MAX_STEPS
from dqlm.series.placing import Rules
from dqlm.series.series import far_leap
from dqlm.spec import checks
from dqlm.spec.automatic import Automatic
from dqlm.spec.model_spec import ModelSpec
from dqlm.storage.archive import StateStore, real_path
from dqlm.storage.records import Record, joined_up, pack, unpack
from dqlm.tracking.alignment import refusal
from dqlm.tracking.provisional import checked_steps
from dqlm.tracking.rows import Rows, on_usual_steps, series_rows
from dqlm.tracking.state import TrackerState
from dqlm.tracking.updating import TRAIN, Outcome, UpdateCounts

_TITLE = "Updating"
_TASKS_A_WORKER = 8
"""Enough to share the work evenly. Each costs the main process a table to write."""
Frames = tuple[pd.DataFrame, ...]
SeriesInput = Series | Rows | InputError


class Follower(Protocol):
    """What is done to one series: `start` on its first rows, and `update` on later ones."""

    @property
    def train(self) -> Any: ...

    @property
    def gaps(self) -> str | None: ...

    def rows_wanted(self, calendar: Calendar) -> int:
        """How many rows of a pipe to fit, if the user does not say."""

    def start(self, series: Series) -> Outcome[Any]: ...

    def update(self, state: Any, rows: Rows) -> Outcome[Any]: ...


class TaskResult(NamedTuple):
    """The frames of one or more series, and the states that changed."""

    frames: Frames
    changed: Mapping[str, Record]
    counts: UpdateCounts


@dataclass(frozen=True)
class Task:
    """A worker's share of the series. It changes nothing, so a cluster may repeat it."""

    follower: Follower
    states: Mapping[str, Record | None]
    """None for a series that is new."""
    usual: Calendar | None = None
    """The steps of the series that the panel has already."""

    def __call__(self, items: Iterable[tuple[str, SeriesInput]]) -> Chunk[TaskResult]:
        return run_chunk(self.work, _gather, list(items))

    def work(self, id: str, item: Series | Rows) -> tuple[TaskResult, list[str]]:
        if (before := self.states[id]) is None:
            assert isinstance(item, Series)
            if leap := far_leap(item, self.follower.gaps):
                raise refusal(leap, "the rows before it")
            outcome = self.follower.start(on_usual_steps(item, self.usual))
        else:
            rows = series_rows(item) if isinstance(item, Series) else item
            outcome = self.follower.update(unpack(before), rows)
        after = joined_up(pack(outcome.state))
        changed = {} if after == before else {id: after}
        return TaskResult(outcome.frames, changed, outcome.counts), outcome.warnings


def _gather(results: list[tuple[str, TaskResult]]) -> TaskResult:
    tables = range(len(results[0][1].frames))
    frames = tuple(stack([(id, each.frames[n]) for id, each in results]) for n in tables)
    changed = {id: each.changed[id] for id, each in results if each.changed}
    return TaskResult(frames, changed, sum((each.counts for _, each in results), UpdateCounts()))


@dataclass
class UpdateLog:
    """The counts of one run, whether any state changed, and how each series fared."""

    counts: UpdateCounts = field(default_factory=UpdateCounts)
    changed: bool = False
    statuses: list[Status] = field(default_factory=list)


def shared_record(model: ModelSpec, gaps: str | None, columns: Iterable[str]) -> dict[str, Any]:
    """What a file holds for all of its series: enough to read the next rows and start new ids."""
    return {"model": model, "gaps": gaps, "columns": tuple(columns), "formats": {}}


def open_store(path: AnyPath | None, kind: str, shared: dict[str, Any], stated: bool) -> StateStore:
    """The saved state, or else a new one with `shared`. A `stated` model must be the saved one."""
    if path is None or not real_path(path).exists():
        return StateStore(kind, shared)
    store = StateStore.load(path, kind, f"panel {kind}")
    saved, model = store.shared["model"], shared["model"]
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


def _attempt(step: Callable[..., Result], **arguments: Any) -> Result | InputError:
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

    best = _attempt(read)
    shown = formats_of(best).items() if isinstance(best, Table) else None
    if saved and (shown is None or any(saved.get(name, x) != x for name, x in shown)):
        choices = [saved, *({name: saved[name]} for name in saved if len(saved) > 1)]
        best = max(chain((_attempt(read, **each) for each in choices), [best]), key=readable)
    if isinstance(best, InputError):
        raise best
    return best


def first_tracker_state(store: StateStore) -> TrackerState:
    state = next(iter(store.values()))
    return state if isinstance(state, TrackerState) else state.tracker  # A monitor's


def _spelled(model: ModelSpec) -> str:
    return repr(replace(model, components=model.components or Automatic()))


@dataclass(frozen=True)
class StoreUpdater:
    follower: Follower
    store: StateStore
    workers: Workers = field(default_factory=Workers)
    staged: StateStore | None = None
    """Where changed states go, if the store is to stay as it is until all have been taken."""

    @property
    def is_panel(self) -> bool:
        return self.store.kind.startswith("panel")

    def knows(self, id: str) -> bool:
        return id in self.store if self.is_panel else bool(self.store)

    def check_shape(self, is_panel: bool) -> None:
        if is_panel and not (self.store or self.is_panel):  # A new store takes the data's shape.
            self.store.kind = f"panel {self.store.kind}"
        if is_panel != self.is_panel:
            held, given = ("a panel", "one series")[:: 1 if self.is_panel else -1]
            raise InputError(
                f"The state holds {held}, but the data are {given}. "
                "Read them as on the first run (--id), or use another state."
            )

    def note_formats(self, formats: Mapping[str, str]) -> None:
        store = self.store if self.staged is None else self.staged
        known = {**store.shared["formats"], **formats}
        store.shared = {**store.shared, "formats": dict(sorted(known.items()))}

    def take_source(self, source: Source, log: UpdateLog) -> Iterator[Frames]:
        self.check_shape(source.is_panel)
        if isinstance(source, Table):
            self.note_formats(formats_of(source))
            return self.take(source.attempts(), len(source), log)
        usual = self._usual_calendar()
        chunks = source.map(lambda _, ids: self._task(ids, usual), self.workers, _TITLE)
        return self._keep_all(chunks, log)

    def take(
        self, items: Iterable[tuple[str, SeriesInput]], total: int, log: UpdateLog
    ) -> Iterator[Frames]:
        """Update each series. In a panel, one that fails keeps its state; a lone one raises."""
        if not self.is_panel:
            return (self._take_alone(next(iter(self.store), id), item, log) for id, item in items)
        usual, workers = self._usual_calendar(), self.workers
        size = max(1, min(CHUNK_SERIES, total // (_TASKS_A_WORKER * workers.count)))
        shares = runner.batches(items, size)
        tasks = (partial(self._task(dict(batch), usual), batch) for batch in shares)
        chunks = workers.map(run_task, tasks)
        return self._keep_all(runner.with_progress(chunks, _TITLE, total, workers), log)

    def _usual_calendar(self) -> Calendar | None:
        """The first saved series' steps. Ask before any task runs, so that order cannot matter."""
        if not self.store:
            return None
        return replace(first_tracker_state(self.store).forecaster.calendar, kept=())

    def _task(self, ids: Iterable[str], usual: Calendar | None = None) -> Task:
        states = {id: self.store.record(id) if id in self.store else None for id in ids}
        return Task(self.follower, states, usual)

    def _take_alone(self, id: str, item: SeriesInput, log: UpdateLog) -> Frames:
        if isinstance(item, InputError):
            raise item
        result, warnings = self._task([id]).work(id, item)
        log.statuses += [Status(id, "warning", warning) for warning in warnings]
        return self._keep(result, log)

    def _keep_all(
        self, chunks: Generator[Chunk[TaskResult], None, None], log: UpdateLog
    ) -> Iterator[Frames]:
        with closing(chunks):
            for result in runner.values(chunks, log.statuses):
                yield self._keep(result, log)

    def _keep(self, result: TaskResult, log: UpdateLog) -> Frames:
        for id, record in result.changed.items():
            (self.store if self.staged is None else self.staged).put(id, record)
        log.changed |= bool(result.changed)
        log.counts += result.counts
        return result.frames


def follow_pipe(
    updater: StoreUpdater, batches: Iterable[PipeChunk], rules: Rules
) -> Iterator[tuple[list[Frames], UpdateLog]]:
    """The results of each batch. A new series waits for the rows to fit, or for the pipe's end."""
    waiting: dict[str, Rows] = {}
    follower, wanted = updater.follower, dict[str, int]()
    least = follower.train or TRAIN
    fitting_all = replace(follower, train=MAX_STEPS)  # type: ignore[type-var]
    updater = replace(updater, follower=fitting_all)
    for batch in batches:
        updater.check_shape(batch.records.ids is not None)
        updater.note_formats(batch.formats)
        histories: dict[str, Rows] = {}
        known: dict[str, SeriesInput] = {}
        for id, rows in _by_id(batch):
            if updater.knows(id):
                known[id] = rows
                continue
            rows = waiting.pop(id).then(rows) if id in waiting else rows
            if follower.train is None and id not in wanted and len(rows) >= least:
                series = _attempt(rows.take(slice(least)).to_series, rules=rules)
                if isinstance(series, Series):
                    wanted[id] = follower.rows_wanted(series.calendar)
            if len(rows) < (train := wanted.get(id, least)):
                waiting[id] = rows
            else:
                histories[id], known[id] = rows.take(slice(train)), rows.take(slice(train, None))
        yield _take_batch(updater, histories, known, rules)
    # The longer wait was in vain, so the usual rows are fitted and the rest are judged.
    histories = {id: rows.take(slice(least)) for id, rows in waiting.items()}
    known = {id: rows.take(slice(least, None)) for id, rows in waiting.items() if len(rows) > least}
    yield _take_batch(updater, histories, known, rules)


def _take_batch(
    updater: StoreUpdater, histories: dict[str, Rows], known: dict[str, SeriesInput], rules: Rules
) -> tuple[list[Frames], UpdateLog]:
    log = UpdateLog()
    starts = ((id, _attempt(rows.to_series, rules=rules)) for id, rows in histories.items())
    frames = [*updater.take(starts, len(histories), log)] if histories else []
    later = [(id, rows) for id, rows in known.items() if updater.knows(id)]
    return frames + ([*updater.take(later, len(later), log)] if later else []), log


def _by_id(batch: PipeChunk) -> Iterator[tuple[str, Rows]]:
    records = batch.records
    columns = {name: numbers.values for name, numbers in records.columns.items()}
    stamps = records.stamps if batch.timed else None
    rows = Rows(
        stamps, records.values.values, columns, records.name, batch.timed, batch.leaps, True
    )
    groups = records.ids.rows() if records.ids else {records.name: np.arange(len(rows))}
    for id, own in groups.items():
        if (fresh := own[batch.fresh[own]]).size:
            yield id, rows.take(fresh)
