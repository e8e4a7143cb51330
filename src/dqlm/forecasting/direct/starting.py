"""Share a series' structure between the direct forecast and the candidates, and start the first.

A Fourier season costs the square of its states at every step, cannot draw a working day, and
slips when the clocks change. So with steps shorter than a day, the candidates get what the
seasons and the known effects leave. With daily steps, only the dates are taken out.
"""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from dqlm.arrays import Bools
from dqlm.forecasting.direct.closures import find_closures
from dqlm.forecasting.direct.learning import Division, learn
from dqlm.forecasting.direct.model import DirectModel, known_of, next_lesson
from dqlm.selection.grid import candidate_periods
from dqlm.series.clock import Clock
from dqlm.series.profiles import LEAST_CYCLES, estimate_profiles
from dqlm.settings import Settings
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import Inputs
from dqlm.spec.components import Regression, Seasonal, Term, regressors
from dqlm.spec.holidays import Holidays
from dqlm.spec.layout import Layout
from dqlm.spec.profile import Profile
from dqlm.spec.response import Response, Scaling
from dqlm.spec.transforms import Transform


def _clock_and_periods(inputs: Inputs) -> tuple[Clock | None, tuple[float, ...]]:
    """The clock, if the direct forecast applies, and the periods that are left to the data."""
    (automatic,) = (term for term in inputs.terms if isinstance(term, Automatic))
    clock, offered = Clock.of(inputs.series.calendar), automatic.periods
    if clock is not None and offered is None:  # The clock has seasons that skipped rows hide.
        offered = (*clock.periods, clock.per_year)
    stated = {term.period for term in inputs.terms if isinstance(term, Seasonal | Profile)}
    periods = tuple(p for p in offered or () if p not in stated)  # type: ignore[union-attr]
    return (clock if clock and clock.cycle in periods else None), periods


@dataclass(frozen=True, kw_only=True)
class _LessSeasons(Inputs):
    clock: Clock
    profiled: tuple[int, ...]

    def response(self, transform: Transform, centred: bool) -> Response:
        response = super().response(transform, centred)
        slots, rows = self.clock.latest(self.series.calendar, response.values[:, None])
        first, values = slots[-1] + 1 - len(rows), response.values.copy()
        for profile in estimate_profiles(rows[:, 0], self.profiled, first):
            older = profile.table[slots % len(profile.table)]
            values -= np.where(slots < first, older, profile.held_out[(slots - first).clip(0)])
        return replace(response, values=values)


def for_candidates(inputs: Inputs, settings: Settings) -> Inputs:
    """The series as the candidates will meet it, near enough to rank them and the transforms."""
    clock, periods = _clock_and_periods(inputs)
    if clock is None:
        return inputs
    (automatic,) = (term for term in inputs.terms if isinstance(term, Automatic))
    observed = np.where(inputs.excluded, np.nan, inputs.observed)
    slots, rows = clock.latest(inputs.series.calendar, observed[:, None])
    closed = find_closures(
        rows[:, 0] == 0, rows[:, 0] == rows[:, 0], clock, slots[-1] + 1, settings
    )
    excluded = inputs.excluded | (closed[slots % len(closed)] & _can_close(inputs))
    profiled: tuple[int, ...] = ()
    kept = list(candidate_periods(automatic, inputs.series))
    if clock.per_day > 1:
        profiled = tuple(p for p in clock.periods if p in periods and LEAST_CYCLES * p <= len(rows))
        # Where rows are skipped, the calendar's periods are shorter than the clock's.
        taken = kept if inputs.series.calendar.kept and profiled else [*profiled, clock.per_year]
        kept = [p for p in kept if p not in taken]
    terms: list[Term] = [
        Automatic(kept) if term is automatic else term
        for term in inputs.terms
        if not isinstance(term, Holidays)
    ]
    own = {field.name: getattr(inputs, field.name) for field in fields(inputs)}
    own.update(terms=terms, excluded=excluded)
    return _LessSeasons(**own, clock=clock, profiled=profiled) if profiled else Inputs(**own)


def _can_close(inputs: Inputs) -> bool:
    """A rate's zeros are jittered by an amount that depends on the exposure."""
    return not (inputs.support.counts and inputs.support.rate)


def start_direct(
    inputs: Inputs, layout: Layout, scaling: Scaling, settings: Settings
) -> tuple[DirectModel | None, Bools]:
    """The direct model after the series.

    Also return the steps that fall on a date with an effect, whose values are not outliers.
    """
    (clock, periods), steps = _clock_and_periods(inputs), len(inputs.series)
    if clock is None:
        return None, np.zeros(steps, dtype=bool)
    components = [part.component for part in layout.parts]
    theirs = [each.period for each in components if isinstance(each, Seasonal)]
    X = regressors(components, inputs.window)
    seasons = [p for p in clock.periods if p in periods]
    # Skipped rows shorten the candidates' periods, so those stand for all that they reach.
    reach = max(theirs, default=0) * bool(inputs.series.calendar.kept) * 2
    yearly, has_year = clock.per_year in periods, max(theirs, default=0) > 8 * clock.per_week
    zero = np.array([0.0, 1.0 if inputs.support.is_discrete else 0.0])
    low, high = scaling.scale(zero).tolist() if _can_close(inputs) else (math.nan, math.nan)
    division = Division(
        clock,
        tuple(sorted(seasons, key=lambda period: period != clock.cycle)),
        tuple(p for p in seasons if p not in theirs and p > reach),
        yearly,
        np.array([*[clock.per_day > 1] * X.shape[1], not has_year, True]),
        tuple(term for term in inputs.terms if isinstance(term, Holidays)),
        all(isinstance(term, Automatic | Regression | Holidays) for term in inputs.terms),
        (-math.inf if inputs.support.is_discrete else low, high),
        0.5 * inputs.support.is_discrete,
    )
    y = scaling.scale(np.where(inputs.excluded, np.nan, inputs.continuous))
    slots, rows = clock.latest(inputs.series.calendar, np.column_stack([y, X]))
    end = int(slots[-1]) + 1
    known = known_of(division, rows, end, len(rows))
    learned, lags, lags_end, held_out = learn(division, known, rows[:, 0], settings)
    due = next_lesson(division, end, len(rows), settings)
    model = DirectModel(division, learned, rows, end, lags, lags_end, due, held_out, end)
    dated = np.asarray(known.dates(learned.effects.rules).any(axis=1))
    return model, (slots >= known.first) & dated[(slots - known.first).clip(0)]
