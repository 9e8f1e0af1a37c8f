"""A stand-in for the parts of CuPy that we use. It compiles the real .cu sources with g++ and runs them on the CPU."""

import ctypes
import functools
import itertools
import re
import subprocess
import tempfile
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

HERE = Path(__file__).parent
CHECKED = "-fsanitize=kernel-address --param asan-instrumentation-with-call-threshold=0"
CHECKED += " --param asan-stack=0 --param asan-globals=0"
COMPILER = ["g++", "-std=c++17", "-O1", "-fPIC", "-fno-gnu-unique", f"-I{HERE}"]
GAP = 2**16  # bytes around each array, so that no overrun lands in another

calls = []  # CuPy's name for each call made, its arguments and its keywords
downloads = []  # bytes
modules = []  # their sources
launches = []  # the kernels' names, as they run
memory = SimpleNamespace(total=2**40, used=0, peak=0)
_seeds, _capturing = itertools.count(), []


class KernelFault(Exception):
    pass


class CompileException(Exception):
    pass


class OutOfMemoryError(MemoryError):
    pass


def standing_for(name):
    def decorate(function):
        @functools.wraps(function)
        def noted(*arguments, **keywords):
            calls.append((name, len(arguments), tuple(keywords)))
            return function(*arguments, **keywords)

        return noted

    return decorate


class ndarray:
    def __init__(self, data):
        self.data = data

    def __getitem__(self, part):
        return ndarray(self.data[part])

    @standing_for("ndarray.get")
    def get(self, stream, out, blocking):
        assert (_capturing, out.dtype, out.shape, blocking) == ([], self.data.dtype, self.data.shape, True)
        downloads.append(out.nbytes)
        out[:] = self.data

    @standing_for("ndarray.set")
    def set(self, arr, stream):
        assert (_capturing, arr.dtype, arr.shape) == ([], self.data.dtype, self.data.shape)
        for first in range(0, len(arr), 2**24):  # pages of zeros stay untouched, so huge sparse arrays cost no memory
            if arr[first : first + 2**24].any():
                self.data[first : first + 2**24] = arr[first : first + 2**24]

    @standing_for("ndarray.fill")
    def fill(self, value):
        self.data.fill(value)


@standing_for("empty")
def empty(shape, dtype):
    size = int(np.prod(shape)) * dtype.itemsize
    assert (_capturing, dtype.names) == ([], None)
    if size > memory.total:
        raise OutOfMemoryError
    block = np.zeros(size + 2 * GAP, np.uint8)
    memory.used += size
    memory.peak = max(memory.peak, memory.used)
    weakref.finalize(block, lambda: setattr(memory, "used", memory.used - size))
    return ndarray(block[GAP:-GAP].view(dtype))


def compiled(source, *options):
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMPILER, *options, "-c", "-x", "c++", "-", "-o", "part.o"]
        done = subprocess.run(command, input=source, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise CompileException(done.stderr)
        return Path(folder, "part.o").read_bytes()


@functools.cache
def scheduler():
    return compiled((HERE / "runtime.cpp").read_text())


@functools.cache
def build(code):
    names = re.findall(r"^KERNEL (\w+)", code, re.MULTILINE)
    entries = [f'bool has_{n} = enlist("{n}", Entry<{n}>::call, Entry<{n}>::signature());' for n in names]
    with tempfile.TemporaryDirectory() as folder:
        kernels = compiled("\n".join(['#include "cuda.h"', code, *entries]), *CHECKED.split())
        Path(folder, "kernels.o").write_bytes(kernels)
        Path(folder, "runtime.o").write_bytes(scheduler())
        link = ["-shared", "-Wl,-Bsymbolic", "runtime.o", "kernels.o", "-o", "kernels.so"]
        subprocess.run([*COMPILER, *link], cwd=folder, check=True)
        library = ctypes.CDLL(f"{folder}/kernels.so")
    library.signature.restype = library.launch.restype = ctypes.c_char_p
    return library


class RawModule:
    @standing_for("RawModule")
    def __init__(self, code, options):
        self.code = code
        modules.append(code)

    @standing_for("RawModule.get_function")
    def get_function(self, name):
        return RawKernel(build(self.code), name.encode())


class MemoryPool:
    @standing_for("cuda.MemoryPool.free_all_blocks")
    def free_all_blocks(self): ...


@standing_for("get_default_memory_pool")
def get_default_memory_pool():
    return MemoryPool()


class RawKernel:
    def __init__(self, library, name):
        self.library, self.name = library, name

    @standing_for("RawKernel.__call__")
    def __call__(self, grid, block, args, shared_mem):
        given = [a.data.dtype.str[1:] + "*" if isinstance(a, ndarray) else a.dtype.str[1:] for a in args]
        if given != (wanted := self.library.signature(self.name).decode().split()):
            raise KernelFault(f"{self.name} takes {wanted}, not {given}")
        assert (grid[0] > 0, shared_mem <= 48 * 1024) == (True, True)
        _capturing[-1].append(lambda: self.run(grid[0], block[0], args, shared_mem))

    def run(self, grid, block, args, shared):
        launches.append(self.name.decode())
        values = [np.array(a.data.ctypes.data if isinstance(a, ndarray) else a) for a in args]
        pointers = np.array([value.ctypes.data for value in values])
        extents = np.array([(a.data.ctypes.data, a.data.nbytes) for a in args if isinstance(a, ndarray)])
        if problem := self.library.launch(
            self.name, grid, block, shared, pointers.ctypes, extents.ctypes, len(extents), next(_seeds)
        ):
            raise KernelFault(f"{self.name}: {problem}")


class Graph(list):
    @standing_for("cuda.Graph.launch")
    def launch(self, stream):
        for run in self:
            run()


class Stream:
    @standing_for("cuda.Stream")
    def __init__(self, non_blocking): ...

    @standing_for("cuda.Stream.__enter__")
    def __enter__(self): ...

    def __exit__(self, *_): ...

    @standing_for("cuda.Stream.synchronize")
    def synchronize(self): ...

    @standing_for("cuda.Stream.begin_capture")
    def begin_capture(self):
        _capturing.append(Graph())

    @standing_for("cuda.Stream.end_capture")
    def end_capture(self):
        return _capturing.pop()


cuda = SimpleNamespace(
    Stream=Stream,
    compiler=SimpleNamespace(CompileException=CompileException),
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    runtime=SimpleNamespace(
        getDeviceCount=standing_for("cuda.runtime.getDeviceCount")(lambda: 1),
        memGetInfo=standing_for("cuda.runtime.memGetInfo")(lambda: (memory.total, memory.total)),
    ),
)
