"""How far each quantile's distance from the median may vary.

The distance is itself a dynamic quantile model, of the median's residuals. It starts as a constant
and a coefficient for each regressor and event, so it borrows the rest of the median's shape. It
gains a drift, or its own share of another component, only where that predicts the residuals clearly
better one step ahead.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm import pareto
from dqlm.arrays import Bools, Floats, Ints
from dqlm.engines import filter as filtering
from dqlm.engines.calibration import RoughFit
from dqlm.engines.error_law import ErrorLaw
from dqlm.engines.filter import Filtered, FilterState
from dqlm.engines.heteroscedasticity import SpreadSlopes
from dqlm.engines.joint.posterior import StaticCoefficients
from dqlm.engines.mixture import scores
from dqlm.engines.prediction import Predictor
from dqlm.engines.residuals import learning_rates
from dqlm.engines.space import Problem, StateSpace, restrict
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.scores import pinball
from dqlm.settings import Settings
from dqlm.spec.blocks import UNIT_EFFECT
from dqlm.spec.components import Autoregressive, Regression, Transfer, Trend, is_shrunk
from dqlm.spec.holidays import Holidays
from dqlm.spec.interventions import Pulse, Step
from dqlm.spec.layout import Part
from dqlm.spec.system import System
from dqlm.spec.terms import vague_sd

FILTER_PRIOR = 10.0
"""The observations that a filtered departure's prior is worth."""
_FAR = 0.02
_FAR_ERRORS = 100
"""With so many errors and a constant spread, a constant one-step departure this far out is their
generalised Pareto quantile. A filter would see too few beyond it, and would lie too far out."""
_NEGLIGIBLE = 0.015
"""A share below that is this close to its quantile is not worth a slower drift."""
_DRIFTS = np.array([0.0, 0.004, 0.015, 0.05])
"""Candidate rates at which the distance forgets the past."""
_SHARES = np.array([[0.0, 0.0], [0.3, 0.0], [1.0, 0.0], [1.0, 0.02]])
"""Candidate sizes of a component's own share and its innovations, in mean absolute residuals."""
OWN_COEFFICIENTS = 0.5
"""The prior sd of what the regressors together add to a quantile, beyond what they add through the
noise's size, as a share of its distance from the median."""


