"""The function through which Python calls a kernel. It checks and unpacks the arguments, and releases the GIL.

`loader` describes its interface. Arrays are read through the buffer protocol, so no layout of NumPy's is built in.
"""

from __future__ import annotations

import itertools
from types import NoneType
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from _mapinterop_runtime.compiler.datatypes import numba_type
from _mapinterop_runtime.intrinsics import call
from _mapinterop_runtime.loader import COMMON_OBJECTS
from _mapinterop_runtime.signatures import Group, Signature, Width

_OBJECT = ir.IntType(8).as_pointer()
_INT = ir.IntType(32)
_SIZE = ir.IntType(64)
_VOID = ir.VoidType()
_BUFFER = ir.LiteralStructType([_OBJECT, _OBJECT, _SIZE, ir.ArrayType(_SIZE, 7)])  # Py_buffer: buf, obj, len, the rest
_EQUAL = 2  # Py_EQ
_CONTIGUOUS_BYTES = 0  # PyBUF_SIMPLE


def entry_module(body: Any, signature: Group, symbol: str, optimises_loops: bool) -> Any:
    """Write the LLVM module with a kernel's entry: it unpacks the arguments, calls the body, and boxes the result."""
    context = body.target_context
    module = context.create_module(symbol)
    entry = _EntryBuilder(context, ir.Function(module, ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT]), symbol))
    builder = entry.builder
    returns = body.signature.return_type
    arguments = cgutils.unpack_tuple(builder, entry.unpacked(builder.function.args[1], signature))
    with builder.if_then(cgutils.is_not_null(builder, call(builder, "PyErr_Occurred", _OBJECT)), likely=False):
        builder.ret(_OBJECT(None))  # an integer was too large

    thread = call(builder, "PyEval_SaveThread", _OBJECT)
    callee = _apart(context.declare_function(module, body.fndesc), optimises_loops)
    status, answer = context.call_conv.call_function(builder, callee, returns, body.signature.args, arguments)
    call(builder, "PyEval_RestoreThread", _VOID, thread)
    with builder.if_then(status.is_error, likely=False):
        # A checkpoint has set its own exception.
        with builder.if_then(cgutils.is_null(builder, call(builder, "PyErr_Occurred", _OBJECT))):
            call(builder, "PyErr_SetNone", _VOID, entry.common(RuntimeError))
        builder.ret(_OBJECT(None))
    builder.ret(entry.boxed(answer, returns))
    return module


def _apart(body: Any, optimises_loops: bool) -> Any:
    """Wrap the body in a function that is not inlined, so that its loops have all registers to themselves."""
    function = ir.Function(body.module, body.function_type, "kernel")
    function.attributes.add("noinline")
    if not optimises_loops:
        function.attributes.add("optsize")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(builder.call(body, function.args))
    return function


class _EntryBuilder:
    """Writes the instructions that turn Python objects into a kernel's arguments, and its result back."""

    def __init__(self, context: Any, function: Any) -> None:
        self._context = context
        self._expected = function.args[0]
        self._places = itertools.count(len(COMMON_OBJECTS))
        start = function.append_basic_block()
        self._misfit = function.append_basic_block()
        self.builder = builder = ir.IRBuilder(self._misfit)
        call(builder, "PyErr_Clear", _VOID)
        builder.ret(self._new_reference(NotImplemented))
        builder.position_at_end(start)
        self._buffer = builder.alloca(_BUFFER)
        self._array_class = self.common(np.ndarray)
        self._dtype_name = self.common("dtype")

    def common(self, value: Any) -> Any:
        """Load one of the loader's `COMMON_OBJECTS`."""
        return self._item(self._expected, COMMON_OBJECTS.index(value))

    def unpacked(self, value: Any, signature: Signature) -> Any:
        """Check a Python object, and turn it into the kernel's form. It visits nodes in the order of `nodes_of`."""
        builder = self.builder
        expected = self._item(self._expected, next(self._places))
        if isinstance(signature, np.dtype):
            return self._bare_array(value, expected, signature)
        self._require(call(builder, "PyObject_IsInstance", _INT, value, expected), 1)
        if isinstance(signature, Group):
            self._require(call(builder, "PyTuple_Size", _SIZE, value), len(signature.members))
            members = [self.unpacked(self._item(value, k), member) for k, member in enumerate(signature.members)]
            return self._context.make_tuple(builder, numba_type(signature), members)
        if isinstance(signature, Width):
            self._require(call(builder, "PyTuple_Size", _SIZE, value), signature.lanes)
        if isinstance(signature, Width) or signature is NoneType:
            return self._context.get_dummy_value()
        if signature is bool:
            return builder.icmp_signed(">", call(builder, "PyObject_IsTrue", _INT, value), _INT(0))
        if signature is int:
            return call(builder, "PyLong_AsLongLong", _SIZE, value)
        return call(builder, "PyFloat_AsDouble", ir.DoubleType(), value)

    def boxed(self, answer: Any, returns: Any) -> Any:
        """Turn a kernel's result into a Python object."""
        builder = self.builder
        if returns == types.none:
            return self._new_reference(None)
        if isinstance(returns, types.Boolean):
            return call(builder, "PyBool_FromLong", _OBJECT, builder.zext(answer, _SIZE))
        if isinstance(returns, types.Integer):
            return call(
                builder, "PyLong_FromLongLong", _OBJECT, self._context.cast(builder, answer, returns, types.int64)
            )
        if isinstance(returns, types.Float):
            return call(
                builder, "PyFloat_FromDouble", _OBJECT, self._context.cast(builder, answer, returns, types.float64)
            )
        raise TypeError(f"a kernel returns one number or nothing, not {returns}")

    def _bare_array(self, array: Any, expected: Any, dtype: np.dtype[Any]) -> Any:
        """Check an array's class, dtype and contiguity, and take its pointer and length."""
        builder = self.builder
        buffer = self._buffer
        self._require(call(builder, "PyObject_IsInstance", _INT, array, self._array_class), 1)
        given = call(builder, "PyObject_GetAttr", _OBJECT, array, self._dtype_name)
        is_same = call(builder, "PyObject_RichCompareBool", _INT, given, expected, _INT(_EQUAL))
        call(builder, "Py_DecRef", _VOID, given)
        self._require(is_same, 1)
        self._require(call(builder, "PyObject_GetBuffer", _INT, array, buffer, _INT(_CONTIGUOUS_BYTES)), 0)
        data, size = (builder.load(cgutils.gep_inbounds(builder, buffer, 0, field)) for field in (0, 2))
        call(builder, "PyBuffer_Release", _VOID, buffer)  # the caller's tuple keeps the array alive
        pointer = self._context.get_value_type(numba_type(dtype)).elements[0]
        members = [builder.bitcast(data, pointer), builder.udiv(size, _SIZE(dtype.itemsize))]
        return cgutils.make_anonymous_struct(builder, members)

    def _require(self, value: Any, wanted: int) -> None:
        """Go on only if the value is as wanted. Otherwise the entry returns NotImplemented."""
        fits = self.builder.append_basic_block()
        self.builder.cbranch(self.builder.icmp_signed("==", value, value.type(wanted)), fits, self._misfit)
        self.builder.position_at_end(fits)

    def _item(self, items: Any, index: int) -> Any:
        return call(self.builder, "PyTuple_GetItem", _OBJECT, items, _SIZE(index))

    def _new_reference(self, value: Any) -> Any:
        found = self.common(value)
        call(self.builder, "Py_IncRef", _VOID, found)
        return found
