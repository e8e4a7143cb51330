"""The parts of a model, joined by `+`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.spec import checks
from dqlm.spec.blocks import MOST_STATES, Block, Extent, Innovation, Sparse, Window
from dqlm.spec.formula import parse
from dqlm.spec.priors import Degrees, Evolution, Normal, state_priors
from dqlm.spec.stated import POSITIONAL, Stated

_MOST_LAGS = 12


class Term(Stated):
    """Anything that `+` joins."""

    def __add__(self, other: "Term") -> "Structure":
        if not isinstance(other, Term):
            return NotImplemented
        return Structure((*self, *other))

    def __iter__(self) -> Iterator["Term"]:
        yield self


@dataclass(frozen=True, repr=False, eq=False)
class Structure(Term):
    """A flat sum of terms."""

    terms: tuple[Term, ...]

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Component(Term, ABC):
    """A block of states. `evolution`, `evolution_df` and `initial` override the model's."""

    evolution: Evolution | None = None
    evolution_df: Degrees | None = None
    initial: Normal | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        self._set(**state_priors(self.evolution, self.evolution_df, self.initial))

    @property
    def _label(self) -> str:
        return type(self).__name__.lower()

    @property
    def _columns(self) -> tuple[str, ...]:
        return ()

    @abstractmethod
    def _block(self, window: Window) -> Block: ...

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        """Prior standard deviations that leave the states to the data."""
        return 3 * extent.span / _size(block.F)


# Components are public, so their hooks are private, and other modules call them through these.


def label_of(component: Component) -> str:
    return component._label


def columns_of(component: Component) -> tuple[str, ...]:
    return component._columns


def block_of(component: Component, window: Window) -> Block:
    return component._block(window)


def regressors(terms: Iterable[Term], window: Window) -> Floats:
    """The columns of each `Regression` among the terms."""
    columns = [term._block(window).F for term in terms if isinstance(term, Regression)]
    return np.hstack([np.zeros((window.stop - window.start, 0)), *columns])


def is_shrunk(term: Term) -> bool:
    return isinstance(term, Regression) and term.shrinkage is not None


def vague_sd(component: Component, block: Block, window: Window, extent: Extent) -> Floats:
    return component._vague_sd(block, window, extent)


def _size(x: Floats) -> Floats:
    """Each column's root mean square where it is not zero; 1 if it is zero throughout."""
    peak = np.abs(x).max(axis=0)
    peak = np.where(peak > 0, peak, 1.0)
    square = ((x / peak) ** 2).sum(axis=0) / np.maximum((x != 0).sum(axis=0), 1)
    return np.asarray(peak * np.sqrt(np.where(square > 0, square, 1.0)))


@dataclass(frozen=True, repr=False, eq=False)
class Trend(Component):
    """A polynomial trend: order 1 is a level, and 2 adds a slope.

    `damping` below 1 shrinks the slope, and any higher term, by that factor at each step.
    """

    order: int = 1
    damping: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            order=checks.whole(self.order, "A Trend's order", most=6),
            damping=checks.fraction(self.damping, "A Trend's damping"),
        )
        if self.order == 1 and self.damping < 1:
            raise InputError("damping acts on the slope, so it needs Trend(order=2).")

    def _block(self, window: Window) -> Block:
        G = np.eye(self.order) + np.eye(self.order, k=1)
        G[:, 1:] *= self.damping
        labels = ["level", "slope", *(f"order_{n}" for n in range(3, self.order + 1))]
        innovations = [Innovation(labels[n], (n,), 0.3 * 0.05**n) for n in range(self.order)]
        return Block(np.eye(1, self.order), Sparse.of(G[None]), tuple(innovations))

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        return np.array([3 * extent.swing, *(extent.step * 0.2**n for n in range(self.order - 1))])


