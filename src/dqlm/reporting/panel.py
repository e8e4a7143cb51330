"""The report on a panel: an overview of every series, and then a few in full."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import pandas as pd

from dqlm.errors import FitWarning, InputError
from dqlm.panel.status import Status
from dqlm.reporting import words
from dqlm.reporting.goals import target_section
from dqlm.reporting.page import Finding, Page, PageTable, Section
from dqlm.reporting.pictures import picture
from dqlm.reporting.reliability import reliability_finding, reliability_section
from dqlm.reporting.series import Story
from dqlm.reporting.survey import RECENT, Glance, Survey
from dqlm.results.fit import Fit
from dqlm.series import Series
from dqlm.series.wording import listed, percent
from dqlm.targeting.result import Targets

# The most series that each part of the page takes, which bounds its size.
_DETAILED, _DRAWN, _LISTED, _REASONS = 5, 15, 1000, 50
TargetsOf = Callable[[Series], Targets]


def panel_page(
    survey: Survey, title: str, command: str, details: Sequence[str], targets: TargetsOf | None
) -> Page:
    """`details` are the ids to show in full. Left empty, they are the largest."""
    ids = details or [glance.id for glance in survey.glances[:_DETAILED]]
    found, checked = _findings(survey), survey.calibration()
    sections = [Section("Overview", found), _forecasts(survey)]
    if checked is not None:
        found.append(reliability_finding(checked))
        scope = f"This check pools {checked['series'].iloc[0]:,} series, from largest to smallest."
        sections.append(reliability_section(checked, scope))
    folded = [_detail(survey, id, targets) for id in dict.fromkeys(ids)]
    hint = [] if details else ["These are the largest. To see others, add --detail ID."]
    facts = {"Input": " ".join(survey.source.notes), "Model": repr(survey.request.model)}
    sections += [
        Section("Series in detail", text=hint * (len(survey.glances) > _DETAILED), folded=folded),
        _troubles(survey.statuses),
        Section("How this was made", command=command, facts=facts),
    ]
    return Page(title, f"{len(survey.statuses):,} series, each forecast on its own", sections)


def _findings(survey: Survey) -> list[Finding]:
    glances, kinds = survey.glances, Counter[str](each.status for each in survey.statuses)
    text = (
        f"The forecast covers {len(glances):,} of {kinds.total():,} series, {survey.ahead} ahead."
    )
    for kind, what in (("failed", "could not be forecast"), ("warning", "came with a warning")):
        text += f" {kinds[kind]:,} {what}." * (kind in kinds)
    usual, count = Counter(glance.latest_at for glance in glances).most_common(1)[0]
    if count < len(glances):
        text += (
            f" The latest value is for {usual} in {count:,} series, and for another time in "
            f"{len(glances) - count:,}. Each is forecast from its own end."
        )
    if survey.stopped:  # Their "ahead" is past, so they must not make the headlines.
        glances = glances[: -survey.stopped]
        text += f" The next two findings leave out the {survey.stopped:,} that stopped early."
    largest = listed((f"“{g.id}” ({words.amount(g.recent)})" for g in glances[:3]), most=3)
    rising = [f"“{g.id}”" for g in glances if g.low > g.latest]
    falling = [f"“{g.id}”" for g in glances if g.high < g.latest]
    moves = [
        f"For {len(ids):,} series, the whole range expected {survey.ahead} ahead is {side} the "
        f"latest value: {listed(ids, most=5)}."
        for side, ids in (("above", rising), ("below", falling))
        if ids
    ]
    if steady := len(glances) - len(rising) - len(falling):
        which = f"the other {steady:,}" if moves else "every series"
        moves.append(f"For {which}, neither a rise nor a fall is clear {survey.ahead} ahead.")
    return [
        Finding("Series", text),
        Finding(
            "Largest", f"By the average of up to {RECENT} latest values, the largest are {largest}."
        ),
        Finding("What to expect", " ".join(moves)),
    ]


def _forecasts(survey: Survey) -> Section:
    from dqlm.plots.overview import draw_overview

    glances, (low, high) = survey.glances, map(percent, survey.range)
    current = glances[: len(glances) - survey.stopped]
    largest = pd.DataFrame(current[:_DRAWN], columns=list(Glance._fields))
    title = f"The {len(largest)} largest series" if len(glances) > len(largest) else "Every series"
    drawn = picture(
        lambda ax: draw_overview(ax, largest, f"{title}, {survey.ahead} ahead", f"{low} to {high}"),
        "The latest value of the largest series, beside the range that is expected.",
        "A bar to the right of its dot means that a rise is expected, and to the left a fall.",
    )
    rows = [
        (g.id, *words.amounts(g.latest, g.low, g.middle, g.high), g.latest_at, g.ahead_at)
        for g in glances[:_LISTED]
    ]
    caption = f"The forecast {survey.ahead} ahead, largest series first"
    caption += ", and those that stopped early last" * bool(survey.stopped)
    if len(glances) > _LISTED:
        caption += f" ({_LISTED:,} of {len(glances):,}; dqlm forecast writes them all)"
    columns = "Series", "Latest", low, "Middle", high, "Latest is for", "Forecast is for"
    return Section("Forecast", pictures=[drawn], tables=[PageTable(caption, columns, rows)])


def _detail(survey: Survey, id: str, targets: TargetsOf | None) -> Section:
    try:
        fit = Fit(survey.fit(id))
        goals, problems = _attempt(targets, survey.source[id])
        story = Story.of(fit, survey.request.horizon, None, goals)
    except InputError as error:
        return Section(id, warnings=[str(error)])
    parts = [story.forecast_section(), story.targets and target_section(story.targets)]
    return Section(
        id,
        story.findings(),
        pictures=[drawn for part in parts if part for drawn in part.pictures],
        tables=[table for part in parts if part for table in part.tables],
        warnings=[*story.warnings, *problems],
    )


def _attempt(targets: TargetsOf | None, series: Series) -> tuple[Targets | None, list[str]]:
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # The page has them.
            return None if targets is None else targets(series), []
    except InputError as error:
        return None, [f"There are no targets. {error}"]


def _troubles(statuses: Sequence[Status]) -> Section:
    tables = []
    for kind, caption in (("failed", "Not forecast"), ("warning", "Forecast with a warning")):
        if rows := [(each.id, each.reason) for each in statuses if each.status == kind]:
            more = f" (the first {_REASONS} of {len(rows):,})" * (len(rows) > _REASONS)
            tables.append(
                PageTable(caption + more, ("Series", "Reason"), rows[:_REASONS], prose=True)
            )
    return Section("Warnings", text=["None about the forecasts."] * (not tables), tables=tables)
