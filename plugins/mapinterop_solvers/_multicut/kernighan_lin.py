"""The Kernighan-Lin algorithm with joins (Keuper et al., 2015).

For each two neighbouring parts, and for each part and a new empty one, it moves the best node from either to the other,
again and again and even at a loss. The sequence is then undone back to its best point. After a pass over all pairs,
parts that attract each other are joined.

Only a conflict can make a move pay: an attractive edge that is cut, or a repulsive one that is not. So sequences start
at the conflicts, which are few in a large sparse graph.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.heap import ENTRY, Heap, pop, push
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import GENEROUS_ERROR
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import Adjacency, WeightedGraph, numbered
from mapinterop_solvers._multicut.contraction import joined

# A sequence ends after so many moves in a row without a new best point. The paper's go on until every node has moved.
_PATIENCE_MOVES = 40
# While repulsive edges within parts are as few as this, each gets a sequence of its own, which finds more splits.
_FEW_CONFLICTS_PER_NODE = 0.25
_SLICE_NS = 5e6

# Estimates of time.
_NS_PER_PASS = 2e5
_NS_PER_EDGE = 12.0
_NS_PER_ARC = 5.0


class _Conflicts(NamedTuple):
    """The seeds of sequences."""

    group_at: Int64s  # Each group makes one sequence.
    ends: Int64s  # two for each edge


class _Sequence(NamedTuple):
    """The memory for a sequence of moves."""

    losses: Float64s  # by node, what moving it would add to the energy
    stamps: Int64s  # by node: twice the number of the last sequence that has rated it, plus 1 if that has moved it
    moved: Int64s
    heap: Heap


class KernighanLin:
    """Improves partitions of one graph, whose weights are all finite."""

    def __init__(self, graph: WeightedGraph, adjacency: Adjacency | None = None) -> None:
        self._graph = graph
        self._adjacency = adjacency or graph.adjacency()
        self._sequence = _Sequence(
            losses=np.empty(graph.nodes),
            stamps=np.empty(graph.nodes, np.int64),
            moved=np.empty(graph.nodes, np.int64),
            heap=np.empty(len(self._adjacency.heads) + graph.nodes, ENTRY),
        )

    def improved(self, parts: Array, is_new: Array | None = None) -> Generator[float, None, Array]:
        """Make passes until one changes nothing. The first may be confined to the parts of the nodes in a mask."""
        graph = self._graph
        parts = numbered(parts)
        while is_new is None or is_new.any():
            is_changed = np.zeros(graph.nodes, bool)
            for is_split in (False, True):
                conflicts = self._conflicts(parts, is_new, is_split)
                yield _NS_PER_PASS + _NS_PER_EDGE * len(graph.weights)
                yield from self._run_sequences(conflicts, parts, is_changed)
                parts = numbered(parts)
            larger, spent_ns = joined(graph, parts)
            yield spent_ns
            is_changed |= np.bincount(larger)[larger] > np.bincount(parts)[parts]
            parts = larger
            is_new = is_changed
        return parts

    def _conflicts(self, parts: Array, is_new: Array | None, is_split: bool) -> _Conflicts:
        """List the repulsive edges within parts, or else the attractive ones between, in groups by their parts."""
        graph = self._graph
        is_cut = graph.is_cut(parts)
        ends = graph.ends[~is_cut & (graph.weights < 0) if is_split else is_cut & (graph.weights > 0)]
        if is_new is not None:
            has_new_node = np.bincount(parts, is_new) > 0
            ends = ends[has_new_node[parts[ends]].any(axis=1)]
        if is_split and len(ends) <= _FEW_CONFLICTS_PER_NODE * graph.nodes:
            return _Conflicts(np.arange(len(ends) + 1), ends.ravel())
        pairs = np.sort(parts[ends], axis=1) @ [graph.nodes, 1]
        order = np.argsort(pairs, kind="stable")
        starts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
        return _Conflicts(np.append(starts, len(order)), ends[order].ravel())

    def _run_sequences(self, conflicts: _Conflicts, parts: Array, is_changed: Array) -> Generator[float, None, None]:
        self._sequence.stamps[:] = -1
        done = np.zeros(1, np.int64)
        while done[0] < len(conflicts.group_at) - 1:
            yield _move_nodes(self._adjacency, conflicts, self._sequence, done, parts, is_changed)


@stored_kernel
def _move_nodes(
    graph: Adjacency, conflicts: _Conflicts, sequence: _Sequence, done: Int64s, parts: Int64s, is_changed: Bools
) -> float:
    """Run the sequences of the groups from `done` on, for about one slice. Returns the estimated nanoseconds."""
    work = 0
    pace = 0
    while done[0] < len(conflicts.group_at) - 1 and _NS_PER_ARC * work < _SLICE_NS:
        group = done[0]
        done[0] += 1
        first = 2 * conflicts.group_at[group]
        left = parts[conflicts.ends[first]]
        right = parts[conflicts.ends[first + 1]]
        if left == right:
            right = len(parts) + group
        size = 0
        for k in range(first, 2 * conflicts.group_at[group + 1]):
            node = conflicts.ends[k]
            if sequence.stamps[node] < 2 * group and (parts[node] == left or parts[node] == right):
                work += _rate(graph, sequence, parts, node, left + right - parts[node], group)
                size = push(sequence.heap, size, sequence.losses[node], node)

        moves = 0
        kept = 0
        change = 0.0
        least = 0.0
        touched = 0.0
        while size and moves - kept < _PATIENCE_MOVES:
            loss, node, size = pop(sequence.heap, size)
            if sequence.stamps[node] & 1 or loss != sequence.losses[node]:
                continue
            sequence.stamps[node] += 1
            sequence.moved[moves] = node
            moves += 1
            parts[node] = left + right - parts[node]
            steps = 0
            for arc in range(graph.arc_at[node], graph.arc_at[node + 1]):
                other = graph.heads[arc]
                touched += abs(graph.weights[arc])
                steps += 1
                if (parts[other] != left and parts[other] != right) or sequence.stamps[other] == 2 * group + 1:
                    continue
                if sequence.stamps[other] < 2 * group:
                    steps += _rate(graph, sequence, parts, other, left + right - parts[other], group)
                else:
                    sequence.losses[other] += (2.0 if parts[other] == parts[node] else -2.0) * graph.weights[arc]
                size = push(sequence.heap, size, sequence.losses[other], other)
                steps += 4
            work += steps
            pace = paced(pace + 4 * steps)
            change += loss
            if change < least - GENEROUS_ERROR * touched:
                kept = moves
                least = change
        for move in range(moves):
            node = sequence.moved[move]
            if move < kept:
                is_changed[node] = True
                for arc in range(graph.arc_at[node], graph.arc_at[node + 1]):
                    is_changed[graph.heads[arc]] |= graph.weights[arc] > 0
            else:
                parts[node] = left + right - parts[node]
    return _NS_PER_ARC * work


@inline
def _rate(graph: Adjacency, sequence: _Sequence, parts: Array, node: int, target: int, group: int) -> int:
    """Work out the loss of moving a node to the target part. Returns the arcs that it has walked."""
    own = parts[node]
    loss = 0.0
    for arc in range(graph.arc_at[node], graph.arc_at[node + 1]):
        part = parts[graph.heads[arc]]
        loss += graph.weights[arc] * (int(part == own) - int(part == target))
    sequence.losses[node] = loss
    sequence.stamps[node] = 2 * group
    return graph.arc_at[node + 1] - graph.arc_at[node]  # type: ignore[no-any-return]
