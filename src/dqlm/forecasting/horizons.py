"""What the errors of past forecasts say about each horizon.

One step ahead, a river is hard to tell from a random walk, so that is what one-step scores choose.
A year ahead, the walk has left every flow on record behind. So the ensemble also forecasts from
older origins, and those errors give two corrections: the weight β_h of the long-run mean, and a
factor on the candidates' variance.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.kernels import horizons as kernel
from dqlm.selection.ensemble import BAND_ENDS, BANDS, Predictions
from dqlm.settings import Settings, kernel_constants

CENTRES = np.concatenate([[1.0], (BAND_ENDS[:-1] + 1 + BAND_ENDS[1:]) / 2, [1e6]])
"""The horizons at which the corrections are known: one step, each band's middle, and far ahead."""
WIDTHS = np.diff(BAND_ENDS).tolist()
_LOG_CENTRES = np.log(CENTRES)


@dataclass(frozen=True)
class HorizonErrors:
    moments: Floats = field(default_factory=lambda: np.zeros((BANDS, 8)))
    """A row for each band: see `kernels.horizons`."""

    def advance(
        self, y: Floats, predicted: Predictions, ages: Ints, usable: Bools, settings: Settings
    ) -> tuple["HorizonErrors", Floats]:
        """`ages` and `usable`, whether to learn from an origin, are (T, bands). Also return each
        step's β for the time since the last value, which is 0 unless there was a gap."""
        sd, moments = predicted.sd[:, None], self.moments.copy()
        errors = (y[:, None] - predicted.mean) / sd
        errors[:, 1:][~usable] = np.nan
        inputs = (predicted.long_run_mean - predicted.mean)[:, 1:] / sd
        constants = kernel_constants(kernel.Constants, settings)
        betas = np.empty(ages.shape)
        kernel.accumulate(
            errors, inputs, predicted.precision, ages, BAND_ENDS, constants, moments, betas
        )
        beta, (rows,) = np.zeros(len(y)), predicted.missing.nonzero()
        if len(rows):
            place = np.interp(
                np.log1p(predicted.missing[rows]), _LOG_CENTRES[:-1], range(BANDS + 1)
            )
            shares = np.maximum(1 - np.abs(place[:, None] - np.arange(1, BANDS + 1)), 0)
            beta[rows] = (shares * betas[rows]).sum(axis=1)
        return HorizonErrors(moments), beta

    def corrections(
        self, h: Floats, variances: Floats, settings: Settings
    ) -> tuple[Floats, Floats]:
        """β and the variance's factor at the horizons h. `variances` are the trend's at `CENTRES`.

        A band's log factor is shrunk to that of the band below, less the part of the further
        growth that reversion takes away.
        """
        betas, logs, precision, before = [0.0], [0.0], 1.0, 1.0
        rows, added = [*self.moments.tolist(), [0.0] * 8], (variances - variances[0]).tolist()
        for row, width, more in zip(rows, [*WIDTHS, 1], added[1:], strict=True):
            precision = row[kernel.PRECISION] or precision
            growth = max(1 + precision * more, 1.0)
            log = logs[-1] - betas[-1] * math.log(growth / before)
            if origins := row[kernel.COUNT] / width:
                found = math.log(row[kernel.SQUARE] / row[kernel.ONE_STEP_SQUARE] / growth)
                log += (found - log) * origins / (origins + settings.band_prior_count)
            betas.append(row[kernel.BETA] if row[kernel.COUNT] else betas[-1])
            logs.append(log)
            before = growth
        at = np.log(h)
        return np.interp(at, _LOG_CENTRES, betas), np.exp(np.interp(at, _LOG_CENTRES, logs))
