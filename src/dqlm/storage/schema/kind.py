"""One row of the schema."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Kind(NamedTuple):
    name: str
    cls: type
    fields: Mapping[str, str]
    """Saved name: attribute."""
    make: Callable[..., Any]


def kind(name: str, cls: type, fields: str, make: Callable[..., Any] | None = None) -> Kind:
    """Each field is `saved_name=attribute`, or one word where they are the same."""
    pairs = (field.partition("=") for field in fields.split())
    return Kind(name, cls, {saved: own or saved for saved, _, own in pairs}, make or cls)
