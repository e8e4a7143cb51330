"""The reader's options, checked and in one form."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

from dqlm.errors import InputError
from dqlm.series.placing import Rules

Names: TypeAlias = str | Iterable[str] | None


@dataclass(frozen=True, slots=True)
class Options:
    """See `dqlm.read` for their meaning."""

    time: tuple[str, ...] = ()
    value: tuple[str, ...] = ()
    id: tuple[str, ...] = ()
    regressors: tuple[str, ...] = ()
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    dates: str | None = None
    rules: Rules = field(default_factory=Rules)
    usual_value: str | None = None
    """The column of values, if none is named and the table has it."""

    @property
    def named(self) -> tuple[str, ...]:
        return (*self.time, *self.value, *self.id, *self.regressors)


def as_names(given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (str(given),)
    return tuple(dict.fromkeys(map(str, given)))


def check_choice(name: str, given: str | None, choices: tuple[str, ...]) -> None:
    if given is not None and given not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {given!r}.")
