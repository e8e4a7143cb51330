"""Do the same work for every id: in chunks, in order, and whatever goes wrong with one of them.

    chunks = run(table.attempts(), len(table), work, gather, Workers(threads=4))

`work(id, item)` returns a result and its warnings. `gather` turns a chunk's (id, result) pairs into
one value, such as a frame. Both run on the workers, so for processes they must pickle: use a
module's functions, or `functools.partial` of them.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.forecasting.plausibility import collecting_doubts
from dqlm.machine import cores, progress_bar
from dqlm.panel.status import Status
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.turns import Turn

Item = TypeVar("Item")
Result = TypeVar("Result")
Value = TypeVar("Value")
ChunkItems: TypeAlias = list[tuple[str, Item | InputError]]

CHUNK_SERIES = 384
_CHUNK_STEPS = 20_000
_CHUNKS_A_WORKER = 32
_LEAST_WORKERS = 4
"""Work is queued for a few even if none has joined yet, as in a cluster that scales on demand."""
_ASSUMED_WORKERS = 16
"""An executor does not say how many workers it has."""


@dataclass(frozen=True)
class Workers:
    threads: int | None = None
    """Left out, one for each core. With an executor, how many workers to keep busy."""
    executor: Executor | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            checks.whole(self.threads, "threads")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor() "
                "or a Dask client's get_executor()."
            )

    @property
    def count(self) -> int:
        if self.executor is not None:
            return self.threads or _ASSUMED_WORKERS
        return min(self.threads or cores(), cores())  # Threads beyond the cores only take turns.

    def map(
        self, task: Callable[[Item], Value], items: Iterable[Item]
    ) -> Generator[Value, None, None]:
        """Results in order. Unlike `Executor.map`, it takes in only a few items at a time."""
        if (executor := self.executor) is not None:
            yield from _in_order(lambda item: executor.submit(task, item), items, 2 * self.count)
        elif self.count == 1:
            yield from map(task, items)
        else:
            yield from _on_threads(task, self.count, items)


@dataclass(frozen=True)
class Staged(Generic[Item, Result]):
    """Work with a middle stage that is quicker done for a whole chunk at once."""

    begin: Callable[[str, Item], Any]
    together: Callable[[list[Any]], list[Any]]
    finish: Callable[[str, Any], tuple[Result, Sequence[str]]]

    def ready(self, batch: ChunkItems[Item]) -> ChunkItems[Any]:
        """Take each item as far as `finish`."""
        begun = [(id, _attempt(partial(self.begin, id), item)) for id, item in batch]
        sound = [each for _, each in begun if not isinstance(each, InputError)]
        done = _attempt(self.together, sound)
        if isinstance(done, InputError):  # Find out whose fault it was.
            done = [_attempt(lambda one: self.together([one])[0], each) for each in sound]
        rest = iter(done)
        return [(id, each if isinstance(each, InputError) else next(rest)) for id, each in begun]


Work: TypeAlias = Callable[[str, Item], tuple[Result, Sequence[str]]] | Staged[Item, Result]


@dataclass(frozen=True)
class Chunk(Generic[Value]):
    value: Value | None
    """None if every series of the chunk failed."""
    statuses: list[Status]
    origins: Mapping[str, Any] = field(default_factory=dict)
    """Each id's forecast origin, once `origins.take_origins` has read them."""
    sums: Mapping[str, Floats] = field(default_factory=dict)
    """What the chunk's series add to the panel's totals."""


@dataclass(frozen=True)
class Summed:
    """What a `gather` returns if it has sums as well."""

    value: Any
    sums: Mapping[str, Floats]


def add_sums(total: dict[str, Floats], more: Mapping[str, Floats]) -> None:
    total.update({label: total.get(label, 0.0) + values for label, values in more.items()})


