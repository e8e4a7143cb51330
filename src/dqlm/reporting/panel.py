"""The report on a panel: an overview of every series, and then a few in full."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from dqlm.arrays import evenly
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.forecasting.plausibility import collecting_doubts
from dqlm.model import fit_series
from dqlm.monitoring.channel import Channel
from dqlm.panel.forecasts import ForecastRequest
from dqlm.panel.origins import unusual_origins
from dqlm.panel.runner import Workers, by_id, run, values
from dqlm.panel.sharing import prepared
from dqlm.panel.status import Status, merged, require_results
from dqlm.pooling.groups import Groups
from dqlm.pooling.pool import Task
from dqlm.reporting import words
from dqlm.reporting.channel import channel_section
from dqlm.reporting.exceptions import Exceptions
from dqlm.reporting.findings import reliability_finding, reliability_section
from dqlm.reporting.page import Page, PageTable, Section, picture
from dqlm.reporting.series import SeriesReport
from dqlm.reporting.targets import target_section
from dqlm.reporting.words import forecast_levels, spoken_range, usual_horizon
from dqlm.results.fit import Fit
from dqlm.results.fit_results import FitResults
from dqlm.results.forecast import Forecast
from dqlm.results.frames import as_observed, recent_steps
from dqlm.results.prediction import Prediction
from dqlm.results.trends import RangeTrend, panel_variability
from dqlm.series import Series
from dqlm.series.wording import listed, percent
from dqlm.spec.model_spec import ModelSpec
from dqlm.targeting.result import Targets

_CHECKED = 60
"""Calibration needs whole fits, which take longer than forecasts."""
_RECENT = 52
# The most series that each part of the page takes, which bounds its size.
_DETAILED = 5
_DRAWN = 15
_LISTED = 1000
_REASONS = 50
Part = TypeVar("Part")
ChannelOf = Callable[[Series], Channel]
TargetsOf = Callable[[Series], Targets]


class SeriesSummary(NamedTuple):
    """A series' recent mean and latest value, and three quantiles at the horizon."""

    id: str
    recent: float
    latest: float
    latest_at: str
    origin: Any
    ahead_at: str
    low: float
    middle: float
    high: float
    total: float
    """The mean of the sum over the horizon."""


class PanelOverview:
    """A forecast of every series, and calibration on a sample of them."""

    def __init__(
        self,
        source: Table,
        model: ModelSpec,
        engine: Engine,
        horizon: int | None,
        workers: Workers,
        pool: bool = False,
        names: Groups | None = None,
        attributes: Groups | None = None,
    ) -> None:
        readable = (each for _, each in source.attempts() if isinstance(each, Series))
        typical = max(islice(readable, _CHECKED), key=len, default=Series(np.zeros(1)))
        steps = usual_horizon(typical, list(typical.future)) if horizon is None else horizon
        self.source = source
        self.workers = workers
        self._names = names or {}
        request = ForecastRequest(model, engine, steps, attributes=attributes or {})
        self.request = prepared(request, source, workers, pool, None, {})
        self._new = self.request.job().upcoming
        self.ahead = words.steps(typical.calendar, steps)
        self.range = spoken_range(forecast_levels(self.request.levels))
        work = self.request.work(partial(_summarise, self.request, self.range))
        statuses: list[Status] = []
        ids = dict.fromkeys([*source, *self._new])
        items = chain(
            ((id, s) for id, s in source.attempts() if id not in self._new), self._new.items()
        )
        chunks = run(items, len(ids), work, dict, workers, title="Forecasting")
        self.summaries = [one for chunk in values(chunks, statuses) for one in chunk.values()]
        require_results(statuses)
        self.new = [each for each in self.summaries if each.id in self._new]
        self.summaries = [each for each in self.summaries if each.id not in self._new]
        doubts, stopped = unusual_origins({each.id: each.origin for each in self.summaries})
        if 2 * len(stopped) >= len(self.summaries):  # There is no common end to stop before.
            stopped = set()
        # Largest first, and those that stopped early last
        self.summaries.sort(key=lambda each: (each.id in stopped, -abs(each.recent)))
        self.current = [each for each in self.summaries if each.id not in stopped]
        self.stopped = len(stopped)
        self.statuses = merged(statuses, doubts)

    def name(self, id: str) -> str:
        name = self._names.get(id, ("",))[0]
        return f"{name} ({id})" if name not in ("", id) else id

    def fit(self, id: str) -> FitResults:
        return fit_series(self.request.model, self.source[id], self.request.engine)

    def exceptions(self) -> Section:
        sums = {each.id: each.total for each in self.current}
        return Exceptions(self.request, self.source, sums, self.workers).section(self.name)

    def calibration(self) -> pd.DataFrame | None:
        """quantile, share_below, observations, series: pooled. None if no series varies."""
        ids = [self.summaries[n].id for n in evenly(len(self.summaries), _CHECKED)]
        panel = {id: self.source[id] for id in ids}
        found = by_id(panel, self._check, self.workers, title="Checking", most=4)
        frames = [frame for frame in found.values() if frame is not None]
        if not frames:
            return None
        counts = np.array([frame["observations"].iloc[0] for frame in frames])
        shares = np.average([frame["share_below"] for frame in frames], axis=0, weights=counts)
        pooled = {"share_below": shares, "observations": counts.sum(), "series": len(frames)}
        return pd.DataFrame({"quantile": self.request.levels} | pooled)

    def variability(self) -> dict[str, str]:
        """Whether it falls or rises, in each listed series that is long enough to tell."""
        panel = {each.id: self.source[each.id] for each in self.summaries[:_LISTED]}
        work = partial(_range_trend, self.request.model)
        found = by_id(panel, work, self.workers, title="Trends")
        return {self.name(id): own.verdict for id, own in found.items() if own}

    def _check(self, id: str, series: Series) -> tuple[pd.DataFrame | None, Sequence[str]]:
        varies = np.nanmin(series.values) < np.nanmax(series.values)
        return self.fit(id).calibration() if varies else None, ()


