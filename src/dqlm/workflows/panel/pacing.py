"""Use only as many threads as help.

Threads take turns at whatever is not compiled, and handing over costs time, so past some number
they slow a run down. That number depends on the model, the series and the machine. It is found
while working, by doubling the threads for as long as results come faster.
"""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

_TRIAL_ROUNDS = 2
_STEADY_ROUNDS = 128
"""Then the trials are held again, in case they were unlucky or the series have changed."""


def paced(
    run: Callable[[int, Iterable[Item]], Iterator[Value]],
    items: Iterable[Item],
    most: int,
    clock: Callable[[], float] = time.perf_counter,
) -> Generator[Value, None, None]:
    """`run(threads, items)` gives the results of some items, which take about equally long."""
    remaining, ended = iter(items), False

    def stage(threads: int, rounds: int) -> Generator[Value, None, float]:
        """Return the seconds for each item."""
        nonlocal ended
        start, count = clock(), 0
        for value in run(threads, islice(remaining, threads * rounds)):
            count += 1
            yield value
        ended = count < threads * rounds
        return (clock() - start) / max(count, 1)

    yield from stage(most, 1)  # The kernels load now, which would spoil a trial.
    while not ended:
        threads, cost = 1, (yield from stage(1, _TRIAL_ROUNDS))
        while threads < most:
            more = min(2 * threads, most)
            if (trial := (yield from stage(more, _TRIAL_ROUNDS))) > cost:
                break
            threads, cost = more, trial
        yield from stage(threads, _STEADY_ROUNDS)
