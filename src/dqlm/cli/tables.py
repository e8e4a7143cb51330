"""The table that `dqlm fit` was asked for, and the picture that goes with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, get_args

import pandas as pd

from dqlm.choices import FitTable
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.model import fit_series
from dqlm.panel.jobs import Job, fit_frame, fit_job
from dqlm.results.fit import Fit, results_of
from dqlm.results.return_levels import USUAL_YEARS, checked_years, return_levels, return_period
from dqlm.results.trends import check_between, long_run_trend, trend_unit
from dqlm.series import Series
from dqlm.spec.model_spec import ModelSpec, quantile_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class TableRequest:
    name: str
    start: str | None
    end: str | None
    seed: int
    between: tuple[float, ...] | None = None
    years: Sequence[float] | None = None
    above: Sequence[float] | None = None
    at: str | None = None

    def job(self, model: ModelSpec, engine: Engine) -> Job:
        """For a panel. It also refuses, before any fitting, a table that the fit will not have."""
        if (self.start or self.end) and self.name != "long-run-trend":
            raise InputError("--start and --end bound a trend. Add --table long-run-trend.")
        check_between(self.between, self.name)
        if self.years is not None and self.name != "return-levels":
            raise InputError("--years gives return periods. Add --table return-levels.")
        if (self.above is None) == (self.name == "return-periods"):
            raise InputError("--table return-periods and --above VALUES go together.")
        if self.at is not None and not self.name.startswith("return-"):
            raise InputError("--at dates a return level or period. Add --table return-levels.")
        checked_years(self.years or USUAL_YEARS)
        if self.name == "contrast" and len(quantile_levels(model)) < 2:
            raise InputError("A contrast lies between two quantiles, as in --quantiles 0.1,0.9.")
        if self.name == "effect" and not model.exclude:
            raise InputError("An effect needs the event's dates. Add --exclude FIRST..LAST.")
        job = fit_job(model, engine, self.name if self.name in get_args(FitTable) else "paths")
        return replace(job, work=partial(self._fit, model, engine))

    def _fit(
        self, model: ModelSpec, engine: Engine, id: str, series: Series
    ) -> tuple[pd.DataFrame, Sequence[str]]:
        fit = Fit(fit_series(model, series, engine))
        return self.frame(fit), self.warnings(fit)

    def warnings(self, fit: Fit) -> Sequence[str]:
        """Return levels come from the record, so doubts about the paths do not apply."""
        is_of_record = self.name.startswith("return-")
        return results_of(fit).compiled.warnings if is_of_record else fit.warnings

    def frame(self, fit: Fit) -> pd.DataFrame:
        match self.name:
            case "slope":
                frame = fit.components(slope=True)
                return frame[frame["component"] == "slope"].reset_index(drop=True)
            case "contrast":
                return fit.contrast(fit.quantiles[0], fit.quantiles[-1])
            case "long-run-trend":
                return long_run_trend(results_of(fit), self.start, self.end, 0.95, self.between)
            case "return-levels":
                return return_levels(results_of(fit), self.years or USUAL_YEARS, self.at, 0.95)
            case "return-periods":
                return return_period(results_of(fit), self.above, self.at, 0.95)
            case "effect":
                return fit.effect(seed=self.seed)
            case "predictive-checks":
                return fit.predictive_checks(seed=self.seed)
        return fit_frame(fit, self.name)

    def title(self, fit: Fit) -> str:
        if self.name == "long-run-trend":
            return f"the long-run trend: {trend_unit(results_of(fit))}"
        if self.name.startswith("return-"):
            return f"{self.name.replace('-', ' ')}, at {self.at or 'the last value'}"
        return self.name

    def draw(self, fit: Fit, ax: "Axes") -> "Axes":
        from dqlm.results.drawing import KINDS, FitPlots

        results = results_of(fit)
        plots = FitPlots(results, ax, None, None, None, 0.95)
        if self.name == "long-run-trend":
            return plots.long_run_trend(replace(self, between=None).frame(fit))
        if self.name.startswith("return-"):
            return plots.return_levels(self.at, max(self.years or USUAL_YEARS))
        # A static coefficient is a flat line in time, so it is drawn against the quantile.
        if self.name == "contrast" and not results.coefficients_move:
            return plots.by_quantile()
        return plots.draw(self.name if self.name in KINDS else "paths")
