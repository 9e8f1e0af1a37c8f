"""Atomic operations on int64 arrays, and polite waiting, for compiled code."""

from __future__ import annotations

import ctypes
import platform
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types

from mapinterop_solvers._simd.compile import Emitter, ItemsType, builtin, nothing

_YIELD = "mapinterop_yield_core"
if sys.platform == "win32":
    _system_yield = ctypes.windll.kernel32.SwitchToThread
else:
    _system_yield = ctypes.CDLL(None).sched_yield
# Linked by name, since an address would be wrong in the next process that loads the cached code.
binding.add_symbol(_YIELD, ctypes.cast(_system_yield, ctypes.c_void_p).value)


@builtin(lambda *_: types.int64, ItemsType, types.Integer)
def observe(emit: Emitter, array: Any, at: Any) -> Any:
    """`array[at]`, with all that its writer wrote before it."""
    return emit.builder.load_atomic(emit.address(emit.data(array), at), "acquire", 8)


@builtin(nothing, ItemsType, types.Integer, types.Integer)
def increase(emit: Emitter, array: Any, at: Any, by: Any) -> None:
    emit.builder.atomic_rmw("add", emit.address(emit.data(array), at), by, "acq_rel")


@builtin(lambda *_: types.boolean, ItemsType, types.Integer, types.Integer)
def advance_from(emit: Emitter, array: Any, at: Any, expected: Any) -> Any:
    """Add 1 to `array[at]` if it still is `expected`, and say whether it was."""
    following = emit.builder.add(expected, expected.type(1))
    outcome = emit.builder.cmpxchg(emit.address(emit.data(array), at), expected, following, "acq_rel", "acquire")
    return emit.builder.extract_value(outcome, 1)


@builtin(nothing)
def pause(emit: Emitter) -> None:
    if platform.machine().lower() in ("x86_64", "amd64"):
        emit.call("llvm.x86.sse2.pause", ir.VoidType())


@builtin(nothing)
def yield_core(emit: Emitter) -> None:
    emit.call(_YIELD, ir.IntType(32))
