"""The median, fitted with calibrated σ and W. Other quantiles take their σ and W from it.

The asymmetric Laplace likelihood is wrong on purpose. At the median it still separates noise from
movement, but in the tails it takes noise for movement. So W is fitted at the median, and σ is not
fitted but set: to the value at which the posterior's variance is the estimator's.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from dqlm.arrays import Bools, Floats, median
from dqlm.engines import ep, serial
from dqlm.engines import filter as filtering
from dqlm.engines.filter import Filtered, Volatility, with_spread
from dqlm.engines.heteroscedasticity import SpreadSlopes, fit_slopes, inputs_of
from dqlm.engines.outliers import find_outliers, lies_among
from dqlm.engines.residuals import learning_rates, smoothed_spread, widening
from dqlm.engines.shrinkage import shrunk_system
from dqlm.engines.space import Problem
from dqlm.engines.tuning import Hyperparameters, Unknowns, least_sigma, tune, usual_W
from dqlm.scores import pinball
from dqlm.settings import Settings
from dqlm.spec.system import System

MEDIAN = np.array([0.5])
UNEVEN_SIZES = 0.1
"""The sd of the log of the noise's size, as the regressors have it, at which tuning heeds it."""
DRIFT_LIMIT = 1.0
"""The value that Nyblom's statistic passes about once in 400 for a constant coefficient."""
SPREAD_BESIDE_SIZES = 5.0
"""The gain in log likelihood that a moving spread must then bring, as it takes from the tails'
coefficients: Kass and Raftery's "very strong"."""
LONG_RUNS = 3.0
"""The long-run variance ratio of the signs past which large errors in a row are one excursion."""
_WEIGHT_SHARES = 0.7 ** np.arange(8)


@dataclass(frozen=True)
class RoughFit:
    """What a rough, untuned fit of the median shows."""

    sigma: float
    outliers: Bools
    """Tuning leaves them out."""
    early: Bools
    """Outliers so early that a filter, knowing nothing yet, would follow them."""

    def for_tuning(self, y: Floats) -> Floats:
        left_out = self.outliers | self.early
        return np.where(left_out, np.nan, y) if left_out.any() else y

    def for_smoothing(self, problem: Problem, system: System) -> Problem:
        """Student-t evolution would take an outlier for two jumps, so beside a calibrated σ it
        sees none."""
        if not system.evolution.jumps or system.scale is not None:
            return problem
        return replace(problem, y=self.for_tuning(problem.y))

    def for_filtering(self, y: Floats) -> Floats:
        return np.where(self.early, np.nan, y) if self.early.any() else y


def fit_opening_roughly(system: System, y: Floats, settings: Settings) -> RoughFit:
    """Enough for a model with nothing to tune: only its first steps can mislead the filter."""
    steps = int(np.flatnonzero(~np.isnan(y))[: 10 * system.size + 200][-1]) + 1
    found = fit_roughly(replace(system, design=system.design.head(steps)), y[:steps], settings)
    nothing = np.zeros(len(y), dtype=bool)
    return RoughFit(found.sigma, nothing, np.concatenate([found.early, nothing[steps:]]))


def rough_problem(system: System, y: Floats) -> Problem:
    """The median, at a σ and W that are usual in working units."""
    sigma = max(0.3, least_sigma(system))
    return Hyperparameters(np.array([sigma]), usual_W(system, sigma)[None]).problem(system, y, 0.5)


def _unexplained_extremes(system: System, y: Floats, settings: Settings) -> Bools:
    """Values beyond all the rest, which could lead a filter astray. Those that come with as rare an
    input, such as a holiday, are all that can show its effect."""
    extremes = find_outliers(y - median(y[y == y]), settings)
    if extremes.any() and len(F := inputs_of(system)[0]) > 1:
        for x in F.T:
            extremes &= ~find_outliers(x - median(x), settings)
    return extremes


def fit_roughly(
    system: System, y: Floats, settings: Settings, quantiles: tuple[float, ...] = ()
) -> RoughFit:
    """Outliers that one of the `quantiles` lies among are the noise's own tail."""
    seen = np.flatnonzero(~np.isnan(y))
    problem = rough_problem(system, y)
    start = np.where(_unexplained_extremes(system, y, settings), np.nan, y)
    sites = filtering.run(replace(problem, y=start[None])).sites
    (fit,) = ep.run(problem, sites, tolerance=0.1, most=20)
    residuals = (y - fit.cavity[:, 0]) / widening(2 * problem.sigma[0], fit.cavity[:, 1])
    opening = np.arange(len(y)) <= seen[min(2 * system.size + 5, len(seen) - 1)]
    size = 0.6 * median(np.abs(residuals[seen]))
    outliers = find_outliers(residuals, settings)
    early = opening & outliers
    if any(lies_among(outliers, residuals, tau, settings) for tau in quantiles):
        outliers = early
    return RoughFit(max(size, 0.01), outliers, early)


