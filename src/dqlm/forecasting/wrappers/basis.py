"""What is known in advance, as columns: regressors, events, holidays and the calendar.

A regressor's effect is linear between knots, in the regressor and in its recent means. Which
columns there are is settled on a sample of series, so that a panel's have the same ones.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import known_mean
from dqlm.forecasting.wrappers import dates
from dqlm.forecasting.wrappers.indicators import lagged
from dqlm.series.calendar import ticks_at
from dqlm.series.clock import Clock, local_ticks
from dqlm.series.grid import DAY, first_day_of, month_of, weekday_of
from dqlm.series.profiles import estimate_profile, moving_mean
from dqlm.spec.blocks import Window
from dqlm.spec.components import Regression, Transfer
from dqlm.spec.custom import Custom
from dqlm.spec.encoding import EncodedRegression, category_columns, encode, encoded_window
from dqlm.spec.holidays import Holidays, first_days, seen_in
from dqlm.spec.interventions import Intervention, Shock, effect_prior
from dqlm.spec.layout import part_names
from dqlm.spec.terms import Term, block_of

_KNOTS = np.array([0.25, 0.5, 0.75])
_MOST_CURVED, _VALUES_A_CURVE = 12, 30
"""So many regressors get a curve, if each has so many values. The rest have a linear effect."""
_HARMONICS = 4
_LEAST_YEARS = 1.5
"""In less, a year cannot be told from a wandering level."""
_LEAST_DAYS = 60
"""No date comes round more than twice in fewer."""
_SIGNIFICANT = 4.0


class Column(NamedTuple):
    part: str
    """What `Forecast.components` counts it towards."""
    group: str
    """The columns of a group are found to matter, or not, together."""
    values: Floats
    is_regressor: bool = False
    variance: float | None = None
    """That of its coefficient, if that is stated."""
    lag: int = 0
    """By which it follows a leading indicator."""


class Curve(NamedTuple):
    """The larger of `knot` and a regressor's mean over `width` steps."""

    name: str
    width: int
    knot: float


@dataclass(frozen=True)
class Basis:
    terms: tuple[Term, ...] = ()
    """With formulas encoded, and holidays bound to those that were seen."""
    is_total: bool = False
    """The series is the increments of a total, on which events act."""
    curves: tuple[Curve, ...] = ()
    is_yearly: bool = False
    has_day_counts: bool = False
    rules: tuple[int, ...] = ()
    reaches: tuple[tuple[int, str, int, int], ...] = ()
    """A `Holidays` term's place, a holiday's name, and the days before and after it."""
    lags: tuple[tuple[str, int], ...] = ()
    """Of the leading indicators."""

    def __bool__(self) -> bool:
        return bool(self.terms or self.is_yearly or self.has_day_counts or self.rules or self.lags)

    @property
    def has_categories(self) -> bool:
        return any(isinstance(t, EncodedRegression) and t.encoding.levels for t in self.terms)

    def columns(self, window: Window) -> list[Column]:
        found = [
            Column(name, f"{name} lag {lag}", lagged(window.columns[name], lag), lag=lag)
            for name, lag in self.lags
        ]
        window, clock = encoded_window(self.terms, window, {}), Clock.of(window.calendar)
        names = part_names(self.terms)
        found += [
            c for pair in zip(self.terms, names, strict=True) for c in self._of(*pair, window)
        ]
        means = {c[:2]: moving_mean(window.columns[c.name], c.width - 1) for c in self.curves}
        for name, width, knot in self.curves:
            values = np.maximum(means[name, width], knot)
            found.append(Column(name, f"{name} {width > 1} {knot > -np.inf}", values))
        if self.has_day_counts:
            found += [Column("dates", f"days {n}", x) for n, x in enumerate(_day_counts(window))]
        if clock is None:
            return found
        time = local_ticks(window.calendar, window.start, window.stop) / DAY
        for n in range(1, _HARMONICS * self.is_yearly + 1):
            angles = 2 * np.pi * n / 365.25 * time
            part = f"seasonal_{clock.per_year:g}"
            found += [Column(part, f"year {n > 1}", wave(angles)) for wave in (np.cos, np.sin)]
        days = _days(window)
        picked = dates.indicators(np.array(self.rules, np.int64), days)
        found += [Column("dates", f"date {n}", x) for n, x in enumerate(picked.T)]
        for n, name, before, after in self.reaches:
            starts = first_days(self.terms[n], days).get(name, days[:0])  # type: ignore[arg-type]
            near = np.isin(days, starts[:, None] + np.arange(-before, after + 1))
            found.append(Column(names[n], f"reach {name}", near.astype(np.float64)))
        return found

    def _of(self, term: Term, name: str, window: Window) -> Iterator[Column]:
        if isinstance(term, Regression):
            for column, x in zip(term.columns, block_of(term, window).F.T, strict=True):
                yield Column(column, re.sub(r"\[.*?\]", "", column), x, is_regressor=True)
        elif isinstance(term, Holidays):
            block = block_of(term, window)
            yield from (Column(name, key, block.F[:, n]) for key, n in block.coefficients.items())
            # A holiday that is seldom seen borrows from the others.
            own = [n for key, n in block.coefficients.items() if not re.search(r" [+-]\d+$", key)]
            yield Column(name, f"any of {name}", (any_holiday := block.F[:, own].sum(axis=1)))
            if Clock.of(window.calendar):
                yield Column(name, f"weekend {name}", any_holiday * (weekday_of(_days(window)) > 4))
        elif isinstance(term, Transfer):
            from scipy.signal import lfilter

            assert term.decay is not None  # `with_decays` has learned it.
            x = window.numbers(term.column)
            before = x[:1] * term.decay / max(1 - term.decay, 0.05)
            yield Column(name, name, lfilter([1], [1, -term.decay], x, zi=before)[0])
        elif isinstance(term, Custom):
            yield from (Column(name, f"{name} {n}", x) for n, x in enumerate(_static(term, window)))
        elif isinstance(term, Intervention | Shock):
            x = event_steps(term, window)
            x = np.diff(x, prepend=x[0]) if self.is_total else x
            yield Column(name, name, x, variance=_stated_variance(term))


