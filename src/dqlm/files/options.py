"""The reader's options, checked and in one form."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias, get_args

from dqlm.errors import InputError
from dqlm.series.civil import DATE_STYLES, Hints
from dqlm.series.grid import parse_step
from dqlm.series.placing import Combine, Gaps, Rules

Names: TypeAlias = str | Iterable[str] | None
ID_NAMES = ("id", "series", "series_id", "item_id")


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
    encoding: str | None = None
    rules: Rules = field(default_factory=Rules)
    usual_value: str | None = None
    """The column of values, if none is named and the table has it."""
    is_side: bool = False
    """Whether they are shared with a main file, so that `sheet` may not be meant for this one."""

    @property
    def named(self) -> tuple[str, ...]:
        return (*self.time, *self.value, *self.id, *self.regressors)

    def hints(self, header: str = "") -> Hints:
        return Hints(self.dates, header, self.rules.step)


def as_names(given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (str(given),)
    return tuple(dict.fromkeys(map(str, given)))


def checked_options(**given: Any) -> Options:
    """From all the keywords of `dqlm.read` but `future`."""
    choices = {"decimal": (".", ","), "gaps": get_args(Gaps), "combine": get_args(Combine)}
    if "%" not in str(given["dates"]):
        choices["dates"] = tuple(DATE_STYLES)
    for name, allowed in choices.items():
        if given[name] not in (None, *allowed):
            shown = ", ".join(map(repr, allowed))
            raise InputError(f"{name} must be one of {shown}, not {given[name]!r}.")
    step = None if (stated := given.pop("step")) is None else parse_step(str(stated))
    rules = Rules(step, given.pop("gaps"), given.pop("combine"), given.pop("snap"))
    if rules.gaps == "hold" and rules.combine not in (None, "last"):
        raise InputError(
            f"With --gaps hold a step has its last value, not its rows' {rules.combine}. "
            "Leave out --combine."
        )
    for name in ("time", "value", "id", "regressors", "missing"):
        given[name] = as_names(given[name])
    return Options(**given, rules=rules)
