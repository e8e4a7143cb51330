"""Each target, and how likely it is to be met."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dqlm.results.fit import Fit, results_of
from dqlm.results.forecast import Forecast, prediction_of
from dqlm.results.text import Summary, figure, table
from dqlm.results.trends import RangeTrend
from dqlm.series import Series
from dqlm.spec.interventions import Intervention, Shock
from dqlm.spec.model_spec import ModelSpec, excluded_steps
from dqlm.targeting.direction import directions, disruption
from dqlm.targeting.outlook import Outlook
from dqlm.targeting.years import years_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COUNTS_NOTE = (
    "These targets are for rates, but the data are counts, which is stricter where the population "
    "grows. Give the population with --exposure, from a second file with --future if need be."
)


@dataclass(frozen=True)
class Goals:
    """Reductions from a base year."""

    base: int
    reductions: Mapping[int, float]
    name: str = "Targets"
    are_for_rates: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Targets:
    """The result of `targets`. Values are yearly, and rates if the model has an exposure."""

    incomplete: tuple[int, ...]
    """The years that were left out."""
    _goals: Goals
    _outlook: Outlook
    _is_stricter: bool
    """Whether counts are judged against targets for rates."""
    _given: tuple[ModelSpec, Series]

    @property
    def fit(self) -> Fit:
        """The one model behind the paths, the forecast and the probabilities."""
        return self._outlook.fit

    @property
    def forecast(self) -> Forecast:
        """The forecast of the yearly values, as far as the last target."""
        return self._outlook.forecast

    @property
    def base(self) -> int:
        """The year that reductions are measured from."""
        return self._goals.base

    @property
    def base_value(self) -> float:
        """What was observed in the base year."""
        return float(self._observed[self.base])

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each target, and how likely it is to be met.

        | Column | Meaning |
        |---|---|
        | `year`, `reduction`, `target` | The target is the base year's value, less the reduction |
        | `status` | "met", "missed", "pending", or "unknown" for an incomplete past year |
        | `observed` | The year's value, if it is known |
        | `probability` | That the value is at or below the target; 1 or 0 once it is observed |
        | `estimate`, `lower`, `upper` | The median's path, with its band |
        | `needed_decline` | The share a year that leads from the last value to the target |
        | `current_decline` | The projected median's fall in a year; negative for a rise |

        Ahead, the automatic model's band is the forecast's range. A stated model's is for its
        median's path, and so is narrower. Either holds the probability `level`.
        """
        paths = self.projection(level=level)
        median = paths[paths["quantile"] == 0.5].set_index("time")[["estimate", "lower", "upper"]]
        # From projected years alone, which a pulse in the last year does not touch. A path from
        # samples is a little rough, so all of it is used.
        ahead = median["estimate"].loc[self._last + 1 :].to_numpy()
        years = 1 if self._outlook.is_stated else len(ahead) - 1
        ratio = ahead[years] / ahead[0] if ahead[0] > 0 else math.nan
        rows = []
        decline = 1 - np.sign(ratio) * abs(ratio) ** (1 / years)
        for year, reduction in self._goals.reductions.items():
            # Rounding keeps 100 · (1 − 0.9) from falling just short of 10.
            target = float(f"{self.base_value * (1 - reduction):.14g}")
            rows.append(
                {"year": year, "reduction": reduction, "target": target}
                | self._outcome(year, target)
                | dict(median.loc[year])
                | {"needed_decline": self._needed(year, target), "current_decline": decline}
            )
        return pd.DataFrame(rows)

    def projection(self, *, level: float = 0.95) -> pd.DataFrame:
        """Every quantile's yearly path, over past and future years.

        Returns:
            The columns `time`, `quantile`, `observed`, `estimate`, `lower`, `upper`.
        """
        paths = self._outlook.paths(level)
        paths.insert(2, "observed", paths["time"].map(self._observed))
        return paths

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the yearly values, their trend and the forecast's range, against the targets."""
        from dqlm.plots import canvas, thresholds

        base = pd.DataFrame({"year": [self.base], "reduction": 0.0, "target": self.base_value})
        goals = pd.concat([base, self.to_frame()[base.columns]])
        frames = self.projection(), self.forecast.to_frame(), goals
        return thresholds.draw_targets(canvas.axes(ax), *frames, self._outlook.observed.name)

    def summary(self) -> Summary:
        """The base, the latest year, each target and the model, as text.

        It also gives the least-squares trend of the logs, over the last 8 years and over all, and
        names a year whose change is over 3.5 robust standard deviations and 5% from the usual one.
        """
        model = results_of(self.fit).asked
        what = self._outlook.observed.name
        step = results_of(self.fit).series.calendar.describe()
        latest = figure(float(self._observed[self._last]))
        band = "the median's" if self._outlook.is_stated else "the forecast's, for a year ahead"
        remarks = [*remarks_of(self), *filter(None, [variability_of(self)])]
        lines = [
            f"{self._goals.name} for yearly {what}",
            f"{figure(self.base_value)} in {self.base}, the base year"
            + ("." if self._last == self.base else f", and {latest} in {self._last}."),
            *(textwrap.fill(str(remark), 100) for remark in remarks),
            "",
            table(_readable(self.to_frame())),
            f"probability is that of a value at or below the target. The band is {band}.",
            "",
            f"Model: {model!r}, on {step} values",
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
        return self._outlook.observed.to_pandas()

    @property
    def _last(self) -> int:
        return int(self._observed.index[-1])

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


def outlook_of(targets: Targets) -> Outlook:
    return targets._outlook  # noqa: SLF001 (this module's own class)


def remarks_of(targets: Targets) -> list[str]:
    """Sentences on the years that were not excluded: their direction, and what to beware of."""
    results = results_of(targets.fit)
    values = outlook_of(targets).observed.to_pandas()
    series = results.series
    left_out = years_of(series.calendar, 0, len(series))[excluded_steps(results.asked, series)]
    values = values.mask(values.index.isin(left_out))
    stated = any(isinstance(term, Intervention | Shock) for term in results.asked.components or ())
    note = [COUNTS_NOTE] * targets._is_stricter  # noqa: SLF001 (this module's own class)
    return [*directions(values), *([] if stated else disruption(values)), *note]


def variability_of(targets: Targets) -> RangeTrend | None:
    """That of the values as they were given, which may be finer than years."""
    return RangeTrend.of(*targets._given)  # noqa: SLF001 (this module's own class)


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
