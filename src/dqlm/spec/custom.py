"""A component with the user's own matrices."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.spec import checks
from dqlm.spec.blocks import Block, Innovation, Sparse, Window
from dqlm.spec.components import Trend
from dqlm.spec.terms import Component, Term, label_of, usual_size


@dataclass(frozen=True, repr=False, eq=False)
class Custom(Component):
    """A block of k states with your own F and G. With a `Trend`'s, it is that `Trend`.

    Rows that vary with time start at the series' first step, and must reach as far as you project.

    `evolution`, `evolution_df`, `initial` and `name` are those of every `Component`.

    Args:
        F: The loadings, of shape (k,) or (steps, k).
        G: The transition, of shape (k, k) or (steps, k, k).
    """

    F: ArrayLike
    G: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        F, G = np.atleast_1d(checks.array(self.F, "F")), np.atleast_2d(checks.array(self.G, "G"))
        if F.ndim > 2 or G.ndim > 3 or G.shape[-2:] != (F.shape[-1],) * 2:
            raise InputError(
                "F must have shape (k,) or (steps, k), and G (k, k) or (steps, k, k), "
                f"but they have {F.shape} and {G.shape}."
            )
        self._set(F=F, G=G)

    def _block(self, window: Window) -> Block:
        F, G = np.asarray(self.F), np.asarray(self.G)
        entries = Sparse.of(G.reshape(-1, *G.shape[-2:]))
        if G.ndim == 3:
            entries = entries._replace(values=self._rows(entries.values, "G", window))
        F = self._rows(F, "F", window) if F.ndim == 2 else F[None]
        innovations = [Innovation(str(n), (n,), 0.1 / size) for n, size in enumerate(usual_size(F))]
        name = self.name or self._label
        return Block(
            F, entries, tuple(innovations), {f"{name}[{n}]": n for n in range(len(innovations))}
        )

    @staticmethod
    def _rows(values: Floats, what: str, window: Window) -> Floats:
        if len(values) < window.stop:
            raise InputError(
                f"The Custom block's {what} has {len(values):,} rows, but {window.stop:,} are "
                "needed: one for each step of the series, and for each step ahead."
            )
        return values[window.start : window.stop]


def as_trend(term: Custom) -> Trend | None:
    """The `Trend` that has the same F and G, if there is one."""
    F, G = np.asarray(term.F), np.asarray(term.G)
    if F.ndim > 1 or G.ndim > 2 or len(F) > 6 or not 0 < G[-1, -1] <= 1:
        return None
    expected = (np.eye(len(F)) + np.eye(len(F), k=1)) * np.append(
        1, G.diagonal()[[-1] * (len(F) - 1)]
    )
    if not (np.array_equal(G, expected) and np.array_equal(F, np.eye(len(F))[0])):
        return None
    priors = {
        "evolution": term.evolution,
        "evolution_df": term.evolution_df,
        "initial": term.initial,
    }
    return Trend(len(F), float(G[-1, -1]), name=term.name or label_of(term), **priors)  # type: ignore[arg-type]


AnyTerm = TypeVar("AnyTerm", bound=Term)


def without_rows(term: AnyTerm, steps: int) -> AnyTerm:
    """The term on a calendar that starts so many steps later. Only a `Custom` block has rows."""
    if not isinstance(term, Custom) or not steps:
        return term
    F, G = np.asarray(term.F), np.asarray(term.G)
    return replace(term, F=F[steps:] if F.ndim == 2 else F, G=G[steps:] if G.ndim == 3 else G)
