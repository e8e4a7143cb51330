"""Warnings about terms that the data cannot tell apart."""

import re

import numpy as np

from dqlm.arrays import Bools, Floats, Ints, thinned
from dqlm.series.wording import listed
from dqlm.spec.components import Regression, Seasonal, Trend
from dqlm.spec.interventions import Intervention
from dqlm.spec.layout import Layout, Part

COLLINEAR = 1e-3
"""The share of a regressor's variance that the terms before it must leave unexplained."""
SMOOTH = 0.01
"""The same for a cubic in time, beside a level that moves."""


def unidentified(layout: Layout, seen: Bools, level_moves: bool) -> tuple[str, ...]:
    warnings: list[str] = []
    shapes: dict[bytes, str] = {}
    columns: dict[str, Floats] = {}
    for part in layout.parts:
        component = part.component
        learned = isinstance(component, Intervention) and component.effect is None
        if learned and not part.block.F[seen].any():
            warnings.append(
                f"No observation falls under {part.name}, so its effect is unknown. "
                "State it with effect=, as a number or a Normal."
            )
        if not isinstance(component, Regression):
            continue
        for name, x in zip(part.block.coefficients, part.block.F[seen].T, strict=True):
            if found := _about_column(name, x, shapes, layout):
                warnings += found
            elif np.ptp(x) and component.initial is None and not component.shrinkage:
                columns[name] = thinned(x / np.abs(x).max())
    if columns:
        steps = thinned(np.flatnonzero(seen))
        warnings += _smooth(columns, steps) if level_moves else []
        warnings += _collinear(layout, columns, steps)
    return tuple(warnings)


def _about_column(name: str, x: Floats, shapes: dict[bytes, str], layout: Layout) -> list[str]:
    if not x.any():
        return [f"{name!r} is zero throughout, so this series says nothing of its effect."]
    if (x == x[0]).all() and layout.trend is not None:
        return [f"{name!r} is constant, so this series cannot tell its effect from the level."]
    shape = (x / x[np.abs(x).argmax()]).round(9) + 0.0
    if (twin := shapes.setdefault(shape.tobytes(), name)) != name:
        return [f"{name!r} repeats {twin!r}, so only their joint effect is known. Drop one."]
    return []


def _smooth(columns: dict[str, Floats], steps: Ints) -> list[str]:
    if len(steps) < 12:
        return []
    X = np.column_stack([*columns.values()])
    cubic = np.linalg.qr(np.vander((steps - steps.mean()) / np.ptp(steps), 4))[0]
    left = (X - cubic @ (cubic.T @ X)).var(axis=0)
    names = [
        name for name, x, own in zip(columns, X.T, left, strict=True) if own < SMOOTH * x.var()
    ]
    return [
        f"The level and {listed(map(repr, names))} cannot be told apart: a moving level can follow "
        "anything so smooth in time, so do not read the coefficient. For a trend in each quantile, "
        "use long_run_trend (--table long-run-trend). Or hold the level still with evolution=0."
    ] * bool(names)


def _fixed_shapes(part: Part, steps: Ints) -> list[Floats]:
    """The columns that a part other than a regression would be, if it never moved."""
    component = part.component
    time = (steps - steps.mean()) / max(np.ptp(steps), 1)
    if isinstance(component, Trend):
        return [time**n for n in range(component.order if component.damping == 1 else 1)]
    if isinstance(component, Seasonal):
        angles = 2 * np.pi * np.outer(np.arange((part.block.size + 1) // 2) + 1, steps)
        return [*np.cos(angles / component.period), *np.sin(angles / component.period)]
    learned = isinstance(component, Intervention) and component.effect is None
    return [part.block.F[steps, 0]] if learned else []


def _collinear(layout: Layout, columns: dict[str, Floats], steps: Ints) -> list[str]:
    """About the first regressor that is nearly a sum of the other terms."""
    fixed = [(part.name, x) for part in layout.parts for x in _fixed_shapes(part, steps)]
    fixed = [(name, x) for name, x in fixed if np.abs(x).max() > 1e-6]
    owners, shapes = zip(*fixed, *((repr(name), x) for name, x in columns.items()), strict=True)
    if len(steps) < 2 * len(shapes) + 5:  # So few values make anything fit.
        return []
    X = np.column_stack(shapes)
    R = np.asarray(np.linalg.qr(X, mode="r"))
    left = np.diag(R) ** 2 / len(X)
    found = [n for n in range(len(fixed), len(shapes)) if left[n] < COLLINEAR * X[:, n].var()]
    for n in found:
        sizes = np.abs(np.linalg.lstsq(R[:n, :n], R[:n, n], rcond=1e-9)[0]) * X[:, :n].std(axis=0)
        others = dict.fromkeys(owners[k] for k in np.flatnonzero(sizes > 0.1 * sizes.max()))
        # The columns of one spline or category are not read singly, so they may overlap.
        if len({re.sub(r"\[.*?\]", "", name) for name in (owners[n], *others)}) > 1:
            return [
                f"{owners[n]} and {listed(others)} cannot be told apart, as the first is nearly a "
                "sum of multiples of the rest. Only their joint effect is known, so drop one."
            ]
    return []
