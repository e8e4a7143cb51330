"""The normal hierarchical model: each series' coefficients are β_i ~ N(β̄, diag(τ²))."""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats

_GRID = (np.arange(400) + 0.5) / 400


class RandomEffects(NamedTuple):
    """The posterior of one coefficient's β̄ and τ, from estimates b_i ~ N(β_i, v_i).

    τ has a half-Cauchy prior at the estimates' own scale, and lies on a grid.
    """

    weights: Floats
    tau: Floats
    mean: Floats
    variance: Floats
    """These two are β̄'s, given τ."""

    @classmethod
    def of(cls, b: Floats, v: Floats) -> "RandomEffects":
        scale = np.median(np.abs(b - np.median(b))) + np.sqrt(np.median(v))
        tau = scale * np.tan(np.pi / 2 * _GRID**2)
        rows = []
        for each in tau:
            w = 1 / (v + each**2)
            mean = w @ b / w.sum()
            rows.append(
                (np.log(w).sum() - np.log(w.sum()) - w @ (b - mean) ** 2, mean, 1 / w.sum())
            )
        twice_log, means, variances = np.array(rows).T
        weights = _GRID * np.exp((twice_log - twice_log.max()) / 2)
        return cls(weights / weights.sum(), tau, means, variances)

    def _moments(self, means: Floats, variances: Floats) -> tuple[float, float]:
        mean = float(self.weights @ means)
        return mean, float(self.weights @ (variances + (means - mean) ** 2))

    def common(self) -> tuple[float, float]:
        """The mean and variance of β̄."""
        return self._moments(self.mean, self.variance)

    def between(self) -> float:
        """The median of τ."""
        return float(self.tau[np.searchsorted(self.weights.cumsum(), 0.5)])

    def own(self, b: float, v: float) -> tuple[float, float]:
        """The mean and variance of one series' β_i."""
        pull = v / (v + self.tau**2)
        return self._moments(b + pull * (self.mean - b), (1 - pull) * v + pull**2 * self.variance)
