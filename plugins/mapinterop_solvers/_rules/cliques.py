"""Covering a graph's edges with cliques, greedily (Kou, Stockmeyer and Wong, 1978)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import distinct
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Bools, Int64s
from mapinterop.plugin import Array, offsets_of

# After scanning so many arcs, which takes about a quarter of a second, the edges that are left stay cliques of two.
_MOST_SCANNED_ARCS = 2**27


class Graph(NamedTuple):
    """An undirected graph, with an arc each way for each edge."""

    arc_at: Int64s
    heads: Int64s
    is_open: Bools  # by arc: its edge must be covered, and is not yet


class _Cover(NamedTuple):
    """The cliques so far, and the memory for growing the next."""

    clique_at: Int64s
    members: Int64s
    candidates: Int64s  # the nodes that are joined to all members of the growing clique
    joins: Int64s  # by node, to how many members it is joined
    gains: Int64s  # by node, how many of those edges are open


def make_graph(nodes: int, edges: Array, optional_edges: Array) -> Graph:
    """Make the graph of these rows of two nodes. A clique may use the optional edges, but they need no cover."""
    needed, optional = (np.append(ends @ [nodes, 1], ends @ [1, nodes]) for ends in (edges, optional_edges))
    keys = distinct(np.append(needed, optional))
    is_open = np.zeros(len(keys), bool)
    is_open[np.searchsorted(keys, needed)] = True
    return Graph(offsets_of(np.bincount(keys // nodes, minlength=nodes)), keys % nodes, is_open)


def clique_cover(graph: Graph) -> tuple[Array, Array]:
    """Find maximal cliques that together have every open edge. Returns where each starts, and their members."""
    nodes = len(graph.arc_at) - 1
    edges = int(np.count_nonzero(graph.is_open)) // 2
    # A clique grows beyond two members only while there is room for all further edges as cliques of two.
    cover = _Cover(
        np.zeros(edges + 1, np.int64), np.empty(6 * edges + nodes, np.int64), *np.zeros((3, nodes), np.int64)
    )
    order = np.argsort(np.diff(graph.arc_at), kind="stable")
    count = _cover(graph._replace(is_open=graph.is_open.copy()), order, cover)
    return cover.clique_at[: count + 1].copy(), cover.members[: cover.clique_at[count]].copy()


@stored_kernel
def _cover(graph: Graph, order: Int64s, cover: _Cover) -> int:
    """Grow a clique from each edge that is still open, from the nodes in this order. Returns the number of cliques."""
    count = 0
    scanned = 0
    pace = 0
    for k in range(len(order)):
        node = order[k]
        for arc in range(graph.arc_at[node], graph.arc_at[node + 1]):
            if not graph.is_open[arc]:
                continue
            first = cover.clique_at[count]
            cover.members[first] = node
            cover.members[first + 1] = graph.heads[arc]
            room = len(cover.members) - first - 2 * (len(cover.clique_at) - 2 - count)
            if scanned < _MOST_SCANNED_ARCS and room > 2:
                end = _grow(graph, cover, first, room)
                work = _close(graph, cover, first, end)
            else:
                end = first + 2
                work = 1 + _close_edge(graph, node, graph.heads[arc])
            count += 1
            cover.clique_at[count] = end
            scanned += 3 * work
            pace = paced(pace + 3 * work)
    return count


@inline
def _grow(graph: Graph, cover: _Cover, first: int, room: int) -> int:
    """Add to two members the candidate that covers the most open edges, again and again. Returns the clique's end."""
    node = cover.members[first]
    candidates = graph.arc_at[node + 1] - graph.arc_at[node]
    for k in range(candidates):
        cover.candidates[k] = graph.heads[graph.arc_at[node] + k]
    _count_joins(graph, cover, node)
    size = 2
    while True:
        _count_joins(graph, cover, cover.members[first + size - 1])
        kept = 0
        best = -1
        for k in range(candidates):
            other = cover.candidates[k]
            if cover.joins[other] == size:
                cover.candidates[kept] = other
                kept += 1
                if best < 0 or cover.gains[other] > cover.gains[best]:
                    best = other
        candidates = kept
        if best < 0 or size == room:
            return first + size
        cover.members[first + size] = best
        size += 1


@inline
def _count_joins(graph: Graph, cover: _Cover, member: int) -> None:
    for arc in range(graph.arc_at[member], graph.arc_at[member + 1]):
        cover.joins[graph.heads[arc]] += 1
        cover.gains[graph.heads[arc]] += graph.is_open[arc]


@inline
def _close(graph: Graph, cover: _Cover, first: int, end: int) -> int:
    """Mark a clique's edges as covered, and clear the counts of its neighbours. Returns the arcs of its members."""
    arcs = 0
    for k in range(first, end):
        cover.joins[cover.members[k]] = -1
    for k in range(first, end):
        member = cover.members[k]
        arcs += graph.arc_at[member + 1] - graph.arc_at[member]
        for arc in range(graph.arc_at[member], graph.arc_at[member + 1]):
            other = graph.heads[arc]
            cover.gains[other] = 0
            if cover.joins[other] < 0:
                graph.is_open[arc] = False
            else:
                cover.joins[other] = 0
    for k in range(first, end):
        cover.joins[cover.members[k]] = 0
    return arcs


@inline
def _close_edge(graph: Graph, tail: int, head: int) -> int:
    """Mark the arc back from `head` to `tail` as covered, which a binary search finds. Returns the steps."""
    low = graph.arc_at[head]
    high = graph.arc_at[head + 1] - 1
    steps = 0
    while low < high:
        middle = (low + high) >> 1
        steps += 1
        if graph.heads[middle] < tail:
            low = middle + 1
        else:
            high = middle
    graph.is_open[low] = False
    return steps
