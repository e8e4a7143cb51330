"""The distance between two quantiles."""

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.joint.fitting import path_covariance
from dqlm.engines.marginal import Gaussian, Sampled
from dqlm.engines.posterior import Posterior
from dqlm.results.frames import Bands
from dqlm.spec.response import Response


def _slope(path: Gaussian, response: Response) -> Floats:
    """Of the map to the user's units, across one standard deviation on each side."""
    sd = np.sqrt(np.maximum(path.variance, 1e-12))
    return (response.unscale(path.mean + sd) - response.unscale(path.mean - sd)) / (2 * sd)


def range_bands(
    low: Posterior, high: Posterior, estimate: Floats, response: Response, level: float
) -> Bands:
    """The band comes from draws if there are any, and otherwise by the delta method."""
    below, above = low.path(), high.path()
    if isinstance(below, Sampled) and isinstance(above, Sampled):
        gaps = response.unscale(above.draws) - response.unscale(below.draws)
        lower, upper = Sampled(gaps).band(level)
    else:
        assert isinstance(below, Gaussian)
        assert isinstance(above, Gaussian)
        a, b = _slope(below, response), _slope(above, response)
        variance = a * a * below.variance + b * b * above.variance
        lower, upper = Gaussian(estimate, variance - 2 * a * b * path_covariance(low, high)).band(
            level
        )
    return Bands(estimate, np.clip(lower, 0, estimate), np.maximum(upper, estimate))
