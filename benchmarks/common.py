"""Models and reporting that the benchmarks share."""

from __future__ import annotations

import json
import os
import platform
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import mapinterop as mi
import yardstick
from _mapinterop_runtime.targets import host_targets
from mapinterop.plugin import FactorArrays, Kind, offsets_of

HERE = Path(__file__).parent
DATA = Path(os.environ.get("MAPINTEROP_DATA", HERE.parents[1] / "shared" / "data"))
COMMAND = [sys.executable, "-m", "mapinterop"]


class MissingData(Exception):
    pass


def data_file(name: str) -> Path:
    """The public instance whose file name starts like this."""
    for path in sorted(DATA.glob(f"*/{name}*")):
        if path.suffix != ".evid":
            return path
    raise MissingData(f"{name} is not under {DATA}; set MAPINTEROP_DATA")


def references() -> list[dict[str, Any]]:
    entries: list[dict[str, Any]] = json.loads(data_file("pdb1aac").with_name("reference.json").read_text())
    return entries


@cache
def both_forms(name: str) -> tuple[yardstick.Pairwise, mi.FactorGraph]:
    """A model for the baseline, and the same for us."""
    if name == "pose(600)":
        plain = yardstick.pose(600)
    elif name == "rotamers()":
        plain = yardstick.rotamers()
    else:
        model = mi.read(data_file(name), values="costs" if name == "gm_000" else None)
        return as_pairwise(model), model
    return plain, as_graph(plain)


def as_graph(plain: yardstick.Pairwise) -> mi.FactorGraph:
    orders = np.repeat([1, 2], [len(plain.labels), len(plain.ends)])
    arrays = FactorArrays(
        label_counts=plain.labels,
        scope_at=offsets_of(orders),
        variables=np.concatenate([np.arange(len(plain.labels)), plain.ends.ravel()]),
        kinds=np.full(len(orders), Kind.TABLE),
        function_at=np.concatenate([plain.unary_at[:-1], len(plain.unary) + plain.table_at[:-1]]),
        values=np.concatenate([plain.unary, plain.tables]),
    )
    return mi.FactorGraph.from_arrays(arrays)


def as_pairwise(model: mi.FactorGraph) -> yardstick.Pairwise:
    graph = mi.to_networkx(model)
    ends = sorted(graph.edges)
    tables = []
    for u, v in ends:
        costs, scope = graph.edges[u, v]["costs"], graph.edges[u, v]["scope"]
        table = costs.table(tuple(model.label_counts[list(scope)])) if isinstance(costs, mi.Function) else costs
        tables.append((table if scope == (u, v) else table.T).ravel())
    unary = np.concatenate([costs for _, costs in graph.nodes(data="costs")])
    return yardstick.Pairwise(model.label_counts.copy(), unary, np.array(ends), np.concatenate(tables, dtype=float))


def baseline_iteration(plain: yardstick.Pairwise) -> float:
    seconds, _ = yardstick.baseline_trws(plain, iterations=1000, seconds=1.0)
    return float(seconds[-1] / len(seconds))


def our_iteration(
    model: mi.FactorGraph, solver: str, threads: int | None, iterations: int = 30, **options: Any
) -> float:
    """Seconds per iteration over a whole solve, with all its bounding, rounding and final polish."""
    result = mi.solve(model, solver, threads=threads, max_iterations=iterations, tolerance=0, **options)
    return float(result.trace.seconds[-1] / result.iterations)


def medians(*measures: Callable[[], float], repeats: int = 5) -> list[float]:
    """Taken in turns, so that a slow spell of the machine hits all alike; after one turn to warm up."""
    rounds = [[measure() for measure in measures] for _ in range(repeats + 1)]
    return [float(value) for value in np.median(rounds[1:], axis=0)]


def timed(action: Callable[[], object]) -> float:
    start = perf_counter()
    action()
    return perf_counter() - start


def peak_megabytes(code: str) -> tuple[float, str]:
    """The peak resident memory of a new process that runs this code, and what it printed. Needs Linux."""
    epilogue = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    lines = subprocess.run(
        [sys.executable, "-c", code + epilogue], check=True, stdout=subprocess.PIPE, text=True, cwd=HERE
    ).stdout.splitlines()
    return int(lines[-1]) * 1024 / 1e6, "\n".join(lines[:-1])


def report(what: str, value: float, least: float | None = None, most: float | None = None, detail: str = "") -> None:
    target = f">= {least:g}" if least is not None else f"<= {most:g}" if most is not None else ""
    met = (least is None or value >= least) and (most is None or value <= most)
    print(f"{what:66} {value:10.4g} {target:>10} {'' if met else 'MISSED':6} {detail}", flush=True)


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    name = cpuinfo.read_text().partition("model name")[2].partition("\n")[0].strip("\t :") if cpuinfo.exists() else ""
    name = name or platform.processor()
    return f"{name} ({host_targets()[0].level}), {os.cpu_count()} cores, Python {platform.python_version()}"
