"""A formula or a category, as plain columns of numbers.

What that takes is learned once, from the fitted steps: levels, knots, and which columns to keep.
Engines and forecast models then see only an ordinary regression.
"""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.series import levels
from dqlm.series.wording import listed, quoted
from dqlm.spec.blocks import MOST_STATES, Block, Window
from dqlm.spec.components import Regression
from dqlm.spec.formula import Call, Column, Factor, Formula, Learned, evaluate, parse
from dqlm.spec.terms import Term, columns_of

Columns = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Encoding:
    named: tuple[str, ...]
    formula: str | None
    intercept: bool
    """Whether the formula's intercept is a column, because the model has no level."""
    learned: Learned = field(default_factory=dict)
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Each category's, with its base first."""

    def __post_init__(self) -> None:
        for level in (level for known in self.levels.values() for level in known):
            levels.code(level)  # After loading, this makes their texts known again.

    @property
    def terms(self) -> Formula:
        named = [(Factor(name, Column(name)),) for name in self.named]
        return Formula(
            tuple(dict.fromkeys([*(parse(self.formula).terms if self.formula else ()), *named]))
        )

    def columns(self, window: Window, past: Columns, learning: bool = False) -> dict[str, Floats]:
        """Every column on the window's steps. `past` has raw values from just before it."""
        formula = self.terms
        steps = window.stop - window.start
        names = {name for name, _ in formula.lags()}
        before = min((len(past.get(name, ())) for name in names), default=0)
        raw = {
            name: filled(np.append(past[name][-before:] if before else [], window.columns[name]))
            for name in names
        }
        learned = self.learned if learning else deepcopy(self.learned)
        found: dict[str, Floats] = {}
        present = {frozenset(f.name for f in term) for term in formula.terms}
        for term in formula.terms:
            product = {"": np.ones(steps)} if term or self.intercept else {}
            for factor in term:
                values = evaluate(factor.expression, raw, learned)[before:]
                # As in R, a category drops its base if the term without it is in the model.
                rest = frozenset(f.name for f in term) - {factor.name}
                reduced = rest in present or not (rest or (self.formula and self.intercept))
                own = self._factor(factor, values, window, reduced, learning)
                if len(product) * len(own) > MOST_STATES:
                    raise InputError(f"{factor.name} makes over {MOST_STATES:,} coefficients.")
                product = {
                    f"{a}:{b}" if a else b: x * z
                    for a, x in product.items()
                    for b, z in own.items()
                }
            found |= {name or "Intercept": x for name, x in product.items()}
        return found

    def _factor(
        self, factor: Factor, values: Floats, window: Window, reduced: bool, learning: bool
    ) -> dict[str, Floats]:
        if (bad := ~np.isfinite(values).reshape(len(values), -1).all(axis=1)).any():
            where = window.calendar.label(window.start + int(bad.argmax()))
            raise InputError(f"{factor.name} is not a finite number at {where}.")
        settings = _category_settings(factor)
        if learning and (settings is not None or levels.is_category(values)):
            self.levels[factor.name] = _levels(factor.name, values, settings or {})
        if (known := self.levels.get(factor.name)) is not None:
            places = _places(factor.name, values, known, window)
            first, mark = (1, "T.") if reduced and len(known) > 1 else (0, "")
            pairs = list(enumerate(known))[first:]
            return {f"{factor.name}[{mark}{level}]": 1.0 * (places == n) for n, level in pairs}
        if values.ndim == 1:
            return {factor.name: values}
        return {f"{factor.name}[{n + 1}]": x for n, x in enumerate(values.T)}


def filled(values: Floats) -> Floats:
    """Each gap takes the value before it, or the first."""
    if not (absent := np.isnan(values)).any():
        return values
    return values[np.maximum.accumulate(np.where(absent, absent.argmin(), np.arange(len(values))))]


def category_columns(terms: Iterable[Term], columns: Columns) -> set[str]:
    """The regressors that hold text, or that a formula makes a category of."""
    found: set[str] = set()
    for term in (term for term in terms if isinstance(term, Regression)):
        found |= {name for name in columns_of(term) if levels.is_category(columns[name])}
        factors = [f for each in parse(term.formula).terms for f in each] if term.formula else []
        stated = tuple(f for f in factors if _category_settings(f) is not None)
        found |= {name for name, _ in Formula((stated,)).lags()}
    return found


