"""A fit's filters after an observation. They take in later values and predict the steps ahead.

The fit's own one-step quantiles come from the same equations, so a forecast of the next step is
the one-step quantile that the step will get.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.error_law import ErrorLaw
from dqlm.engines.filter import CONSTANT, FilterState
from dqlm.engines.gaussian_sum import MixtureFilter
from dqlm.engines.mixture import NormalMixture, scores
from dqlm.engines.space import StateSpace, restrict
from dqlm.spec.layout import Design

CENTRAL = np.array([0.0, -1.0, 1.0])
"""The normal scores that give a prediction's centre and sd."""
OneStep: TypeAlias = Callable[[Floats], Floats]
"""From a normal score for each lane, or several for a single lane, to those one-step quantiles."""


def centre_and_width(central: Floats, noise: float) -> tuple[Floats, Floats]:
    """From quantiles at `CENTRAL`: the median, and the sd in units of the long-run noise's."""
    return central[0], (central[2] - central[1]) / (2 * noise)


def sd_over_sigma(taus: Floats, calibrated: bool) -> Floats:
    """The sd of the normal noise that σ = 1 stands for.

    A calibrated σ is τ(1 − τ) over the noise's density at the quantile. Any other is taken as the
    mean check loss, which is its maximum likelihood estimate.
    """
    density = np.exp(-(scores(taus) ** 2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(density / (taus * (1 - taus)) if calibrated else 1 / density)


def normal_predictions(
    offset: Floats, mean: Floats, variance: Floats, noise: Floats
) -> NormalMixture:
    """A mixture of one, from arrays (lanes, steps)."""
    return NormalMixture(
        offset, mean[..., None], variance[..., None], noise[..., None], np.ones((1, 1, 1))
    )


@dataclass(frozen=True)
class Predictor:
    """Joint quantiles have `departures` from the median's lane. Separate ones have a lane each,
    unless the model has no constant: then they have departures too, which bring their own."""

    median: FilterState | None
    """It learns the moving spread, and predicts too unless there is `own`."""
    own: FilterState | MixtureFilter | None
    noise_sd: Floats
    """Each lane's noise sd, when the spread is 1."""
    offset: Floats
    """How many of those sds each lane's μ lies above the noise's centre."""
    departures: FilterState | None = None
    """Each quantile of the median's one-step errors, over their width."""
    shared: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The median's states that the departures' stand for."""
    law: ErrorLaw | None = None
    """That of the one-step errors. Without it, they are taken as logistic."""

    @property
    def _lanes(self) -> FilterState | MixtureFilter:
        lanes = self.own or self.median
        assert lanes is not None
        return lanes

    @property
    def taus(self) -> Floats:
        return np.asarray((self.departures or self._lanes).likelihood.tau)

    @property
    def discount(self) -> Floats | None:
        return self._lanes.discount

    def advance(self, design: Design, y: Floats) -> tuple["Predictor", Floats, Floats]:
        """Also return the one-step quantiles, (quantiles, steps), and the middle lane's centre, sd
        and state's sd, (3, steps). The sd is not raised by the spread, which takes a new level for
        noise."""
        median = self.median
        own = self.own
        departures = self.departures
        z, spread, gain = CENTRAL if departures else scores(self.taus), *np.ones((2, len(y)))
        if median is not None:
            median, filtered = median.advance(design, y)
            spread = filtered.spread[0]
            gain = median.volatility.gain(filtered.spread[0])
        is_normal = not isinstance(own, MixtureFilter)
        if isinstance(own, MixtureFilter):
            own, quantiles, _ = own.advance(design, y, (spread, gain), z)
        else:
            if own is not None:
                own, filtered = own.advance(design, y, (spread, gain) if median else None)
            quantiles = self._normals(filtered.mean, filtered.variance, spread).quantiles(z)
        lane = self._middle
        state_sd = np.sqrt(filtered.variance[lane].clip(0)) if is_normal else np.zeros(len(y))
        if departures is None:
            sd = self.noise_sd[lane] * spread
            centre = quantiles[lane] - z[lane] * sd
        else:
            centre, width = centre_and_width(quantiles, self.noise_sd[0])
            sd = width * self.noise_sd[0]
            departures, distances = departures.advance(
                restrict(design, self.shared), (y - centre) / width
            )
            quantiles = centre + width * distances.mean
        return (
            replace(self, median=median, own=own, departures=departures),
            quantiles,
            np.array([centre, sd / np.maximum(spread, 1), state_sd]),
        )

    def _normals(self, mean: Floats, variance: Floats, spread: Floats) -> NormalMixture:
        return normal_predictions(self.offset, mean, variance, self.noise_sd[:, None] * spread)

    def _spread_ahead(self, steps: int) -> tuple[Floats, Floats]:
        if self.median is None:
            return np.ones(steps), np.ones(steps)
        spread = self.median.volatility.ahead(self.median.recent, steps)[:, 0]
        return spread, self.median.volatility.gain(spread)

    def ahead(self, design: Design) -> tuple[Floats, Floats, Floats, Floats]:
        """The fitted quantiles ahead, (quantiles, steps), and the middle lane's median, sd and
        state's sd. That is 0 after the sampler, whose forecast is left as it is."""
        lanes = self._lanes
        z = scores(self.taus)
        spread, gain = self._spread_ahead(design.steps)
        if isinstance(lanes, MixtureFilter):
            predicted = lanes.ahead(design, spread, gain)
            state_sd = np.zeros(design.steps)
        else:
            predicted = self._normals(*lanes.moments(design, gain), spread)
            state_sd = np.sqrt(predicted.variance[self._middle, :, 0].clip(0))
        central = predicted.lane(self._middle).quantiles(CENTRAL)
        quantiles = predicted.quantiles(z)
        sd = (central[2] - central[1]) / 2
        if self.departures is None:
            return quantiles, central[0], sd, state_sd
        # The departures give the quantiles of one step's error. What later steps add to it is the
        # state's error, which has the model's own shape.
        distances = self.departures.moments(restrict(design, self.shared), np.ones(len(gain)))[0]
        centre, width = centre_and_width(central, self.noise_sd[0])
        share = np.minimum(spread / spread[0], width / width[0])
        errors = quantiles - centre
        added = errors - share * errors[:, :1]
        return centre + share * width[0] * distances + added, centre, sd, state_sd

    @property
    def _middle(self) -> int:
        return int(np.abs(self._lanes.likelihood.tau - 0.5).argmin())

    def gaussian(self, design: Design) -> tuple[StateSpace, Floats]:
        """The middle lane's future as a Gaussian model, with the noise's variance at each step."""
        lanes = self._lanes
        spread, gain = self._spread_ahead(design.steps)
        noise = lanes.noise_sd() if isinstance(lanes, MixtureFilter) else self.noise_sd
        return lanes.space(design, gain).select(self._middle), (noise[self._middle] * spread) ** 2

    @property
    def clustering(self) -> tuple[float, float]:
        """The memory and the weight of the moving spread."""
        volatility = self.median.volatility if self.median else CONSTANT
        return float(np.ravel(volatility.memory)[0]), float(np.ravel(volatility.weight)[0])

    def shifted(self, level: int, F: Floats, value: float, variance: float) -> "Predictor":
        """With the state `level` moved so that the last step, which had this F, fits the value."""
        shift = value - float(np.mean(self._lanes.m[self._middle] @ F))

        def moved(lanes: Any) -> Any:
            m, C = lanes.m.copy(), lanes.C.copy()
            m[..., level] += shift
            C[..., level, level] += variance
            return replace(lanes, m=m, C=C)

        return replace(
            self, median=self.median and moved(self.median), own=self.own and moved(self.own)
        )

    def widened(self, factor: float) -> "Predictor":
        median = self.median and replace(self.median, C=self.median.C * factor)
        return replace(
            self, median=median, own=self.own and replace(self.own, C=self.own.C * factor)
        )
