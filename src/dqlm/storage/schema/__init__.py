"""Every name in a saved file of today's format, and the attribute that it stands for.

The names on the left are a promise. After a rename, change only the right-hand side. A file that
lacks a field gets its default, if a new object would too. Anything else is a step in `migrations`.
"""

from typing import Any

from dqlm.storage.schema.data import DATA
from dqlm.storage.schema.fitted import FITTED
from dqlm.storage.schema.forecasting import FORECASTING
from dqlm.storage.schema.kind import kind
from dqlm.storage.schema.stated import STATED

BY_NAME = {each.name: each for each in (*STATED, *DATA, *FORECASTING, *FITTED)}
BY_CLASS = {each.cls: each for each in BY_NAME.values()}


def made(name: str, /, **saved: Any) -> Any:
    """Today's object of a kind, from its fields by their saved names."""
    kind = BY_NAME[name]
    return kind.make(**{kind.fields[key]: entry for key, entry in saved.items()})


def register(name: str, cls: type, fields: str) -> None:
    """Add a kind from a layer above. A workflow does so beside its state class."""
    assert name not in BY_NAME, f"{name} is the saved name of another class."
    BY_NAME[name] = BY_CLASS[cls] = kind(name, cls, fields)
