"""What is settled about a batch once in a while, and then held: its wrappers' settings."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import Batch, known_mean, last_seen
from dqlm.forecasting.evidence import Traits
from dqlm.forecasting.experts.ensemble import Ensemble
from dqlm.forecasting.experts.protocol import Working
from dqlm.forecasting.seasons import (
    Season,
    calendar_periods,
    find_periods,
    plain_seasons,
    recent_profile,
    seasons_of,
)
from dqlm.forecasting.wrappers import events, indicators, running_total
from dqlm.forecasting.wrappers.basis import (
    Basis,
    find_basis,
    follow_day_counts,
    has_dates,
    with_dates,
)
from dqlm.forecasting.wrappers.censoring import Bounds, drawn
from dqlm.forecasting.wrappers.closures import closed_steps, find_closures
from dqlm.forecasting.wrappers.effects import Applied, Effects, Parent
from dqlm.forecasting.wrappers.scale import Scale, ScalePrior, power_evidence
from dqlm.forecasting.wrappers.wild_values import limits_of, tamed
from dqlm.series.clock import Clock
from dqlm.spec.automatic import Automatic
from dqlm.spec.blocks import Window
from dqlm.spec.components import Seasonal
from dqlm.spec.profile import Profile

SPAN = 4_096
"""The steps that the experts look back over, unless a season needs more."""
_ROUNDS = 3
"""Of drawing the censored values, and fitting the effects to them."""
_SETTLED = 0.15
"""They end once the effects move by less than this, in mean absolute errors."""


class Shape(NamedTuple):
    """What series must have in common to be forecast as one batch."""

    periods: tuple[float, ...] = ()
    is_total: bool = False
    closed: tuple[int, ...] = ()
    """The slots of the week at which the series is always zero."""
    has_day_counts: bool = False
    borrowed: tuple[float, ...] = ()
    """Those of a panel's periods that the series has not yet been through."""

    @property
    def span(self) -> int:
        return max(SPAN, round(3 * max(self.periods, default=0)))

    def seasons(self, window: Window) -> tuple[Season, ...]:
        return seasons_of(self.periods, window)


class Common(NamedTuple):
    """What a panel settles for its series."""

    periods: tuple[float, ...]
    scale: ScalePrior
    basis: Basis
    effects: Parent | None
    closed: tuple[int, ...] = ()
    """The slots of the week at which most of them are closed."""


def _as_seen(batch: Batch, shape: Shape) -> Floats:
    """The values less stated effects, as increments if they are totals, and NaN while closed."""
    steps = batch.y.shape[1]
    y = events.shifted(batch, batch.y, -events.stated_effects(batch)[:steps])
    y = running_total.increments(y) if shape.is_total else y
    return np.where(closed_steps(shape.closed, batch.window)[:steps], np.nan, y)


def entering(batch: Batch, shape: Shape) -> Floats:
    """Those of them that are more than a bound."""
    return np.where(batch.sides, np.nan, _as_seen(batch, shape))


def bounds_of(batch: Batch, shape: Shape, scale: Scale) -> Bounds:
    y = _as_seen(batch, shape)
    sides = batch.sides * (y == y)
    edges = np.where((y <= 0) & ~batch.is_signed, -np.inf, y - sides * batch.is_discrete / 2)
    return Bounds(sides, scale.forward(y), np.where(np.isinf(edges), edges, scale.forward(edges)))


def is_open_to_seasons(batch: Batch) -> bool:
    return not any(isinstance(term, Automatic) and term.periods is not None for term in batch.terms)


def offered_periods(batch: Batch) -> tuple[float, ...]:
    """The calendar's, or those that are stated, once they have come round."""
    periods: list[float] = []
    if is_open_to_seasons(batch):
        periods += calendar_periods(batch.window.calendar)
    for term in batch.terms:
        periods += [term.period] if isinstance(term, Seasonal | Profile) else []
        periods += term.periods or () if isinstance(term, Automatic) else ()  # type: ignore[arg-type]
    seasons = {round(period): Season.of(period, batch.window) for period in periods}.values()
    steps = batch.y.shape[1]
    return tuple(sorted(each.period for each in seasons if each.previous[steps - 1] > 0))


