"""The states of many series. They wait on disk, so that memory does not grow with their number."""

import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

from dqlm.errors import InputError
from dqlm.files.atomic import AnyPath
from dqlm.storage.archive import Archive, real_path, write_archive
from dqlm.storage.records import Record, unpack

_CACHE_KIB = 64 * 1024


class FileVersions:
    """Each file's version when it was last read or written, to notice another writer's changes."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[int, ...] | None] = {}

    def note(self, path: AnyPath) -> None:
        self._seen[str(real_path(path))] = _version(path)

    def check(self, path: AnyPath) -> None:
        now = _version(path)
        if now is not None and self._seen.get(str(real_path(path)), now) != now:
            raise InputError(
                f"Another writer has changed {path} since this tracker was loaded or saved. "
                "Load it again and repeat the update, or save to another file."
            )


def _version(path: AnyPath) -> tuple[int, ...] | None:
    try:
        found = os.stat(real_path(path))
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size


class StateStore(Mapping[str, Any]):
    """States by id, in the order in which they came. `shared` is what holds for all of them."""

    def __init__(self, kind: str, shared: Mapping[str, Any]) -> None:
        self.kind, self.shared = kind, shared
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
            shared = archive.load("shared")
            shared.setdefault("formats", {})  # Older files have none.
            store = cls(archive.kind, shared)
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
        row, numbers = self._rows.get(id, len(self._rows)), b"".join(record.numbers)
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
