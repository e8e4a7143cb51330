"""The states of many series. They wait on disk, so that memory does not grow with their number."""

import os
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dqlm.errors import InputError
from dqlm.files.atomic import AnyPath
from dqlm.storage.archive import Archive, real_path, write_archive
from dqlm.storage.records import Record, unpack

_IN_MEMORY = 64 * 1024**2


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


class _Place(NamedTuple):
    offset: int
    room: int
    text: int
    numbers: int


class StateStore(Mapping[str, Any]):
    """States by id, in the order in which they came. `shared` is what holds for all of them."""

    def __init__(self, kind: str, shared: Mapping[str, Any]) -> None:
        self.kind, self.shared = kind, shared
        self._places: dict[str, _Place] = {}
        self._spool = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (closed with self)
        self._end = 0
        self._turn = threading.Lock()
        weakref.finalize(self, self._spool.close)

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
        return id in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def record(self, id: str) -> Record:
        with self._turn:
            place = self._places[id]
            self._spool.seek(place.offset)
            return Record(self._spool.read(place.text), [self._spool.read(place.numbers)])

    def put(self, id: str, record: Record) -> None:
        sizes = len(record.text), sum(map(len, record.numbers))
        with self._turn:
            offset, room = self._places[id][:2] if id in self._places else (0, 0)
            if sum(sizes) > room:  # Spare room lets later states take the same place.
                offset, room = self._end, sum(sizes) * 9 // 8
                self._end += room
            self._spool.seek(offset)
            self._spool.writelines([record.text, *record.numbers])
            self._places[id] = _Place(offset, room, *sizes)