def run(
    items: Iterable[tuple[str, Item | InputError]],
    total: int,
    work: Work[Item, Result],
    gather: Callable[[list[tuple[str, Result]]], Value],
    workers: Workers,
    *,
    title: str = "Series",
    most: int = CHUNK_SERIES,
) -> Generator[Chunk[Value], None, None]:
    """An item that is an error has failed already. `most` limits the series in a chunk."""
    # Many chunks even out the workers' loads, but staged work gains from large ones.
    count = workers.count * (1 if isinstance(work, Staged) else _CHUNKS_A_WORKER)
    size = max(1, min(most, -(-total // count)))
    chunks = workers.map(partial(run_chunk, work, gather), batches(items, size))
    return with_progress(chunks, title, total, workers)


def by_id(
    panel: Mapping[str, Item], work: Work[Item, Result], workers: Workers, **options: Any
) -> dict[str, Result]:
    """The result of each that does not fail. The options are those of `run`."""
    chunks = run(panel.items(), len(panel), work, dict, workers, **options)
    return {id: result for chunk in values(chunks, []) for id, result in chunk.items()}


def with_progress(
    chunks: Generator[Chunk[Value], None, None], title: str, total: int, workers: Workers
) -> Generator[Chunk[Value], None, None]:
    """Count off the chunks' series, of `total`, as they pass."""
    with progress_bar(title, total, workers.progress) as report, closing(chunks):
        done = 0
        for chunk in chunks:
            done += len(chunk.statuses)
            report(done)
            yield chunk


def values(chunks: Iterable[Chunk[Value]], statuses: list[Status]) -> Iterator[Value]:
    """The chunks' values, ready for `files.write`. Their statuses are added to `statuses`."""
    for chunk in chunks:
        statuses += chunk.statuses
        if chunk.value is not None:
            yield chunk.value


def run_chunk(
    work: Work[Item, Result],
    gather: Callable[[list[tuple[str, Result]]], Value],
    batch: ChunkItems[Item],
) -> Chunk[Value]:
    results, statuses = [], []
    for id, item in work.ready(batch) if isinstance(work, Staged) else batch:
        with collecting_doubts() as doubts:
            outcome = _attempt(partial(work.finish if isinstance(work, Staged) else work, id), item)
        if isinstance(outcome, InputError):
            statuses.append(Status(id, "failed", str(outcome)))
        else:
            result = outcome[0]
            warnings = [*outcome[1], *doubts]
            results.append((id, result))
            statuses.append(Status(id, "warning" if warnings else "ok", " ".join(warnings)))
    value = gather(results) if results else None
    if isinstance(value, Summed):
        return Chunk(value.value, statuses, sums=value.sums)
    return Chunk(value, statuses)


def run_task(task: Callable[[], Value]) -> Value:
    """A cluster names its tasks after this function."""
    return task()


def _attempt(step: Callable[[Item], Result], item: Item | InputError) -> Result | InputError:
    if isinstance(item, InputError):
        return item
    try:
        return step(item)
    except InputError as error:
        return error
    except Exception as error:  # Even a fault of ours must not cost the other series.
        return InputError(f"Unexpected error: {error!r}.")


def batches(
    items: Iterable[tuple[str, Item | InputError]], size: int
) -> Iterator[ChunkItems[Item]]:
    batch: ChunkItems[Item] = []
    steps = 0
    for id, item in items:
        batch.append((id, item))
        steps += len(item) if isinstance(item, Series) else 0
        if len(batch) == size or steps >= _CHUNK_STEPS:
            yield batch
            batch = []
            steps = 0
    if batch:
        yield batch


def _on_threads(
    task: Callable[[Item], Value], count: int, items: Iterable[Item]
) -> Iterator[Value]:
    turn = Turn()

    def in_turn(item: Item) -> Value:
        with turn.taken():
            return task(item)

    def submit(item: Item) -> Future[Value]:
        if turn.threads_pay:
            return pool.submit(in_turn, item)
        done: Future[Value] = Future()
        done.set_result(in_turn(item))
        return done

    with ThreadPoolExecutor(count, "dqlm") as pool:
        yield from _in_order(submit, items, 2 * count)


def _in_order(
    submit: Callable[[Item], Future[Value]], items: Iterable[Item], ahead: int
) -> Iterator[Value]:
    pending: deque[Future[Value]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@contextmanager
def connect(address: str) -> Iterator[Workers]:
    """A Dask cluster as workers. Its scheduler gives a lost worker's chunks to the others."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("To use a Dask cluster, run: pip install 'dqlm[dask]'") from None
    if not address.strip():
        raise InputError("The scheduler's address is empty. Write it like tcp://HOST:8786.")
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and write its address like tcp://HOST:8786."
        ) from None
    with client:
        threads = max(sum(client.nthreads().values()), _LEAST_WORKERS)
        try:
            yield Workers(threads, client.get_executor(pure=False))
        except (CancelledError, KilledWorker) as error:
            raise InputError(
                f"The cluster gave up on part of the work ({error!r}). Check that the scheduler "
                "runs, and that its workers have enough memory and this version of dqlm."
            ) from None
