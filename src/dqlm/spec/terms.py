"""What `+` joins: terms, and among them the components, which have states."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dqlm.arrays import Floats
from dqlm.spec.blocks import Block, Extent, Window
from dqlm.spec.priors import Degrees, Evolution, Normal, state_priors
from dqlm.spec.stated import Stated


class Term(Stated):
    """Anything that `+` joins."""

    def __add__(self, other: "Term") -> "Structure":
        if not isinstance(other, Term):
            return NotImplemented
        return Structure((*self, *other))

    def __iter__(self) -> Iterator["Term"]:
        yield self


@dataclass(frozen=True, repr=False, eq=False)
class Structure(Term):
    """A flat sum of terms."""

    terms: tuple[Term, ...]

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Component(Term, ABC):
    """A block of states. Every component takes these arguments, by name.

    Args:
        evolution: Its own W: a variance, its diagonal or matrix, a `Discount`, an
            `InverseWishart` or a `HalfCauchy`. 0 holds it still. Left out, it is the model's.
        evolution_df: The degrees of freedom of its own Student-t innovations, or `"learn"`.
        initial: A `Normal` prior on its states before the first step. Left out, it is the
            model's, or vague.
        name: What results call it. Left out, it is named after its kind.
    """

    evolution: Evolution | None = None
    evolution_df: Degrees | None = None
    initial: Normal | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        self._set(**state_priors(self.evolution, self.evolution_df, self.initial))

    @property
    def _label(self) -> str:
        return type(self).__name__.lower()

    @property
    def _columns(self) -> tuple[str, ...]:
        return ()

    @abstractmethod
    def _block(self, window: Window) -> Block: ...

    def _vague_sd(self, block: Block, window: Window, extent: Extent) -> Floats:
        """Prior standard deviations that leave the states to the data."""
        return 3 * extent.span / usual_size(block.F)


# Components are public, so their hooks are private, and other modules call them through these.


def label_of(component: Component) -> str:
    return component._label


def columns_of(component: Component) -> tuple[str, ...]:
    return component._columns


def block_of(component: Component, window: Window) -> Block:
    return component._block(window)


def vague_sd(component: Component, block: Block, window: Window, extent: Extent) -> Floats:
    return component._vague_sd(block, window, extent)


def usual_size(x: Floats) -> Floats:
    """Each column's root mean square where it is not zero; 1 if it is zero throughout."""
    peak = np.abs(x).max(axis=0)
    peak = np.where(peak > 0, peak, 1.0)
    square = ((x / peak) ** 2).sum(axis=0) / np.maximum((x != 0).sum(axis=0), 1)
    return np.asarray(peak * np.sqrt(np.where(square > 0, square, 1.0)))
