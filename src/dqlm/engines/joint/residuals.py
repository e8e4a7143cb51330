"""What the departures of fitted paths are quantiles of."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import ep
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import Screen
from dqlm.engines.joint.departures import Departures
from dqlm.engines.residuals import blur_bias
from dqlm.engines.space import Problem


@dataclass(frozen=True)
class MedianResiduals:
    """The median's residuals, at the size of the noise when the spread is 1."""

    held_out: Floats
    """From predictions that did not see the value, over their `width`."""
    width: Floats
    own: Floats | None = None
    """From the median's fitted path, over the spread."""
    trust: float = 0.0
    """The weight of `own`. Where noise cannot be told from movement, no true distance is there to
    estimate, and the paths are placed so that the right share of the data lies below them."""

    def problem(
        self, departures: Departures, screened: Screen, spread: Floats, weight: float
    ) -> tuple[Problem, Floats]:
        """Also return how far each quantile of `held_out` lies above that of the problem's data."""
        taus, held_out = departures.taus, screened.for_tuning(self.held_out)
        seen = ~np.isnan(self.held_out)
        blurred = 1 - min(float(np.median((spread / self.width)[seen])), 1.0) ** 2
        bias = (1 - self.trust) * blur_bias(held_out, blurred, taus)
        residuals = self.held_out
        if self.own is not None:
            residuals = residuals + self.trust * (self.own - residuals)
        problem = departures.problem(residuals, screened.for_tuning(residuals), weight)
        gaps = bias.copy()
        if self.own is not None:
            # A posterior mean misses the share in sharply skewed noise. A rough fit shows how far.
            rough = ep.run(problem, filtering.run(problem).sites, tolerance=0.05, most=20)
            for n, (tau, fit) in enumerate(zip(taus, rough, strict=True)):
                bias[n] -= self.trust * np.nanquantile(residuals - fit.posterior.path().mean, tau)
                gaps[n] = bias[n] + np.nanquantile(self.held_out - fit.cavity[:, 0], tau)
        return replace(problem, y=problem.y - bias[:, None]), gaps
