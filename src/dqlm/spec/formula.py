"""A formula's terms, and the values of its factors.

formulaic splits the formula, and supplies the splines. It would run each factor as Python, and a
formula may come from a saved file. So factors are computed here, by walking their syntax trees, and
only the operators and functions named below exist.
"""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.series import levels
from dqlm.spec.blocks import MOST_STATES

# fmt: off
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.USub: np.negative,
    ast.UAdd: np.positive, ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or,
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}
_FUNCTIONS: dict[str, Any] = {"I": np.positive} | {
    name: getattr(np, name) for name in (
        "log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "floor", "minimum",
        "maximum",
    )
}
# fmt: on
_LEARNED = {
    "center": (),
    "scale": (),
    "poly": ("degree",),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
    "cc": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}
"""formulaic's transforms that learn from the data, and the settings that each takes."""
_SETTINGS = _LEARNED | {"C": ("base", "levels"), "lag": ("offset",)}
_LONGEST_LAG = 100_000


class Column(NamedTuple):
    name: str


class Call(NamedTuple):
    function: str | Callable[..., Any]
    """A key of `_SETTINGS`, or a function of arrays."""
    arguments: tuple[Any, ...]
    settings: Mapping[str, Any]
    source: str


Expression = Column | Call | float
Learned = dict[str, dict[str, Any]]
"""Knots, means and the like, by the source of the call that found them."""


@dataclass(frozen=True)
class Factor:
    name: str
    expression: Expression = field(compare=False)


@dataclass(frozen=True)
class Formula:
    terms: tuple[tuple[Factor, ...], ...]
    """Each is a product. The intercept has no factors."""

    def lags(self) -> list[tuple[str, int]]:
        """Each column that is read, with how many steps back."""
        return [pair for term in self.terms for factor in term for pair in _lags(factor.expression)]


def _lags(expression: Expression, steps: int = 0) -> Iterator[tuple[str, int]]:
    if isinstance(expression, Column):
        yield expression.name, steps
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            yield from _lags(argument, steps + expression.settings.get("offset", 0))


@lru_cache(maxsize=32)
def parse(formula: str) -> Formula:
    import formulaic

    if "~" in re.sub("`[^`]*`", "", formula).lstrip("~ "):
        raise InputError(f"A formula has only the regressors, so leave out 'y ~' in {formula!r}.")
    try:
        parsed = formulaic.Formula(formula)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError("it has several parts")
        terms = tuple(_factors(term) for term in parsed)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"The formula {formula!r} cannot be read: {reason}.") from None
    if not any(terms) or not all(any(_lags(f.expression)) for term in terms for f in term):
        raise InputError(f"Each term of a formula must use a column of X, unlike in {formula!r}.")
    return Formula(terms)


def _factors(term: Any) -> tuple[Factor, ...]:
    factors = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            factors.append(Factor(factor.expr, Column(factor.expr)))
        elif factor.expr != "1":
            source = re.sub("`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)
            factors.append(Factor(factor.expr, _expression(ast.parse(source, mode="eval").body)))
    return tuple(factors)


def _expression(node: ast.expr) -> Expression:
    source = ast.unparse(node)
    match node:
        case ast.Name(name):
            return Column(name)
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return Column(name)
        case ast.Constant(str(text)):
            return levels.code(text)
        case ast.Constant(int(number) | float(number)) if abs(number) < 1e300:
            return float(number)
        case ast.Attribute(ast.Name("np"), "pi"):
            return np.pi
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return Call(_OPERATORS[type(operator)], (_expression(operand),), {}, source)
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if (
            type(sign) in _OPERATORS
        ):
            return Call(_OPERATORS[type(sign)], (_expression(left), _expression(right)), {}, source)
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []) if (
            name in _FUNCTIONS and len(arguments) == _FUNCTIONS[name].nin
        ):
            return Call(_FUNCTIONS[name], tuple(map(_expression, arguments)), {}, source)
        case ast.Call(ast.Name(name), [first, *rest], keywords) if name in _SETTINGS:
            return Call(name, (_expression(first),), _settings(name, rest, keywords), source)
    raise ValueError(
        f"{source} is not allowed. A formula has arithmetic, comparisons and "
        f"{', '.join([*_SETTINGS, *_FUNCTIONS])}"
    )


