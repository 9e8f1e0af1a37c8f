"""Atomic operations on int64 arrays, and polite waiting, for compiled code."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.intrinsics import (
    INTEGER,
    ITEMS,
    PAUSE,
    YIELD_CORE,
    Emitter,
    intrinsic,
    ir,
    nothing,
    types,
)


@intrinsic(lambda *_: types.int64, ITEMS, INTEGER)
def observe(emit: Emitter, array: Any, at: Any) -> Any:
    """Load `array[at]` with acquire order, so that all that its writer wrote before it is visible too."""
    return emit.builder.load_atomic(emit.address(emit.data(array), at), "acquire", 8)


@intrinsic(nothing, ITEMS, INTEGER, INTEGER)
def increase(emit: Emitter, array: Any, at: Any, by: Any) -> None:
    """Add to `array[at]` atomically."""
    emit.builder.atomic_rmw("add", emit.address(emit.data(array), at), by, "acq_rel")


@intrinsic(lambda *_: types.boolean, ITEMS, INTEGER, INTEGER)
def advance_from(emit: Emitter, array: Any, at: Any, expected: Any) -> Any:
    """Add 1 to `array[at]` if it still is `expected`, and say whether it was."""
    following = emit.builder.add(expected, expected.type(1))
    outcome = emit.builder.cmpxchg(emit.address(emit.data(array), at), expected, following, "acq_rel", "acquire")
    return emit.builder.extract_value(outcome, 1)


@intrinsic(nothing)
def pause(emit: Emitter) -> None:
    """Tell the processor that this thread is spinning."""
    emit.call(PAUSE, ir.VoidType())


@intrinsic(nothing)
def yield_core(emit: Emitter) -> None:
    """Let the operating system run another thread on this core."""
    emit.call(YIELD_CORE, ir.IntType(32))
