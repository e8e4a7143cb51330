"""The calibrator: from past errors to quantiles at any level.

    gap_i = s · (a_i · logistic_i + b_i · standardised_i) + Σ_j c_ij · sample_ij

A gap lies between neighbouring levels, so quantiles cannot cross. The terms are the gaps of the
logistic law, of the standardised past errors, and of the evidence's samples. log s is linear in
estimates of the error's size. Its weights, a, b, c and a shift of the median are the network's: it
has learned how far each kind of evidence can be believed, and by how much past errors fall short.
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, logit

from dqlm.arrays import Floats
from dqlm.forecasting.combiner import Combination
from dqlm.forecasting.distribution import TABLED
from dqlm.forecasting.evidence import Evidence
from dqlm.forecasting.experts.protocol import LEVELS, MEDIAN
from dqlm.forecasting.prior import Array, Prior, affine, softmax

LOGITS = logit(LEVELS)
_LARGEST_LOG_SIZE = 6.5
"""In σ. One error among exact forecasts is at most a few hundred times their mean."""


def calibrate(evidence: Evidence, combination: Combination, prior: Prior, xp: Any) -> Array:
    """(series, forecasts, levels): the combination's quantiles, less the centre and over σ."""
    state = combination.state
    outputs = affine(prior, "errors", state)
    shift = outputs[..., :1]
    factor = outputs[..., 1:2]
    growth = outputs[..., 2:3]
    size = (softmax(affine(prior, "sizes", state), xp) * evidence.sizes).sum(-1)[..., None]
    # Factors such as the phase's and the recent errors' multiply, which no mean can do.
    factor = (
        factor
        + (affine(prior, "factors", state) * (evidence.sizes - size).clip(-2, 2)).sum(-1)[..., None]
    )
    # Past the longest horizon that the history can judge, errors grow as a power of the horizon.
    growth = xp.exp(evidence.beyond * 1.3 / (1 + xp.exp(-growth.clip(-30, 30))))
    size = xp.exp((size + factor).clip(-20, _LARGEST_LOG_SIZE))

    smooth = affine(prior, "gaps", state).reshape(*state.shape[:-1], -1, len(prior["gap levels"]))
    weights = xp.exp((smooth @ prior["gap levels"]).clip(-20, 5))
    own = evidence.gaps[..., 0, :]
    own = own / (own[..., 3:-3].sum(-1)[..., None] / 4 + 0.05)
    gaps = size * (weights[..., 0, :] * prior["logistic gaps"] + weights[..., 1, :] * own)
    gaps = gaps + (weights[..., 2:, :] * evidence.gaps).sum(-2)
    errors = xp.concatenate([0 * gaps[..., :1], gaps.cumsum(-1)], -1)
    shifts = affine(prior, "shifts", state) * (evidence.shifts / size).clip(-1, 1)
    shift = size * (shift + shifts.sum(-1)[..., None])
    errors = growth * (errors - errors[..., MEDIAN, None]) + shift

    calibrated = (combination.median[..., None] + errors)[..., None]
    every = xp.concatenate([calibrated, evidence.tables.swapaxes(-1, -2)], -1)
    return (combination.shares * every).sum(-1)


def interpolate(table: Floats, z: Floats, levels: Floats = TABLED) -> Floats:
    """From rows of quantiles at two or more increasing `levels` to those at the normal scores z.

    They are linear in logit τ, and go on so past the ends, which gives exponential tails.
    """
    at = log_ndtr(z) - log_ndtr(-z)
    knots = logit(levels)
    left = np.searchsorted(knots[1:-1], at)
    shares = (at - knots[left]) / (knots[left + 1] - knots[left])
    below = table[..., left]
    return below + shares * (table[..., left + 1] - below)
