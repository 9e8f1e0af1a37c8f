"""Explicit vectors for numba. LLVM lowers them on any CPU, and IEEE infinities are kept.

A `Span` points into an array and knows the vector width: `span[j]` is the vector that starts at element j, aligned or
not, and `span + j` moves the pointer. Vectors take + - * / with each other and with numbers. Nothing checks bounds.
The functions below exist only in compiled code, where their bodies write the LLVM instructions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

Vector: TypeAlias = Any
Span: TypeAlias = Any

_I32 = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"{type(self).__name__}({dtype}, {lanes})")


class VectorType(_LanesType):
    pass


class SpanType(_LanesType):
    pass


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


@register_model(SpanType)
class _SpanModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, span: SpanType) -> None:
        super().__init__(manager, span, manager.lookup(span.dtype).get_value_type().as_pointer())


class Emitter:
    """LLVM's instruction builder, with the numba types of the call at hand."""

    def __init__(self, context: Any, builder: Any, call: Any) -> None:
        self.context, self.builder, self.types = context, builder, call.args
        self.returns = call.return_type
        self.result = context.get_value_type(call.return_type)

    def shuffle(self, a: Any, b: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(picks)), picks))

    def broadcast(self, scalar: Any, lanes: int) -> Any:
        one = self.builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), None), scalar, _I32(0))
        return self.shuffle(one, one, [0] * lanes)

    def vector(self, value: Any, position: int) -> Any:
        """An argument as a vector like the result, if it is a number."""
        if isinstance(self.types[position], VectorType):
            return value
        scalar = self.context.cast(self.builder, value, self.types[position], self.returns.dtype)
        return self.broadcast(scalar, self.returns.lanes)

    def least(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered("<", a, b), a, b)

    def address(self, pointer: Any, at: Any, lanes: int = 0) -> Any:
        element = self.builder.gep(pointer, [self.context.cast(self.builder, at, self.types[1], types.intp)])
        return self.builder.bitcast(element, ir.VectorType(pointer.type.pointee, lanes).as_pointer()) if lanes else element

    def data(self, array: Any) -> Any:
        return self.context.make_array(self.types[0])(self.context, self.builder, array).data

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        function_type = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, function_type, name), arguments)


