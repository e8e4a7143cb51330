"""What to say when an adapter's library is not installed."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"dqlm.adapters.{extra} needs {error.name}. Run: pip install 'dqlm[{extra}]'"
        raise ModuleNotFoundError(message, name=error.name) from error