@dataclass(frozen=True, repr=False, eq=False)
class Seasonal(Component):
    """A pattern that repeats every `period` steps.

    The Fourier form takes any period of at least 2. Left out, `harmonics` is all of them up to a
    period of 13, six up to 24, and four beyond. The dummy form has one effect for each step.
    """

    period: float
    harmonics: int | None = None
    form: Literal["fourier", "dummy"] = "fourier"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of(self.form, "A Seasonal's form", ("fourier", "dummy"))
        if checks.number(self.period, "A Seasonal's period") < 2:
            raise InputError(f"A Seasonal's period must be at least 2 steps, not {self.period}.")
        self._set(period=float(self.period))
        if self.form == "dummy":
            checks.whole(self.period, "In the dummy form, the period", most=MOST_STATES)
            if self.harmonics is not None:
                raise InputError("The dummy form has no harmonics. Leave out one or the other.")
        elif self.harmonics is not None:
            what = f"The number of harmonics of period {self.period:g}"
            most = min(int(self.period // 2), MOST_STATES // 2)
            self._set(harmonics=checks.whole(self.harmonics, what, most=most))

    @property
    def _label(self) -> str:
        return f"seasonal_{self.period:g}"

    def _block(self, window: Window) -> Block:
        if self.form == "dummy":
            size = int(self.period) - 1
            G = np.eye(size, k=-1)
            G[0] = -1
            return Block(np.eye(1, size), Sparse.of(G[None]), (Innovation("", (0,), 0.1),))
        count = self.harmonics or min(int(self.period // 2), 6 if self.period <= 24 else 4)
        G = np.zeros((2 * count, 2 * count))
        for n in range(count):
            angle = 2 * math.pi * (n + 1) / self.period
            cos, sin = math.cos(angle), math.sin(angle)
            G[2 * n : 2 * n + 2, 2 * n : 2 * n + 2] = [[cos, sin], [-sin, cos]]
        size = 2 * count - (2 * count == self.period)  # The fastest harmonic has no sine.
        innovation = Innovation(
            "", tuple(range(size)), 0.1 / math.sqrt(count * max(self.period / 12, 1))
        )
        F = np.resize([1.0, 0.0], (1, size))
        return Block(F, Sparse.of(G[None, :size, :size]), (innovation,))

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        return np.full(block.size, 2 * extent.swing)


@dataclass(frozen=True, repr=False, eq=False)
class Autoregressive(Component):
    """Serially correlated noise: a state that keeps the share `coefficient` of its last value.

    A list has a coefficient for each lag. Left out, `order` of them (1) are learned.
    """

    coefficient: float | Sequence[float] | None = field(default=None, metadata=POSITIONAL)
    order: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            self._set(order=checks.whole(self.order, "An Autoregressive's order", most=_MOST_LAGS))
        if self.coefficient is None:
            return
        lags = checks.array(self.coefficient, "An Autoregressive's coefficient").ravel()
        if self.order not in (None, len(lags)):
            raise InputError(f"State a coefficient for each lag, or none, not {len(lags)}.")
        if len(lags) == 1 and abs(lags[0]) >= 1:
            raise InputError(f"The coefficient must be between -1 and 1, not {self.coefficient}.")
        if np.abs(np.roots([1, *-lags])).max() >= 1:
            raise InputError(
                f"The coefficients {self.coefficient} are not those of stationary noise."
            )
        self._set(coefficient=tuple(lags.tolist()) if len(lags) > 1 else lags.item(), order=None)

    def _block(self, window: Window) -> Block:
        """The first row of G comes first among its values."""
        unknown = 0.5 * np.eye(self.order or 1)[0]
        lags = unknown if self.coefficient is None else np.ravel(self.coefficient)
        G = np.eye(len(lags), k=-1)
        G[0] = 1
        entries = Sparse.of(G[None])
        entries.values[0, : len(lags)] = lags
        return Block(np.eye(1, len(lags)), entries, (Innovation("", (0,), 1.0),))

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        return np.full(block.size, extent.step)


@dataclass(frozen=True, repr=False, eq=False, init=False)
class Regression(Component):
    """Effects of the named columns of X, or of all its columns if none is named.

    A column of text is a category. A `formula`, such as "cr(temperature, df=4):C(hour) +
    lag(price, 1)", adds splines, interactions and lags. The coefficients move with time unless
    `static`. With `shrinkage="horseshoe"`, most coefficients, and most of their movement, are
    expected to be near zero.
    """

    columns: tuple[str, ...] = ()
    formula: str | None = field(default=None, kw_only=True)
    static: bool = field(default=False, kw_only=True)
    shrinkage: Literal["horseshoe"] | None = field(default=None, kw_only=True)

    def __init__(
        self,
        *named: str,
        columns: Iterable[str] = (),
        formula: str | None = None,
        static: bool = False,
        shrinkage: Literal["horseshoe"] | None = None,
        evolution: Evolution | None = None,
        evolution_df: Degrees | None = None,
        initial: Normal | None = None,
        name: str | None = None,
    ) -> None:
        names: list[Any] = []
        for entry in (*named, columns):
            names.extend([entry] if isinstance(entry, str | int) else entry)
        if not all(isinstance(entry, str | int) for entry in names):
            raise InputError("Regression takes column names. Pass the values as fit(y, X).")
        if static and (evolution is not None or evolution_df is not None):
            raise InputError("Static coefficients have no evolution. Leave out one or the other.")
        if not isinstance(formula, str | None):
            raise InputError(f"A formula is text, such as 'x + C(day)', not {formula!r}.")
        if formula is not None:
            parse(formula)
        checks.one_of(shrinkage, "shrinkage", (None, "horseshoe"))
        if shrinkage and initial is not None:
            raise InputError("shrinkage is the coefficients' prior, so leave out initial.")
        self._set(formula=formula, shrinkage=shrinkage)
        self._set(columns=tuple(dict.fromkeys(map(str, names))), static=static, name=name)
        self._set(**state_priors(evolution, evolution_df, initial))

    @property
    def _columns(self) -> tuple[str, ...]:
        used = [name for name, _ in parse(self.formula).lags()] if self.formula else []
        return tuple(dict.fromkeys([*self.columns, *used]))

    def _block(self, window: Window) -> Block:
        F = np.column_stack([window.numbers(column) for column in self.columns])
        states = np.arange(len(self.columns))
        usual = 0.1 / math.sqrt(len(states)) / _size(F)
        innovations = [Innovation(self.columns[n], (n,), usual[n]) for n in range(len(states))]
        return Block(
            F,
            Sparse(states, states, np.ones((1, len(states)))),
            () if self.static else tuple(innovations),
            {column: n for n, column in enumerate(self.columns)},
        )

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        varies = np.ptp(block.F, axis=0) > 0
        return 3 * extent.span / _size(block.F - varies * block.F.mean(axis=0))


@dataclass(frozen=True, repr=False, eq=False)
class Transfer(Component):
    """An input whose effect decays: effect_t = decay · effect_(t−1) + gain · x_t.

    The gain is the coefficient that is reported. It moves with time unless `static`. Left out,
    the decay is learned.
    """

    column: str
    decay: float | None = field(default=None, metadata=POSITIONAL)
    static: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(column=str(self.column))
        if self.decay is not None:
            self._set(decay=checks.fraction(self.decay, "A Transfer's decay"))
        if self.static and (self.evolution is not None or self.evolution_df is not None):
            raise InputError("A static gain has no evolution. Leave out one or the other.")

    @property
    def _label(self) -> str:
        return f"transfer_{self.column}"

    @property
    def _columns(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def _decay(self) -> float:
        """The prior's middle stands in for one that is not learned yet."""
        return self.decay or 0.5

    def _block(self, window: Window) -> Block:
        x = window.numbers(self.column)
        values = np.column_stack([np.full(len(x), self._decay), x, np.ones(len(x))])
        usual = 0.1 * max(1 - self._decay, 0.05) / _size(x[:, None])[0]
        return Block(
            np.array([[1.0, 0.0]]),
            Sparse(np.array([0, 0, 1]), np.array([0, 1, 1]), values),
            () if self.static else (Innovation("gain", (1,), usual),),
            {self._label: 1},
        )

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        x = window.columns[self.column]
        gain = 3 * extent.span / (x.std() or _size(x[:, None])[0])
        # Inputs from before the series leave an effect, if the input is usually on.
        lasting = abs(np.median(x[: extent.opening])) / max(1 - self._decay, 0.05)
        return np.array([gain * lasting, gain])


@dataclass(frozen=True, repr=False, eq=False)
class Custom(Component):
    """A block with your own F, (k,) or (steps, k), and G, (k, k) or (steps, k, k).

    Rows that vary with time start at the series' first step, and must reach as far as you project.
    """

    F: ArrayLike
    G: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        F, G = np.atleast_1d(checks.array(self.F, "F")), np.atleast_2d(checks.array(self.G, "G"))
        if F.ndim > 2 or G.ndim > 3 or G.shape[-2:] != (F.shape[-1],) * 2:
            raise InputError(
                "F must have shape (k,) or (steps, k), and G (k, k) or (steps, k, k), "
                f"but they have {F.shape} and {G.shape}."
            )
        self._set(F=F, G=G)

    def _block(self, window: Window) -> Block:
        F, G = np.asarray(self.F), np.asarray(self.G)
        entries = Sparse.of(G.reshape(-1, *G.shape[-2:]))
        if G.ndim == 3:
            entries = entries._replace(values=self._rows(entries.values, "G", window))
        F = self._rows(F, "F", window) if F.ndim == 2 else F[None]
        innovations = [Innovation(str(n), (n,), 0.1 / size) for n, size in enumerate(_size(F))]
        name = self.name or self._label
        return Block(
            F, entries, tuple(innovations), {f"{name}[{n}]": n for n in range(len(innovations))}
        )

    @staticmethod
    def _rows(values: Floats, what: str, window: Window) -> Floats:
        if len(values) < window.stop:
            raise InputError(
                f"The Custom block's {what} has {len(values):,} rows, but {window.stop:,} are "
                "needed: one for each step of the series, and for each step ahead."
            )
        return values[window.start : window.stop]


def as_trend(term: Custom) -> Trend | None:
    """The `Trend` that has the same F and G, if there is one."""
    F, G = np.asarray(term.F), np.asarray(term.G)
    if F.ndim > 1 or G.ndim > 2 or len(F) > 6 or not 0 < G[-1, -1] <= 1:
        return None
    expected = (np.eye(len(F)) + np.eye(len(F), k=1)) * np.append(
        1, G.diagonal()[[-1] * (len(F) - 1)]
    )
    if not (np.array_equal(G, expected) and np.array_equal(F, np.eye(len(F))[0])):
        return None
    priors = {
        "evolution": term.evolution,
        "evolution_df": term.evolution_df,
        "initial": term.initial,
    }
    return Trend(len(F), float(G[-1, -1]), name=term.name or label_of(term), **priors)  # type: ignore[arg-type]


AnyTerm = TypeVar("AnyTerm", bound=Term)


def without_rows(term: AnyTerm, steps: int) -> AnyTerm:
    """The term on a calendar that starts so many steps later. Only a `Custom` block has rows."""
    if not isinstance(term, Custom) or not steps:
        return term
    F, G = np.asarray(term.F), np.asarray(term.G)
    return replace(term, F=F[steps:] if F.ndim == 2 else F, G=G[steps:] if G.ndim == 3 else G)
