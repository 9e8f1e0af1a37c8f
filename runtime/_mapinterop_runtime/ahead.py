"""Compiling every listed variant, on all cores.

The build runs `python -m _mapinterop_runtime.ahead FOLDER LEVEL...`, and `mapinterop compile` calls `fill`.
"""

from __future__ import annotations

import gc
import importlib
import itertools
import multiprocessing
import os
import pkgutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from _mapinterop_runtime import store
from _mapinterop_runtime.cores import available_cores
from _mapinterop_runtime.errors import MapinteropError
from _mapinterop_runtime.kernels import Kernel
from _mapinterop_runtime.loader import check_executable_memory
from _mapinterop_runtime.numba_support import supported_numba
from _mapinterop_runtime.progress import progress_bar
from _mapinterop_runtime.signatures import Group, listed_variants
from _mapinterop_runtime.targets import Target, targets_named

_HOMES_OF_KERNELS = (
    "mapinterop_solvers",
    "mapinterop._numbers",
    "_mapinterop_elimination",
    "_mapinterop_runtime.indices",
)
_MOST_WORKERS = 16  # each takes about 400 MB, and more would only wait for the longest kernel


class Variant(NamedTuple):
    """One compiled form of a kernel: its argument types, and the option that those take on each axis."""

    kernel: Kernel
    signature: Group
    options: dict[str, int]  # by axis

    @property
    def symbol(self) -> str:
        return self.kernel.symbol(self.signature)


class _Job(NamedTuple):
    variant: int  # its place in the catalogue
    symbol: str
    targets: list[Target]


@cache
def catalogue() -> list[Variant]:
    """List every variant of every kernel of ours, in the same order in every process."""
    kernels: dict[Kernel, None] = {}
    for home in _HOMES_OF_KERNELS:
        folders = getattr(importlib.import_module(home), "__path__", [])
        for name in (home, *(module.name for module in pkgutil.walk_packages(folders, f"{home}."))):
            members = vars(importlib.import_module(name)).values()
            kernels.update(dict.fromkeys(member for member in members if isinstance(member, Kernel)))
    return [Variant(kernel, *listed) for kernel in kernels for listed in listed_variants(kernel.function).items()]


def fill(folder: Path, targets: Sequence[Target], workers: int, variants: Sequence[Variant] | None = None) -> int:
    """Compile these variants, or all, where neither the package nor the folder has them. Returns how many files."""
    jobs = []
    for index, variant in enumerate(catalogue()):
        if variants is None or variant in variants:
            symbol = variant.symbol
            missing = [t for t in targets if not (store.read(store.BUILT, t, symbol) or store.read(folder, t, symbol))]
            if missing:
                jobs.append(_Job(index, symbol, missing))
    if jobs:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()  # to fail before the work, and not after it
        _run(jobs, folder, min(workers, _MOST_WORKERS, len(jobs)))
    return sum(len(job.targets) for job in jobs)


def _run(jobs: list[_Job], folder: Path, workers: int) -> None:
    """Compile the jobs in a pool of processes, with a progress bar."""
    context = multiprocessing.get_context("spawn")  # LLVM's locks do not survive a fork
    stopped = context.Event()
    with (
        ProcessPoolExecutor(workers, context, _start_worker, (stopped,)) as pool,
        progress_bar("compiling kernels", len(jobs)) as advance,
    ):
        try:
            for done in as_completed([pool.submit(_compile, batch, folder) for batch in _batches(jobs, workers)]):
                advance(done.result())
        finally:
            stopped.set()


def _batches(jobs: list[_Job], workers: int) -> Iterator[list[_Job]]:
    """Group the jobs, longest first. Variants for one kind of model go together, so shared helpers are typed once."""
    alike: dict[object, list[_Job]] = {}
    for job in jobs:
        kernel, _, options = catalogue()[job.variant]
        kind = tuple(options.get(axis) for axis in ("precision", "lanes", "factors"))
        alike.setdefault(kind if "factors" in options else kernel.function.__module__, []).append(job)
    longest = max(1, len(jobs) // (4 * workers))
    for batch in sorted(alike.values(), key=_size, reverse=True):
        yield from (batch[first : first + longest] for first in range(0, len(batch), longest))


def _size(batch: list[_Job]) -> int:
    """Estimate a batch's time by the number of functions that numba has to type for it."""
    return sum(len(catalogue()[job.variant].kernel.ingredients.functions) for job in batch)


_stopped = threading.Event()  # in a worker, the parent's


def _start_worker(stopped: Any) -> None:
    """Set up a compiling process, so that it ends with its parent and leaves Ctrl-C to that."""
    global _stopped
    _stopped = stopped
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then sets `stopped`
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(100_000)  # numba makes millions of objects, and keeps most


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _compile(batch: list[_Job], folder: Path) -> int:
    """Compile and store a batch in a worker, and return its length for the progress bar."""
    for job in batch:
        if _stopped.is_set():
            break
        variant = catalogue()[job.variant]
        if variant.symbol != job.symbol:
            raise RuntimeError(f"{variant.kernel.title} was edited while it was being compiled; start again")
        check_executable_memory()  # numba needs it too.
        with supported_numba():
            from _mapinterop_runtime import compiler

            codes = compiler.compile_variant(variant.kernel, variant.signature, job.targets)
        for target, code in zip(job.targets, codes, strict=True):
            store.write(folder, target, job.symbol, code)
    return len(batch)


def _build(folder: Path, targets: Sequence[Target]) -> None:
    """Fill the folder for a wheel. It takes code from a cache folder only if that is named, never by chance."""
    if os.environ.get(store.CACHE_VARIABLE):
        for variant, target in itertools.product(catalogue(), targets):
            if code := store.read(store.cache_folder(), target, variant.symbol):
                store.write(folder, target, variant.symbol, code)
    fill(folder, targets, available_cores())


if __name__ == "__main__":
    try:
        _build(Path(sys.argv[1]), targets_named(sys.argv[2:]))
    except MapinteropError as error:
        sys.exit(str(error))
    except BrokenProcessPool:
        sys.exit("a compiling process died, for lack of memory or from a fault in numba or LLVM")