def coefficients_drift(system: System, y: Floats) -> bool:
    """Nyblom's test of static coefficients, on the signs of a rough fit's residuals."""
    problem = rough_problem(system, y)
    seen = ~np.isnan(y)
    (fit,) = ep.run(problem, filtering.run(problem).sites, tolerance=0.1, most=20)
    X = np.broadcast_to(system.design.F, (len(y), system.size))[seen][:, system.regressors]
    scores = (X - X.mean(axis=0)) * np.sign(y - fit.cavity[:, 0])[seen, None]
    sums = np.cumsum(scores - scores.mean(axis=0), axis=0)
    # The statistic's tail falls by a factor of e for each 2/π².
    limit = DRIFT_LIMIT + 2 / np.pi**2 * np.log(max(X.shape[1], 1))
    return bool(np.any((sums**2).mean(axis=0) > limit * (scores**2).sum(axis=0)))


@dataclass(frozen=True)
class Calibration:
    tuned: Hyperparameters
    """Those of highest likelihood at the median, as one lane."""
    spread: Floats
    """(T,), from both sides of each step; 1 throughout if it does not move."""
    residuals: Floats
    """Leave-one-out residuals, at the size of the noise when the spread is 1."""
    correlations: Floats = field(default_factory=lambda: np.zeros(0))
    """Their autocorrelation, from lag 1."""
    slopes: SpreadSlopes | None = None
    sizes: Floats = field(default_factory=lambda: np.ones(1))
    """(1 or T,): their size as the regressors have it, with a harmonic mean of 1."""

    @property
    def mean_absolute(self) -> float:
        """The mean absolute noise."""
        return 2 * float(self.tuned.sigma[0])

    @property
    def moving(self) -> bool:
        return bool(np.any(self.tuned.volatility.weight))

    def gain_ahead(self, steps: int) -> Floats | None:
        """What multiplies W at each step after the last, as the spread returns to its mean."""
        if not self.moving:
            return None
        volatility = self.tuned.volatility
        recent = 1 + (self.spread[-1:] - 1) / volatility.weight
        return volatility.gain(volatility.ahead(recent, steps)[:, 0])

    def sigma(self, taus: Floats) -> Floats:
        if self.slopes is None:
            return self.mean_absolute * learning_rates(self.residuals, taus)
        alike = self.residuals / self.sizes
        share = np.nanmean(np.abs(alike)) / np.nanmean(np.abs(self.residuals))
        return np.asarray(share * self.mean_absolute * learning_rates(alike, taus))


def _suited_to_tails(
    volatility: Volatility, filtered: Filtered, y: Floats, settings: Settings
) -> Volatility:
    """With a lower weight, if that clearly lowers the one-step 0.01 and 0.99 quantiles' loss.

    The median's likelihood cannot see the tails. A flood starts in a calm spell, so it is many
    times the spread, and that multiple of the large spread after it is absurd. So of the weights
    that are about as good as the best, the lowest is taken. A short series is judged at the
    quantiles that have four values beyond them.
    """
    seen = np.flatnonzero(y == y)[filtered.m.shape[1] :]  # The first predictions are the prior's.
    if not np.any(volatility.weight) or len(seen) < 8:
        return volatility
    errors = (y - filtered.mean[0])[seen]
    tail = max(0.01, 4 / len(seen))
    taus = np.array([[tail], [1 - tail]])
    losses = []
    for share in _WEIGHT_SHARES:
        spread = 1 + share * (filtered.spread[0, seen] - 1)
        width = spread * widening(volatility.mean_absolute * spread, filtered.variance[0, seen])
        losses.append(pinball(errors, width * np.quantile(errors / width, taus), taus).sum())
    is_good = np.array(losses) / settings.spread_price <= min(losses)
    if is_good[0]:
        return volatility
    return volatility._replace(weight=_WEIGHT_SHARES[is_good].min() * volatility.weight)


def calibrate_shrunk(
    system: System, y: Floats, rough: RoughFit, settings: Settings
) -> tuple[System, Calibration]:
    """With the horseshoes' variances, if there are any, that suit the median."""
    calibration = calibrate(system, y, rough, settings)
    if not system.evolution.horseshoes:
        return system, calibration

    def shrink(system: System, found: Calibration) -> System:
        tuned = replace(found.tuned, sigma=found.sigma(MEDIAN))
        problem = tuned.problem(system, rough.for_tuning(y), 0.5)
        return shrunk_system(system, replace(problem, sigma=problem.sigma * found.spread))

    system = shrink(system, calibration)
    calibration = calibrate(system, y, rough, settings)
    final = shrink(system, calibration)
    W = calibration.tuned.W + final.evolution.fixed - system.evolution.fixed
    return final, replace(calibration, tuned=replace(calibration.tuned, W=W))


