"""Checksums of the steps that a tracker no longer remembers, to notice revisions to them.

A range's checksum is a sum of hashes, so it does not depend on how the values arrived, and two
ranges merge by adding. The hash is part of the saved format: see docs/saved-files.md.
"""

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.tracking.state import RANGES, Checksums

_DROPPED_BITS = 22
"""That leaves about nine digits, which survive being written as text or summed in another order."""
_HALF, _DROPPED = np.uint64(1 << _DROPPED_BITS - 1), np.uint64(_DROPPED_BITS)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = [
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
]
_LAST_SHIFT = np.uint64(31)


def _hashes(ticks: Ints, values: Floats) -> Ints:
    """SplitMix64's mixing, of each time with its rounded value."""
    bits = (values + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
    mixed = ticks.view(np.uint64) * _GOLDEN + ((bits + _HALF) >> _DROPPED)
    for shift, factor in _ROUNDS:
        mixed = (mixed ^ (mixed >> shift)) * factor
    return (mixed ^ (mixed >> _LAST_SHIFT)).view(np.int64)


def _width(steps: int) -> int:
    """The least power of two for which the ranges hold so many steps."""
    return 1 << (max(steps - 1, 0) // RANGES).bit_length()


def no_checksums() -> Checksums:
    return Checksums(0, *(np.zeros(RANGES, dtype=np.int64) for _ in range(3)))


def extended(old: Checksums, ticks: Ints, values: Floats) -> Checksums:
    """The checksums after adding the next steps, which have these times and values."""
    steps = old.steps + len(values)
    width = _width(steps)
    starts, counts, sums = _merged(old, width // _width(old.steps))
    if len(opening := ticks[-old.steps % width :: width]):
        used = -(-old.steps // width)
        starts[used : used + len(opening)] = opening
    (seen,) = (values == values).nonzero()
    ranges = (old.steps + seen) // width
    np.add.at(counts, ranges, 1)
    np.add.at(sums, ranges, _hashes(ticks[seen], values[seen]))
    return Checksums(steps, starts, counts, sums)


def _merged(old: Checksums, factor: int) -> tuple[Ints, Ints, Ints]:
    """New arrays, in which every `factor` ranges have become one."""
    if factor == 1:
        return old.starts.copy(), old.counts.copy(), old.sums.copy()
    new, firsts = no_checksums(), np.arange(0, RANGES, factor)
    new.starts[: len(firsts)] = old.starts[firsts]
    new.counts[: len(firsts)] = np.add.reduceat(old.counts, firsts)
    new.sums[: len(firsts)] = np.add.reduceat(old.sums, firsts)
    return new.starts, new.counts, new.sums


def compare(saved: Checksums, ticks: Ints, values: Floats) -> tuple[Bools, list[tuple[int, int]]]:
    """Which of these old rows could be compared, and the first and last of each range that differs.

    Fewer values than were taken in may be only part of a range, and so say nothing. With as many
    or more, another checksum proves that one of them was never taken in.
    """
    used = -(-saved.steps // _width(saved.steps))
    ranges, hashes = (
        np.searchsorted(saved.starts[:used], ticks, "right") - 1,
        _hashes(ticks, values),
    )
    compared, differing = np.zeros(len(ticks), dtype=bool), []
    for n in range(used):
        rows = np.flatnonzero(ranges == n)
        distinct = np.unique(hashes[rows])  # A row may be given twice.
        if len(rows) and len(distinct) >= saved.counts[n]:
            compared[rows] = True
            if distinct.sum() != saved.sums[n]:
                differing.append(
                    (n, int(rows[ticks[rows].argmin()]), int(rows[ticks[rows].argmax()]))
                )
    return compared, _joined(differing)


def _joined(differing: list[tuple[int, int, int]]) -> list[tuple[int, int]]:
    """The first and last row of each run of neighbouring ranges."""
    spans: list[tuple[int, int]] = []
    previous = None
    for n, first, last in differing:
        spans.append((spans.pop()[0] if previous == n - 1 else first, last))
        previous = n
    return spans
