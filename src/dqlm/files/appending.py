"""Add rows to a file exactly once, however the run ends.

Rows wait in a journal until the state that stands for them is saved. Only then do they go to the
output, so it never holds a row that a rerun would make again.

    .OUT.KEY.rows   Written before the state. It counts if the state then changed.
    .OUT.adding     The same file, renamed under the output's lock once it has the offset to write
                    at. Whoever takes that lock next finishes it.

A journal has a line with that offset and the state's digest, then the table's header and rows.
"""

import csv
import hashlib
import json
import mmap
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from dqlm.errors import InputError
from dqlm.files.atomic import hidden_beside, holding_lock, remove_drafts, replacing, writing
from dqlm.files.writer import heading, separator_of, table_text

_LONGEST_HEADER = 1 << 16
_OFFSET = b"%20d"


class Appender:
    """The output of one run. The caller holds the lock of its `state`, if it has one."""

    def __init__(self, path: Path, state: Path | None, *, as_json: bool) -> None:
        self._name = path
        self._target = path.expanduser().resolve()
        self._separator = None if as_json else separator_of(path)
        self._state = state and state.expanduser().resolve()
        self._header = b""
        self._names: list[str] = []
        self._waiting: BinaryIO | None = None
        # A file may be writable in a folder that is not.
        homes = [file.parent for file in (self._target, self._state) if file]
        home = next((each for each in homes if os.access(each, os.W_OK)), tempfile.gettempdir())
        elsewhere = Path(home, f"{zlib.crc32(os.fsencode(self._target)):08x}")
        place = self._target if home == self._target.parent else elsewhere
        key = zlib.crc32(os.fsencode(os.path.relpath(self._state, home))) if self._state else 0
        self._journal = hidden_beside(place, f"{key:08x}.rows")
        self._adding = hidden_beside(place, "adding")
        self._place = place

    def recover(self) -> int:
        """Write what a killed run still owes. Return how many rows that was."""
        with self._locked():
            self._target.open("ab").close()
            owed = self._finish()
            remove_drafts(self._journal)
            if self._journal.exists():
                with self._journal.open("rb") as file:
                    before = file.readline().split()[1]
                if self._digest() not in (before, b"none"):
                    owed += self._publish()
                self._journal.unlink(missing_ok=True)
        return owed

    def add(self, frame: pd.DataFrame) -> None:
        """The rows wait for the next `committing`."""
        if not self._names:
            self._names = [heading(name) for name in frame.columns]
            self._header = "".join(table_text([frame[:0]], self._separator)).encode()
        with writing(self._name):
            if self._waiting is None:
                self._check_columns()
                self._waiting = tempfile.TemporaryFile(dir=self._place.parent)  # noqa: SIM115
            self._waiting.write("".join(table_text([frame], self._separator, True)).encode())

    @contextmanager
    def committing(self) -> Iterator[None]:
        """Write the waiting rows if, and only if, the block replaces the state."""
        if self._is_empty():
            yield
            return
        self._write_journal()
        yield
        with self._locked():
            self._finish()
            self._publish()

    def flush(self, *, once: bool) -> None:
        """Write rows that no state stands for. With `once`, not if the file has them already."""
        with self._locked():
            self._finish()
            if not (self._is_empty() or (once and self._is_written())):
                self._write_journal()
                self._publish()
        self.close()

    def close(self) -> None:
        if self._waiting is not None:
            with suppress(OSError):  # The rows are not wanted, so a full disk does not matter.
                self._waiting.close()
        self._waiting = None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with writing(self._name), holding_lock(self._place, wait=True):
            yield

    def _is_empty(self) -> bool:
        lacks_header = self._header and not (self._target.exists() and self._target.stat().st_size)
        return self._waiting is None or not (self._waiting.tell() or lacks_header)

    def _is_written(self) -> bool:
        assert self._waiting is not None
        self._waiting.flush()
        with _mapped(self._waiting) as rows, self._target.open("a+b") as file, _mapped(file) as old:
            return bool(len(rows)) and old.find(b"\n"[: bool(self._header)] + rows[:]) >= 0

    def _digest(self) -> bytes:
        if self._state is None or not self._state.exists():
            return b"none"
        with self._state.open("rb") as file:
            return hashlib.file_digest(file, "sha1").hexdigest().encode()

    def _write_journal(self) -> None:
        assert self._waiting is not None
        self._check_columns()
        with writing(self._name), replacing(self._journal) as file:
            file.write(_OFFSET % 0 + b" %s\n" % self._digest() + (self._header or b"\n"))
            self._waiting.seek(0)
            shutil.copyfileobj(self._waiting, file)
        self.close()

    def _publish(self) -> int:
        self._set_offset(self._journal)
        self._journal.replace(self._adding)
        return self._finish()

    def _set_offset(self, journal: Path) -> None:
        """Note in the journal that its rows go at the output's present end."""
        with self._target.open("a+b") as file, journal.open("r+b") as own:
            if size := file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                size += file.write(b"" if file.read() == b"\n" else b"\n")
            own.write(_OFFSET % size)
            _sync(own)

    def _finish(self) -> int:
        """Write whatever part of the journal is not at its offset yet. Return its count of rows."""
        if not self._adding.exists():
            return 0
        with self._adding.open("rb") as journal, self._target.open("a+b") as file:
            offset = int(journal.readline().split()[0])
            header = journal.readline()
            start = journal.tell() - len(header) * (not offset and header != b"\n")
            with _mapped(journal) as text, _mapped(file) as old:
                done = old[offset : offset + len(text) - start]
                is_intact = offset <= len(old) and done == text[start : start + len(done)]
                is_whole = start + len(done) == len(text)
            count = sum(1 for _ in journal)
            if is_intact and not is_whole:
                journal.seek(start + len(done))
                _add_whole(journal, self._target, offset)
        if not is_intact:  # The output has been replaced or edited since.
            self._set_offset(self._adding)
            return self._finish()
        self._adding.unlink()
        return count

    def _check_columns(self) -> None:
        first = ""
        with suppress(FileNotFoundError), self._target.open("rb") as file:
            first = file.readline(_LONGEST_HEADER).decode("utf-8-sig", "replace")
        if first and _names_in(first, self._separator) != self._names:
            raise InputError(
                f"{self._name} holds another table, so rows of {', '.join(self._names)} cannot be "
                "added to it. Choose another output."
            )


def _add_whole(rest: BinaryIO, target: Path, offset: int) -> None:
    """After a failure, as on a full disk, the file ends at `offset` again, with a whole row."""
    try:
        with target.open("ab") as file:
            shutil.copyfileobj(rest, file)
            _sync(file)
    except BaseException:
        with suppress(OSError):
            os.truncate(target, offset)
        raise


@contextmanager
def _mapped(file: BinaryIO) -> Iterator[bytes | mmap.mmap]:
    """The file's bytes, without holding them in memory."""
    if not os.fstat(file.fileno()).st_size:
        yield b""
        return
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        yield mapped


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _names_in(line: str, separator: str | None) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator)) if separator else [*json.loads(line)]
    except (ValueError, TypeError, csv.Error):
        return []