def _range_trend(model: ModelSpec, id: str, series: Series) -> tuple[RangeTrend | None, list[str]]:
    return RangeTrend.of(model, series), []


def _summarise(
    request: ForecastRequest,
    ends: tuple[float, float],
    id: str,
    task: Task,
    forecast: Prediction,
) -> tuple[SeriesSummary, Sequence[str]]:
    series = task.series
    observed = as_observed(request.model, series).values
    known = np.flatnonzero(~np.isnan(observed)) if id not in request.launches else np.zeros(1, int)
    low, middle, high = forecast.quantiles((ends[0], 0.5, ends[1]))[-1]
    summary = SeriesSummary(
        id,
        float(observed[known[-_RECENT:]].mean()),
        float(observed[known[-1]]),
        series.calendar.label(int(known[-1])),
        forecast.times[0],
        series.calendar.label(len(series) + request.horizon - 1),
        low,
        middle,
        high,
        float(forecast.means().sum()),
    )
    return summary, ()


def panel_page(
    overview: PanelOverview,
    title: str,
    command: str,
    details: Sequence[str],
    targets: TargetsOf | None,
    channel: ChannelOf | None = None,
) -> Page:
    """`details` are the ids to show in full. Left empty, they are the largest."""
    ids = details or [summary.id for summary in overview.summaries[:_DETAILED]]
    found = _findings(overview)
    checked = overview.calibration()
    if verdicts := overview.variability():
        found["Variability"] = panel_variability(verdicts)
    if (pools := overview.request.pools) and pools[()]:
        found["What was shared"] = next(iter(pools[()].values())).describe()
    sections = [overview.exceptions(), Section("Overview", found), _forecasts(overview)]
    if checked is not None:
        found["Reliability"] = reliability_finding(checked)
        scope = f"This check pools {checked['series'].iloc[0]:,} series, from largest to smallest."
        scope += " It is of each one's own model, without the panel." * bool(pools)
        sections.append(reliability_section(checked, scope))
    folded = [_detail(overview, id, targets, channel) for id in dict.fromkeys(ids)]
    has_more = not details and len(overview.summaries) > _DETAILED
    hint = ["These are the largest. To see others, add --detail ID."] if has_more else []
    facts = {"Input": " ".join(overview.source.notes), "Model": repr(overview.request.model)}
    sections += [
        Section("Series in detail", text=hint, folded=folded),
        _warning_section(overview.statuses),
        Section("How this was made", command=command, facts=facts),
    ]
    how = "which learn from each other" if overview.request.pools else "each forecast on its own"
    return Page(title, f"{len(overview.statuses):,} series, {how}", sections)


def _findings(overview: PanelOverview) -> dict[str, str]:
    summaries = overview.summaries
    kinds = Counter[str](each.status for each in overview.statuses)
    text = f"The forecast covers {kinds.total() - kinds['failed']:,} of {kinds.total():,} series, "
    text += f"{overview.ahead} ahead."
    for kind, what in (("failed", "could not be forecast"), ("warning", "came with a warning")):
        text += f" {kinds[kind]:,} {what}." * (kind in kinds)
    usual, count = Counter(summary.latest_at for summary in summaries).most_common(1)[0]
    if count < len(summaries):
        text += (
            f" The latest value is for {usual} in {count:,} series, and for another time in "
            f"{len(summaries) - count:,}. Each is forecast from its own end."
        )
    if overview.stopped:  # Their "ahead" is past, so they must not make the headlines.
        summaries = overview.current
        text += f" The next two findings leave out the {overview.stopped:,} that stopped early."
    largest = ", ".join(
        f"“{overview.name(each.id)}” ({words.amount(each.recent)})" for each in summaries[:3]
    )
    rising = [f"“{overview.name(each.id)}”" for each in summaries if each.low > each.latest]
    falling = [f"“{overview.name(each.id)}”" for each in summaries if each.high < each.latest]
    moves = [
        f"For {len(ids):,} series, the whole range expected {overview.ahead} ahead is {side} the "
        f"latest value: {listed(ids, most=5)}."
        for side, ids in (("above", rising), ("below", falling))
        if ids
    ]
    if steady := len(summaries) - len(rising) - len(falling):
        which = f"the other {steady:,}" if moves else "every series"
        moves.append(f"For {which}, neither a rise nor a fall is clear {overview.ahead} ahead.")
    sizes = f"By the average of up to {_RECENT} latest values, the largest are {largest}."
    return {"Series": text, "Largest": sizes, "What to expect": " ".join(moves)}


