"""What this machine has: cores, memory and a terminal."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Timer

from dqlm.errors import InputError

_PATIENCE = 2.0
"""In seconds."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> int:
    """Bytes of memory, or a container's share. Where the system does not say, 64 GB."""
    size = 64 << 30
    with suppress(AttributeError, OSError, ValueError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size


def require_memory(doubles: float, what: str, remedy: str) -> None:
    if 8 * doubles > 0.8 * memory():
        raise InputError(
            f"{what} would need {8e-9 * doubles:,.1f} GB of memory, and this machine has "
            f"{1e-9 * memory():,.1f} GB. {remedy}"
        )


@contextmanager
def progress_bar(
    title: str, total: int | None, show: bool | None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the work done so far. By default only a terminal shows a bar.

    Without a total it shows the time that has passed, once that is long enough to wonder at.
    """
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    # Results may be streaming to standard output meanwhile, so it is left alone.
    columns = () if total else ("{task.description}", BarColumn(), TimeElapsedColumn())
    bar = Progress(
        *columns, console=Console(stderr=True), transient=show is None, redirect_stdout=False
    )
    task = bar.add_task(title, total=total)
    start = Timer(0 if total or show else _PATIENCE, bar.start)
    start.start()
    try:
        if not start.interval:
            start.join()
        yield lambda done: bar.update(task, completed=done)
    finally:
        start.cancel()
        start.join()
        if bar.live.is_started:
            bar.stop()


@cache
def keep_freed_memory() -> None:
    """Spare work on many arrays of a megabyte or so their page faults, a third of its time.

    glibc hands back any freed block that is larger than the largest, up to 32 MB, that it has
    handed back before (mallopt's manual). This one is never touched, so it takes no memory.
    """
    bytes(30 << 20)
