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
_LONGEST = 1024  # moves in a sequence
_NONE = -1


def contracted(count: int, ends: Array, weights: Array) -> Array:
    """Join the two parts that attract each other most, until none do. Returns each node's part, by one of its nodes."""
    keys, which = np.unique(np.sort(ends, axis=1) @ [count, 1], return_inverse=True)
    is_edge = keys // max(1, count) != keys % max(1, count)
    ends, sums = np.column_stack(np.divmod(keys[is_edge], count)).ravel(), np.bincount(which, weights)[is_edge] + 0.0
    heads, degrees, parts = np.full(count, _NONE), np.bincount(ends, minlength=count), np.arange(count)
    _contract(_Shrinking(ends, sums, heads, np.empty_like(ends), degrees, np.empty(len(ends) + 1, ENTRY)), parts)
    return parts


class _Shrinking(NamedTuple):
    """Arc k leaves `ends[k]` along edge `k >> 1`. An edge that is gone has the weight -inf, and drops out lazily."""

    ends: Int64s
    weights: Float64s
    heads: Int64s  # of each node's list of arcs
    nexts: Int64s
    degrees: Int64s
    heap: Heap


@stored_kernel
def _contract(g: _Shrinking, parts: Int64s) -> None:
    size, work = 0, 0
    for arc in range(len(g.ends)):
        g.nexts[arc], g.heads[g.ends[arc]] = g.heads[g.ends[arc]], arc
        if arc & 1 and g.weights[arc >> 1] > 0:
            size = push(g.heap, size, -g.weights[arc >> 1], arc >> 1)
    while size:
        key, edge, size = pop(g.heap, size)
        if key != -g.weights[edge]:
            continue
        small, large = g.ends[2 * edge], g.ends[2 * edge + 1]
        small, large = (small, large) if g.degrees[small] < g.degrees[large] else (large, small)
        parts[small], g.weights[edge], arc = large, -inf, g.heads[small]
        while arc != _NONE:
            following, other = g.nexts[arc], g.ends[arc ^ 1]
            if g.weights[arc >> 1] > -inf:
                twin, steps = _edge_between(g, large, other)
                work = paced(work + 16 * steps + 64)
                if twin == _NONE:
                    g.ends[arc], g.nexts[arc], g.heads[large] = large, g.heads[large], arc
                    g.degrees[large] += 1
                else:
                    g.weights[twin], g.weights[arc >> 1] = g.weights[twin] + g.weights[arc >> 1], -inf
                    g.degrees[other] -= 1
                    size = push(g.heap, size, -g.weights[twin], twin) if g.weights[twin] > 0 else size
            arc = following
    for node in range(len(parts)):
        while parts[parts[node]] != parts[node]:
            parts[node] = parts[parts[node]]


@inline
def _edge_between(g: _Shrinking, a: int, b: int) -> tuple[int, int]:
    """Walks the shorter list, and unlinks what is gone from it. Also returns the steps."""
    a, b = (a, b) if g.degrees[a] < g.degrees[b] else (b, a)
    arc, before, steps = g.heads[a], _NONE, 0
    while arc != _NONE:
        if g.weights[arc >> 1] > -inf:
            if g.ends[arc ^ 1] == b:
                return arc >> 1, steps
            before = arc
        elif before != _NONE:
            g.nexts[before] = g.nexts[arc]
        else:
            g.heads[a] = g.nexts[arc]
        arc, steps = g.nexts[arc], steps + 1
    return _NONE, steps


class _Moving(NamedTuple):
    arcs_at: Int64s
    neighbours: Int64s
    weights: Float64s  # by arc
    pulls: Float64s  # by part, of the node at hand; else 0
    locks: Int64s  # the last sequence that moved each node
    history: Int64s  # of a sequence: each node, and the part that it left
    heap: Heap


class PartitionSearch:
    """`time` has the nanoseconds of the last call, by estimate."""

    def __init__(self, count: int, ends: Array, weights: Array) -> None:
        """The weights are finite."""
        self._ends, self._weights, self.time = ends, weights, 0.0
        arcs, arcs_at = order_by(ends.ravel(), count), offsets_of(np.bincount(ends.ravel(), minlength=count))
        self._moving = _Moving(
            arcs_at=arcs_at,
            neighbours=ends.ravel()[arcs ^ 1],
            weights=weights[arcs >> 1],
            pulls=np.zeros(2 * count),
            locks=np.empty(count, np.int64),
            history=np.empty(2 * _LONGEST, np.int64),
            heap=np.empty(len(arcs) + 1, ENTRY),
        )

    def joined(self, parts: Array) -> Array:
        """After contraction from these parts, which are numbered below the number of nodes."""
        self.time = 2e5 + 250.0 * len(self._weights)
        return np.asarray(contracted(len(parts), parts[self._ends], self._weights)[parts])

    def improved(self, parts: Array, seeds: Array) -> Array:
        """After a sequence of moves from each of these nodes, and contraction."""
        parts, self._moving.locks[:] = parts.copy(), _NONE
        work = _move_nodes(self._moving, seeds, parts)
        parts = self.joined(np.unique(parts, return_inverse=True)[1])
        self.time += 10.0 * work
        return parts


@stored_kernel
def _move_nodes(g: _Moving, seeds: Int64s, parts: Int64s) -> int:
    """A sequence makes the best move beside those so far, even at a loss, and is then undone back to its best point."""
    work, pace = 0, 0
    for seed in range(len(seeds)):
        size, moves, kept, change, least, touched = push(g.heap, 0, inf, seeds[seed]), 0, 0, 0.0, 0.0, 0.0
        while size and moves < _LONGEST and moves - kept < _PATIENCE:
            key, node, size = pop(g.heap, size)
            loss, part = _best_move(g, node, parts)
            if g.locks[node] == seed or loss > key:  # a newer entry has its present loss
                continue
            g.locks[node], g.history[2 * moves], g.history[2 * moves + 1] = seed, node, parts[node]
            parts[node], moves, change = part, moves + 1, change + loss
            for arc in range(g.arcs_at[node], g.arcs_at[node + 1]):
                other, touched = g.neighbours[arc], touched + abs(g.weights[arc])
                if g.locks[other] != seed:
                    size = push(g.heap, size, _best_move(g, other, parts)[0], other)
                    steps = 4 + g.arcs_at[other + 1] - g.arcs_at[other]
                    work, pace = work + steps, paced(pace + 8 * steps)
            if change < least - 1e-13 * touched:
                kept, least = moves, change
        for move in range(moves - 1, kept - 1, -1):
            parts[g.history[2 * move]] = g.history[2 * move + 1]
    return work


@inline
def _best_move(g: _Moving, node: int, parts: Array) -> tuple[float, int]:
    """The least loss, and the part to go to: a neighbour's, or the spare one that each node has."""
    own, best = parts[node], len(parts) + node
    for arc in range(g.arcs_at[node], g.arcs_at[node + 1]):
        g.pulls[parts[g.neighbours[arc]]] += g.weights[arc]
    for arc in range(g.arcs_at[node], g.arcs_at[node + 1]):
        part = parts[g.neighbours[arc]]
        best = part if part != own and (g.pulls[part] > g.pulls[best] or best == own) else best
    loss = g.pulls[own] - g.pulls[best]
    for arc in range(g.arcs_at[node], g.arcs_at[node + 1]):
        g.pulls[parts[g.neighbours[arc]]] = 0.0
    return loss, best
