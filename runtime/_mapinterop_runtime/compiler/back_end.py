"""LLVM's part: from instructions to an object file for one target."""

from __future__ import annotations

from typing import Any

from llvmlite import binding

from _mapinterop_runtime.intrinsics import PAUSE, YIELD_CORE
from _mapinterop_runtime.loader import PYTHON_FUNCTIONS
from _mapinterop_runtime.targets import Target

_PAUSE_ON_X86 = f"""
declare void @llvm.x86.sse2.pause()
define void @{PAUSE}() alwaysinline {{ call void @llvm.x86.sse2.pause() ret void }}
"""
_NO_PAUSE = f"define void @{PAUSE}() alwaysinline {{ ret void }}"


def object_code(modules: list[str], entry: str, body: str, optimises_loops: bool, target: Target) -> bytes:
    machine = target.machine()
    module = binding.parse_assembly(_PAUSE_ON_X86 if target.is_x86 else _NO_PAUSE)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for part in map(binding.parse_assembly, modules):
        part.triple, part.data_layout = module.triple, module.data_layout
        module.link_in(part)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != entry:
            value.linkage = "internal"
    # As a function of its own, the body has all registers to itself.
    module.get_function(body).add_function_attribute("noinline")
    if not optimises_loops:
        module.get_function(body).add_function_attribute("optsize")
    _optimise(module, machine)
    _check_outside_symbols(module, entry)
    return bytes(machine.emit_object(module))


def _optimise(module: Any, machine: Any) -> None:
    """Level 0 only inlines. That comes first, so that every helper is optimised under the body's attributes.

    A second round takes a tenth off the iterations over cliques.
    """
    for level in (0, 3, 0, 3):
        tuning = binding.create_pipeline_tuning_options(speed_level=level)
        tuning.loop_vectorization, tuning.slp_vectorization = level > 0, False
        builder = binding.create_pass_builder(machine, tuning)
        passes = builder.getModulePassManager()
        if level == 0:
            passes.add_loop_rotate_pass()
            passes.add_instruction_combine_pass()
            passes.add_jump_threading_pass()
        passes.run(module, builder)
    module.verify()


def _check_outside_symbols(module: Any, entry: str) -> None:
    """LLVM ends the process if it loads code that needs a missing symbol, such as one of numba's helpers in C."""
    needed = {value.name for value in (*module.functions, *module.global_variables) if value.is_declaration}
    if missing := {name for name in needed if not name.startswith("llvm.")} - {*PYTHON_FUNCTIONS, YIELD_CORE}:
        raise TypeError(f"the kernel {entry} needs {', '.join(sorted(missing))}, which cannot be had without numba")
