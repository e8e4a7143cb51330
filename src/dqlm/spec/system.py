"""A model compiled against one series: F, G, W, m0 and C0 in working units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dqlm.arrays import Floats, Ints, median, thinned
from dqlm.errors import InputError
from dqlm.kernels.extended_laplace import ExtendedLaplace
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.kernels.likelihood import Likelihood
from dqlm.spec.blocks import Extent, Window
from dqlm.spec.components import Regression, Seasonal, is_shrunk
from dqlm.spec.evolution import EvolutionSpec, classify_evolution
from dqlm.spec.interventions import Intervention, Shock, effect_prior
from dqlm.spec.layout import Design, Layout, lay_out, shock_variance
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.priors import DiscountedScale, InverseGamma, Normal, Scale
from dqlm.spec.response import Response
from dqlm.spec.terms import Term, vague_sd

_CEILING = 30.0
"""Above what G makes of a vague prior in the first steps, so that there a discount is exact."""


@dataclass(frozen=True)
class ScalePrior:
    """σ_0 ~ InverseGamma(shape, scale), then discounted. A discount of 1 keeps σ constant."""

    shape: float
    scale: float
    discount: float = 1.0


_VAGUE_SCALE = ScalePrior(0.001, 0.0001)
"""The extended likelihood is meant to fit the noise, so its σ is learned and not calibrated."""


@dataclass(frozen=True)
class System:
    layout: Layout
    window: Window
    design: Design
    m0: Floats
    C0: Floats
    evolution: EvolutionSpec
    scale: float | ScalePrior | None
    ceiling: Floats
    """For each state, a variance so vague that a discount has nothing left to forget."""
    stated_initial: bool = False
    extended: bool = False
    """Whether the likelihood is the extended asymmetric Laplace."""

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def regressors(self) -> Ints:
        """The states that are a Regression's coefficients, and are not known."""
        found = np.zeros(self.size, dtype=bool)
        for part in self.layout.parts:
            found[part.states] = isinstance(part.component, Regression)
        return np.flatnonzero(found & (np.diag(self.C0) > 0))

    @property
    def levels(self) -> Ints:
        """The trend's level, if there is one."""
        return np.array([self.layout.trend.states.start] if self.layout.trend else [], np.int64)

    @property
    def calibrated_level(self) -> int | None:
        """The trend's level, if its W is calibrated. A stated W means what it says."""
        free = (v.states for v in self.evolution.variances if not v.half_cauchy)
        return next((int(n) for states in free for n in self.levels if n in states), None)

    @cached_property
    def has_constant(self) -> bool:
        """Whether some states together can raise the whole path by one amount."""
        if self.layout.trend is not None:
            return True
        rows, columns, values = self.design.G
        F = self.design.F
        F = np.delete(F, columns[(values != (rows == columns)).any(axis=0)], axis=1)
        F = F / np.maximum(np.abs(F).max(axis=0), 1e-300)
        return np.allclose(F @ np.linalg.lstsq(F, np.ones(len(F)), rcond=None)[0], 1)

    @property
    def scale_prior(self) -> ScalePrior | None:
        return self.scale if isinstance(self.scale, ScalePrior) else None

    def likelihood(self, taus: Floats, skewness: Floats | None = None) -> Likelihood:
        """With a lane for each quantile. Every engine gets its likelihood from here.

        Rough fits and calibration give no skewness, and so get the AL.
        """
        if skewness is None:
            return AsymmetricLaplace(taus)
        from dqlm.distributions import ExAL  # SciPy is slow to import.

        return ExtendedLaplace(taus, skewness, *ExAL.gamma_range(taus))


