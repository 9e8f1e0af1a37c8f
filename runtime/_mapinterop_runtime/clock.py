"""The time spent compiling, which no time limit counts."""

from __future__ import annotations

import math

compile_times: list[float] = []


def compile_seconds() -> float:
    """How long this process has spent compiling kernels."""
    return math.fsum(compile_times)
