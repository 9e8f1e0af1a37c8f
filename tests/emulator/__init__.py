"""A stand-in for the parts of CuPy that we use. It compiles the real .cu sources with g++ and runs them on the CPU."""

import ctypes
import functools
import itertools
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

HERE = Path(__file__).parent
CHECKED = "-fsanitize=kernel-address --param asan-instrumentation-with-call-threshold=0"
CHECKED += " --param asan-stack=0 --param asan-globals=0"
GAP = 2**16  # bytes around each array, so that no overrun lands in another

calls = []  # CuPy's name for each call made, its arguments and its keywords
downloads = []  # bytes
memory = SimpleNamespace(total=2**40)
_seeds, _capturing = itertools.count(), []


class KernelFault(Exception):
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

    @standing_for("ndarray.fill")
    def fill(self, value):
        self.data.fill(value)


@standing_for("asarray")
def asarray(array, blocking):
    assert (_capturing, array.dtype.names) == ([], None)
    if array.nbytes > memory.total:
        raise OutOfMemoryError
    data = np.zeros(array.nbytes + 2 * GAP, np.uint8)[GAP:-GAP].view(array.dtype)
    for first in range(0, len(array), 2**24):  # pages of zeros stay untouched, so huge sparse arrays cost no memory
        if array[first : first + 2**24].any():
            data[first : first + 2**24] = array[first : first + 2**24]
    return ndarray(data)


@functools.cache
def build(code, names):
    entries = [
        f'bool entry{k} = enlist("{n}", Entry<{n}>::call, Entry<{n}>::signature());' for k, n in enumerate(names)
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels.cpp").write_text("\n".join(['#include "cuda.h"', code, *entries]))
        compiler = ["g++", "-std=c++17", "-O1", "-fPIC", f"-I{HERE}"]
        subprocess.run([*compiler, *CHECKED.split(), "-c", "kernels.cpp"], cwd=folder, check=True)
        link = ["-shared", "-Wl,-Bsymbolic", "-fno-gnu-unique", HERE / "runtime.cpp", "kernels.o", "-o", "kernels.so"]
        subprocess.run([*compiler, *link], cwd=folder, check=True)
        library = ctypes.CDLL(f"{folder}/kernels.so")
    library.signature.restype = library.launch.restype = ctypes.c_char_p
    return library


class RawModule:
    @standing_for("RawModule")
    def __init__(self, code, options, name_expressions):
        self.library = build(code, (*name_expressions, "settle_nodes", "sum_up"))

    @standing_for("RawModule.get_function")
    def get_function(self, name):
        return RawKernel(self.library, name.encode())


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

    @standing_for("cuda.Stream.begin_capture")
    def begin_capture(self):
        _capturing.append(Graph())

    @standing_for("cuda.Stream.end_capture")
    def end_capture(self):
        return _capturing.pop()


cuda = SimpleNamespace(
    Stream=Stream,
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    runtime=SimpleNamespace(
        getDeviceCount=standing_for("cuda.runtime.getDeviceCount")(lambda: 1),
        memGetInfo=standing_for("cuda.runtime.memGetInfo")(lambda: (memory.total, memory.total)),
    ),
)
