"""What `track` and `monitor` share: a state file, and rows from a file or a live pipe."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from dqlm.cli.console import tell
from dqlm.cli.modelling import ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import (
    StreamOptions,
    check_shape,
    find_partitions,
    read_file,
    tell_untried_seasons,
)
from dqlm.errors import InputError
from dqlm.files.appending import Appender
from dqlm.files.atomic import is_device
from dqlm.files.folders import is_folder
from dqlm.files.lines import Pipe, PipeChunk, is_pipe
from dqlm.files.prometheus import is_response, responses
from dqlm.files.writer import with_text_times, write_through
from dqlm.panel.labels import source_labels
from dqlm.panel.runner import Workers
from dqlm.panel.sources import Source
from dqlm.panel.status import Status, merged
from dqlm.plots.saving import save
from dqlm.results.frames import joined
from dqlm.series.grid import DAY
from dqlm.series.placing import Rules
from dqlm.series.usage import applied
from dqlm.series.wording import counted
from dqlm.storage.archive import StateStore, locked
from dqlm.storage.records import joined_up, pack
from dqlm.tracking.forecasts import forecasts
from dqlm.tracking.pipes import follow_pipe
from dqlm.tracking.shared_record import (
    first_tracker_state,
    kept_labels,
    kept_upcoming,
    open_store,
    resolve_gaps,
    shared_record,
)
from dqlm.tracking.store_updater import Follower, Frames, StoreUpdater, UpdateLog
from dqlm.tracking.updating import TRAIN, UpdateCounts

_MOST_DRAWN = 5000
"""Batches of rows that are kept for --plot, so that an endless pipe does not fill the memory."""


def training(text: str | None) -> int | str | None:
    """Digits are a number of steps. A year, week or numbered time is written ..2019."""
    if text is None or not (text.isascii() and text.isdigit()):
        return text and text.removeprefix("..")
    if not int(text):
        raise InputError("--train must be at least 1 step.")
    return int(text)


@contextmanager
def stream_run(
    kind: str, state: Path | None, model: ModelOptions, reading: ReadOptions, options: StreamOptions
) -> Iterator["StreamRun"]:
    """Lock the state, and open it or start one from the options."""
    options.check_format()
    lock = nullcontext() if state is None else locked(state)
    with lock, options.panel.workers(options.threads) as workers:
        shared = shared_record(model.model(), reading.gaps, model.columns)
        store = open_store(state, kind, shared, stated=model != ModelOptions())
        gaps = resolve_gaps(store, None if reading.gaps == "missing" else reading.gaps)
        run = StreamRun(state, store, gaps or "missing", options, workers)
        path = options.output
        if path is None or str(path) == "-" or is_device(path):
            yield run
            return
        with closing(Appender(path, state, as_json=options.jsonl)) as run.appender:
            if owed := run.appender.recover():
                tell(f"Added to {path} the {counted(owed, 'row')} of a run that was cut short.")
            run.recovered = owed
            yield run


@dataclass
class StreamRun:
    """One run. A file gets each row exactly once. Standard output gets it before the state is
    saved, so there a kill can repeat rows, but not lose them."""

    state: Path | None
    store: StateStore
    gaps: Any
    """What a step with no row means, as --gaps spells it."""
    options: StreamOptions
    workers: Workers
    counts: UpdateCounts = field(default_factory=UpdateCounts)
    appender: Appender | None = None
    updater: type[StoreUpdater] = StoreUpdater
    recovered: int = 0
    """Rows that an earlier run had made, and this one wrote."""
    labelled: tuple[tuple[str, ...], tuple[str, ...]] = (), ()
    """The attributes, and the other columns whose labels the state is to keep."""
    is_changed: bool = False
    """Whether what the series share is yet to be saved."""
    _statuses: list[Status] = field(default_factory=list)
    is_finished: bool = False
    """Whether all the input was taken. It is not if the output's reader leaves first."""
    _kept: deque[Frames] = field(default_factory=lambda: deque(maxlen=_MOST_DRAWN))

    def __post_init__(self) -> None:
        self._held = len(self.store)

    def run(self, file: str, reading: ReadOptions, follower: Follower) -> Iterator[Frames]:
        for frames in self._take(file, reading, follower):
            if self.options.plot is not None and any(map(len, frames)):
                self._kept.append(frames)
            yield frames
        self.is_finished = True

    def write(self, frames: Iterable[pd.DataFrame]) -> None:
        texts = (with_text_times(frame, self._clock_step) for frame in frames)
        if self.appender is None:
            return write_through(texts, self.options.output, as_json=self.options.jsonl)
        for frame in texts:
            self.appender.add(frame)
        self.appender.flush(once=True)

    def write_forecasts(self, horizon: int, **wanted: Any) -> None:
        statuses: list[Status] = []
        self.write(forecasts(self.store, horizon, None, self.workers, statuses, **wanted))
        if doubted := [each for each in statuses if each.status != "ok"]:
            self.options.panel.report(merged(self._statuses, doubted))

    @cached_property
    def _clock_step(self) -> int:
        """The step in microseconds, or a day if it is longer. Ask once a series has started."""
        unit, size, _ = first_tracker_state(self.store).forecaster.calendar.grid.step
        return size if unit == "microsecond" else DAY

    def describe_stop(self) -> str:
        again = " The next run takes the steps that were not written." * bool(self.state)
        return f"The output was closed before the run ended, so it stopped.{again}"

    def draw(self, drawing: Callable[..., object]) -> None:
        """If --plot asks, call `drawing` with axes, the series' name and this run's frames."""
        if self.options.plot is None:
            return
        if not self._kept:
            tell(f"No step was new, so {self.options.plot} was not drawn.")
            return
        name = next(iter(self.store))
        frames = [joined(p) for p in zip(*self._kept, strict=True)]
        frames = [*map(_latest_rows, frames)]
        save(lambda ax: drawing(ax, name, *frames), self.options.plot)

    def _take(self, file: str, reading: ReadOptions, follower: Follower) -> Iterator[Frames]:
        reading = replace(reading, gaps=self.gaps)
        shared = self.store.shared
        name = first_tracker_state(self.store).name if self.store else None
        if is_folder(file):
            partitions = find_partitions(file, reading, shared["columns"], name)
            yield from self._from_source(partitions, follower)
            return
        saved = {n: x for n, x in shared["formats"].items() if getattr(reading, n) is None}
        if saved and (file == "-" or is_pipe(file)):  # It can be read only once.
            tell(f"Reading as before: {' '.join(f'--{n} {x}' for n, x in saved.items())}")
            reading = replace(reading, **saved)
            saved = {}
        needs_all = (
            reading.combine or reading.snap or reading.future or reading.sheet or any(self.labelled)
        )
        if needs_all or not is_pipe(file):
            reading = replace(reading, step=reading.step or self._known_step())
            table = read_file(file, reading, shared["columns"], name, saved)
            yield from self._from_source(table, follower)
            return
        options = reading.checked(shared["columns"], name)
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer if file == "-" else stack.enter_context(open(file, "rb"))
            if is_response(stream.peek()):
                yield from self._from_prometheus(stream, reading, follower)
                return
            opened = Pipe(stream, options, lambda message: tell(f"warning: {message}")).open()
            if isinstance(opened, BytesIO):
                table = reading.load(opened, shared["columns"], name)
                tell("\n".join(table.notes))
                yield from self._from_source(table, follower)
            else:
                yield from self._from_pipe(opened, options.rules, follower)

    def _from_prometheus(
        self, stream: Any, reading: ReadOptions, follower: Follower
    ) -> Iterator[Frames]:
        """A response at a time. After the first, a bad one costs only itself."""
        for number, response in enumerate(responses(stream)):
            own = replace(reading, step=reading.step or self._known_step())
            try:
                if not is_response(response):
                    raise InputError(f"It is not from Prometheus, and starts {response[:40]!r}.")
                table = own.load(BytesIO(response), self.store.shared["columns"], None)
            except InputError as error:
                if not number:
                    raise
                tell(f"warning: Left out response {number + 1}. {error}")
                continue
            if not number:
                tell("\n".join(table.notes))
            yield from self._from_source(table, follower, is_live=True)

    def _known_step(self) -> str | None:
        """A lone series' saved step, as --step spells it, since a few rows may not show it."""
        if not self.store or self.store.kind.startswith("panel") or self.gaps == "skip":
            return None
        unit, size, _ = first_tracker_state(self.store).forecaster.calendar.grid.step
        if unit == "microsecond":
            return f"{size // 10**6}s" if size % 10**6 == 0 else None
        steps = {"number": f"{size}", "day": f"{size}day", "month": f"{size}month"}
        return "day" if unit == "monthday" else steps.get(unit)

    def _updater(self, follower: Follower, is_panel: bool, progress: bool | None) -> StoreUpdater:
        check_shape(is_panel, self.options.plot)
        if is_panel:
            applied("threads")
        return self.updater(follower, self.store, replace(self.workers, progress=progress))

    def _from_source(
        self, source: Source, follower: Follower, is_live: bool = False
    ) -> Iterator[Frames]:
        if not self.store:
            tell_untried_seasons(self.store.shared["model"], source)
        log = UpdateLog()
        is_panel = source.is_panel
        held = len(self.store)
        yield from self._updater(follower, is_panel, None).take_source(source, log)
        if is_panel:
            kept = kept_labels(self.store, partial(source_labels, source), *self.labelled)
            if self.store.kind == "panel tracker":
                kept |= kept_upcoming(self.store, source, log.statuses)
            before = {name: self.store.shared.get(name) for name in kept}
            self.is_changed |= joined_up(pack(before)) != joined_up(pack(kept))
            self.store.shared |= kept
            self._report(log.statuses)
            if held and (added := len(self.store) - held):  # Perhaps by a wrong --id
                tell(f"Added {added:,} new series to the {held:,} that the state held.")
        else:
            _warn_of(log, is_panel=False)
        self._commit(log, is_live)

    def _from_pipe(
        self, batches: Iterator[PipeChunk], rules: Rules, follower: Follower
    ) -> Iterator[Frames]:
        if isinstance(follower.train, str):
            raise InputError("On a pipe, --train is a number of rows, such as 100.")
        first = next(batches)
        rows = f"{follower.train or TRAIN:,} rows"
        if follower.train is None and self.store.kind.endswith("monitor"):
            rows += ", or two days if they are minutes apart"
        updater = self._updater(follower, first.records.ids is not None, False)
        if not updater.store:
            tell(f"Following the pipe. A new series is fitted on its first {rows} (--train).")
        if not first.timed:
            tell("The lines have no times, so each is the next step, even in a rerun.")
        latest: dict[str, Any] = {}
        for frames, log in follow_pipe(updater, chain([first], batches), rules):
            yield from frames
            _warn_of(log, updater.is_panel)
            self._commit(log, is_live=True)
            latest |= {each.id: each for each in log.statuses}
        if updater.is_panel:
            self._report(list(latest.values()))

    def _report(self, statuses: list[Status]) -> None:
        self._statuses = statuses
        self.options.panel.report(statuses)

    def _commit(self, log: UpdateLog, is_live: bool) -> None:
        if self.state is not None and (log.changed or (self.is_changed and self.store)):
            self.is_changed = False
            with nullcontext() if self.appender is None else self.appender.committing():
                self.store.save(self.state)
        elif is_live and self.appender is not None:
            self.appender.flush(once=False)
        self.counts += log.counts
        if len(self.store) > self._held:
            applied("train")

    def describe_revised(self) -> str:
        revised = self.counts.revised
        return f" Revised {counted(revised, 'earlier step')}." * bool(revised)

    def describe_skipped(self) -> str:
        seen = self.counts.seen
        unchecked = self.counts.unchecked
        old = f"; {unchecked:,} of them could not be compared with what was taken in"
        return f" Skipped {counted(seen, 'earlier row')}{old * bool(unchecked)}." * bool(seen)


def _latest_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """A provisional step is written again at each update, and its last row holds."""
    if "provisional" not in frame:
        return frame
    return frame.drop_duplicates(list(frame.columns[:2]), keep="last")


def _warn_of(log: UpdateLog, is_panel: bool) -> None:
    for id, status, reason in log.statuses:
        if status != "ok":
            tell(f"{status}: {id}: {reason}" if is_panel else f"warning: {reason}")
