"""Whether a fit's quantiles have the right share of the data below them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dqlm.arrays import Bools, Floats, Ints, thinned
from dqlm.engines.inference import Inference
from dqlm.engines.serial import variance_ratio
from dqlm.results.frames import ordered
from dqlm.scores import pinball
from dqlm.series.wording import listed
from dqlm.spec.compiler import Compiled
from dqlm.spec.components import Seasonal, Trend
from dqlm.spec.model_spec import quantile_levels
from dqlm.spec.past_columns import marks

_TOLERATED = 0.02
"""A one-step share this close to its quantile passes, however long the series."""
_UNLIKELY = 4.5
"""The log likelihood ratio past which a share is not chance: about three standard errors."""


def _censored(compiled: Compiled) -> Bools:
    if name := compiled.spec.censored:
        return np.asarray(marks(compiled.series.column(name), name) != 0)
    return np.zeros(len(compiled.series), dtype=bool)


def settled_steps(compiled: Compiled, with_censored: bool = False) -> Bools:
    """Fitted steps, less the first few, whose predictions come from the prior. A censored value
    is only a bound, so it has no loss."""
    seen = ~np.isnan(compiled.response.values)
    if not with_censored and (exact := seen & ~_censored(compiled)).any():
        seen = exact
    fitted = np.flatnonzero(seen)
    seen[fitted[: min(compiled.system.size, len(fitted) // 2)]] = False
    return seen


@dataclass(frozen=True)
class Shares:
    """One value for each quantile."""

    count: int
    one_step: Floats
    """Below the one-step quantile. A value that equals it, or is censored under it, could lie on
    either side, and counts on whichever brings the share nearer to τ."""
    path: Floats
    """Below the path, likewise. Counts are compared after their jitter."""
    pinball: Floats
    crossed: float
    """The share of steps at which estimates were out of order before they were sorted."""
    moved: float
    """The most that sorting moved an estimate, in the user's units."""


def _tie_margins(values: Floats) -> Floats:
    """A quantile that is a repeated value is estimated a little off it. It counts as equal within a
    hundredth of the way to the nearest other value."""
    distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        return np.zeros(len(values))
    gaps = np.pad(np.diff(distinct), 1, "edge")
    return np.asarray((np.minimum(gaps[:-1], gaps[1:]) * (counts > 1))[places] / 100)


def measure_shares(
    compiled: Compiled,
    inference: Inference,
    one_step: Callable[[Ints], Floats],
    most: int | None = None,
) -> Shares:
    """Over the settled steps, or over `most` of them. `one_step` gives some steps' quantiles."""
    response = compiled.response
    steps = np.flatnonzero(settled_steps(compiled, with_censored=True))
    steps = steps if most is None else thinned(steps, most)
    y = response.values[steps, None]
    predicted = one_step(steps)
    paths = np.column_stack([e.posterior.path(steps).mean for e in inference.estimates])
    crossed = (np.diff(paths, axis=1) < 0).any(axis=1)
    moves = ordered(paths[crossed], response) - response.restore(paths[crossed])
    taus = np.array(quantile_levels(compiled.spec))
    observed = response.observed[steps, None]
    is_exact = ~_censored(compiled)[steps]
    near = _tie_margins(observed[:, 0])[:, None]
    below = (observed < predicted - near) & is_exact[:, None]
    at_most = observed <= predicted + near
    paths = np.sort(paths, axis=1)
    near = _tie_margins(y[:, 0])[:, None]
    losses = pinball(observed, predicted, taus)[is_exact | ~is_exact.any()]
    return Shares(
        len(steps),
        np.clip(taus, below.mean(axis=0), at_most.mean(axis=0)),
        np.clip(taus, (y < paths - near).mean(axis=0), (y < paths + near).mean(axis=0)),
        losses.mean(axis=0),
        float(crossed.mean()),
        float(np.abs(moves).max(initial=0)),
    )


def _unlikely(share: float, tau: float, count: int) -> bool:
    pairs = (share, tau), (1 - share, 1 - tau)
    return count * sum(p * math.log(p / q) for p, q in pairs if p) > _UNLIKELY


