"""Compile each rule's CUDA kernels as `device="cuda"` would, with the installed CuPy and NVRTC. It needs no GPU."""

from __future__ import annotations

import itertools

import numpy as np
from cupy.cuda import compiler, nvrtc

from mapinterop_solvers._cuda import program

_ALL_TEAMS = 2 ** (program.BLOCK_TEAM + 1) - 1
_ARCHITECTURES = ("75", "80", "90")  # All the versions of NVRTC that we allow know these.


def main() -> None:
    # CuPy remembers this function's answers by device, and without a driver it cannot ask which that is.
    compiler._get_arch_for_options_for_nvrtc = compiler._get_arch_for_options_for_nvrtc.__wrapped__
    rules = [*program.RULES.values(), None]
    for rule, dtype, architecture in zip(rules, itertools.cycle(("f4", "f8")), itertools.cycle(_ARCHITECTURES)):
        source = program.source(program.Variant(np.dtype(dtype), _ALL_TEAMS, rule))
        # This is the call under `RawModule`, and it adds options of CuPy's own to ours.
        code, _ = compiler.compile_using_nvrtc(source, program.OPTIONS, architecture)
        if not code:
            raise SystemExit(f"NVRTC gave no code for rule {rule} in {dtype}")
    print("all CUDA kernels compile with NVRTC {}.{}".format(*nvrtc.getVersion()))


if __name__ == "__main__":
    main()
