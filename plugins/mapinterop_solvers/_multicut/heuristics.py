"""Good partitions: greedy additive edge contraction (Keuper et al., 2015), and moves after Kernighan and Lin."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.heap import ENTRY, Heap, pop, push
from _mapinterop_runtime.indices import order_by
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, offsets_of

_PATIENCE = 8  # moves in a row without a new best, after which a sequence ends
_LONGEST_SEQUENCE = 1024  # moves in a sequence
_NONE = -1


def contracted(count: int, ends: Array, weights: Array) -> Array:
    """Join the two parts that attract each other most, until none do. Returns each node's part, by one of its nodes."""
    keys, which = np.unique(np.sort(ends, axis=1) @ [count, 1], return_inverse=True)
    is_edge = keys // max(1, count) != keys % max(1, count)
    ends = np.column_stack(np.divmod(keys[is_edge], count)).ravel()
    sums = np.bincount(which, weights)[is_edge] + 0.0
    heads = np.full(count, _NONE)
    degrees = np.bincount(ends, minlength=count)
    parts = np.arange(count)
    _contract(_Shrinking(ends, sums, heads, np.empty_like(ends), degrees, np.empty(len(ends) + 1, ENTRY)), parts)
    return parts


class _Shrinking(NamedTuple):
    """The graph under contraction, as linked lists of arcs.

    Arc k leaves `ends[k]` along edge `k >> 1`. An edge that is gone has the weight -inf, and is unlinked lazily.
    """

    ends: Int64s
    weights: Float64s
    heads: Int64s  # of each node's list of arcs
    nexts: Int64s
    degrees: Int64s
    heap: Heap


@stored_kernel
def _contract(graph: _Shrinking, parts: Int64s) -> None:
    """Contract the heaviest positive edge until there is none, and write each node's representative to `parts`."""
    size = 0
    work = 0
    for arc in range(len(graph.ends)):
        graph.nexts[arc] = graph.heads[graph.ends[arc]]
        graph.heads[graph.ends[arc]] = arc
        if arc & 1 and graph.weights[arc >> 1] > 0:
            size = push(graph.heap, size, -graph.weights[arc >> 1], arc >> 1)
    while size:
        key, edge, size = pop(graph.heap, size)
        if key != -graph.weights[edge]:
            continue
        small = graph.ends[2 * edge]
        large = graph.ends[2 * edge + 1]
        if graph.degrees[small] >= graph.degrees[large]:
            small, large = large, small
        parts[small] = large
        graph.weights[edge] = -inf
        arc = graph.heads[small]
        while arc != _NONE:
            following = graph.nexts[arc]
            other = graph.ends[arc ^ 1]
            if graph.weights[arc >> 1] > -inf:
                twin, steps = _edge_between(graph, large, other)
                work = paced(work + 16 * steps + 64)
                if twin == _NONE:
                    graph.ends[arc] = large
                    graph.nexts[arc] = graph.heads[large]
                    graph.heads[large] = arc
                    graph.degrees[large] += 1
                else:
                    graph.weights[twin] += graph.weights[arc >> 1]
                    graph.weights[arc >> 1] = -inf
                    graph.degrees[other] -= 1
                    if graph.weights[twin] > 0:
                        size = push(graph.heap, size, -graph.weights[twin], twin)
            arc = following
    for node in range(len(parts)):
        while parts[parts[node]] != parts[node]:
            parts[node] = parts[parts[node]]


@inline
def _edge_between(graph: _Shrinking, a: int, b: int) -> tuple[int, int]:
    """Find the edge between two nodes, or `_NONE`. Also returns the steps taken.

    It walks the shorter list of arcs, and unlinks those that are gone.
    """
    if graph.degrees[a] >= graph.degrees[b]:
        a, b = b, a
    arc = graph.heads[a]
    before = _NONE
    steps = 0
    while arc != _NONE:
        if graph.weights[arc >> 1] > -inf:
            if graph.ends[arc ^ 1] == b:
                return arc >> 1, steps
            before = arc
        elif before != _NONE:
            graph.nexts[before] = graph.nexts[arc]
        else:
            graph.heads[a] = graph.nexts[arc]
        arc = graph.nexts[arc]
        steps += 1
    return _NONE, steps


