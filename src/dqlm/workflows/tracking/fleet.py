"""One job, tracking or monitoring, done for every series that a state holds or comes to hold."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.atomic import AnyPath
from dqlm.series import Series
from dqlm.spec.automatic import Automatic
from dqlm.spec.statement import Statement
from dqlm.storage.archive import real_path
from dqlm.storage.shelf import Shelf
from dqlm.storage.states import Course, Watch
from dqlm.workflows.panel import runner
from dqlm.workflows.panel.runner import Workers
from dqlm.workflows.panel.stacking import stack
from dqlm.workflows.panel.status import Status
from dqlm.workflows.tracking.following import Outcome
from dqlm.workflows.tracking.rows import Rows, series_rows

Frames = tuple[pd.DataFrame, ...]
Item = Series | Rows | InputError


class Job(Protocol):
    def start(self, series: Series) -> Outcome[Any]: ...

    def go_on(self, state: Any, rows: Rows) -> Outcome[Any]: ...


@dataclass
class Tally:
    """What became of the rows of one run."""

    steps: int = 0
    seen: int = 0
    unchecked: int = 0
    changed: bool = False
    statuses: list[Status] = field(default_factory=list)


def new_shelf(kind: str, is_panel: bool, shared: Mapping[str, Any]) -> Shelf:
    return Shelf(f"panel {kind}" if is_panel else kind, shared)


def open_shelf(path: AnyPath, kind: str, model: Statement | None) -> Shelf | None:
    """The saved state, if there is one. A model that is stated again must be the same."""
    if not real_path(path).exists():
        return None
    shelf = Shelf.load(path, kind, f"panel {kind}")
    saved = shelf.shared["model"]
    if model is not None and _spelled(model) != _spelled(saved):
        raise InputError(
            f"{path} was started with {saved!r}, not {model!r}. "
            "Leave the model out, or start another state."
        )
    return shelf


def settle_gaps(shelf: Shelf | None, given: str | None) -> str | None:
    """What a step with no row meant to the first series holds. Stated again, it must agree."""
    if not shelf:
        return given
    gaps: str = shelf.shared["gaps"] or first_course(shelf).gaps
    if given not in (None, gaps):
        raise InputError(f"The state was started with --gaps {gaps}. Leave --gaps (gaps=) out.")
    return gaps


def first_course(shelf: Shelf) -> Course:
    state = next(iter(shelf.values()))
    return state.course if isinstance(state, Watch) else state


def _spelled(model: Statement) -> str:
    return repr(replace(model, components=model.components or Automatic()))


@dataclass(frozen=True)
class Fleet:
    job: Job
    shelf: Shelf
    workers: Workers = field(default_factory=Workers)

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

    def take_table(self, table: Table, tally: Tally) -> Iterator[Frames]:
        self.check_shape(table.is_panel)
        return self.take(table.attempts(), len(table), tally)

    def take(self, items: Iterable[tuple[str, Item]], total: int, tally: Tally) -> Iterator[Frames]:
        """A series that fails keeps the state that it had. Alone, it raises its error."""
        if not self.is_panel:
            for id, item in items:
                yield self._take_alone(next(iter(self.shelf), id), item, tally)
            return
        for chunk in runner.run(items, total, self._work, list, self.workers):
            tally.statuses += chunk.statuses
            if chunk.value:
                for id, outcome in chunk.value:
                    self._keep(id, outcome, tally)
                yield _with_ids(chunk.value)

    def _take_alone(self, id: str, item: Item, tally: Tally) -> Frames:
        if isinstance(item, InputError):
            raise item
        outcome, warnings = self._work(id, item)
        self._keep(id, outcome, tally)
        tally.statuses += [Status(id, "warning", warning) for warning in warnings]
        return outcome.frames

    def _work(self, id: str, item: Series | Rows) -> tuple[Outcome[Any], list[str]]:
        if id in self.shelf:
            rows = series_rows(item) if isinstance(item, Series) else item
            outcome = self.job.go_on(self.shelf[id], rows)
        else:
            assert isinstance(item, Series)
            outcome = self.job.start(item)
        return replace(outcome, warnings=[]), outcome.warnings

    def _keep(self, id: str, outcome: Outcome[Any], tally: Tally) -> None:
        tally.changed |= self.shelf.put(id, outcome.state)
        tally.steps += outcome.steps
        tally.seen += outcome.seen
        tally.unchecked += outcome.unchecked


def _with_ids(outcomes: list[tuple[str, Outcome[Any]]]) -> Frames:
    tables = range(len(outcomes[0][1].frames))
    return tuple(stack([(id, each.frames[n]) for id, each in outcomes]) for n in tables)
