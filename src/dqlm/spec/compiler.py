"""A statement and a series, turned into what an engine fits."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.errors import InputError
from dqlm.series import Series
from dqlm.spec import transforms
from dqlm.spec.blocks import Window
from dqlm.spec.components import Component, Regression, Term, Trend
from dqlm.spec.interventions import Intervention
from dqlm.spec.layout import bind_columns
from dqlm.spec.response import Response, find_support, prepare
from dqlm.spec.statement import Statement
from dqlm.spec.system import System, compile_system


@dataclass(frozen=True)
class Compiled:
    statement: Statement
    series: Series
    response: Response
    system: System
    warnings: tuple[str, ...]


def _regressors(terms: list[Term], series: Series) -> tuple[dict[str, Floats], Bools, list[str]]:
    """The columns with their gaps interpolated, the steps that had gaps, and warnings."""
    columns, gaps, warnings = {}, np.zeros(len(series), dtype=bool), []
    for name in (c for term in terms if isinstance(term, Component) for c in term._columns):
        column = series.columns[name]
        absent = np.isnan(column)
        if absent.all():
            raise InputError(f"The regressor {name!r} has no values.")
        if absent.any():
            column = np.interp(np.arange(len(column)), np.flatnonzero(~absent), column[~absent])
        if (lost := absent & ~np.isnan(series.values)).any():
            warnings.append(
                f"{name!r} is missing at {lost.sum():,} steps, first at "
                f"{series.calendar.label(int(lost.argmax()))}. Those steps are left out of the fit."
            )
        columns[name], gaps = column, gaps | absent
    return columns, gaps, warnings


def _unidentified(system: System, columns: Mapping[str, Floats], seen: Bools) -> list[str]:
    """Warnings about coefficients that the data cannot tell apart."""
    warnings: list[str] = []
    shapes: dict[bytes, str] = {}
    for part in system.layout.parts:
        component = part.component
        unseen = isinstance(component, Intervention) and not part.block.F[seen].any()
        if isinstance(component, Intervention) and unseen and component.effect is None:
            warnings.append(
                f"No observation falls under {part.name}, so its effect is unknown. "
                "State it with effect=, as a number or a Normal."
            )
        for name in component._columns if isinstance(component, Regression) else ():
            x = columns[name][seen]
            if not x.any():
                warnings.append(f"{name!r} is zero throughout, so its effect is unknown.")
            elif (x == x[0]).all() and system.layout.trend is not None:
                warnings.append(
                    f"{name!r} is constant, so its effect cannot be told from the level."
                )
            elif (
                twin := shapes.setdefault(
                    (x / x[np.abs(x).argmax()] + 0.0).round(9).tobytes(), name
                )
            ) != name:
                warnings.append(
                    f"{name!r} repeats {twin!r}, so only their joint effect is known. Drop one."
                )
    return warnings


def compile_statement(statement: Statement, series: Series) -> Compiled:
    assert statement.components is not None
    terms = bind_columns(statement.components, series, besides=statement.exposure)
    columns, gaps, warnings = _regressors(terms, series)
    divisor = statement._divisor(series)
    response = prepare(
        series,
        find_support(series, statement.counts, statement._limits, divisor),
        transforms.resolve(statement.transform),
        divisor,
        statement._excluded(series) | gaps,
        centred=any(isinstance(term, Trend) for term in terms),
    )
    window = Window(series.calendar, 0, len(series), columns)
    system = compile_system(terms, statement, window, response)
    warnings += _unidentified(system, columns, ~np.isnan(response.values))
    return Compiled(statement, series, response, system, tuple(warnings))
