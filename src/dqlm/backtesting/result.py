"""A backtest's forecasts, beside what happened."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.backtesting.against import check_comparison, comparisons
from dqlm.backtesting.baselines import NAIVE
from dqlm.backtesting.inventory import replay
from dqlm.backtesting.replay import Schedule
from dqlm.backtesting.summary import breaches_text, comparison_text, horizons_text, scores_text
from dqlm.errors import InputError
from dqlm.results.frames import long_frame
from dqlm.results.text import Summary
from dqlm.scores import (
    christoffersen,
    coverage,
    crps,
    kupiec,
    mcneil_frey,
    pinball,
    weighted_interval_score,
)
from dqlm.series import Calendar
from dqlm.series.wording import counted
from dqlm.spec import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

By = Literal["horizon"] | None
LOSSES = ("pinball", "wis", "dispersion", "overprediction", "underprediction", "crps")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`. Scores are in the data's units, and leave out missing values."""

    models: tuple[str, ...]
    """The names of the models, then of any that they were set against, and of the baselines."""
    quantiles: tuple[float, ...]
    """The levels that every model forecast, in order."""
    _calendar: Calendar
    _observed: Floats  # The whole series
    _origins: Ints
    _values: Floats  # (models, origins, horizon, quantiles)
    _schedule: Schedule
    _points: Floats  # (models, origins, horizon, 2): the median and the mean
    _shortfalls: Floats | None = None  # As `_values`, without the baselines
    _sales: Floats | None = None  # As `_observed`, with the censored values
    _rivals: dict[str, float | None] = field(default_factory=dict)  # Each one's single level

    @property
    def horizon(self) -> int:
        """How many steps each forecast looked ahead."""
        return self._schedule.horizon

    @property
    def origins(self) -> pd.Index:
        """For each forecast, the time of the last step that it saw."""
        return self._times.take(self._origins)

    def to_frame(self) -> pd.DataFrame:
        """Return every forecast. The table can be given to `combine`.

        Returns:
            `model`, `origin`, `time`, `horizon`, `quantile`, `value`, `observed`, and any
                `shortfall`.
        """
        keys = {
            "model": self.models,
            "origin": self.origins,
            "horizon": np.arange(1, self.horizon + 1),
            "quantile": self.quantiles,
        }
        columns = {"value": self._values, "observed": self._outcomes[..., None]}
        if self._shortfalls is not None:
            columns["shortfall"] = self._every_shortfall
        frame = long_frame(keys, columns)
        steps = np.broadcast_to(self._steps[..., None], self._values.shape).ravel()
        frame.insert(2, "time", self._times.take(steps))
        return frame

    def scores(self, by: By = None) -> pd.DataFrame:
        """Return each `model`'s mean losses, over all horizons or `by="horizon"`.

        | Column | Meaning |
        |---|---|
        | `forecasts` | How many values were scored |
        | `pinball` | The check loss, averaged over the quantiles |
        | `wis` | The weighted interval score, which is twice `pinball` |
        | `dispersion`, `overprediction`, `underprediction` | The parts of `wis` |
        | `crps` | The continuous ranked probability score. It needs many quantiles. |
        | `coverage` | The share of values between the outermost quantiles, ends included |
        | `relative` | The loss over the naive baseline's |
        | `bias` | The sum of the means' errors, over the volume |
        | `wape` | The sum of the medians' absolute errors, over the volume |
        | `service` | The share of values at or below the highest quantile |
        | `volume` | The sum of the values' sizes |
        """
        groups = [*self._groups(by)]
        wide = len(self.quantiles) > 1
        rows = []
        for keys, observed, values in groups:
            inside = coverage(observed, values[..., 0], values[..., -1]) if wide else math.nan
            losses = _losses(observed, values, self.quantiles)
            count = np.isfinite(observed).sum()
            rows.append(keys | {"forecasts": count, **losses, "coverage": inside})
        frame = pd.DataFrame(rows)
        wis = frame["wis"].to_numpy().reshape(len(self.models), -1)
        naive = wis[self.models.index(NAIVE)] if NAIVE in self.models else math.nan
        frame["relative"] = (wis / np.where(naive > 0, naive, np.nan)).ravel()
        volume = np.array([np.nansum(np.abs(observed)) for _, observed, _ in groups])
        frame[["bias", "wape"]] = point_errors(self, by) / np.where(volume, volume, np.nan)[:, None]
        service = [coverage(observed, -math.inf, values[..., -1]) for _, observed, values in groups]
        return frame.assign(service=service, volume=volume)

    def comparison(self) -> pd.DataFrame:
        """Test each model against each forecast that was given as `against`.

        Returns:
            `model`, `against`, `forecasts`, `quantile`, `relative`, `statistic` and `pvalue`.
                `relative` is the model's loss over the other's. The test is Diebold and Mariano's,
                on one loss for each origin. A point forecast is compared at the median, which
                `quantile` then says.
        """
        check_comparison(bool(self._rivals))
        last = max(map(self.models.index, self._rivals))
        models = dict(zip(self.models[: last + 1], self._values, strict=False))
        return comparisons(models, self._rivals, self._outcomes, self.quantiles, self._origins)

    def inventory(self) -> pd.DataFrame:
        """Replay an order-up-to policy for each model and quantile. It needs `total=True`.

        At each origin it orders up to that quantile of the total over the horizon. So the stride is
        the review period, and the horizon is the lead time and then one stride. Demand that finds
        no stock is lost. A censored value counts as its sales, and a missing one as none.

        Returns:
            `model`, `quantile` and, from the first delivery on: `volume`, the demand; `fill_rate`,
                the share of it that was met; `service`, the share of review periods with no
                shortage; and `mean_stock`, on hand at the end of a step.
        """
        check_inventory(self._schedule, bool(self._rivals))
        targets = self._values[:, :, -1].swapaxes(0, 1)
        demand = self._observed if self._sales is None else self._sales
        found = replay(targets, self._origins, demand, self.horizon, self._schedule.stride)
        columns = found._asdict() | {"volume": np.full(found.service.shape, found.volume)}
        return long_frame({"model": self.models, "quantile": self.quantiles}, columns)

    def coverage(self, by: By = None) -> pd.DataFrame:
        """Return the share of values inside each central interval, ends included.

        Returns:
            `model`, `level` and `coverage`, and `horizon` if it is asked for `by` that.
        """
        rows = [
            (*keys.values(), level, coverage(observed, values[..., low], values[..., high]))
            for keys, observed, values in self._groups(by)
            for level, (low, high) in _intervals(self.quantiles).items()
        ]
        return pd.DataFrame(rows, columns=["model", *filter(None, [by]), "level", "coverage"])

    def breaches(self) -> pd.DataFrame:
        """Test how often values fell strictly below a quantile up to 0.5, or above a higher one.

        The tests use only forecasts whose steps do not overlap. Small counts often equal their
        quantile, so even perfect forecasts of them are breached too seldom, and can fail.

        | Column, after `model`, `horizon`, `quantile` | Meaning |
        |---|---|
        | `pinball` | The check loss |
        | `expected`, `breached` | The share of breaches that should be, and that was |
        | `kupiec` | The p-value that the rate is right |
        | `independence` | The p-value that breaches do not cluster |
        | `christoffersen` | The p-value of both at once |
        | `shortfall`, `realised` | With `shortfall=True`: the breaches' forecast mean, and theirs |
        | `mcneil_frey` | The p-value that they are no worse than forecast. It needs three. |
        """
        rows = []
        for keys, observed, values in self._groups("horizon"):
            apart = -(-keys["horizon"] // self._schedule.stride)
            for n, tau in enumerate(self.quantiles):
                tests = _breach_tests(observed[:, 0], values[:, 0, n], tau, apart)
                if self._shortfalls is not None:
                    where = self.models.index(keys["model"]), slice(None), keys["horizon"] - 1, n
                    forecast = values[:, 0, n], self._every_shortfall[where]
                    tests |= _shortfall_test(observed[:, 0], *forecast, tau, apart)
                rows.append(keys | {"quantile": tau} | tests)
        return pd.DataFrame(rows)

    def plot(self, kind: str = "scores", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the backtest.

        Args:
            kind: The `"scores"` by horizon, or the first model's furthest `"forecasts"`.
            ax: The axes to draw on. Left out, a new figure's.
        """
        from dqlm.plots import canvas, diagnostics, quantiles

        checks.one_of(kind, "kind", ("scores", "forecasts"))
        if kind == "scores":
            return diagnostics.draw_scores(canvas.axes(ax), self.scores("horizon"))
        frame = long_frame(
            {"time": self._times.take(self._steps[:, -1]), "quantile": self.quantiles},
            {"estimate": self._values[0, :, -1], "observed": self._outcomes[:, -1:]},
        )
        title = f"Forecasts by {self.models[0]}, {counted(self.horizon, 'step')} ahead"
        return quantiles.draw_paths(canvas.axes(ax), frame, "value", title=title)

    def summary(self) -> Summary:
        """Give the design, the scores, and the breaches at one step or of the longest total."""
        first, last = (self._calendar.label(self._origins[n]) for n in (0, -1))
        ahead = "1 step" if self.horizon == 1 else f"1 to {self.horizon:,} steps"
        ahead = f"totals over {ahead}" if self._schedule.total else f"{ahead} ahead"
        design = (
            f"Backtest from {counted(len(self._origins), 'origin')}, {first} to {last}, "
            f"{ahead}\nModels were {self._schedule.describe()}."
        )
        has_volume = not (self._outcomes < 0).any()
        parts = [design, scores_text(self.scores(), self.quantiles, has_volume)]
        if self._rivals:
            parts.append(comparison_text(self.comparison()))
        if self.horizon > 1:
            parts.append(horizons_text(self.scores("horizon")))
        tested = self.horizon if self._schedule.total else 1
        parts.append(breaches_text(self.breaches(), self.quantiles, tested))
        return Summary("\n\n".join(parts))

    def __repr__(self) -> str:
        return str(self.summary())

    @cached_property
    def _times(self) -> pd.Index:
        return self._calendar.times(0, len(self._observed))

    @property
    def _steps(self) -> Ints:
        return self._origins[:, None] + np.arange(1, self.horizon + 1)

    @cached_property
    def _outcomes(self) -> Floats:
        values = self._observed[self._steps]
        values = values.cumsum(axis=1) if self._schedule.total else values
        # All are scored on the forecasts that the user's own models have.
        theirs = self._values[[*map(self.models.index, self._rivals)], :, :, 0]
        return np.where(np.isnan(theirs).any(axis=0), np.nan, values)

    @cached_property
    def _every_shortfall(self) -> Floats:
        """The baselines forecast none."""
        assert self._shortfalls is not None
        return np.vstack([self._shortfalls, np.nan * self._values[len(self._shortfalls) :]])

    def _groups(self, by: By) -> Iterator[tuple[dict[str, Any], Floats, Floats]]:
        checks.one_of(by, "by", (None, "horizon"))
        for name, values in zip(self.models, self._values, strict=True):
            if by is None:
                yield {"model": name}, self._outcomes, values
            for n in range(self.horizon if by else 0):
                yield {"model": name, "horizon": n + 1}, self._outcomes[:, [n]], values[:, [n]]


# Functions, so that `Backtest` gains no public name


def point_errors(result: Backtest, by: By = None) -> Floats:
    """(rows of `scores`, 2): the sums of the means' errors, and of the medians' absolute errors."""
    errors = result._points - result._outcomes[..., None]
    both = np.stack([errors[..., 1], np.abs(errors[..., 0])], axis=-1)
    return np.asarray(np.nansum(both, axis=1 if by else (1, 2)).reshape(-1, 2))


def shortened(result: Backtest, horizon: int) -> Backtest:
    """From the same origins."""
    arrays = {name: getattr(result, name) for name in ("_values", "_points", "_shortfalls")}
    cut = {name: x[:, :, :horizon] for name, x in arrays.items() if x is not None}
    return replace(result, _schedule=replace(result._schedule, horizon=horizon), **cut)


def check_inventory(schedule: Schedule, has_rivals: bool) -> None:
    if has_rivals:
        raise InputError("An inventory needs an order in every stride. Leave out against.")
    if not schedule.total:
        raise InputError("An inventory is stocked for totals. Backtest with total=True.")
    if schedule.stride > schedule.horizon:
        raise InputError(
            f"An order must last until the next arrives, so the horizon, {schedule.horizon}, must "
            f"be the lead time and then the stride, {schedule.stride}."
        )


def _mean(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan


def _losses(observed: Floats, values: Floats, levels: tuple[float, ...]) -> dict[str, float]:
    """`observed` is (origins, horizons), and `values` has quantiles last."""
    wis = weighted_interval_score(observed, values, levels)
    each = (wis.total / 2, *wis, crps(observed, values, levels))
    return dict(zip(LOSSES, map(_mean, each), strict=True))


def _intervals(levels: tuple[float, ...]) -> dict[float, tuple[int, int]]:
    """By the probability inside: the central intervals, and that of the outermost quantiles."""
    mirrored = [round(1 - tau, 10) for tau in levels]
    pairs = [(n, levels.index(tau)) for n, tau in enumerate(mirrored) if tau in levels]
    pairs.append((0, len(levels) - 1))
    return {round(levels[b] - levels[a], 10): (a, b) for a, b in sorted(pairs)[::-1] if a < b}


def _breach_tests(observed: Floats, values: Floats, tau: float, apart: int) -> dict[str, float]:
    """One quantile at one horizon. Origins that are `apart` make forecasts that do not overlap."""
    passed, rate = (observed < values, tau) if tau <= 0.5 else (observed > values, 1 - tau)
    breaches = np.where(np.isnan(observed), np.nan, passed)
    serial = christoffersen(breaches[::apart], rate)
    return {
        "pinball": _mean(pinball(observed, values, tau)),
        "expected": round(rate, 10),
        "breached": _mean(breaches),
        "kupiec": kupiec(breaches[::apart], rate).pvalue,
        "independence": serial.independence.pvalue,
        "christoffersen": serial.conditional_coverage.pvalue,
    }


def _shortfall_test(
    observed: Floats, values: Floats, shortfalls: Floats, tau: float, apart: int
) -> dict[str, float]:
    passed = observed < values if tau <= 0.5 else observed > values
    return {
        "shortfall": _mean(shortfalls[passed]),
        "realised": _mean(observed[passed]),
        "mcneil_frey": mcneil_frey(observed[::apart], values[::apart], shortfalls[::apart]),
    }
