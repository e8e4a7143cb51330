"""The report on one series."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dqlm.arrays import central
from dqlm.combining.result import Combination
from dqlm.errors import InputError
from dqlm.files.atomic import AnyPath, check_output
from dqlm.forecasting.plausibility import collecting_doubts
from dqlm.monitoring.channel import Channel
from dqlm.nowcasting.result import Nowcast
from dqlm.reporting import words
from dqlm.reporting.channel import channel_findings, channel_section
from dqlm.reporting.combination import combination_page
from dqlm.reporting.findings import describe, reliability_finding, reliability_section
from dqlm.reporting.nowcast import nowcast_page
from dqlm.reporting.page import Page, PageTable, Picture, Section, picture
from dqlm.reporting.targets import target_findings, target_section
from dqlm.reporting.words import forecast_levels, tabled_levels, usual_horizon
from dqlm.results.fit import Fit, results_of
from dqlm.results.forecast import Forecast, prediction_of
from dqlm.results.summary import facts
from dqlm.series.wording import UNNAMED, counted, percent
from dqlm.targeting.result import Targets

_MOST_ROWS = 400
_LONG, _CLOSE_UP = 1500, 365
"""A series with more steps than the first also gets a picture of its last so many."""


def report(
    fit: Fit | Nowcast | Combination,
    path: AnyPath,
    *,
    horizon: int | None = None,
    X: Any = None,
    targets: Targets | None = None,
    channel: Channel | None = None,
    title: str | None = None,
) -> None:
    """Write one HTML file that explains a fit, a nowcast or a combination in words and pictures.

    It has no scripts and needs no network. A fit's report opens with these findings:

    - **Targets**: the chance of meeting each. "Very unlikely" is under 10%, "unlikely" under a
      third, "likely" over two thirds and "very likely" over 90%.
    - **Latest value**: the last observation, against its one-step quantiles.
    - **Direction**: the median's mean over the longest season that the data hold twice, or else
      their last tenth, against the period before and the first. A change within half the 95% band's
      width, or under 0.5%, is "not clearly different".
    - **Variability**: whether the range between the quantiles widens or narrows in the long run.
    - **Pattern**: the highest and lowest points of the latest yearly, weekly or daily season, if
      their bands do not overlap.
    - **What to expect**: the forecast's first and last steps.
    - **Reliability**: the share of values below each one-step quantile. The settings were tuned on
      the same values, so a `backtest` is the stricter test.

    A nowcast's is a bulletin: the latest counts with their ranges, the delays, and how earlier
    nowcasts fared. A combination's has its latest forecasts, and each model's loss and weight.

    A panel's report comes from the command `dqlm report`. It draws the 15 largest series, lists the
    1,000 largest, pools the calibration of 60, and gives the first 50 failures and warnings.

    Args:
        fit: What `Model.fit`, `nowcast` or `combine` returned.
        path: The file to write.
        horizon: Steps to forecast. Left out, 10 years, 8 quarters, 12 months, 8 weeks, 14 days, 10
            weekdays, 24 hours or 12 other steps: at most a quarter of the series, and no further
            than the regressors are known.
        X: Future regressors, as for `Fit.forecast`.
        targets: What `dqlm.targets` returned, to include it.
        channel: What `dqlm.channel` returned, to include it.
        title: Left out, the series' name.
    """
    if not isinstance(fit, Fit | Nowcast | Combination):
        kind = type(fit).__name__
        raise InputError(f"report takes the result of Model.fit, nowcast or combine, not {kind}.")
    if not isinstance(targets, Targets | None):
        raise InputError(f"targets is the result of dqlm.targets, not {type(targets).__name__}.")
    if not isinstance(channel, Channel | None):
        raise InputError(f"channel is the result of dqlm.channel, not {type(channel).__name__}.")
    check_output(path)
    looks_ahead = any(each is not None for each in (horizon, X, targets))
    if isinstance(fit, Combination):
        if looks_ahead or channel is not None:
            raise InputError("A combination's report takes only a title.")
        page = combination_page(fit, title)
    elif isinstance(fit, Nowcast):
        if looks_ahead:
            raise InputError("A nowcast has no forecast. Leave out horizon, X and targets.")
        page = nowcast_page(fit, title, channel)
    else:
        name = results_of(fit).observed.name
        title = title or ("Report" if name in UNNAMED else name)
        page = SeriesReport(fit, horizon, X, targets, channel).page(title)
    page.save(path)


class SeriesReport:
    """The results that a report on one series shows."""

    def __init__(
        self,
        fit: Fit,
        horizon: int | None,
        X: Any,
        targets: Targets | None,
        channel: Channel | None = None,
    ) -> None:
        self.channel = channel
        self.fit = fit
        self.targets = targets
        self.warnings = list(fit.warnings)
        self._results = results = results_of(fit)
        self._series = series = results.observed
        self._varies = np.nanmin(series.values) < np.nanmax(series.values)
        if targets is not None:
            self.warnings += [f"For the targets: {warning}" for warning in targets.fit.warnings]
        needed = results.forecaster.columns if X is None else ()
        steps = usual_horizon(results.series, needed) if horizon is None else horizon
        self.forecast: Forecast | None = None
        try:
            with collecting_doubts() as doubts:
                self.forecast = fit.forecast(steps, X, quantiles=forecast_levels(fit.quantiles))
            self.warnings += doubts
        except InputError as error:
            if horizon is not None or X is not None:
                raise
            self.warnings.append(f"There is no forecast. {error}")  # Nobody asked for one.

    def findings(self) -> dict[str, str]:
        found = {} if self.targets is None else target_findings(self.targets)
        found |= {} if self.channel is None else channel_findings(self.channel)
        found |= describe(self._results, self.forecast)
        if self._varies:
            found["Reliability"] = reliability_finding(self.fit.calibration())
        return found

    def page(self, title: str, command: str = "", notes: Sequence[str] = ()) -> Page:
        series = self._series
        found = self.findings()
        if self.warnings:
            told = "warnings" if len(self.warnings) > 1 else "warning"
            found["Take care"] = f"Read the {told} below before relying on this."
        sections = [
            Section("Findings", found),
            None if self.targets is None else target_section(self.targets),
            None if self.channel is None else channel_section(self.channel),
            Section("The past", pictures=self._past()),
            self.forecast_section(),
            reliability_section(self.fit.calibration()) if self._varies else None,
            Section("Warnings", text=["None."] * (not self.warnings), warnings=self.warnings),
            Section("How this was made", command=command, facts=self._facts(notes)),
        ]
        known = int((~np.isnan(series.values)).sum())
        first, last = (words.when(series.calendar, step) for step in (0, len(series) - 1))
        subtitle = f"{first} to {last}: {counted(known, 'value')}"
        subtitle += f", and {len(series) - known:,} missing" * (known < len(series))
        return Page(title, subtitle[0].upper() + subtitle[1:], [*filter(None, sections)])

    def forecast_section(self) -> Section | None:
        if (forecast := self.forecast) is None:
            return None
        drawn = picture(
            lambda ax: forecast.plot(ax=ax),
            f"Recent values of {self._series.name}, and the range expected next.",
            "The dark blue line is the middle forecast: a value is as likely to come out above it "
            "as below. The shading shows the range to expect if past patterns go on.",
        )
        table = _forecast_table(forecast, tabled_levels(forecast.quantiles))
        pictures = [drawn]
        if len(prediction_of(forecast).components()) > 1 and len(forecast.times) > 1:
            caption = (
                "Why the middle forecast is what it is. Each lower panel shows what a season, a "
                "regressor or a holiday adds to the level, or takes away."
            )
            parts = partial(forecast.plot, "components")
            pictures.append(picture(lambda ax: parts(ax=ax), "The forecast's parts.", caption))
        return Section("Forecast", pictures=pictures, tables=[table])

    def _past(self) -> list[Picture]:
        fit = self.fit
        name = self._series.name
        top = percent(fit.quantiles[-1])
        caption = (
            "Dots are the data. A quantile is a line with a set share of values below it: the "
            f"{top} quantile has {top} below. The median is the typical value. A pale band "
            "around a line shows how sure that line is."
        )
        description = f"Every value of {name}, with the fitted quantiles."
        pictures = [picture(lambda ax: fit.plot(ax=ax), description, caption)]
        if len(fit.times) > _LONG:
            recent = f"The last {_CLOSE_UP} {words.step(self._series.calendar)}s, close up."
            caption = f"{recent} The lines are what was expected of each value before it was seen."
            close_up = partial(fit.plot, "one-step", last=_CLOSE_UP)
            pictures.append(picture(lambda ax: close_up(ax=ax), recent, caption))
        if len(self._results.system.layout.parts) > 1:
            caption = (
                "The line, taken apart. The trend is its slow movement, and a seasonal part is "
                "what each point of a repeating cycle adds or takes away."
            )
            parts = partial(fit.plot, "components", quantiles=[central(fit.quantiles)])
            pictures.append(picture(lambda ax: parts(ax=ax), f"The components of {name}.", caption))
        return pictures

    def _facts(self, notes: Sequence[str]) -> dict[str, str]:
        read = {"Input": " ".join(notes)} if notes else {}
        yearly = {} if self.targets is None else {"Yearly model": repr(self.targets.fit.model)}
        return read | facts(self._results) | yearly


def _forecast_table(forecast: Forecast, levels: tuple[float, ...]) -> PageTable:
    prediction = prediction_of(forecast)
    calendar = prediction.calendar
    values = prediction.quantiles(levels)
    names = ["Middle" if tau == 0.5 else percent(tau) for tau in levels]
    rows = [
        (words.when(calendar, prediction.start + n), *words.amounts(*row))
        for n, row in enumerate(values[:_MOST_ROWS])
    ]
    caption = "The forecast, by the chance of a value at or below each figure"
    if len(levels) < len(forecast.quantiles):
        caption += f" ({len(levels)} of the {len(forecast.quantiles)} quantiles)"
    if len(values) > _MOST_ROWS:
        caption += f" (the first {_MOST_ROWS} of {len(values):,} steps)"
    return PageTable(caption, [words.step(calendar).capitalize(), *names], rows)
