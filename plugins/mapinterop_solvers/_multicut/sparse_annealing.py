"""Simulated annealing on the partitions of a sparse graph: a node tries the other part that attracts it most."""

from __future__ import annotations

from collections.abc import Generator
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import maximum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import Adjacency, numbered
from mapinterop_solvers._runtime.randomness import THRESHOLD_BITS, draw

_SLICE_NS = 2e6

# Estimates of time.
_NS_PER_CALL = 5e4
_NS_PER_NODE = 15.0
_NS_PER_ARC = 3.0

_PROGRESS = np.dtype([("sweeps", "i8"), ("random", "i8")])


class _Run(NamedTuple):
    nodes: Int64s
    parts: Int64s
    pulls: Float64s  # by part, on the node at hand, and otherwise 0; each node has a spare part after all others
    thresholds: Float64s  # exponentially distributed
    progress: Annotated[Array, _PROGRESS]


def annealed(
    graph: Adjacency, parts: Array, nodes: Array, temperatures: Array, rng: np.random.Generator
) -> Generator[float, None, Array]:
    """Sweep over these nodes once at each temperature. Returns the last partition."""
    progress = np.array([(0, rng.integers(2**62))], _PROGRESS)
    run = _Run(nodes, parts.copy(), np.zeros(2 * len(parts)), np.empty(2**THRESHOLD_BITS), progress)
    while progress["sweeps"][0] < len(temperatures):
        rng.standard_exponential(out=run.thresholds)
        yield _NS_PER_CALL + _anneal_sparsely(graph, run, temperatures)
    return numbered(run.parts)


@stored_kernel
def _anneal_sparsely(graph: Adjacency, run: _Run, temperatures: Float64s) -> float:
    """Go on with the sweeps, for about one slice. Returns the estimated nanoseconds."""
    progress = run.progress[0]
    spent_ns = 0.0
    pace = 0
    while progress.sweeps < len(temperatures) and spent_ns < _SLICE_NS:
        temperature = temperatures[progress.sweeps]
        progress.sweeps += 1
        for k in range(len(run.nodes)):
            node = run.nodes[k]
            first = graph.arc_at[node]
            end = graph.arc_at[node + 1]
            for arc in range(first, end):
                run.pulls[run.parts[graph.heads[arc]]] += graph.weights[arc]
            own = run.parts[node]
            own_pull = run.pulls[own]
            run.pulls[own] = 0.0
            # Noise that led to new parts would crumble the partition, so a node leaves for one only if it is repelled.
            target = len(run.parts) + node if own_pull < 0 else own
            most = maximum(0.0, own_pull - temperature * run.thresholds[draw(progress, len(run.thresholds))])
            for arc in range(first, end):
                part = run.parts[graph.heads[arc]]
                if run.pulls[part] > most:
                    most = run.pulls[part]
                    target = part
                run.pulls[part] = 0.0
            run.parts[node] = target
            spent_ns += _NS_PER_NODE + _NS_PER_ARC * (end - first)
            pace = paced(pace + 2 * (end - first))
    return spent_ns
