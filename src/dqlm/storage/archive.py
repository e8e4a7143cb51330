"""A saved file is a zip with a header, and a record for each series.

A `StateStore` holds its records while they change. They wait on disk, so that memory does not grow
with their number.
"""

import json
import os
import sqlite3
import threading
import weakref
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from dqlm.errors import InputError
from dqlm.files import atomic_write, check_output
from dqlm.files.atomic import SAVED_HEADER, AnyPath, holding_lock, remove_drafts, writing
from dqlm.storage.migrations import MIGRATIONS
from dqlm.storage.records import Record, pack, unpack
from dqlm.version import __version__

FORMAT = 3
_OPENERS = {
    "fit": "dqlm.Fit.load",
    "tracker": "dqlm.Tracker.load or dqlm track",
    "panel tracker": "dqlm.PanelTracker.load or dqlm track",
    "monitor": "dqlm.monitor or dqlm monitor",
    "panel monitor": "dqlm.monitor or dqlm monitor",
    "combination": "dqlm.combine or dqlm combine",
}
_CACHE_KIB = 64 * 1024


def real_path(path: AnyPath) -> Path:
    return Path(path).expanduser().resolve()


@contextmanager
def locked(path: AnyPath) -> Iterator[None]:
    """Be the file's only writer, or raise."""
    check_output(path, kinds=None)
    with ExitStack() as stack:
        with writing(path):
            stack.enter_context(holding_lock(real_path(path), wait=False))
            remove_drafts(real_path(path))
        yield


def write_archive(
    path: AnyPath, kind: str, ids: Sequence[str], records: Iterable[Record], shared: Any = None
) -> None:
    """Replace the file, whole or not at all. The caller holds the lock."""
    writer = f"dqlm {__version__}"
    header = {"format": FORMAT, "kind": kind, "written_by": writer, "ids": [*ids]}
    with atomic_write(path, [kind]) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(SAVED_HEADER), json.dumps(header))
        _write_record(archive, "shared", pack(shared))
        for number, record in enumerate(records):
            _write_record(archive, str(number), record)
    _sync_folder(real_path(path).parent)


def _write_record(archive: zipfile.ZipFile, name: str, record: Record) -> None:
    archive.writestr(zipfile.ZipInfo(f"{name}.json"), record.text)
    member = zipfile.ZipInfo(f"{name}.bin")
    member.file_size = sum(map(len, record.numbers))
    with archive.open(member, "w") as file:
        for chunk in record.numbers:
            file.write(chunk)


def _sync_folder(folder: Path) -> None:
    """Make the new name outlast a power cut. Not every system can open or sync a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Archive:
    """A saved file, open for reading. Each record's checksum is tested as it is read."""

    def __init__(self, path: AnyPath, *kinds: str) -> None:
        self._path = path
        try:
            self._file = real_path(path).open("rb")
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        try:
            with self._checked():
                self._zip = zipfile.ZipFile(self._file)
                header = json.loads(self._zip.read(SAVED_HEADER))
                newer = header["format"] > FORMAT
            if newer:
                raise InputError(
                    f"{path} has format {header['format']}, from {header.get('written_by')}, and "
                    f"this dqlm reads up to format {FORMAT}. Upgrade dqlm."
                )
            with self._checked():
                self.kind: str = header["kind"]
                self.ids: list[str] = list(header["ids"])
                opener = _OPENERS[self.kind]
                self._migrations = MIGRATIONS[header["format"]]
            if self.kind not in kinds:
                raise InputError(f"{path} holds a {self.kind}, not a {kinds[0]}. Use {opener}.")
        except InputError:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def record(self, name: int | str) -> Record:
        """In today's format."""
        return pack(self.load(name)) if self._migrations else self._stored(name)

    def load(self, name: int | str) -> Any:
        record = self._stored(name)
        with self._checked():
            return unpack(record, self._migrations)

    def _stored(self, name: int | str) -> Record:
        with self._checked():
            return Record(self._zip.read(f"{name}.json"), [self._zip.read(f"{name}.bin")])

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # Damage can surface as nearly any error.
            raise InputError(
                f"{self._path} is damaged, or was not saved by dqlm ({error}). "
                "Restore a copy, or start again with another file."
            ) from None


class FileVersions:
    """Each file's version when it was last read or written, to notice another writer's changes."""

    def __init__(self, *about_to_be_read: AnyPath) -> None:
        self._seen = {real_path(path): _version(path) for path in about_to_be_read}

    @contextmanager
    def writing(self, path: AnyPath) -> Iterator[None]:
        """Hold the file's lock, unless writing would undo another writer's work."""
        with locked(path):
            now = _version(path)
            if now is not None and self._seen.get(real_path(path), now) != now:
                raise InputError(
                    f"Another writer has changed {path} since this tracker was loaded or saved. "
                    "Load it again and repeat the update, or save to another file."
                )
            yield
            self._seen[real_path(path)] = _version(path)


def _version(path: AnyPath) -> tuple[int, ...] | None:
    try:
        found = os.stat(real_path(path))
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size


class StateStore(Mapping[str, Any]):
    """States by id, in the order in which they came. `shared` is what holds for all of them."""

    def __init__(self, kind: str, shared: dict[str, Any]) -> None:
        self.kind = kind
        self.shared = shared
        self._rows: dict[str, int] = {}
        self._lock = threading.Lock()
        # With no name, SQLite spills what its cache cannot hold to a file that it then deletes.
        self._database = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._database.executescript(
            f"PRAGMA cache_size = -{_CACHE_KIB}; PRAGMA journal_mode = OFF; "
            "CREATE TABLE states (row INTEGER PRIMARY KEY, text BLOB, numbers BLOB); "
            "BEGIN"  # Never committed, since a commit for each state costs eight times as much.
        )

    @classmethod
    def load(cls, path: AnyPath, *kinds: str) -> "StateStore":
        with Archive(path, *kinds) as archive:
            store = cls(archive.kind, archive.load("shared"))
            for number, id in enumerate(archive.ids):
                if not number:
                    archive.load(number)  # Checksums cannot tell that a record makes no sense.
                store.put(id, archive.record(number))
        return store

    def save(self, path: AnyPath) -> None:
        """The caller holds the lock."""
        write_archive(path, self.kind, list(self), map(self.record, self), self.shared)

    def __getitem__(self, id: str) -> Any:
        return unpack(self.record(id))

    def __reduce__(self) -> tuple[Any, ...]:
        """A database cannot be pickled, but its records can."""
        return StateStore, (self.kind, self.shared), {id: self.record(id) for id in self}

    def __setstate__(self, records: Mapping[str, Record]) -> None:
        for id, record in records.items():
            self.put(id, record)

    def update(self, other: "StateStore") -> None:
        for id in other:
            self.put(id, other.record(id))

    def __contains__(self, id: object) -> bool:
        return id in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def record(self, id: str) -> Record:
        text, numbers = self._run("SELECT text, numbers FROM states WHERE row = ?", self._rows[id])
        return Record(text, [numbers])

    def put(self, id: str, record: Record) -> None:
        row = self._rows.get(id, len(self._rows))
        numbers = b"".join(record.numbers)
        self._run("REPLACE INTO states VALUES (?, ?, ?)", row, record.text, numbers)
        self._rows[id] = row

    def _run(self, statement: str, *values: Any) -> Any:
        try:
            with self._lock:
                return self._database.execute(statement, values).fetchone()
        except sqlite3.OperationalError as error:
            raise InputError(
                f"Cannot keep the states in a temporary file: {error}. Set TMPDIR to a folder "
                "with more room."
            ) from None
