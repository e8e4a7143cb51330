"""What a fit and its forecast say, and whether its quantiles held, in sentences.

A finding is left out if there is nothing to say.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import central
from dqlm.reporting import words
from dqlm.reporting.page import PageTable, Section, picture
from dqlm.reporting.words import amount, amounts, spoken_range
from dqlm.results.calibration import is_off, settled_steps
from dqlm.results.fit_results import FitResults
from dqlm.results.forecast import Forecast, prediction_of
from dqlm.results.trends import RangeTrend
from dqlm.series.wording import percent
from dqlm.spec.components import Seasonal
from dqlm.spec.terms import label_of

_UNCLEAR = "not clearly different from"
_CYCLES = {"year": 1.0, "week": 52.18, "day": 365.25}
"""How many of each there are in a year."""
_ENOUGH = 20
"""With fewer values than this, passing the check says little."""


def describe(fit: FitResults, forecast: Forecast | None) -> dict[str, str]:
    frame = fit.paths()
    middle = central(fit.quantiles)
    texts = {
        "Latest value": _latest(fit, frame),
        "Direction": _direction(fit, frame[frame["quantile"] == middle], middle),
        "Variability": str(RangeTrend.of(fit.asked, fit.series) or ""),
        "Pattern": " ".join(_patterns(fit, middle)),
        "What to expect": "" if forecast is None else _expected(forecast),
    }
    return {topic: text for topic, text in texts.items() if text}


def _between(low: str, high: str) -> str:
    return low if low == high else f"between {low} and {high}"


def _latest(fit: FitResults, frame: pd.DataFrame) -> str:
    series = fit.observed
    position = int(np.flatnonzero(~np.isnan(series.values))[-1])
    value = series.values[position]
    low, high = spoken_range(fit.quantiles)
    before = frame[frame["time"] == fit.times[position]].set_index("quantile")["one_step"]
    ends = before.loc[low], before.loc[high]
    said = amounts(value, *ends)
    text = f"The latest value, for {words.when(series.calendar, position)}, is {said[0]}."
    if not low < 0.5 < high or not settled_steps(fit.compiled)[1 : position + 1].any():
        return text
    expected = f"From earlier values, it was expected to be {_between(*said[1:])}"
    if ends[0] <= value <= ends[1]:
        return f"{text} {expected}, so it is no surprise."
    side, rarity = ("high", 1 - high) if value > ends[1] else ("low", low)
    return (
        f"{text} {expected}, so it is on the {side} side. "
        f"About 1 value in {1 / rarity:.0f} passes that limit by chance."
    )


def _window(fit: FitResults) -> int:
    """Steps to average over: a year, or a shorter season, so that seasons cancel."""
    calendar = fit.observed.calendar
    steps = len(fit.times)
    seasons = [*calendar.periods, *(season.period for season in _seasons(fit))]
    fitting = (period for period in seasons if 2 * period <= steps)
    return round(max(fitting, default=max(steps // 10, 3)))


def _direction(fit: FitResults, path: pd.DataFrame, tau: float) -> str:
    size = _window(fit)
    estimate = path["estimate"].to_numpy()
    if 2 * size > len(path):
        return ""
    # A change smaller than half the band's width is not worth a sentence that says up or down.
    margin = (path["upper"] - path["lower"]).tail(size).mean() / 2
    now = estimate[-size:].mean()
    period = words.steps(fit.observed.calendar, size)
    period = period.removeprefix("1 ")

    def against(steps: slice) -> str:
        before = estimate[steps].mean()
        clear = abs(now - before) > max(margin, 0.005 * abs(before))
        return words.compared(now, before) if clear else _UNCLEAR

    what = "The typical value" if tau == 0.5 else f"The {percent(tau)} quantile"
    recent = against(slice(-2 * size, -size))
    first = against(slice(size))
    text = f"{what} averaged {amount(now)} over the last {period}. "
    text += f"That is {recent} the {period} before"
    if 3 * size > len(path):
        return f"{text}."
    link = "or from" if recent == first == _UNCLEAR else f"and {first}"
    return f"{text}, {link} the first {period}."


def _seasons(fit: FitResults) -> list[Seasonal]:
    return [term for term in fit.model.components or () if isinstance(term, Seasonal)]


def _patterns(fit: FitResults, tau: float) -> Iterator[str]:
    calendar = fit.observed.calendar
    seasons = _seasons(fit)
    if not seasons or calendar.style.kind != "date" or calendar.steps_per_year is None:
        return
    parts = fit.components()
    for season in seasons:
        a_year = calendar.steps_per_year / season.period
        cycle = next((name for name, n in _CYCLES.items() if abs(a_year / n - 1) < 0.05), None)
        name = season.name or label_of(season)
        last = parts[(parts["component"] == name) & (parts["quantile"] == tau)]
        last = last.tail(round(season.period))
        if cycle is None or last.empty or not last["lower"].max() > last["upper"].min():
            continue
        effects = last["estimate"].groupby(_moments(last["time"], cycle, season.period)).mean()
        yield (
            f"Within a {cycle}, values are usually highest {effects.idxmax()} "
            f"and lowest {effects.idxmin()}."
        )


def _moments(times: "pd.Series[Any]", cycle: str, period: float) -> Any:
    """Where in the cycle each time falls, in words."""
    index = pd.Index(times)
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
    if cycle == "day":
        return dates.strftime("around %H:00").to_numpy()
    if cycle == "week":
        return np.array([f"on {day}s" for day in dates.day_name()])
    if period == 4:
        quarters = np.array(["first", "second", "third", "fourth"])[dates.quarter - 1]
        return np.array([f"in the {quarter} quarter" for quarter in quarters])
    return np.array([f"in {month}" for month in dates.month_name()])


def _expected(forecast: Forecast) -> str:
    low, high = spoken_range(forecast.quantiles)
    prediction = prediction_of(forecast)
    values = prediction.quantiles((low, 0.5, high))
    calendar = prediction.calendar
    first, last = amounts(*values[0]), amounts(*values[-1])
    text = (
        f"For {words.when(calendar, prediction.start)}, the middle forecast is {first[1]}. "
        f"The chance that the value is {_between(first[0], first[2])} is "
        f"{'at least ' * prediction.support.is_discrete}{percent(round(high - low, 10))}."
    )
    if len(values) == 1:
        return text
    return (
        f"{text} For {words.when(calendar, prediction.start + len(values) - 1)}, the middle "
        f"forecast is {last[1]}, in a range of {last[0]} to {last[2]}."
    )


def _verdict(tau: float, below: float, count: int) -> str:
    if not is_off(below, tau, count):
        return "as it should be" if count >= _ENOUGH else "too few values"
    return "set too high" if below > tau else "set too low"


def reliability_finding(frame: pd.DataFrame) -> str:
    """`frame` has quantile, share_below and observations, as `Fit.calibration` gives them."""
    count = int(frame["observations"].iloc[0])
    below = frame.set_index("quantile")["share_below"]
    levels = list(below.index)
    off = [tau for tau in levels if is_off(below.loc[tau], tau, count)]
    if count < _ENOUGH:
        return "There are too few values to check the ranges against, so treat them as rough."
    low, high = spoken_range(levels)
    if low == high:
        held = f"{words.share(below.loc[low])} fell below the line meant to have {percent(low)}"
        held += " below it"
    else:
        inside = below.loc[high] - below.loc[low]
        meant = round(high - low, 10)
        held = f"{words.share(inside)} fell inside the range meant to hold {percent(meant)}"
    verdict = "That is about as it should be."
    if off:
        worst = max(off, key=lambda tau: abs(below.loc[tau] - tau))
        which = f"The {percent(worst)} line had {words.share(below.loc[worst])} below it. "
        verdict = which * (low < high)
        verdict += "That is further off than chance explains, so use the ranges with care."
    return f"Of {count:,} past values, each predicted from those before it, {held}. {verdict}"


def reliability_section(frame: pd.DataFrame, *scope: str) -> Section:
    from dqlm.plots.diagnostics import draw_calibration

    count = int(frame["observations"].iloc[0])
    rows = [
        (percent(tau), f"{below:.1%}", _verdict(tau, below, count))
        for tau, below in zip(frame["quantile"], frame["share_below"], strict=True)
    ]
    text = (
        "Each past value was predicted from the values before it. If the model is sound, about "
        "10% of values fall below the 10% line, half below the middle line, and so on. The "
        "model's settings were chosen on these same values, so new data may fare a little worse."
    )
    drawn = picture(
        lambda ax: draw_calibration(ax, frame),
        "The share of values below each quantile, against the share that should be.",
        "Dots near the dashed line are good. Chance alone would keep most inside the grey area.",
    )
    table = PageTable("Values below each line", ("Should be", "Was", "The line is"), rows)
    return Section("Calibration", text=[text, *scope], pictures=[drawn], tables=[table])
