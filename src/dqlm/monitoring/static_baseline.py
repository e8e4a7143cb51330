"""The usual range: where a series lies at each time of year, whatever it did the step before.

A model that follows a wandering series also follows an epidemic that grows smoothly. This is a
second baseline that does not: the model's level, slope, seasons and regressors with fixed
coefficients. Its errors come in long runs, so it carries their correlation, which says how little
a history of them proves and how often they pass a threshold.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, stdtrit

from dqlm import pareto, settings
from dqlm.arrays import Floats, median
from dqlm.engines.outliers import outlier_size
from dqlm.forecasting.closest import Choice
from dqlm.kernels.static_baseline import Wandering, follow
from dqlm.kernels.steps import Belief
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Compiled
from dqlm.spec.components import Autoregressive, Regression, Seasonal, Trend
from dqlm.spec.holidays import Holidays
from dqlm.spec.interventions import Intervention, effect_prior
from dqlm.spec.profile import Profile
from dqlm.spec.response import Scaling, prepare
from dqlm.spec.terms import Component, block_of
from dqlm.spec.transforms import resolve
from dqlm.storage.schema import register

_WANDERS = 0.3
"""The errors' correlation from one step to the next, below which one baseline is enough."""
_MOST_CORRELATED = 0.98
_LAGS = 5
_LEAST_STEPS, _MOST_STEPS = 24, 50_000
_FEW_HARMONICS, _MOST_HARMONICS = 2, 24
_FAR = 2.5
_LIFETIMES = 4
"""The level may drift by one standard deviation in this many times the history's length."""
_VAGUE = 1e4
_CLEAR_SLOPE = 2.0
"""Standard errors at which the range gets a slope that its model lacks."""


@dataclass(frozen=True)
class Regressors:
    slope: float
    """1 over the steps that were fitted, or 0 for no slope."""
    frequencies: Floats
    effects: tuple[Component, ...]

    def at(self, window: Window, first: int) -> Floats:
        """The window's rows. `first` counts the steps before it, as a calendar may be cut."""
        steps = first + np.arange(window.stop - window.start)[:, None]
        angles = 2 * np.pi * self.frequencies * steps
        columns = [np.ones((1, 1)), np.cos(angles), np.sin(angles[:, self.frequencies < 0.5])]
        columns += [block_of(effect, window).F for effect in self.effects]
        columns += [self.slope * steps] * bool(self.slope)
        return np.hstack([np.broadcast_to(x, (len(steps), x.shape[1])) for x in columns])

    def prior(self, window: Window, vague: Floats, unit: float) -> tuple[Floats, Floats]:
        """Each coefficient's mean and variance: vague, but for effects that are stated."""
        means, variances = np.zeros(len(vague)), vague.copy()
        stop = len(vague) - bool(self.slope)
        for effect in reversed(self.effects):
            stop -= block_of(effect, window).size
            if isinstance(effect, Intervention) and (stated := effect_prior(effect)):
                means[stop] = np.ravel(stated.mean)[0] / unit
                variances[stop] = np.ravel(stated.variance)[0] / unit**2
        return means, variances


@dataclass(frozen=True)
class StaticBaseline:
    scaling: Scaling
    """To units in which the errors have variance 1."""
    regressors: Regressors
    correlation: float
    share: float
    """The correlated part of the errors' variance."""
    drift: float
    m: Floats
    C: Floats
    steps: int
    run: int = 0
    """How many far values have come in a row. Negative, if they are low."""

    def advance(
        self, window: Window, continuous: Floats, hold: int, far: float = _FAR
    ) -> tuple["StaticBaseline", Floats]:
        """Also return each step's mean and variance, (steps, 2), from before its value."""
        X = self.regressors.at(window, self.steps)
        X = np.hstack([X, X[:, :1]])
        y = self.scaling.scale(continuous)
        belief = Belief(self.m.copy(), self.C.copy())
        moments = np.empty((len(y), 2))
        errors = Wandering(self.correlation, self.share, self.drift)
        run = follow(X, y, errors, far, hold, self.run, belief, np.empty(len(self.m)), moments)
        return replace(self, m=belief.m, C=belief.C, steps=self.steps + len(y), run=run), moments

    @property
    def has_clear_slope(self) -> bool:
        """The slope is the last coefficient, before the autoregression."""
        return bool(self.m[-2] ** 2 > _CLEAR_SLOPE**2 * self.C[-2, -2])


register(
    "fixed-baseline",
    StaticBaseline,
    "scaling regressors correlation correlated_share=share drift mean=m covariance=C steps "
    "far_run=run",
)
register("fixed-regressors", Regressors, "slope frequencies effects")


@dataclass(frozen=True)
class History:
    """A usual range just fitted, with its errors over the history."""

    usual: StaticBaseline
    errors: Floats
    """On the last steps, NaN where one is missing."""

    def limit(self, z: float) -> float:
        """The error at a normal score: a Student-t's, or the history's own if that is further."""
        share = self.usual.share
        square = self.usual.correlation**2
        errors = self.errors[~np.isnan(self.errors)]
        df = max(len(errors) / (1 + 2 * share**2 * square / (1 - square)), 3.0)
        side = math.copysign(1, z)
        chance = float(ndtr(-abs(z)))
        own = pareto.top_quantiles(side * errors, np.array([chance]))[0]
        return float(side * max(-stdtrit(df, chance), own))


