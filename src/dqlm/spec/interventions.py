"""Events at a known date, past or future."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqlm.arrays import Bools
from dqlm.errors import InputError
from dqlm.spec import checks
from dqlm.spec.blocks import Block, Sparse, Window
from dqlm.spec.priors import Normal
from dqlm.spec.terms import Component, Term


@dataclass(frozen=True, repr=False, eq=False)
class Intervention(Component):
    at: Any
    effect: float | Normal | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.effect, Normal | None):
            self._set(effect=checks.number(self.effect, "effect, unless it is a Normal,"))
        if self.initial is not None:
            raise InputError("State an intervention's prior as effect=Normal(mean, variance).")

    @property
    def _label(self) -> str:
        return f"{super()._label}_{self.at}"

    def _active(self, window: Window) -> Bools:
        return window.steps >= window.calendar.position(self.at)

    def _block(self, window: Window) -> Block:
        F = self._active(window).astype(np.float64)[:, None]
        return Block(F, Sparse.of(np.ones((1, 1, 1))), (), {self.name or self._label: 0})


def effect_prior(event: Intervention) -> Normal | None:
    """The stated effect as a prior: a known number has no variance."""
    return event.effect if isinstance(event.effect, Normal | None) else Normal(event.effect, 0)


class Step(Intervention):
    """A lasting shift from a date on.

    Args:
        at: The date, or the step's number in a series without dates. It may lie in the future.
        effect: Its known size, or a `Normal` prior, on the transformed scale. Left out, it is
            learned from the data, which a future one cannot be.
    """


class Pulse(Intervention):
    """A shift at one step alone.

    Args:
        at: The date, or the step's number in a series without dates. It may lie in the future.
        effect: Its known size, or a `Normal` prior, on the transformed scale. Left out, it is
            learned from the data, which a future one cannot be.
    """

    def _active(self, window: Window) -> Bools:
        return np.asarray(window.steps == window.calendar.position(self.at))


@dataclass(frozen=True, repr=False, eq=False)
class Shock(Term):
    """Extra state variance at a date, so that the state can change freely there.

    Args:
        at: The date, or the step's number in a series without dates. It may lie in the future.
        variance: A number goes to a trend's level, and to every state of another component. A list
            gives each state's. Left out, it is vague.
        component: The name of the component that it acts on. Left out, it is the first.
    """

    at: Any
    variance: ArrayLike | None = None
    component: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.variance is not None:
            variance = checks.variance(self.variance, "A Shock's variance")
            if variance.ndim == 2:
                raise InputError("A Shock's variance is a number, or one for each state.")
            self._set(variance=variance)
