"""The decorators that compile kernels, and the cache behind them."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("dqlm")

# Without the runtime (_nrt) there is no reference counting, and an allocation fails to compile.
OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}

_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()


class _CacheFile(IndexDataCacheFile):  # type: ignore[misc]
    """Numba writes the index before the code, so the index alone cannot vouch for the code."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((_SOURCES, numba.__version__, key), data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[1] if found and found[0] == (_SOURCES, numba.__version__, key) else None

    def _load_index(self) -> Any:
        with suppress(Exception):  # A damaged pickle can raise anything. The next save replaces it.
            return super()._load_index()
        return {}


class _Cache(FunctionCache):  # type: ignore[misc]
    """Stale when any kernel source changes. Numba's own watches only the caller's file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFile(self._cache_path, self._impl.filename_base, _SOURCES)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own first imports its whole library of implementations, and SciPy with it. That
        # takes a third of a second, and compiled code that uses no runtime needs none of it.
        compiled = None
        with suppress(Exception):  # Damaged code is compiled again.
            compiled = self._load_overload(signature, context)
        if compiled is None:
            log.info("Compiling for this machine; later runs skip this.")
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full disk costs only the next run's compile time.
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile an entry point. It releases the GIL, and is cached if any folder is writable."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile a helper into each kernel that calls it."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))


def pasted(function: Function) -> Function:
    """Like `inlined`, for a helper that returns an array: without the runtime, a call cannot."""
    return cast(Function, numba.njit(inline="always")(function))
