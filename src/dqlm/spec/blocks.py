"""What one component contributes to the state, over a window of steps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.series import Calendar, levels
from dqlm.series.wording import quoted

MOST_STATES = 2_000


@dataclass(frozen=True)
class Window:
    """Steps start to stop of a calendar, with the regressors' values on them."""

    calendar: Calendar
    start: int
    stop: int
    columns: Mapping[str, Floats]
    divisor: Floats | None = None
    """What made rates of the values on those steps."""

    @property
    def steps(self) -> Ints:
        return np.arange(self.start, self.stop)

    def numbers(self, name: str) -> Floats:
        """A column that must not be a category."""
        if (coded := levels.is_code(values := self.columns[name])).any():
            row = int(coded.argmax())
            raise InputError(
                f"Column {name!r} holds {quoted(levels.text(values[row]))} at "
                f"{self.calendar.label(self.start + row)}, which is not a number."
            )
        return values

    def part(self, start: int, stop: int | None = None) -> "Window":
        stop = self.stop if stop is None else stop
        rows = slice(start - self.start, stop - self.start)
        columns = {name: x[rows] for name, x in self.columns.items()}
        divisor = None if self.divisor is None else self.divisor[rows]
        return Window(self.calendar, start, stop, columns, divisor)


@dataclass(frozen=True)
class Extent:
    """Robust sizes of the data, from which default priors are set."""

    opening: int  # How many steps the first two describe
    level: float  # Where the series starts
    swing: float  # How far it ranges at first
    step: float  # A large change from one step to the next
    span: float  # How far it ranges in all


UNIT_EFFECT = Extent(opening=1, level=0.0, swing=1 / 2, step=1.0, span=1 / 3)
"""With this, a state's default prior sd is the size that moves the path by about 1."""


class Sparse(NamedTuple):
    """Entries of a matrix, with values (1 or steps, entries). Every diagonal entry is listed."""

    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, G: Floats) -> "Sparse":
        """From (1 or steps, k, k)."""
        rows, columns = np.nonzero(G.any(axis=0) | np.eye(G.shape[-1], dtype=bool))
        return cls(rows, columns, G[:, rows, columns])


class Innovation(NamedTuple):
    """States whose innovations share one variance."""

    label: str
    states: tuple[int, ...]
    usual: float
    """A typical standard deviation of those innovations, as a share of σ."""


@dataclass(frozen=True)
class Block:
    F: Floats  # (1 or steps, k)
    G: Sparse
    innovations: tuple[Innovation, ...] = ()
    coefficients: Mapping[str, int] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return int(self.F.shape[1])
