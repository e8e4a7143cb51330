"""No option is silently idle. One that cannot apply is refused, and one that happens not to is
mentioned.

These rules are for the options that commands share. A command checks those that are its own.
"""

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
    def reads_folder(self) -> bool:
        return any(map(os.path.isdir, self.files))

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
        return any(
            not os.path.isfile(file) or zipfile.is_zipfile(file) or file.lower().endswith(".xls")
            for file in map(str, files)
        )


RUN: ContextVar[Run] = ContextVar("RUN", default=Run("", [], {}, {}))  # noqa: B039


class Rule(NamedTuple):
    """Some options are idle `on` these commands, or on all, `when` a condition holds."""

    options: str
    why: str
    on: str = ""
    when: Callable[[Run], object] = lambda run: True


def _ignores_quantiles(run: Run) -> bool:
    tables = ("above", "below", "paths", "shortfall", "weights", "components", "mean")
    is_other_table = run.given.get("format") in _HUBS or run.has(*tables)
    return is_other_table and not run.has("plot") and run.only_experts_forecast


def _draws_nothing(run: Run) -> bool:
    is_simulated = run.given.get("table") in ("effect", "predictive-checks")
    return not (run.is_sampled or run.has("paths") or is_simulated)


def _hides_shortfall(run: Run) -> bool:
    is_in_table = run.given.get("table") in ("breaches", "forecasts")
    return not (is_in_table or run.groups["output"].is_readable)


_EXPERTS = "the automatic forecast comes from its experts. State a model with --trend."
_NO_FIT = "it serves forecasts, and no fit."
_ADDS_REPORTS = "it has no part in a nowcast, which adds reports up itself."
_HUBS = ("hub", "flusight")
# fmt: off
REFUSED = (
    Rule("sheet", "no file is a workbook or a zip.", when=lambda run: not run.has_sheets),
    Rule("future", "this command has no regressors.", on="channel combine nowcast"),
    Rule("combine snap", _ADDS_REPORTS, on="nowcast"),
    Rule("gaps", _ADDS_REPORTS, on="nowcast",
         when=lambda run: not (run.reads_folder and run.given["gaps"] == "zero")),
    Rule("pool", "each series is judged on its own.", on="targets"),
    Rule("attributes", _NO_FIT, on="fit"),
    Rule("expert", _NO_FIT, on="fit targets", when=lambda run: not run.has("save")),
    Rule("autoregressive", _EXPERTS, when=lambda run: run.only_experts_forecast),
    Rule("method", _EXPERTS,
         when=lambda run: run.given["method"] != "filter" and run.only_experts_forecast),
    Rule("summary", "-o - asks for the table.",
         when=lambda run: str(run.given.get("output")) == "-"),
    Rule("names", "a hub's table has fixed columns.",
         when=lambda run: run.given.get("format") in _HUBS),
    Rule("total mean paths totals lead_time seed", "it shapes a forecast. Add --horizon.",
         on="track", when=lambda run: not run.has("horizon")),
)
MENTIONED = (
    Rule("static", "the automatic forecast sets that itself.",
         when=lambda run: run.only_experts_forecast),
    Rule("method", "forecasts come from the filter anyway.", on="forecast backtest",
         when=lambda run: run.given["method"] == "filter"),
    Rule("quantiles", "this table does not go by them.", on="forecast", when=_ignores_quantiles),
    Rule("seed", "the result is the same in every run.", when=_draws_nothing),
    Rule("shortfall", "only --table breaches and forecasts show it.", on="backtest",
         when=_hides_shortfall),
    Rule("season", "a stated model is fitted to yearly values.", on="targets",
         when=lambda run: run.has("trend")),
    Rule("pool", "the state keeps it for a run with --horizon.", on="track",
         when=lambda run: not run.has("horizon")),
)
# fmt: on
_FOR_PANELS = "status pool names attributes scheduler totals lead_time by unit_value detail"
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
        names = [name for name in rule.options.split() if run.has(name)]
        if names and (not rule.on or run.command in rule.on.split()) and rule.when(run):
            yield _flag(names[0]), rule.why


def _mention(option: str, why: str) -> None:
    tell(f"{option} had no effect: {why}")


@contextmanager
def watching(run: Run) -> Iterator[None]:
    """Refuse before the command's work, and mention after it."""
    from dqlm.series.usage import APPLIED

    for option, why in _idle(REFUSED, run):
        raise InputError(f"{option} cannot apply here: {why}")
    APPLIED.clear()
    yield
    for option, why in _idle(MENTIONED, run):
        _mention(option, why)
    if run.has("scheduler"):  # Other processes did the work.
        return
    used = set(APPLIED)
    if run.is_sampled or run.reads_folder:
        used.add("threads")
    if run.has("pool") or run.reads_folder:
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


def refuse_panel_options() -> None:
    """For a command that has found its input to be one series."""
    for name in filter(RUN.get().has, _FOR_PANELS.split()):
        remedy = "Name the ids with --id, or leave it out."
        if name in ("totals", "lead_time"):
            remedy += " For the sum over the lead time, use --total."
        raise InputError(f"{_flag(name)} is for panels. {remedy}")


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
