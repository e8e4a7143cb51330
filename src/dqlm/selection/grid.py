"""The structure that a series' candidates share, and the candidates drawn for it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import starmap

import numpy as np

from dqlm.arrays import Floats
from dqlm.kernels import robust_filter as kernel
from dqlm.kernels.batch import pack_rows
from dqlm.selection import candidates as sample
from dqlm.selection.candidates import Backbone, Candidates
from dqlm.series import Calendar, Series
from dqlm.settings import Settings
from dqlm.spec.automatic import Automatic
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Inputs
from dqlm.spec.components import Seasonal, Term
from dqlm.spec.interventions import Intervention, Peak, Shock, effect_prior
from dqlm.spec.layout import Layout, lay_out, shock_variance
from dqlm.spec.profile import Profile

_SHOCK = 50.0**2

Seasons = tuple[tuple[float, int], ...]
"""Each one's period and harmonics."""


def candidate_periods(term: Automatic, series: Series) -> tuple[float, ...]:
    return series.calendar.periods if term.periods is None else tuple(term.periods)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class CandidateGrid:
    """The candidates for one structure, packed for the kernel as well."""

    layout: Layout
    candidates: Candidates
    C0: Floats  # (candidates, p): the diagonal

    @cached_property
    def members(self) -> kernel.Members:
        return self.candidates.packed._replace(C0=pack_rows(self.C0))

    @cached_property
    def lag(self) -> int:
        """The shortest season, in whole steps."""
        components = (part.component for part in self.layout.parts)
        return round(min((c.period for c in components if isinstance(c, Seasonal)), default=1))


def _draw_grid(
    seasons: Seasons, rest: list[Term], window: Window, pace: float, settings: Settings
) -> CandidateGrid:
    layout = lay_out([Backbone(name="trend"), *starmap(Seasonal, seasons), *rest], window)
    return CandidateGrid(layout, *sample.draw(layout, window, pace, settings))


@lru_cache(maxsize=8)
def _plain_grid(seasons: Seasons, pace: float, settings: Settings) -> CandidateGrid:
    """Every series of a panel shares this one."""
    return _draw_grid(seasons, [], Window(Calendar(), 0, 1, {}), pace, settings)


def every_period(inputs: Inputs) -> set[float]:
    """Those that the calendar offers, or that are stated."""
    (automatic,) = (term for term in inputs.terms if isinstance(term, Automatic))
    stated = {term.period for term in inputs.terms if isinstance(term, Seasonal)}
    return stated.union(candidate_periods(automatic, inputs.series))


def grid_for(inputs: Inputs, settings: Settings, peaks: tuple[Peak, ...] = ()) -> CandidateGrid:
    (automatic,) = (term for term in inputs.terms if isinstance(term, Automatic))
    rest, series = [term for term in inputs.terms if term is not automatic], inputs.series
    stated = {term.period for term in rest if isinstance(term, Seasonal | Profile)}
    offered = candidate_periods(automatic, series)
    periods = tuple(p for p in offered if p not in stated and sample.has_come_round(p, len(series)))
    seasons = tuple((period, sample.harmonics(period, len(series))) for period in periods)
    # Steps longer than a month move further, and shorter ones keep the monthly ranges.
    per_year = series.calendar.steps_per_year or min([*offered, *stated], default=12)
    pace = math.sqrt(12 / min(max(per_year, 3), 12))
    if rest or peaks:
        return _draw_grid(seasons, [*rest, *peaks], inputs.window, pace, settings)
    return _plain_grid(seasons, pace, settings)


def with_events(
    grid: CandidateGrid, inputs: Inputs, unit: float, scale: float, reach: float
) -> tuple[CandidateGrid, Floats]:
    """Add shocks and stated effects. Also return the effects' means, in working units.

    A shock of no stated size may span `reach`, the data's range over the noise.
    """
    m = np.zeros(grid.layout.size)
    layout, C0, sd = grid.layout, grid.C0.copy(), unit * math.sqrt(scale)
    for part in layout.parts:
        if isinstance(part.component, Intervention) and (prior := effect_prior(part.component)):
            m[part.states] = np.asarray(prior.mean) / unit
            C0[:, part.states] = np.ravel(prior.variance) / sd**2
            m[kernel.LEVEL] -= m[part.states] @ part.block.F[0]
    vague, calendar = np.full(layout.size, _SHOCK + reach**2), inputs.series.calendar
    shocks = [
        (calendar.position(term.at), shock_variance(term, layout, vague, sd))
        for term in inputs.terms
        if isinstance(term, Shock)
    ]
    return CandidateGrid(replace(layout, shocks=tuple(shocks)), grid.candidates, C0), m
