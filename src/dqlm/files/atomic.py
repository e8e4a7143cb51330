"""Write a file so that it is either whole or untouched, and never one of the inputs."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

from dqlm.errors import InputError

AnyPath: TypeAlias = str | os.PathLike[str]


def check_output(path: AnyPath, inputs: Iterable[AnyPath | None] = ()) -> None:
    """Refuse an output that cannot or must not be written. Call it before a long computation."""
    target = Path(path).expanduser()
    if os.path.isdir(target):
        raise InputError(f"The output {path} is a folder. Name a file in it.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
    if os.path.isfile(target) and any(_is_same(target, each) for each in inputs if each):
        raise InputError(f"The output {path} is also an input. Choose another name.")


def _is_same(target: Path, source: AnyPath) -> bool:
    try:
        found = os.fstat(0) if str(source) == "-" else Path(source).expanduser().stat()
    except OSError:
        return False
    return os.path.samestat(found, target.stat())


@contextmanager
def atomic_write(path: AnyPath, *, inputs: Iterable[AnyPath | None] = ()) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block ends without an error."""
    check_output(path, inputs)
    target = Path(path).expanduser()
    try:
        # A device or a pipe cannot be replaced.
        direct = target.exists() and not target.is_file()
        with target.open("wb") if direct else _replacing(target.resolve()) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