def _range(values: Floats) -> float:
    """The range without its extremes, so that one outlier does not move it."""
    ordered = np.sort(values)
    trim = max(len(values) // 50, 1) if len(values) > 3 else 0
    return float(ordered[-1 - trim] - ordered[trim])


def measure(y: Floats, period: float) -> Extent:
    seen = np.flatnonzero(~np.isnan(y))
    values = y[seen]
    count = int(min(max(period, 10), len(values)))
    changes = np.sort(np.abs(np.append(thinned(values[1:]) - thinned(values[:-1]), 0.0)))
    step = max(changes[max(min(int(0.8 * len(changes)), len(changes) - 3), 0)], 1.0)
    swing = max(_range(values[:count]), step)
    span = max(_range(thinned(values)), swing)
    # After a long opening gap, the state has had time to start anywhere.
    swing = min(swing + step * seen[0], span)
    return Extent(int(seen[count - 1]) + 1, median(values[:count]), swing, step, span)


def _reaching(extent: Extent, y: Floats, steps: Ints) -> Extent:
    """The span leaves out the extremes, which may be just what an event at these steps did."""
    near = y[np.clip(steps[:, None] + np.arange(-2, 3), 0, len(y) - 1)]
    jump = np.fmax.reduce(near, axis=1) - np.fmin.reduce(near, axis=1)
    return replace(extent, span=float(np.fmax.reduce(jump, initial=extent.span)))


def _largest_changes(F: Floats) -> Ints:
    """The step at which each input changes most, if it changes."""
    changes = np.abs(np.diff(F, axis=0, prepend=F[:1]))
    return changes.argmax(axis=0)[changes.any(axis=0)]


def _state(prior: Normal, size: int, whose: str, unit: float) -> tuple[Floats, Floats]:
    mean, variance = np.asarray(prior.mean), np.asarray(prior.variance)
    if mean.shape not in ((), (size,)) or variance.shape[:1] not in ((), (size,)):
        raise InputError(f"The initial Normal of {whose} must have size 1 or {size}.")
    matrix = variance if variance.ndim == 2 else np.diag(np.broadcast_to(variance, size))
    return np.broadcast_to(mean, size) / unit, matrix / unit**2


def _initial(
    layout: Layout, vague: Floats, extent: Extent, stated: Normal | None, response: Response
) -> tuple[Floats, Floats]:
    m0, C0 = np.zeros(layout.size), np.diag(vague)
    if stated is not None:
        m0, C0 = _state(stated, layout.size, "the model", response.unit)
    lift = np.zeros(layout.size)  # What each state adds to the opening values
    shrunk = np.zeros(layout.size, dtype=bool)
    for part in layout.parts:
        own = part.component.initial
        if is_shrunk(part.component):  # Vague, until an engine puts the horseshoe in its place
            own = Normal(0, vague[part.states] * response.unit**2)
            shrunk[part.states] = True
        if isinstance(part.component, Intervention):
            own = effect_prior(part.component)
        if own is not None:
            C0[part.states], C0[:, part.states] = 0, 0
            m0[part.states], C0[part.states, part.states] = _state(
                own, part.block.size, part.name, response.unit
            )
        if isinstance(part.component, Regression | Intervention):
            lift[part.states] = np.median(part.block.F[: extent.opening], axis=0)
    if layout.trend is None:
        return m0, C0
    level = layout.trend.states.start
    if stated is not None or layout.trend.component.initial is not None:
        m0[level] -= response.origin / response.unit
        return m0, C0
    # The data locate the level plus the opening regression effects, not the level alone.
    m0[level] = extent.level - lift @ m0
    C0[level, level] += (lift**2 * vague) @ shrunk  # The sampler needs those independent of it.
    lift[shrunk] = 0
    shared = C0 @ lift
    C0[level] -= shared
    C0[:, level] -= shared
    C0[level, level] += lift @ shared
    return m0, C0


def _scale(stated: Scale | None, unit: float) -> float | ScalePrior | None:
    if isinstance(stated, InverseGamma):
        return ScalePrior(stated.shape, stated.scale / unit)
    if isinstance(stated, DiscountedScale):
        first = stated.initial or InverseGamma(0.5, 0.25 * unit)
        return ScalePrior(first.shape, first.scale / unit, stated.factor)
    return None if stated is None else stated / unit


def compile_system(
    terms: list[Term], stated: ModelSpec, window: Window, response: Response
) -> System:
    layout = lay_out(terms, window)
    extended = stated.likelihood == "exal"
    period = max((term.period for term in terms if isinstance(term, Seasonal)), default=0)
    extent = measure(response.values, period)
    if layout.trend is None:  # The other components must then reach the data's level.
        reach = extent.span + abs(extent.level)
        extent = replace(extent, swing=reach, span=reach)
    y = response.values
    sds = []
    for part in layout.parts:
        own = _reaching(extent, y, _largest_changes(part.block.F))
        sds.append(vague_sd(part.component, part.block, window, own))
    vague = np.concatenate(sds)
    m0, C0 = _initial(layout, vague**2, extent, stated.initial, response)
    if layout.trend is not None:
        dates = [window.calendar.position(term.at) for term in terms if isinstance(term, Shock)]
        vague[layout.trend.states.start] = 3 * _reaching(extent, y, np.array(dates, np.int64)).span
    shocks = [
        (window.calendar.position(term.at), shock_variance(term, layout, vague**2, response.unit))
        for term in terms
        if isinstance(term, Shock)
    ]
    layout = replace(layout, shocks=tuple(shocks))
    return System(
        layout,
        window,
        layout.design(window, [part.block for part in layout.parts]),
        m0,
        C0,
        classify_evolution(layout, stated.evolution, stated.evolution_df, response.unit),
        _scale(stated.scale, response.unit) or (_VAGUE_SCALE if extended else None),
        _CEILING * np.maximum(np.diag(C0), np.where(vague > 0, vague, 3 * extent.span) ** 2),
        any([stated.initial, *(part.component.initial for part in layout.parts)]),
        extended,
    )
