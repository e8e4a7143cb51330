"""From a chart's past peaks to the height that later peaks will pass at a given rate.

The highest peaks' excess over the next is taken as generalised Pareto, with shape ξ and scale σ.
For θ = ξ/σ, log(1 + θx)/θ is exponential, so σ integrates out and θ needs only a grid (Zhang and
Stephens, Technometrics 51, 2009). The limit is a quantile of the posterior predictive, which lies
further out the fewer peaks there are.

The very highest peaks are censored. They may have been real incidents, whose size says nothing of
the noise, and one outage must not hide the next.
"""

import numpy as np

from dqlm.arrays import Bools, Floats, Ints

_NODES = np.linspace(-1.5, 2.1, 24)
"""log(1 + θ · the mean excess), for ξ from about −1 to 1. None is 0."""
_HEIGHTS = np.linspace(-3.0, 7.0, 41)
"""log(excess over the mean excess), where the predictive is tabled."""
_FEWEST = 3
_SHAPE_SD = 0.3
"""ξ has a normal prior about 0. It is about −0.1 for normal noise, and 1/df for a Student-t."""


def predictive_limits(peaks: Floats, counts: Ints, due: Floats) -> Floats:
    """For each row, the height that `due` peaks would pass in a stretch as long as the past one.

    `peaks` has the highest of `counts` peaks, in falling order. With too few it is infinite.
    """
    limits, used = np.full(len(peaks), np.inf), np.minimum(counts // 2, peaks.shape[1] - 1)
    if not (ready := (used >= _FEWEST) & (due > 0)).any():
        return limits
    peaks, used, due = peaks[ready], used[ready], due[ready]
    rows, ranks = np.arange(len(peaks)), np.arange(peaks.shape[1])
    censored = np.minimum(1 + due.astype(int), used // 3)
    floor, ceiling = peaks[rows, used], peaks[rows, censored]
    excess = np.clip(peaks, floor[:, None], ceiling[:, None]) - floor[:, None]
    unit = excess.sum(axis=1) / used
    excess /= np.where(unit > 0, unit, 1.0)[:, None]
    is_exact = (ranks >= censored[:, None]) & (ranks < used[:, None])
    log_survival = _log_survival(excess, is_exact)
    wanted = np.log(due / (used + 1))
    beyond = [np.interp(-p, -row, _HEIGHTS) for p, row in zip(wanted, log_survival, strict=True)]
    # What has come several times as often as is due is part of the series, whatever the fit says.
    habit = peaks[rows, np.minimum(2 + (3 * due).astype(int), used)]
    found = np.maximum(floor + unit * np.exp(beyond), habit)
    limits[ready] = found + 1e-9 * np.abs(found)
    return limits


def _log_survival(excess: Floats, is_exact: Bools) -> Floats:
    """(rows, `_HEIGHTS`), from excesses of mean 1."""
    theta, exact = np.expm1(_NODES)[:, None], is_exact.sum(axis=1)[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        logs = np.log1p(theta * excess[:, None])
        total = np.maximum(logs.sum(axis=2) / theta.T, 1e-300)
        shape = theta.T * total / exact
        weights = _NODES - (exact - 1) * np.log(total) - (logs * is_exact[:, None]).sum(axis=2)
        weights = np.nan_to_num(weights - 0.5 * (shape / _SHAPE_SD) ** 2, nan=-np.inf)
        weights = np.exp(weights - weights.max(axis=1, keepdims=True))
        # Past a negative θ's upper end the log is NaN, and the chance is 0.
        further = np.log1p(theta * np.exp(_HEIGHTS)) / theta
        each = np.nan_to_num(np.exp(-exact[..., None] * np.log1p(further / total[..., None])))
    chances = np.einsum("rg,rgh->rh", weights, each) / weights.sum(axis=1, keepdims=True)
    return np.log(np.maximum(chances, 1e-300))
