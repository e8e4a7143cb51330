"""Which of a fit's frames each picture needs. Importing this imports Matplotlib."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dqlm.arrays import central, evenly
from dqlm.engines.marginal import EVERY, LAST
from dqlm.errors import InputError
from dqlm.plots import canvas, diagnostics, quantiles, regression
from dqlm.plots.labels import quantile_name, titled
from dqlm.plots.return_levels import draw_return_levels
from dqlm.results.calibration import settled_steps
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import checked_level
from dqlm.results.parameters import named_draws
from dqlm.results.replicates import checked_series, effect
from dqlm.results.return_levels import extremes_of, levels_frame
from dqlm.results.trends import long_run_trend, trend_unit
from dqlm.series.wording import listed, percent, quoted
from dqlm.spec import checks

KINDS = (
    "paths", "one-step", "components", "coefficients", "range", "calibration", "jumps", "traces",
    "slope", "by-quantile", "contrast", "long-run-trend", "effect", "predictive-checks",
    "return-levels",
)  # fmt: skip
_NAMED = ("components", "coefficients", "by-quantile", "contrast", "jumps", "traces")
_TIMELESS = (
    "calibration", "traces", "by-quantile", "long-run-trend", "predictive-checks", "return-levels",
)  # fmt: skip
_MOST_PANELS = 8


class FitPlots:
    """A method for each kind of plot. Frames come before axes, so errors leave no figure."""

    def __init__(
        self, fit: FitResults, ax: Any, taus: Any, name: str | None, last: int | None, level: float
    ) -> None:
        self.fit = fit
        self.ax = ax
        self.name = name
        self.last = last
        self.level = level
        chosen = fit.quantiles if taus is None else checks.quantiles(taus)
        self.levels = [fit.quantiles[fit.index(tau)] for tau in chosen]
        self.start = 0 if last is None else max(len(fit.times) - checks.whole(last, "last"), 0)
        self._label = fit.observed.name
        # The first step whose prediction owes more to the data than to the prior
        self._first_settled = int(settled_steps(fit.compiled).argmax())

    def draw(self, kind: str) -> Axes:
        checks.one_of(kind, "kind", KINDS)
        if self.name is not None and kind not in _NAMED:
            raise InputError(f"name picks one panel, so it needs a kind among {', '.join(_NAMED)}.")
        if self.last is not None and kind in _TIMELESS:
            raise InputError(f"The {kind} plot has no time axis. Leave out last.")
        return getattr(self, kind.replace("-", "_"))()

    def paths(self) -> Axes:
        return self._with_data(self.fit.paths(level=self.level), "Quantiles", self.level)

    def one_step(self) -> Axes:
        frame = self.fit.paths()
        settled = frame["time"] >= self.fit.times[self._first_settled]
        frame["estimate"] = frame["one_step"].where(settled)
        return self._with_data(frame, "One-step quantiles", None)

    def components(self) -> Axes:
        return self._parts(self.fit.components(level=self.level), "component", "Components")

    def slope(self) -> Axes:
        frame = self.fit.components(self.level, slope=True)
        return self._parts(frame[frame["component"] == "slope"], "component", "Change a step")

    def coefficients(self) -> Axes:
        return self._parts(self._coefficients(), "coefficient", "Coefficients")

    def by_quantile(self) -> Axes:
        frame = self._rows(self._coefficients(LAST))
        last = len(self.fit.times) - 1
        what = f"Coefficients at {self.fit.series.calendar.label(last)}"
        shown = self._panels(frame, "coefficient")
        title = self._title(frame, "coefficient", what)
        ax = canvas.axes(self.ax)
        return regression.draw_by_quantile(ax, shown, "coefficient", title, self.level)

    def contrast(self) -> Axes:
        low, high = self._outermost("contrast")
        frame = self._rows(self.fit.contrast(low, high, self.level))
        what = f"Coefficients at {percent(high)} less those at {percent(low)}"
        shown = self._panels(frame, "coefficient")
        title = self._title(frame, "coefficient", what)
        return regression.draw_contrast(canvas.axes(self.ax), shown, title, self.level)

    def long_run_trend(self, frame: pd.DataFrame | None = None) -> Axes:
        frame = long_run_trend(self.fit, None, None, self.level) if frame is None else frame
        frame = self._rows(frame).assign(unit=trend_unit(self.fit))
        ax = canvas.axes(self.ax)
        title = titled("Long-run trend", self._label)
        return regression.draw_by_quantile(ax, frame, "unit", title, self.level)

    def return_levels(self, at: Any = None, longest: float = 100) -> Axes:
        extremes, date = extremes_of(self.fit, at)
        periods = extremes.years / (np.arange(len(extremes.peaks)) + 0.56)  # Gringorten's
        shortest = max(min(periods[0] / 10, 1), periods[-1], extremes.shortest)
        years = np.geomspace(shortest, max(longest, 2 * periods[0]), 60)
        frame = levels_frame(self.fit, extremes, years, self.level)
        peaks = pd.Series(extremes.peaks, periods)[periods >= shortest]
        ax = canvas.axes(self.ax)
        title = f"{titled('Return levels', self._label)}, at {date}"
        return draw_return_levels(ax, frame, peaks, self._label, title, self.level)

    def effect(self) -> Axes:
        fit = self.fit
        during = effect(self.fit, self.level, seed=0).drop(columns="observed")
        frame = pd.DataFrame({"time": fit.times, "observed": fit.response.observed})
        frame = frame.merge(during, how="left")
        first, last = np.flatnonzero(frame["expected"].notna())[[0, -1]]
        around = max(2 * (last - first), 30)
        start = max(first - around, 0) if self.last is None else self.start
        frame = frame.iloc[start : last + around // 2 if self.last is None else None]
        return regression.draw_effect(canvas.axes(self.ax), frame, self._label, self.level)

    def predictive_checks(self) -> Axes:
        observed, draws = checked_series(self.fit, seed=0)
        ranks = np.array(evenly(len(observed), 200))
        half = checked_level(self.level) / 2
        bands = np.quantile(np.sort(draws)[:, ranks], [0.5, 0.5 - half, 0.5 + half], axis=0)
        frame = pd.DataFrame(bands.T, columns=["estimate", "lower", "upper"])
        frame = frame.assign(share=(ranks + 0.5) / len(observed), observed=np.sort(observed)[ranks])
        ax = canvas.axes(self.ax)
        return regression.draw_predictive_check(ax, frame, self._label, self.level)

    def _coefficients(self, steps: slice = EVERY) -> pd.DataFrame:
        frame = self.fit.coefficients(self.level, steps)
        if frame.empty:
            raise InputError("The model has no coefficients. Add a Regression (--regressor).")
        return frame

    def _outermost(self, what: str) -> tuple[float, float]:
        if len(self.levels) < 2:
            raise InputError(f"A {what} lies between two quantiles. Fit, or ask for, at least two.")
        return self.levels[0], self.levels[-1]

    def range(self) -> Axes:
        pair = self._outermost("range")
        frame = self._rows(self.fit.interquantile(*pair, level=self.level))
        ax = canvas.axes(self.ax)
        return quantiles.draw_range(ax, frame, self._label, pair, self.level, self._burn_in)

    def calibration(self) -> Axes:
        frame = self._rows(self.fit.calibration())
        return diagnostics.draw_calibration(canvas.axes(self.ax), frame)

    def jumps(self) -> Axes:
        frame = self._panels(self._rows(self.fit.jumps(level=self.level)), "component")
        most = max(_MOST_PANELS // frame["component"].nunique(), 1)
        if len(self.levels) > most:  # A spread of them, from the lowest to the highest.
            picks = evenly(len(self.levels), min(most, 3))
            frame = frame[frame["quantile"].isin(np.array(self.levels)[picks])]
        return quantiles.draw_jumps(canvas.axes(self.ax), frame, self.level)

    def traces(self) -> Axes:
        fit = self.fit
        tau = central(self.levels)
        if fit.method != "mcmc":
            raise InputError("Traces belong to the sampler. Fit with method='mcmc'.")
        estimate = fit.estimates[fit.index(tau)]
        calendar = fit.observed.calendar
        path = fit.draws(tau)
        steps = sorted({len(fit.times) // 2, len(fit.times) - 1})
        traces = {f"path at {calendar.label(step)}": path[..., step] for step in steps}
        traces |= {n: d for n, d in named_draws(fit.compiled, estimate) if np.ptp(d)}
        traces = {name: traces[name] for name in self._names(list(traces))}
        title = f"Sampler traces for the {quantile_name(tau)}"
        return diagnostics.draw_traces(canvas.axes(self.ax), traces, title)

    @property
    def _burn_in(self) -> int:
        """How many of the drawn steps are still ruled by the prior. A smoother has none."""
        steps = len(self.fit.times)
        burn_in = min(max(self._first_settled, steps // 20), steps - 1)
        return max(burn_in - self.start, 0) if self.fit.method == "filter" else 0

    def _rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        if "time" in frame:
            frame = frame[frame["time"] >= self.fit.times[self.start]]
        return frame[frame["quantile"].isin(self.levels)] if "quantile" in frame else frame

    def _names(self, names: list[str]) -> list[str]:
        if self.name is None:
            return names[:_MOST_PANELS]
        if self.name not in names:
            choices = listed(map(quoted, names), most=20)
            raise InputError(f"There is no {self.name!r} to draw. Choose from {choices}.")
        return [self.name]

    def _panels(self, frame: pd.DataFrame, by: str) -> pd.DataFrame:
        return frame[frame[by].isin(self._names(list(frame[by].unique())))]

    def _with_data(self, frame: pd.DataFrame, what: str, level: float | None) -> Axes:
        excluded = np.isnan(self.fit.response.values[self.start :])
        ax = canvas.axes(self.ax)
        title = titled(what, self._label)
        rows = self._rows(frame)
        periods = self.fit.observed.calendar.periods
        return quantiles.draw_paths(ax, rows, self._label, title, level, excluded, periods)

    def _title(self, frame: pd.DataFrame, by: str, what: str) -> str:
        link = "for" if " at " in what else "of"
        title = titled(what, self._label, link)
        transform = self.fit.response.transform
        if not transform.is_identity:
            title += f", on the {transform.name} scale"
        if self.name is None and frame[by].nunique() > _MOST_PANELS:
            title += f" (the first {_MOST_PANELS} of {frame[by].nunique()})"
        return title

    def _parts(self, frame: pd.DataFrame, by: str, what: str) -> Axes:
        shown = self._panels(self._rows(frame), by)
        title = self._title(frame, by, what)
        ax = canvas.axes(self.ax)
        return quantiles.draw_components(ax, shown, by, title, self.level, self._burn_in)
