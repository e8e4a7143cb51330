"""A history that hardly moves says nothing of the noise, so its settings are provisional.

Once such a series moves, it is fitted again from the remembered steps after 1, 2, 4, … and 128
observations. That is a bounded cost, and it is also how a panel's new series grow up.
"""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.fitting import fit_statement
from dqlm.series import Series
from dqlm.spec.components import Custom
from dqlm.spec.response import Support
from dqlm.spec.statement import Statement
from dqlm.storage.states import REMEMBERED, Course
from dqlm.workflows.tracking.course import Steps, refusals, slim

_FEW_CHANGES = 10
_SETTLED = 128


def first_age(model: Statement, values: Floats) -> int | None:
    """0 if settings that come from these values are provisional, and otherwise None."""
    if isinstance(model.scale, float) or any(isinstance(t, Custom) for t in model.components or ()):
        return None
    return 0 if np.count_nonzero(np.diff(values[~np.isnan(values)])) < _FEW_CHANGES else None


def _ages(course: Course, values: Floats) -> Floats:
    """The age after each of the next values."""
    assert course.age is not None
    seen, past = ~np.isnan(values), course.values[~np.isnan(course.values)]
    if not course.age and len(past):
        seen &= np.logical_or.accumulate(seen & (values != past[-1]))
    return course.age + np.cumsum(seen)


def steps_to_refit(course: Course, values: Floats) -> int | None:
    """After how many of the next values a fit is due, if one is."""
    if course.age is None:
        return None
    due = np.flatnonzero(_ages(course, values) >= min(2 ** course.age.bit_length(), _SETTLED))
    return int(due[0]) + 1 if len(due) else None


def aged(course: Course, values: Floats) -> Course:
    """Call it before the values are taken in."""
    return course if course.age is None else replace(course, age=int(_ages(course, values)[-1]))


def refitted(course: Course) -> Course:
    assert course.age is not None
    series = _remembered(course)
    age = first_age(course.model, series.values) if course.age >= _SETTLED else course.age
    try:
        forecaster = fit_statement(course.model, series, Engine("filter")).forecaster()
    except InputError:  # Such as when all that is remembered is excluded. The old settings stay.
        return replace(course, age=age)
    return replace(course, forecaster=slim(forecaster), age=age)


def still_refused(course: Course, steps: Steps) -> Steps:
    """Without the faults that only the old settings found: the new fit has used those values."""
    now = refusals(course.model, course.forecaster.support, steps.values, steps.observed)
    lasting = {why for why, which in now.items() if which.any()}
    faults = {w: x for w, x in steps.faults.items() if w in lasting or w.startswith("with no")}
    return replace(steps, faults=faults)


def _remembered(course: Course) -> Series:
    model, forecaster = course.model, course.forecaster
    count = min(course.steps, REMEMBERED)
    values, columns = course.values[-count:], {n: x[-count:] for n, x in course.columns.items()}
    observed = values
    if model.exposure is not None:
        exposure = columns[model.exposure]
        observed = values * model.per / np.where(exposure > 0, exposure, np.nan)
    lower, upper = model._limits
    stated = Support(bool(model.counts), max(lower, 0.0) if model.counts else lower, upper)
    refused = np.any([*refusals(model, stated, values, observed).values()], axis=0)
    calendar = forecaster.calendar.shifted(forecaster.position - count)
    return Series(np.where(refused, np.nan, values), calendar, course.name, columns)
