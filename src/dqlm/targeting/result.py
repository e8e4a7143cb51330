"""Each target, and how likely it is to be met."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dqlm.results.fit import Fit, Projection, results_of
from dqlm.results.forecast import Forecast, prediction_of
from dqlm.results.text import Summary, figure, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Goals:
    """Reductions from a base year."""

    base: int
    reductions: Mapping[int, float]
    name: str = "Targets"


@dataclass(frozen=True, eq=False, repr=False)
class Targets:
    """The result of `targets`. Values are yearly, and rates if the model has an exposure."""

    fit: Fit
    """The model of the yearly values."""
    forecast: Forecast
    """The forecast, as far as the last target."""
    incomplete: tuple[int, ...]
    """The years that were left out."""
    _goals: Goals
    _projection: Projection
    _decline: float
    """The median's present decline, as a share a year."""

    @property
    def base(self) -> int:
        """The year that reductions are measured from."""
        return self._goals.base

    @property
    def base_value(self) -> float:
        """What was observed in the base year."""
        return float(self._observed[self.base])

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each target.

        year, reduction, target, status, observed, probability, estimate, lower, upper,
        needed_decline, current_decline. `status` is met, missed, pending, or unknown for a past
        year that is incomplete. `probability` is that the year's value is at or below the target.
        `estimate` is the median's path, with its band. Declines are shares a year.
        """
        paths = self.projection(level=level)
        median = paths[paths["quantile"] == 0.5].set_index("time")[["estimate", "lower", "upper"]]
        rows = []
        for year, reduction in self._goals.reductions.items():
            # Rounding keeps 100 · (1 − 0.9) from falling just short of 10.
            target = float(f"{self.base_value * (1 - reduction):.14g}")
            rows.append(
                {"year": year, "reduction": reduction, "target": target}
                | self._outcome(year, target)
                | dict(median.loc[year])
                | {"needed_decline": self._needed(year, target), "current_decline": self._decline}
            )
        return pd.DataFrame(rows)

    def projection(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, observed, estimate, lower, upper, for past and future years."""
        past = self.fit.to_frame(level=level).drop(columns="one_step")
        return pd.concat([past, self._projection.to_frame(level=level)], ignore_index=True)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the yearly values, their trend and the forecast's range, against the targets."""
        from dqlm.plots import canvas, thresholds

        base = pd.DataFrame({"year": [self.base], "reduction": 0.0, "target": self.base_value})
        goals = pd.concat([base, self.to_frame()[base.columns]])
        frames = self.projection(), self.forecast.to_frame(), goals
        return thresholds.draw_targets(canvas.axes(ax), *frames, results_of(self.fit).observed.name)

    def summary(self) -> Summary:
        """The base, the latest year, each target and the model, as text."""
        model, what = self.fit.model, results_of(self.fit).observed.name
        trend = "falling" if self._decline >= 0 else "rising"
        lines = [
            f"{self._goals.name} for yearly {what}",
            f"{figure(self.base_value)} in {self.base}, the base year, "
            f"and {figure(float(self._observed[self._last]))} in {self._last}."
            + f" The median is {trend} by {abs(self._decline):.1%} a year."
            * (self._decline < 1),
            "",
            table(_readable(self.to_frame())),
            "probability is that of a value at or below the target. The band is the median's.",
            "",
            f"Model: {model!r}",
        ]
        if model.exposure is not None and model.per == 1:
            lines.append("For a rate per 100,000, add --per 100000 (per=100_000 in Python).")
        if self.incomplete:
            lines.append(f"Incomplete years left out: {', '.join(map(str, self.incomplete))}")
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    @cached_property
    def _observed(self) -> "pd.Series[float]":
        return pd.Series(results_of(self.fit).response.observed, index=self.fit.times)

    @property
    def _last(self) -> int:
        return int(self.fit.times[-1])

    def _needed(self, year: int, target: float) -> float:
        latest = self._observed[self._last]
        if year <= self._last or latest <= 0:
            return math.nan
        return float(1 - (target / latest) ** (1 / (year - self._last)))

    def _outcome(self, year: int, target: float) -> dict[str, Any]:
        if year > self._last:
            missed = prediction_of(self.forecast).chance(target, upward=True)[year - self._last - 1]
            return {"status": "pending", "observed": math.nan, "probability": round(1 - missed, 8)}
        observed = self._observed[year]
        if np.isnan(observed):
            return {"status": "unknown", "observed": observed, "probability": math.nan}
        met = observed <= target
        status = "met" if met else "missed"
        return {"status": status, "observed": observed, "probability": float(met)}


def goals_of(targets: Targets) -> Goals:
    return targets._goals  # noqa: SLF001 (this module's own class)


def _chance(status: str, probability: float) -> str:
    if status != "pending":
        return status
    if probability < 0.001:
        return "<0.1%"
    return ">99.9%" if probability > 0.999 else f"{probability:.1%}"


def _readable(frame: pd.DataFrame) -> pd.DataFrame:
    bands = zip(frame["lower"], frame["upper"], strict=True)
    return pd.DataFrame(
        {
            "year": frame["year"],
            "cut": [f"{100 * share:.4g}%" for share in frame["reduction"]],
            "target": frame["target"],
            "observed": frame["observed"],
            "probability": list(map(_chance, frame["status"], frame["probability"])),
            "median": frame["estimate"],
            "95% band": [f"{figure(lower)} to {figure(upper)}" for lower, upper in bands],
            "decline needed": [
                "" if np.isnan(share) else f"{share:.1%} a year" if share > 0 else "none"
                for share in frame["needed_decline"]
            ],
        }
    )
