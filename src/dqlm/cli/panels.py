"""A panel's forecast, with its picture."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dqlm.cli.console import OutputOptions, tell
from dqlm.cli.reading import column_list
from dqlm.cli.sources import Data
from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.panel.forecasts import ForecastRequest
from dqlm.panel.sharing import forecast_job, pooling_note
from dqlm.panel.totals import TOTAL
from dqlm.pooling.groups import Groups
from dqlm.results.frames import as_observed, recent_steps
from dqlm.series import Series

_DRAWN = 6


def grouping(text: str | None) -> tuple[str, ...] | None:
    """The columns to add series up by. 'all' is no column, and so the grand total alone."""
    return None if text is None else column_list(None if text == "all" else text)


def lead_times(data: Data, column: str | None) -> Groups | None:
    if column is not None and column.isdigit():
        raise InputError(
            f"--lead-time names a column. For {column} steps, give --horizon {column} --total."
        )
    return None if column is None else data.labels([column])


def forecast_panel(
    data: Data, request: ForecastRequest, pool: bool, totals: str | None, output: OutputOptions,
    threads: int | None,
) -> None:  # fmt: skip
    columns = grouping(totals)
    job = forecast_job(request.for_source(data.source), pool, columns, data.labels(columns or ()))
    if not pool and (note := pooling_note(data.source)):
        tell(note)
    if output.plot is None:
        return data.run(job, threads)
    if request.total or not (request.has_quantile_rows or request.format == "wide"):
        raise InputError("A panel's --plot draws each step's quantiles. Ask for that table.")
    assert isinstance(data.source, Table)
    histories = _histories(data.source, request, columns is not None)
    kept = []

    def keep(frame: pd.DataFrame) -> pd.DataFrame:
        kept.append(frame[frame["id"].isin(histories)].astype({"id": str}))
        return frame

    data.run(job, threads, keep)
    output.draw(lambda ax: _draw(ax, pd.concat(kept), histories, request.levels))


def _histories(
    table: Table, request: ForecastRequest, with_total: bool
) -> dict[str, "pd.Series[float]"]:
    """The recent values of the total, and of the series that are largest in them."""
    found = {}
    for id, series in table.attempts():
        if isinstance(series, Series):
            try:
                observed = as_observed(request.model, series)
            except InputError:  # Its status says why.
                continue
            found[id] = observed.to_pandas().iloc[-recent_steps(series, request.horizon, None) :]
    largest = sorted(found, key=lambda id: -np.nan_to_num(found[id].abs().mean()))
    total = {TOTAL: _sum(found.values())} if with_total and found else {}
    return total | {id: found[id] for id in largest[: _DRAWN - len(total)]}


def _sum(histories: Iterable["pd.Series[float]"]) -> "pd.Series[float]":
    each = list(histories)
    return pd.concat(each).groupby(level=0).sum().iloc[-max(map(len, each)) :]


def _draw(
    ax: Any, rows: pd.DataFrame, histories: dict[str, "pd.Series[float]"], levels: tuple[float, ...]
) -> None:
    from dqlm.plots.panel import draw_fans

    if "quantile" not in rows:
        rows = rows.set_axis([*rows.columns[: -len(levels)], *levels], axis=1)
        rows = rows.melt(list(rows.columns[: -len(levels)]), var_name="quantile")
    fans = {}
    for id, history in histories.items():
        if len(own := rows[rows["id"] == id].astype({"quantile": float})):
            name = own["name"].iloc[0] if "name" in own else id
            fans[f"{name} ({id})" if name in fans else name] = history, own
    draw_fans(ax, fans, "Forecasts of the largest series")