@dataclass(frozen=True)
class Departures:
    system: System
    taus: Floats
    drift: Floats  # (quantiles,)
    shares: tuple[tuple[Part, Floats], ...] = ()  # Each (quantiles, 2)
    slopes: SpreadSlopes | None = None

    @property
    def level(self) -> int:
        """Without a trend, it is the constant that `restrict` adds."""
        trend = self.system.layout.trend
        return self.system.size if trend is None else int(trend.states.start)

    @property
    def states(self) -> Ints:
        """The states that can differ from the median's."""
        parts = [np.arange(self.system.size)[part.states] for part, _ in self.shares]
        own = [[self.level], self._sloped, self._carriers]
        return np.unique(np.concatenate([*own, *parts])).astype(np.int64)

    @property
    def _sloped(self) -> Ints:
        return self.slopes.states if self.slopes else np.zeros(0, np.int64)

    @property
    def _carriers(self) -> Ints:
        """The effects of the Transfers that have slopes. Each comes just before its gain."""
        parts = (part for part in self.system.layout.parts if isinstance(part.component, Transfer))
        return np.intersect1d([part.states.start for part in parts], self._sloped - 1).astype(int)

    @property
    def constant(self) -> Ints:
        """The level and the coefficients, that multiply F, which every quantile has of its own."""
        own = np.setdiff1d(self._sloped, self._carriers + 1)
        return np.sort(np.append(own, self.level)).astype(np.int64)

    def sizes(self, clean: Floats) -> Floats:
        """The noise's size at each step as the regressors have it, with a harmonic mean of 1."""
        sizes = self.slopes.sizes(self.system) if self.slopes else np.ones(1)
        return sizes * np.mean(1 / sizes[~np.isnan(clean)]) if self.slopes else sizes

    def select(self, index: Ints) -> "Departures":
        shares = tuple((part, values[index]) for part, values in self.shares)
        return replace(self, taus=self.taus[index], drift=self.drift[index], shares=shares)

    def describe(self, index: int) -> tuple[str, ...]:
        own = [part.name for part, values in self.shares if values[index].any()]
        return (*["level"] * bool(self.drift[index]), *["coefficients"] * bool(self.slopes), *own)

    @property
    def static(self) -> StaticCoefficients | None:
        if self.slopes is None:
            return None
        own = np.searchsorted(self.states, np.append(self._sloped, self._carriers))
        centres = np.append(self.slopes.centres, np.zeros(len(self._carriers)))
        return StaticCoefficients(int(np.searchsorted(self.states, self.level)), own, centres)

    def problem(
        self, residuals: Floats, clean: Floats, weight: float, spread: Floats | None = None,
        held: Bools | None = None,
    ) -> Problem:  # fmt: skip
        """The prior is the sample quantile of `clean`, with the weight of so many observations.

        Given the `spread`, static coefficients are not in its units, and stay constant. The
        levels of the lanes that are `held` stay near the quantiles of all the `residuals`.
        """
        sizes = self.sizes(clean)
        states = self.states
        taus = self.taus
        seen = (clean / sizes)[~np.isnan(clean)]
        mean_absolute = max(float(np.abs(seen).mean()), 1e-6)
        sigma = mean_absolute * learning_rates(seen, taus)
        one_observation = sigma**2 / (taus * (1 - taus))
        level = np.searchsorted(states, self.level)
        size = len(states)
        m0 = np.zeros((len(taus), size))
        variances, innovations = np.zeros((2, len(taus), size))
        m0[:, level] = np.quantile(seen, taus, method="median_unbiased")
        variances[:, level] = one_observation / weight
        innovations[:, level] = one_observation * self.drift**2
        if held is not None and held.any():
            m0[held, level] = pareto.quantiles(residuals / sizes, taus[held])
            variances[held, level] /= 10 * len(seen)
        mixing = np.eye(size)  # Takes each regressor's mean effect back out of the level
        if slopes := self.slopes:
            own = np.searchsorted(states, slopes.states)
            mean_size = sizes[~np.isnan(clean)].mean()
            m0[:, level] *= mean_size
            m0[:, own] = m0[:, [level]] * slopes.mean / slopes.units
            squares = m0[:, [level]] ** 2 + (mean_size * mean_absolute) ** 2
            doubt = slopes.variance + OWN_COEFFICIENTS**2 / len(own)
            variances[:, own] = squares * doubt / slopes.units**2
            mixing[level, own] = -slopes.centres
        for part, values in self.shares:
            own = np.searchsorted(states, part.states.start) + np.arange(part.block.size)
            unit = vague_sd(part.component, part.block, self.system.window, UNIT_EFFECT)
            unit = mean_absolute**2 * unit**2 / max(part.block.F.any(axis=0).sum(), 1)
            moves = np.isin(states[own], self.system.evolution.moving)
            variances[:, own] += values[:, :1] ** 2 * unit
            innovations[:, own] = values[:, 1:] ** 2 * unit * moves
            if len(part.block.F) > 1:
                mixing[level, own] = -part.block.F.mean(axis=0)
        design = restrict(self.system.design, states)
        if spread is not None and (static := self.static):
            design = static.design(design, spread)
            mixing[level, static.states] = 0
        C0, W = ((mixing * v[:, None]) @ mixing.T for v in (variances, innovations))
        space = StateSpace(design, m0 @ mixing.T, C0, W)
        return Problem(space, residuals[None], AsymmetricLaplace(taus), sigma[:, None])


def _best(candidates: Departures, clean: Floats, count: int, settings: Settings) -> Ints:
    """For each quantile, which of its `count` candidates wins. The first is the simplest."""
    problem = candidates.problem(clean, clean, FILTER_PRIOR)
    evidence = filtering.run(problem, record=False).evidence.reshape(-1, count)
    evidence[:, 0] += settings.departure_evidence
    return np.asarray(evidence.argmax(axis=1))


