"""Start or update the state of each series in a `StateStore`, for trackers and monitors alike."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.table import formats_of
from dqlm.panel import runner
from dqlm.panel.runner import CHUNK_SERIES, Chunk, Workers, run_chunk, run_task
from dqlm.panel.sources import Source
from dqlm.panel.status import Status
from dqlm.results.frames import stack
from dqlm.series import Calendar, Series
from dqlm.series.series import mistyped_row
from dqlm.storage.archive import StateStore
from dqlm.storage.records import Record, joined_up, pack, unpack
from dqlm.tracking.alignment import refusal
from dqlm.tracking.rows import Rows, on_usual_steps, series_rows
from dqlm.tracking.shared_record import first_tracker_state
from dqlm.tracking.updating import Outcome, UpdateCounts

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
            if last := mistyped_row(item, self.follower.gaps):
                raise refusal(last, "the rows before it")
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
        usual = self._usual_calendar()
        workers = self.workers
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
