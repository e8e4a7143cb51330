"""The rule from out-of-sample losses to weights, for built-in experts and outside ones alike.

    log w_k = −η · (s · log loss_k + (1 − s) · log prior loss_k)        s = n/(n + η)

n counts the errors behind the loss, so the prior decides until there are some.
"""

import numpy as np

from dqlm.arrays import Floats
from dqlm.kernels.losses import SHARPNESS


def log_weights(losses: Floats, count: Floats, log_prior_losses: Floats | float) -> Floats:
    """Before they are normalised. The arguments broadcast."""
    share = count / (count + SHARPNESS)
    return np.asarray(-SHARPNESS * (share * np.log(losses) + (1 - share) * log_prior_losses))