def _spread_slopes(system: System, residuals: Floats) -> SpreadSlopes | None:
    """Without the shrunk regressors that move neither the median nor the noise's size."""
    slopes = fit_slopes(*inputs_of(system), residuals)
    if slopes is None or not system.evolution.horseshoes:
        return slopes
    seen = residuals[~np.isnan(residuals)]
    states = slopes.states
    error = 2.5 * np.abs(seen).mean() ** 2 / len(seen)  # A median's variance, under normal noise
    kept = np.diag(system.C0)[states] * slopes.units**2 > error
    kept |= (slopes.mean**2 > slopes.variance) | ~np.isin(states, system.evolution.shrunk)
    return slopes.select(np.flatnonzero(kept)) if kept.any() else None


def calibrate(system: System, y: Floats, rough: RoughFit, settings: Settings) -> Calibration:
    stated = system.scale if isinstance(system.scale, float) else None
    unknowns = Unknowns(system, rough.sigma, stated, spread=system.scale is None)
    found = _calibrate(unknowns, y, rough, settings)
    simpler = unknowns
    slopes = found.slopes
    if found.moving:
        slopes = _spread_slopes(system, found.residuals * found.spread)
    if slopes and (found.moving or system.evolution.has_free):
        simpler = _given_sizes(unknowns, slopes, rough.for_tuning(y), settings)
    runs = serial.variance_ratio(found.correlations, 0.5) > LONG_RUNS
    if found.moving and runs and not len(system.evolution.moving):
        simpler = replace(simpler, spread=False)  # It would weigh floods down in a fixed quantile.
    return found if simpler is unknowns else _calibrate(simpler, y, rough, settings)


def _given_sizes(
    unknowns: Unknowns, slopes: SpreadSlopes, clean: Floats, settings: Settings
) -> Unknowns:
    """Settle W, and whether the spread moves, with each step divided by its noise's size.

    Noise that grows with a regressor otherwise passes for a moving coefficient or, if the
    regressor changes slowly, for a moving spread.
    """
    system = unknowns.system
    design = unknowns.system.design
    sizes = slopes.sizes(system)
    if np.log(sizes).std() < UNEVEN_SIZES:
        return unknowns
    weighted = replace(system, design=replace(design, F=design.F / sizes[:, None]))
    settings = replace(settings, spread_evidence=max(settings.spread_evidence, SPREAD_BESIDE_SIZES))
    tuned = tune(replace(unknowns, system=weighted), clean / sizes, 0.5, settings)
    return replace(unknowns, free_W=tuned.W[0], spread=bool(np.any(tuned.volatility.weight)))


def _calibrate(unknowns: Unknowns, y: Floats, rough: RoughFit, settings: Settings) -> Calibration:
    system = unknowns.system
    clean = rough.for_tuning(y)
    tuned = tune(unknowns, clean, 0.5, settings)
    problem = tuned.problem(system, clean, 0.5)
    mean_absolute = 2 * float(tuned.sigma[0])
    filtered = filtering.run(problem, tuned.volatility)
    volatility = _suited_to_tails(tuned.volatility, filtered, rough.for_filtering(y), settings)
    if volatility is not tuned.volatility:
        filtered = filtering.run(problem, volatility)
    s = filtered.spread[0].copy()
    problem = with_spread(problem, volatility, s)
    problem = replace(problem, space=filtering.hold(problem, system.evolution.discounts))
    (fit,) = ep.run(problem, filtered.sites, tolerance=0.03, most=40)
    residuals = (clean - fit.cavity[:, 0]) / widening(mean_absolute * s, fit.cavity[:, 1])
    if np.any(volatility.weight):
        s = smoothed_spread(residuals / mean_absolute, s, volatility, settings)
    residuals = residuals / s
    sizes = np.ones(1)
    if slopes := _spread_slopes(system, residuals):
        # Where the noise is large, a residual owes less to the path's error and is less wild.
        sizes = slopes.sizes(system)
        width = s * widening(mean_absolute * s * sizes, fit.cavity[:, 1])
        residuals = (y - fit.cavity[:, 0]) / width
        residuals[rough.early | rough.outliers & find_outliers(residuals / sizes, settings)] = (
            np.nan
        )
        slopes = _spread_slopes(system, residuals) or slopes
        sizes = slopes.sizes(system)
        sizes *= np.mean(1 / sizes[~np.isnan(residuals)])
    correlations = serial.autocorrelation(residuals / sizes)
    tuned = replace(tuned, volatility=volatility)
    return Calibration(tuned, s, residuals, correlations, slopes, sizes)
