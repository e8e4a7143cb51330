"""An object as a record: JSON for its structure, and the bytes of its arrays end to end."""

import datetime
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.storage.migrations import Migrations
from dqlm.storage.schema import BY_CLASS, made

_DTYPES = {"float64": "<f8", "int64": "<i8", "bool": "?"}
_DTYPE_OF_KIND = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


class Record(NamedTuple):
    text: bytes
    numbers: Sequence[bytes | memoryview]


def pack(value: Any) -> Record:
    packer = _Packer()
    text = json.dumps(packer.encode(value), allow_nan=False, separators=(",", ":"))
    return Record(text.encode(), packer.numbers)


def joined_up(record: Record) -> Record:
    """With its own copy of the numbers, so that it can be compared, or sent to another process."""
    return Record(record.text, [b"".join(record.numbers)])


def unpack(record: Record, migrations: Migrations | None = None) -> Any:
    """Only the kinds in the schema are ever made, so a file cannot run code."""
    return _Unpacker(b"".join(record.numbers), migrations or {}).decode(json.loads(record.text))


class _Packer:
    def __init__(self) -> None:
        self.numbers: list[bytes | memoryview] = []
        self._size = 0
        self._arrays: dict[int, dict[str, Any]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "number", "text": str(value)}
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if kind := next(filter(None, map(BY_CLASS.get, type(value).__mro__)), None):
            fields = {saved: self.encode(getattr(value, own)) for saved, own in kind.fields.items()}
            return {"type": kind.name, **fields}
        if isinstance(value, tuple | list):
            return [self.encode(entry) for entry in value]
        if isinstance(value, Mapping):
            return {"type": "map", "entries": {k: self.encode(v) for k, v in value.items()}}
        return _encode_simple(value)

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        """One that is shared, as the median's draws are among its tails, is written once."""
        if id(array) not in self._arrays:
            dtype = _DTYPE_OF_KIND[array.dtype.kind]
            flat = np.ascontiguousarray(array, _DTYPES[dtype]).reshape(-1)
            place = {"dtype": dtype, "shape": array.shape, "offset": self._size}
            self._arrays[id(array)] = {"type": "array", **place}
            self.numbers.append(flat.view(np.uint8).data)
            self._size += flat.nbytes
        return self._arrays[id(array)]


def _encode_simple(value: Any) -> dict[str, Any]:
    match value:
        case slice():
            return {"type": "range", "start": value.start, "stop": value.stop}
        case np.random.SeedSequence():
            return {"type": "seed", "entropy": value.entropy, "key": [*map(int, value.spawn_key)]}
        case datetime.datetime():
            return {"type": "timestamp", "text": value.isoformat()}
        case datetime.date():
            return {"type": "date", "text": value.isoformat()}
        case np.datetime64():
            return {"type": "datetime64", "text": str(value)}
        case pd.Period():
            return {"type": "period", "ordinal": value.ordinal, "frequency": value.freqstr}
        case datetime.timedelta() | np.timedelta64():
            return {"type": "duration", "text": pd.Timedelta(value).isoformat()}
    if callable(value):
        raise InputError(
            f"The expert {getattr(value, '__name__', value)!r} is a function, and a saved state "
            "holds no code. Leave it out of the model, or join its forecasts with dqlm.combine."
        )
    raise InputError(f"{value!r} cannot be saved. State times as text, such as '2024-03-01'.")


_SIMPLE: dict[str, Callable[..., Any]] = {
    "number": lambda text: float(text),
    "range": lambda start, stop: slice(start, stop),
    "seed": lambda entropy, key: np.random.SeedSequence(entropy, spawn_key=key),
    "timestamp": lambda text: pd.Timestamp(text),
    "date": lambda text: datetime.date.fromisoformat(text),
    "datetime64": lambda text: np.datetime64(text),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "duration": lambda text: pd.Timedelta(text),
}


class _Unpacker:
    def __init__(self, numbers: bytes, migrations: Migrations) -> None:
        self._numbers = numbers
        self._migrations = migrations
        self._arrays: dict[tuple[Any, ...], np.ndarray] = {}

    def decode(self, saved: Any) -> Any:
        if isinstance(saved, list):
            return tuple(map(self.decode, saved))
        if not isinstance(saved, dict):
            return saved
        name = saved.pop("type")
        if name == "map":
            entries = {key: self.decode(entry) for key, entry in saved["entries"].items()}
            return self._migrations.get("map", dict)(entries)
        fields = {key: self.decode(entry) for key, entry in saved.items()}
        if name == "array":
            return self._array(**fields)
        if name in _SIMPLE:
            return _SIMPLE[name](**fields)
        if name in self._migrations:
            return self._migrations[name](**fields)
        return made(name, **fields)

    def _array(self, dtype: str, shape: tuple[int, ...], offset: int) -> np.ndarray:
        key = dtype, shape, offset
        if key not in self._arrays:
            flat = np.frombuffer(self._numbers, _DTYPES[dtype], math.prod(shape), offset)
            self._arrays[key] = flat.astype(dtype).reshape(shape)
        return self._arrays[key]
