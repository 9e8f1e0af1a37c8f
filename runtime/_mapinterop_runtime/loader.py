"""From object code to a function that Python can call, with llvmlite alone."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from _mapinterop_runtime.errors import KernelError
from _mapinterop_runtime.intrinsics import CHECKPOINT, YIELD_CORE
from _mapinterop_runtime.signatures import SCALARS, Group, Signature, Width, nodes_of
from _mapinterop_runtime.stopping import checkpoint
from _mapinterop_runtime.targets import host_targets

# A kernel's entry is `PyObject *entry(PyObject *expected, PyObject *arguments)`. It returns NotImplemented if the
# arguments have other types than it was compiled for. `expected` has these objects, and then one for each node of the
# signature: an array's dtype, or else the classes that the value may have.
COMMON_OBJECTS = (None, NotImplemented, RuntimeError, np.ndarray, "dtype")

# All in Python's stable ABI.
PYTHON_FUNCTIONS = (
    "PyBool_FromLong",
    "PyBuffer_Release",
    "PyErr_Clear",
    "PyErr_Occurred",
    "PyErr_SetNone",
    "PyEval_RestoreThread",
    "PyEval_SaveThread",
    "PyFloat_AsDouble",
    "PyFloat_FromDouble",
    "PyGILState_Ensure",
    "PyGILState_Release",
    "PyLong_AsLongLong",
    "PyLong_FromLongLong",
    "PyObject_CallNoArgs",
    "PyObject_GetAttr",
    "PyObject_GetBuffer",
    "PyObject_IsInstance",
    "PyObject_IsTrue",
    "PyObject_RichCompareBool",
    "PyTuple_GetItem",
    "PyTuple_Size",
    "Py_DecRef",
    "Py_IncRef",
)

Entry = Callable[[tuple[Any, ...], tuple[Any, ...]], Any]

_PROTOTYPE = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)
_entries: dict[str, Entry] = {}


def expected_objects(signature: Signature) -> tuple[Any, ...]:
    """List what a kernel's entry compares its arguments with."""
    return (*COMMON_OBJECTS, *map(_expected, nodes_of(signature)))


def _expected(node: Signature) -> Any:
    if isinstance(node, Group):
        return node.kind
    if isinstance(node, Width):
        return tuple
    return SCALARS[node] if isinstance(node, type) else node


def load(symbol: str, code: bytes) -> Entry:
    """Load object code for the rest of the process, and return its entry. One thread at a time may call this."""
    from llvmlite import binding

    if symbol not in _entries:  # a module that was reloaded asks again
        engine = _engine()
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address(symbol)
        if not address:
            raise RuntimeError(f"LLVM could not load the kernel {symbol}")
        _entries[symbol] = _PROTOTYPE(address)
    return _entries[symbol]


@cache
def check_executable_memory() -> None:
    """Raise `KernelError` if this process may not run code that it loads. LLVM would not notice, and would crash."""
    try:
        from llvmlite import binding

        binding.check_jit_execution()
    except (PermissionError, MemoryError) as error:  # ctypes raises the second, for llvmlite's callbacks.
        raise KernelError(
            "this process may not make memory executable, and mapinterop's compiled kernels need that; turn off "
            "systemd's MemoryDenyWriteExecute for it, or have SELinux or the sandbox allow execmem"
        ) from error


@cache
def define_outside_symbols() -> None:
    """Tell LLVM where the functions are that kernels call. It ends the process if it loads code that lacks one."""
    from llvmlite import binding

    outside = {name: getattr(ctypes.pythonapi, name) for name in PYTHON_FUNCTIONS}
    if sys.platform == "win32":
        outside[YIELD_CORE] = ctypes.windll.kernel32.SwitchToThread
    else:
        outside[YIELD_CORE] = ctypes.CDLL(None).sched_yield
    for name, function in outside.items():
        binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    binding.add_symbol(CHECKPOINT, id(checkpoint))


@cache
def _engine() -> Any:
    """Make the one LLVM engine that holds all loaded kernels."""
    from llvmlite import binding

    define_outside_symbols()
    machine = host_targets()[0].machine()
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
