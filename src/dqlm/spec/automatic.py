"""The term that leaves trend, seasons and transform to the data."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.spec.components import Seasonal
from dqlm.spec.terms import Term

CHRONOS = "chronos-2"
OutsideExpert: TypeAlias = str | Callable[[Floats, int, Floats], Any]


class SavedName(str):
    """A pretrained expert that a saved file names. Nobody asked for it here, so it must be on this
    machine already."""


@dataclass(frozen=True, repr=False, eq=False)
class Automatic(Term):
    """Trend, seasons and serial correlation, chosen from the data. Other terms can be added to it.

    Args:
        periods: The candidate seasonal periods, in steps. Left out, they come from the calendar.
            A list or an array has none, so there a season counts only if the values show it
            clearly.
        experts: Forecasters that join the built-in ones, with weights from their losses at a few
            past origins. Each is `"chronos-2"`, a folder that holds such a model, or a function
            `f(history, horizon, quantiles)` that returns an array (horizon, quantiles).
    """

    periods: float | Iterable[float] | None = None
    experts: OutsideExpert | Iterable[OutsideExpert] = ()

    def __post_init__(self) -> None:
        if self.periods is not None:
            periods = self.periods if isinstance(self.periods, Iterable) else [self.periods]
            self._set(periods=tuple(sorted({Seasonal(period).period for period in periods})))
        is_one = isinstance(self.experts, str) or not isinstance(self.experts, Iterable)
        experts: Any = [self.experts] if is_one else self.experts
        self._set(experts=tuple(map(_checked, experts)))


def _checked(expert: Any) -> OutsideExpert:
    if callable(expert) or isinstance(expert, SavedName):
        return expert
    if isinstance(expert, str) and expert.lower() == CHRONOS:
        return CHRONOS
    if isinstance(expert, str | os.PathLike) and os.path.isdir(os.path.expanduser(expert)):
        return os.path.abspath(os.path.expanduser(expert))
    raise InputError(
        f"An expert is {CHRONOS!r}, a folder that holds such a model or, in Python, a function "
        f"f(history, horizon, quantiles). {expert!r} is none of those."
    )


def outside_experts(terms: Iterable[Term]) -> tuple[OutsideExpert, ...]:
    found: Any = [term.experts for term in terms if isinstance(term, Automatic)]
    return tuple(expert for experts in found for expert in experts)


def saved_automatic(periods: Any, experts: Iterable[str] = ()) -> Automatic:
    return Automatic(periods, [SavedName(name) for name in experts])
