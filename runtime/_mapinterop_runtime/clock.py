"""The clock of time limits, which stands still while kernels are compiled."""

from __future__ import annotations

import threading
from time import perf_counter

# The seconds of finished compilations, and when the current one began. One value, so that threads read both at once.
_compiling: tuple[float, float | None] = (0.0, None)
_under_way = 0  # compilations, which may overlap
_counting = threading.Lock()


def start_compiling() -> None:
    """Stop the working clock until the matching `stop_compiling`."""
    global _compiling, _under_way
    with _counting:
        _compiling = (compile_seconds(), perf_counter())
        _under_way += 1


def stop_compiling() -> None:
    global _compiling, _under_way
    with _counting:
        _under_way = max(0, _under_way - 1)
        _compiling = compile_seconds(), perf_counter() if _under_way else None


def compile_seconds() -> float:
    """Add up how long this process has spent compiling kernels."""
    finished, began = _compiling
    return finished if began is None else finished + perf_counter() - began


def working_clock() -> float:
    """Read a clock in seconds that does not count the time spent compiling."""
    return perf_counter() - compile_seconds()
