"""A history that hardly moves says nothing of the noise, so its settings are provisional.

Once such a series moves, it is fitted again from the remembered steps after 1, 2, 4, … and 128
observations. That is a bounded cost, and it is also how a panel's new series grow up.

A fit also guesses whether the values are counts, or positive. Three values against such a guess
bring one more fit.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.assumptions import refusals, ruled_out
from dqlm.forecasting.fitting import fit_series
from dqlm.series import Series
from dqlm.spec.components import Custom
from dqlm.spec.model_spec import ModelSpec, value_limits
from dqlm.spec.response import Support
from dqlm.tracking.course import Steps, slim
from dqlm.tracking.state import REMEMBERED, TrackerState

_FEW_CHANGES = 10
_SETTLED = 128
_REFUTED = 3


def _is_fixed(model: ModelSpec) -> bool:
    """A fixed scale asks for fixed settings, and a Custom block's rows cannot start later."""
    custom = any(isinstance(term, Custom) for term in model.components or ())
    return custom or isinstance(model.scale, float)


def first_age(model: ModelSpec, values: Floats) -> int | None:
    """0 if settings that come from these values are provisional, and otherwise None."""
    if _is_fixed(model):
        return None
    return 0 if np.count_nonzero(np.diff(values[~np.isnan(values)])) < _FEW_CHANGES else None


def _ages(course: TrackerState, values: Floats) -> Floats:
    """The age after each of the next values."""
    assert course.age is not None
    seen, past = ~np.isnan(values), course.values[~np.isnan(course.values)]
    if not course.age and len(past):
        seen &= np.logical_or.accumulate(seen & (values != past[-1]))
    return course.age + np.cumsum(seen)


def steps_to_refit(course: TrackerState, values: Floats) -> int | None:
    """After how many of the next values a fit is due, if one is."""
    if course.age is None:
        return None
    due = np.flatnonzero(_ages(course, values) >= min(2 ** course.age.bit_length(), _SETTLED))
    return int(due[0]) + 1 if len(due) else None


def aged(course: TrackerState, values: Floats) -> TrackerState:
    """Call it before the values are taken in."""
    return course if course.age is None else replace(course, age=int(_ages(course, values)[-1]))


def refitted(course: TrackerState) -> TrackerState:
    series, young = _remembered(course), course.age is not None and course.age < _SETTLED
    age = course.age if young else first_age(course.model, series.values)
    try:
        forecaster = fit_series(course.model, series, Engine("filter")).forecaster()
    except InputError:  # Such as when all that is remembered is excluded. The old settings stay.
        return replace(course, age=age)
    return replace(course, forecaster=slim(forecaster), age=age)


def still_refused(course: TrackerState, steps: Steps) -> Steps:
    """Without the faults that only the old settings found: the new fit has used those values."""
    now = refusals(course.model, course.forecaster.support, steps.values, steps.observed)
    lasting = {why for why, which in now.items() if which.any()}
    faults = {w: x for w, x in steps.faults.items() if w in lasting or w.startswith("with no")}
    return replace(steps, faults=faults)


def _rates(model: ModelSpec, values: Floats, columns: Mapping[str, Floats]) -> Floats:
    if model.exposure is None:
        return values
    exposure = columns[model.exposure]
    return values * model.per / np.where(exposure > 0, exposure, np.nan)


def _against_spec(model: ModelSpec, values: Floats, observed: Floats) -> Bools:
    lower, upper = value_limits(model)
    stated = Support(bool(model.counts), max(lower, 0.0) if model.counts else lower, upper)
    return np.any([*refusals(model, stated, values, observed).values()], axis=0)


def steps_to_refutation(course: TrackerState, steps: Steps) -> int | None:
    """After how many steps the data have refuted a guess, if they do. One stray value cannot."""
    model = course.model
    if not steps.faults or _is_fixed(model):
        return None
    values = np.r_[course.values, steps.values]
    observed = np.r_[_rates(model, course.values, course.columns), steps.observed]
    refused = ruled_out(model, course.forecaster, values, observed)
    guessed = refused & ~_against_spec(model, values, observed)
    total: Ints = np.cumsum(guessed)
    remembered = total[REMEMBERED:] - total[:-REMEMBERED]
    due = np.flatnonzero(guessed[REMEMBERED:] & (remembered >= _REFUTED))
    return int(due[0]) + 1 if len(due) else None


def _left_behind(values: Floats, age: int | None) -> Bools:
    """A flat history that the series has jumped far from. The jump would pass for movement."""
    seen, before = np.flatnonzero(~np.isnan(values)), np.zeros(len(values), dtype=bool)
    if age is not None and 4 <= age < len(seen):
        old, new = values[seen[:-age]], values[seen[-age:]]
        before[: seen[-age]] = np.abs(old - np.median(new)).min() > 3 * np.ptp(new)
    return before


def _remembered(course: TrackerState) -> Series:
    model, forecaster = course.model, course.forecaster
    count = min(course.steps, REMEMBERED)
    values, columns = course.values[-count:], {n: x[-count:] for n, x in course.columns.items()}
    refused = _against_spec(model, values, _rates(model, values, columns))
    refused |= _left_behind(values, course.age)
    calendar = forecaster.calendar.shifted(forecaster.position - count)
    return Series(np.where(refused, np.nan, values), calendar, course.name, columns)
