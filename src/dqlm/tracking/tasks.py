"""A worker's share of a panel: some series' rows and packed states in, and the same out.

A task carries all that it needs and changes nothing, so a cluster may repeat it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import pandas as pd

from dqlm.errors import InputError
from dqlm.panel.runner import Chunk, run_chunk
from dqlm.results.frames import stack
from dqlm.series import Calendar, Series
from dqlm.storage.records import Record, joined_up, pack, unpack
from dqlm.tracking.following import Outcome
from dqlm.tracking.rows import Rows, on_usual_steps, series_rows

Frames = tuple[pd.DataFrame, ...]
Item = Series | Rows | InputError


class Follower(Protocol):
    def start(self, series: Series) -> Outcome[Any]: ...

    def go_on(self, state: Any, rows: Rows) -> Outcome[Any]: ...


class Taken(NamedTuple):
    """What the series of one task came to."""

    frames: Frames
    changed: Mapping[str, Record]
    steps: int
    seen: int
    unchecked: int
    false_alerts: float


@dataclass(frozen=True)
class Task:
    job: Follower
    states: Mapping[str, Record | None]
    """None for a series that is new."""
    usual: Calendar | None = None
    """The steps of the series that the panel has already."""

    def __call__(self, items: Iterable[tuple[str, Item]]) -> Chunk[Taken]:
        return run_chunk(self._work, _gather, list(items))

    def alone(self, id: str, item: Item) -> tuple[Taken, list[str]]:
        """A series that is not in a panel has no id in its frames, and raises its error."""
        if isinstance(item, InputError):
            raise item
        outcome, warnings = self._work(id, item)
        return _taken(outcome.frames, [(id, outcome)]), warnings

    def _work(self, id: str, item: Series | Rows) -> tuple[Outcome[Record | None], list[str]]:
        if (before := self.states[id]) is None:
            assert isinstance(item, Series)
            outcome = self.job.start(on_usual_steps(item, self.usual))
        else:
            rows = series_rows(item) if isinstance(item, Series) else item
            outcome = self.job.go_on(unpack(before), rows)
        after = joined_up(pack(outcome.state))
        return replace(outcome, state=None if after == before else after), outcome.warnings


def run_task(work: tuple[Task, list[tuple[str, Item]]]) -> Chunk[Taken]:
    task, items = work
    return task(items)


def _gather(outcomes: list[tuple[str, Outcome[Record | None]]]) -> Taken:
    tables = range(len(outcomes[0][1].frames))
    frames = tuple(stack([(id, each.frames[n]) for id, each in outcomes]) for n in tables)
    return _taken(frames, outcomes)


def _taken(frames: Frames, outcomes: list[tuple[str, Outcome[Record | None]]]) -> Taken:
    changed = {id: each.state for id, each in outcomes if each.state is not None}
    counts = ((each.steps, each.seen, each.unchecked, each.false_alerts) for _, each in outcomes)
    return Taken(frames, changed, *map(sum, zip(*counts, strict=True)))