def _settings(name: str, rest: list[ast.expr], keywords: list[ast.keyword]) -> dict[str, Any]:
    known = _SETTINGS[name]
    given = dict(zip(known, rest, strict=False)) | {each.arg or "": each.value for each in keywords}
    if len(given) < len(rest) + len(keywords) or not set(given) <= set(known):
        raise ValueError(f"{name} takes a column, then {', '.join(known) or 'nothing'}")
    match given.get("base"):  # The spellings of formulaic and patsy
        case ast.Call(function, [base], []) | ast.Call(function, [], [ast.keyword(value=base)]) if (
            ast.unparse(function) in ("contr.treatment", "Treatment")
        ):
            given["base"] = base
    try:
        settings = {key: ast.literal_eval(value) for key, value in given.items()}
        if name == "C":
            named = [settings.get("base", 0), *settings.get("levels", ())]
            list(map(levels.text, named))
    except (ValueError, TypeError):
        raise ValueError(f"the settings of {name} must be numbers, text or lists of them") from None
    settings = {"offset": 1} | settings if name == "lag" else settings
    for key, most in ("offset", _LONGEST_LAG), ("df", MOST_STATES), ("degree", 10):
        if key in settings and not (type(settings[key]) is int and 0 <= settings[key] <= most):
            raise ValueError(f"the {key} of {name} must be a whole number from 0 to {most:,}")
    return settings


def evaluate(expression: Expression, columns: Mapping[str, Floats], learned: Learned) -> Floats:
    """(steps,), or (steps, k) for a basis. What `learned` lacks is found here, and added to it."""
    if isinstance(expression, Column):
        return columns[expression.name]
    if not isinstance(expression, Call):
        return np.array(expression)
    function, _, settings, source = expression
    values = [evaluate(argument, columns, learned) for argument in expression.arguments]
    if function == "lag" and values[0].ndim:  # The first steps have no lag, and are left out.
        return values[0][np.maximum(np.arange(len(values[0])) - settings["offset"], 0)]
    if any(each.ndim > 1 for each in values) or (isinstance(function, str) and not values[0].ndim):
        raise InputError(f"{source} needs one column, and not a spline or a number.")
    if function == "C":
        return values[0]
    if function not in (np.equal, np.not_equal) and any(map(levels.is_category, values)):
        word = next(levels.texts(np.ravel(each)) for each in values if levels.is_category(each))[0]
        raise InputError(f"{source} needs numbers, but is given text, such as {word!r}.")
    if isinstance(function, str):
        return _transform(function, values[0], settings, learned.setdefault(source, {}), source)
    with np.errstate(all="ignore"):
        return np.asarray(function(*values), dtype=np.float64)


def _transform(
    name: str, x: Floats, settings: Mapping[str, Any], learned: dict[str, Any], source: str
) -> Floats:
    from formulaic.transforms import TRANSFORMS

    if not (finite := np.isfinite(x)).all():
        return np.where(finite, 0.0, np.nan)  # The caller names the step.
    # A B-spline is not defined past its knots, so it is held at its last value.
    settings = {**settings, "extrapolation": "clip"} if name == "bs" else settings
    if name == "cc" and not learned and len(values := np.unique(x)) > 1:
        # December is a step before January, and not the same point of the cycle.
        settings = {"upper_bound": values[-1] + np.diff(values).min(), **settings}
    state = {key: _restored(key, value) for key, value in learned.items()}
    try:
        with np.errstate(all="ignore"):
            result = TRANSFORMS[name](x, **settings, _state=state)
    except (ValueError, TypeError, np.linalg.LinAlgError) as error:
        raise InputError(f"{source} cannot be computed: {str(error).rstrip('.')}.") from None
    learned |= {key: _plain(value) for key, value in state.items()}
    result = getattr(result, "__wrapped__", result)
    return np.column_stack([*result.values()]) if isinstance(result, dict) else np.asarray(result)


def _plain(value: Any) -> Any:
    """As a saved file can hold it. `poly` keeps its recurrence in maps from the degree."""
    return tuple(value[n] for n in sorted(value)) if isinstance(value, dict) else value


def _restored(key: str, value: Any) -> Any:
    return dict(enumerate(value)) if key in ("alpha", "norms2") else value