def _category_settings(factor: Factor) -> Mapping[str, Any] | None:
    """Those of its `C(...)`, if it is one."""
    call = factor.expression
    while isinstance(call, Call) and call.function == "lag":
        call = call.arguments[0]
    return call.settings if isinstance(call, Call) and call.function == "C" else None


def _levels(name: str, values: Floats, settings: Mapping[str, Any]) -> tuple[str, ...]:
    if len(distinct := np.unique(values)) > MOST_STATES:
        raise InputError(f"{name} has {len(distinct):,} levels, which is too many for a category.")
    found = levels.ordered(map(levels.text, distinct))
    found = tuple(dict.fromkeys(map(levels.text, settings.get("levels", ())))) or found
    if (base := levels.text(settings.get("base", found[0]))) not in found:
        raise InputError(f"The base of {name} is not among its levels, {_named(found)}.")
    return (base, *(level for level in found if level != base))


def _places(name: str, values: Floats, known: tuple[str, ...], window: Window) -> Ints:
    by_code = {levels.code(level): n for n, level in enumerate(known)}
    distinct, inverse = np.unique(values, return_inverse=True)
    places = np.array([by_code.get(levels.code(levels.text(v)), -1) for v in distinct])[inverse]
    if (places < 0).any():
        row = int((places < 0).argmax())
        raise InputError(
            f"{name} is {quoted(levels.text(values[row]))} at "
            f"{window.calendar.label(window.start + row)}, a level that the fit has not seen, so "
            f"its effect is unknown. The fit has {_named(known)}. Use one of those, fit again on "
            "data that have the new one, or state them all, as in C(column, levels=['a', 'b'])."
        )
    return np.asarray(places)


def _named(known: Iterable[str]) -> str:
    return listed(map(quoted, known), most=12)


@dataclass(frozen=True, repr=False, eq=False, init=False)
class EncodedRegression(Regression):
    """A regression whose `columns` are those that its encoding makes."""

    encoding: Encoding = field(default=Encoding((), None, False), kw_only=True)

    def __init__(self, *, encoding: Encoding, **stated: Any) -> None:
        super().__init__(**stated)
        self._set(encoding=encoding)

    def _block(self, window: Window) -> Block:
        if not set(self.columns) <= set(window.columns):  # Raw columns, with no steps before them
            window = replace(window, columns=self.encoding.columns(window, {}))
        return super()._block(window)


def _without_aliases(columns: dict[str, Floats], has_level: bool) -> dict[str, Floats]:
    """Drop a column of a basis or a category that the level and those before it add up to.

    A spline's columns sum to 1, for one. Any other such column is kept, and warned of.
    """
    X = np.column_stack([np.ones(len(next(iter(columns.values())))), *columns.values()])
    X = X[:, not has_level :]
    basis = np.zeros((len(X), 0))
    kept = dict(columns)
    for name, x in zip([""] * has_level + list(columns), X.T, strict=True):
        left = x - basis @ (basis.T @ x)
        left -= basis @ (basis.T @ left)
        if np.linalg.norm(left) > 1e-9 * np.linalg.norm(x):
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
        elif "]" in name and np.ptp(x) and basis.shape[1] < len(X):
            del kept[name]
    return kept


def encode(
    term: Regression, window: Window, has_level: bool
) -> tuple[EncodedRegression, dict[str, Floats]]:
    """Learn the term's encoding from the window. Also return its columns there."""
    encoding = Encoding(term.columns, term.formula, not has_level)
    columns = encoding.columns(window, {}, learning=True)
    if term.formula:
        columns = _without_aliases(columns, has_level)
    stated = vars(term) | {"columns": tuple(columns), "formula": None}
    return EncodedRegression(encoding=encoding, **stated), columns


def encoded_window(terms: Iterable[Term], window: Window, past: Columns) -> Window:
    """With the columns that the encoded ones among these terms need."""
    columns = dict(window.columns)
    for term in terms:
        if isinstance(term, EncodedRegression):
            columns |= term.encoding.columns(window, past)
    return replace(window, columns=columns)
