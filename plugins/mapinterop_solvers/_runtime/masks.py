"""Sets of labels as the bits of an integer, for compiled code."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.intrinsics import INTEGER, VECTOR, Emitter, intrinsic, ir, types
from mapinterop_solvers._runtime.vectors import Vector


@intrinsic(lambda _: types.int64, VECTOR)
def lanes_up_to_zero(emit: Emitter, vector: Vector) -> Any:
    """Make a mask whose bit k says whether lane k is at most 0. NaN is not."""
    is_low = emit.builder.fcmp_ordered("<=", vector, ir.Constant(vector.type, None))
    return emit.builder.zext(emit.builder.bitcast(is_low, ir.IntType(vector.type.count)), emit.result)


@intrinsic(lambda _: types.int64, INTEGER)
def lowest_bit(emit: Emitter, mask: Any) -> Any:
    """Find the place of the lowest set bit, in a mask that is not 0."""
    return emit.builder.cttz(mask, ir.IntType(1)(1))


@intrinsic(lambda _: types.int64, INTEGER)
def count_bits(emit: Emitter, mask: Any) -> Any:
    return emit.builder.ctpop(mask)
