"""Functions that exist only in compiled code, where their bodies write LLVM instructions.

Defining one imports neither numba nor llvmlite: `ir` and `types` stand in for modules until a body runs.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from _mapinterop_runtime import sources
from _mapinterop_runtime.debugging import IS_DEBUGGING


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, member: str) -> Any:
        if member.startswith("_"):
            raise AttributeError(member)
        return getattr(importlib.import_module(self._name), member)


ir: Any = _LazyModule("llvmlite.ir")
types: Any = _LazyModule("_mapinterop_runtime.compiler.datatypes")

# What an intrinsic may accept, by the names in `types`.
ANY = "Type"
BOOLEAN = "Boolean"
INTEGER = "Integer"
NUMBER = "Number"
ITEMS = "ItemsType"
SPAN = "SpanType"
TILE = "UniTuple"
VECTOR = "VectorType"
WIDTH = "WidthType"

# Ways to wait that differ from machine to machine. The back end defines the first, and the loader the second.
PAUSE = "mapinterop_pause"
YIELD_CORE = "mapinterop_yield_core"
VECTOR_BITS = "mapinterop_vector_bits"  # the back end makes this function return a constant
CHECKPOINT = "mapinterop_checkpoint"  # the loader gives this name to a Python function


class Intrinsic(NamedTuple):
    """A function for compiled code: its name there, what writes its instructions, and its types."""

    called_as: Any
    emit: Callable[..., Any]
    returns: Callable[..., Any]
    accepts: tuple[str | tuple[str, ...], ...]


new_intrinsics: list[Intrinsic] = []  # numba has not been told of these yet


def intrinsic(
    returns: Callable[..., Any], *accepts: str | tuple[str, ...], name: Any = None
) -> Callable[[Callable[..., Any]], Any]:
    """Make a function, or the operator `name`, from code that emits LLVM. `returns` maps argument types to its type."""

    def register(emit: Callable[..., Any]) -> Any:
        sources.remember(emit, is_intrinsic=True)
        new_intrinsics.append(Intrinsic(name or emit, emit, returns, accepts))
        return name or emit

    return register


def nothing(*_: Any) -> Any:
    """Give the return type of an intrinsic that returns nothing."""
    return types.none


def first_of(first: Any, *_: Any) -> Any:
    """Give the return type of an intrinsic that returns the type of its first argument."""
    return first


def int32(value: int) -> Any:
    return ir.IntType(32)(value)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call a function of LLVM's, or one that the loader finds by its name."""
    function = builder.module.globals.get(name) or ir.Function(
        builder.module, ir.FunctionType(result, [argument.type for argument in arguments]), name
    )
    return builder.call(function, arguments)


class Emitter:
    """LLVM's instruction builder, with the numba types of the call at hand."""

    def __init__(self, context: Any, builder: Any, call: Any) -> None:
        self.context = context
        self.builder = builder
        self.types = call.args
        self.returns = call.return_type
        self.result = context.get_value_type(call.return_type)

    def shuffle(self, a: Any, b: Any, picks: list[int]) -> Any:
        """Make a vector of these lanes, counted through `a` and then `b`."""
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))

    def broadcast(self, scalar: Any, lanes: int) -> Any:
        """Make a vector with the number in every lane."""
        one = self.builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), None), scalar, int32(0))
        return self.shuffle(one, one, [0] * lanes)

    def vector(self, value: Any, position: int) -> Any:
        """Turn the argument at this position into a vector like the result, if it is a number."""
        if isinstance(value.type, ir.VectorType):
            return value
        scalar = self.context.cast(self.builder, value, self.types[position], self.returns.dtype)
        return self.broadcast(scalar, self.returns.lanes)

    def least(self, a: Any, b: Any) -> Any:
        """Take the minimum lane by lane. Where either is NaN, that is `b`."""
        return self.builder.select(self.builder.fcmp_ordered("<", a, b), a, b)

    def address(self, pointer: Any, at: Any, lanes: int = 0) -> Any:
        """Point to the element `at`, which is the second argument; or with `lanes`, to a vector that starts there."""
        element = self.builder.gep(pointer, [self.context.cast(self.builder, at, self.types[1], types.intp)])
        if lanes == 0:
            return element
        return self.builder.bitcast(element, ir.VectorType(pointer.type.pointee, lanes).as_pointer())

    def check_index(self, array: Any, at: Any, may_be_end: bool = False) -> None:
        """In the debug mode, make the kernel fail unless `at`, which is the second argument, lies within the array."""
        if not IS_DEBUGGING:
            return
        builder = self.builder
        index = at if at.type == types.intp_t else self.context.cast(builder, at, self.types[1], types.intp)
        is_outside = builder.icmp_unsigned(">" if may_be_end else ">=", index, builder.extract_value(array, 1))
        with builder.if_then(is_outside, likely=False):
            self.context.call_conv.return_exc(builder)

    def data(self, array: Any) -> Any:
        """Take the pointer out of a bare array."""
        return self.builder.extract_value(array, 0)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        return call(self.builder, name, result, *arguments)
