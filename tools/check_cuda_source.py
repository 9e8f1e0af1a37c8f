"""Compile every CUDA kernel as `device="cuda"` would, with the installed CuPy and NVRTC. It needs no GPU."""

from __future__ import annotations

import itertools

import numpy as np
from cupy.cuda import compiler, nvrtc

from mapinterop_solvers._cuda import program

_ALL_TEAMS = 2 ** (program.BLOCK_TEAM + 1) - 1
_ARCHITECTURES = ("75", "80", "90")  # All the versions of NVRTC that we allow know these.


def main() -> None:
    variants = itertools.product([*program.RULES.values(), None], ("f4", "f8"))
    for (rule, dtype), architecture in zip(variants, itertools.cycle(_ARCHITECTURES)):
        source = program.source(program.Variant(np.dtype(dtype), _ALL_TEAMS, rule))
        # This is the call under `RawModule`, and it adds options of CuPy's own to ours.
        code, _ = compiler.compile_using_nvrtc(source, program.OPTIONS, architecture)
        if not code:
            raise SystemExit(f"NVRTC gave no code for rule {rule} in {dtype}")
    print("all CUDA kernels compile with NVRTC {}.{}".format(*nvrtc.getVersion()))


if __name__ == "__main__":
    main()
