"""How this package's kernels are compiled.

Inside a `kernel`, every array is a bare pointer and length: it has `len`, indexing without negative indices or bounds
checks, and integers that load as int64. That runs faster than numba's arrays, and compiles several times faster.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from mapinterop import plugin
from mapinterop.plugin import inline

Compiled = TypeVar("Compiled", bound=Callable[..., Any])


class ItemsType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Items({dtype})")


class WidthType(types.Dummy):  # type: ignore[misc]
    """What a tuple of booleans becomes: only its length, which is known while compiling."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Width({lanes})")


@register_model(ItemsType)
class _ItemsModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, items: ItemsType) -> None:
        super().__init__(manager, items, [("data", types.CPointer(items.dtype)), ("size", types.intp)])


register_model(WidthType)(models.OpaqueModel)


I32 = ir.IntType(32)


class Emitter:
    """LLVM's instruction builder, with the numba types of the call at hand."""

    def __init__(self, context: Any, builder: Any, call: Any) -> None:
        self.context, self.builder, self.types = context, builder, call.args
        self.returns = call.return_type
        self.result = context.get_value_type(call.return_type)

    def shuffle(self, a: Any, b: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(picks)), picks))

    def broadcast(self, scalar: Any, lanes: int) -> Any:
        one = self.builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), None), scalar, I32(0))
        return self.shuffle(one, one, [0] * lanes)

    def vector(self, value: Any, position: int) -> Any:
        """An argument as a vector like the result, if it is a number."""
        if isinstance(value.type, ir.VectorType):
            return value
        scalar = self.context.cast(self.builder, value, self.types[position], self.returns.dtype)
        return self.broadcast(scalar, self.returns.lanes)

    def least(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered("<", a, b), a, b)

    def address(self, pointer: Any, at: Any, lanes: int = 0) -> Any:
        element = self.builder.gep(pointer, [self.context.cast(self.builder, at, self.types[1], types.intp)])
        return (
            self.builder.bitcast(element, ir.VectorType(pointer.type.pointee, lanes).as_pointer()) if lanes else element
        )

    def data(self, array: Any) -> Any:
        return self.builder.extract_value(array, 0)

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

        def lower(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
            value = emit(Emitter(context, builder, call), *arguments)
            return context.get_dummy_value() if call.return_type == types.none else value

        for pattern in itertools.product(*(one if isinstance(one, tuple) else (one,) for one in accepts)):
            lower_builtin(key, *pattern)(lower)
        return key

    return register


def nothing(*_: Any) -> Any:
    return types.none


def first_of(first: Any, *_: Any) -> Any:
    return first


def _loaded_type(items: ItemsType, _: Any) -> Any:
    return types.int64 if isinstance(items.dtype, types.Integer) and items.dtype.signed else items.dtype


@builtin(_loaded_type, ItemsType, types.Integer, name=operator.getitem)
def _load(emit: Emitter, items: Any, at: Any) -> Any:
    dtype = emit.types[0].dtype
    value = emit.context.data_model_manager[dtype].load_from_data_pointer(
        emit.builder, emit.address(emit.data(items), at)
    )
    return emit.context.cast(emit.builder, value, dtype, emit.returns)


@builtin(nothing, ItemsType, types.Integer, (types.Number, types.Boolean), name=operator.setitem)
def _store(emit: Emitter, items: Any, at: Any, value: Any) -> None:
    dtype = emit.types[0].dtype
    value = emit.context.cast(emit.builder, value, emit.types[2], dtype)
    emit.context.pack_value(emit.builder, dtype, value, emit.address(emit.data(items), at))


@builtin(lambda _: types.intp, (ItemsType, WidthType), name=len)
def _length(emit: Emitter, sized: Any) -> Any:
    return (
        emit.result(emit.types[0].lanes)
        if isinstance(emit.types[0], WidthType)
        else emit.builder.extract_value(sized, 1)
    )


def _common_type(a: Any, b: Any) -> Any:
    if isinstance(a, types.Integer) and isinstance(b, types.Integer):
        return types.int64
    return a if a == b else types.float64


def _choice(comparison: str) -> Any:
    def choose(emit: Emitter, *given: Any) -> Any:
        a, b = (emit.context.cast(emit.builder, *pair, emit.returns) for pair in zip(given, emit.types, strict=True))
        compare = emit.builder.icmp_signed if emit.returns == types.int64 else emit.builder.fcmp_ordered
        return emit.builder.select(compare(comparison, a, b), a, b)

    return builtin(_common_type, types.Number, types.Number)(choose)


# One instruction each, where numba's min and max look out for NaN, and compile anew for each pair of types.
lesser, greater = _choice("<"), _choice(">")


def _bare_type(given: Any) -> Any:
    if isinstance(given, types.Array):
        if given.layout != "C":
            raise TypeError("a kernel takes only contiguous arrays")
        return ItemsType(given.dtype)
    if isinstance(given, types.UniTuple) and given.dtype == types.boolean:
        return WidthType(len(given))
    if isinstance(given, types.BaseTuple):
        return types.BaseTuple.from_types(
            [_bare_type(member) for member in given], getattr(given, "instance_class", None)
        )
    return given


@builtin(lambda given: types.Tuple([_bare_type(one) for one in given]), types.BaseTuple)
def _bare(emit: Emitter, arguments: Any) -> Any:
    context, builder = emit.context, emit.builder
    # Our loops are vectorised by hand and mostly short, so LLVM's unrolling would only add checks and compile time.
    builder.function.attributes.add("optsize")

    def convert(value: Any, given: Any, wanted: Any) -> Any:
        if isinstance(wanted, ItemsType):
            array = context.make_array(given)(context, builder, value)
            return cgutils.make_anonymous_struct(builder, [array.data, array.nitems])
        if isinstance(wanted, types.BaseTuple):
            members = zip(cgutils.unpack_tuple(builder, value), given, wanted, strict=True)
            return context.make_tuple(builder, wanted, [convert(*member) for member in members])
        return context.get_dummy_value() if isinstance(wanted, WidthType) else value

    return convert(arguments, emit.types[0], emit.returns)


def _entry(*arguments: Any) -> Any:
    return _body(*_bare(arguments))  # type: ignore[name-defined]  # noqa: F821


def kernel(function: Compiled) -> Compiled:
    """`mapinterop.plugin.kernel`, with arrays made bare. An array of several axes comes in flat."""
    # The body is a global of a copy of `_entry`, since numba cannot cache a closure over it.
    entry = FunctionType(_entry.__code__, {"__name__": __name__, "_body": inline(function), "_bare": _bare})
    entry.__name__, entry.__qualname__ = function.__name__, f"{function.__module__}.{function.__name__}"
    return cast(Compiled, plugin.kernel(entry))


def only_with(field: str, otherwise: bool | None = None) -> Callable[[Compiled], Any]:
    """Like `inline`; but where this field of the first argument is None, a call compiles to `otherwise`."""

    def decorate(function: Compiled) -> Any:
        body = inline(function)

        def is_absent(first: Any) -> bool:
            return bool(first[first.fields.index(field)] == types.none)

        def call(emit: Emitter, *arguments: Any) -> Any:
            if is_absent(emit.types[0]):
                return emit.result(otherwise)
            typing = emit.context.typing_context
            callee = typing.resolve_value_type(body)
            return emit.context.get_function(callee, callee.get_call_type(typing, emit.types, {}))(
                emit.builder, arguments
            )

        returns = types.none if otherwise is None else types.boolean
        return builtin(lambda *_: returns, *[types.Type] * function.__code__.co_argcount)(call)

    return decorate
