"""No option is silently idle. One that cannot apply is refused, and one that happens not to is
mentioned.

These rules hold for every command that has the option. A command checks only its own.
"""

import logging
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dqlm.cli.console import tell
from dqlm.errors import InputError

if TYPE_CHECKING:
    from dqlm.files import Table
    from dqlm.series import Series


@dataclass(frozen=True)
class Run:
    """A command as it was typed."""

    command: str
    files: list[Any]
    groups: Mapping[str, Any]
    """Its parameters, some of which are groups of options."""
    given: Mapping[str, Any]
    """Each option that differs from its default."""

    def has(self, *names: str) -> bool:
        return any(name in self.given for name in names)

    @property
    def is_sampled(self) -> bool:
        return self.given.get("method") == "mcmc"

    @property
    def only_experts_forecast(self) -> bool:
        """Whether all its numbers come from the automatic forecaster, and none from a fit."""
        from dqlm.forecasting.starting import forecasts_automatically

        if self.command not in ("forecast", "backtest", "track"):
            return False
        model = self.groups["model"]
        return bool(model.is_automatic and forecasts_automatically(model.model()))

    @property
    def has_sheets(self) -> bool:
        """Whether an input may be a workbook or a zip. A pipe cannot be looked into."""
        files = [*self.files, *(x for x in self.given.values() if isinstance(x, Path))]
        plain = [file for file in map(str, files) if os.path.isfile(file) and not _has_sheets(file)]
        return len(plain) < len(files)


def _has_sheets(file: str) -> bool:
    return zipfile.is_zipfile(file) or file.lower().endswith(".xls")


RUN: ContextVar[Run] = ContextVar("RUN", default=Run("", [], {}, {}))  # noqa: B039


class Rule(NamedTuple):
    options: str
    is_idle: Callable[[Run], object]
    why: str


_EXPERTS = "the automatic forecast comes from its experts. State a model with --trend."
_HUBS = ("hub", "flusight")
REFUSED = (
    Rule("sheet", lambda run: not run.has_sheets, "no file is a workbook or a zip."),
    Rule("future", lambda run: run.command == "channel", "a channel has no regressors."),
    Rule(
        "expert",
        lambda run: run.command == "targets" or (run.command == "fit" and not run.has("save")),
        "it serves forecasts, and no fit.",
    ),
    Rule("autoregressive", lambda run: run.only_experts_forecast, _EXPERTS),
    Rule(
        "method",
        lambda run: run.given["method"] != "filter" and run.only_experts_forecast,
        _EXPERTS,
    ),
    Rule("summary", lambda run: str(run.given.get("output")) == "-", "-o - asks for the table."),
    Rule("names", lambda run: run.given.get("format") in _HUBS, "a hub's table has fixed columns."),
    Rule("attributes", lambda run: run.command == "fit", "it serves forecasts, and no fit."),
    Rule(
        "total mean paths totals lead_time seed",
        lambda run: run.command == "track" and not run.has("horizon"),
        "it shapes a forecast. Add --horizon.",
    ),
)
MENTIONED = (
    Rule(
        "static", lambda run: run.only_experts_forecast, "the automatic forecast sets that itself."
    ),
    Rule(
        "method",
        lambda run: run.command == "backtest" and run.given["method"] == "filter",
        "forecasts come from the filter anyway.",
    ),
    Rule(
        "quantiles",
        lambda run: (
            (
                run.given.get("format") in _HUBS
                or run.has("above", "below", "paths", "shortfall", "weights", "components", "mean")
            )
            and run.command != "backtest"
            and not run.has("plot", "state")
            and run.only_experts_forecast
        ),
        "this table does not go by them.",
    ),
    Rule(
        "seed",
        lambda run: (
            not (
                run.is_sampled
                or run.has("paths")
                or run.given.get("table") in ("effect", "predictive-checks")
            )
        ),
        "the result is the same in every run.",
    ),
    Rule(
        "shortfall",
        lambda run: (
            run.command == "backtest"
            and run.given.get("table") not in ("breaches", "forecasts")
            and not run.groups["output"].is_readable
        ),
        "only --table breaches and forecasts show it.",
    ),
    Rule(
        "season",
        lambda run: run.command == "targets" and run.has("trend"),
        "a stated model is fitted to yearly values.",
    ),
    Rule(
        "pool",
        lambda run: run.command == "track" and not run.has("horizon"),
        "the state keeps it for a run with --horizon.",
    ),
)
_WATCHED = {
    "encoding": "no file is text.",
    "decimal": "no number is written as text.",
    "sheet": "no file has such a sheet.",
    "dates": "the times can be read in only one way.",
    "gaps": "every step has a row.",
    "combine": "no step has several rows.",
    "snap": "every time is on the grid.",
    "future": "it has only future values, and nothing is forecast.",
    "threads": "there is one series.",
    "attributes": "they serve --pool and series with no values yet.",
    "train": "no series is new to the state.",
}
"""Options that report it when they act, and why else they do not."""


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _idle(rules: tuple[Rule, ...], run: Run) -> Iterator[tuple[str, str]]:
    for rule in rules:
        if (names := [name for name in rule.options.split() if run.has(name)]) and rule.is_idle(
            run
        ):
            yield _flag(names[0]), rule.why


def _mention(option: str, why: str) -> None:
    tell(f"{option} had no effect: {why}")


class _Applied(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.options: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        self.options.add(record.getMessage())


@contextmanager
def watching(run: Run) -> Iterator[None]:
    """Refuse before the command's work, and mention after it."""
    from dqlm.series.usage import LOG

    for option, why in _idle(REFUSED, run):
        raise InputError(f"{option} cannot apply here: {why}")
    seen = _Applied()
    LOG.addHandler(seen)
    LOG.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        LOG.removeHandler(seen)
    for option, why in _idle(MENTIONED, run):
        _mention(option, why)
    if run.has("scheduler"):  # Other processes did the work.
        return
    used = seen.options
    if run.is_sampled or any(map(os.path.isdir, run.files)):
        used.add("threads")
    if run.has("pool") or any(map(os.path.isdir, run.files)):
        used.add("attributes")
    if run.command in ("forecast", "report", "targets"):
        used.add("future")
    if run.has("state"):  # It keeps them for later runs.
        used |= {"future", "gaps"}
    for name in (name for name in _WATCHED if run.has(name) and name not in used):
        _mention(_flag(name), _WATCHED[name])
    for code in run.given.get("missing", ()):
        if f"missing {code}" not in used:
            _mention(f"--missing {code}", "no cell has that code.")


def mention_dates_outside(table: "Table") -> None:
    """An excluded period, or an event, that touches none of the series."""
    from dqlm.series import Series

    run = RUN.get()

    def touches(name: str, text: str, series: "Series") -> bool:
        first, _, last = text.partition("=")[0].partition("..")
        start, stop = series.calendar.span(first, last or first)
        if name == "exclude":
            return start < len(series) and stop > 0
        return start > 0 and (start < len(series) or run.command not in ("fit", "backtest"))

    for name in ("exclude", "step_at", "shock_at"):
        for text in run.given.get(name, ()):
            every = (each for _, each in table.attempts() if isinstance(each, Series))
            with suppress(InputError):  # The model says what is wrong with it.
                if not any(touches(name, text, series) for series in every):
                    tell(f"{_flag(name)} {text} has no effect on these rows: it lies outside them.")
