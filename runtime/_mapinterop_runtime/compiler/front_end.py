"""numba's part: from Python source to LLVM instructions that suit any 64-bit target."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba.core import event, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, register_jitable

from _mapinterop_runtime import scalars  # noqa: F401  # defines indexing
from _mapinterop_runtime.compiler import datatypes
from _mapinterop_runtime.intrinsics import ANY, PAUSE, VECTOR_BITS, YIELD_CORE, Emitter, Intrinsic, new_intrinsics
from _mapinterop_runtime.kernels import Helper, Kernel, new_helpers
from _mapinterop_runtime.loader import define_outside_symbols
from _mapinterop_runtime.numba_support import NEWEST_TESTED_NUMBA
from _mapinterop_runtime.signatures import Group

# Without numba's runtime a function cannot allocate, and pays nothing for counting references to its arrays.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# Our kernels have no closures and no array expressions, and nothing to free when a variable's life ends.
_NEEDLESS_PASSES = ("inline_closure_likes", "inline_overloads", "nopython_rewrites", "ir_legalization")


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """A library that is not optimised. numba would do that for each function, only to do it again in its caller."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        self._codegen = SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to hand an environment
        return 0


class _UnlinkedPart(_Part):
    """A library that keeps only its own text. numba would copy all callees into it, at every level of calls."""

    text = ""

    def add_ir_module(self, module: Any) -> None:
        assert not self.text
        self.text = str(module)

    def finalize(self) -> None:
        self._finalized = True


@cache
def _fast_pipeline(library: Any) -> Any:
    """Make a pipeline that takes less than half the time of numba's own. It overrides private methods of numba's."""

    class Pipeline(Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__name__)
            return super().compile_extra(function)

        def define_pipelines(self) -> Any:
            (manager,) = super().define_pipelines()
            if library is _UnlinkedPart:
                manager.passes = [entry for entry in manager.passes if entry[0].name() not in _NEEDLESS_PASSES]
                manager.finalize()
            return [manager]

    return Pipeline


@cache
def _stock_pipeline() -> Any:
    """Prepare numba's own pipeline, which an untested version gets.

    It loads machine code for every function, so all symbols must exist beforehand. That code is never run, and so any
    address will do for the two functions that only our back end defines.
    """
    define_outside_symbols()
    for name in (PAUSE, VECTOR_BITS):
        binding.add_symbol(name, binding.address_of_symbol(YIELD_CORE))
    return Compiler


def _options(library: Any) -> dict[str, Any]:
    is_tested = tuple(numba.version_info[:2]) <= NEWEST_TESTED_NUMBA
    pipeline = _fast_pipeline(library) if is_tested else _stock_pipeline()
    return {"forceinline": True, "pipeline_class": pipeline, **OPTIONS}


def inlined(function: Callable[..., Any], library: Any = _Part) -> Any:
    """Let compiled code call this function, which becomes part of each caller."""
    return register_jitable(**_options(library))(function)


def instructions(library: Any) -> list[str]:
    """List the LLVM modules of a function and of all that it calls."""
    libraries = [library]
    for one in libraries:
        if isinstance(one, _UnlinkedPart):
            libraries += [callee for callee in dict.fromkeys(one._linking_libraries) if callee not in libraries]
    return [one.text if isinstance(one, _UnlinkedPart) else one.get_llvm_str() for one in libraries]


def lowered(kernel: Kernel, arguments: Group, advance: Callable[[int], object]) -> Any:
    """Run numba on a kernel, and return its record of the compiled function, whose library has the instructions."""
    while new_helpers:
        _register_helper(new_helpers.pop())
    while new_intrinsics:
        _register_intrinsic(new_intrinsics.pop(0))
    waiting = {function.__code__ for function in kernel.ingredients.functions}

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            pass

        def on_end(self, end: Any) -> None:
            if (code := end.data["dispatcher"].py_func.__code__) in waiting:
                waiting.remove(code)
                advance(1)

    dispatcher = numba.njit(no_cpython_wrapper=True, **_options(_UnlinkedPart))(kernel.function)
    argument_types = tuple(map(datatypes.numba_type, arguments.members))
    with event.install_listener("numba:compile", Listener()):
        dispatcher.compile(argument_types)
    advance(len(waiting))  # typed for an earlier kernel, or left out of this variant
    return dispatcher.overloads[argument_types]


def _register_helper(helper: Helper) -> None:
    """Tell numba of an `inline` or `only_with` function."""
    function, field, otherwise = helper
    if field is None:
        inlined(function, _UnlinkedPart)
        return
    # The name stands for the choice, so the body needs a function object of its own.
    body = inlined(FunctionType(function.__code__, function.__globals__, function.__name__), _UnlinkedPart)

    def call_if_present(emit: Emitter, *arguments: Any) -> Any:
        owner = emit.types[0]
        typing = emit.context.typing_context
        if owner[owner.fields.index(field)] == types.none:
            return emit.result(otherwise)
        callee = typing.resolve_value_type(body)
        return emit.context.get_function(callee, callee.get_call_type(typing, emit.types, {}))(emit.builder, arguments)

    returns = types.none if otherwise is None else types.boolean
    _register_intrinsic(Intrinsic(function, call_if_present, lambda *_: returns, (ANY,) * body.__code__.co_argcount))


def _register_intrinsic(intrinsic: Intrinsic) -> None:
    """Tell numba how to type an intrinsic's calls, and how to write their instructions."""
    accepts = [
        tuple(getattr(datatypes, name) for name in ((names,) if isinstance(names, str) else names))
        for names in intrinsic.accepts
    ]

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = intrinsic.called_as

        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            fits = len(given) == len(accepts) and all(map(isinstance, given, accepts))
            return signature(intrinsic.returns(*given), *map(types.unliteral, given)) if fits else None

    def lower(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        value = intrinsic.emit(Emitter(context, builder, call), *arguments)
        return context.get_dummy_value() if call.return_type == types.none else value

    infer_global(intrinsic.called_as, types.Function(Template))
    for pattern in itertools.product(*accepts):
        lower_builtin(intrinsic.called_as, *pattern)(lower)
