"""Checksums of the steps that a tracker no longer remembers, to notice revisions to them.

A range's checksum is a sum of hashes, so it does not depend on how the values arrived, and two
ranges merge by adding. The saved format fixes the hash.
"""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.series import Calendar
from dqlm.series.calendar import ticks_at
from dqlm.tracking.state import RANGES, Checksums

_DROPPED_BITS = 22
"""That leaves about nine digits, which survive being written as text or summed in another order."""


def _hashes(ticks: Ints, values: Floats) -> Ints:
    """SplitMix64's mixing, of each time with its rounded value."""
    bits = (values + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
    rounded = (bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
    mixed = ticks.view(np.uint64) * 0x9E3779B97F4A7C15 + rounded
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EB
    return (mixed ^ (mixed >> 31)).view(np.int64)


def _width(steps: int) -> int:
    """The least power of two for which the ranges hold so many steps."""
    return 1 << (max(steps - 1, 0) // RANGES).bit_length()


def extended(old: Checksums | None, calendar: Calendar, start: int, values: Floats) -> Checksums:
    """The checksums once the steps from position `start` have left the remembered ones."""
    old = old or Checksums(0, *np.zeros((3, RANGES), dtype=np.int64))
    if not len(values):
        return old
    steps = old.steps + len(values)
    ticks = ticks_at(calendar, start + np.arange(len(values)))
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


def _merged(old: Checksums, factor: int) -> Ints:
    """New starts, counts and sums, in which every `factor` ranges have become one."""
    new = np.zeros((3, RANGES), dtype=np.int64)
    firsts = np.arange(0, RANGES, factor)
    totals = np.add.reduceat([old.counts, old.sums], firsts, axis=1)
    new[:, : len(firsts)] = old.starts[firsts], *totals
    return new


class Comparison(NamedTuple):
    unchecked: int
    """How many rows could not be compared."""
    spans: list[tuple[int, int]]
    """The first and last row of each span that differs."""
    since: int | None
    """The tick from which the rows hold every step that is forgotten, if they reach the last."""


def compare(saved: Checksums, ticks: Ints, values: Floats) -> Comparison:
    """Fewer values than were taken in may be only part of a range, and so say nothing. With as many
    or more, another checksum proves that one of them was never taken in. Neighbouring ranges join.
    """
    if not len(ticks):
        return Comparison(len(ticks), [], None)
    used = -(-saved.steps // _width(saved.steps))
    ranges = np.searchsorted(saved.starts[:used], ticks, "right") - 1
    hashes = _hashes(ticks, values)
    unchecked = len(ticks)
    spans: list[tuple[int, int]] = []
    previous = since = None
    for n in range(used):
        rows = np.flatnonzero(ranges == n)
        distinct = np.unique(hashes[rows])  # A row may be given twice.
        if len(distinct) < saved.counts[n]:
            since = None
            continue
        since = int(saved.starts[n]) if since is None else since
        unchecked -= len(rows)
        if distinct.sum() != saved.sums[n]:
            first, last = int(rows[ticks[rows].argmin()]), int(rows[ticks[rows].argmax()])
            spans.append((spans.pop()[0] if previous == n - 1 else first, last))
            previous = n
    return Comparison(unchecked, spans, since)
