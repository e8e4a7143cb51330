"""Write a file so that it is either whole or untouched, and never an input or a saved state."""

import errno
import glob
import json
import logging
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

from dqlm.errors import InputError

AnyPath: TypeAlias = str | os.PathLike[str]
SAVED_HEADER = "dqlm.json"
"""The member of a zip that marks it as a saved fit or state."""
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


def check_output(
    path: AnyPath, inputs: Iterable[AnyPath | None] = (), kinds: Collection[str] | None = ()
) -> None:
    """Refuse an output that cannot or must not be written. Call it before a long computation.

    It may be a saved file only of one of these `kinds`, or of any for None.
    """
    target = Path(path).expanduser()
    if os.path.isdir(target):
        raise InputError(f"The output {path} is a folder. Name a file in it.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
    # A rename would replace even a file that its owner has protected.
    if not os.access(target if os.path.exists(target) else target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: Permission denied.")
    if not os.path.isfile(target):
        return
    if any(is_same_file(each, target) for each in inputs if each):
        raise InputError(f"The output {path} is also an input. Choose another name.")
    if kinds is not None and (kind := _saved_kind(target)) and kind not in kinds:
        raise InputError(
            f"{path} holds a saved {kind}, which this would replace. "
            "Choose another name, or delete that file first."
        )


def _saved_kind(path: Path) -> str | None:
    try:
        with zipfile.ZipFile(path) as archive:
            return str(json.loads(archive.read(SAVED_HEADER))["kind"])
    except (OSError, zipfile.BadZipFile, LookupError, ValueError):
        return None


def is_same_file(one: AnyPath, other: AnyPath) -> bool:
    """Through any link, and also before either exists. `one` may be "-", for standard input."""
    first, second = (os.path.realpath(os.path.expanduser(path)) for path in (one, other))
    try:
        return os.path.samestat(os.fstat(0) if str(one) == "-" else os.stat(first), os.stat(second))
    except OSError:
        return first == second


@contextmanager
def atomic_write(path: AnyPath, kinds: Collection[str] = ()) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block ends without an error."""
    check_output(path, kinds=kinds)
    target = Path(path).expanduser()
    with (
        writing(path),
        target.open("wb") if is_device(target) else replacing(target.resolve()) as file,
    ):
        yield file


def is_device(path: Path) -> bool:
    """A device or a pipe can be neither replaced nor read back."""
    return path.expanduser().exists() and not path.expanduser().is_file()


@contextmanager
def writing(path: AnyPath) -> Iterator[None]:
    """Put the system's errors in words."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def remove_drafts(target: Path) -> None:
    """Remove what killed writers left. Call it only as the file's one writer."""
    for draft in target.parent.glob(
        f"{glob.escape(hidden_beside(target, '').name)}{'[0-9a-f]' * 8}.tmp"
    ):
        draft.unlink(missing_ok=True)


def hidden_beside(target: Path, ending: str) -> Path:
    """A long name is cut to fit the file system. Its checksum keeps it apart from similar ones."""
    name = target.name
    stem = name if len(name) <= 40 else f"{name[:40]}-{zlib.crc32(os.fsencode(name)):08x}"
    return target.with_name(f".{stem}.{ending}")


@contextmanager
def holding_lock(target: Path, *, wait: bool) -> Iterator[None]:
    """Hold the lock beside a file. The system drops it when the process ends, however it does."""
    from filelock import FileLock, Timeout

    # A lock that is only a file's existence would outlast a kill.
    lock = FileLock(target.with_name(f".{target.name}.lock"), fallback_to_soft=False)
    try:
        lock.acquire(blocking=wait)
    except Timeout:
        raise InputError(
            f"{target.name} is in use by another writer. Wait for it to end, or use another file."
        ) from None
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
            raise
        logging.getLogger("dqlm").warning(
            f"The file system of {target} has no locks (flock), so let only one run "
            "write it at a time."
        )
    try:
        yield
    finally:
        lock.release()


@contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    draft = hidden_beside(target, f"{secrets.token_hex(4)}.tmp")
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