def found_periods(batch: Batch, y: Floats, known: tuple[float, ...]) -> list[tuple[float, ...]]:
    """For each row of y: the known periods, and then any other that it shows."""
    if not is_open_to_seasons(batch):
        return [known] * len(y)
    lags = [Season.of(period, batch.window).lag(y.shape[1]) for period in known]
    return [known + (found,) * bool(found) for found in find_periods(y, lags).tolist()]


def shapes_of(batch: Batch, common: Common | None = None) -> list[Shape]:
    y = entering(batch, Shape())
    window = batch.window
    clock = Clock.of(batch.window.calendar)
    # A stated transform says how the series itself grows.
    are_totals = running_total.are_running_totals(y) & (batch.transform is None)
    y = np.where(are_totals[:, None], running_total.increments(y), y)
    closures: list[tuple[int, ...]] = [()] * len(y)
    usual = common.closed if common else ()
    if clock is not None:
        slots = clock.slots(window.calendar, window.start, window.stop)
        for n in np.flatnonzero((y == 0).any(axis=1) | bool(usual)):
            closures[n] = find_closures(y[n] == 0, y[n] == y[n], clock, slots, usual)
    periods = found_periods(batch, y, offered_periods(batch) if common is None else common.periods)
    counted = [False] * len(y) if common else follow_day_counts(y, window)
    ages = y.shape[1] - np.isnan(y).argmin(axis=1)
    borrowed = [tuple(p for p in common.periods if age < p) if common else () for age in ages]
    return [*map(Shape, periods, are_totals.tolist(), closures, counted, borrowed)]


def alike(batch: Batch, common: Common | None, tuned: int) -> Iterator[tuple[Shape, Ints]]:
    """The rows that have each shape, and whose last values are at the same step."""
    groups: dict[Shape, list[int]] = {}
    for n, shape in enumerate(shapes_of(batch.steps(0, tuned), common)):
        groups.setdefault(shape, []).append(n)
    for shape, members in groups.items():
        rows = np.array(members)
        own = batch.rows(rows)
        ends = last_seen(own.y)[:, -1] * own.y.shape[1] + last_seen(entering(own, shape))[:, -1]
        # Whether a censored last value counts is not known yet, so its series goes alone.
        is_open = last_seen(np.where(own.sides, 0.0, np.nan))[:, -1] > ends % own.y.shape[1]
        ends = np.where(is_open, -1 - np.arange(len(ends)), ends)
        yield from ((shape, rows[ends == end]) for end in np.unique(ends))


@dataclass(frozen=True, eq=False)
class Tuning:
    shape: Shape
    scale: Scale
    powers: Floats
    """(series, powers): the evidence for each transform."""
    traits: Traits
    effects: list[Effects]
    """One for each series, or none."""
    limits: Floats
    least: Floats
    """(series, 1): in a series with zeros, a quantile below this is one."""
    indicators: dict[str, Scale]


def fit_scale(
    batch: Batch, y: Floats, lag: int, prior: ScalePrior | None
) -> tuple[Scale, Floats, Traits]:
    is_signed = batch.is_signed | (y < 0).any(axis=1, keepdims=True)
    least = np.where(batch.is_discrete, 0.5, 0.0)
    powers = power_evidence(np.where(is_signed, 1.0, tamed(y, limits_of(y))), least, lag)
    powers[is_signed[:, 0], 1:] = -1e3
    scale = Scale.of(y, least, powers, is_signed, batch.transform, prior)
    if prior is not None and prior.is_signed:
        relative = np.ones(scale.unit.shape)
    else:
        relative = np.where(is_signed, 1.0 if prior is None else 1 / prior.unit, 1 / scale.unit)
    floor = np.where(is_signed, -np.inf, scale.forward(0 * scale.size))
    traits = scale.power, floor, relative, batch.is_discrete * scale.slope(scale.size)
    return scale, powers, Traits(*(each[:, 0] for each in traits))


