"""A spec and a series, turned into what an engine fits."""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.errors import InputError
from dqlm.series import Series
from dqlm.series.regressors import TIMES
from dqlm.series.wording import counted
from dqlm.spec import transforms
from dqlm.spec.automatic import Automatic
from dqlm.spec.blocks import Window
from dqlm.spec.components import Regression, Trend
from dqlm.spec.custom import Custom, as_trend
from dqlm.spec.encoding import category_columns, encode, filled
from dqlm.spec.families import family
from dqlm.spec.holidays import Holidays, bind_holidays
from dqlm.spec.identification import unidentified
from dqlm.spec.layout import Layout, bind_columns, usable_columns
from dqlm.spec.model_spec import (
    ModelSpec,
    excluded_steps,
    exposure_divisor,
    role_columns,
    value_limits,
)
from dqlm.spec.past_columns import past_columns
from dqlm.spec.profile import Profile, bind_profiles
from dqlm.spec.response import Response, Support, find_support, prepare, refuse, smooth_series
from dqlm.spec.system import System, compile_system
from dqlm.spec.terms import Component, Structure, Term, columns_of
from dqlm.spec.transforms import Transform

_SLOW_STATES = 100


@dataclass(frozen=True)
class Compiled:
    spec: ModelSpec
    series: Series
    response: Response
    system: System
    warnings: tuple[str, ...]


def _regressors(terms: list[Term], series: Series) -> tuple[dict[str, Floats], Bools, list[str]]:
    """The columns with their gaps interpolated, the steps that had gaps, and warnings."""
    columns = {}
    gaps = np.zeros(len(series), dtype=bool)
    warnings = []
    categories = category_columns(terms, series.columns)
    for name in (c for term in terms if isinstance(term, Component) for c in columns_of(term)):
        column = series.columns[name]
        absent = np.isnan(column)
        if absent.all():
            raise InputError(f"The regressor {name!r} has no values.")
        if absent.any() and name in categories:
            column = filled(column)
        elif absent.any():
            column = np.interp(np.arange(len(column)), np.flatnonzero(~absent), column[~absent])
        if (lost := absent & ~np.isnan(series.values)).any():
            warnings.append(
                f"{name!r} is missing at {counted(int(lost.sum()), 'step')}, first at "
                f"{series.calendar.label(int(lost.argmax()))}. Those steps are left out of the fit."
            )
        columns[name] = column
        gaps = gaps | absent
    return columns, gaps, warnings


@dataclass(frozen=True)
class Inputs:
    """A series as a spec sees it, before a structure and a transform are settled."""

    series: Series
    terms: list[Term]
    window: Window
    support: Support
    observed: Floats
    continuous: Floats
    excluded: Bools
    warnings: tuple[str, ...]
    raw: "Inputs | None" = None
    """The same before formulas and categories became columns, if there are any."""

    def response(self, transform: Transform, centred: bool) -> Response:
        values = self.observed, self.continuous
        return prepare(self.series, self.support, transform, values, self.excluded, centred)

    def unidentified(self, layout: Layout, level_moves: bool = True) -> tuple[str, ...]:
        """Warnings about coefficients that the data cannot tell apart."""
        return unidentified(layout, ~(np.isnan(self.observed) | self.excluded), level_moves)


def _with_trend_recognised(terms: list[Term]) -> list[Term]:
    """Where there is no other, the first `Custom` block that has a `Trend`'s F and G is one."""
    if any(isinstance(term, Trend | Automatic) for term in terms):
        return terms
    for n, term in enumerate(terms):
        if isinstance(term, Custom) and (trend := as_trend(term)):
            return [*terms[:n], trend, *terms[n + 1 :]]
    return terms


def _family_sizes(spec: ModelSpec, series: Series, divisor: Floats | None) -> Floats:
    assert spec.family is not None
    return family(spec.family).size(np.ones(len(series)) if divisor is None else divisor, spec.per)


def _support(spec: ModelSpec, series: Series, divisor: Floats | None) -> Support:
    lower, upper = value_limits(spec)
    if spec.family is None:
        return find_support(series, spec.counts, (lower, upper), divisor)
    law = family(spec.family)
    refused = law.refuses(series.values, _family_sizes(spec, series, divisor))
    refuse(series, refused, f"but the {spec.family} family takes {law.VALUES}.")
    limits = max(lower, 0.0), min(upper, law.link(spec.per).ceiling)
    return find_support(series, law.COUNTS, limits, divisor)


