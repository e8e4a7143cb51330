"""What was stated or guessed about the values, such as that they are counts, and what breaks it."""

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.forecasting.forecaster import Forecaster
from dqlm.spec import transforms
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.response import Support


def refusals(
    model: ModelSpec, support: Support, values: Floats, observed: Floats
) -> dict[str, Bools]:
    """What cannot be taken, by the reason. `observed` is `values` over any exposure."""
    transform = transforms.resolve(model.transform)
    return {
        "with no positive exposure": np.isnan(observed) & ~np.isnan(values),
        f"below the lower bound of {support.lower:g}": observed < support.lower,
        f"above the upper bound of {support.upper:g}": observed > support.upper,
        "with a fraction, in a series of counts": support.counts & (np.floor(values) < values),
        f"outside the transform {transform.name}": transform.outside(observed),
    }


def ruled_out(model: ModelSpec, forecaster: Forecaster, values: Floats, observed: Floats) -> Bools:
    """The values that go against what was stated, or what was guessed from the past."""
    refused = [*refusals(model, forecaster.support, values, observed).values()]
    if not forecaster.support.counts:  # Jitter lifts a count of zero into any transform.
        refused.append(forecaster.model.scaling.transform.outside(observed))
    return np.any(refused, axis=0)
