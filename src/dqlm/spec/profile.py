"""A season that follows the clock, at the cost of one state."""

from dataclasses import dataclass, field, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.series.clock import Clock
from dqlm.series.profiles import LEAST_CYCLES, estimate_profiles, less_regressors
from dqlm.spec import checks
from dqlm.spec.blocks import Block, Extent, Innovation, Sparse, Window
from dqlm.spec.components import regressors
from dqlm.spec.terms import Component, Term


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Component):
    """The usual shape of the hour, the day or the week, whose size moves with time.

    The shape is the series' own, step by step, and follows the local clock. It has one state, so
    it is far quicker than a `Seasonal` with many harmonics, but the bands take the shape as known.

    `evolution`, `evolution_df`, `initial` and `name` are those of every `Component`.

    Args:
        period: In steps, such as 24 or 168 for hours.
    """

    period: int
    _shape: Floats = field(default_factory=lambda: np.zeros(0), kw_only=True, repr=False)
    """With a root mean square of 1. The fit fills it in."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(period=checks.whole(self.period, "A Profile's period", 2))

    @property
    def _label(self) -> str:
        return f"seasonal_{self.period}"

    def _block(self, window: Window) -> Block:
        slots = Clock(window.calendar.grid.step).slots(window.calendar, window.start, window.stop)
        size = Innovation("", (0,), 0.1 / self.period**0.5)
        return Block(self._shape[slots % self.period, None], Sparse.of(np.ones((1, 1, 1))), (size,))

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        return np.array([extent.span])


def _checked_clock(periods: tuple[int, ...], window: Window) -> Clock:
    clock = Clock.of(window.calendar)
    if clock is None:
        raise InputError("A Profile needs dated steps that fill a day evenly. Use a Seasonal.")
    for period in periods:
        if period not in clock.periods:
            known = " or ".join(map(str, clock.periods))
            raise InputError(f"With these steps a Profile's period is {known}, not {period}.")
    return clock


def bind_profiles(terms: list[Term], window: Window, y: Floats) -> list[Term]:
    """Learn each one's shape from y, which is transformed, less the regressors' effects."""
    periods = tuple(sorted({term.period for term in terms if isinstance(term, Profile)}))
    if not periods:
        return terms
    clock = _checked_clock(periods, window)
    slots, rows = clock.latest(window.calendar, np.column_stack([y, regressors(terms, window)]))
    if len(rows) < LEAST_CYCLES * periods[-1]:
        raise InputError(f"Profile({periods[-1]}) needs {LEAST_CYCLES} cycles of data.")
    left = less_regressors(rows[:, :1], rows[:, 1:], periods[-1])[:, 0]
    profiles = estimate_profiles(left, periods, slots[-1] + 1 - len(rows))
    shapes = {len(each.table): each.table / (each.table.std() or 1.0) for each in profiles}
    return [replace(t, _shape=shapes[t.period]) if isinstance(t, Profile) else t for t in terms]
