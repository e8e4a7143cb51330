"""One job, tracking or monitoring, done for every series that a state holds or comes to hold."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.atomic import AnyPath
from dqlm.panel.ends import with_one_end
from dqlm.panel.runner import CHUNK_SERIES, Chunk, Workers, batches, values, with_progress
from dqlm.panel.sources import Source
from dqlm.panel.status import Status
from dqlm.series import Calendar
from dqlm.spec.automatic import Automatic
from dqlm.spec.model_spec import ModelSpec
from dqlm.storage.archive import real_path
from dqlm.storage.store import StateStore
from dqlm.tracking.state import TrackerState
from dqlm.tracking.tasks import Follower, Frames, Item, Taken, Task, run_task

Chunks = Generator[Chunk[Taken], None, None]
_TITLE = "Updating"
_TASKS_A_WORKER = 8
"""Enough to share the work evenly. Each costs the main process a table to write."""


@dataclass
class UpdateCounts:
    """What became of the rows of one run."""

    steps: int = 0
    seen: int = 0
    unchecked: int = 0
    false_alerts: float = 0.0
    changed: bool = False
    statuses: list[Status] = field(default_factory=list)


def new_shelf(kind: str, is_panel: bool, shared: Mapping[str, Any]) -> StateStore:
    return StateStore(f"panel {kind}" if is_panel else kind, shared)


def open_shelf(path: AnyPath, kind: str, model: ModelSpec | None) -> StateStore | None:
    """The saved state, if there is one. A model that is stated again must be the same."""
    if not real_path(path).exists():
        return None
    shelf = StateStore.load(path, kind, f"panel {kind}")
    saved = shelf.shared["model"]
    if model is not None and _spelled(model) != _spelled(saved):
        raise InputError(
            f"{path} was started with {saved!r}, not {model!r}. "
            "Leave the model out, or start another state."
        )
    return shelf


def settle_gaps(shelf: StateStore | None, given: str | None) -> str | None:
    """What a step with no row meant to the first series holds. Stated again, it must agree."""
    if not shelf:
        return given
    gaps: str = shelf.shared["gaps"] or first_course(shelf).gaps
    if given not in (None, gaps):
        raise InputError(f"The state was started with --gaps {gaps}. Leave --gaps (gaps=) out.")
    return gaps


def first_course(shelf: StateStore) -> TrackerState:
    state = next(iter(shelf.values()))
    return state if isinstance(state, TrackerState) else state.course  # A monitor's


def _spelled(model: ModelSpec) -> str:
    return repr(replace(model, components=model.components or Automatic()))


@dataclass(frozen=True)
class Fleet:
    job: Follower
    shelf: StateStore
    workers: Workers = field(default_factory=Workers)
    staged: StateStore | None = None
    """Where changed states go, if the shelf is to stay as it is until all have been taken."""

    @property
    def is_panel(self) -> bool:
        return self.shelf.kind.startswith("panel")

    def knows(self, id: str) -> bool:
        return id in self.shelf if self.is_panel else bool(self.shelf)

    def check_shape(self, is_panel: bool) -> None:
        if is_panel != self.is_panel:
            held, given = ("a panel", "one series")[:: 1 if self.is_panel else -1]
            raise InputError(
                f"The state holds {held}, but the data are {given}. "
                "Read them as on the first run (--id), or use another state."
            )

    def take_source(self, source: Source, tally: UpdateCounts) -> Iterator[Frames]:
        self.check_shape(holds_panel(source))
        if isinstance(source, Table):
            return self.take(source.attempts(), len(source), tally)
        usual, source = self._usual_calendar(), with_one_end(source, self.workers)
        chunks = source.map(lambda _, ids: self._task(ids, usual), self.workers, _TITLE)
        return self._keep_all(chunks, tally)

    def take(
        self, items: Iterable[tuple[str, Item]], total: int, tally: UpdateCounts
    ) -> Iterator[Frames]:
        """A series that fails keeps the state that it had. Alone, it raises its error."""
        if self.is_panel:
            return self._keep_all(self._chunks(items, total), tally)
        return (self._take_alone(next(iter(self.shelf), id), item, tally) for id, item in items)

    def _usual_calendar(self) -> Calendar | None:
        """Ask before any series is taken, so that it does not depend on which task ends first."""
        return (
            replace(first_course(self.shelf).forecaster.calendar, kept=()) if self.shelf else None
        )

    def _task(self, ids: Iterable[str], usual: Calendar | None = None) -> Task:
        shelf = self.shelf
        return Task(self.job, {id: shelf.record(id) if id in shelf else None for id in ids}, usual)

    def _chunks(self, items: Iterable[tuple[str, Item]], total: int) -> Chunks:
        workers = self.workers
        size = max(1, min(CHUNK_SERIES, total // (_TASKS_A_WORKER * workers.count)))
        usual = self._usual_calendar()
        tasks = ((self._task(dict(batch), usual), batch) for batch in batches(items, size))
        return with_progress(workers.map(run_task, tasks), _TITLE, total, workers)

    def _take_alone(self, id: str, item: Item, tally: UpdateCounts) -> Frames:
        taken, warnings = self._task([id]).alone(id, item)
        tally.statuses += [Status(id, "warning", warning) for warning in warnings]
        return self._keep(taken, tally)

    def _keep_all(self, chunks: Chunks, tally: UpdateCounts) -> Iterator[Frames]:
        with closing(chunks):
            for taken in values(chunks, tally.statuses):
                yield self._keep(taken, tally)

    def _keep(self, taken: Taken, tally: UpdateCounts) -> Frames:
        for id, record in taken.changed.items():
            (self.shelf if self.staged is None else self.staged).put(id, record)
        tally.changed |= bool(taken.changed)
        tally.steps += taken.steps
        tally.seen += taken.seen
        tally.unchecked += taken.unchecked
        tally.false_alerts += taken.false_alerts
        return taken.frames


def holds_panel(source: Source) -> bool:
    return not isinstance(source, Table) or source.is_panel
