"""From a path, stream or frame to a sheet. Content decides the format, never the extension."""

import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Mapping
from dataclasses import replace
from lzma import LZMAError
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import pandas as pd
from bs4 import UnicodeDammit

from dqlm.errors import InputError
from dqlm.files.delimited import read_delimited
from dqlm.files.frames import from_frame, from_json, parquet_frame
from dqlm.files.options import Options
from dqlm.files.prometheus import RESPONSE, from_prometheus
from dqlm.files.sheet import Sheet, check_size
from dqlm.files.workbooks import read_workbook
from dqlm.series.columns import as_pandas
from dqlm.series.usage import applied
from dqlm.series.wording import listed, option, quoted

ZIP = b"PK\x03\x04"
DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, LZMAError, BadZipFile)


def open_sheet(source: Any, options: Options) -> Sheet:
    if isinstance(source, Sheet):  # Some rows of a side table, to be read as series
        return source
    if isinstance(source, bytes | bytearray | memoryview):
        source = io.BytesIO(source)
    if isinstance(source, str | PathLike) or hasattr(source, "read"):
        if isinstance(source, io.TextIOBase):  # It is decoded already.
            options = replace(options, encoding=None)
        return _from_bytes(read_bytes(source), options)
    if isinstance(source, pd.Series):
        return from_frame(source.to_frame("y" if source.name is None else source.name))
    try:
        if (table := as_pandas(source)) is None:
            table = pd.DataFrame(dict(source) if isinstance(source, Mapping) else source)
    except (ValueError, TypeError) as error:
        raise InputError(f"Expected a path, an open file or a data frame ({error}).") from None
    return from_frame(table)


def _from_bytes(packed: bytes, options: Options) -> Sheet:
    data, member = unpack(packed, options.sheet)
    sheet = _from_unpacked(data, replace(options, sheet=None) if member else options)
    if member or sheet.is_chosen:
        applied("sheet")
    return replace(sheet, is_chosen=True) if member else sheet


def _from_unpacked(data: bytes, options: Options) -> Sheet:
    if data.startswith(b"PAR1"):
        return from_frame(parquet_frame(data))
    if is_workbook(data):
        return read_workbook(data, options)
    text, notes = decode(data, options.encoding)
    if RESPONSE.match(text):
        return from_prometheus(text, options.id).noted(*notes)
    if re.match(r'(\s*(```|//|#).*\n)*+\s*(\[\s*)?\{\s*"', text):
        return from_json(re.sub(r"(?m)^(```|//|#).*", "", text)).noted(*notes)
    if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise InputError("The file is a web page or XML, not a table. Export the data as CSV.")
    return read_delimited(text, options).noted(*notes)


def read_bytes(source: Any) -> bytes:
    """Everything in a file, an open stream or, for "-", standard input."""
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        return _drain(source)
    if "://" in str(source):
        raise InputError(f"{source} is a web address. Download the file, and pass its path.")
    try:
        with Path(source).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(size)
            return file.read(size) + _drain(file)  # A pipe has no size.
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from None


def _drain(stream: Any) -> bytes:
    chunks = []
    size = 0
    while chunk := stream.read(1 << 22):
        chunks.append(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
        size += len(chunk)
        check_size(size)
    return b"".join(chunks)


def unpack(data: bytes, member: str | None) -> tuple[bytes, bool]:
    """Undo gzip or zip, and say if the zip has that member. A workbook is left as it is."""
    try:
        if data.startswith(b"\x1f\x8b"):
            return _drain(gzip.GzipFile(fileobj=io.BytesIO(data))), False
        if data.startswith(ZIP) and not is_workbook(data):
            return _unzip(ZipFile(io.BytesIO(data)), member)
    except InputError:
        raise
    except DAMAGED as error:
        raise InputError(f"The archive cannot be unpacked ({error}). Get a fresh copy.") from None
    return data, False


def is_workbook(data: bytes) -> bool:
    if not data.startswith(ZIP):
        return data.startswith(b"\xd0\xcf\x11\xe0")
    try:
        names = ZipFile(io.BytesIO(data)).namelist()
    except DAMAGED:
        return False
    return any(name.startswith("xl/workbook") or name == "content.xml" for name in names)


def _unzip(archive: ZipFile, member: str | None) -> tuple[bytes, bool]:
    names = [n for n in archive.namelist() if not (n.endswith("/") or Path(n).name.startswith("."))]
    named = [name for name in names if member in (name, Path(name).name)]
    chosen = named or [name for name in names if "readme" not in name.lower()] or names
    if not chosen:
        raise InputError("The archive is empty.")
    if len(chosen) > 1:
        raise InputError(
            f"The archive holds {listed(map(quoted, names), most=10)}. "
            f"Choose one, as in {option('sheet', chosen[0])}."
        )
    check_size(archive.getinfo(chosen[0]).file_size)
    with archive.open(chosen[0]) as file:
        return _drain(file), bool(named)


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Text with plain line ends, and a note if its letters may be those of another code page."""
    applied("encoding")
    notes = []
    try:
        if encoding or not data:
            text = data.decode(encoding or "utf-8")
        else:
            found = UnicodeDammit(data, user_encodings=["utf-8", "cp1252", "latin-1"])
            text = found.unicode_markup or ""
            name = str(found.original_encoding)
            notes = [] if "utf" in name else [f"text read as {name} (--encoding if not)"]
    except (LookupError, UnicodeError) as error:
        raise InputError(f"The text cannot be read with --encoding {encoding} ({error}).") from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(
            "The file is damaged, or is not a table. Save it as CSV, TSV, xlsx, Parquet or JSON "
            f"Lines. For UTF-16 with no byte-order mark, pass {option('encoding', 'utf-16-le')}."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, notes
