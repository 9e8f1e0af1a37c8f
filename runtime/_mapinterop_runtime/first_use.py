"""Compiling one variant in this process, when a call finds nothing stored."""

from __future__ import annotations

from typing import TYPE_CHECKING

from _mapinterop_runtime import clock, store
from _mapinterop_runtime.errors import SettingError
from _mapinterop_runtime.numba_support import supported_numba
from _mapinterop_runtime.progress import progress_bar, warn_once
from _mapinterop_runtime.signatures import Group
from _mapinterop_runtime.targets import Target, host_targets

if TYPE_CHECKING:
    from _mapinterop_runtime.kernels import Kernel


def compile_now(kernel: Kernel, signature: Group) -> bytes:
    """Compile a variant for this CPU, and keep it in the cache folder if that can be written."""
    target = host_targets()[0]
    if failure := store.build_failure():
        warn_once(failure)
    warn_once("compiling kernels for this machine; later runs reuse them, and `mapinterop compile` does all at once")
    functions = len(kernel.ingredients.functions)
    clock.start_compiling()
    try:
        # LLVM takes about half as long as numba does for all the functions.
        with progress_bar(f"compiling {kernel.title}", functions + (functions + 1) // 2) as advance, supported_numba():
            from _mapinterop_runtime import compiler

            (code,) = compiler.compile_variant(kernel, signature, [target], advance)
    finally:
        clock.stop_compiling()
    _keep(target, kernel.symbol(signature), code)
    return code


def _keep(target: Target, symbol: str, code: bytes) -> None:
    """Store the code in the cache folder, or warn that it cannot be."""
    try:
        store.write(store.cache_folder(), target, symbol, code)
    except SettingError as error:
        warn_once(str(error))
    except OSError as error:
        warn_once(store.cannot_write(store.cache_folder(), error))
