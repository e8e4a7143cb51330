"""Running moments of the errors in each band of horizons, and the regression on them.

    e_h = β_h · x + error

e_h is the error of the candidates' forecast from the band's origin, and x is how far the long-run
mean lay from that forecast. Each is over the sd of the step's one-step prediction.
"""

from typing import NamedTuple

from dqlm.arrays import Floats, Ints
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.quantile_regression import retained
from dqlm.kernels.robust_filter import LEAST_VARIANCE, bounded_square

# Columns of a band's moments: the steps taken in; the mean squares of the error that is left, and
# of the same steps' one-step errors; their mean precision; the means of xx and xe; β now, and as it
# was at the origin.
COUNT, SQUARE, ONE_STEP_SQUARE, PRECISION, XX, XE, BETA, ORIGIN_BETA = range(8)


class Constants(NamedTuple):
    """The fields of `dqlm.settings.Settings` that this kernel uses."""

    memory: float
    error_cap: float
    reversion_evidence: float
    band_memory: float


@inlined
def _mean_square(before: float, e: float, rate: float, cap: float) -> float:
    change = min(rate, 0.5) * (bounded_square(e / before**0.5, cap) - 1.0)
    return max(before * (1.0 + change), LEAST_VARIANCE)


@kernel
def accumulate(
    errors: Floats,
    inputs: Floats,
    precision: Floats,
    ages: Ints,
    ends: Ints,
    constants: Constants,
    moments: Floats,
    betas: Floats,
) -> None:
    """Advance `moments`, (bands, 8), in place. `betas`, (T, bands), gets β from before each step.

    `errors` is (T, 1 + bands), the one-step error first, and NaN where there is none. `inputs` and
    `ages`, the steps since the origin, are (T, bands). Band j takes the ages above ends[j].
    A band's β is shrunk to what the one below suggests. Forecasts from one origin count as one.
    """
    c = constants
    for t in range(len(errors)):
        below = 0.0
        for band in range(len(moments)):
            own, width = moments[band], ends[band + 1] - ends[band]
            e, x, age = errors[t, band + 1], inputs[t, band], ages[t, band]
            betas[t, band] = own[BETA]
            if age == 1:
                own[ORIGIN_BETA] = own[BETA]
            if age > ends[band] and e == e:
                if not own[COUNT]:  # Start from a random walk's.
                    own[SQUARE], own[ONE_STEP_SQUARE] = age, 1.0
                own[COUNT] = min(own[COUNT] + 1.0, max(c.memory, c.band_memory * width))
                rate, left = 1.0 / own[COUNT], e - own[ORIGIN_BETA] * x
                weight = 1.0 / (1.0 + left * left / (own[SQUARE] * c.error_cap))  # A Student-t's
                own[SQUARE] = _mean_square(own[SQUARE], left, rate, c.error_cap)
                own[ONE_STEP_SQUARE] = _mean_square(
                    own[ONE_STEP_SQUARE], errors[t, 0], rate, c.error_cap
                )
                own[PRECISION] += rate * (precision[t] - own[PRECISION])
                own[XX] += rate * (weight * x * x - own[XX])
                own[XE] += rate * (weight * x * e - own[XE])
            below += below * below * (1.0 - below)  # Clear reversion goes on; slight may be chance.
            if own[XX] > LEAST_VARIANCE:
                change = own[XE] / own[XX] - below
                t_squared = change * change * own[XX] / own[SQUARE] * own[COUNT] / width
                below += change * retained(t_squared, c.reversion_evidence)
                below = min(max(below, 0.0), 1.0)
            own[BETA] = below
