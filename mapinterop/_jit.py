"""Decorators for other people's plugins, which make ordinary numba functions. Applying one imports numba."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from _mapinterop_runtime import clock
from _mapinterop_runtime.numba_support import supported_numba

Compiled = TypeVar("Compiled", bound=Callable[..., Any])

_kernels: set[Any] = set()


def kernel(function: Compiled) -> Compiled:
    """Compile a function that Python calls, with numba. Use it as a decorator.

    The result releases the GIL, and is cached on disk until any file of its package changes. It cannot allocate arrays.
    Time limits do not count its compilation.

    Raises:
        MapinteropError: The installed numba is not one that works.
    """
    with supported_numba():
        import numba

        from _mapinterop_runtime.compiler.front_end import OPTIONS

    _watch_compiler()
    # numba's cache is keyed by this name, and would not notice a change in a function imported from another file.
    package = sys.modules[function.__module__.partition(".")[0]]
    function.__qualname__ += f"_{_digest(*getattr(package, '__path__', ()))}"
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles
        dispatcher.enable_caching()
        dispatcher._cache = _ForgivingCache(dispatcher._cache)
    _kernels.add(dispatcher)
    return cast(Compiled, dispatcher)


def inline(function: Compiled) -> Compiled:
    """Mark a function that only kernels call; it is compiled as part of each."""
    with supported_numba():
        from _mapinterop_runtime.compiler.front_end import inlined

    return cast(Compiled, inlined(function))


class _ForgivingCache:
    """numba's cache, where a damaged file or a full disk costs a compilation and not the call."""

    def __init__(self, numbas: Any) -> None:
        self._numbas = numbas

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numbas, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can fail in any way
            found = self._numbas.load_overload(signature, context)
            # Two writers at once can leave the index pointing to the code for other types.
            if found is None or tuple(found.signature.args) == tuple(getattr(signature, "args", signature)):
                return found
        with suppress(OSError):
            self._numbas.flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # saving reads the index first
            self._numbas.save_overload(signature, compiled)


@cache
def _digest(*folders: str) -> str:
    """Hash this file and all Python files in these folders."""
    sources = [Path(__file__), *sorted(path for folder in folders for path in Path(folder).rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


@cache
def _watch_compiler() -> None:
    """Have numba report when it compiles a plugin's kernel, so that time limits can leave that out."""
    from numba.core import event

    from _mapinterop_runtime.progress import warn_once

    class Watcher(event.Listener):  # type: ignore[misc]
        def on_start(self, start: Any) -> None:
            if start.data["dispatcher"] in _kernels:
                warn_once("compiling kernels for this machine; later runs reuse them")
                clock.start_compiling()

        def on_end(self, end: Any) -> None:
            if end.data["dispatcher"] in _kernels:
                clock.stop_compiling()

    event.register("numba:compile", Watcher())
