"""LLVM's part: from instructions to an object file for one target."""

from __future__ import annotations

from typing import Any

from llvmlite import binding

from _mapinterop_runtime.intrinsics import CHECKPOINT, PAUSE, VECTOR_BITS, YIELD_CORE
from _mapinterop_runtime.loader import PYTHON_FUNCTIONS
from _mapinterop_runtime.targets import Target

_PAUSE_ON_X86 = f"""
declare void @llvm.x86.sse2.pause()
define void @{PAUSE}() alwaysinline {{ call void @llvm.x86.sse2.pause() ret void }}
"""
_NO_PAUSE = f"define void @{PAUSE}() alwaysinline {{ ret void }}"


def object_code(modules: list[str], entry: str, target: Target) -> bytes:
    """Link and optimise LLVM modules into an object file that exports only the entry."""
    machine = target.machine()
    vector_bits = f"define i64 @{VECTOR_BITS}() alwaysinline {{ ret i64 {target.vector_bits} }}"
    module = binding.parse_assembly(f"{_PAUSE_ON_X86 if target.is_x86 else _NO_PAUSE}\n{vector_bits}")
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    for part in map(binding.parse_assembly, modules):
        part.triple = module.triple
        part.data_layout = module.data_layout
        module.link_in(part)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != entry:
            value.linkage = "internal"
    _optimise(module, machine)
    _check_outside_symbols(module, entry)
    return bytes(machine.emit_object(module))


def _optimise(module: Any, machine: Any) -> None:
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    # These are numba's settings.
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    module.verify()


def _check_outside_symbols(module: Any, entry: str) -> None:
    """Refuse code that needs a symbol which the loader lacks, since LLVM would end the process on loading it."""
    needed = {value.name for value in (*module.functions, *module.global_variables) if value.is_declaration}
    provided = {*PYTHON_FUNCTIONS, CHECKPOINT, YIELD_CORE}
    if missing := {name for name in needed - provided if not name.startswith("llvm.")}:
        raise TypeError(f"the kernel {entry} needs {', '.join(sorted(missing))}, which cannot be had without numba")
