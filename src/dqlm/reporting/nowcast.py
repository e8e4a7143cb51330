"""A bulletin: the latest counts as they are expected to end, and how far to trust that."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from dqlm.errors import InputError
from dqlm.monitoring.channel import Channel
from dqlm.nowcasting.result import Nowcast, triangle_of
from dqlm.reporting import words
from dqlm.reporting.channel import channel_findings, channel_section
from dqlm.reporting.page import Page, PageTable, Section, picture

_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_COLUMNS = ("Reported so far", "Expected", "95% range")
_MOST_STEPS = 14
_MOST_IDS = 100


def nowcast_page(
    result: Nowcast, title: str | None, channel: Channel | None = None, command: str = ""
) -> Page:
    now = replace(result, quantiles=_LEVELS)
    triangle = triangle_of(now)
    calendar = triangle.calendar
    name = triangle.reports.name
    length = triangle.latest.shape[1]
    week = min(triangle.period, length)
    span = f"the {words.steps(calendar, week)} to" if week > 1 else f"the {words.step(calendar)} of"
    span += f" {words.when(calendar, length - 1)}"
    findings = {"Latest": _latest(now, week, span), "Delays": _delays(now)}
    findings |= {} if channel is None else channel_findings(channel)
    with suppress(InputError):  # The history may be too short to score.
        findings["Reliability"] = _reliability(now)
    if now.warnings:
        findings["Take care"] = "Read the warnings below before relying on this."

    steps = now.to_frame(last=min(now.max_delay + 1, _MOST_STEPS), by_id=False)
    labels = [words.when(calendar, length - 1 - back) for back in range(steps["time"].nunique())]
    heading = words.step(calendar).capitalize()
    tables = [_table("The latest counts", heading, labels, _rows(steps)[::-1])]
    if triangle.reports.ids:
        rows = _rows(now.total(week))
        rows = rows.assign(id=triangle.reports.ids).nlargest(_MOST_IDS, "middle")
        tables.append(_table(f"The largest first, for {span}", "Id", rows["id"].tolist(), rows))
    drawn = picture(
        lambda ax: now.plot(ax=ax),
        f"Recent {name} as reported, under the range in which they are expected to end.",
        "Dots are what has been reported so far. They fall at the end because reports come late. "
        "The dark line is what each count is expected to come to, and the shading is its range.",
    )
    delays = picture(
        lambda ax: now.plot("delays", ax=ax),
        "The share of a count that is known after each delay.",
        f"How much of a final count is known, so many {words.step(calendar)}s after the event.",
    )
    sections = [
        Section("Findings", findings),
        Section("Nowcast", pictures=[drawn], tables=tables),
        None if channel is None else channel_section(channel),
        Section("Reporting delays", pictures=[delays]),
        Section("Warnings", text=["None."] * (not now.warnings), warnings=now.warnings),
        Section("How this was made", command=command, facts={"Input": " ".join(now.notes)}),
    ]
    subtitle = f"As known on {triangle.as_of}"
    return Page(title or f"Nowcast of {name}", subtitle, [*filter(None, sections)])


def _rows(frame: pd.DataFrame) -> pd.DataFrame:
    values = frame["value"].to_numpy().reshape(-1, len(_LEVELS))
    reported = frame["reported"].to_numpy()[:: len(_LEVELS)]
    ends = {"low": values[:, 0], "middle": values[:, len(_LEVELS) // 2], "high": values[:, -1]}
    return pd.DataFrame({"reported": reported, **ends})


def _cells(row: Mapping[str, float]) -> tuple[str, str, str]:
    low, middle, high = words.amounts(row["low"], row["middle"], row["high"])
    return words.amount(row["reported"]), middle, f"{low} to {high}"


def _table(caption: str, heading: str, labels: Sequence[str], rows: pd.DataFrame) -> PageTable:
    cells = [
        (label, *_cells(dict(row))) for label, (_, row) in zip(labels, rows.iterrows(), strict=True)
    ]
    return PageTable(caption, [heading, *_COLUMNS], cells)


def _latest(now: Nowcast, steps: int, span: str) -> str:
    row = _rows(now.total(steps, by_id=False)).iloc[0]
    reported, middle, band = _cells(dict(row))
    text = f"For {span}, {reported} have been reported so far. That is expected to come to about "
    text += f"{middle}, with a 95% range of {band}."
    earlier = now.history(by_id=False)["value"].iloc[-2 * steps : -steps]
    if len(earlier) == steps and earlier.notna().all():
        before = float(earlier.sum())
        amount = f"the {words.amount(before)} expected for the period before"
        if row["low"] <= before <= row["high"]:
            return f"{text} It is too early to tell that from {amount}."
        text += f" It is {words.compared(row['middle'], before)} {amount}."
    return text


def _delays(now: Nowcast) -> str:
    calendar = triangle_of(now).calendar
    shares = now.delays().groupby("delay")["cumulative"].median()
    text = f"A first report is about {words.share(shares.iloc[0])} of the final count."
    if delay := int((shares >= 0.9).to_numpy().argmax()):
        text += f" It takes {words.steps(calendar, delay)} to reach 90%."
    return text


def _reliability(now: Nowcast) -> str:
    scores = now.backtest().scores("age").iloc[0]
    held, ratio = words.share(scores["coverage"]), words.share(scores["ratio"])
    return (
        f"In earlier nowcasts of the latest step, the 95% range held {held} of "
        f"{scores['count']:,.0f} final counts. Their error was {ratio} of the first reports'."
    )
