"""What every kernel may do with numbers and bare arrays."""

from __future__ import annotations

import operator
from typing import Any

from _mapinterop_runtime.intrinsics import BOOLEAN, INTEGER, ITEMS, NUMBER, WIDTH, Emitter, intrinsic, nothing, types


def _loaded_type(items: Any, _: Any) -> Any:
    """Give the type that an item loads as. Signed integers widen, so helpers are compiled for one width."""
    return types.int64 if isinstance(items.dtype, types.Integer) and items.dtype.signed else items.dtype


@intrinsic(_loaded_type, ITEMS, INTEGER, name=operator.getitem)
def _load(emit: Emitter, items: Any, at: Any) -> Any:
    emit.check_index(items, at)
    dtype = emit.types[0].dtype
    value = emit.context.data_model_manager[dtype].load_from_data_pointer(
        emit.builder, emit.address(emit.data(items), at)
    )
    return emit.context.cast(emit.builder, value, dtype, emit.returns)


@intrinsic(nothing, ITEMS, INTEGER, (NUMBER, BOOLEAN), name=operator.setitem)
def _store(emit: Emitter, items: Any, at: Any, value: Any) -> None:
    emit.check_index(items, at)
    dtype = emit.types[0].dtype
    value = emit.context.cast(emit.builder, value, emit.types[2], dtype)
    emit.context.pack_value(emit.builder, dtype, value, emit.address(emit.data(items), at))


@intrinsic(lambda _: types.intp, (ITEMS, WIDTH), name=len)
def _length(emit: Emitter, sized: Any) -> Any:
    if isinstance(emit.types[0], types.WidthType):
        return emit.result(emit.types[0].lanes)
    return emit.builder.extract_value(sized, 1)


def _common_type(a: Any, b: Any) -> Any:
    if isinstance(a, types.Integer) and isinstance(b, types.Integer):
        return types.int64
    return a if a == b else types.float64


def _choose(emit: Emitter, comparison: str, *given: Any) -> Any:
    """Select the first of two numbers if the comparison holds, and else the second."""
    a, b = (emit.context.cast(emit.builder, *pair, emit.returns) for pair in zip(given, emit.types, strict=True))
    compare = emit.builder.icmp_signed if emit.returns == types.int64 else emit.builder.fcmp_ordered
    return emit.builder.select(compare(comparison, a, b), a, b)


@intrinsic(_common_type, NUMBER, NUMBER)
def minimum(emit: Emitter, a: Any, b: Any) -> Any:
    """Take the smaller in one instruction. numba's `min` looks out for NaN, and is compiled for each pair of types."""
    return _choose(emit, "<", a, b)


@intrinsic(_common_type, NUMBER, NUMBER)
def maximum(emit: Emitter, a: Any, b: Any) -> Any:
    """Take the larger in one instruction."""
    return _choose(emit, ">", a, b)
