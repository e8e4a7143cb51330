"""The generalised Pareto law of the excess x over a high threshold, and its posterior.

    P(X > x) = (1 + ξx/σ)^(−1/ξ)

A chance p is passed as its *depth*, −log p. A negative shape ξ gives an end point, 0 an exponential
tail, and a positive one a power law. A plug-in estimate of ξ is passed too often, so `Posterior`
integrates over it. See Coles, An Introduction to Statistical Modeling of Extreme Values (2001).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from dqlm.arrays import Bools, Floats

_RATIOS = np.arange(-8.875, 9, 0.25)
"""log(1 + θ · the largest excess), where θ = ξ/σ. It is near ξ times the log of their number."""
_SCALES = np.arange(-3.0, 4.5)
"""log σ, in standard deviations from its mode given θ."""
_HEIGHTS = np.exp(np.sinh(0.3 * np.linspace(-2.1, 2.33, 80) ** 3))
"""Where the predictive is tabled, over the largest excess. An end point lies just past 1."""
_NEGLIGIBLE = 1e-4
"""A point's weight, over the largest."""
_FEWEST = 8
"""The excesses that a fit needs."""
_WILD = 5.0
"""An excess over so many times the next may be a mistake, so it only counts as beyond that one."""
_MISFIT = 2.5
"""In standard deviations of a count."""


def excess_at(depth: Floats | float, shape: Floats | float) -> Floats:
    """The quantile function, for σ = 1."""
    return np.asarray(depth * exprel(shape * depth))


