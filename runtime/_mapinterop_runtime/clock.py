"""The clock of time limits, which stands still while kernels are compiled."""

from __future__ import annotations

from time import perf_counter

# The seconds of finished compilations, and when the current one began. One value, so that threads read both at once.
_compiling: tuple[float, float | None] = (0.0, None)


def start_compiling() -> None:
    global _compiling
    _compiling = compile_seconds(), perf_counter()


def stop_compiling() -> None:
    global _compiling
    _compiling = compile_seconds(), None


def compile_seconds() -> float:
    """How long this process has spent compiling kernels."""
    finished, began = _compiling
    return finished if began is None else finished + perf_counter() - began


def working_clock() -> float:
    return perf_counter() - compile_seconds()
