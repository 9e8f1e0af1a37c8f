"""Explicit vectors for numba. LLVM lowers them on any CPU, and IEEE infinities are kept.

A `Span` points into an array and knows the vector width: `span[j]` is the vector that starts at element j, aligned or
not, and `span + j` moves the pointer. Vectors take + - * / with each other and with numbers. Nothing checks bounds.
The functions below exist only in compiled code, where their bodies write the LLVM instructions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from _mapinterop_runtime.intrinsics import (
    ANY,
    INTEGER,
    ITEMS,
    NUMBER,
    SPAN,
    VECTOR,
    VECTOR_BITS,
    WIDTH,
    Emitter,
    first_of,
    int32,
    intrinsic,
    ir,
    nothing,
    types,
)
from _mapinterop_runtime.scalars import minimum

Vector: TypeAlias = Any
Span: TypeAlias = Any


def _vector_of(source: Any, *_: Any) -> Any:
    return types.VectorType(source.dtype, source.lanes)


def _vector_among(*given: Any) -> Any:
    return next(one for one in given if isinstance(one, types.VectorType))


def _element_of(source: Any, *_: Any) -> Any:
    return source.dtype


@intrinsic(lambda array, _, lanes: types.SpanType(array.dtype, lanes.lanes), ITEMS, INTEGER, WIDTH)
def span(emit: Emitter, array: Any, at: Any, lanes: Any) -> Span:
    """Make a span from `array[at]`. `lanes` came in as a tuple of booleans as long as a vector."""
    emit.check_index(array, at, may_be_end=True)
    return emit.address(emit.data(array), at)


@intrinsic(lambda array, like: types.SpanType(array.dtype, like.lanes), ITEMS, SPAN)
def span_like(emit: Emitter, array: Any, like: Span) -> Span:
    """Make a span from the start of `array`, as wide as `like`."""
    return emit.data(array)


@intrinsic(lambda source: types.SpanType(source.dtype, source.lanes // 2), SPAN)
def halved(emit: Emitter, source: Span) -> Span:
    """Make a span at the same place, with vectors half as wide."""
    return source


@intrinsic(lambda half: types.VectorType(half.dtype, 2 * half.lanes), VECTOR)
def doubled(emit: Emitter, half: Vector) -> Vector:
    """Repeat a vector's lanes, in one twice as wide."""
    return emit.shuffle(half, half, list(range(emit.returns.lanes)))


@intrinsic(first_of, SPAN)
def local_vector(emit: Emitter, like: Span) -> Span:
    """Reserve memory for one vector, until the calling function returns. The compiler keeps it in registers."""
    vector = types.alloca_once(emit.builder, ir.VectorType(like.type.pointee, emit.returns.lanes))
    return emit.builder.bitcast(vector, like.type)


@intrinsic(lambda _: types.intp, SPAN)
def width(emit: Emitter, source: Span) -> Any:
    """Count the lanes of a span's vectors. It is a constant."""
    return emit.result(emit.types[0].lanes)


@intrinsic(lambda _: types.intp, SPAN)
def register_lanes(emit: Emitter, like: Span) -> Any:
    """Count the numbers of this type that one register of the target holds. A vector may take several."""
    return lanes_of_register(emit, emit.types[0].dtype)


def lanes_of_register(emit: Emitter, dtype: Any) -> Any:
    """Write that count. It is a constant by the time that LLVM optimises, so other targets' code is dropped."""
    return emit.builder.udiv(emit.call(VECTOR_BITS, types.intp_t), types.intp_t(dtype.bitwidth))


@intrinsic(first_of, SPAN)
def alias_of(emit: Emitter, source: Span) -> Span:
    """Copy a span so that the compiler cannot tell that it is the same: by adding its address's last bit, a 0.

    The compiler then really loads through one what was stored or loaded through the other, where its shortcuts would be
    slower.
    """
    last_bit = emit.builder.and_(emit.builder.ptrtoint(source, types.intp_t), types.intp_t(1))
    return emit.builder.gep(source, [last_bit])


@intrinsic(first_of, SPAN, INTEGER, name=operator.add)
def _advance(emit: Emitter, source: Span, by: Any) -> Span:
    return emit.address(source, by)


@intrinsic(first_of, SPAN, INTEGER, name=operator.iadd)
def _advance_in_place(emit: Emitter, source: Span, by: Any) -> Span:
    return emit.address(source, by)


@intrinsic(_vector_of, SPAN, INTEGER, name=operator.getitem)
def _load(emit: Emitter, source: Span, at: Any) -> Vector:
    return emit.builder.load(emit.address(source, at, emit.returns.lanes), align=4)


