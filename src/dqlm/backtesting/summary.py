"""A backtest as text."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dqlm.arrays import evenly
from dqlm.backtesting.baselines import NAMES
from dqlm.results.text import Summary, table
from dqlm.series.wording import counted

if TYPE_CHECKING:
    from dqlm.backtesting.result import Backtest

_MOST_HORIZONS = 12
_MOST_QUANTILES = 7
_SHORT_NAMES = {"overprediction": "too high", "underprediction": "too low"}


def _percent(shares: "pd.Series[float]") -> "pd.Series[str]":
    return shares.map(lambda share: "" if np.isnan(share) else f"{share:.1%}")


def _design(result: "Backtest") -> str:
    origins, label = result._origins, result._calendar.label
    count = counted(len(origins), "origin")
    ahead = "1 step" if result.horizon == 1 else f"1 to {result.horizon:,} steps"
    return (
        f"Backtest from {count}, {label(origins[0])} to {label(origins[-1])}, {ahead} ahead\n"
        f"Models were {result._schedule.describe()}."
    )


def _scores(result: "Backtest") -> str:
    scores, levels = result.scores(), result.quantiles
    scores["coverage"], scores["relative"] = (
        _percent(scores["coverage"]),
        scores["relative"].round(3),
    )
    notes = "Lower is better. wis = dispersion + too high + too low."
    if scores["relative"].notna().any():
        notes += " relative is to naive."
    if levels[0] < 0.5 < levels[-1]:
        notes += f" coverage should be {100 * (levels[-1] - levels[0]):.4g}%."
    else:  # The quantiles of one tail make no interval that a reader cares about.
        scores = scores.drop(columns="coverage")
    return f"{table(scores.rename(columns=_SHORT_NAMES))}\n{notes}"


def _by_horizon(result: "Backtest") -> str:
    wis = result.scores("horizon")["wis"].to_numpy().reshape(len(result.models), -1)
    frame = pd.DataFrame(wis.T, columns=list(result.models))
    frame.insert(0, "ahead", np.arange(1, result.horizon + 1), allow_duplicates=True)
    shown = frame.iloc[evenly(result.horizon, _MOST_HORIZONS)]
    return f"Weighted interval score by horizon\n{table(shown)}"


def _breaches(result: "Backtest") -> str:
    levels = [result.quantiles[n] for n in evenly(len(result.quantiles), _MOST_QUANTILES)]
    frame = result.breaches()
    frame = frame[
        (frame["horizon"] == 1) & ~frame["model"].isin(NAMES) & frame["quantile"].isin(levels)
    ]
    frame = frame.drop(columns="horizon").round(
        {"kupiec": 3, "independence": 3, "christoffersen": 3}
    )
    frame = frame.assign(expected=_percent(frame["expected"]), breached=_percent(frame["breached"]))
    return f"Breaches one step ahead, with the tests' p-values\n{table(frame)}"


def summarise(result: "Backtest") -> Summary:
    sections = [_design, _scores, *[_by_horizon] * (result.horizon > 1), _breaches]
    return Summary("\n\n".join(section(result) for section in sections))
