"""Whether the quantiles held the share of values that they should."""

import pandas as pd

from dqlm.reporting import words
from dqlm.reporting.page import Finding, PageTable, Section, picture
from dqlm.reporting.words import spoken_range
from dqlm.results.calibration import is_off
from dqlm.series.wording import percent

_ENOUGH = 20
"""With fewer values than this, passing the check says little."""


def _verdict(tau: float, below: float, count: int) -> str:
    if not is_off(below, tau, count):
        return "as it should be" if count >= _ENOUGH else "too few values"
    return "set too high" if below > tau else "set too low"


def reliability_finding(frame: pd.DataFrame) -> Finding:
    """`frame` has quantile, share_below and observations, as `Fit.calibration` gives them."""
    count, below = int(frame["observations"].iloc[0]), frame.set_index("quantile")["share_below"]
    levels = list(below.index)
    off = [tau for tau in levels if is_off(below.loc[tau], tau, count)]
    if count < _ENOUGH:
        text = "There are too few values to check the ranges against, so treat them as rough."
        return Finding("Reliability", text)
    low, high = spoken_range(levels)
    if low == high:
        held = f"{words.share(below.loc[low])} fell below the line meant to have {percent(low)}"
        held += " below it"
    else:
        inside, meant = below.loc[high] - below.loc[low], round(high - low, 10)
        held = f"{words.share(inside)} fell inside the range meant to hold {percent(meant)}"
    verdict = "That is about as it should be."
    if off:
        worst = max(off, key=lambda tau: abs(below.loc[tau] - tau))
        which = f"The {percent(worst)} line had {words.share(below.loc[worst])} below it. "
        verdict = which * (low < high)
        verdict += "That is further off than chance explains, so use the ranges with care."
    text = f"Of {count:,} past values, each predicted from those before it, {held}. {verdict}"
    return Finding("Reliability", text)


def reliability_section(frame: pd.DataFrame, scope: str = "") -> Section:
    from dqlm.plots.diagnostics import draw_calibration

    count = int(frame["observations"].iloc[0])
    rows = [
        (percent(tau), f"{below:.1%}", _verdict(tau, below, count))
        for tau, below in zip(frame["quantile"], frame["share_below"], strict=True)
    ]
    text = (
        "Each past value was predicted from the values before it. If the model is sound, about "
        "10% of values fall below the 10% line, half below the middle line, and so on. The "
        "model's settings were chosen on these same values, so new data may fare a little worse."
    )
    drawn = picture(
        lambda ax: draw_calibration(ax, frame),
        "The share of values below each quantile, against the share that should be.",
        "Dots near the dashed line are good. Chance alone would keep most inside the grey area.",
    )
    table = PageTable("Values below each line", ("Should be", "Was", "The line is"), rows)
    return Section(
        "Calibration", text=[text, *filter(None, [scope])], pictures=[drawn], tables=[table]
    )
