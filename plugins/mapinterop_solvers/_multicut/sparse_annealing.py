"""Simulated annealing on the partitions of a sparse graph: a node moves to a part that attracts it, or to a new one."""

from __future__ import annotations

from collections.abc import Generator
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import Adjacency, loss_of_moving
from mapinterop_solvers._runtime.randomness import THRESHOLD_BITS, draw

# One proposal in so many is a part of the node's own.
_PROPOSALS_PER_NEW_PART = 8
_SLICE_NS = 2e6

# Estimates of time.
_NS_PER_CALL = 5e4
_NS_PER_PROPOSAL = 10.0
_NS_PER_ARC = 2.0

_PROGRESS = np.dtype([("sweeps", "i8"), ("random", "i8"), ("new_part", "i8")])


class _Run(NamedTuple):
    nodes: Int64s
    parts: Int64s
    thresholds: Float64s  # exponentially distributed
    progress: Annotated[Array, _PROGRESS]


def annealed(
    graph: Adjacency, parts: Array, nodes: Array, temperatures: Array, rng: np.random.Generator
) -> Generator[float, None, Array]:
    """Sweep over these nodes, which must have edges, once at each temperature. Returns the last partition."""
    progress = np.array([(0, rng.integers(2**62), parts.max() + 1)], _PROGRESS)
    run = _Run(nodes, parts.copy(), np.empty(2**THRESHOLD_BITS), progress)
    while progress["sweeps"][0] < len(temperatures):
        rng.standard_exponential(out=run.thresholds)
        yield _NS_PER_CALL + _anneal_sparsely(graph, run, temperatures)
    return np.unique(run.parts, return_inverse=True)[1]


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
            degree = graph.arc_at[node + 1] - graph.arc_at[node]
            arc = graph.arc_at[node] + draw(progress, degree)
            target = run.parts[graph.heads[arc]]
            if (progress.sweeps + k) % _PROPOSALS_PER_NEW_PART == 0:
                target = progress.new_part
                progress.new_part += 1
            elif target == run.parts[node] or graph.weights[arc] < 0:
                continue
            threshold = temperature * run.thresholds[draw(progress, len(run.thresholds))]
            if loss_of_moving(graph, run.parts, node, target) < threshold:
                run.parts[node] = target
            spent_ns += _NS_PER_ARC * degree
            pace = paced(pace + degree)
        spent_ns += _NS_PER_PROPOSAL * len(run.nodes)
    return spent_ns