class _Moving(NamedTuple):
    """The graph and the scratch arrays of Kernighan-Lin moves."""

    arcs_at: Int64s
    neighbours: Int64s
    weights: Float64s  # by arc
    pulls: Float64s  # by part, of the node at hand; else 0
    locks: Int64s  # the last sequence that moved each node
    history: Int64s  # of a sequence: each node, and the part that it left
    heap: Heap


class PartitionSearch:
    """Local search on partitions. `spent_ns` has the estimated time of the last call."""

    def __init__(self, count: int, ends: Array, weights: Array) -> None:
        """Lay out a graph whose weights are all finite."""
        self._ends = ends
        self._weights = weights
        self.spent_ns = 0.0
        arcs = order_by(ends.ravel(), count)
        arcs_at = offsets_of(np.bincount(ends.ravel(), minlength=count))
        self._moving = _Moving(
            arcs_at=arcs_at,
            neighbours=ends.ravel()[arcs ^ 1],
            weights=weights[arcs >> 1],
            pulls=np.zeros(2 * count),
            locks=np.empty(count, np.int64),
            history=np.empty(2 * _LONGEST_SEQUENCE, np.int64),
            heap=np.empty(len(arcs) + 1, ENTRY),
        )

    def joined(self, parts: Array) -> Array:
        """Contract greedily, starting from these parts, which are numbered below the number of nodes."""
        self.spent_ns = 2e5 + 250.0 * len(self._weights)
        return np.asarray(contracted(len(parts), parts[self._ends], self._weights)[parts])

    def improved(self, parts: Array, seeds: Array) -> Array:
        """Run a Kernighan-Lin sequence from each seed node, and then contract."""
        parts = parts.copy()
        self._moving.locks[:] = _NONE
        work = _move_nodes(self._moving, seeds, parts)
        parts = self.joined(np.unique(parts, return_inverse=True)[1])
        self.spent_ns += 10.0 * work
        return parts


@stored_kernel
def _move_nodes(graph: _Moving, seeds: Int64s, parts: Int64s) -> int:
    """Run a Kernighan-Lin sequence from each seed. Returns the work.

    A sequence moves the best neighbour of the nodes moved so far, even at a loss. It is then undone back to its best
    point.
    """
    work = 0
    pace = 0
    for seed in range(len(seeds)):
        size = push(graph.heap, 0, inf, seeds[seed])
        moves = 0
        kept = 0
        change = 0.0
        least = 0.0
        touched = 0.0
        while size and moves < _LONGEST_SEQUENCE and moves - kept < _PATIENCE:
            key, node, size = pop(graph.heap, size)
            loss, part = _best_move(graph, node, parts)
            if graph.locks[node] == seed or loss > key:  # a newer entry has its present loss
                continue
            graph.locks[node] = seed
            graph.history[2 * moves] = node
            graph.history[2 * moves + 1] = parts[node]
            parts[node] = part
            moves += 1
            change += loss
            for arc in range(graph.arcs_at[node], graph.arcs_at[node + 1]):
                other = graph.neighbours[arc]
                touched += abs(graph.weights[arc])
                if graph.locks[other] != seed:
                    size = push(graph.heap, size, _best_move(graph, other, parts)[0], other)
                    steps = 4 + graph.arcs_at[other + 1] - graph.arcs_at[other]
                    work += steps
                    pace = paced(pace + 8 * steps)
            if change < least - 1e-13 * touched:
                kept = moves
                least = change
        for move in range(moves - 1, kept - 1, -1):
            parts[graph.history[2 * move]] = graph.history[2 * move + 1]
    return work


@inline
def _best_move(graph: _Moving, node: int, parts: Array) -> tuple[float, int]:
    """Return a node's least loss from moving, and the part to go to: a neighbour's, or its own spare one."""
    own = parts[node]
    best = len(parts) + node
    for arc in range(graph.arcs_at[node], graph.arcs_at[node + 1]):
        graph.pulls[parts[graph.neighbours[arc]]] += graph.weights[arc]
    for arc in range(graph.arcs_at[node], graph.arcs_at[node + 1]):
        part = parts[graph.neighbours[arc]]
        if part != own and (graph.pulls[part] > graph.pulls[best] or best == own):
            best = part
    loss = graph.pulls[own] - graph.pulls[best]
    for arc in range(graph.arcs_at[node], graph.arcs_at[node + 1]):
        graph.pulls[parts[graph.neighbours[arc]]] = 0.0
    return loss, best
