"""Compiling one variant in this process, when a call finds nothing stored."""

from __future__ import annotations

from typing import TYPE_CHECKING

from _mapinterop_runtime import clock, store
from _mapinterop_runtime.progress import progress_bar, warn_once
from _mapinterop_runtime.signatures import Group
from _mapinterop_runtime.targets import host_targets

if TYPE_CHECKING:
    from _mapinterop_runtime.kernels import Kernel


def compile_now(kernel: Kernel, signature: Group) -> bytes:
    target = host_targets()[0]
    warn_once("compiling kernels for this machine; later runs reuse them, and `mapinterop compile` does all at once")
    functions = len(kernel.ingredients.functions)
    clock.start_compiling()
    try:
        # LLVM takes about half as long as numba does for all the functions.
        with progress_bar(f"compiling {kernel.title}", functions + (functions + 1) // 2) as advance:
            from _mapinterop_runtime import compiler

            (code,) = compiler.compile_variant(kernel, signature, [target], advance)
    finally:
        clock.stop_compiling()
    folder = store.cache_folder()
    try:
        store.write(folder, target, kernel.symbol(signature), code)
    except OSError as error:
        warn_once(store.cannot_write(folder, error))
    return code
