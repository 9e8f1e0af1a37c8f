"""The GPU as the engines need it. Every call to CuPy is in this file."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from _mapinterop_runtime import clock
from mapinterop import OptionError
from mapinterop.plugin import Array
from mapinterop_solvers._cuda import program


def _cupy() -> Any:
    with warnings.catch_warnings(action="ignore"):  # what it warns of on import, `why_no_gpu` says better
        return importlib.import_module("cupy")


def why_no_gpu() -> str | None:
    """Say why no GPU can be used, with the mend. Returns None if one can."""
    try:
        cupy = _cupy()
    except ImportError as error:
        problem = "is not installed" if error.name == "cupy" else "does not load"
        return f"CuPy {problem}; install mapinterop with the extra [cuda12] or [cuda13], to match your driver"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        if "NoDevice" not in str(error):
            return f"no usable NVIDIA driver ({str(error).partition(':')[0]}); install or update it, or use the cpu"
        count = 0
    return None if count else "no GPU is visible; check nvidia-smi and CUDA_VISIBLE_DEVICES, or use the cpu"


class Launch(NamedTuple):
    """One kernel launch of a CUDA graph."""

    kernel: str
    blocks: int
    shared_bytes: int
    arguments: tuple[Any, ...]  # device arrays, and Python's ints and floats as C's int and double


def _as_c_value(argument: Any) -> Any:
    if isinstance(argument, int):
        return np.int32(argument)
    if isinstance(argument, float):
        return np.float64(argument)
    return argument


class Device:
    """A stream of its own, and the kernels that have been asked for."""

    def __init__(self, bytes_needed: int) -> None:
        self._cupy = _cupy()
        self._bytes_needed = bytes_needed
        # CuPy keeps freed memory for the stream that had it, where an earlier engine's would be of no use to this one.
        self._cupy.get_default_memory_pool().free_all_blocks()
        self._stream = self._cupy.cuda.Stream(non_blocking=True)
        self._modules: dict[program.Variant, Any] = {}

    def upload(self, array: Array) -> Any:
        """Copy an array to the device.

        `cupy.asarray` would first copy it to pinned host memory, rounded up to a power of two.
        """
        plain = array.view(np.uint8) if array.dtype.names else array
        with self._explaining(), self._stream:
            on_device = self._cupy.empty(plain.shape, plain.dtype)
        on_device.set(plain, stream=self._stream)
        self._stream.synchronize()
        return on_device

    def download(self, array: Any, out: Array) -> None:
        array.get(stream=self._stream, out=out, blocking=True)

    def fill(self, array: Any, value: float) -> None:
        with self._stream:
            array.fill(value)

    def record(self, variant: program.Variant, launches: list[Launch]) -> Any:
        """Capture the launches as a CUDA graph, so that one call replays them all, each after the one before."""
        kernels = self._kernels(variant, {launch.kernel for launch in launches})
        with self._explaining(), self._stream:
            self._stream.begin_capture()
            try:
                for name, blocks, shared_bytes, arguments in launches:
                    typed = tuple(_as_c_value(argument) for argument in arguments)
                    kernels[name]((blocks,), (program.THREADS,), typed, shared_mem=shared_bytes)
            finally:
                graph = self._stream.end_capture()
        return graph

    def replay(self, graph: Any) -> None:
        graph.launch(stream=self._stream)

    def _kernels(self, variant: program.Variant, names: set[str]) -> dict[str, Any]:
        """Compile a variant if that has not been done, and return its kernels of these names."""
        if variant not in self._modules:
            self._modules[variant] = self._cupy.RawModule(code=program.source(variant), options=program.OPTIONS)
        clock.start_compiling()
        try:
            return {name: self._modules[variant].get_function(name) for name in names}
        except (self._cupy.cuda.compiler.CompileException, RuntimeError, OSError) as error:
            reason = str(error).strip().partition("\n")[0]
            raise OptionError(
                f"CuPy cannot compile kernels ({reason}); reinstall the extra [cuda12] or [cuda13]"
            ) from error
        finally:
            clock.stop_compiling()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn CuPy's lack of memory into an error that says how much is needed, and what to do."""
        try:
            yield
        except self._cupy.cuda.memory.OutOfMemoryError as error:
            total = self._cupy.cuda.runtime.memGetInfo()[1]
            raise OptionError(
                f"the model needs {self._bytes_needed / 1e9:.3g} GB on the GPU, which has {total / 1e9:.3g} GB in all; "
                "free some, use dtype float32, or use the cpu"
            ) from error
