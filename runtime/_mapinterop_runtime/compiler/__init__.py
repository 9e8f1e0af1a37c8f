"""From a kernel's Python source to object code. numba runs once, whatever the number of targets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from numba.core.compiler_lock import global_compiler_lock

from _mapinterop_runtime.compiler.back_end import object_code
from _mapinterop_runtime.compiler.entry import entry_module
from _mapinterop_runtime.compiler.front_end import instructions, lowered
from _mapinterop_runtime.signatures import Group
from _mapinterop_runtime.targets import Target

if TYPE_CHECKING:
    from _mapinterop_runtime.kernels import Kernel


def compile_variant(
    kernel: Kernel, signature: Group, targets: Sequence[Target], advance: Callable[[int], object] = int
) -> list[bytes]:
    """Compile one variant to object code for each target. `advance(1)` follows each function that numba ends."""
    symbol = kernel.symbol(signature)
    with global_compiler_lock:
        body = lowered(kernel, signature, advance)
        modules = [*instructions(body.library), str(entry_module(body, signature, symbol, kernel.optimises_loops))]
        return [object_code(modules, symbol, target) for target in targets]
