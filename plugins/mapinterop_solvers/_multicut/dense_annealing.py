"""Simulated annealing on the partitions of a dense graph, by moves of single nodes (Gao et al., 2022).

A table has the pull of each part on each node: the weight of the edges between them. So one vector tests the moves of
16 nodes to one part, and a move updates two rows of the table by a row of the weight matrix.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float32s, Float64s, Int64s, Width
from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import WeightedGraph, in_single_precision
from mapinterop_solvers._models.packed import aligned_zeros
from mapinterop_solvers._runtime.masks import lanes_up_to_zero, lowest_bit
from mapinterop_solvers._runtime.randomness import THRESHOLD_BITS, high_bits, next_random
from mapinterop_solvers._runtime.vectors import Span, span, span_like

_WIDTH = 16
_LANES = (True,) * _WIDTH
# A graph is dense if it has at least this share of all possible edges, and no more nodes than this.
_DENSE_SHARE = 0.05
_MOST_NODES = 2**12
# No move to a node's own part, or of a node that is mere padding, can pass the test at this price.
_BARRED = 1e30
_SLICE_NS = 2e6

# Estimates of time.
_NS_PER_CALL = 5e4
_NS_PER_TESTED_VECTOR = 3.0
_NS_PER_MOVE = 40.0
_NS_PER_UPDATED_VECTOR = 4.0

_PROGRESS = np.dtype([("sweeps", "i8"), ("random", "i8"), ("energy", "f8"), ("least", "f8")])


class _Run(NamedTuple):
    """Each row of a table has a column for each node, and is padded to whole vectors."""

    weights: Float32s  # by node
    pulls: Float32s  # by part
    members: Float32s  # by part, 1 for its nodes and 0 for all others
    own_pulls: Float32s  # one row, with the pull of each node's own part
    thresholds: Float32s  # exponentially distributed
    parts: Int64s
    best: Int64s  # the best partition after any sweep of the second half
    progress: Annotated[Array, _PROGRESS]


def is_dense(graph: WeightedGraph) -> bool:
    return graph.nodes <= _MOST_NODES and 2 * len(graph.weights) >= _DENSE_SHARE * graph.nodes**2


def weight_matrix(graph: WeightedGraph, unit: float) -> Array:
    """Lay out the weights in this unit, with a padded row for each node."""
    matrix = _zero_rows(graph.nodes, graph.nodes)
    first, second = graph.ends.T
    weights = in_single_precision(graph.weights, unit)
    matrix[first, second] = weights
    matrix[second, first] = weights
    return matrix


def annealed(
    weights: Array, parts: Array, part_count: int, temperatures: Array, rng: np.random.Generator
) -> Generator[float, None, Array]:
    """Offer each node each of so many parts, once at each temperature. Returns a good partition of the run.

    The limit on the parts matters: without it, a warm graph crumbles into small parts, and orders only once it is cold.
    """
    count = len(parts)
    nodes = np.arange(count)
    run = _Run(
        weights=weights,
        pulls=_zero_rows(part_count, count),
        members=_zero_rows(part_count, count),
        own_pulls=_zero_rows(1, count),
        thresholds=np.empty(2**THRESHOLD_BITS + _WIDTH, np.float32),
        parts=parts.copy(),
        best=parts.copy(),
        progress=np.array([(0, rng.integers(2**62), 0.0, np.inf)], _PROGRESS),
    )
    run.members[parts, nodes] = 1
    for node, part in enumerate(parts.tolist()):
        run.pulls[part] += weights[node]
    run.own_pulls[0] = _BARRED
    run.own_pulls[0, nodes] = run.pulls[parts, nodes]
    yield _NS_PER_CALL + 1000.0 * count + 0.5 * weights.size
    while run.progress["sweeps"][0] < len(temperatures):
        rng.standard_exponential(dtype=np.float32, out=run.thresholds)
        yield _NS_PER_CALL + _anneal_densely(run, temperatures, _LANES)
    return run.best


def _zero_rows(rows: int, nodes: int) -> Array:
    columns = nodes + -nodes % _WIDTH
    return aligned_zeros(rows * columns, np.float32).reshape(rows, columns)


@stored_kernel
def _anneal_densely(run: _Run, temperatures: Float64s, lanes: Annotated[tuple[bool, ...], Width(_WIDTH)]) -> float:
    """Go on with the sweeps, for about one slice. Returns the estimated nanoseconds."""
    progress = run.progress[0]
    columns = len(run.own_pulls)
    own_pulls = span(run.own_pulls, 0, lanes)
    pulls = span(run.pulls, 0, lanes)
    members = span(run.members, 0, lanes)
    thresholds = span(run.thresholds, 0, lanes)
    random = progress.random
    spent_ns = 0.0
    pace = 0
    while progress.sweeps < len(temperatures) and spent_ns < _SLICE_NS:
        temperature = temperatures[progress.sweeps]
        progress.sweeps += 1
        for target in range(len(run.pulls) // columns):
            row = target * columns
            for first in range(0, columns, _WIDTH):
                random = next_random(random)
                at = high_bits(random, THRESHOLD_BITS)
                losses = own_pulls[first] - pulls[row + first] + members[row + first] * _BARRED
                passing = lanes_up_to_zero(losses - thresholds[at] * temperature)
                while passing:
                    lane = lowest_bit(passing)
                    passing &= passing - 1
                    # A move of an earlier lane may have changed this one's loss.
                    loss = run.own_pulls[first + lane] - run.pulls[row + first + lane]
                    if loss <= temperature * run.thresholds[at + lane]:
                        progress.energy += loss
                        _move(run, own_pulls, first + lane, target)
                        spent_ns += _NS_PER_MOVE + _NS_PER_UPDATED_VECTOR / _WIDTH * columns
                        pace = paced(pace + columns)
        spent_ns += _NS_PER_TESTED_VECTOR / _WIDTH * len(run.pulls)
        if 2 * progress.sweeps > len(temperatures) and progress.energy < progress.least:
            progress.least = progress.energy
            for node in range(len(run.parts)):
                run.best[node] = run.parts[node]
    progress.random = random
    return spent_ns


@inline
def _move(run: _Run, own_pulls: Span, node: int, target: int) -> None:
    columns = len(run.own_pulls)
    left = run.parts[node] * columns
    entered = target * columns
    weights = span_like(run.weights, own_pulls) + node * columns
    pulls = span_like(run.pulls, own_pulls)
    members = span_like(run.members, own_pulls)
    for first in range(0, columns, _WIDTH):
        weight = weights[first]
        pulls[left + first] = pulls[left + first] - weight
        pulls[entered + first] = pulls[entered + first] + weight
        own_pulls[first] = own_pulls[first] + weight * (members[entered + first] - members[left + first])
    run.parts[node] = target
    run.members[left + node] = 0.0
    run.members[entered + node] = 1.0
    run.own_pulls[node] = run.pulls[entered + node]
