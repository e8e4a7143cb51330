"""Categories, held in the same arrays of floats as every other regressor.

A level's code is a hash of its text, so that every file, chunk and process gives it the same one.
Codes lie in one binade, near −2e-124, where no measurement does. The texts are only needed to name
coefficients and to word errors, and are remembered as they are met.
"""

import hashlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats

_BINADE = 2.0**-411
_FEW_LEVELS = 12
_TEXTS: dict[float, str] = {}


class Level(str):
    """A cell of a column that is a category."""

    __slots__ = ()


def code(text: str) -> float:
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=6).digest()
    value = -_BINADE * (1 + int.from_bytes(digest) / 2**48)
    _TEXTS[value] = str(text)
    return value


def is_code(values: Floats) -> Bools:
    return (values <= -_BINADE) & (values > -2 * _BINADE)


def is_category(values: Floats) -> bool:
    return bool(is_code(values).any())


def text(value: Any) -> str:
    """That of a code, or of a number that is used as a level."""
    if isinstance(value, str):
        return value.strip()
    if is_code(np.array(value := float(value))):
        return _TEXTS.get(value) or f"#{round(-value / _BINADE * 2**48):x}"
    return f"{value + 0.0:.15g}"


def texts(values: Floats) -> list[str]:
    """Those of the codes among these values."""
    return [text(value) for value in np.unique(values[is_code(values)])]


def decoded(values: Floats) -> Any:
    """The column as the user gave it: text, if it is a category."""
    if not is_category(values):
        return values
    places, distinct = pd.factorize(values)
    return np.array([*map(text, distinct), None], dtype=object)[places]


def ordered(levels: Iterable[str]) -> tuple[str, ...]:
    """Numbers by size, then words."""
    return tuple(sorted(set(levels), key=lambda level: (_size(level), level)))


def _size(level: str) -> float:
    try:
        return min(math.inf, float(level))
    except ValueError:
        return math.inf


def looks_like_category(words: int, cells: int, distinct: int) -> bool:
    """Most cells are not numbers, and they repeat. A stray word among numbers is a mistake."""
    return words > cells / 2 and distinct <= max(cells / 2, _FEW_LEVELS)


def marked(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """With a `Level` in each cell, if the column is a category."""
    if column.dtype.kind not in "OUS":
        return column
    stated = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        places, cells = pd.factorize(column)
    except TypeError:  # Such as lists for cells
        return column
    if not stated and not all(isinstance(cell, str) for cell in cells):
        return column
    names = [text(cell) if isinstance(cell, str | float) else str(cell) for cell in cells]
    counts = np.bincount(places[places >= 0], minlength=len(names)) * [*map(bool, names)]
    words = counts @ [_size(name) == math.inf for name in names]
    if not (stated or looks_like_category(int(words), int(counts.sum()), len(names))):
        return column
    levels = np.full(len(names) + 1, None)
    levels[:-1] = pd.Series([Level(name) if name else None for name in names], dtype=object)
    return pd.Series(levels[places], column.index, dtype=object)


def unmarked(column: "pd.Series[Any]") -> pd.Index:
    """With plain text again, since a column of a few times also looks like a category."""
    if column.dtype == object:
        column = column.map(lambda cell: str(cell) if isinstance(cell, Level) else cell)
    return pd.Index(column)
