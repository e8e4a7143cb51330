"""The decorators that compile kernels, and the cache behind them."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from dqlm.kernels.pipeline import Pipeline, call_helper, compile_helper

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
    jit = numba.njit(nogil=True, no_cfunc_wrapper=True, pipeline_class=Pipeline, **OPTIONS)
    dispatcher = jit(function)
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile a helper into each kernel that calls it, with every argument by position."""

    @cache
    def compiled(*kinds: Any) -> Any:
        return compile_helper(function, kinds, OPTIONS)

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return None if keywords else compiled(*map(types.unliteral, kinds)).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_helper(context, builder, compiled(*signature.args), values)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


def pasted(function: Function) -> Function:
    """Like `inlined`, for a helper that returns an array: without the runtime, a call cannot."""
    return cast(Function, numba.njit(inline="always")(function))
