"""The types that values have inside a kernel: some of numba's own, bare arrays, and vectors."""

from __future__ import annotations

from types import NoneType
from typing import Any

import numpy as np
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
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, lower_setattr_generic, models, register_model

from _mapinterop_runtime.signatures import Group, Signature, Width, as_text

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


class RecordType(Type):  # type: ignore[misc]
    """A pointer to an item with fields. Narrow integers load as int64, or helpers would be compiled for each width."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.layout: dict[str, tuple[Any, ...]] = dict(dtype.fields or {})
        self.size = dtype.itemsize
        super().__init__(f"Record{as_text(dtype)}")

    def stored_type(self, field: str) -> Any:
        return from_dtype(self.layout[field][0])

    def loaded_type(self, field: str) -> Any:
        stored = self.stored_type(field)
        return int64 if isinstance(stored, Integer) and stored.bitwidth < 64 else stored

    def address(self, context: Any, builder: Any, record: Any, field: str) -> Any:
        start = builder.gep(record, [intp_t(0), intp_t(self.layout[field][1])], inbounds=True)
        return builder.bitcast(start, context.get_data_type(self.stored_type(field)).as_pointer())


class WidthType(Dummy):  # type: ignore[misc]
    """What a tuple of booleans becomes: only its length, which is known while compiling."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Width({lanes})")


class _LanesType(Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"{type(self).__name__}({dtype}, {lanes})")


class VectorType(_LanesType):
    """Some numbers in registers."""


class SpanType(_LanesType):
    """A pointer to numbers, which are loaded and stored a vector at a time."""


@register_model(ItemsType)
class _ItemsModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, items: ItemsType) -> None:
        super().__init__(manager, items, [("data", CPointer(items.dtype)), ("size", intp)])


register_model(WidthType)(models.OpaqueModel)


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):  # type: ignore[misc]
    """An array holds the bytes, and a variable their address."""

    def __init__(self, manager: Any, record: RecordType) -> None:
        super().__init__(manager, record, ir.ArrayType(ir.IntType(8), record.size).as_pointer())

    def get_data_type(self) -> Any:
        return self.be_type.pointee

    def as_data(self, builder: Any, value: Any) -> Any:
        return builder.load(value)

    def load_from_data_pointer(self, builder: Any, pointer: Any, align: int | None = None) -> Any:
        return pointer


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = RecordType

    def generic_resolve(self, record: RecordType, field: str) -> Any:
        return record.loaded_type(field) if field in record.layout else None


@lower_getattr_generic(RecordType)  # type: ignore[untyped-decorator]
def _load_field(context: Any, builder: Any, record: RecordType, value: Any, field: str) -> Any:
    stored = record.stored_type(field)
    loaded = context.unpack_value(builder, stored, record.address(context, builder, value, field), align=1)
    return context.cast(builder, loaded, stored, record.loaded_type(field))


@lower_setattr_generic(RecordType)  # type: ignore[untyped-decorator]
def _store_field(context: Any, builder: Any, call: Any, arguments: Any, field: str) -> None:
    (record, given) = call.args
    stored = call.args[0].stored_type(field)
    address = record.address(context, builder, arguments[0], field)
    context.pack_value(builder, stored, context.cast(builder, arguments[1], given, stored), address, align=1)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


@register_model(SpanType)
class _SpanModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, span: SpanType) -> None:
        super().__init__(manager, span, manager.lookup(span.dtype).get_value_type().as_pointer())


def numba_type(signature: Signature) -> Any:
    """Translate one of our signatures into numba's type."""
    if isinstance(signature, Group):
        return BaseTuple.from_types([numba_type(member) for member in signature.members], signature.kind)
    if isinstance(signature, Width):
        return WidthType(signature.lanes)
    if isinstance(signature, type):
        return {NoneType: none, bool: boolean, int: int64, float: float64}[signature]
    return ItemsType(RecordType(signature) if signature.fields else from_dtype(signature))