@intrinsic(nothing, SPAN, INTEGER, VECTOR, name=operator.setitem)
def _store(emit: Emitter, target: Span, at: Any, vector: Vector) -> None:
    emit.builder.store(vector, emit.address(target, at, vector.type.count), align=4)


@intrinsic(_element_of, SPAN, INTEGER)
def get(emit: Emitter, source: Span, at: Any) -> Any:
    """Load one element."""
    return emit.builder.load(emit.address(source, at))


@intrinsic(nothing, SPAN, INTEGER, NUMBER)
def put(emit: Emitter, target: Span, at: Any, number: Any) -> None:
    """Store one element."""
    element = emit.context.cast(emit.builder, number, emit.types[2], emit.types[0].dtype)
    emit.builder.store(element, emit.address(target, at))


@intrinsic(_vector_of, SPAN, NUMBER)
def splat(emit: Emitter, like: Span, number: Any) -> Vector:
    """Put the number in every lane of a vector that `like` could hold."""
    return emit.vector(number, 1)


@intrinsic(nothing, SPAN, INTEGER)
def prefetch(emit: Emitter, source: Span, at: Any) -> None:
    """Start loading a cache line into the nearest cache: a load that straddles two lines is slow from any other.

    Any address is allowed.
    """
    line = emit.builder.bitcast(emit.address(source, at), ir.IntType(8).as_pointer())
    emit.call("llvm.prefetch.p0", ir.VoidType(), line, int32(0), int32(3), int32(1))


@intrinsic(nothing, SPAN, INTEGER)
def prefetch_lines(emit: Emitter, source: Span, count: Any) -> None:
    """Prefetch up to 6 vectors' worth. With a constant count, only the prefetches themselves are left."""
    for line in range(6):
        with emit.builder.if_then(emit.builder.icmp_signed(">", count, count.type(line))):
            prefetch(emit, source, count.type(line * emit.types[0].lanes))


def _arithmetic(name: Any, instruction: str) -> None:
    """Define an operator between two vectors, or a vector and a number. LLVM may fuse it with a product."""

    def emit_it(emit: Emitter, a: Any, b: Any) -> Vector:
        return getattr(emit.builder, instruction)(emit.vector(a, 0), emit.vector(b, 1), flags=["contract"])

    for accepts in ((VECTOR, VECTOR), (VECTOR, NUMBER), (NUMBER, VECTOR)):
        intrinsic(_vector_among, *accepts, name=name)(emit_it)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.iadd, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.isub, "fsub")
_arithmetic(operator.mul, "fmul")


@intrinsic(first_of, VECTOR, name=operator.neg)
def _negate(emit: Emitter, vector: Vector) -> Vector:
    return emit.builder.fneg(vector)


@intrinsic(first_of, VECTOR, name=abs)
def _magnitude(emit: Emitter, vector: Vector) -> Vector:
    return emit.call(f"llvm.fabs.v{emit.returns.lanes}f{emit.returns.dtype.bitwidth}", emit.result, vector)


@intrinsic(first_of, VECTOR)
def sign_of(emit: Emitter, vector: Vector) -> Vector:
    """Put 1 or -1 in each lane, by its sign bit."""
    ones = ir.Constant(vector.type, [1.0] * vector.type.count)
    return emit.call(f"llvm.copysign.v{emit.returns.lanes}f{emit.returns.dtype.bitwidth}", emit.result, ones, vector)


@intrinsic(first_of, VECTOR, ANY, name=minimum)
def _minimum(emit: Emitter, a: Vector, b: Any) -> Vector:
    return emit.least(a, emit.vector(b, 1))


@intrinsic(lambda _, chosen, __: chosen, VECTOR, VECTOR, ANY)
def where_finite(emit: Emitter, test: Vector, chosen: Vector, otherwise: Any) -> Vector:
    """Take `chosen` in the lanes where `test` is below +inf, and `otherwise` in the rest."""
    finite = emit.builder.fcmp_ordered("<", test, ir.Constant(test.type, [float("inf")] * test.type.count))
    return emit.builder.select(finite, chosen, emit.vector(otherwise, 2))


@intrinsic(lambda _, like: _vector_of(like), VECTOR, SPAN)
def convert(emit: Emitter, vector: Vector, like: Span) -> Vector:
    """Round a vector to the precision of `like`."""
    if emit.types[0] == emit.returns:
        return vector
    return (emit.builder.fpext if emit.returns.dtype == types.float64 else emit.builder.fptrunc)(vector, emit.result)