def event_steps(term: Intervention | Shock, window: Window) -> Floats:
    """Where it acts. To experts that have no state, a shock is a step of unknown size."""
    if isinstance(term, Shock):
        return (window.steps >= window.calendar.position(term.at)).astype(np.float64)
    return block_of(term, window).F[:, 0]


def _stated_variance(term: Term) -> float | None:
    if isinstance(term, Shock):
        return None if term.variance is None else float(np.ravel(term.variance)[0])
    prior = effect_prior(term) if isinstance(term, Intervention) else None
    return None if prior is None else float(np.ravel(prior.variance)[0])


def _static(term: Custom, window: Window) -> Floats:
    """(states, steps): F_t G_t … G_1, which is what each first state adds if nothing moves it."""
    block = block_of(term, Window(window.calendar, 0, window.stop, {}))
    G = np.zeros((block.size, block.size))
    product = np.eye(block.size)
    found = np.empty((window.stop, block.size))
    for t in range(window.stop):
        G[block.G.rows, block.G.columns] = block.G.values[min(t, len(block.G.values) - 1)]
        product = G @ product
        found[t] = block.F[min(t, len(block.F) - 1)] @ product
    return found[window.steps.clip(0)].T


def _days(window: Window) -> Ints:
    return np.maximum.accumulate(local_ticks(window.calendar, window.start, window.stop) // DAY)


def _day_counts(window: Window) -> Floats:
    """(2, steps): the weekdays and the other days in each step of a month or more, less their
    long-run means."""
    months = month_of(ticks_at(window.calendar, window.steps) // DAY)
    first, stop = (first_day_of(months + n) for n in (0, window.calendar.grid.step.size))
    weekdays = np.busday_count(first.astype("M8[D]"), stop.astype("M8[D]"))
    means = window.calendar.grid.step.size * 365.25 / 12 * np.array([[5], [2]]) / 7
    return np.array([weekdays, stop - first - weekdays]) - means


def follow_day_counts(z: Floats, window: Window) -> list[bool]:
    """Whether each series of months or quarters changes with their weekdays, beyond its season."""
    calendar = window.calendar
    lag = 12 // calendar.grid.step.size if calendar.grid.step.unit == "month" else 0
    if lag < 2 or calendar.style.kind != "date" or z.shape[1] < 2 * lag + 2:
        return [False] * len(z)
    x, y = (np.diff(a[..., lag:] - a[..., :-lag]) for a in (_day_counts(window)[0], z))
    r = known_mean(x * y) / np.sqrt(known_mean(x * x + 0 * y) * known_mean(y * y) + 1e-300)
    # Differences of differences are correlated, which doubles the variance of r.
    t = r[:, 0] * np.sqrt((y == y).sum(axis=1) / 2 / (1.001 - r[:, 0] ** 2))
    return (np.abs(t) > _SIGNIFICANT).tolist()


def _curves(window: Window, names: list[str], z: Floats) -> Iterator[Curve]:
    clock = Clock.of(window.calendar)
    per_day = clock.per_day if clock else 1
    most = min(_MOST_CURVED, len(z) // _VALUES_A_CURVE)
    if len(names) > most:  # Those whose changes, as a line or as a V, go best with z's
        X = np.array([window.columns[name] for name in names])
        lag = clock.cycle if clock else 1
        shapes = np.stack([X, np.abs(X - np.median(X, axis=1, keepdims=True))])
        dX = shapes[..., lag:] - shapes[..., :-lag]
        dz = np.nan_to_num(z[lag:] - z[:-lag])
        strength = (np.abs(dX @ dz) / (np.linalg.norm(dX, axis=2) + 1e-300)).max(axis=0)
        names = [names[n] for n in np.argsort(-strength, kind="stable")[:most]]
    for name in names:
        # Heat and stock both build up.
        for width in sorted({1, max(per_day // 6, 1), max(per_day, 3)}):
            x = np.sort(moving_mean(window.columns[name], width - 1))
            knots = np.unique(x[(_KNOTS * len(x)).astype(int)])
            knots = knots[(x[0] < knots) & (knots < x[-1])]
            yield from (Curve(name, width, k) for k in [-np.inf] * (width > 1) + [*knots])


def find_basis(
    terms: Sequence[Term], windows: Sequence[Window], z: Floats, is_total: bool, is_dated: bool
) -> Basis:
    """All but the learned dates. `is_dated` lets the calendar's year in. z is (series, steps)."""
    window = windows[0]
    seen = z == z
    pairs = [*zip(windows, seen, strict=True)]
    columns = {n: np.concatenate([w.columns[n][own] for w, own in pairs]) for n in window.columns}
    stacked = Window(window.calendar, window.start, window.start + int(seen.sum()), columns)
    categories = category_columns(terms, columns)
    kept = list[Term]()
    curved = list[str]()
    for term in terms:
        if isinstance(term, Regression):
            curved += [name for name in term.columns if name not in categories]
            is_plain = not (term.formula or categories & {*term.columns})
            kept.append(term if is_plain else encode(term, stacked, has_level=True)[0])
        elif isinstance(term, Holidays):
            kept += filter(None, [seen_in(term, window, seen.any(axis=0))])
        elif isinstance(term, Transfer | Custom | Intervention | Shock):
            kept.append(term)
    clock = Clock.of(window.calendar) if is_dated else None
    is_yearly = clock is not None and z.shape[1] > _LEAST_YEARS * clock.per_year
    curves = tuple(_curves(stacked, curved, z[seen]))
    return Basis(tuple(kept), is_total, curves, is_yearly)


def has_dates(window: Window) -> bool:
    """Whether the steps are short enough, and span enough days, to learn dates from."""
    clock = Clock.of(window.calendar)
    return clock is not None and window.stop - window.start > _LEAST_DAYS * clock.per_day


def with_dates(basis: Basis, window: Window, z: Floats, left: Floats) -> Basis:
    """With the holidays' reaches, from z, and recurring dates, from what the effects `left`."""
    clock = Clock.of(window.calendar)
    days = _days(window)
    assert clock is not None

    def daily(values: Floats) -> Floats:
        if clock.per_day > 1:
            slots = clock.slots(window.calendar, window.start, window.stop)
            placed = np.full(slots[-1] + 1 - slots[0], np.nan)
            placed[slots - slots[0]] = values
            values = (
                values
                - estimate_profile(placed, clock.per_day, slots[0]).table[slots % clock.per_day]
            )
        index = (days - days[0])[values == values]
        count = days[-1] - days[0] + 1
        counts = np.bincount(index, minlength=count)
        return np.bincount(index, values[values == values], count) / np.where(
            counts, counts, np.nan
        )

    reaches = []
    rest = daily(left)
    for n, term in enumerate(basis.terms):
        if isinstance(term, Holidays):
            starts = first_days(term, days)
            found = dates.find_reaches(daily(z), [each - days[0] for each in starts.values()])
            for name, (before, after) in zip(starts, found, strict=True):
                if before > term.before or after > term.after:
                    reaches.append((n, name, before, after))
                    near = starts[name][:, None] + np.arange(-before, after + 1)
                    rest[np.isin(np.arange(days[0], days[-1] + 1), near)] = np.nan
    rules = dates.find_rules(rest, int(days[0]))
    return replace(basis, rules=tuple(rules.tolist()), reaches=tuple(reaches))