def depth_of(excess: Floats | float, shape: Floats | float) -> Floats:
    """Its inverse, which is infinite past an end point."""
    product = np.maximum(shape * excess, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(product == 0, excess, np.log1p(product) / shape)


def log_density(excess: Floats | float, shape: Floats | float) -> Floats:
    """For σ = 1 and ξ > −1."""
    return np.asarray(-(1 + shape) * depth_of(excess, shape))


def log_prior(shape: Floats) -> Floats:
    """Half of all tails have ξ within about 0.2 of 0. The rest may be anything from a pile of
    values at a limit to a power law that only just has a mean."""
    eighth = np.square(np.square(shape * shape))
    usual = 2 * np.exp(-0.5 * np.minimum((shape / 0.2) ** 2, 100))
    return np.log(usual + 0.4 / (1 + eighth / 1.5**8)) - (shape > 0) * eighth / 0.85**8


class Posterior(NamedTuple):
    """Of σ and ξ, as weighted points. The arrays are (rows, points)."""

    scale: Floats
    shape: Floats
    weight: Floats
    largest: Floats
    """(rows, 1): of the excesses."""
    evidence: Floats
    """(rows,): the log marginal likelihood, less a term in the numbers of excesses and points."""

    @classmethod
    def of(cls, excess: Floats, is_exact: Bools | None = None, fineness: int = 1) -> "Posterior":
        """From rows of excesses, padded with NaN. One that is not exact is a lower bound.

        Given θ = ξ/σ, log(1 + θx)/θ is exponential with mean σ (Zhang and Stephens, Technometrics
        51, 2009), so the data are summed once for each θ. log σ has a flat prior.
        """
        is_exact = (excess == excess) & (True if is_exact is None else is_exact)
        excess = np.nan_to_num(excess)
        count = np.maximum(is_exact.sum(axis=1), 1)[:, None, None]
        largest = excess.max(axis=1, keepdims=True)
        unit = np.where(largest > 0, largest, 1.0)
        ratios, scales = (_finer(grid, fineness) for grid in (_RATIOS, _SCALES))
        theta = np.expm1(ratios)[:, None]
        logs = np.log1p(theta * (excess / unit)[:, None])
        total = np.maximum(logs.sum(axis=2, keepdims=True) / theta, 1e-12)
        scale = total / count * np.exp(scales / np.sqrt(count))
        weight = ratios[:, None] - (logs * is_exact[:, None]).sum(axis=2, keepdims=True)
        weight = weight - (count - 1) * np.log(scale) - total / scale + log_prior(theta * scale)
        peak = weight.max(axis=(1, 2), keepdims=True)
        weight = np.exp(np.maximum(weight - peak, -600))
        mass = weight.sum(axis=(1, 2), keepdims=True)
        evidence = peak + np.log(mass) - count * np.log(unit)[..., None]
        points = scale * largest[..., None], np.minimum(theta * scale, 1), weight / mass
        scale, shape, weight = (each.reshape(len(excess), -1) for each in points)
        return cls(scale, shape, weight, largest, evidence.ravel())

    def chance(self, excess: Floats) -> Floats:
        """That the next excess is greater than each of these, (rows, n)."""
        found = np.zeros(excess.shape)
        for n, (scale, shape, weight, largest, _) in enumerate(zip(*self, strict=True)):
            if largest > 0:
                (kept,) = (weight > _NEGLIGIBLE * weight.max()).nonzero()
                logs = np.maximum(np.outer(excess[n], shape[kept] / scale[kept]), 1e-16 - 1)
                logs = np.maximum(np.log1p(logs) / -shape[kept], -600)  # No ξ is 0.
                found[n] = np.exp(logs) @ weight[kept] / weight[kept].sum()
        return found

    def excess_at(self, depth: Floats) -> Floats:
        """The next excess's quantiles at these depths, (n,) or (rows, n)."""
        known = -np.log(np.maximum(self.chance(self.largest * _HEIGHTS), 1e-300))
        depth = np.broadcast_to(depth, (len(known), depth.shape[-1]))
        pairs = zip(depth, np.hstack([0 * self.largest, known]), strict=True)
        roots = np.sqrt(np.append(0, _HEIGHTS))  # Between an exponential's line and a power's log
        return self.largest * np.square([np.interp(*pair, roots) for pair in pairs])


def _finer(grid: Floats, times: int) -> Floats:
    step = grid[1] - grid[0]
    return (grid[:, None] + step * ((np.arange(times) + 0.5) / times - 0.5)).ravel()


def top_quantiles(sample: Floats, chances: Floats) -> Floats:
    """What one more value like the sample's passes with each chance. NaN is missing.

    The mth largest of n is passed with chance m/(n + 1), whatever the law. Beyond a threshold,
    where those are few and then run out, the quantiles are the posterior predictive's. The
    threshold starts at the (3√n)th largest, and rises while the fit contradicts that rule. A few
    spikes above a calm series fit no such law, so a quantile that m values should pass is also
    kept as high as the (2m + 1)th largest, though not the very largest, which may be a mistake.
    """
    values = -np.sort(-sample[sample == sample])
    if not len(values):
        return np.full(len(chances), np.nan)
    ranks = np.asarray(chances) * (len(values) + 1)
    places = np.arange(1, len(values) + 1)
    found = np.asarray(np.interp(ranks, places, values))
    most = int(min(3 * len(values) ** 0.5, len(values) / 4))
    if not most or not (ranks < most).any():
        return found
    while True:
        threshold, excess = excesses(values, most)
        if not len(excess):
            return found
        fitted = Posterior.of(*_censored(excess))
        if most < 2 * _FEWEST or _fits(fitted, excess):
            break
        most //= 2
    depths = np.log((len(excess) + 0.5) / ranks)
    found = np.where(depths > 0, threshold + fitted.excess_at(depths)[0], found.clip(max=threshold))
    return np.asarray(np.maximum(found, np.interp(np.maximum(2 * ranks + 1, 2), places, values)))


def quantiles(sample: Floats, levels: Floats) -> Floats:
    """Those of one more value like the sample's, with `top_quantiles` on each side."""
    lower = -top_quantiles(-sample, levels)
    return np.where(levels < 0.5, lower, top_quantiles(sample, 1 - levels))


def excesses(falling: Floats, most: int) -> tuple[float, Floats]:
    """A threshold under at most so many of the values, and their excesses. It lies between two
    that differ, so that no excess is zero."""
    count = int((falling[:most] > falling[most] + 1e-9 * (falling[1] - falling[-1])).sum())
    threshold = float(falling[max(count - 1, 0)] + falling[count]) / 2
    return threshold, falling[:count] - threshold


def _censored(falling: Floats) -> tuple[Floats, Bools]:
    second = falling[:2].min()
    is_exact = falling <= _WILD * second
    return np.where(is_exact, falling, second)[None], is_exact[None]


def _fits(fitted: Posterior, falling: Floats) -> bool:
    """Whether about m excesses are expected beyond the mth. A count's root has an sd of 1/2."""
    ranks = 2 ** np.arange(1, np.log2(len(falling)), 0.5)
    expected = (len(falling) + 1) * fitted.chance(falling[None, ranks.astype(int) - 1])[0]
    return bool((2 * np.abs(np.sqrt(expected) - np.sqrt(ranks.astype(int))) < _MISFIT).all())