def choose_departures(
    system: System, slopes: SpreadSlopes | None, clean: Floats, taus: Floats, settings: Settings
) -> Departures:
    """`clean` holds the median's standardised one-step residuals, without outliers."""
    chosen = Departures(system, taus, np.zeros(len(taus)), slopes=slopes)
    lanes = np.arange(len(taus))
    seen = np.flatnonzero(~np.isnan(clean))
    # While the coefficients are vague, errors are small for their width, which looks like a drift.
    opening = seen[: min(2 * len(slopes.states) if slopes else 0, len(seen) // 2)]
    clean = np.where(np.isin(np.arange(len(clean)), opening), np.nan, clean) if slopes else clean
    if chosen.level in system.evolution.moving:
        # A tail sees few observations beyond it, so it cannot follow as fast.
        drifts = np.minimum(_DRIFTS, np.minimum(taus, 1 - taus)[:, None] / 2)
        candidates = replace(chosen.select(lanes.repeat(len(_DRIFTS))), drift=drifts.ravel())
        chosen = replace(
            chosen, drift=drifts[lanes, _best(candidates, clean, len(_DRIFTS), settings)]
        )
    shares = []
    for part in system.layout.parts:
        if not (options := _share_options(part, system)).any():
            continue
        candidates = replace(
            chosen.select(lanes.repeat(len(options))),
            shares=((part, np.tile(options, (len(taus), 1))),),
        )
        best = options[_best(candidates, clean, len(options), settings)] * (taus != 0.5)[:, None]
        if best.any():
            shares.append((part, best))
    return replace(chosen, shares=tuple(shares))


def _share_options(part: Part, system: System) -> Floats:
    if isinstance(part.component, Trend | Autoregressive | Pulse) or is_shrunk(part.component):
        return _SHARES[:1]
    if isinstance(part.component, Regression | Transfer | Step | Holidays):
        # The share is there already, but may also move.
        return _SHARES[[0, -1]] * [0, part.states.stop - 1 in system.evolution.moving]
    return _SHARES


def filter_departures(
    chosen: Departures, residuals: Floats, rough: RoughFit, median: Predictor, settings: Settings
) -> tuple[Problem, Filtered]:
    """Filter each quantile of the median's standardised one-step errors.

    Few errors say little about their quantiles, so the prior leans to the normal's. Sharply skewed
    noise pulls a quickly drifting filter to one side, so a quantile that clearly misses its share
    of the data slows down, if that helps and costs next to nothing.
    """
    taus = chosen.taus
    clean = rough.for_tuning(residuals)
    noise = median.noise_sd[0]
    is_steady = median.clustering[1] == 0
    least = np.minimum(settings.least_drift, np.minimum(taus, 1 - taus) / 5)
    count = np.count_nonzero(~np.isnan(residuals))
    lean = settings.normal_errors**2 / (settings.normal_errors**2 + count**2)
    held = (np.minimum(taus, 1 - taus) <= _FAR) & (count >= _FAR_ERRORS) & (chosen.drift == 0)
    held &= is_steady & ~np.any([values.any(axis=1) for _, values in chosen.shares], axis=0)

    def run(drift: Floats) -> tuple[Problem, Filtered]:
        drifting = replace(chosen, drift=np.maximum(drift, least) * ~held)
        problem = drifting.problem(rough.for_filtering(residuals), clean, FILTER_PRIOR, held=held)
        level = problem.space.m0[:, np.searchsorted(chosen.states, chosen.level)]
        level += lean * ~held * (noise * scores(taus) - level)
        return problem, filtering.run(problem)

    def miss(own: Filtered) -> Floats:
        return np.abs(np.count_nonzero(residuals < own.mean, axis=1) / count - taus)

    def loss(own: Filtered) -> Floats:
        return np.nansum(pinball(clean, own.mean, taus[:, None]), axis=1)

    problem, quick = run(chosen.drift)
    allowed = np.maximum(3 * np.sqrt(taus * (1 - taus) / count), _NEGLIGIBLE)
    suspects = (miss(quick) > allowed) & (chosen.drift > least)
    if not suspects.any():
        return problem, quick
    slow = run(chosen.drift * ~suspects)[1]
    cheap = loss(slow) < settings.slowing_price * loss(quick)
    return run(chosen.drift * ~(suspects & (miss(slow) < miss(quick)) & cheap))


def with_departures(
    median: Predictor, chosen: Departures, errors: Floats, rough: RoughFit, settings: Settings
) -> tuple[Predictor, Filtered]:
    """The median's predictor with each quantile's departure, and their pass over its errors."""
    noise = median.noise_sd[0]
    problem, filtered = filter_departures(chosen, errors, rough, median, settings)
    law = ErrorLaw.of(
        rough.for_filtering(errors) / noise, scores(chosen.taus), filtered.mean / noise
    )
    stopped = FilterState.after(problem, filtered)
    return replace(median, departures=stopped, shared=chosen.states, law=law), filtered
