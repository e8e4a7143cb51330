"""Threads that take turns at Python, and overlap only in long kernels.

NumPy lets go of the interpreter's lock in hundreds of tiny calls for each series, and every
hand-over wakes a thread: two threads then run no faster than one. A worker that holds the turn
keeps the others asleep until it enters a kernel that is long enough to be worth the hand-over.
Work with few such kernels is quickest on one thread, so a turn also measures what they save.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from time import perf_counter

_WORTH_A_HAND_OVER = 100_000
"""Steps times p², summed over batches of lanes: roughly 100 µs."""
_HAND_OVER_SECONDS = 2e-4
"""What waking a thread, and warming its caches, costs."""
_LEAST_SAVING = 0.15
"""The share of a task that must overlap, to make up for slower Python on several threads."""
_MEMORY = 0.6
_held = threading.local()


class Turn:
    """What one pool's workers share."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_needed = getattr(sys, "_is_gil_enabled", lambda: True)()
        self._saving: float | None = None

    @property
    def threads_pay(self) -> bool:
        """Whether enough of the latest tasks' time could overlap. Until one has ended, it might."""
        return self._saving is None or self._saving > _LEAST_SAVING

    @contextmanager
    def taken(self) -> Iterator[None]:
        if not self._is_needed:
            yield
            return
        with self._lock:
            _held.lock = self._lock
            _held.saved = 0.0
            _held.waited = 0.0
            start = perf_counter()
            try:
                yield
            finally:
                _held.lock = None
            if (spent := perf_counter() - start - _held.waited) > 0:
                share = _held.saved / spent
                before = share if self._saving is None else self._saving
                self._saving = share + _MEMORY * (before - share)


@contextmanager
def _without(lock: "threading.Lock") -> Iterator[None]:
    start = perf_counter()
    _held.lock = None
    lock.release()
    try:
        yield
    finally:
        end = perf_counter()
        lock.acquire()
        _held.saved += end - start - _HAND_OVER_SECONDS
        _held.waited += perf_counter() - end
        _held.lock = lock


def stepping_aside(steps: float, size: int) -> AbstractContextManager[None]:
    """Let another worker run during a kernel of so many steps, with `size` states."""
    lock = getattr(_held, "lock", None)
    long = steps * (size * size + 100) >= _WORTH_A_HAND_OVER
    return _without(lock) if lock and long else nullcontext()
