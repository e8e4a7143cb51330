"""Targets in sentences, a picture and a table."""

import math
from typing import Any

from dqlm.reporting import words
from dqlm.reporting.page import PageTable, Section, picture
from dqlm.reporting.words import amount
from dqlm.series.wording import UNNAMED, percent
from dqlm.targeting.result import Targets, goals_of, outlook_of, remarks_of

_MOST_SPOKEN = 4


def _sentence(row: Any, base: int) -> str:
    target = f"The target of {amount(row.target)}, {percent(row.reduction)} below {base},"
    if row.status == "unknown":
        return f"{target} cannot be judged, because the year's data are incomplete."
    if row.status != "pending":
        return f"{target} was {row.status}: the year came to {amount(row.observed)}."
    odds = words.likelihood(row.probability), words.chance(row.probability)
    text = f"{target} is {odds[0]} to be met: the chance is {odds[1]}."
    if not 0 < row.needed_decline < 1:
        return text
    return f"{text} It needs a fall of {words.share(row.needed_decline)} a year."


def target_findings(targets: Targets) -> dict[str, str]:
    frame = targets.to_frame()
    observed = outlook_of(targets).observed
    name = observed.name
    yearly = observed.to_pandas()
    what = "The yearly figure" + f" for {name}" * (name not in UNNAMED)
    text = f"{what} was {amount(targets.base_value)} in {targets.base}, the base year"
    last = yearly.index[-1]
    text += "." if last == targets.base else f", and {amount(yearly.iloc[-1])} in {last}."
    text = " ".join([text, *remarks_of(targets)])
    rows: list[Any] = list(frame.itertuples())
    if len(rows) > _MOST_SPOKEN:  # The table has the rest.
        rows = [*rows[: _MOST_SPOKEN - 1], rows[-1]]
    each = {f"{row.year} target": _sentence(row, targets.base) for row in rows}
    return {goals_of(targets).name: text} | each


def _cells(row: Any) -> tuple[str, ...]:
    needed = row.needed_decline
    return (
        f"{row.year} (−{percent(row.reduction)})",
        amount(row.target),
        words.chance(row.probability) if row.status == "pending" else row.status,
        "–" if math.isnan(needed) else words.share(needed) if needed > 0 else "none",
        amount(row.observed),
        amount(row.estimate),
    )


def target_section(targets: Targets) -> Section:
    drawn = picture(
        lambda ax: targets.plot(ax=ax),
        "Yearly values and their forecast, against the targets.",
        "A year meets its target if it comes out at or below the diamond. The line is the "
        "table's “On trend”. The shaded range is where future years are expected. The line, the "
        "range and the chances all come from one model.",
    )
    columns = "Year", "Target", "Chance", "Yearly fall needed", "Observed", "On trend"
    table = PageTable("Each target", columns, [*map(_cells, targets.to_frame().itertuples())])
    left_out = ", ".join(map(str, targets.incomplete))
    text = [f"Incomplete years are left out: {left_out}."] if left_out else []
    return Section("Targets", text=text, pictures=[drawn], tables=[table])
