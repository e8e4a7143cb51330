"""The endemic channel in a sentence, a picture and a table."""

import pandas as pd

from dqlm.files.writer import with_text_times
from dqlm.monitoring.channel import Channel, channel_of, describe_season
from dqlm.reporting.page import PageTable, Section, picture
from dqlm.reporting.words import amount


def channel_findings(channel: Channel) -> dict[str, str]:
    return {"This season": describe_season(channel_of(channel))}


def channel_section(channel: Channel) -> Section:
    one = channel_of(channel)
    text = f"The channel is what each {one.unit} of the year has usually brought, in the seasons "
    text += f"{one.past[0]} to {one.past[-1]}."
    if one.discounted:
        text += f" The epidemics of {', '.join(one.discounted)} are not counted as usual."
    drawn = picture(
        lambda ax: channel.plot(ax=ax),
        f"This season's values of {one.name}, over the zones of the endemic channel.",
        "The dark line is this season. In the success and safety zones it is at or below the usual "
        "level, and in the alert zone above it. Past the epidemic threshold it is far above it. "
        "Where the zones run flat, a ceiling keeps a yearly surge from counting as usual.",
    )
    rows = [
        (
            row["season"],
            "none" if pd.isna(row["onset"]) else f"{row[f'onset_{one.unit}']} ({row['onset']})",
            amount(row["peak"]),
            row["peak_time"],
            row["intensity"],
        )
        for row in with_text_times(one.seasons).to_dict("records")[::-1]
    ]
    columns = "Season", f"Onset {one.unit}", "Peak", "Peak is for", "Intensity"
    table = PageTable("Each season, against the channel of those before it", columns, rows)
    return Section("Endemic channel", text=[text], pictures=[drawn], tables=[table])
