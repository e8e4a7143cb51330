"""The one-step predictive density of the paper's filter, on plain arrays. Not public."""

import numpy as np
from numpy.typing import ArrayLike

from dqlm.arrays import Floats
from dqlm.distributions import inversion
from dqlm.distributions.law import Law, gamma_rates


def ngal_logpdf(
    residual: ArrayLike,
    drift: ArrayLike,
    variance: ArrayLike,
    shape: ArrayLike,
    normal_variance: ArrayLike,
) -> Floats:
    """Log density at `residual` of drift·w + √(normal_variance + variance·w)·z.

    Here w ~ Gamma(shape, 1) and z ~ N(0, 1). The arguments broadcast. Nothing is checked or
    raised, since this runs inside a search: a missing value or an impossible parameter gives NaN.
    """
    with np.errstate(all="ignore"):
        alpha, beta = gamma_rates(np.asarray(drift, float), np.asarray(variance, float))
    law = Law(alpha, beta, np.asarray(shape, float), np.asarray(normal_variance, float))
    return law.evaluate(inversion.log_density, np.asarray(residual, float), at_infinity=-np.inf)
