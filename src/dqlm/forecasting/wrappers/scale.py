"""The working scale: a Box-Cox transform, in units of a usual change."""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.forecasting.batch import changes, known_mean, sample_quantiles
from dqlm.spec.transforms import Transform

POWERS = np.array([1.0, 0.5, 0.25, 0.0])
_LEAST_POWER = 0.1
"""A chosen scale must be able to take a later zero."""
_MOST_EVIDENCE = 40.0
"""A series counts as at most so many changes, since every power is wrong."""
_PRIOR_CHANGES = 4.0
_LATEST = 1_200
_LARGEST_LOG = 690.0


def _box_cox(ratio: Floats, power: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        bent = np.expm1(np.log(ratio) * (power + 1e-12)) / (power + 1e-12)
    return np.where(power == 1, ratio - 1, bent)


def _shift(y: Floats, least: Floats) -> Floats:
    """A root is infinitely steep at zero, so a series that has zeros is lifted a little."""
    return np.maximum(known_mean(y) / 50 * (y == 0).any(axis=1, keepdims=True), least)


def power_evidence(y: Floats, least_shift: Floats, lag: int) -> Floats:
    """(series, `POWERS`): the tempered log likelihood of each, for series that are not negative.

    It is that of Laplace errors, from the last value, a slow mean, or the last season's change.
    """
    y = y[:, -_LATEST:]
    ratio = y + _shift(y, least_shift)
    ratio = ratio / (known_mean(ratio) + 1e-300) + 1e-12
    x = _box_cox(ratio[:, None], POWERS[:, None])
    errors = [np.diff(x), np.diff(x) - known_mean(np.diff(x)) * (y.shape[1] > 8)]
    if 1 < lag < y.shape[1] - 8:
        errors.append(errors[0][..., lag:] - errors[0][..., :-lag])
    logs = np.where(np.isnan(errors[0][:, 0]), np.nan, np.log(ratio[:, 1:] * ratio[:, :-1]) / 2)
    scores = [
        (POWERS - 1) * known_mean(logs[:, logs.shape[1] - e.shape[2] :])
        - np.log(known_mean(np.abs(e))[..., 0] + 1e-9)
        for e in errors
    ]
    counts = (np.abs(errors[0][:, 0]) > 1e-12).sum(axis=1, keepdims=True)
    evidence = np.max(scores, axis=0) * counts / (1 + counts / _MOST_EVIDENCE)
    return np.asarray(evidence - evidence.max(axis=1, keepdims=True))


class ScalePrior(NamedTuple):
    """What a panel's series say of one more."""

    powers: Floats
    unit: float
    signed_unit: float
    """A usual change: the first is relative, and the second in the user's units."""
    is_signed: bool
    """Most of them have negative values, so no series' level says how much it moves."""


class Scale(NamedTuple):
    """z = BoxCox((y + shift)/size, power)/unit. The arrays are (series, 1)."""

    power: Floats
    shift: Floats
    size: Floats
    unit: Floats

    @classmethod
    def of(
        cls, y: Floats, least_shift: Floats, powers: Floats, is_signed: Bools,
        stated: Transform | None, prior: ScalePrior | None,
    ) -> "Scale":  # fmt: skip
        """Its power is the stated one, or the posterior mean given the evidence `powers`."""
        powers = powers + (0.0 if prior is None else prior.powers)
        weights = np.exp(powers - powers.max(axis=1, keepdims=True))
        power = (weights * POWERS).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        power = np.maximum(power.round(2), _LEAST_POWER)
        shift = _shift(y, least_shift) * (power != 1)
        if stated is not None:
            power, shift = np.full(power.shape, stated.power), np.full(power.shape, stated.shift)
        size = known_mean(np.abs(y + shift))
        scale = cls(power, shift, np.where(size > 0, size, 1.0), np.ones(power.shape))

        moves = np.abs(np.pad(changes(scale.forward(y)), [(0, 0), (0, 1)]))
        moves[moves < 1e-14] = np.nan
        unit = np.nan_to_num(sample_quantiles(moves, 0.5), nan=1e-3)
        if prior is not None:
            trust = _PRIOR_CHANGES / (_PRIOR_CHANGES + (moves == moves).sum(axis=1, keepdims=True))
            usual = np.where(
                is_signed | prior.is_signed, prior.signed_unit / scale.size, prior.unit
            )
            unit *= (usual / unit) ** trust
        return scale._replace(unit=unit)

    def row(self, n: int) -> "Scale":
        return Scale(*(each[n : n + 1] for each in self))

    def forward(self, y: Floats) -> Floats:
        ratio = (y + self.shift) / self.size
        return _box_cox(np.where(self.power == 1, ratio, ratio.clip(0)), self.power) / self.unit

    def slope(self, y: Floats) -> Floats:
        """That of `forward`."""
        ratio = np.maximum(np.abs(y + self.shift) / self.size, 1e-9)
        return np.asarray(ratio ** (self.power - 1) / (self.size * self.unit))

    def inverse(self, z: Floats) -> Floats:
        """z may have more axes. What lies below the transform's range comes back as its end."""
        power, shift, size, unit = (a.reshape(-1, *[1] * (z.ndim - 1)) for a in self)
        with np.errstate(divide="ignore"):
            logs = np.log1p(np.maximum(z * unit * (power + 1e-12), -1)) / (power + 1e-12)
        ratio = np.where(power == 1, 1 + z * unit, np.exp(np.minimum(logs, _LARGEST_LOG)))
        return np.asarray(size * ratio - shift)

    def inverse_up_to(self, z: Floats, anchor: Floats) -> Floats:
        """The inverse as far as `anchor`, (series, steps), and then ever flatter. z has levels too.

        Errors were seen to grow with the level only over the data's range. Carried on for ever,
        a heavy tail on the log scale would reach any number. So a rise u along the tangent becomes
        L asinh(u/L), where L is twice the level over 1 − power.
        """
        top = self.inverse(anchor)
        reach = 2 * np.maximum(top + self.shift, self.size) / np.maximum(1 - self.power, 1e-100)
        rise = np.maximum(z - anchor[..., None], 0) / (self.slope(top) * reach)[..., None]
        return self.inverse(np.minimum(z, anchor[..., None])) + reach[..., None] * np.arcsinh(rise)