def builtin(returns: Callable[..., Any], *accepts: Any, name: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """Make a function, or the operator `name`, from code that emits LLVM. `returns` maps argument types to its type."""

    def register(emit: Callable[..., Any]) -> Any:
        key = name or emit

        class Template(AbstractTemplate):  # type: ignore[misc]
            def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
                fits = len(given) == len(accepts) and all(map(isinstance, given, accepts))
                return signature(returns(*given), *map(types.unliteral, given)) if fits else None

        Template.key = key
        infer_global(key, types.Function(Template))

        @lower_builtin(key, *accepts)  # type: ignore[untyped-decorator]
        def lower(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
            value = emit(Emitter(context, builder, call), *arguments)
            return context.get_dummy_value() if call.return_type == types.none else value

        return key

    return register


def nothing(*_: Any) -> Any:
    return types.none


def first_of(first: Any, *_: Any) -> Any:
    return first


def _vector_of(source: _LanesType, *_: Any) -> VectorType:
    return VectorType(source.dtype, source.lanes)


def _vector_among(*given: Any) -> Any:
    return next(one for one in given if isinstance(one, VectorType))


def _element_of(source: _LanesType, *_: Any) -> Any:
    return source.dtype


@builtin(lambda array, _, lanes: SpanType(array.dtype, len(lanes)), types.Array, types.Integer, types.UniTuple)
def span(emit: Emitter, array: Any, at: Any, lanes: Any) -> Span:
    """A span from `array[at]`. `lanes` is a tuple as long as a vector, since numba knows a tuple's length early."""
    return emit.address(emit.data(array), at)


@builtin(lambda array, like: SpanType(array.dtype, like.lanes), types.Array, SpanType)
def span_like(emit: Emitter, array: Any, like: Span) -> Span:
    """A span from the start of `array`, as wide as `like`."""
    return emit.data(array)


@builtin(lambda _: types.intp, SpanType)
def width(emit: Emitter, source: Span) -> Any:
    return emit.result(emit.types[0].lanes)


@builtin(first_of, SpanType, types.Integer, name=operator.add)
def _advance(emit: Emitter, source: Span, by: Any) -> Span:
    return emit.address(source, by)


@builtin(_vector_of, SpanType, types.Integer, name=operator.getitem)
def _load(emit: Emitter, source: Span, at: Any) -> Vector:
    return emit.builder.load(emit.address(source, at, emit.returns.lanes), align=4)


@builtin(nothing, SpanType, types.Integer, VectorType, name=operator.setitem)
def _store(emit: Emitter, target: Span, at: Any, vector: Vector) -> None:
    emit.builder.store(vector, emit.address(target, at, vector.type.count), align=4)


@builtin(_element_of, SpanType, types.Integer)
def get(emit: Emitter, source: Span, at: Any) -> Any:
    """One element."""
    return emit.builder.load(emit.address(source, at))


@builtin(nothing, SpanType, types.Integer, types.Number)
def put(emit: Emitter, target: Span, at: Any, number: Any) -> None:
    element = emit.context.cast(emit.builder, number, emit.types[2], emit.types[0].dtype)
    emit.builder.store(element, emit.address(target, at))


@builtin(_vector_of, SpanType, types.Number)
def splat(emit: Emitter, like: Span, number: Any) -> Vector:
    """The number in every lane of a vector that `like` could hold."""
    return emit.vector(number, 1)


@builtin(nothing, SpanType, types.Integer)
def prefetch(emit: Emitter, source: Span, at: Any) -> None:
    """Start loading a cache line into the second-level cache. Any address is allowed."""
    line = emit.builder.bitcast(emit.address(source, at), ir.IntType(8).as_pointer())
    emit.call("llvm.prefetch.p0", ir.VoidType(), line, _I32(0), _I32(2), _I32(1))


def _arithmetic(name: Any, instruction: str) -> None:
    def emit_it(emit: Emitter, a: Any, b: Any) -> Vector:
        return getattr(emit.builder, instruction)(emit.vector(a, 0), emit.vector(b, 1))

    for accepts in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        builtin(_vector_among, *accepts, name=name)(emit_it)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


@builtin(first_of, VectorType, name=operator.neg)
def _negate(emit: Emitter, vector: Vector) -> Vector:
    return emit.builder.fneg(vector)


@builtin(first_of, VectorType, name=abs)
def _magnitude(emit: Emitter, vector: Vector) -> Vector:
    return emit.call(f"llvm.fabs.v{emit.returns.lanes}f{emit.returns.dtype.bitwidth}", emit.result, vector)


@builtin(first_of, VectorType, types.Type)
def minimum(emit: Emitter, a: Vector, b: Any) -> Vector:
    return emit.least(a, emit.vector(b, 1))


@builtin(lambda _, chosen, __: chosen, VectorType, VectorType, types.Type)
def where_finite(emit: Emitter, test: Vector, chosen: Vector, otherwise: Any) -> Vector:
    """`chosen` in the lanes where `test` is below +inf, and `otherwise` in the rest."""
    finite = emit.builder.fcmp_ordered("<", test, ir.Constant(test.type, [float("inf")] * test.type.count))
    return emit.builder.select(finite, chosen, emit.vector(otherwise, 2))


@builtin(lambda _, like: _vector_of(like), VectorType, SpanType)
def convert(emit: Emitter, vector: Vector, like: Span) -> Vector:
    """The vector in the precision of `like`."""
    if emit.types[0] == emit.returns:
        return vector
    return (emit.builder.fpext if emit.returns.dtype == types.float64 else emit.builder.fptrunc)(vector, emit.result)


@builtin(_element_of, VectorType)
def lowest(emit: Emitter, vector: Vector) -> Any:
    """The least lane."""
    while half := vector.type.count // 2:
        low, high = (emit.shuffle(vector, vector, list(range(first, first + half))) for first in (0, half))
        vector = emit.least(low, high)
    return emit.builder.extract_element(vector, _I32(0))


@builtin(lambda _: types.float64, SpanType)
def roundoff(emit: Emitter, like: Span) -> Any:
    """The largest relative error of one operation in the precision of `like`."""
    return emit.result(2.0**-53 if emit.types[0].dtype == types.float64 else 2.0**-24)


@builtin(nothing, types.Array, types.Integer)
def prefetch_item(emit: Emitter, array: Any, at: Any) -> None:
    """`prefetch` for an item of any array."""
    prefetch(emit, emit.data(array), at)
