"""A Dask cluster as workers."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

from dqlm.errors import InputError
from dqlm.panel.runner import Workers

_LEAST_WORKERS = 4
"""Work is queued for a few even if none has joined yet, as in a cluster that scales on demand."""


@contextmanager
def connect(address: str) -> Iterator[Workers]:
    """The scheduler gives a lost worker's chunks to the others."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("To use a Dask cluster, run: pip install 'dqlm[dask]'") from None
    if not address.strip():
        raise InputError("The scheduler's address is empty. Write it like tcp://HOST:8786.")
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and write its address like tcp://HOST:8786."
        ) from None
    with client:
        threads = max(sum(client.nthreads().values()), _LEAST_WORKERS)
        try:
            yield Workers(threads, client.get_executor(pure=False))
        except (CancelledError, KilledWorker) as error:
            raise InputError(
                f"The cluster gave up on part of the work ({error!r}). Check that the scheduler "
                "runs, and that its workers have enough memory and this version of dqlm."
            ) from None
