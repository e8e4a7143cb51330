"""The last check on a result: is it far outside anything that the history supports?

It changes no number. A doubt is a `FitWarning`, unless a caller is collecting them, as a panel
does for each series' status.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.errors import warn
from dqlm.forecasting.batch import changes
from dqlm.forecasting.history import History
from dqlm.forecasting.seasons import Season
from dqlm.forecasting.stated import StatedModel
from dqlm.forecasting.wrappers.running_total import are_running_totals
from dqlm.series.profiles import estimate_profile
from dqlm.series.wording import counted
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Inputs
from dqlm.spec.components import Seasonal
from dqlm.spec.response import Scaling, Support

_REACH = 20.0
"""A quantile of more than this many times the record is far outside."""
_TAIL = 0.01
"""Levels further out are meant to be extreme, and are not judged."""
_TOO_FEW = 5
_FEW = 12
"""Fewer values than this, or a gap or a horizon of more steps, is named as a cause."""
_CYCLES = 10
"""How many of the latest are searched for a peak."""
_collected: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


@contextmanager
def collecting_doubts() -> Iterator[list[str]]:
    """Unlike `warnings.catch_warnings`, it is safe on threads."""
    doubts: list[str] = []
    token = _collected.set(doubts)
    try:
        yield doubts
    finally:
        _collected.reset(token)


def doubt(message: str) -> None:
    if (doubts := _collected.get()) is not None:
        doubts.append(message)
    else:
        warn(message)


def judged_levels(levels: Sequence[float]) -> tuple[float, ...]:
    return tuple(dict.fromkeys(min(max(level, _TAIL), 1 - _TAIL) for level in levels))


def check_reach(
    model: Any, support: Support, history: History, window: Window,
    levels: Sequence[float], Q: Floats,
) -> None:  # fmt: skip
    """Q, (steps, levels), are quantiles of the window's steps, in the user's units."""
    # A count can always be 1 more than it has been.
    record = max(history.record, float(support.is_discrete))
    judged = [n for n, level in enumerate(levels) if _TAIL <= round(level, 9) <= 1 - _TAIL]
    if not (record and judged):
        return
    Q = Q[:, judged]
    span = history.highest - history.lowest
    expected = record + _steady_rise(history) * np.arange(1, len(Q) + 1)[:, None]
    outside = np.abs(Q) / expected - _REACH
    cause = _forgetful_discount(model)
    if span > 0:  # With so clear a cause as a discount or a regressor, less is enough.
        is_clear = np.any([*_far_regressors(history, window).values()], axis=0) | bool(cause)
        beyond = np.maximum(Q - history.highest, history.lowest - Q) / span - 2
        outside = np.where(np.reshape(is_clear, (-1, 1)), np.maximum(beyond, outside), outside)
    if (outside <= 0).all():
        return
    step, n = np.unravel_index(outside.argmax(), Q.shape)
    when = window.calendar.label(window.start + int(step))
    doubt(
        f"The forecast reaches {_figure(Q[step, n])} at {when} (quantile {levels[judged[n]]:g}), "
        f"but the data lie from {_figure(history.lowest)} to {_figure(history.highest)}. "
        f"{cause or _cause(model.scaling, history, window, int(step))}"
    )


def _steady_rise(history: History) -> float:
    """The mean rise a step of a running total, which is meant to leave its record behind."""
    recent = history.recent[None]
    return float(np.nanmean(changes(recent))) if are_running_totals(recent)[0] else 0.0


def check_length(history: History) -> None:
    if 0 < history.count <= _TOO_FEW:
        few = "One observation is" if history.count == 1 else f"{history.count} observations are"
        doubt(
            f"{few} too few to show how much the series varies, so the forecast's range is a guess."
        )


def missed_peaks(model: StatedModel, inputs: Inputs) -> tuple[str, ...]:
    """A stated season with too few harmonics takes a sharp peak for an outlier, in every cycle."""
    parts = model.layout.parts
    smooth = {
        term.period
        for part in parts
        if isinstance(term := part.component, Seasonal) and part.block.size < term.period - 2
    }
    if not smooth or any(len(part.block.F) > 1 for part in parts):  # An input may explain it.
        return ()
    y = np.full(len(inputs.series), np.nan)
    latest = slice(-round(_CYCLES * max(smooth)), None)
    y[latest] = model.scaling.scale(
        np.where(inputs.excluded[latest], np.nan, inputs.continuous[latest])
    )
    if np.isnan(y[latest]).all():
        return ()
    found = []
    for period in sorted(smooth):
        season = Season.of(period, inputs.window.part(len(y) - len(y[latest])))
        profile = estimate_profile(season.on_slots(y[latest]), season.length, season.slots[0]).table
        sharp = np.abs(profile - (np.roll(profile, 2) + np.roll(profile, -2)) / 2)
        if sharp.max() > model.settings.outlier_limit:  # Working units are usual changes.
            last = np.flatnonzero(season.slots % season.length == sharp.argmax())[-1:]
            found += [(period, step + len(y) - len(y[latest])) for step in last.tolist()]
    return tuple(
        f"A sharp peak or dip comes back every {period:g} steps, last at "
        f"{inputs.window.calendar.label(step)}. The season has too few harmonics to draw it, so "
        "the forecast misses it. Give it a regressor, or use the automatic model."
        for period, step in found[:1]
    )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.3g}"


def _forgetful_discount(model: object) -> str:
    """A discount δ remembers about 1/(1 − δ) steps, which must show much of each season."""
    if not isinstance(model, StatedModel) or (rates := model.predictor.discount) is None:
        return ""
    for part in model.layout.parts:
        rate = float(np.diagonal(rates)[part.states].max())  # 1/δ − 1
        if isinstance(season := part.component, Seasonal) and rate * season.period > 3:
            fitting = round(1 - 0.5 / season.period, 2 + int(math.log10(season.period)))
            return (
                f"The discount of {1 / (1 + rate):g} remembers about {1 + 1 / rate:,.0f} steps, "
                f"so it forgets faster than the season of {season.period:g} comes round. Use "
                f"Discount({fitting:g}) (--discount {fitting:g}), or leave it out."
            )
    return ""


def _far_regressors(history: History, window: Window) -> dict[str, Bools]:
    """The steps at which each lies outside its past range by more than that range."""
    return {
        name: np.maximum(x - high, low - x) > high - low
        for name, (low, high) in history.ranges.items()
        if (x := window.columns.get(name)) is not None
    }


def _cause(scaling: Scaling, history: History, window: Window, step: int) -> str:
    for name, is_far in _far_regressors(history, window).items():
        x = window.columns[name][step]
        low, high = history.ranges[name]
        if is_far[step]:
            return (
                f"The likely cause is {name!r}, which is {_figure(x)} there, and was only seen "
                f"from {_figure(low)} to {_figure(high)}."
            )
    if history.count < _FEW:
        cause = f"that it rests on {counted(history.count, 'value')}"
    elif history.missing > max(step, _FEW):
        cause = f"the gap of {history.missing:,} steps before it"
    elif step >= _FEW:
        cause = f"that the recent movement is carried on for {step + 1:,} steps"
    else:
        cause = "a recent jump, or an effect that the data do not settle"
    if scaling.transform.power >= 0.5:
        return f"The likely cause is {cause}."
    scale = "the log scale" if scaling.transform.power == 0 else "a scale near the log"
    return (
        f"The likely cause is {cause}, on {scale}, where errors multiply. Try transform='sqrt' "
        "(--transform sqrt)."
    )
