"""A forecast's centre, taken apart into its seasons and effects. The level is what they leave.

On a transformed scale the parts do not add up in the user's units. Each then gets its share of how
far they move the centre together.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from dqlm.arrays import Floats
from dqlm.spec.components import Autoregressive, Regression, Trend
from dqlm.spec.layout import Design, Layout

Parts: TypeAlias = dict[str, Floats]
Ranges: TypeAlias = Mapping[str, tuple[float, float]]
"""The least and the largest value of each regressor so far."""


def added(*weighted: tuple[Floats | float, Parts]) -> Parts:
    total: dict[str, Floats] = defaultdict(lambda: np.zeros(1))
    for weight, parts in weighted:
        for name, values in parts.items():
            total[name] = total[name] + weight * values
    return dict(total)


def carried_back(parts: Parts, centre: Floats, inverse: Callable[[Floats], Floats]) -> Parts:
    """The parts of `centre`, on the scale that `inverse` leads to."""
    total = sum(parts.values(), np.zeros(len(centre)))
    total[np.abs(total) < 1e-6] = 1e-6
    slope = (inverse(centre) - inverse(centre - total)) / total
    return {name: slope * values for name, values in parts.items()}


def state_parts(layout: Layout, design: Design, m: Floats, ranges: Ranges) -> Parts:
    """From the state's mean before the design's steps.

    A regressor's effect counts from zero, or from the middle of its range if that lies elsewhere.
    """
    states = np.empty((design.steps, len(m)))
    rows, columns, values = design.G
    for t in range(design.steps):
        states[t] = np.bincount(rows, values[min(t, len(values) - 1)] * m[columns], len(m))
        m = states[t]
    parts = {}
    terms = states * design.F
    for part in layout.parts:
        if isinstance(part.component, Regression):
            for name, state in part.block.coefficients.items():
                low, high = ranges.get(name, (0, 0))
                n = part.states.start + state
                parts[name] = terms[:, n] - states[:, n] * (low * high > 0) * (low + high) / 2
        elif not isinstance(part.component, Trend | Autoregressive):
            parts[part.name] = terms[:, part.states].sum(axis=1)
    return parts
