"""Moving between arrays with a leading lane axis and the packed arrays that kernels take."""

import math
from collections.abc import Callable, Iterator
from ctypes import addressof, c_char
from dataclasses import dataclass
from typing import Any

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.kernels.lanes import LANES, WIDTH, Numbers
from dqlm.kernels.linear import Pattern
from dqlm.kernels.steps import Belief, Scratch
from dqlm.kernels.wide import WIDE

_DOUBLE = np.dtype(np.float64)
_LARGEST_LANE = 2_000_000
"""Doubles of work space a lane, past which lanes run one at a time to save memory."""
_SMALL = 30_000
"""Below this, a lone lane takes the vector kernel too, so that only one need be compiled."""


@dataclass(frozen=True)
class Batch:
    """The lanes start to stop, which run together as one kind of number."""

    start: int
    stop: int
    dtype: np.dtype[Any]

    @property
    def lanes(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def is_wide(self) -> bool:
        return self.dtype is WIDE

    def narrow(self) -> "Batch":
        """The same lanes in ordinary precision."""
        return Batch(self.start, self.stop, _DOUBLE) if self.is_wide else self

    def zeros(self, *shape: int) -> Numbers:
        return self._allocate(np.zeros, shape)

    def empty(self, *shape: int) -> Numbers:
        return self._allocate(np.empty, shape)

    def _allocate(self, make: Callable[..., Any], shape: tuple[int, ...]) -> Numbers:
        if self.dtype is not LANES:
            return make(shape, self.dtype)
        # A vector that straddles two cache lines loads at half speed.
        raw = make(WIDTH * (math.prod(shape) + 1))
        return np.ndarray(
            shape, LANES, raw, -addressof(c_char.from_buffer(raw.data)) % LANES.itemsize
        )

    def pack(self, values: Floats) -> Numbers:
        """A packed copy of this batch's rows of `values`. A single row serves every lane."""
        rows = values if len(values) == 1 else values[self.lanes]
        if self.dtype is _DOUBLE:
            return np.array(rows[0], dtype=np.float64, order="C")
        packed = self.zeros(*rows.shape[1:])
        if self.is_wide:
            packed["wide"][..., 0] = rows[0]
        else:
            lanes = packed["lanes"].transpose(-1, *range(packed.ndim))
            lanes[: len(rows)] = rows
            lanes[len(rows) :] = rows[-1]  # Idle lanes repeat a real one, so they stay finite.
        return packed

    def unpack(self, packed: Numbers) -> Floats:
        """A view of `packed` with this batch's lanes first."""
        if self.dtype is _DOUBLE:
            view = packed[None]
        elif self.is_wide:
            view = packed["wide"][None, ..., 0]
        else:
            view = packed["lanes"].transpose(-1, *range(packed.ndim))[: self.stop - self.start]
        return np.asarray(view)

    def belief(self, size: int) -> Belief:
        return Belief(self.zeros(size), self.zeros(size, size))

    def scratch(self, size: int) -> Scratch:
        space = self.zeros(2 + 2 * size, size)
        return Scratch(space[0], space[1], space[2 : 2 + size], space[2 + size :])


def batches(count: int, footprint: int, wide: bool = False, least: int = 1) -> Iterator[Batch]:
    """Split `count` lanes that each need `footprint` doubles, into `least` batches or more.

    A lane's result does not depend on `least`.
    """
    alone = wide or footprint > (_SMALL if count == 1 else _LARGEST_LANE)
    dtype, width = (
        (WIDE if wide else _DOUBLE, 1) if alone else (LANES, min(WIDTH, -(-count // least)))
    )
    for start in range(0, count, width):
        yield Batch(start, min(start + width, count), dtype)


SCALAR = Batch(0, 1, _DOUBLE)
VECTOR = Batch(0, WIDTH, LANES)


def _pairs(rows: Ints, columns: Ints, unit: Bools) -> Ints:
    """`Pattern.pairs`. `unit` marks the entries that are always 1."""
    size = int(rows.max()) + 1
    zero = len(rows)
    joined = np.zeros(size + 1, dtype=bool)  # To the next state
    joined[np.minimum(rows, columns)[rows != columns]] = True
    if (np.abs(rows - columns) > 1).any() or (joined[1:] & joined[:-1]).any():
        return np.zeros((0, 7), dtype=np.int64)
    places = dict(zip(zip(rows.tolist(), columns.tolist(), strict=True), range(zero), strict=True))
    pairs = []
    i = 0
    while i < size:
        j = i if i + 1 == size or joined[i + 1] else i + 1
        across = [places.get(key, zero) if i < j else zero for key in ((i, j), (j, i))]
        moves = across != [zero, zero] or not (unit[places[i, i]] and unit[places[j, j]])
        pairs.append((i, j, places[i, i], *across, places[j, j], moves))
        i = j + 1
    return np.array(pairs)


def pattern(rows: Ints, columns: Ints, unit: Bools) -> Pattern:
    """The pattern of a matrix whose nth value sits at rows[n], columns[n]."""
    places = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[places], np.arange(rows.max() + 2))
    parts = starts, columns[places], places, _pairs(rows, columns, unit)
    return Pattern(*(part.astype(np.uint32) for part in parts))
