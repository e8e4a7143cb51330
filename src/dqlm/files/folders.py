"""Sources that are folders of files."""

from os import PathLike
from pathlib import Path
from typing import Any


def is_folder(source: Any) -> bool:
    if not isinstance(source, str | PathLike) or str(source) in ("", "-"):
        return False
    return Path(source).expanduser().is_dir()
