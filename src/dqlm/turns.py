"""Threads that take turns at Python, and overlap only in long kernels.

NumPy lets go of the interpreter's lock in hundreds of tiny calls for each series, and every
hand-over wakes a thread: two threads then run no faster than one. A worker that holds the turn
keeps the others asleep until it enters a kernel that is long enough to be worth the hand-over.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

_WORTH_A_HAND_OVER = 100_000
"""Steps times p², summed over batches of lanes: roughly 100 µs."""
_held = threading.local()


def new_turn() -> "threading.Lock | None":
    """What one pool's workers share. A Python without the global lock needs nothing."""
    return threading.Lock() if getattr(sys, "_is_gil_enabled", lambda: True)() else None


@contextmanager
def taking(turn: "threading.Lock | None") -> Iterator[None]:
    with turn or nullcontext():
        _held.turn = turn
        try:
            yield
        finally:
            _held.turn = None


@contextmanager
def _without(turn: "threading.Lock") -> Iterator[None]:
    turn.release()
    try:
        yield
    finally:
        turn.acquire()


def stepping_aside(steps: float, size: int) -> AbstractContextManager[None]:
    """Let another worker run during a kernel of so many steps, with `size` states."""
    turn = getattr(_held, "turn", None)
    long = steps * (size * size + 100) >= _WORTH_A_HAND_OVER
    return _without(turn) if turn and long else nullcontext()
