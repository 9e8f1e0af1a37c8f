"""Decorators that compile with numba. numba is imported when the first one is applied."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

Compiled = TypeVar("Compiled", bound=Callable[..., Any])

# Without numba's runtime a function cannot allocate, and pays nothing for counting references to its arrays.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_kernels: set[Any] = set()


def kernel(function: Compiled) -> Compiled:
    """Compile a function that Python calls. It releases the GIL, is cached on disk, and cannot allocate arrays."""
    import numba

    _announce_compiling()
    # numba's cache is keyed by this name, and would not notice a change in a function imported from another file.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles
        dispatcher.enable_caching()
    _kernels.add(dispatcher)
    return cast(Compiled, dispatcher)


def inline(function: Compiled) -> Compiled:
    """Compile a function that only kernels call; it becomes part of each."""
    import numba

    return cast(Compiled, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


@cache
def _digest(folder: Path) -> str:
    sources = [Path(__file__), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


@cache
def _announce_compiling() -> None:
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        announced = False

        def on_start(self, started: Any) -> None:
            if not self.announced and started.data["dispatcher"] in _kernels:
                self.announced = True
                logging.getLogger("mapinterop").warning("compiling kernels for this machine; later runs reuse them")

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
