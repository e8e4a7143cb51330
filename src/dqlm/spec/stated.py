"""The base of everything that a user states."""

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

POSITIONAL = {"positional": True}
"""The metadata of an optional field that is written without its name."""


class Stated:
    """An immutable dataclass whose repr is the call that makes it."""

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        arguments: list[str] = []
        for field in sorted(fields(self), key=lambda field: field.kw_only is True):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if not field.repr:
                continue
            if field.name == "columns":
                arguments += map(repr, value)
            elif field.default is MISSING or (
                field.metadata.get("positional") and value is not None
            ):
                arguments.append(literal(value))
            elif isinstance(value, np.ndarray) or value != field.default:
                arguments.append(f"{field.name}={literal(value)}")
        return f"{type(self).__name__}({', '.join(arguments)})"


def literal(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.size > 25:
            return f"<{' × '.join(map(str, value.shape))} array>"
        value = value.tolist()
    return f"{value:.10g}" if isinstance(value, float) else repr(value)
