"""A ridge regression for each horizon, whose inputs are the other experts' forecasts.

    z[t+h] = f_0 + Σ_k β_k(h) (f_k − f_0)        β ~ N(parent, sd²)

Those are discounted means of the lags, so this is a lag regression. Unlike the combiner's weights,
β may be negative, which draws momentum and rebounds. The parent favours the best inputs, or is a
panel's β. The history is cut into blocks, and a forecast uses the β of those that ended by its
origin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints, thinned
from dqlm.forecasting.experts.protocol import Label, Working
from dqlm.kernels.experts import regress

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples fill the unit interval evenly."""
_BLOCKS = 6
_BLOCK_ROWS = 400
_SD = 0.25
_SD_ABOUT_PARENT = 0.1
_OVERLAP = 0.7
"""Errors h steps ahead overlap, so they count as fewer by the factor h to this power."""
_INDEPENDENT_SERIES = 10
"""A panel's series err together, so they count as at most so many."""


class Parent(NamedTuple):
    beta: Floats
    """(1, knots, blocks + 1, inputs). A series may have more inputs, which come last."""


def knots_up_to(horizon: int) -> int:
    """β is learned at the horizons 1, 2, 4, …: as many as it takes to reach this one."""
    return (int(horizon) - 1).bit_length() + 1


def _squared_errors(sums: Floats) -> Floats:
    """Each input's own."""
    squares = np.einsum("...ii->...i", sums)
    errors = squares[..., :-1] - 2 * sums[..., -1, :-1] + squares[..., -1:]
    return np.asarray(np.maximum(errors, 0) + 1e-9 * squares[..., -1:] + 1e-9)


def _best_inputs(sums: Floats) -> Floats:
    """β's prior mean where there is no panel: the inputs, weighted by their errors."""
    errors = _squared_errors(sums)
    weights = (errors.min(axis=-1, keepdims=True) / errors) ** 4
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _solve(sums: Floats, sd: float, parent: Floats) -> Floats:
    XX = sums[..., :-1, :-1]
    Xy = sums[..., :-1, -1:]
    mean = np.broadcast_to(parent, XX.shape[:-1])[..., None]
    # Exact data have weights so large that the prior alone would be lost in rounding.
    prior = sd**-2 + 1e-9 * np.einsum("...ii->...", XX)[..., None, None]
    return (mean + np.linalg.solve(XX + prior * np.eye(XX.shape[-1]), Xy - XX @ mean))[..., 0]


class LagRegression:
    def __init__(
        self, working: Working, inputs: Callable[[Ints, Ints], Floats], base: int,
        parent: Parent | None,
    ) -> None:  # fmt: skip
        """`inputs` gives the other experts' forecasts, of which the one at `base` is f_0."""
        self.labels = [Label("lag regression", "lag regression")]
        self.labels += [Label("panel", "panel regression")] * (parent is not None)
        self._z = working.z
        self._inputs = inputs
        self._base = base
        self._parent = parent
        self._ends = np.arange(1, _BLOCKS + 1) * working.tuned // _BLOCKS
        self._most_knots = knots_up_to(max(working.tuned // 2, 1))
        self._beta: dict[int, Floats] = {}

    def _sums(self, horizon: int) -> Floats:
        """(series, blocks, inputs + 1, inputs + 1): the sums of products up to each block's end,
        over the errors' variance."""
        starts = np.append(0, self._ends[:-1])
        places = thinned(np.arange((self._ends - starts).max()), _BLOCK_ROWS)
        targets = self._ends[:, None] - 1 - places
        # β also serves the horizons around its own, so it is learned from those too.
        offsets = horizon * (0.9 * (targets * GOLDEN % 1) - 0.4)
        origins = targets - horizon - offsets.astype(np.int64)
        is_inside = ((targets >= starts[:, None]) & (origins >= 0)).ravel()
        targets = targets.ravel().clip(0)
        x = self._inputs(origins.ravel().clip(0), targets)
        rows = np.concatenate([x, self._z[:, targets, None]], axis=2) - x[..., [self._base]]
        is_known = is_inside & ~np.isnan(rows[..., -1])
        rows[~is_known] = 0.0

        # A row counts less where the experts disagree, and where all are far out, as in Huber's.
        spread = np.abs(rows[..., :-1]).sum(axis=2) / x.shape[2] + horizon**0.5
        weights = is_known / np.maximum(spread, np.abs(rows[..., -1]) / 3)
        rows *= np.sqrt(weights)[..., None]
        rows = rows.reshape(len(rows), _BLOCKS, len(places), -1)
        sums = rows.swapaxes(2, 3) @ rows
        for block in range(1, _BLOCKS):  # Several times faster than `cumsum` on this axis
            sums[:, block] += sums[:, block - 1]
        counts = is_known.reshape(len(rows), _BLOCKS, -1).sum(axis=2).cumsum(axis=1)
        # The variance is that of the best single input's errors.
        variance = (_squared_errors(sums).min(axis=2) + 1 / (1 + counts)) / np.maximum(counts, 1)
        density = len(places) / (self._ends - starts).max()
        overlap = max(horizon * density, 1) ** _OVERLAP
        return np.asarray(sums / (variance * overlap)[..., None, None])

    def as_parent(self, horizon: int) -> Parent:
        """One β for all these series."""
        share = min(_INDEPENDENT_SERIES / len(self._z), 1)
        found = []
        for knot in range(min(knots_up_to(horizon), self._most_knots)):
            sums = share * self._sums(2**knot).sum(axis=0)
            beta = _solve(sums, _SD, _best_inputs(sums))
            found.append(np.vstack([0 * beta[:1], beta]))
        return Parent(np.array(found)[None])

    def _learn(self, knot: int) -> Floats:
        sums = self._sums(2**knot)
        if self._parent is None:
            mean, sd = _best_inputs(sums), _SD
        else:
            shared = self._parent.beta[0, min(knot, self._parent.beta.shape[1] - 1), 1:]
            mean = np.pad(shared, [(0, 0), (0, sums.shape[-1] - 1 - shared.shape[1])])
            sd = _SD_ABOUT_PARENT
        beta = _solve(sums, sd, mean)
        return np.concatenate([0 * beta[:, :1], beta], axis=1)

    def predict_from(self, x: Floats, origins: Ints, targets: Ints) -> Floats:
        """As `Expert.predict`, given the inputs there."""
        horizons = np.maximum(targets - origins, 1)
        needed = range(min(knots_up_to(horizons.max()), self._most_knots))
        self._beta |= {knot: self._learn(knot) for knot in needed if knot not in self._beta}
        blocks = np.searchsorted(self._ends, origins + 1, "right")
        every = [np.stack([self._beta[knot] for knot in needed], axis=1), *(self._parent or ())]
        found = np.empty((len(every), *x.shape[:2]))
        for beta, own in zip(every, found, strict=True):
            shares, knots = np.modf(np.minimum(np.log2(horizons), beta.shape[1] - 1))
            regress(x, self._base, beta, knots.astype(np.int64), shares, blocks, own)
        return np.moveaxis(found, 0, 2)
