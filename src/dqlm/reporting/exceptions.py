"""The series of a panel that need a person: changed forecasts, stock-outs and misses.

The last run is made again from the values that it had, so nothing needs to have been kept.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.files import Table
from dqlm.forecasting.stock_outs import Collapse, find_collapse
from dqlm.panel.forecasts import ForecastRequest
from dqlm.panel.runner import Workers, by_id
from dqlm.panel.sharing import sample_in_order, shared
from dqlm.pooling.pool import Task
from dqlm.reporting import words
from dqlm.reporting.page import PageTable, Section
from dqlm.results.frames import as_observed
from dqlm.results.prediction import Prediction
from dqlm.series import Calendar, Series
from dqlm.series.clock import Clock
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.past_columns import marks

_SHOWN = 10
_RANGE = 0.025, 0.5, 0.975
_CHANGE = 0.1
"""A smaller share of a forecast is not worth a person's time."""


class LastRun(NamedTuple):
    """Its forecast of the sum since then, and its mean for the sum over today's horizon."""

    low: float
    middle: float
    high: float
    ahead: float


def steps_between_runs(calendar: Calendar) -> int:
    """A week of days, a day of shorter steps, and otherwise one step."""
    clock = Clock.of(calendar)
    return 1 if clock is None else clock.per_day if clock.per_day > 1 else clock.per_week


def _last_run(
    since: int, id: str, task: Task, forecast: Prediction
) -> tuple[LastRun, Sequence[str]]:
    low, middle, high = (
        forecast.quantiles(_RANGE)[0] if since == 1 else forecast.totals(_RANGE)[since - 1]
    )
    return LastRun(low, middle, high, float(forecast.means()[since:].sum())), ()


def _demand(model: ModelSpec, series: Series) -> Floats:
    y = as_observed(model, series).values
    if model.censored is None:
        return y
    return np.where(marks(series.columns[model.censored], model.censored), np.nan, y)


class Exceptions:
    def __init__(
        self, request: ForecastRequest, table: Table, sums: Mapping[str, float], workers: Workers
    ) -> None:
        """`sums` are today's means over the horizon, for the series that have values up to now."""
        panel = {id: table[id] for id in sums}
        self._calendar = next(iter(panel.values())).calendar
        self._horizon, self._since = request.horizon, steps_between_runs(self._calendar)
        since = self._since
        is_pooled = request.pools is not None
        past = {id: each.head(len(each) - since) for id, each in panel.items() if len(each) > since}
        then = replace(request, horizon=request.horizon + since, pools=None, launches={})
        sample = sample_in_order(past.items())
        then = shared(then, sample, lambda ids: past, workers, is_pooled)
        work = then.work(partial(_last_run, since))
        self._sums = sums
        self._then = by_id(past, work, workers, title="Comparing")
        self._latest: dict[str, float] = {}
        self._collapses: dict[str, Collapse] = {}
        for id, series in panel.items():
            y = _demand(request.model, series)
            # The steps that have a value stand for those that do not.
            known = y[-since:][~np.isnan(y[-since:])]
            self._latest[id] = float(since * known.mean()) if 2 * len(known) > since else np.nan
            if found := find_collapse(y, not np.nansum(y % 1)):
                self._collapses[id] = found

    def _changes(self) -> dict[str, tuple[float, list[str]]]:
        found = {}
        for id, then in self._then.items():
            before = then.ahead
            now = self._sums[id]
            if abs(now - before) > _CHANGE * max(abs(now), abs(before)):
                change = "+" * (now > before) + words.amount(now - before)
                found[id] = abs(now - before), [*words.amounts(before, now), change]
        return found

    def _stock_outs(self) -> dict[str, tuple[float, list[str]]]:
        return {
            id: (
                steps * (usual - level),
                [words.steps(self._calendar, steps), words.amount(level), words.amount(usual)],
            )
            for id, (steps, level, usual) in self._collapses.items()
        }

    def _misses(self) -> dict[str, tuple[float, list[str]]]:
        found = {}
        for id, (low, middle, high, _) in self._then.items():
            if (beyond := max(low - self._latest[id], self._latest[id] - high)) > 0:
                found[id] = beyond, words.amounts(self._latest[id], low, middle, high)
        return found

    def section(self, name: Callable[[str], str]) -> Section:
        ago, ahead = (words.steps(self._calendar, n) for n in (self._since, self._horizon))
        changes, stock_outs, misses = self._changes(), self._stock_outs(), self._misses()
        findings = {
            "Changes": f"For {len(changes):,} series, the sum expected over "
            f"the next {ahead} has moved by more than a tenth since the forecast of {ago} ago.",
            "Stock-outs": f"{len(stock_outs):,} series fell suddenly and stayed low, as in a "
            "stock-out or a gap in reporting. A forecast then allows for a recovery, and for none.",
            "Misses": f"Since then, {len(misses):,} series fell outside the range that "
            f"should hold 95%. By chance alone, up to {0.05 * len(self._then):,.0f} or so would.",
        }
        kinds = [
            (changes, "The largest changes", ("Expected before", "Expected now", "Change")),
            (stock_outs, "Suspected stock-outs", ("Low for", "Level now", "Level before")),
            (misses, "The worst misses", ("Came to", "2.5%", "Middle", "97.5%")),
        ]
        tables = []
        for found, caption, columns in kinds:
            worst = sorted(found, key=lambda id: -found[id][0])[:_SHOWN]
            caption += f" ({_SHOWN} of {len(found):,})" * (len(found) > _SHOWN)
            rows = [(name(id), *found[id][1]) for id in worst]
            tables += [PageTable(caption, ("Series", *columns), rows)] * bool(rows)
        return Section("Needs attention", findings, tables=tables)