def _regressors(compiled: Compiled, choice: Choice | None, seen: int) -> Regressors | None:
    """None if a part has no fixed form, or a season has not come round twice."""
    layout = compiled.system.layout
    slope = 0.0
    effects = []
    # A wandering level can hide a season from the automatic model, so all that it tried are kept.
    tried = (
        [period for period in choice.periods if seen >= 2 * math.floor(period)] if choice else []
    )
    seasons = {period: min(int(period // 2), _FEW_HARMONICS) for period in tried}
    for part in layout.parts:
        component = part.component
        if isinstance(component, Trend):
            slope = (component.order > 1 and component.damping == 1) / len(compiled.series)
        elif isinstance(component, Seasonal) and seen >= 2 * math.floor(component.period):
            seasons[component.period] = min((part.block.size + 1) // 2, _MOST_HARMONICS)
        elif isinstance(component, Regression | Intervention | Profile | Holidays):
            effects.append(component)
        elif not isinstance(component, Autoregressive):
            return None
    frequencies = [(n + 1) / period for period, count in seasons.items() for n in range(count)]
    return None if layout.shocks else Regressors(slope, np.array(frequencies), tuple(effects))


def _errors(X: Floats, y: Floats) -> tuple[Floats, Floats, int]:
    """y with its outliers cut back, its least-squares errors, and how many terms were fitted."""
    errors = y - X @ np.linalg.lstsq(X, y, rcond=1e-9)[0]
    centre = median(errors)
    reach = outlier_size(np.abs(errors - centre), settings.DEFAULT)
    y = y - errors + np.clip(errors, centre - reach, centre + reach)
    coefficients, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-9)
    return y, y - X @ coefficients, int(rank)


def _memory(errors: Floats) -> tuple[float, float] | None:
    """The autoregression's correlation and share, from errors that are NaN where missing."""
    products = [errors[lag:] * errors[: len(errors) - lag] for lag in range(_LAGS + 2)]
    counts = np.array([np.count_nonzero(each == each) for each in products])
    variance, *lagged = (np.array([*map(np.nansum, products)]) / np.maximum(counts, 1)).tolist()
    if not lagged[0] > variance * max(_WANDERS, 3 / math.sqrt(max(counts[1], 1))):
        return None
    first = lagged[0] / variance
    decay = sum(lagged[1:]) / max(sum(lagged[:-1]), lagged[0])
    correlation = min(max(decay, first), _MOST_CORRELATED)
    return round(correlation, 2), round(min(first / correlation, _MOST_CORRELATED), 2)


def fit_baseline(compiled: Compiled, choice: Choice | None, always: bool) -> History | None:
    """None if the series is too short, or, unless `always`, if its errors have no memory."""
    response = compiled.response
    window = compiled.system.window
    window = window.part(max(window.stop - _MOST_STEPS, 0))
    y = response.values[window.start :]
    count = int((y == y).sum())
    regressors = _regressors(compiled, choice, count) if count >= _LEAST_STEPS else None
    if regressors is None:
        return None
    if not regressors.slope:
        sloping = _fit(replace(regressors, slope=1 / len(y)), window, y, response.scaling, True)
        if sloping is not None and sloping.usual.has_clear_slope:
            regressors = sloping.usual.regressors
    scaling = response.scaling
    if regressors.slope and choice:
        # A model leans to no transform, but a slope is carried far, so it takes the likeliest.
        values = (response.observed, response.continuous)
        transform = resolve(choice.transform)
        left_out = np.isnan(response.values)
        scaling = prepare(
            compiled.series, response.support, transform, values, left_out, True
        ).scaling
        y = scaling.scale(np.where(y == y, response.continuous[window.start :], np.nan))
    return _fit(regressors, window, y, scaling, always)


def _fit(
    regressors: Regressors, window: Window, y: Floats, scaling: Scaling, always: bool
) -> History | None:
    X = regressors.at(window, 0)
    seen = y == y
    sizes = np.abs(X[seen]).max(axis=0)
    sizes[sizes == 0] = 1.0
    y, errors = y.copy(), y.copy()
    y[seen], errors[seen], rank = _errors(X[seen] / sizes, y[seen])
    if (memory := _memory(errors)) is None and not always:
        return None
    correlation, share = memory or (0.0, 0.5)
    # Each fitted term soaks up as much of the variance as the errors have at its frequency.
    frequencies = np.r_[regressors.frequencies.repeat(2), np.zeros(rank)][:rank]
    gains = (1 - correlation**2) / np.abs(1 - correlation * np.exp(2j * np.pi * frequencies)) ** 2
    left = max(1 - (1 - share + share * gains).sum() / seen.sum(), 0.25)
    sd = math.sqrt(float(np.mean(errors[seen] ** 2)) / left)
    if sd < 1e-6:  # The fit is exact, and the errors are rounding.
        return None
    own = replace(scaling, unit=scaling.unit * sd)
    vague = _VAGUE * (1 + np.nanmax(np.abs(y)) / sd)
    m, variances = regressors.prior(window, vague / sizes**2, own.unit)
    m, C = np.append(m, 0.0), np.diag(np.append(variances, share))
    usual = StaticBaseline(own, regressors, correlation, share, 1 / (_LIFETIMES * len(y)), m, C, 0)
    return History(usual.advance(window, scaling.unscale(y), 0, math.inf)[0], errors / sd)
