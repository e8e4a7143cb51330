"""The one owner of a command's paths. It checks them all before any work starts.

A command needs no code for this. The options in `OUTPUTS` are written, whichever command has them.
Its positional arguments, `--holidays` and every other option of type `Path` are read.
"""

import os
import stat
import sys
from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

from dqlm.errors import InputError
from dqlm.files.atomic import check_output, is_same_file
from dqlm.files.frames import parquet_files
from dqlm.files.writer import check_destination
from dqlm.plots.saving import check_picture

OUTPUTS = ("output", "status", "plot", "report", "save", "state")
_TABLES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".parquet", ".xlsx", ".gz", ".zip")


def check_paths(files: list[Any], options: Mapping[str, Any]) -> None:
    """Refuse an output that cannot be written, or would replace an input, a state or another."""
    named = [*files, *options.get("holidays", ())]
    for name, given in options.items():
        if name not in OUTPUTS:
            named += [each for each in _each(given) if isinstance(each, Path)]
    # The commands that can run on a cluster take a folder as Parquet partitions.
    takes_partitions = "scheduler" in options
    inputs = [
        file
        for given in named
        for each in _each(given)
        for file in _files_in(each, takes_partitions and given in files)
    ]
    outputs = {name: options[name] for name in OUTPUTS if options.get(name) is not None}
    if str(outputs.get("output", "-")) == "-":
        outputs.pop("output", None)
        _check_redirection([*inputs, *outputs.values()])
    # Workers may write a folder's results to a folder, which `output_folder` checks.
    folders = [
        Path(file).resolve() for file in map(data_path, map(str, files)) if os.path.isdir(file)
    ]
    for name, path in outputs.items():
        if not (name == "output" and folders and path.is_dir()):
            _check(name, path, inputs if name == "state" else [*inputs, outputs.get("state")])
        is_inside = any(map(path.resolve().is_relative_to, folders))
        if is_inside and takes_partitions and path.suffix == ".parquet":
            raise InputError(f"The output {path} is in the input folder. Choose another place.")
    for (one, path), (other, again) in combinations(outputs.items(), 2):
        if is_same_file(path, again):
            raise InputError(
                f"--{one} and --{other} both name {path}, and each needs a file of its own. "
                "Choose two names."
            )


def _check(name: str, path: Path, inputs: list[Any]) -> None:
    if str(path) == "-":
        raise InputError(f"--{name} needs a file of its own, apart from the output.")
    if name == "plot":
        check_picture(path, inputs)
    elif name == "report":
        check_page(path)
        check_output(path, inputs)
    elif name == "save":
        check_output(path, inputs, kinds=["fit"])
    elif name == "state":  # Opening it tells a state of another kind.
        check_output(path, inputs, kinds=None)
    else:
        check_destination(path, inputs)


def check_page(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, so end the name {path} with .html.")


def _check_redirection(paths: list[str | Path]) -> None:
    """The shell's `>> FILE` makes an output that no option names."""
    with suppress(OSError, AttributeError):
        target = os.fstat(sys.stdout.fileno())
        for path in filter(os.path.isfile, paths) if stat.S_ISREG(target.st_mode) else ():
            if os.path.samestat(target, os.stat(path)):
                raise InputError(f"Standard output goes to {path}, which this run also uses.")


def _each(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _files_in(given: Any, takes_partitions: bool) -> list[str | Path]:
    path = data_path(str(given))
    if not os.path.isdir(path):
        return [path]
    if takes_partitions:
        return [*parquet_files(Path(path))]
    folder = Path(path).resolve()
    folder = folder.parent if folder.name == "model-output" else folder  # With a hub's target data
    return [file for file in folder.rglob("*") if file.suffix.lower() in _TABLES]


def data_path(file: str) -> str:
    """Where an input is. A real file wins over a shipped series of its name."""
    from dqlm.datasets import FILES

    is_shipped = file in FILES and not Path(file).exists()
    return str(FILES[file]) if is_shipped else os.path.expanduser(file)
