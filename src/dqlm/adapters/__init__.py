"""dqlm inside other libraries. Each module is named after its library, and needs that extra."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """Name the extra to install, if an import in the block fails."""
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"dqlm.adapters.{extra} needs {error.name}. Run: pip install 'dqlm[{extra}]'"
        raise ModuleNotFoundError(message, name=error.name) from error
