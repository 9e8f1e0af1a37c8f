"""Decorators that compile with numba. numba is imported when the first one is applied."""

from __future__ import annotations

import hashlib
import logging
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from time import perf_counter
from types import SimpleNamespace
from typing import Any, TypeVar, cast

Compiled = TypeVar("Compiled", bound=Callable[..., Any])

# Without numba's runtime a function cannot allocate, and pays nothing for counting references to its arrays.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_NEWEST_TESTED_NUMBA = (0, 68)
_kernels: set[Any] = set()
_compile_times: list[float] = []


def kernel(function: Compiled) -> Compiled:
    """Compile a function that Python calls. It releases the GIL, is cached on disk, and cannot allocate arrays."""
    import numba

    _watch_compiler()
    # numba's cache is keyed by this name, and would not notice a change in a function imported from another file.
    package = sys.modules[function.__module__.partition(".")[0]]
    function.__qualname__ += f"_{_digest(*getattr(package, '__path__', ()))}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles
        dispatcher.enable_caching()
    _kernels.add(dispatcher)
    return cast(Compiled, dispatcher)


def inline(function: Compiled) -> Compiled:
    """Mark a function that only kernels call; it is compiled as part of each."""
    from numba.extending import register_jitable

    options = {"forceinline": True, "pipeline_class": _pipeline_for_parts(), **_OPTIONS}
    return cast(Compiled, register_jitable(**options)(function))


@cache
def _pipeline_for_parts() -> Any:
    """numba would optimise each helper and make machine code for it, only to do both again in every caller.

    Skipping that halves the first run. It takes private methods, so untested versions of numba compile as usual.
    """
    import numba
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    if numba.version_info.short > _NEWEST_TESTED_NUMBA:
        return Compiler

    class Part(JITCodeLibrary):  # type: ignore[misc]
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._final_module.data_layout

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            self._codegen = SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to hand an environment
            return 0

    class Pipeline(Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = Part(self.state.targetctx.codegen(), function.__name__)
            return super().compile_extra(function)

    return Pipeline


@cache
def _digest(*folders: str) -> str:
    sources = [Path(__file__), *sorted(path for folder in folders for path in Path(folder).rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


def compile_seconds() -> float:
    """How long this process has spent compiling kernels."""
    return math.fsum(_compile_times)


@cache
def _watch_compiler() -> None:
    from numba.core import event

    class Watcher(event.Listener):  # type: ignore[misc]
        started: float | None = None

        def on_start(self, start: Any) -> None:
            if start.data["dispatcher"] in _kernels:
                if self.started is None:
                    logging.getLogger("mapinterop").warning("compiling kernels for this machine; later runs reuse them")
                self.started = perf_counter()

        def on_end(self, end: Any) -> None:
            if end.data["dispatcher"] in _kernels and self.started is not None:
                _compile_times.append(perf_counter() - self.started)

    event.register("numba:compile", Watcher())
