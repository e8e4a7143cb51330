"""What `fit` and `forecast` show in a terminal."""

import sys
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

from dqlm.cli.console import OutputOptions, tell
from dqlm.cli.modelling import ModelOptions
from dqlm.cli.tables import TableRequest
from dqlm.files.writer import with_text_times
from dqlm.panel.forecasts import ForecastRequest
from dqlm.results.fit import Fit
from dqlm.results.prediction import Prediction
from dqlm.results.summary import trust_in_words
from dqlm.results.text import MOST_ROWS, aligned, table, warning_paragraphs
from dqlm.series import Series
from dqlm.spec.model_spec import ModelSpec

_OUTPUT_HINT = "-o FILE, or a pipe, gets them all"


def tell_warnings(warnings: Iterable[str], output: OutputOptions) -> None:
    """A terminal has them at the end of its summary, and need not read them twice."""
    if not (output.is_readable and sys.stdout.isatty()):
        for warning in warnings:
            tell(f"warning: {warning}")


def first_rows(head: pd.DataFrame, rows: int) -> str:
    """The start of a table that has this many rows."""
    text = table(with_text_times(head.head(MOST_ROWS))) if rows else "none"
    more = f"\n({rows - MOST_ROWS:,} more rows; {_OUTPUT_HINT})" if rows > MOST_ROWS else ""
    return textwrap.indent(text + more, "  ")


def fit_summary(fit: Fit, request: TableRequest, options: ModelOptions) -> str:
    parts = [str(fit.summary())]
    if options.is_automatic:
        parts.append(f"To state this model, add: {options.stating(fit.model)}")
    if request.name != "paths":
        frame = request.frame(fit)
        parts.append(f"Table of {request.title(fit)}\n{first_rows(frame, len(frame))}")
    return "\n\n".join(parts)


def forecast_summary(
    request: ForecastRequest,
    series: Series,
    frame: pd.DataFrame,
    warnings: Sequence[str],
    options: ModelOptions,
    chosen: ModelSpec | None,
    forecast: Prediction,
) -> str:
    facts = {"Data": series.describe(), "Model": repr(request.model)}
    if chosen is not None:
        weights = forecast.weights()
        ends = {h: {name: w[h - 1] for name, w in weights.items()} for h in (1, forecast.steps)}
        facts["Model"] = f"chosen from the data. {trust_in_words(ends)}"
        facts["Closest"] = repr(chosen)
        facts["State it"] = options.stating(chosen)
    shown = frame.drop(columns="origin", errors="ignore")
    parts = [
        f"Forecast of {series.name} from {series.calendar.label(len(series) - 1)}",
        aligned(facts),
        f"{_title(request)}\n{first_rows(shown, len(frame))}",
        *warning_paragraphs(warnings),
    ]
    return "\n\n".join(parts)


def _title(request: ForecastRequest) -> str:
    if request.is_chance:
        side = f"above {request.above:g}" if request.below is None else f"below {request.below:g}"
        return f"Probability of a value {side}, at each step and ever up to it"
    if request.paths:
        return "Sample paths"
    if request.weights:
        return "Weights of the experts"
    if request.components:
        return "Parts of the median"
    if request.shortfall is not None:
        return f"Mean beyond the {request.shortfall:g} quantile"
    what = "the sum up to each step" if request.total else "each observation"
    return f"{'Mean' if request.mean else 'Quantiles'} of {what}"
