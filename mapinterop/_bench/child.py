"""The process of one run: python -m mapinterop._bench.child FOLDER JOB."""

from __future__ import annotations

import json
import logging
import math
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import mapinterop as mi
from _mapinterop_runtime.clock import compile_seconds
from mapinterop._arrays import Array
from mapinterop._bench.jobs import COMPILING, RESULT, ROW, Job
from mapinterop._bench.methods import method_named
from mapinterop._io import accepted_options, read_trace
from mapinterop._result import is_optimal

_CURVE_POINTS = 200


def main(folder: Path, job: Job) -> None:
    """Do one job, and leave its row and its result file in the folder."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    compiling = logging.FileHandler(folder / COMPILING, delay=True)
    compiling.setLevel(logging.WARNING)  # Lines of a solver's log have a lower level.
    logging.getLogger("mapinterop").addHandler(compiling)
    try:
        model = mi.read(job.model, **accepted_options(job.model, job.reading))
        row = _solved(model, job, folder) if job.outside is None else _taken_in(model, job.outside)
    except (mi.MapinteropError, OSError, MemoryError) as error:
        row = {"status": "error", "message": str(error) or type(error).__name__}
    (folder / ROW).write_text(json.dumps(row))


def _end_with_parent() -> None:
    """Wait until the parent closes our stdin, as it does by ending in any way, and then end too."""
    if sys.platform == "win32":
        # A thread that blocks on stdin holds a lock that loading a library such as SciPy's may wait for.
        import _winapi
        import msvcrt

        with suppress(OSError):
            while True:
                _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0), 0)
                time.sleep(0.2)
    else:
        os.read(0, 1)
    os._exit(1)


def _solved(model: mi.FactorGraph, job: Job, folder: Path) -> dict[str, Any]:
    # A tiny solve loads the solver. Where kernels have to be compiled, that spoils a run, which is then done again.
    solve = method_named(job.solver)
    with suppress(mi.MapinteropError):
        solve(mi.generate.grid(2, 2, 2), **{**job.settings, "max_iterations": 1})
    for _ in range(3):
        compiled = compile_seconds()
        result = solve(model, **job.settings)
        if compile_seconds() == compiled:
            break
    mi.write_result(result, folder / RESULT)
    trace = result.trace
    curve = _curve(result.setup_seconds + trace.seconds, trace.energy, trace.bound)
    return _row(str(result.status), result.seconds, result.energy, result.bound, result.iterations, curve)


def _taken_in(model: mi.FactorGraph, path: str) -> dict[str, Any]:
    """Make a row from another program's result. The energy is recomputed; time and bound are taken on trust."""
    energy = model.energy(mi.read_labeling(path, model))
    trace = read_trace(path)
    if len(trace) == 0:
        return _row("imported", math.nan, energy, -math.inf, 0, [])
    bound = float(trace.bound[-1])
    curve = _curve(trace.seconds, trace.energy, trace.bound)
    status = "optimal" if is_optimal(energy, bound) else "imported"
    return _row(status, float(trace.seconds[-1]), energy, bound, int(trace.iteration[-1]), curve)


def _row(status: str, seconds: float, energy: float, bound: float, iterations: int, curve: list[Any]) -> dict[str, Any]:
    return {
        "status": status,
        "seconds": seconds,
        "energy": energy,
        "bound": bound,
        "iterations": iterations,
        "curve": curve,
    }


def _curve(*columns: Array) -> list[Any]:
    """Thin a trace out to rows at geometrically growing distances."""
    rows = np.column_stack(columns)
    picked = np.unique(np.geomspace(1, len(rows), _CURVE_POINTS).round().astype(int)) - 1 if len(rows) else []
    return list(rows[picked].tolist())


if __name__ == "__main__":
    main(Path(sys.argv[1]), Job(**json.loads(sys.argv[2])))
