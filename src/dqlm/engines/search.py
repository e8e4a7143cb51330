"""A quasi-Newton search that asks for its points several at a time, so that they run as lanes."""

from collections.abc import Callable

import numpy as np

from dqlm.arrays import Floats

_DIFFERENCE = 0.02
_LENGTHS = np.array([4.0, 2.2, 1.4, 1.0, 0.6, 0.3, 0.1, 0.02])
_LONGEST = 1.5


def maximise(
    objective: Callable[[Floats], Floats], starts: Floats, tolerance: float = 0.01
) -> tuple[Floats, float]:
    """Climb from the best row of `starts`. `objective` maps (n, k) points to n log densities.

    Coordinates should be logs or logits, so that a step of 1 is a moderate one in each.
    """

    def values_at(points: Floats) -> Floats:
        values = objective(points)
        return np.where(np.isfinite(values), values, -1e100)

    values = values_at(starts)
    x, best = starts[values.argmax()], values.max()
    size = len(x)
    offsets = _DIFFERENCE * np.eye(size)
    hessian, step, previous = np.eye(size), None, np.zeros(size)
    for _ in range(30 + 3 * size if size else 0):
        above, below = values_at(np.vstack([x + offsets, x - offsets])).reshape(2, size)
        gradient = (above - below) / (2 * _DIFFERENCE)
        if step is None:
            hessian = np.diag(np.maximum((2 * best - above - below) / _DIFFERENCE**2, 0.5))
        elif (change := previous - gradient) @ step > 1e-10:
            pushed = hessian @ step
            hessian += np.outer(change, change) / (change @ step)
            hessian -= np.outer(pushed, pushed) / (pushed @ step)
        direction = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        if direction @ gradient < tolerance:
            break
        direction /= max(np.abs(direction).max() / _LONGEST, 1.0)
        values = values_at(x + _LENGTHS[:, None] * direction)
        if values.max() <= best:
            break
        step, previous = _LENGTHS[values.argmax()] * direction, gradient
        x, best = x + step, values.max()
    return x, float(best)
