"""The GPU as the engines need it. Every call to CuPy is in this file."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mapinterop import OptionError
from mapinterop.plugin import Array
from mapinterop_solvers._cuda import program


def _cupy() -> Any:
    with warnings.catch_warnings(action="ignore"):  # what it warns of on import, `why_no_gpu` says better
        return importlib.import_module("cupy")


def why_no_gpu() -> str | None:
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
    kernel: str
    blocks: int
    shared_bytes: int
    arguments: tuple[Any, ...]  # device arrays, and Python's ints and floats as C's int and double


class Device:
    """A stream of its own, and the kernels for one precision."""

    def __init__(self, dtype: np.dtype[Any], bytes_needed: int) -> None:
        self._cupy, self._bytes_needed = _cupy(), bytes_needed
        self._stream = self._cupy.cuda.Stream(non_blocking=True)
        names = program.template_names()
        self._module = self._cupy.RawModule(code=program.source(dtype), options=program.OPTIONS, name_expressions=names)

    def upload(self, array: Array) -> Any:
        with self._explaining(), self._stream:
            return self._cupy.asarray(array.view(np.uint8) if array.dtype.names else array, blocking=True)

    def download(self, array: Any, out: Array) -> None:
        array.get(stream=self._stream, out=out, blocking=True)

    def fill(self, array: Any, value: float) -> None:
        with self._stream:
            array.fill(value)

    def record(self, launches: list[Launch]) -> Any:
        """A CUDA graph: one call then replays thousands of launches, each waiting for the one before."""
        try:
            kernels = {name: self._module.get_function(name) for name in {launch.kernel for launch in launches}}
        except (RuntimeError, OSError) as error:
            raise OptionError(
                f"CuPy cannot compile kernels ({error}); reinstall the extra [cuda12] or [cuda13]"
            ) from error
        with self._explaining(), self._stream:
            self._stream.begin_capture()
            try:
                for name, blocks, shared_bytes, arguments in launches:
                    typed = tuple(
                        np.int32(a) if isinstance(a, int) else np.float64(a) if isinstance(a, float) else a
                        for a in arguments
                    )
                    kernels[name]((blocks,), (program.THREADS,), typed, shared_mem=shared_bytes)
            finally:
                graph = self._stream.end_capture()
        return graph

    def replay(self, graph: Any) -> None:
        graph.launch(stream=self._stream)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except self._cupy.cuda.memory.OutOfMemoryError as error:
            total = self._cupy.cuda.runtime.memGetInfo()[1]
            raise OptionError(
                f"the model needs {self._bytes_needed / 1e9:.3g} GB on the GPU, which has {total / 1e9:.3g} GB in all; "
                "free some, use dtype float32, or use the cpu"
            ) from error
