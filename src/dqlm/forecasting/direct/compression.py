"""A scale for values that have spikes in either direction, as prices do."""

from dataclasses import dataclass

import numpy as np

from dqlm.arrays import Bools, Floats, median
from dqlm.series.profiles import less_regressors

_WIDTHS = 1e6, 2.0, 1.0


@dataclass(frozen=True)
class Compression:
    """width · asinh(u/width), for the standardised value u. It is straight beyond `reach`, the
    largest |u| on record, so that no forecast is stretched further than a value has been."""

    centre: float = 0.0
    unit: float = 1.0
    width: float = 1.0
    reach: float = 0.0

    @classmethod
    def fitted(cls, z: Floats, X: Floats, judged: Bools, lag: int) -> "Compression":
        """The width under which the `judged` values' changes over `lag` steps are likeliest to be
        Laplace's. Spikes that the inputs X account for are no reason to compress."""
        every = z[z == z]
        z = np.where(judged, z, np.nan) if np.isfinite(z[judged]).any() else z
        centre, both = median(z[z == z]), np.isfinite(z[lag:] - z[:-lag])
        unit = 1.25 * float(np.nanmean(np.abs(z - centre))) or 1.0
        reach = float(np.abs(every - centre).max()) / unit
        tried = [cls(centre, unit, width, reach) for width in _WIDTHS]
        if not both.any():
            return tried[0]
        w = np.column_stack([each.forward(z) for each in tried])
        slopes = [np.log(each.slope(w[lag:, n][both])).mean() for n, each in enumerate(tried)]

        def likeliest(values: Floats) -> int:
            sizes = np.abs(values[lag:] - values[:-lag])[both].mean(axis=0)
            return int(np.argmin(np.log(sizes + 1e-9) + slopes))

        return tried[likeliest(w) if likeliest(less_regressors(w, X, lag)) else 0]

    def forward(self, z: Floats) -> Floats:
        u = (z - self.centre) / self.unit
        inside = np.clip(u, -self.reach, self.reach)
        beyond = (u - inside) / np.hypot(1, self.reach / self.width)
        return np.asarray(self.width * np.arcsinh(inside / self.width) + beyond)

    def _inside(self, w: Floats) -> Floats:
        limit = self.width * np.arcsinh(self.reach / self.width)
        return np.clip(w, -limit, limit)

    def slope(self, w: Floats) -> Floats:
        """That of `inverse`."""
        return self.unit * np.cosh(self._inside(w) / self.width)

    def inverse(self, w: Floats) -> Floats:
        inside = self._inside(w)
        bent = self.unit * self.width * np.sinh(inside / self.width)
        return np.asarray(self.centre + bent + (w - inside) * self.slope(w))