@intrinsic(lambda _, like: _vector_of(like), VECTOR, SPAN)
def convert_down(emit: Emitter, vector: Vector, like: Span) -> Vector:
    """Round a vector to the precision of `like`, towards minus infinity."""
    if emit.types[0].dtype.bitwidth <= emit.returns.dtype.bitwidth:
        return vector if emit.types[0] == emit.returns else emit.builder.fpext(vector, emit.result)
    builder = emit.builder
    words = ir.VectorType(ir.IntType(32), emit.returns.lanes)
    nearest = builder.fptrunc(vector, emit.result)
    is_above = builder.fcmp_ordered(">", builder.fpext(nearest, vector.type), vector)
    bits = builder.bitcast(nearest, words)
    # The next lower number has bits that count one less, or one more if it is negative.
    sign = builder.or_(builder.ashr(bits, words([31] * words.count)), words([1] * words.count))
    return builder.bitcast(builder.select(is_above, builder.sub(bits, sign), bits), emit.result)


def _fold(emit: Emitter, combine: Callable[[Any, Any], Any], vector: Vector) -> Any:
    """Combine a vector's lanes into one number, by halving it again and again."""
    while half := vector.type.count // 2:
        vector = combine(*(emit.shuffle(vector, vector, list(range(first, first + half))) for first in (0, half)))
    return emit.builder.extract_element(vector, int32(0))


@intrinsic(_element_of, VECTOR)
def lowest(emit: Emitter, vector: Vector) -> Any:
    """Find the least lane."""
    return _fold(emit, emit.least, vector)


@intrinsic(_element_of, VECTOR)
def total_of(emit: Emitter, vector: Vector) -> Any:
    """Add up the lanes."""
    return _fold(emit, emit.builder.fadd, vector)


def _words(emit: Emitter, vector: Vector) -> Vector:
    """View a vector's bits as 32-bit words."""
    bits = emit.types[0].lanes * emit.types[0].dtype.bitwidth
    return emit.builder.bitcast(vector, ir.VectorType(ir.IntType(32), bits // 32))


@intrinsic(first_of, VECTOR, VECTOR)
def hash_step(emit: Emitter, state: Vector, vector: Vector) -> Vector:
    """Mix a vector's bits into the state of a hash, which starts as zeros."""
    words = _words(emit, state)
    left, right = (words.type([bits] * words.type.count) for bits in (13, 19))
    with_affordable_transposes = emit.builder.or_(emit.builder.shl(words, left), emit.builder.lshr(words, right))
    return emit.builder.bitcast(emit.builder.add(with_affordable_transposes, _words(emit, vector)), state.type)


@intrinsic(lambda _: types.int64, VECTOR)
def hash_of(emit: Emitter, state: Vector) -> Any:
    """Reduce the state of a hash to one integer."""
    builder = emit.builder
    words = _words(emit, state)
    wide = ir.VectorType(ir.IntType(64), words.type.count)
    words = builder.xor(words, builder.lshr(words, words.type([16] * wide.count)))
    weights = wide([pow(0x9E3779B1, lane + 1, 2**32) for lane in range(wide.count)])
    return _fold(emit, builder.add, builder.mul(builder.zext(words, wide), weights))


@intrinsic(lambda _: types.float64, SPAN)
def roundoff(emit: Emitter, like: Span) -> Any:
    """Give the unit roundoff in the precision of `like`: the largest relative error of one operation."""
    return emit.result(2.0**-53 if emit.types[0].dtype == types.float64 else 2.0**-24)


@intrinsic(nothing, ITEMS, INTEGER)
def prefetch_item(emit: Emitter, array: Any, at: Any) -> None:
    """Prefetch an item of any array."""
    prefetch(emit, emit.data(array), at)


@intrinsic(lambda array, _, lanes: types.SpanType(array.dtype, lanes.lanes), ITEMS, INTEGER, WIDTH)
def vector_span(emit: Emitter, array: Any, vectors: Any, lanes: Any) -> Span:
    """Make a span from this many whole vectors into the array."""
    count = emit.context.cast(emit.builder, vectors, emit.types[1], types.intp)
    at = emit.builder.mul(count, count.type(emit.returns.lanes))
    emit.check_index(array, at, may_be_end=True)
    return emit.builder.gep(emit.data(array), [at])


@intrinsic(lambda *_: types.intp, INTEGER, SPAN)
def padded(emit: Emitter, count: Any, like: Span) -> Any:
    """Round a count up to whole vectors."""
    lanes = emit.types[1].lanes
    count = emit.context.cast(emit.builder, count, emit.types[0], types.intp)
    return emit.builder.and_(emit.builder.add(count, count.type(lanes - 1)), count.type(-lanes))