def _response(spec: ModelSpec, inputs: Inputs, centred: bool) -> Response:
    """A link's scale has no units, so it is only centred."""
    if spec.family is None:
        return inputs.response(transforms.resolve(spec.transform), centred)
    law = family(spec.family)
    series = inputs.series
    rough = law.estimate(series.values, _family_sizes(spec, series, inputs.window.divisor))
    centre = float(np.nanmedian(rough[~inputs.excluded]))
    values = inputs.observed, inputs.continuous, rough - centre
    fitted = np.where(inputs.excluded, np.nan, rough - centre)
    return Response(law.link(spec.per), centre, 1.0, *values, fitted, inputs.support, linked=True)


def gather(spec: ModelSpec, series: Series, closed: Bools | bool = False) -> Inputs:
    """With no components but holidays, the structure is automatic, and each column a regressor.

    The `closed` steps are left out.
    """
    components = spec.components
    if all(isinstance(term, Holidays) for term in components or ()):
        regressors = [Regression()] if usable_columns(series, role_columns(spec)) else []
        components = Structure((Automatic(), *regressors, *(components or ())))
    assert components is not None
    terms, unseen = bind_holidays(bind_columns(components, series, role_columns(spec)), series)
    terms = _with_trend_recognised(terms)
    columns, gaps, warnings = _regressors(terms, series)
    columns |= past_columns(spec.censored, spec.past_regressors, series.column)
    warnings += unseen
    if components is not spec.components or any(
        isinstance(term, Regression) and not columns_of(term) for term in components
    ):
        unusable = series.unusable.items()
        warnings += [f"{why} It is not used." for _, why in unusable if not why.endswith(TIMES)]
    divisor = exposure_divisor(spec, series)
    excluded = excluded_steps(spec, series) | gaps | closed
    support = _support(spec, series, divisor)
    return Inputs(
        series,
        terms,
        Window(series.calendar, 0, len(series), columns, divisor),
        support,
        series.values if divisor is None else series.values / divisor,
        smooth_series(series, support, divisor, excluded),
        excluded,
        tuple(warnings),
    )


def with_profiles(spec: ModelSpec, inputs: Inputs) -> Inputs:
    """With each `Profile`'s shape learned. The inputs are encoded."""
    if not any(isinstance(term, Profile) for term in inputs.terms):
        return inputs
    y = _response(spec, inputs, centred=True).values
    return replace(inputs, terms=bind_profiles(inputs.terms, inputs.window, y))


def encoded(inputs: Inputs) -> Inputs:
    """With each formula and category made into plain columns, where there are any."""
    raw = inputs.window.columns
    categories = category_columns(inputs.terms, inputs.window.columns)
    has_level = any(isinstance(term, Trend | Automatic) for term in inputs.terms)
    terms = list(inputs.terms)
    excluded = inputs.excluded.copy()
    columns: dict[str, Floats] = {}
    for n, term in enumerate(inputs.terms):
        if isinstance(term, Regression) and (term.formula or categories & {*term.columns}):
            terms[n], own = bound = encode(term, inputs.window, has_level)
            columns |= own
            for name, lag in bound[0].encoding.terms.lags():
                lacking = np.append(np.ones(lag, dtype=bool), np.isnan(inputs.series.columns[name]))
                excluded |= lacking[: len(excluded)]
        elif isinstance(term, Component):
            columns |= {name: raw[name] for name in columns_of(term)}
    if terms == inputs.terms:
        return inputs
    if (excluded | np.isnan(inputs.observed)).all():
        raise InputError("No data is left to fit: the formula's lags are as long as the series.")
    window = replace(inputs.window, columns=columns)
    return replace(inputs, terms=terms, window=window, excluded=excluded, raw=inputs)


def compile_model(spec: ModelSpec, inputs: Inputs) -> Compiled:
    inputs = with_profiles(spec, inputs if inputs.raw else encoded(inputs))
    centred = any(isinstance(term, Trend) for term in inputs.terms)
    response = _response(spec, inputs, centred)
    system = compile_system(inputs.terms, spec, inputs.window, response)
    level_moves = bool(np.isin(system.levels, system.evolution.moving).any())
    warnings = inputs.warnings + inputs.unidentified(system.layout, level_moves)
    states = system.layout.size
    seen = int(np.isfinite(response.values).sum())
    if states - len(system.evolution.shrunk) > max(seen, _SLOW_STATES):
        warnings += (
            f"The model has {states:,} states but only {seen:,} values, so it is slow and rests "
            "mostly on its prior. Give a long season a few harmonics, or leave it out.",
        )
    return Compiled(spec, inputs.series, response, system, warnings)
