"""When a tracker fits its model again, from the steps that it remembers.

A history that hardly moves says nothing of the noise, so its settings are provisional. Once such a
series moves, it is fitted again after 1, 2, 4, … and 128 observations, which is a bounded cost.
The count of those observations is its age.

A fit also guesses whether the values are counts, or positive. Three values against such a guess
bring one more fit.
"""

from dataclasses import replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.assumptions import refusals, ruled_out
from dqlm.model import fit_forecaster
from dqlm.series import Series
from dqlm.spec.custom import Custom
from dqlm.spec.model_spec import ModelSpec, value_limits
from dqlm.spec.response import Support
from dqlm.tracking.filtering import PreparedSteps, rate_divisor, without_history
from dqlm.tracking.state import REMEMBERED, TrackerState

_FEW_CHANGES = 10
_SETTLED = 128
_REFUTED = 3


def _is_fixed(model: ModelSpec) -> bool:
    """Whether it is never refitted: its scale is stated, or a Custom block fixes its rows."""
    custom = any(isinstance(term, Custom) for term in model.components or ())
    return custom or isinstance(model.scale, float)


def initial_age(model: ModelSpec, values: Floats) -> int | None:
    """0 if settings that come from these values are provisional, and otherwise None."""
    if _is_fixed(model):
        return None
    return 0 if np.count_nonzero(np.diff(values[~np.isnan(values)])) < _FEW_CHANGES else None


def _ages(state: TrackerState, values: Floats) -> Floats:
    """The age after each of the next values."""
    assert state.age is not None
    seen = ~np.isnan(values)
    past = state.values[~np.isnan(state.values)]
    if not state.age and len(past):
        seen &= np.logical_or.accumulate(seen & (values != past[-1]))
    return state.age + np.cumsum(seen)


def steps_to_refit(state: TrackerState, values: Floats) -> int | None:
    """After how many of the next values a fit is due, if one is."""
    if state.age is None:
        return None
    due = np.flatnonzero(_ages(state, values) >= min(2 ** state.age.bit_length(), _SETTLED))
    return int(due[0]) + 1 if len(due) else None


def aged(state: TrackerState, values: Floats) -> TrackerState:
    """Add the next values to the age. Call it before they are taken in."""
    return state if state.age is None else replace(state, age=int(_ages(state, values)[-1]))


def refitted(state: TrackerState) -> TrackerState:
    series = _recent_series(state)
    young = state.age is not None and state.age < _SETTLED
    age = state.age if young else initial_age(state.model, series.values)
    try:
        forecaster = fit_forecaster(state.model, series, Engine("filter"))[0]
    except InputError:  # Such as when all that is remembered is excluded. The old settings stay.
        return replace(state, age=age)
    return replace(state, forecaster=without_history(forecaster), age=age)


def remaining_faults(state: TrackerState, steps: PreparedSteps) -> PreparedSteps:
    """Keep only the faults that hold after a refit, which has used the other values."""
    now = refusals(state.model, state.forecaster.support, steps.values, steps.observed)
    lasting = {why for why, which in now.items() if which.any()}
    faults = {w: x for w, x in steps.faults.items() if w in lasting or w.startswith("with no")}
    return replace(steps, faults=faults)


def _outside_stated_support(model: ModelSpec, values: Floats, observed: Floats) -> Bools:
    lower, upper = value_limits(model)
    stated = Support(bool(model.counts), max(lower, 0.0) if model.counts else lower, upper)
    return np.any([*refusals(model, stated, values, observed).values()], axis=0)


def steps_to_refutation(state: TrackerState, steps: PreparedSteps) -> int | None:
    """After how many steps three remembered values contradict the guessed support, if they do."""
    model = state.model
    if not steps.faults or _is_fixed(model):
        return None
    values = np.r_[state.values, steps.values]
    observed = np.r_[state.values / rate_divisor(model, state.columns), steps.observed]
    refused = ruled_out(model, state.forecaster, values, observed)
    guessed = refused & ~_outside_stated_support(model, values, observed)
    total: Ints = np.cumsum(guessed)
    remembered = total[REMEMBERED:] - total[:-REMEMBERED]
    due = np.flatnonzero(guessed[REMEMBERED:] & (remembered >= _REFUTED))
    return int(due[0]) + 1 if len(due) else None


def _before_level_jump(values: Floats, age: int | None) -> Bools:
    """The steps of a flat history that the series has since left by a jump.

    A refit leaves them out, or it would take the jump for the series' usual movement.
    """
    seen = np.flatnonzero(~np.isnan(values))
    before = np.zeros(len(values), dtype=bool)
    if age is not None and 4 <= age < len(seen):
        old = values[seen[:-age]]
        new = values[seen[-age:]]
        before[: seen[-age]] = np.abs(old - np.median(new)).min() > 3 * np.ptp(new)
    return before


def _recent_series(state: TrackerState) -> Series:
    """The remembered steps, without the values that a refit must leave out."""
    model = state.model
    series = state.recent
    values = series.values
    refused = _outside_stated_support(model, values, values / rate_divisor(model, series.columns))
    refused |= _before_level_jump(values, state.age)
    return replace(series, values=np.where(refused, np.nan, values))
