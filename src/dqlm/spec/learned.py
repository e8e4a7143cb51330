"""Numbers of the state equation that are left to the data.

Each is a function of standard normal scores, so that their prior is that of the scores.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.spec.blocks import Window
from dqlm.spec.components import Autoregressive, Transfer
from dqlm.spec.layout import Layout, lay_out


def degrees_of_freedom(scores: Floats) -> Floats:
    """ν has a median of 5, and lies between 1.3 and 52 with a probability of 95%."""
    return np.asarray(1 + 4 * np.exp(1.3 * scores))


def _stationary(partial: Floats) -> Floats:
    """Coefficients from partial autocorrelations, by Durbin and Levinson's recursion."""
    coefficients = partial.copy()
    for k in range(1, partial.shape[-1]):
        coefficients[..., :k] -= partial[..., k : k + 1] * coefficients[..., k - 1 :: -1]
    return coefficients


class LearnedEntries(NamedTuple):
    """The unknown entries of G. A decay is uniform, and so is each partial autocorrelation."""

    names: tuple[str, ...]
    entries: Ints
    """Their places among G's values."""
    parts: Ints
    """The part of the layout that each belongs to."""
    is_decay: Ints
    scores: Floats
    """The posterior mean of their scores, once it is known."""
    root: Floats
    """A root of the scores' posterior covariance."""

    @classmethod
    def of(cls, layout: Layout) -> "LearnedEntries | None":
        found: list[tuple[str, int, int, bool]] = []
        start = 0
        for n, part in enumerate(layout.parts):
            term = part.component
            if isinstance(term, Transfer) and term.decay is None:
                found.append((f"{part.name}.decay", start, n, True))
            elif isinstance(term, Autoregressive) and term.coefficient is None:
                lags = range(part.block.size)
                found += [(f"{part.name}.lag_{k + 1}", start + k, n, False) for k in lags]
            start += len(part.block.G.rows)
        if not found:
            return None
        names, *columns = zip(*found, strict=True)
        entries, parts, is_decay = np.array(columns, np.int64)
        return cls(names, entries, parts, is_decay, np.zeros(len(names)), np.eye(len(names)))

    def values(self, scores: Floats) -> Floats:
        """Scores and values lie along the last axis."""
        from scipy.special import ndtr

        values = np.asarray(ndtr(np.clip(scores, -6, 6)))
        for part in np.unique(self.parts[self.is_decay == 0]):
            own = self.parts == part
            values[..., own] = _stationary(2 * values[..., own] - 1)
        return values

    def starts(self) -> Floats:
        """Scores for a short, a medium and a long memory."""
        is_first = np.diff(self.parts, prepend=-1) > 0
        return np.outer([-0.5, 0.5, 1.5], is_first)

    def stated(self, layout: Layout, window: Window, values: Floats) -> Layout:
        """The layout whose components state these values."""
        terms = [part.component for part in layout.parts]
        for part in np.unique(self.parts):
            own = values[self.parts == part].tolist()
            term = terms[part]
            if isinstance(term, Transfer):
                terms[part] = replace(term, decay=own[0])
            elif isinstance(term, Autoregressive):
                terms[part] = replace(term, coefficient=own)
        return replace(lay_out([*terms], window), shocks=layout.shocks)