def fit_effects(
    batch: Batch, shape: Shape, bases: list[Basis], scale: Scale, parents: list[Parent | None]
) -> tuple[list[Effects], Floats]:
    """Each series' effects, and the series in working units without them."""
    y = entering(batch, shape)
    seasons = shape.seasons(batch.window)
    # A stated size is in the data's units at their latest level, or in the stated transform's.
    level = np.take_along_axis(y, last_seen(y)[:, -1:], 1)
    stated = np.ones(1)
    if batch.transform is not None:
        level = scale.size - scale.shift
        stated = np.exp(batch.transform.log_slope(level))
    z = scale.forward(y)
    units = (scale.slope(level) / stated)[:, 0]
    fits = dict[int, Effects]()
    totals = np.zeros(z.shape)

    def fit(rows: Iterable[int]) -> None:
        for n in rows:
            fits[n] = Effects.fit(bases[n], batch.windows[n], z[n], seasons, units[n], parents[n])
            totals[n] = Applied(fits[n], batch.windows[n]).total

    def one_step(left: Floats) -> Floats:
        return Ensemble(Working(left, seasons, left.shape[1])).one_step()

    fit(range(len(z)))
    cut = np.flatnonzero(batch.sides.any(axis=1))
    for _ in range(_ROUNDS):
        if len(cut):
            bounds = bounds_of(batch, shape, scale).less(totals)
            before = totals.copy()
            left = Bounds(*(each[cut] for each in bounds))
            z[cut] = drawn(z[cut] - totals[cut], left, one_step, z.shape[1]) + totals[cut]
            fit(cut)
            moves = (totals - before)[cut].std(axis=1)
            cut = cut[moves > [_SETTLED * fits[n].noise for n in cut.tolist()]]
    return [*fits.values()], np.where(batch.sides, np.nan, z - totals)


def learn_basis(batch: Batch, shape: Shape, z: Floats, mean: Floats) -> Basis:
    """Dates are learned from `mean`, which stands for all the batch's series."""
    window = batch.window
    basis = find_basis(batch.terms, batch.windows, z, shape.is_total, is_open_to_seasons(batch))
    basis = replace(basis, has_day_counts=shape.has_day_counts)
    if not (has_dates(window) or batch.indicators):
        return basis
    left = mean
    if basis:
        columns = {
            name: np.mean([w.columns[name] for w in batch.windows], 0) for name in window.columns
        }
        typical = (
            window if len(z) == 1 or basis.has_categories else replace(window, columns=columns)
        )
        effects = Effects.fit(basis, typical, mean, shape.seasons(window), 1.0)
        left = mean - Applied(effects, typical).total
    if batch.indicators:  # The other effects and the seasons would hide them.
        rest = z - np.nan_to_num(mean - left)
        for season in plain_seasons(shape.seasons(window)):
            rest = rest - recent_profile(season, known_mean(rest.T)[:, 0])
        lags = {name: indicators.find_lags(batch.column(name), rest) for name in batch.indicators}
        basis = replace(basis, lags=tuple((name, lag) for name in lags for lag in lags[name]))
    return with_dates(basis, window, mean, left) if has_dates(window) else basis


def tune(batch: Batch, shape: Shape, common: Common | None = None) -> Tuning:
    """The batch has no steps ahead."""
    y = entering(batch, shape)
    seasons = shape.seasons(batch.window)
    lag = seasons[0].lag(y.shape[1]) if seasons else 1
    scale, powers, traits = fit_scale(batch, y, lag, common and common.scale)
    scales = indicators.scales_of(batch, y, scale.power)
    batch = indicators.rescaled(batch, scales)
    z = scale.forward(y)
    effects = list[Effects]()
    if common is not None:
        bases = [replace(common.basis, is_total=shape.is_total)] * len(z)
    elif (
        len(batch.terms) > 1 or batch.indicators or shape.has_day_counts or has_dates(batch.window)
    ):
        bases = [
            learn_basis(batch.rows(np.array([n])), shape, own[None], own) for n, own in enumerate(z)
        ]
    else:
        bases = []
    if any(bases):
        parent = common and common.effects
        parents = [parent and parent.scaled(each) for each in traits.relative]
        effects, z = fit_effects(batch, shape, bases, scale, parents)
    smallest = np.where(y > 0, y, np.inf).min(axis=1, keepdims=True)
    least = np.minimum(smallest / 2, scale.size / 50) * (np.fmin.reduce(y, axis=1) == 0)[:, None]
    limits = limits_of(z[:, -shape.span :])
    return Tuning(shape, scale, powers, traits, effects, limits, least, scales)
