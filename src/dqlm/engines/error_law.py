"""The law of a fit's standardised one-step errors, which gives the levels that were not fitted.

Between the fitted levels it is the errors' own quantiles. Beyond the outermost it is those of the
excess over that level's one-step quantile, so it allows for that quantile's own wandering. Far out,
both are generalised Pareto.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from dqlm import pareto
from dqlm.arrays import Floats

_SCORES = np.linspace(-6, 6, 97)
_COUNTS = (20, 120)
"""The errors up to which the law is the logistic, and from which it is wholly theirs."""
_LATEST = 40_000
_LEAST_RISE = 0.25
"""In sds. It is added to a quantile's distance from the centre, which may be nothing."""


def _logistic(z: Floats) -> Floats:
    """It agrees with the normal at one standard deviation."""
    return np.asarray((log_ndtr(z) - log_ndtr(-z)) / 1.668268)


class ErrorLaw(NamedTuple):
    scores: Floats
    """Increasing normal scores, among them 0 and the fitted levels'."""
    errors: Floats
    """The quantiles there, in standard deviations."""

    @classmethod
    def usual(cls, fitted: Floats) -> "ErrorLaw":
        z = np.union1d(_SCORES, fitted)
        return cls(z, _logistic(z))

    @classmethod
    def of(cls, errors: Floats, fitted: Floats, one_step: Floats) -> "ErrorLaw":
        """`one_step`, (levels, steps), has the errors' quantiles at the normal scores `fitted`."""
        z, usual = cls.usual(fitted)
        errors = errors[-_LATEST:]
        one_step = one_step[:, -_LATEST:]
        lean = np.interp(np.count_nonzero(errors == errors), _COUNTS, (1, 1e-9))
        if lean == 1:
            return cls(z, usual)
        law = pareto.quantiles(errors, ndtr(z))
        for sign, end in (-1, 0), (1, -1):
            if sign * fitted[end] > 0 and (beyond := sign * (z - fitted[end]) > 0).any():
                excess = sign * (errors - one_step[end]) / (np.abs(one_step[end]) + _LEAST_RISE)
                far = pareto.top_quantiles(excess, ndtr(-sign * z[beyond])).clip(0)
                start = np.interp(fitted[end], z, law)
                law[beyond] = start + sign * far * (abs(start) + _LEAST_RISE)
        return cls(z, law + lean * (usual - law))

    def quantiles(
        self, z: Floats, fitted: Floats, values: Floats, centre: Floats, sd: Floats
    ) -> Floats:
        """(steps, z), given `values`, (steps, levels), at the normal scores `fitted`.

        The law is that of the first step's error. What later steps add to it is normal.
        """
        share = np.minimum(sd[0] / np.maximum(sd, 1e-300), 1)[:, None]
        at, knots = (share * np.interp(x, *self) + (1 - share) * x for x in (z, fitted))
        below = (np.searchsorted(fitted, z, "right") - 1).clip(0)
        above = np.searchsorted(fitted, z).clip(max=len(fitted) - 1)
        # A tail goes on at the mean slope of its own side.
        rise = np.abs(values - centre[:, None]) + _LEAST_RISE * sd[:, None]
        slope = np.where(
            fitted[below] * (z - fitted[below]) > 0,
            (rise / (np.abs(knots) + _LEAST_RISE))[:, below],
            sd[:, None],
        )
        run = knots[:, above] - knots[:, below]
        np.divide(values[:, above] - values[:, below], run, out=slope, where=run > 0)
        return np.asarray(values[:, below] + slope * (at - knots[:, below]))
