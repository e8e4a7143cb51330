"""The usual components: a trend, seasons, correlated noise and the effects of inputs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.spec import checks
from dqlm.spec.blocks import MOST_STATES, Block, Extent, Innovation, Sparse, Window
from dqlm.spec.formula import parse
from dqlm.spec.priors import Degrees, Evolution, Normal, state_priors
from dqlm.spec.stated import POSITIONAL
from dqlm.spec.terms import Component, Term, block_of, usual_size

_MOST_LAGS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Trend(Component):
    """A polynomial trend: a level, or a level and a slope.

    `evolution`, `evolution_df`, `initial` and `name` are those of every `Component`.

    Args:
        order: 1 is a level, and 2 adds a slope, which `components(slope=True)` reports. At most 6.
        damping: Below 1, it shrinks the slope, and any higher term, by that factor at each step.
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
    """A pattern that repeats, and may change slowly. Add one for each period.

    `evolution`, `evolution_df`, `initial` and `name` are those of every `Component`.

    Args:
        period: In steps. The Fourier form takes any number from 2, such as 52.18.
        harmonics: How many sine waves make the shape. Left out, it is all of them up to a period
            of 13, six up to 24, and four beyond.
        form: `"fourier"`, or `"dummy"` for one effect at each step of a whole period.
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
    """Serially correlated noise: a state that keeps a share of its last values.

    Learned coefficients have uniform partial autocorrelations as their prior, so the noise is
    stationary. `parameters()` gives their bands, as `autoregressive.lag_1` and so on.

    `evolution`, `evolution_df`, `initial` and `name` are those of every `Component`.

    Args:
        coefficient: The share, or a list with one for each lag. Left out, they are learned.
        order: How many to learn, from 1 (the default) to 12.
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
    """Effects of the named columns of `X`, or of all its columns if none is named.

    A column of text is a category. A step where a regressor is missing is left out of the fit,
    with a warning. Centre the regressors if the level alone has a `Discount`, which otherwise
    biases their coefficients.

    `evolution`, `evolution_df`, `initial` and `name` are those of every `Component`.

    Args:
        *named: Names of columns.
        columns: The same, as a list.
        formula: Splines, interactions and lags, as in
            `"cr(temperature, df=4):C(hour) + lag(price, 1)"`.
        static: Whether the coefficients are constant. Otherwise they move with time.
        shrinkage: `"horseshoe"` expects most coefficients, and most of their movement, to be near
            zero.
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
        usual = 0.1 / math.sqrt(len(states)) / usual_size(F)
        innovations = [Innovation(self.columns[n], (n,), usual[n]) for n in range(len(states))]
        return Block(
            F,
            Sparse(states, states, np.ones((1, len(states)))),
            () if self.static else tuple(innovations),
            {column: n for n, column in enumerate(self.columns)},
        )

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        varies = np.ptp(block.F, axis=0) > 0
        return 3 * extent.span / usual_size(block.F - varies * block.F.mean(axis=0))


@dataclass(frozen=True, repr=False, eq=False)
class Transfer(Component):
    """An input whose effect decays: effect_t = decay · effect_(t−1) + gain · x_t.

    The gain is the coefficient that is reported. A learned decay has a uniform prior from 0 to 1,
    and `parameters()` gives its band, as in `transfer_rain.decay`.

    `evolution`, `evolution_df`, `initial` and `name` are those of every `Component`.

    Args:
        column: The input's name in `X`.
        decay: Above 0 and at most 1. Left out, it is learned.
        static: Whether the gain is constant. Otherwise it moves with time.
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
        usual = 0.1 * max(1 - self._decay, 0.05) / usual_size(x[:, None])[0]
        return Block(
            np.array([[1.0, 0.0]]),
            Sparse(np.array([0, 0, 1]), np.array([0, 1, 1]), values),
            () if self.static else (Innovation("gain", (1,), usual),),
            {self._label: 1},
        )

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        x = window.columns[self.column]
        gain = 3 * extent.span / (x.std() or usual_size(x[:, None])[0])
        # Inputs from before the series leave an effect, if the input is usually on.
        lasting = abs(np.median(x[: extent.opening])) / max(1 - self._decay, 0.05)
        return np.array([gain * lasting, gain])


def regressors(terms: Iterable[Term], window: Window) -> Floats:
    """The columns of each `Regression` among the terms."""
    columns = [block_of(term, window).F for term in terms if isinstance(term, Regression)]
    return np.hstack([np.zeros((window.stop - window.start, 0)), *columns])


def is_shrunk(term: Term) -> bool:
    return isinstance(term, Regression) and term.shrinkage is not None
