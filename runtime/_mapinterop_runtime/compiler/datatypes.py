"""The types that values have inside a kernel: some of numba's own, bare arrays, and vectors."""

from __future__ import annotations

from types import NoneType
from typing import Any

from llvmlite import ir
from numba import from_dtype
from numba.core.cgutils import alloca_once, intp_t, pack_array, unpack_tuple
from numba.core.types import (
    BaseTuple,
    Boolean,
    CPointer,
    Dummy,
    Integer,
    Number,
    Type,
    UniTuple,
    boolean,
    float64,
    int64,
    intp,
    none,
)
from numba.extending import models, register_model

from _mapinterop_runtime.signatures import Group, Signature, Width

__all__ = [
    "Boolean",
    "Integer",
    "ItemsType",
    "Number",
    "SpanType",
    "Type",
    "UniTuple",
    "VectorType",
    "WidthType",
    "alloca_once",
    "boolean",
    "float64",
    "int64",
    "intp",
    "intp_t",
    "none",
    "numba_type",
    "pack_array",
    "unpack_tuple",
]


class ItemsType(Type):  # type: ignore[misc]
    """An array as a pointer and a length. It runs faster than numba's arrays, and compiles several times faster."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Items({dtype})")


class WidthType(Dummy):  # type: ignore[misc]
    """What a tuple of booleans becomes: only its length, which is known while compiling."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Width({lanes})")


class _LanesType(Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"{type(self).__name__}({dtype}, {lanes})")


class VectorType(_LanesType):
    pass


class SpanType(_LanesType):
    pass


@register_model(ItemsType)
class _ItemsModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, items: ItemsType) -> None:
        super().__init__(manager, items, [("data", CPointer(items.dtype)), ("size", intp)])


register_model(WidthType)(models.OpaqueModel)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


@register_model(SpanType)
class _SpanModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, span: SpanType) -> None:
        super().__init__(manager, span, manager.lookup(span.dtype).get_value_type().as_pointer())


def numba_type(signature: Signature) -> Any:
    if isinstance(signature, Group):
        return BaseTuple.from_types([numba_type(member) for member in signature.members], signature.kind)
    if isinstance(signature, Width):
        return WidthType(signature.lanes)
    if isinstance(signature, type):
        return {NoneType: none, bool: boolean, int: int64, float: float64}[signature]
    return ItemsType(from_dtype(signature))
