"""A backtest's tables as text."""

import numpy as np
import pandas as pd

from dqlm.arrays import evenly
from dqlm.backtesting.baselines import NAMES
from dqlm.results.text import table
from dqlm.series.wording import counted

_MOST_HORIZONS = 12
_MOST_QUANTILES = 7
_SHORT_NAMES = {"overprediction": "too high", "underprediction": "too low"}
_PLANNING = ("bias", "wape", "service")
_TESTS = ("kupiec", "independence", "christoffersen", "mcneil_frey")
_CHANCE = 0.05


def _percent(shares: "pd.Series[float]") -> "pd.Series[str]":
    return shares.map(lambda share: "" if np.isnan(share) else f"{share:.1%}")


def scores_text(scores: pd.DataFrame, levels: tuple[float, ...], has_volume: bool) -> str:
    """With negative values there is no volume for errors to be a share of."""
    scores["coverage"] = _percent(scores["coverage"])
    scores["relative"] = scores["relative"].round(3)
    notes = "Lower is better. wis = dispersion + too high + too low."
    if scores["relative"].notna().any():
        notes += " relative is to naive."
    if levels[0] < 0.5 < levels[-1]:
        notes += f" coverage should be {100 * (levels[-1] - levels[0]):.4g}%."
    else:  # The quantiles of one tail make no interval that a reader cares about.
        scores = scores.drop(columns="coverage")
    losses = scores.drop(columns=[*_PLANNING, "volume"]).rename(columns=_SHORT_NAMES)
    text = f"{table(losses)}\n{notes}"
    if not has_volume:
        return text
    shares = scores[["model"]].assign(**{name: _percent(scores[name]) for name in _PLANNING})
    return (
        f"{text}\n\n{table(shares)}\nbias is the means', and wape the medians', as shares of the "
        f"volume. service should be {100 * levels[-1]:.4g}%."
    )


def horizons_text(scores: pd.DataFrame) -> str:
    models = scores["model"].unique()
    horizon = int(scores["horizon"].max())
    frame = pd.DataFrame(scores["wis"].to_numpy().reshape(-1, horizon).T, columns=models)
    frame.insert(0, "ahead", np.arange(1, horizon + 1), allow_duplicates=True)
    shown = frame.iloc[evenly(horizon, _MOST_HORIZONS)]
    return f"Weighted interval score by horizon\n{table(shown)}"


def breaches_text(breaches: pd.DataFrame, quantiles: tuple[float, ...], horizon: int) -> str:
    levels = [quantiles[n] for n in evenly(len(quantiles), _MOST_QUANTILES)]
    frame = breaches.round(dict.fromkeys(_TESTS, 3))
    shown = ~frame["model"].isin(NAMES) & frame["quantile"].isin(levels)
    frame = frame[shown & (frame["horizon"] == horizon)].drop(columns="horizon")
    frame = frame.assign(expected=_percent(frame["expected"]), breached=_percent(frame["breached"]))
    which = "one step ahead" if horizon == 1 else f"of the total over {horizon:,} steps"
    return f"Breaches {which}, with the tests' p-values\n{table(frame)}"


def comparison_text(frame: pd.DataFrame) -> str:
    lines = []
    for row in frame.to_dict("records"):
        at = "" if np.isnan(row["quantile"]) else f" at the quantile {row['quantile']:g}"
        chance = "more than chance" if row["pvalue"] < _CHANCE else "within chance"
        value = "p < 0.001" if row["pvalue"] < 0.001 else f"p = {row['pvalue']:.2g}"
        verdict = f"The difference is {chance} (Diebold and Mariano, {value})."
        lines.append(
            f"Over {counted(row['forecasts'], 'forecast')}, {row['model']} had "
            f"{row['relative']:.3g} times the loss of {row['against']}{at}.\n"
            + ("Too few origins can be tested." if np.isnan(row["pvalue"]) else verdict)
        )
    return "\n".join(lines)
