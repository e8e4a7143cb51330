"""Effects whose size is stated, in the units of the stated transform or else the data's."""

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.batch import Batch
from dqlm.spec.interventions import Intervention, effect_prior
from dqlm.spec.terms import block_of


def stated_effects(batch: Batch) -> Floats:
    """Their sum at each step, past and ahead."""
    window = batch.window
    total = np.zeros(window.stop - window.start)
    for term in batch.terms:
        if isinstance(term, Intervention) and (prior := effect_prior(term)):
            total += np.ravel(prior.mean)[0] * block_of(term, window).F[:, 0]
    return total


def shifted(batch: Batch, values: Floats, effects: Floats) -> Floats:
    if not effects.any():
        return values
    if (transform := batch.transform) is None:
        return values + effects
    if transform.power != 1:  # A far quantile may lie below the transform's domain.
        values = np.maximum(values, -transform.shift)
    with np.errstate(divide="ignore"):
        return transform.inverse(transform.forward(values) + effects)