def is_off(share: float, tau: float, count: int) -> bool:
    """Whether a share below a quantile is further from it than chance explains, and matters."""
    tolerated = min(_TOLERATED, tau / 2, (1 - tau) / 2)
    return abs(share - tau) > tolerated and _unlikely(share, tau, count)


def _remedy(compiled: Compiled, inference: Inference, otherwise: str) -> str:
    if inference.engine.method == "bayes-linear":
        return "The paper's filter tracks a shifted mean; use method='ep'."
    if compiled.system.scale is not None or not compiled.system.evolution.has_free:
        return "Leave out scale and evolution, so that both are calibrated."
    return otherwise


def _additions(compiled: Compiled) -> str:
    """Suggest only what the model does not have."""
    terms = list(compiled.spec.components or ())
    present = {
        "a transform": not compiled.response.transform.is_identity,
        "a slope": any(isinstance(term, Trend) and term.order > 1 for term in terms),
        "a season": any(isinstance(term, Seasonal) for term in terms),
    }
    if absent := [name for name, has in present.items() if not has]:
        return f"Try {' or '.join(absent)}."
    return "Look for a break or an unusual period, and state it with a Step or exclude it."


def calibration_warnings(
    compiled: Compiled, inference: Inference, is_automatic: bool, shares: Shares
) -> list[str]:
    fitted = compiled.response.values[~np.isnan(compiled.response.values)]
    varies = bool(np.ptp(fitted))
    rare = []
    off = []
    collapsed = []
    pinned = []
    has_constant = compiled.system.has_constant
    # Fixed quantiles make no claim on runs, so a long run is one chance event.
    calibration = inference.calibration
    fixed = not len(compiled.system.evolution.moving)
    runs = calibration.correlations if calibration and fixed else np.zeros(0)
    levels = quantile_levels(compiled.spec)
    for tau, ahead, path in zip(levels, shares.one_step, shares.path, strict=True):
        tail, beyond = (tau, path) if tau < 0.5 else (1 - tau, 1 - path)
        if len(fitted) * tail < 1 - 1e-9 and tau != 0.5:
            rare.append(f"{tau:g}")
        elif not varies or compiled.spec.censored:  # The uncensored values are the lower ones.
            continue
        elif is_off(ahead, tau, round(shares.count / variance_ratio(runs, tau))):
            off.append(f"{ahead:.1%} below {tau:g}")
        if not has_constant and is_off(path, tau, shares.count) and varies:
            pinned.append(f"{path:.1%} below {tau:g}")
        elif compiled.response.linked:
            continue  # A rate's quantiles make no claim on the values' shares.
        elif beyond < tail / 5 and _unlikely(path, tau, shares.count) and varies:
            collapsed.append(f"{path:.1%} below {tau:g}")
    warnings = []
    if rare:
        few = "One observation is" if len(fitted) == 1 else f"{len(fitted):,} observations are"
        warnings.append(
            f"{few} too few to expect one beyond quantile "
            f"{listed(rare, most=4)}, so the estimate is an extrapolation. "
            "Use a less extreme quantile."
        )
    if off:
        remedy = _remedy(compiled, inference, _additions(compiled))
        if is_automatic:  # Its experts have tried every addition.
            remedy = "See whether a stated model does better in a backtest."
        shown = listed(off, most=4)
        warnings.append(f"One-step quantiles are off: of the data, {shown}. {remedy}")
    if pinned:
        warnings.append(
            f"Paths are off: of the data, {listed(pinned, most=4)}. The model has no level, so "
            "they cannot lie apart by a constant. Add a Trend."
        )
    if collapsed:
        remedy = _remedy(
            compiled,
            inference,
            "The series moves far more than its noise: read one_step or a forecast for its range, "
            "or state a slow evolution, such as Discount(0.98), for a smooth envelope.",
        )
        shown = listed(collapsed, most=4)
        warnings.append(f"Paths have collapsed onto the data, with {shown}. {remedy}")
    return warnings
