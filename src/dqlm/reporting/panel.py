"""The report on a panel: an overview of every series, and then a few in full."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import pandas as pd

from dqlm.errors import FitWarning, InputError
from dqlm.panel.status import Status
from dqlm.reporting import words
from dqlm.reporting.overview import RECENT, PanelOverview, SeriesSummary
from dqlm.reporting.page import Finding, Page, PageTable, Section, picture
from dqlm.reporting.reliability import reliability_finding, reliability_section
from dqlm.reporting.series import SeriesReport
from dqlm.reporting.targets import target_section
from dqlm.results.fit import Fit
from dqlm.series import Series
from dqlm.series.wording import listed, percent
from dqlm.targeting.result import Targets

# The most series that each part of the page takes, which bounds its size.
_DETAILED, _DRAWN, _LISTED, _REASONS = 5, 15, 1000, 50
TargetsOf = Callable[[Series], Targets]


def panel_page(
    overview: PanelOverview,
    title: str,
    command: str,
    details: Sequence[str],
    targets: TargetsOf | None,
) -> Page:
    """`details` are the ids to show in full. Left empty, they are the largest."""
    ids = details or [summary.id for summary in overview.summaries[:_DETAILED]]
    found, checked = _findings(overview), overview.calibration()
    sections = [Section("Overview", found), _forecasts(overview)]
    if checked is not None:
        found.append(reliability_finding(checked))
        scope = f"This check pools {checked['series'].iloc[0]:,} series, from largest to smallest."
        sections.append(reliability_section(checked, scope))
    folded = [_detail(overview, id, targets) for id in dict.fromkeys(ids)]
    hint = [] if details else ["These are the largest. To see others, add --detail ID."]
    facts = {"Input": " ".join(overview.source.notes), "Model": repr(overview.request.model)}
    sections += [
        Section(
            "Series in detail", text=hint * (len(overview.summaries) > _DETAILED), folded=folded
        ),
        _warning_section(overview.statuses),
        Section("How this was made", command=command, facts=facts),
    ]
    return Page(title, f"{len(overview.statuses):,} series, each forecast on its own", sections)


def _findings(overview: PanelOverview) -> list[Finding]:
    summaries, kinds = overview.summaries, Counter[str](each.status for each in overview.statuses)
    text = f"The forecast covers {len(summaries):,} of {kinds.total():,} series, "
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
        summaries = summaries[: -overview.stopped]
        text += f" The next two findings leave out the {overview.stopped:,} that stopped early."
    largest = listed(
        (f"“{each.id}” ({words.amount(each.recent)})" for each in summaries[:3]), most=3
    )
    rising = [f"“{each.id}”" for each in summaries if each.low > each.latest]
    falling = [f"“{each.id}”" for each in summaries if each.high < each.latest]
    moves = [
        f"For {len(ids):,} series, the whole range expected {overview.ahead} ahead is {side} the "
        f"latest value: {listed(ids, most=5)}."
        for side, ids in (("above", rising), ("below", falling))
        if ids
    ]
    if steady := len(summaries) - len(rising) - len(falling):
        which = f"the other {steady:,}" if moves else "every series"
        moves.append(f"For {which}, neither a rise nor a fall is clear {overview.ahead} ahead.")
    return [
        Finding("Series", text),
        Finding(
            "Largest", f"By the average of up to {RECENT} latest values, the largest are {largest}."
        ),
        Finding("What to expect", " ".join(moves)),
    ]


def _forecasts(overview: PanelOverview) -> Section:
    from dqlm.plots.overview import draw_overview

    summaries, (low, high) = overview.summaries, map(percent, overview.range)
    current = summaries[: len(summaries) - overview.stopped]
    largest = pd.DataFrame(current[:_DRAWN], columns=list(SeriesSummary._fields))
    title = (
        f"The {len(largest)} largest series" if len(summaries) > len(largest) else "Every series"
    )
    drawn = picture(
        lambda ax: draw_overview(
            ax, largest, f"{title}, {overview.ahead} ahead", f"{low} to {high}"
        ),
        "The latest value of the largest series, beside the range that is expected.",
        "A bar to the right of its dot means that a rise is expected, and to the left a fall.",
    )
    rows = [
        (
            each.id,
            *words.amounts(each.latest, each.low, each.middle, each.high),
            each.latest_at,
            each.ahead_at,
        )
        for each in summaries[:_LISTED]
    ]
    caption = f"The forecast {overview.ahead} ahead, largest series first"
    caption += ", and those that stopped early last" * bool(overview.stopped)
    if len(summaries) > _LISTED:
        caption += f" ({_LISTED:,} of {len(summaries):,}; dqlm forecast writes them all)"
    columns = "Series", "Latest", low, "Middle", high, "Latest is for", "Forecast is for"
    return Section("Forecast", pictures=[drawn], tables=[PageTable(caption, columns, rows)])


def _detail(overview: PanelOverview, id: str, targets: TargetsOf | None) -> Section:
    try:
        fit = Fit(overview.fit(id))
        goals, problems = _attempt(targets, overview.source[id])
        content = SeriesReport.of(fit, overview.request.horizon, None, goals)
    except InputError as error:
        return Section(id, warnings=[str(error)])
    parts = [content.forecast_section(), content.targets and target_section(content.targets)]
    return Section(
        id,
        content.findings(),
        pictures=[drawn for part in parts if part for drawn in part.pictures],
        tables=[table for part in parts if part for table in part.tables],
        warnings=[*content.warnings, *problems],
    )


def _attempt(targets: TargetsOf | None, series: Series) -> tuple[Targets | None, list[str]]:
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # The page has them.
            return None if targets is None else targets(series), []
    except InputError as error:
        return None, [f"There are no targets. {error}"]


def _warning_section(statuses: Sequence[Status]) -> Section:
    tables = []
    for kind, caption in (("failed", "Not forecast"), ("warning", "Forecast with a warning")):
        if rows := [(each.id, each.reason) for each in statuses if each.status == kind]:
            more = f" (the first {_REASONS} of {len(rows):,})" * (len(rows) > _REASONS)
            tables.append(
                PageTable(caption + more, ("Series", "Reason"), rows[:_REASONS], prose=True)
            )
    return Section("Warnings", text=["None about the forecasts."] * (not tables), tables=tables)
