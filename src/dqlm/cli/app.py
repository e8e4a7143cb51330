"""The `dqlm` program: its commands, and how errors and warnings reach the user."""

import gc
import io
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import is_dataclass
from inspect import BoundArguments
from typing import Any

from cyclopts import App, CycloptsError, MissingArgumentError, Parameter

from dqlm import __version__
from dqlm.cli.console import TYPED, tell
from dqlm.cli.reading import READING, ReadOptions
from dqlm.errors import FitWarning, InputError

BAD_INPUT = 2
INTERRUPTED = 130

app = App(
    name="dqlm",
    help="Quantiles of a time series that move with trend, season and covariates.",
    help_epilogue="Try: dqlm forecast uk-gas",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
# Commands load when they are called, so the help that lists them is here.
_COMMANDS = {
    "fit": "Fit the quantiles of a series.",
    "forecast": "Forecast quantiles of the next observations.",
    "report": "Write an HTML report for a reader who is not a statistician.\n\n"
    "Add --preset end-tb, or --reduction and --base, to include yearly targets.",
    "backtest": "Score past forecasts beside simple baselines.",
    "combine": "Weigh anyone's forecasts by their past losses, and recalibrate the result.",
    "targets": "Give the chance of meeting yearly reduction targets.\n\n"
    "Without --reduction, the targets are those of End TB. Without --trend, the model is the "
    "automatic one, on the log scale. For rates, add --exposure and --per.",
    "track": "Continue a saved fit with new rows, from a file or a live pipe.\n\n"
    "It writes time, quantile, observed and one_step for each new step.",
    "monitor": "Raise alerts when values are unusual.\n\n"
    "Give --budget, such as --budget month, for how often a false one may come. "
    "The exit code is 3 if there is a new alert, 0 if there is none, and 2 for bad input.",
    "nowcast": "Estimate what recent days or weeks will come to, once late reports are in.",
    "channel": "Draw this season over the endemic channel, and give its onset and intensity.",
}
for _order, (_name, _help) in enumerate(_COMMANDS.items()):
    app.command(f"dqlm.cli.{_name}:{_name}", name=_name, help=_help, sort_key=_order)


class _Notes(logging.Handler):
    """Each of the library's notes, once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            tell(message)


@contextmanager
def _notes_on_stderr() -> Iterator[None]:
    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        tell(f"warning: {message}")

    logger = logging.getLogger("dqlm")
    handler = _Notes()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            logger.removeHandler(handler)


def _explained(error: CycloptsError) -> str:
    """Cyclopts words an option that was left out like one that lacks its value."""
    if isinstance(error, MissingArgumentError) and error.argument is not None:
        name = error.argument.name
        typed = [word.partition("=")[0] for word in TYPED.get()]
        if error.argument.field_info.kind == error.argument.field_info.KEYWORD_ONLY and (
            error.argument.required and name not in typed
        ):
            return f"{name} is required."
    return str(error)


def _call(command: Callable[..., Any], bound: BoundArguments) -> Any:
    """With what every command needs: safe paths, its options for side files, and no idle one."""
    from dqlm.cli.idle import RUN, Run, watching
    from dqlm.cli.paths import check_paths

    bound.apply_defaults()
    options: dict[str, Any] = {}
    defaults: dict[str, Any] = {}
    for name, given in bound.kwargs.items():
        default = bound.signature.parameters[name].default
        options |= vars(given) if is_dataclass(given) else {name: given}
        defaults |= vars(default) if is_dataclass(default) else {name: default}
    files = [file for file in bound.args if file is not None]
    check_paths(files, options)
    given = {name: each for name, each in options.items() if each != defaults.get(name)}
    run = Run(command.__name__, files, bound.kwargs, given)
    RUN.set(run)
    READING.set(bound.kwargs.get("reading", ReadOptions()))
    with watching(run):
        return command(*bound.args, **bound.kwargs)


def run() -> int:
    """The installed program. Imports make much that lives on and no garbage, so collect rarely."""
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A legacy code page has no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    code = main()
    gc.freeze()  # Or Python searches all of it once more on the way out.
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit code."""
    TYPED.set(sys.argv[1:] if arguments is None else arguments)
    try:
        with _notes_on_stderr():
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            if not command.__module__.startswith("dqlm."):  # The help, or the version
                return int(command(*bound.args, **bound.kwargs) or 0)
            return int(copy_context().run(_call, command, bound) or 0)
    except CycloptsError as error:
        error.verbose = False
        tell(f"error: {_explained(error)} See --help.")
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        tell(f"error: {error}")
    except MemoryError:
        tell("error: This needs more memory than the machine has. Use fewer states or steps.")
    except KeyboardInterrupt:
        tell("Interrupted.")
        return INTERRUPTED
    return BAD_INPUT