def _forecasts(overview: PanelOverview) -> Section:
    from dqlm.plots.overview import draw_overview
    from dqlm.plots.panel import draw_fans

    summaries = overview.summaries
    low, high = map(percent, overview.range)
    largest = pd.DataFrame(overview.current[:_DRAWN], columns=list(SeriesSummary._fields))
    largest["id"] = largest["id"].map(overview.name)
    which = f"The {len(largest)} largest" if len(summaries) > len(largest) else "Every"
    title = f"{which} series, {overview.ahead} ahead"
    drawn = picture(
        lambda ax: draw_overview(ax, largest, title, f"{low} to {high}"),
        "The latest value of the largest series, beside the range that is expected.",
        "A bar to the right of its dot means that a rise is expected, and to the left a fall.",
    )
    rows = []
    for each in summaries[:_LISTED]:
        figures = words.amounts(each.latest, each.low, each.middle, each.high)
        rows.append((overview.name(each.id), *figures, each.latest_at, each.ahead_at))
    caption = f"The forecast {overview.ahead} ahead, largest series first"
    caption += ", and those that stopped early last" * bool(overview.stopped)
    if len(summaries) > _LISTED:
        caption += f" ({_LISTED:,} of {len(summaries):,}; dqlm forecast writes them all)"
    columns = "Series", "Latest", low, "Middle", high, "Latest is for", "Forecast is for"
    fans = picture(
        lambda ax: draw_fans(ax, _fans(overview), "The largest series"),
        "The recent history of the largest series, each with its forecast.",
        "The shading shows the range to expect if past patterns go on.",
    )
    tables = [PageTable(caption, columns, rows)]
    if new := overview.new[:_LISTED]:
        rows = [(overview.name(s.id), *words.amounts(s.low, s.middle, s.high)) for s in new]
        caption = f"Series that have no values yet, {overview.ahead} ahead"
        tables.append(PageTable(caption, ("Series", low, "Middle", high), rows))
    return Section("Forecast", pictures=[drawn, fans], tables=tables)


def _fans(overview: PanelOverview) -> dict[str, tuple["pd.Series[float] | None", pd.DataFrame]]:
    request = overview.request
    fans: dict[str, tuple[pd.Series[float] | None, pd.DataFrame]] = {}
    for id, *_ in overview.current[:_DETAILED]:
        series = overview.source[id]
        recent = recent_steps(series, request.horizon, None)
        history = as_observed(request.model, series).to_pandas().iloc[-recent:]
        forecast = Forecast(forecast_levels(request.levels), request.forecast(series, id)[0])
        fans[overview.name(id)] = history, forecast.to_frame()
    return fans


def _detail(
    overview: PanelOverview, id: str, targets: TargetsOf | None, channel: ChannelOf | None
) -> Section:
    try:
        fit = Fit(overview.fit(id))
        goals, problems = _attempt(targets, overview.source[id], "There are no targets.")
        zones, more = _attempt(channel, overview.source[id], "There is no channel.")
        content = SeriesReport(fit, overview.request.horizon, None, goals, zones)
    except InputError as error:
        return Section(overview.name(id), warnings=[str(error)])
    if (own := content.forecast) is not None and overview.request.pools:
        ahead = overview.request.forecast(overview.source[id], id)[0]
        content.forecast = replace(own, _prediction=ahead)
    parts = [content.forecast_section(), content.targets and target_section(content.targets)]
    parts.append(None if zones is None else channel_section(zones))
    return Section(
        overview.name(id),
        content.findings(),
        pictures=[drawn for part in parts if part for drawn in part.pictures],
        tables=[table for part in parts if part for table in part.tables],
        warnings=[*content.warnings, *problems, *more],
    )


def _attempt(
    make: Callable[[Series], Part] | None, series: Series, lack: str
) -> tuple[Part | None, list[str]]:
    try:
        with collecting_doubts():  # The page has them.
            return None if make is None else make(series), []
    except InputError as error:
        return None, [f"{lack} {error}"]


def _warning_section(statuses: Sequence[Status]) -> Section:
    tables = []
    for kind, caption in (("failed", "Not forecast"), ("warning", "Forecast with a warning")):
        if rows := [(each.id, each.reason) for each in statuses if each.status == kind]:
            more = f" (the first {_REASONS} of {len(rows):,})" * (len(rows) > _REASONS)
            tables.append(
                PageTable(caption + more, ("Series", "Reason"), rows[:_REASONS], prose=True)
            )
    return Section("Warnings", text=["None about the forecasts."] * (not tables), tables=tables)
