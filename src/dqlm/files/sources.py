"""Tell formats apart by their content, never by their extension."""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd

from dqlm.errors import InputError
from dqlm.files.delimited import read_delimited
from dqlm.files.frames import from_frame, from_json, parquet_frame
from dqlm.files.framing import frame
from dqlm.files.options import Options
from dqlm.files.sheet import Sheet
from dqlm.files.unpacking import decode, is_workbook, read_bytes, unpack
from dqlm.files.workbooks import read_workbook
from dqlm.series.columns import from_polars, is_polars


def open_sheet(source: Any, options: Options) -> Sheet:
    if is_polars(source):
        return from_frame(from_polars(source))
    if isinstance(source, pd.Series):
        return from_frame(source.to_frame("y" if source.name is None else source.name))
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if isinstance(source, str | PathLike) or hasattr(source, "read"):
        if isinstance(source, io.TextIOBase):  # It is decoded already.
            options = replace(options, encoding=None)
        return _from_bytes(unpack(read_bytes(source), options.sheet), options)
    try:
        return from_frame(pd.DataFrame(dict(source) if isinstance(source, Mapping) else source))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"Expected a path, an open file or a data frame ({error}).") from None


def _from_bytes(data: bytes, options: Options) -> Sheet:
    if data.startswith(b"PAR1"):
        return from_frame(parquet_frame(data))
    if is_workbook(data):
        return frame(read_workbook(data, options.sheet), options.named)
    text, notes = decode(data, options.encoding)
    if re.match(r'(\s*(```|//|#).*\n)*+\s*(\[\s*)?\{\s*"', text):
        return from_json(re.sub(r"(?m)^(```|//|#).*", "", text)).noted(*notes)
    if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise InputError("The file is a web page or XML, not a table. Export the data as CSV.")
    return read_delimited(text, options).noted(*notes)
