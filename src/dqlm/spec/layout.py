"""Components laid side by side in one state vector."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.kernels.batch import pattern
from dqlm.kernels.linear import Pattern
from dqlm.series import Calendar, Series, levels
from dqlm.spec.blocks import MOST_STATES, Block, Sparse, Window
from dqlm.spec.components import Autoregressive, Regression, Seasonal, Trend
from dqlm.spec.interventions import Shock
from dqlm.spec.terms import Component, Term, block_of, columns_of, label_of

_HOW = "fit(y, X) or, for a table, name the columns as regressors= (--regressor)."
_TIMELESS = Trend | Seasonal | Autoregressive


@lru_cache(maxsize=64)
def _patterns(rows: bytes, columns: bytes, unit: bytes) -> tuple[Pattern, Pattern]:
    i = np.frombuffer(rows, np.int64)
    j = np.frombuffer(columns, np.int64)
    ones = np.frombuffer(unit, bool)
    return pattern(i, j, ones), pattern(j, i, ones)


@dataclass(frozen=True)
class Design:
    """F, G and the extra variances over a window of steps."""

    steps: int
    F: Floats  # (1 or steps, p)
    G: Sparse
    shock: Floats  # (0 or steps, p)

    @property
    def size(self) -> int:
        return int(self.F.shape[1])

    @cached_property
    def patterns(self) -> tuple[Pattern, Pattern]:
        """Those of G and G'."""
        rows, columns, values = self.G
        return _patterns(rows.tobytes(), columns.tobytes(), (values == 1).all(axis=0).tobytes())

    def head(self, steps: int) -> "Design":
        G = self.G._replace(values=self.G.values[:steps])
        return Design(min(steps, self.steps), self.F[:steps], G, self.shock[:steps])

    def transition(self, t: int) -> Floats:
        G = np.zeros((self.size, self.size))
        G[self.G.rows, self.G.columns] = self.G.values[min(t, len(self.G.values) - 1)]
        return G


@dataclass(frozen=True)
class Part:
    """A component in its place."""

    name: str
    component: Component
    states: slice
    block: Block  # Over the window that was fitted


@dataclass(frozen=True)
class Layout:
    parts: tuple[Part, ...]
    shocks: tuple[tuple[int, Floats], ...] = ()
    """The step of each shock, and the variance that it adds to each state."""

    @property
    def size(self) -> int:
        return self.parts[-1].states.stop

    @property
    def trend(self) -> Part | None:
        return next((part for part in self.parts if isinstance(part.component, Trend)), None)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for part in self.parts for c in columns_of(part.component)))

    @property
    def coefficients(self) -> dict[str, int]:
        """The state that holds each coefficient."""
        return {
            name: part.states.start + state
            for part in self.parts
            for name, state in part.block.coefficients.items()
        }

    @cached_property
    def _timeless(self) -> Design | None:
        """The design of one step, if it is that of every step."""
        if self.shocks or not all(isinstance(part.component, _TIMELESS) for part in self.parts):
            return None
        return self._join(Window(Calendar(), 0, 1, {}))

    def design(self, window: Window, blocks: list[Block] | None = None) -> Design:
        if (step := self._timeless) is not None:
            return Design(window.stop - window.start, step.F, step.G, step.shock)
        return self._join(window, blocks)

    def _join(self, window: Window, blocks: list[Block] | None = None) -> Design:
        blocks = blocks or [block_of(part.component, window) for part in self.parts]
        starts = [part.states.start for part in self.parts]
        G = Sparse(
            np.concatenate([b.G.rows + start for b, start in zip(blocks, starts, strict=True)]),
            np.concatenate([b.G.columns + start for b, start in zip(blocks, starts, strict=True)]),
            _side_by_side([block.G.values for block in blocks]),
        )
        steps = window.stop - window.start
        inside = [(t - window.start, v) for t, v in self.shocks if window.start <= t < window.stop]
        shock = np.zeros((steps if inside else 0, self.size))
        for t, variance in inside:
            shock[t] += variance
        return Design(steps, _side_by_side([block.F for block in blocks]), G, shock)


def _side_by_side(arrays: list[Floats]) -> Floats:
    rows = max(map(len, arrays))
    result = np.empty((rows, sum(array.shape[1] for array in arrays)))
    start = 0
    for array in arrays:
        result[:, start : start + array.shape[1]] = array
        start += array.shape[1]
    return result


def usable_columns(series: Series, besides: Collection[str]) -> tuple[str, ...]:
    """Those that a bare Regression() takes. Text that never changes is a label, such as an id."""
    columns = series.columns.items()
    return tuple(name for name, x in columns if name not in besides and len(levels.texts(x)) != 1)


def bind_columns(terms: Term, series: Series, besides: Collection[str]) -> list[Term]:
    """Give a bare Regression() every column, and check that each named column is there."""
    bound = []
    for term in terms:
        if isinstance(term, Regression) and not columns_of(term):
            term = replace(term, columns=usable_columns(series, besides))
            if not term.columns:
                raise InputError(f"The model has a Regression, so fit needs X: {_HOW}")
        for column in columns_of(term) if isinstance(term, Component) else ():
            if not series.columns and not series.unusable:
                raise InputError(f"The model needs the column {column!r}. Pass it in X: {_HOW}")
            series.column(column)
        bound.append(term)
    return bound


def part_names(terms: Iterable[Term]) -> list[str]:
    """Each term's own name, or its label, numbered if that is taken."""
    names: list[str] = []
    for term in terms:
        name = (term.name or label_of(term)) if isinstance(term, Component) else "shock"
        if name in names and getattr(term, "name", None):
            raise InputError(f"Two components are named {name!r}.")
        names.append(f"{name}_{len(names) + 1}" if name in names else name)
    return names


def lay_out(terms: list[Term], window: Window) -> Layout:
    parts: list[Part] = []
    size = 0
    components = [term for term in terms if isinstance(term, Component)]
    for component, name in zip(components, part_names(components), strict=True):
        if name != (component.name or label_of(component)):
            component = replace(component, name=name)
        block = block_of(component, window)
        parts.append(Part(name, component, slice(size, size + block.size), block))
        size += block.size
        if size > MOST_STATES:
            raise InputError(
                f"The model has more than {MOST_STATES:,} states, which is the limit. "
                "Use fewer harmonics or regressors, or the Fourier form for a long period."
            )
    if not parts:
        raise InputError("A Shock needs a component to act on, such as Trend() + Shock(date).")
    names = [name for part in parts for name in part.block.coefficients]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"The coefficient {twice!r} is in the model twice.")
    return Layout(tuple(parts))


def shock_variance(shock: Shock, layout: Layout, vague: Floats, unit: float) -> Floats:
    """What a shock adds to each state. `vague` is each state's variance when none is stated."""
    names = [part.name for part in layout.parts]
    if shock.component not in (None, *names):
        raise InputError(f"No component is named {shock.component!r}: {', '.join(names)}.")
    part = layout.parts[names.index(shock.component) if shock.component else 0]
    stated = None if shock.variance is None else np.asarray(shock.variance) / unit**2
    states = part.states
    if stated is not None and stated.ndim == 1:
        if len(stated) != part.block.size:
            raise InputError(
                f"The Shock gives {len(stated)} variances, but {part.name} has "
                f"{part.block.size} states."
            )
    elif part is layout.trend:
        states = slice(states.start, states.start + 1)
    variance = np.zeros(layout.size)
    variance[states] = vague[states] if stated is None else stated
    return variance
