"""Checkpoints inside kernels."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.intrinsics import CHECKPOINT, Emitter, intrinsic, ir, types
from _mapinterop_runtime.kernels import inline

# In table entries or the like, of a nanosecond or a few each. A checkpoint may have to wait for the GIL.
WORK_BETWEEN_CHECKPOINTS = 2**23


@intrinsic(lambda: types.boolean)
def _checkpoint_raises(emit: Emitter) -> Any:
    """Call `stopping.checkpoint`, which also lets Python handle signals. Any exception stays set for the entry."""
    byte = ir.IntType(8)
    module = emit.builder.module
    function = module.globals.get(CHECKPOINT) or ir.GlobalVariable(module, byte, CHECKPOINT)
    state = emit.call("PyGILState_Ensure", ir.IntType(32))
    answer = emit.call("PyObject_CallNoArgs", byte.as_pointer(), function)
    emit.call("Py_DecRef", ir.VoidType(), answer)
    emit.call("PyGILState_Release", ir.VoidType(), state)
    return emit.builder.icmp_unsigned("==", answer, answer.type(None))


@inline
def paced(work: int) -> int:
    """Count work towards the next checkpoint, as in `work = paced(work + amount)`. After one it starts again from 0."""
    if work < WORK_BETWEEN_CHECKPOINTS:
        return work
    if _checkpoint_raises():
        raise RuntimeError
    return 0
